"""Each recipe's commands are run as the manual prints them, and find what was planted."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import anndata
import pytest

import glmmcore
from glmmcore.examples import write_simulated_trial
from tests.recipes import DOCS, block, recipes

pytestmark = pytest.mark.system

PLANTED = {
    "a seurat object": r"The disease group had a higher estimated proportion of Monocytes",
    "ordered stages": r"proportion of Fibroblasts was higher with increasing stage",
    "subgroups and several cohorts": r"difference in Macrophages was larger in the north",
    "two groups": r"The treated group had (a )?higher estimated proportions? of CD\d T cells",
    "paired samples": r"varied with the interaction.* For day 28 vs day 0, the odds ratios? of CD\d T cells",
    "over time": r"CD\d T cells[^.]* \(\d+% at 0 days, \d+% at \d+ days and \d+% at",
    "batches": r"adjusting for pool.* higher estimated proportions? of CD\d T cells",
    "gates": r"Within Live cells, the treated group had a higher (estimated )?proportion of T cells",
    "lineages": r"The treated group had a higher estimated proportion of T cells",
    "neighbourhoods": r"higher (estimated )?proportion of cells in region \d \((9\d|100)% Monocytes",
    "genes": r"within two of three cell types .* genes in Monocytes \([23]\d higher and 1\d lower",
}


def shell(commands, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        commands, shell=True, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_first_command_writes_every_file_that_a_recipe_reads(tmp_path):
    shell(block("sh", (DOCS / "recipes.md").read_text()), tmp_path)
    inputs = {name for config, _ in recipes().values() for name in re.findall(r"simulated_\w+\.\w+", config)}
    assert {path.name for path in tmp_path.iterdir()} == inputs


@pytest.mark.parametrize("name", [name for name in recipes() if name != "planning"])
def test_a_recipe_finds_what_was_planted(name, tmp_path, monkeypatch):
    config, commands = recipes()[name]
    if config:
        # The figures of single types would take a third of the time, and have tests of their own.
        (tmp_path / "config.yaml").write_text(config + "figures: {each_type: none}\n")
        write_simulated_trial(tmp_path)
    else:
        shutil.copy(DOCS / "simulated_seurat.rds", tmp_path)
    shell(commands, tmp_path)
    paragraph = (tmp_path / "results/results.txt").read_text()
    assert re.search(PLANTED[name], paragraph), paragraph
    if name == "lineages":
        assert "Donors are the limit" in shell(recipes()["planning"][1], tmp_path)
        assert (tmp_path / "results/plan/plan.pdf").exists()
    if name == "neighbourhoods":
        monkeypatch.chdir(tmp_path)
        adata = anndata.read_h5ad("simulated_trial.h5ad")
        code = block("python", (DOCS / "neighbourhoods.md").read_text())
        exec(code, {"glmmcore": glmmcore, "adata": adata})
        assert (
            adata.obs["estimate"]
            .notna()
            .equals((adata.obs["day"] == 28) & (adata.obs["lineage"] == "Myeloid"))
        )
        assert "Cell states, without the labels" in (tmp_path / "results/report.html").read_text()
