"""What the status command makes of each answer. tests/system runs it under Snakemake."""

import pytest

from glmmcore.runner import schedulers as cluster

SGE = "job-ID prior name user state\n---\n 120 0.5 g_a me r 01/01/2026\n 12 0.5 g_b me {} 01/01/2026\n"
EXTENDED = (
    "job-ID prior ntckts name user project department state cpu\n---\n 12 0.5 0.5 g_b dr NA dept {} 0:01\n"
)


@pytest.fixture
def scheduler(tmp_path, monkeypatch):
    """Sets what qstat and qsub print, and their exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    cluster.FOLDER.mkdir(parents=True)

    def answer(text, status=0):
        (tmp_path / "answer").write_text(text)
        scripts = dict.fromkeys(("qstat", "qsub"), f"cat answer; exit {status}") | {
            "qdel": "echo $1 >deleted"
        }
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)

    return answer


@pytest.mark.parametrize(
    ("kind", "text", "status", "expected"),
    [
        ("pbs", "job_state = Q", 0, "running"),
        ("pbs", "job_state = E", 0, "running"),
        ("pbs", "job_state = H", 0, "running"),
        ("pbs", "job_state = H\ncomment = job held, too many failed attempts to run", 0, "deleted"),
        ("pbs", "job_state = F", 0, "failed"),
        ("pbs", "qstat: Unknown Job Id 12.server", 153, "failed"),
        ("pbs", "qstat: 12.server Job has finished, use -x or -H", 35, "failed"),
        ("pbs", "qstat: cannot connect to server", 1, "running"),
        ("sge", SGE.format("qw"), 0, "running"),
        ("sge", SGE.format("Eqw"), 0, "deleted"),
        ("sge", SGE.format("dr"), 0, "deleted"),
        ("sge", SGE.replace(" 12 ", " 13 "), 0, "failed"),
        ("sge", EXTENDED.format("r"), 0, "running"),
        ("sge", EXTENDED.format("Eqw"), 0, "deleted"),
        ("sge", "", 0, "failed"),
        ("sge", "error: commlib error", 1, "running"),
    ],
)
def test_a_job_with_no_exit_status(scheduler, monkeypatch, tmp_path, kind, text, status, expected):
    monkeypatch.setitem(cluster.GRACE_SECONDS, "gone", -1)
    scheduler(text, status)
    assert cluster.status(kind, "12") == expected.replace("deleted", "failed")
    assert (tmp_path / "deleted").exists() == (expected == "deleted")


@pytest.mark.parametrize(("code", "expected"), [("0\n", "success"), ("137\n", "failed")])
def test_an_exit_status_that_shows_late(scheduler, code, expected):
    scheduler("qstat: Unknown Job Id", 153)
    assert cluster.status("pbs", "12.server") == "running"
    (cluster.FOLDER / "12.exit").write_text(code)
    assert cluster.status("pbs", "12.server") == expected
    assert not list(cluster.FOLDER.iterdir())


def test_a_silent_scheduler_cannot_hang_the_run(scheduler, monkeypatch):
    scheduler("cannot connect", 1)
    monkeypatch.setitem(cluster.GRACE_SECONDS, "unreachable", -1)
    assert cluster.status("sge", "12") == "failed"


def test_a_job_that_was_lost_sight_of_is_not_submitted_again_beside_itself(scheduler, monkeypatch, tmp_path):
    (tmp_path / "job.sh").write_text('# properties = {"rule": "fit", "output": ["fits.npz"]}\n')
    scheduler("12\n")
    cluster.submit("sge", "job.sh")
    scheduler("cannot connect", 1)
    monkeypatch.setitem(cluster.GRACE_SECONDS, "unreachable", -1)
    monkeypatch.setitem(cluster.GRACE_SECONDS, "gone", -1)
    assert cluster.status("sge", "12") == "failed"
    with pytest.raises(OSError, match="job 12 of an earlier run would write the same files"):
        cluster.submit("sge", "job.sh")


def test_the_id_is_found_beside_a_greeting(scheduler, tmp_path):
    (tmp_path / "job.sh").write_text('# properties = {"rule": "fit"}\n')
    scheduler("Welcome to 2 clusters\n12.server.example\n")
    assert cluster.submit("pbs", "job.sh") == "12.server.example"
    scheduler("Quota exceeded\n")
    with pytest.raises(OSError, match="no job id"):
        cluster.submit("pbs", "job.sh")
