"""The workflow on a real SLURM of one node, against a local run."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.studies import ROLES, as_if_large, counts

pytestmark = pytest.mark.system

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "nsenter", "ip")
SPACES = {"net": "net", "mount": "mnt", "pid": "pid_for_children"}
RUN = (sys.executable, "-m", "glmmcore", "run")
ON_SLURM = (
    "--profile=slurm",
    "--slurm-status-command=squeue",  # there is no accounting database
    "--slurm-init-seconds-before-status-checks=1",
    "--seconds-between-status-checks=1",
)
SIMULATION = """
simulation:
  replicates: 20
  g: [10, 20]
  m_L: [10]
  effects: normal
  models: [{family: poisson, variance: 1}]
"""


@pytest.fixture
def slurm(tmp_path_factory):
    """The prefix that runs a command on a new cluster."""
    reason = None
    if not all(map(shutil.which, PROGRAMS)):
        reason = "needs SLURM: .ci/packages installs it"
    elif subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        reason = "needs root, to start SLURM in namespaces of its own"
    if reason:
        (pytest.fail if os.environ.get("GLMMCORE_REQUIRE_SLURM") else pytest.skip)(reason)
    namespaces = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    script = ["bash", Path(__file__).with_name("slurm_node.sh"), tmp_path_factory.mktemp("slurm")]
    with subprocess.Popen([*namespaces, *script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as node:
        assert node.stdout.readline() == b"ready\n"
        spaces = [f"--{flag}=/proc/{node.pid}/ns/{name}" for flag, name in SPACES.items()]
        yield lambda folder: ("nsenter", *spaces, "env", f"--chdir={folder}")


@pytest.fixture
def folders(tmp_path):
    for name in ("local", "cluster"):
        (tmp_path / name).mkdir()
    return tmp_path / "local", tmp_path / "cluster"


def tables(folder):
    found = {path.relative_to(folder): path.read_bytes() for path in folder.glob("results/**/tables/*")}
    assert found
    return found


def jobs(call, slurm, folder):
    """Each job's id, rule, state, partition and megabytes."""
    listing = call(
        folder, *slurm(folder), "squeue", "--noheader", "--states=all", "--sort=i", "-o", "%i %k %T %P %m"
    )
    return [line.split() for line in listing.splitlines()]


def test_the_breast_analysis(slurm, call, folders):
    local, cluster = folders
    call(local, *RUN)
    call(cluster, *slurm(cluster), *RUN, *ON_SLURM, "--default-resources", "slurm_partition=chosen")
    assert {tuple(job[2:4]) for job in jobs(call, slurm, cluster)} == {("COMPLETED", "chosen")}
    assert tables(cluster) == tables(local)
    assert (cluster / "results/report.html").exists()


def test_a_study_in_pieces_survives_a_cancelled_piece(slurm, call, folders, tmp_path):
    local, cluster = folders
    for folder in folders:
        counts(labels=list("uvwxyz")).to_csv(folder / "counts.csv", index=False)
        (folder / "study.yaml").write_text(
            json.dumps({"input": "counts.csv", "covariates": "group", **ROLES})
        )
    whole, split = (f"PYTHONPATH={as_if_large(tmp_path / str(each), each)['PYTHONPATH']}" for each in (1, 2))
    call(local, "env", whole, *RUN, "study.yaml", "write_tables")
    with ThreadPoolExecutor() as pool:
        run = pool.submit(
            call, cluster, *slurm(cluster), split, *RUN, "study.yaml", "write_tables", *ON_SLURM
        )
        while not (queued := [job for job in jobs(call, slurm, cluster) if "fit_piece" in job[1]]):
            assert not run.done(), run.result()
            time.sleep(0.05)
        while not any(cluster.glob("results/logs/fit_piece/*.log")):  # it is then under way
            assert not run.done(), run.result()
            time.sleep(0.01)
        call(cluster, *slurm(cluster), "scancel", queued[0][0])
        run.result()

    pieces = [job for job in jobs(call, slurm, cluster) if "fit_piece" in job[1]]
    assert sorted(job[2] for job in pieces) == ["CANCELLED", "COMPLETED", "COMPLETED"]
    assert int(pieces[-1][4].rstrip("M")) == 2 * int(pieces[0][4].rstrip("M"))
    assert tables(cluster) == tables(local)


def test_a_small_simulation(slurm, call, folders):
    local, cluster = folders
    for folder in folders:
        (folder / "small.yaml").write_text(SIMULATION)
    call(local, *RUN, "small.yaml", "simulation")
    call(cluster, *slurm(cluster), *RUN, "small.yaml", "simulation", *ON_SLURM)
    assert {job[2] for job in jobs(call, slurm, cluster)} == {"COMPLETED"}
    assert tables(cluster) == tables(local)
