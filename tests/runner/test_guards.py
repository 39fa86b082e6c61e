import errno
import fcntl
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from glmmcore.runner import guards

OUTPUT = Path("results")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(guards.RUN_VARIABLE, "")


@pytest.mark.parametrize("answer", [errno.EAGAIN, errno.EACCES])
def test_a_held_lock_refuses_the_run_however_the_system_says_so(monkeypatch, answer):
    def held(*_):
        raise OSError(answer, os.strerror(answer))

    monkeypatch.setattr(fcntl, "lockf", held)
    with pytest.raises(SystemExit, match="Another run is writing to results"):
        guards.lock_output(OUTPUT)


def test_an_output_with_no_locks_is_locked_beside_snakemakes_records(monkeypatch):
    locked = []

    def lock(descriptor, _):
        if os.path.samestat(os.fstat(descriptor), (OUTPUT / ".lock").stat()):
            raise OSError(errno.ENOLCK, "No locks available")
        locked.append(os.fstat(descriptor))

    monkeypatch.setattr(fcntl, "lockf", lock)
    guards.lock_output(OUTPUT)
    [path] = guards.FALLBACK_LOCKS.glob("*.lock")
    assert os.path.samestat(*locked, path.stat())


def test_snakemake_keeps_its_own_lock_where_there_are_no_others(monkeypatch):
    assert guards.has_locks()
    monkeypatch.setattr(fcntl, "lockf", lambda *_: os.close(-1))
    assert not guards.has_locks()


def test_a_run_waits_for_an_earlier_run_s_jobs_and_turns_away_those_that_come_late(capsys):
    OUTPUT.mkdir()
    guards.take_over(OUTPUT)
    job = [
        sys.executable,
        "-c",
        "from glmmcore.runner.guards import join_run; join_run(); input('at work\\n')",
    ]
    earlier, pipes = dict(os.environ), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(job, **pipes) as begun:
        assert begun.stdout.readline() == "at work\n"
        (later := threading.Thread(target=guards.take_over, args=[OUTPUT])).start()
        later.join(0.5)
        assert later.is_alive()
        begun.communicate("\n")
    later.join()
    assert "Waiting for an earlier run's jobs" in capsys.readouterr().err
    late, own = (subprocess.run(job, env=each, input=b"\n", capture_output=True) for each in (earlier, None))
    assert (late.returncode, late.stdout, own.returncode) == (1, b"", 0)


def test_nothing_needs_the_modules_that_windows_lacks():
    code = """
import sys
sys.modules.update(fcntl=None, resource=None)
import glmmcore.cli, glmmcore.examples, glmmcore.report.figures.plots
from glmmcore.runner import guards, jobs
print(len(glmmcore.examples.simulated_analysis().fitted), guards.has_locks(), repr(jobs._peak_memory_text()))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "3 False ''\n"
