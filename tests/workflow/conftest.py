import fcntl
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from glmmcore.files import PIPELINE
from tests.studies import AWKWARD, ROLES, counts


@dataclass
class Project:
    """A user's folder, away from the checkout."""

    folder: Path
    snakefile: Path = PIPELINE / "Snakefile"

    def command(self, *arguments):
        return [sys.executable, "-m", "snakemake", "-s", str(self.snakefile), "--cores", "2", *arguments]

    def run(self, *arguments, succeeds=True):
        done = subprocess.run(
            self.command(*arguments),
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert (done.returncode == 0) == succeeds, done.stdout
        return done.stdout

    def pending(self, *arguments):
        """The rules that a run would execute."""
        plan = self.run("--dry-run", *arguments).partition("Job stats:")[2].partition("total")[0]
        return {line.split()[0] for line in plan.strip().splitlines()[2:]} - {"all", "mark_stale"}

    def configure(self, name="config.yaml", **keys):
        (self.folder / name).write_text(yaml.safe_dump(keys))

    def tables(self, output="results"):
        return {each.name: each.read_bytes() for each in (self.folder / output / "tables").iterdir()}


@pytest.fixture(scope="session")
def new_project(tmp_path_factory):
    return lambda: Project(tmp_path_factory.mktemp("my study"))


@pytest.fixture
def project(new_project):
    return new_project()


def with_small_study(project):
    counts(labels=AWKWARD[:2]).to_csv(project.folder / "counts.csv", index=False)
    project.configure(
        input="counts.csv", covariates="age", subsample={"max_cells": 300, "repeats": 2}, **ROLES
    )
    return project


@pytest.fixture
def small(project):
    """A quick study, configured in config.yaml."""
    return with_small_study(project)


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The same study after an undisturbed run. All workers share it, so leave its results as they are."""
    base = tmp_path_factory.getbasetemp()
    common = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    project = Project(common / "finished study")
    with (common / "finished.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (common / "finished.done").exists():
            project.folder.mkdir(exist_ok=True)
            with_small_study(project).run()
            (common / "finished.done").touch()
    return project
