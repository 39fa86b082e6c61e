"""The workflow on a real SLURM of one node, against a local run."""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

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


def test_the_breast_analysis_survives_a_cancelled_job(slurm, call, folders):
    local, cluster = folders
    call(local, *RUN)
    site = ("--default-resources", "slurm_partition=chosen")
    with ThreadPoolExecutor() as pool:
        run = pool.submit(call, cluster, *slurm(cluster), *RUN, *ON_SLURM, *site)
        while not (cluster / "results/logs/refit_seeds.log").exists() and not run.done():
            time.sleep(0.05)
        assert not run.done(), run.result()
        (victim,) = (job for job in jobs(call, slurm, cluster) if "refit_seeds" in job[1])
        call(cluster, *slurm(cluster), "scancel", victim[0])
        run.result()

    submitted = jobs(call, slurm, cluster)
    first, second = (job for job in submitted if "refit_seeds" in job[1])
    assert (first[2], second[2]) == ("CANCELLED", "COMPLETED")
    assert int(second[4].rstrip("M")) == 2 * int(first[4].rstrip("M"))
    assert {job[3] for job in submitted} == {"chosen"}
    assert tables(cluster) == tables(local)
    assert (cluster / "results/report.html").exists()


def test_a_small_simulation(slurm, call, folders):
    local, cluster = folders
    for folder in folders:
        (folder / "small.yaml").write_text(SIMULATION)
    call(local, *RUN, "small.yaml", "simulation")
    call(cluster, *slurm(cluster), *RUN, "small.yaml", "simulation", *ON_SLURM)
    assert {job[2] for job in jobs(call, slurm, cluster)} == {"COMPLETED"}
    assert tables(cluster) == tables(local)
