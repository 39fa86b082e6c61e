"""The default run, as a new user gets it. Its tests share one run, so they are one function's stages."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance.prepare.stand_in import atlas_donors
from glmmcore.files import PIPELINE

FITS_ONWARDS = {"fit_models", "write_tables", "draw_figures", "write_report"}


def test_the_default_run(project):
    project.run()
    results = project.folder / "results"
    check_cohort(results)
    check_errors_against_the_paper(results)
    check_report(results)
    check_reruns(project)


def check_cohort(results):
    donors = pd.read_csv(results / "tables/donors.csv", index_col="donor")
    used = donors.loc[donors["kept"], "cells_used"]
    assert (len(donors), len(used), used.sum(), used.min()) == (55, 49, 96_481, 1_005)
    assert donors["cells"].sum() == 803_283
    assert donors.loc["HBCA_Donor_49", "reason"] == "brca_status is unknown; parity is unknown"


def check_errors_against_the_paper(results):
    ours = pd.read_csv(results / "tables/estimates.csv", index_col="term")
    printed = pd.read_csv(PIPELINE / "workflow/resources/breast_estimates.csv", index_col="term")
    assert list(ours.index) == list(printed.index)
    ratio = 1.869 / ours.loc["var(donor_id)", "estimate"]
    rescaled = ours["se_normal"] * [*[np.sqrt(ratio)] * 5, ratio]
    np.testing.assert_allclose(rescaled, printed["se_normal"], atol=0.006, rtol=0)
    assert pd.read_csv(results / "tables/subsample.csv")["seeds"].eq(200).all()


def check_report(results):
    page = (results / "report.html").read_text()
    for text in (
        "The cell labels are simulated",
        "those of the Human Breast Cell Atlas",
        "Beside the paper's table",
        "−4.321",
        "over 200 seeds",
        "(seed 1)",
    ):
        assert text in page
    paragraph = (results / "results.txt").read_text()
    assert "non-carrier" in paragraph and paragraph.count("parity") == 1 and "outlier" not in paragraph
    # The config asks for its losses, and a reader of the paper looks for its table first.
    first_screen = page[page.index("<h1>") : page.index("<details")]
    assert "−4.321" in first_screen and "Warning" not in first_screen and "is not known for" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page))
    assert json.loads((results / "tables/record.json").read_text())["simulated"] is True
    assert all("simulated" in each.read_text() for each in results.glob("tables/*.tex"))


def check_reruns(project):
    assert "Nothing to be done" in project.run("--dry-run")
    assert project.pending("--config", "contrasts={two births: {parity: 2}}") == FITS_ONWARDS
    assert project.pending("--config", "subsample={repeats: 9}") == {"refit_seeds", "write_report"}
    reseeded = FITS_ONWARDS | {"subsample_cells", "refit_seeds", "draw_umap"}
    # Without its records, Snakemake itself would keep results that another config made.
    shutil.rmtree(project.folder / ".snakemake")
    assert project.pending("--config", "subsample={seed: 2}") == reseeded


@pytest.mark.system
def test_the_adjusted_config_leaves_out_what_the_atlas_s_authors_did(project):
    """On simulated cells with the spellings that the config expects. Sorting removes the immune ones."""
    rng, rows = np.random.default_rng(0), []
    shares = {"Organoid unsorted": 0.02, "Supernatant unsorted": 0.1, "Organoid LP sorted": 0}
    for donor in atlas_donors().to_dict("records"):
        for preparation, share in shares.items():
            labels = rng.choice(["Immune", "Stroma"], 300, p=[share, 1 - share])
            cells = {"sample_type": preparation, "level0": [*labels, "Doublet", "stripped_nuclei"]}
            rows.append(pd.DataFrame(donor | cells))
    pd.concat(rows).to_csv(project.folder / "cells.csv", index=False)
    config = PIPELINE / "configs/hbca_adjusted.yaml"
    project.run("write_tables", "--configfile", str(config), "--config", "input=cells.csv")

    tables = project.folder / "results/atlas_adjusted/tables"
    assert pd.read_csv(tables / "donors.csv")["cells_used"].sum() == 49 * 600
    row = pd.read_csv(tables / "estimates.csv", index_col="term").loc["sample_type[T.Supernatant unsorted]"]
    assert abs(row["estimate"] - np.log((0.1 / 0.9) / (0.02 / 0.98))) < 3 * row["se"] < 0.3


@pytest.mark.system
def test_the_atlas_is_credited_for_its_donors_under_any_model(project):
    project.configure(input="demo", donor="donor_id", cell_type="level0", covariates=["brca_status"])
    project.run()
    page = (project.folder / "results/report.html").read_text()
    assert "those of the Human Breast Cell Atlas" in page
    assert "Beside the paper's table" not in page
