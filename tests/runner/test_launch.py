"""Snakemake does not document what `launch` relies on, so a release that moves any of it fails here."""

import ast
import subprocess
import sys
import threading

from snakemake.scheduling.job_scheduler import JobScheduler

from glmmcore.runner.launch import stop_waiting

SNAKEFILE = """
from glmmcore.runner.launch import invocation

called = invocation(workflow)
with open("seen.txt", "a") as seen:
    files, typed = [str(each) for each in called.config_files], list(called.config_arguments)
    print((str(called.home), files, typed, called.is_module, called.is_main_process), file=seen)
"""
MAIN = """
module part:
    snakefile: "part/Snakefile"

use rule * from part as part_*

rule job:
    output: "done"
    run: open(output[0], "w").close()
"""


def test_what_is_read_of_snakemakes_insides(tmp_path):
    (tmp_path / "part").mkdir()
    (tmp_path / "part/Snakefile").write_text(SNAKEFILE)
    (tmp_path / "Snakefile").write_text(SNAKEFILE + MAIN)
    (tmp_path / "mine.yaml").write_text("a: 1\n")
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "-c1",
        "--configfile",
        "mine.yaml",
        "--config",
        "label=1.10",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    main, module, job, _ = map(ast.literal_eval, (tmp_path / "seen.txt").read_text().splitlines())
    assert main == (str(tmp_path), [str(tmp_path / "mine.yaml")], ["label=1.10"], False, True)
    assert (module[0], module[3]) == (str(tmp_path / "part"), True)
    assert job == (*main[:4], False)


def test_the_end_of_a_run_cancels_the_schedulers_timer_and_no_other():
    others = threading.Timer(60, print)
    others.start()
    JobScheduler._schedule_reevalutation(None, 60)
    [theirs] = [
        each for each in threading.enumerate() if isinstance(each, threading.Timer) and each is not others
    ]
    stop_waiting()
    cancelled = theirs.finished.is_set(), others.finished.is_set()
    for timer in theirs, others:
        timer.cancel()
    assert cancelled == (True, False)
