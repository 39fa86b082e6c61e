"""Results that were moved about, and machines that are not like ours."""

import os
import shutil
import subprocess
import sys

import pytest

from glmmcore.files import PIPELINE

COVARIATES = "results/steps/3_covariates/record.json"
BY_GROUP = ("--config", "covariates=group")


@pytest.mark.system
def test_results_are_judged_by_what_made_them(small):
    """The target is a file, which Snakemake is the most ready to leave as it is."""
    results, aside = small.folder / "results", small.folder / "aside"
    record = small.folder / COVARIATES
    small.run(COVARIATES)
    shutil.copytree(results, aside)
    small.run(COVARIATES, *BY_GROUP)
    by_group = record.read_text()

    shutil.rmtree(results)
    aside.rename(results)
    assert record.read_text() != by_group
    small.run(COVARIATES, *BY_GROUP)
    assert record.read_text() == by_group

    shutil.rmtree(small.folder / ".snakemake")
    assert "Nothing to be done" in small.run(COVARIATES, *BY_GROUP)

    # A stale rule must not hide that another was forced.
    forced = small.pending(COVARIATES, *BY_GROUP, "min_cells=2", "--forcerun", "read_cells")
    assert forced == {"read_cells", "select_cohort", "code_covariates"}

    os.utime(record, (2**32, 2**32))
    assert "dated in the future" in small.run(COVARIATES, succeeds=False)
    os.utime(record)

    # Earlier releases kept no records with their results.
    shutil.rmtree(results / "made_by")
    assert small.pending(COVARIATES, *BY_GROUP) == {"read_cells", "select_cohort", "code_covariates"}


def test_a_dry_run_writes_nothing_of_ours_and_needs_no_home(small, monkeypatch):
    monkeypatch.setenv("HOME", str(small.folder / "counts.csv"))  # not even root can write inside a file
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert "write_report" in small.pending()
    assert {each.name for each in small.folder.iterdir()} == {".snakemake", "config.yaml", "counts.csv"}
    assert not (small.folder / ".snakemake/glmmcore").exists()


@pytest.mark.skipif(sys.prefix == sys.base_prefix, reason="needs a virtual environment to link to")
def test_a_space_in_the_environment_s_path_is_refused_with_the_remedy(small):
    (small.folder / "my env").symlink_to(sys.prefix)
    python = small.folder / "my env" / os.path.relpath(sys.executable, sys.prefix)
    done = subprocess.run([python, *small.command()[1:]], cwd=small.folder, capture_output=True, text=True)
    assert done.returncode == 1
    assert "that path holds ' '" in done.stderr and "ln -s '" in done.stderr
    assert not (small.folder / "results").exists()


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_refuses_an_environment_with_a_space():
    done = subprocess.run(
        ["make", "--dry-run", "--no-print-directory", "VENV=my env"],
        cwd=PIPELINE,
        capture_output=True,
        text=True,
    )
    assert done.returncode and not done.stdout
    assert "has a space in it" in done.stderr
