import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from glmmcore.runner import warm

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

SCRIPT = """
import os, sys, time
from glmmcore.runner.warm import hand_over
hand_over()
print(os.getpid(), os.getcwd(), os.environ["THEN"], flush=True)
exec(os.environ["THEN"])
"""


@pytest.fixture(scope="module")
def address():
    code = "from glmmcore.runner.warm import *; start(); input(os.environ[ADDRESS] + os.linesep)"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as head:
        yield head.stdout.readline().strip()
        head.communicate("\n")


def start(folder, address, then):
    """The script's process, and the one that does its work."""
    (folder / "script.py").write_text(SCRIPT)
    environment = os.environ | {warm.ADDRESS: address, "THEN": then}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    script = subprocess.Popen([sys.executable, folder / "script.py"], cwd=folder, env=environment, **pipes)
    worker, place = script.stdout.readline().split(" ", 1)
    assert place == f"{folder} {then}\n"
    return script, int(worker)


@pytest.mark.parametrize(
    ("then", "status", "said"),
    [("pass", 0, ""), ("sys.exit('Bad data')", 1, "Bad data"), ("os.kill(os.getpid(), 9)", 1, "killed")],
)
def test_a_script_ends_as_its_fork_does(address, tmp_path, then, status, said):
    script, worker = start(tmp_path, address, then)
    assert said in script.communicate()[1] and script.returncode == status and worker != script.pid


def test_a_killed_script_takes_its_fork_with_it(address, tmp_path):
    script, worker = start(tmp_path, address, "time.sleep(600)")
    script.send_signal(signal.SIGKILL)
    script.communicate(timeout=60)  # the fork holds its streams
    while psutil.pid_exists(worker):
        time.sleep(0.01)


def test_with_nobody_to_take_it_a_script_runs_itself(tmp_path):
    script, worker = start(tmp_path, str(tmp_path / "gone"), "pass")
    script.communicate()
    assert (worker, script.returncode) == (script.pid, 0)
