"""Killed runs, full disks and runs side by side."""

import os
import shlex
import shutil
import signal
import subprocess
import time
import zipfile

import pytest

from glmmcore.files import PIPELINE

pytestmark = pytest.mark.system

STEPS = ("read_cells", "select_cohort", "code_covariates", "fit_models", "draw_figures", "write_report")


def start(project, *arguments):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(project.command(*arguments), cwd=project.folder, start_new_session=True, **quiet)


def wait_for(path, run):
    while not path.exists():
        assert run.poll() is None, f"the run ended before {path.name} appeared"
        time.sleep(0.01)


def test_a_run_killed_at_each_step_in_turn_ends_with_the_same_tables(small, finished):
    for step in STEPS:
        log = small.folder / f"results/logs/{step}.log"
        log.unlink(missing_ok=True)
        run = start(small)
        wait_for(log, run)
        os.killpg(run.pid, signal.SIGKILL)
        run.wait()
        assert not (small.folder / "results/report.html").exists()
    small.run()
    assert small.tables() == finished.tables()
    assert not list(small.folder.rglob(".draft-*"))


def test_a_full_disk_is_named_and_the_next_run_completes(small, finished):
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace, to make a small disk")
    snakemake = shlex.join(small.command())
    script = f"""
        mkdir results && mount -t tmpfs -o size=$1 none results || exit 9
        {snakemake} > full.txt 2>&1 && exit 8
        cp -r results left
        mount -o remount,size=50m results && {snakemake} && cp -r results recovered
        umount results && rmdir results
    """
    whole = finished.tables()
    for size in ("32k", "200k"):
        subprocess.run(["unshare", "-rm", "bash", "-ec", script, "-", size], cwd=small.folder, check=True)
        shown = (small.folder / "full.txt").read_text()
        assert "No space left on device" in shown
        assert "Traceback" not in shown
        for table in (small.folder / "left").glob("tables/*"):
            assert table.read_bytes() == whole[table.name]
        assert not (small.folder / "left/report.html").exists()
        assert small.tables("recovered") == whole
        for folder in ("left", "recovered"):
            shutil.rmtree(small.folder / folder)


def test_runs_share_a_folder_but_not_an_output(small):
    other = ["write_tables", "--config", "output=other", "covariates=group"]
    first, second = start(small), start(small, *other)
    wait_for(small.folder / "results/logs/read_cells.log", first)
    first.send_signal(signal.SIGSTOP)
    try:
        assert "Another run is writing to results" in small.run(succeeds=False)
    finally:
        first.send_signal(signal.SIGCONT)
    assert (first.wait(), second.wait()) == (0, 0)
    assert b",age," in small.tables()["estimates.csv"]
    assert b",group[T.b]," in small.tables("other")["estimates.csv"]
    assert small.pending() == small.pending(*other) == set()


def test_snakemake_s_report_has_captions_and_a_new_version_reruns_all(small, finished, monkeypatch):
    everything = small.pending()
    finished.run("--report", str(small.folder / "archive.zip"))
    with zipfile.ZipFile(small.folder / "archive.zip") as archive:
        assert any(name.endswith("_shares.png") for name in archive.namelist())
        assert b"Filled points are significant" in archive.read("archive/report.html")

    (small.folder / "sitecustomize.py").write_text("import glmmcore\nglmmcore.__version__ = '99'\n")
    monkeypatch.setenv("PYTHONPATH", str(small.folder))
    assert finished.pending() == everything


def test_another_snakefile_uses_ours_twice_as_a_module(small):
    modules = [
        f"""
module {name}:
    snakefile: {str(PIPELINE / "Snakefile")!r}
    config: dict(config, output="{name}", covariates=["{name}"])

use rule * from {name} as {name}_*
"""
        for name in ("age", "group")
    ]
    target = "rule both:\n    input: rules.age_all.input, rules.group_write_tables.output\n"
    small.snakefile = small.folder / "Snakefile"
    small.snakefile.write_text("\n".join(['configfile: "config.yaml"', *modules, target]))
    small.run("both")
    assert (small.folder / "age/report.html").exists()
    assert b",age," in small.tables("age")["estimates.csv"]
    assert b",group[T.b]," in small.tables("group")["estimates.csv"]
