"""A user's files in and around the results, and old results beside new ones."""

import re
import subprocess
import sys
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr

import glmmcore
from glmmcore.examples import simulated_cells
from glmmcore.files import PIPELINE
from glmmcore.runner import layout

ROLES = {"input": "plan/pilot.zarr", "output": ".", "donor": "donor", "cell_type": "label"}
SIMULATION = {"replicates": 4, "g": 10, "m_L": 10, "models": [{"family": "poisson", "variance": 1}]}


def command(project, *arguments, succeeds=True):
    done = subprocess.run(
        [sys.executable, "-m", "glmmcore", *arguments], cwd=project.folder, capture_output=True, text=True
    )
    assert (done.returncode == 0) == succeeds, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def plant_everywhere(project):
    """A file in each folder that exists, and in each that a command could make."""
    named = {project.folder / folder for names in layout.ALL_NAMES for folder in names}
    found = {path for path in project.folder.rglob("*") if path.is_dir()}
    planted = [
        folder / "mine.txt"
        for folder in named | found
        if not {".snakemake", "pilot.zarr"} & set(folder.relative_to(project.folder).parts)
    ]
    for path in planted:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    return planted


def test_a_file_in_the_way_stops_the_run_before_anything_is_touched(small):
    (small.folder / "results/tables").mkdir(parents=True)
    for name in ("tables/samples.csv", "methods.txt"):
        (small.folder / "results" / name).write_text("mine")
    shown = command(small, "run", succeeds=False)
    assert "results/tables/samples.csv, results/methods.txt" in shown and "another `output`" in shown
    left = [path for path in (small.folder / "results").rglob("*") if path.is_file()]
    assert [path.read_text() for path in left] == ["mine", "mine"]


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_a_study_s_whole_life_spares_every_file_and_keeps_no_old_result(project, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    cells = simulated_cells().rename(index=lambda row: f"{'=-@x'[row % 4]}cell{row}")
    places = cells.filter(like="PC").to_numpy()
    obs = cells[["donor", "group", "label"]].assign(lineage=np.where(cells["label"] == "B", "B", "other"))
    data = anndata.AnnData(obs=obs, obsm={"X_pca": places, "X_umap": places[:, :2]})
    data.write_zarr(project.folder / "plan/pilot.zarr")
    keys = ROLES | {"covariates": "group", "lineages": "lineage", "simulation": SIMULATION}
    project.configure("study.yaml", **keys, neighbourhoods=True)
    planted = plant_everywhere(project)
    (project.folder / "default").mkdir()
    command(project, "run", "study.yaml", "paper")
    (project.folder / "default").rmdir()  # plain `snakemake` takes it for a profile
    command(project, "plan", ".", "--donors", "4")
    planted += plant_everywhere(project)

    check_documented_join(project, data, monkeypatch)
    check_snakemake_s_report(project)

    assert not project.pending("--configfile", "study.yaml")
    zarr.open_array(project.folder / "plan/pilot.zarr/obsm/X_pca", mode="r+")[0, 0] += 1
    assert "fit_neighbourhoods" in project.pending("--configfile", "study.yaml")

    project.configure("study.yaml", **keys, min_cells=10**6)
    command(project, "run", "study.yaml", succeeds=False)
    assert "did not finish" in command(project, "plan", ".", succeeds=False)
    assert (project.folder / "report.html").exists() and (project.folder / "plan/plan.csv").exists()

    project.configure("study.yaml", **ROLES, covariates="group", outcomes="B", simulation=SIMULATION)
    command(project, "run", "study.yaml", "paper", "figures/outcomes", "--forceall")
    for folder in ("plan", "figures/neighbourhoods", "figures/lineages", "steps/7_neighbourhoods"):
        left = {path.name for path in (project.folder / folder).iterdir() if path.is_file()}
        assert left == {"mine.txt"}, folder
    assert not (project.folder / "tables/regions.csv").exists()
    assert len(list(project.folder.glob("figures/outcomes/*.png"))) == 2

    project.run("--configfile", "study.yaml", "--delete-all-output")
    assert {path.read_text() for path in planted} == {"mine"}
    assert len(anndata.read_zarr(project.folder / "plan/pilot.zarr")) == len(cells)


def check_documented_join(project, data, monkeypatch):
    [code] = re.findall(r"```python\n(.*?)```", (PIPELINE / "docs/neighbourhoods.md").read_text(), re.DOTALL)
    with monkeypatch.context() as patch:
        patch.chdir(project.folder)
        exec(
            code.replace('"results"', '"."').replace("arm[", "group["), {"adata": data, "glmmcore": glmmcore}
        )
    assert data.obs["estimate"].notna().all()
    assert not pd.read_csv(project.folder / "tables/cell_effects.csv")["cell"].str.match("[=@-]").any()


def check_snakemake_s_report(project):
    assert "would describe another run" in command(
        project, "run", "--report", "all.zip", "--config", "output=.", succeeds=False
    )
    assert "not a report" in command(project, "run", "study.yaml", "--report", "mine.txt", succeeds=False)
    for _ in range(2):  # the second replaces the first
        command(project, "run", "study.yaml", "--report", "all.zip")
    with zipfile.ZipFile(project.folder / "all.zip") as archive:
        names = {name.rpartition("/")[2] for name in archive.namelist()}
        assert {"umap.png", "1_B_shares.png", "regions_1.png"} <= names
        assert b"labels are simulated" not in archive.read("all/report.html")
