"""The PBS and SGE profiles under Snakemake itself, against stand-in commands."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

pytestmark = [pytest.mark.system, pytest.mark.parametrize("scheduler", ["pbs", "sge"])]

SNAKEFILE = """
rule step:
    output: "done.txt"
    threads: 2
    resources:
        mem_mb=lambda wildcards, attempt: 1000 * attempt,
        runtime=90,
    shell: "if [ -e started ]; then echo {resources.mem_mb} > {output}; else touch started; sleep 120; fi"
"""
REQUESTS = {
    "pbs": ["select=1:ncpus=2:mem=1000mb", "walltime=01:30:00"],
    "sge": ["smp", "h_rt=01:30:00,mem_free=500M"],
}


@pytest.fixture
def run(scheduler, checkout, tmp_path):
    """Snakemake, with its one job under way."""
    for name in ("qsub", "qstat", "qdel"):
        command = [
            sys.executable,
            Path(__file__).with_name("stand_in_scheduler.py"),
            scheduler,
            tmp_path,
            name,
        ]
        (tmp_path / name).write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
        (tmp_path / name).chmod(0o755)
    (study := tmp_path / "my study").mkdir()
    (study / "Snakefile").write_text(SNAKEFILE)
    environment = {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "GLMMCORE_QSUB": "-A 'my lab' -q short",
    }
    options = ["--profile", checkout / "workflow/profiles" / scheduler, "--seconds-between-status-checks=8"]
    process = subprocess.Popen(
        [sys.executable, "-m", "snakemake", *options],
        cwd=study,
        env=os.environ | environment,
        # Tests started in a shell's background would pass on its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        deadline = time.monotonic() + 120
        while not (study / "started").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        yield process
    finally:
        process.kill()


def test_a_killed_job_is_retried_with_more_memory(run, scheduler, tmp_path):
    subprocess.run([tmp_path / "qdel", "100"], check=True)
    assert run.wait(timeout=120) == 0
    assert (tmp_path / "my study/done.txt").read_text() == "2000\n"
    arguments = json.loads((tmp_path / "100.json").read_text())["arguments"]
    assert set(REQUESTS[scheduler]) <= set(arguments)
    assert arguments[-4:] == ["-A", "my lab", "-q", "short"]


def test_an_interrupted_run_cancels_its_jobs(run, tmp_path):
    job = psutil.Process(json.loads((tmp_path / "100.json").read_text())["pid"])
    # Snakemake does not cancel the jobs that it is just then asking about, so interrupt between two checks.
    (asked := tmp_path / "qstat.called").unlink(missing_ok=True)
    deadline = time.monotonic() + 60
    while not asked.exists():
        assert time.monotonic() < deadline
        time.sleep(0.1)
    time.sleep(3)
    run.send_signal(signal.SIGINT)
    assert run.wait(timeout=60) != 0
    assert not job.is_running() or job.status() == psutil.STATUS_ZOMBIE


def test_a_killed_run_s_job_is_deleted_before_its_output_is_made_again(run, tmp_path):
    job, study = psutil.Process(json.loads((tmp_path / "100.json").read_text())["pid"]), tmp_path / "my study"
    environment = psutil.Process(run.pid).environ()
    while not list(study.glob(".snakemake/cluster/*.job")):
        time.sleep(0.1)
    run.kill()
    subprocess.run(
        [*run.args, "--nolock", "--rerun-incomplete"], cwd=study, env=environment, check=True, timeout=120
    )
    assert (study / "done.txt").exists()
    assert not job.is_running() or job.status() == psutil.STATUS_ZOMBIE
