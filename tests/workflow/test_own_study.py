import os
import re
import shutil
import subprocess
from html import unescape

import anndata
import numpy as np
import pandas as pd
import pytest
from markupsafe import escape

from glmmcore.abundance import load
from glmmcore.files import PIPELINE
from tests.studies import AWKWARD, analysed, as_cells, counts, gates

# Run in the page itself: sort by p, search, and follow a link, then leave what happened in the title.
DRIVER = """<script>
const table = document.querySelector("table.sortable");
const column = at => [...table.tBodies[0].rows].filter(row => !row.hidden).map(row => row.cells[at]);
const headings = [...table.tHead.querySelectorAll("button")];
const ofP = headings.findIndex(button => button.textContent === "p");
headings[ofP].click();
const sorted = column(ofP).map(cell => cell.dataset.value);
const box = document.querySelector("input");
box.value = "<B> tumour";
box.oninput();
const link = column(0)[0].firstChild, section = document.getElementById(link.hash.slice(1));
const folded = !section.open;
link.click();
const pictures = () => [...document.images].every(each => each.naturalWidth > 0);
const found = column(0).map(cell => cell.textContent);
onload = () => document.title = [sorted, found, folded && section.open, pictures()].join(" ");
</script>"""


@pytest.mark.system
def test_an_awkward_paired_study(project):
    table = counts(labels=AWKWARD, paired=True, size=200)
    cells = as_cells(table).rename(index=str)
    umap = np.random.default_rng(0).normal(size=(len(cells), 2))
    source = project.folder / "my cells {1}.h5ad"
    anndata.AnnData(obs=cells.drop(columns="age"), obsm={"X_umap": umap}).write_h5ad(source)
    table[["donor", "age"]].drop_duplicates().to_csv(project.folder / "donors.csv", index=False)
    keys = {"donor": "donor", "sample": "sample", "cell_type": "type", "covariates": ["age", "tissue"]}
    project.configure("mine.yaml", input=source.name, donor_table="donors.csv", output="my results", **keys)
    shutil.copy(PIPELINE / "config.yaml", project.folder)
    before = source.read_bytes()

    shown = project.run("--configfile", "mine.yaml")

    results = project.folder / "my results"
    assert source.read_bytes() == before
    written = pd.read_csv(results / "tables/estimates.csv", dtype={"reason": str}).fillna({"reason": ""})
    written["outcome"] = written["outcome"].replace("'=1+1", "=1+1")
    pd.testing.assert_frame_equal(written, analysed(table, **keys).estimates, rtol=1e-10, check_dtype=False)
    assert len(list(results.glob("figures/outcomes/*.pdf"))) == 2 * len(AWKWARD)
    page = (results / "report.html").read_text()
    assert "<b>" not in page
    for paragraph in ("results", "methods"):
        assert str(escape((results / f"{paragraph}.txt").read_text().splitlines()[0])) in page
    pd.testing.assert_frame_equal(load(results).estimates, analysed(table, **keys).estimates, rtol=1e-10)
    assert (results / "summary.txt").read_text() in shown and str(results / "report.html") in shown
    texts = re.findall(r">([^<>]*)</text>", (results / "figures/groups.svg").read_text())
    assert "γδ $x^$ 50% &amp; #_{}" in " ".join(texts)
    assert "glmmcore small" not in (results / "figures/groups.svg").read_text()  # a font that nobody has
    assert b"/Type3" not in (results / "figures/groups.pdf").read_bytes()
    assert "UMAP coloured by cell type" in page
    assert "simulated" not in page
    assert "printed" not in page
    if chromium := shutil.which("chromium"):
        check_in_browser(chromium, results, page, written)

    # A file replaced by an older one has no newer time for Snakemake to see.
    anndata.AnnData(obs=cells.drop(columns="age")[1:]).write_h5ad(source)
    os.utime(source, (0, 0))
    assert "read_cells" in project.pending("--configfile", "mine.yaml")


def check_in_browser(chromium, results, page, estimates):
    driven = results / "driven.html"
    driven.write_text(page.replace("</body>", f"{DRIVER}</body>"))
    quiet = "headless no-first-run disable-background-networking disable-component-update disable-sync"
    flags = [f"--{each}" for each in quiet.split() + ["no-sandbox"] * (os.geteuid() == 0)]
    command = [chromium, *flags, f"--user-data-dir={results / 'browser'}", "--dump-dom", driven.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    order, found, unfolded, pictures = unescape(re.search("<title>(.*?)</title>", dom)[1]).split(" ")
    p_values = estimates.loc[estimates["term"].isin(["age", "tissue[T.tumour]"]), "p_value"]
    assert [float(each) for each in order.split(",")] == pytest.approx(sorted(p_values))
    assert (found, unfolded, pictures) == ("<b>", "true", "true")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("covariate=age", "unknown key 'covariate'. Nearest: 'covariates'"),
        ("donor=Donor_ID", "counts.csv has no column 'Donor_ID'. Nearest: 'donor'"),
    ],
)
def test_a_faulty_config_gets_one_line_before_any_job(small, argument, message):
    profile, line = small.run("--config", argument, succeeds=False).strip().splitlines()
    assert "profiles/default" in profile and message in line
    assert not (small.folder / "results").exists()


def test_a_fault_in_the_data_ends_the_run_with_its_cause(small):
    table = counts().astype({"age": str})
    table.loc[table["donor"] == "D3", "age"] = ">90"
    table.to_csv(small.folder / "counts.csv", index=False)
    shown = small.run(succeeds=False)
    assert "'age' is '>90' for donor 'D3'" in "\n".join(shown.splitlines()[-6:])
    assert "Traceback" not in shown
    assert sorted(each.parent.name for each in small.folder.glob("results/steps/*/record.json")) == [
        "1_cells",
        "2_cohort",
    ]


@pytest.mark.parametrize(
    ("name", "keys", "donors", "terms"),
    [
        (
            "pilot_kidney_igan_glomeruli",
            {"donor": "sampleID", "cell_type": "Cell_type", "outcomes": [0], "covariates": ["Age", "sex"]},
            634,
            4,
        ),
        (
            "pelka2021_colon",
            {"donor": "donor", "cell_type": "compartment", "outcomes": ["immune"], "covariates": ["age"]},
            62,
            3,
        ),
    ],
)
@pytest.mark.system
def test_real_files_run_by_config_alone(project, shared, name, keys, donors, terms):
    path = shared / f"data/h5ad/{name}.h5ad"
    project.configure(input=str(path), **keys)
    project.run("write_tables")
    assert len(pd.read_csv(project.folder / "results/tables/donors.csv")) == donors
    estimates = pd.read_csv(project.folder / "results/tables/estimates.csv")
    assert len(estimates) == terms
    assert estimates[["estimate", "se", "se_normal"]].notna().all(axis=None)


@pytest.mark.system
def test_unlabelled_cells_are_labelled_and_called_marker_based(project):
    rng, kinds = np.random.default_rng(0), np.arange(600) % 2
    genes = ["CD3D", "CD3E", "MS4A1", "CD79A", *(f"G{at}" for at in range(400))]
    means = np.full((600, len(genes)), 2.0)
    means[:, :4] = np.where(kinds[:, None] == [0, 0, 1, 1], 20, 0)
    obs = pd.DataFrame({"donor": np.arange(600) // 100}).rename(index=str)
    anndata.AnnData(rng.poisson(means).astype("float32"), obs, pd.DataFrame(index=genes)).write_h5ad(
        project.folder / "raw.h5ad"
    )
    project.configure(
        input="raw.h5ad", donor="donor", cell_type="kind", markers={"sets": {"T": genes[:2], "B": genes[2:4]}}
    )
    project.run()
    cells = pd.read_csv(project.folder / "results/steps/4_subsample/cells.csv")
    assert cells.groupby("[cell type]")["[cells]"].sum().to_dict() == {"B": 300, "T": 300}
    assert "The cell labels are marker-based" in (project.folder / "results/report.html").read_text()


@pytest.mark.system
def test_simulated_labels_of_ones_own_are_not_credited_to_the_atlas(project):
    cells = as_cells(counts(size=50)).rename(index=str)
    anndata.AnnData(obs=cells, uns={"simulated_labels": "yes"}).write_h5ad(project.folder / "cells.h5ad")
    project.configure(input="cells.h5ad", donor="donor", cell_type="type", covariates=["age"])
    project.run()
    page = (project.folder / "results/report.html").read_text()
    assert "The cell labels are simulated" in page
    assert "Breast Cell Atlas" not in page


@pytest.mark.system
def test_a_warning_is_given_in_full_and_gates_that_overlap_get_no_total(project, monkeypatch):
    # This run also stands for one from a notebook, in a container whose home cannot be written.
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    monkeypatch.setenv("HOME", str(project.folder / "gates.csv"))
    table = gates()
    table.to_csv(project.folder / "gates.csv", index=False)
    parents = dict.fromkeys(["CD4", "CD8", "PD1", "CD69"], "T")
    project.configure(
        input="gates.csv", donor="donor", cell_types=["B", "T", *parents], parents=parents, covariates="group"
    )
    ending = project.run().rpartition("We compared")[2]
    page = (project.folder / "results/report.html").read_text()
    assert "Warning: The 4 gates inside 'T' overlap" in ending and "name it in `parents`." in ending
    assert page.index("neither a total nor fold changes") < page.index('id="findings"')
    assert f"{table['B'].sum() + table['T'].sum():,}" not in page and 'id="fold-changes"' not in page
