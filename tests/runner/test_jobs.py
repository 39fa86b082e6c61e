import os
import subprocess
import sys

import pytest

SCRIPT = """
from types import SimpleNamespace
from glmmcore.runner.jobs import job
snakemake = SimpleNamespace(threads={threads}, log=["job.log"], rule="trial", params={{}}, output=[])
with job(snakemake, forks={forks}):
    {body}
"""


def run(folder, body, threads=1, forks=False):
    script = SCRIPT.format(body=body, threads=threads, forks=forks)
    greedy = os.environ | {"OPENBLAS_NUM_THREADS": "64", "NUMBA_NUM_THREADS": "64"}
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=greedy, capture_output=True, text=True
    )


@pytest.mark.parametrize(("threads", "forks"), [(1, False), (4, True)])
def test_blas_and_numba_keep_to_the_job_s_threads(tmp_path, threads, forks):
    body = (
        "import numba, scipy.linalg, threadpoolctl; "
        "pools = [each['num_threads'] for each in threadpoolctl.threadpool_info()]; "
        "print({numba.config.NUMBA_NUM_THREADS, *pools})"
    )
    assert run(tmp_path, body, threads, forks).stdout == "{1}\n"


def test_a_job_draws_whatever_backend_a_notebook_passed_on(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    done = run(tmp_path, "from matplotlib import pyplot; pyplot.figure().savefig('drawn.png')")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "drawn.png").exists()


def test_bad_input_is_one_line_in_the_log_and_on_the_terminal(tmp_path):
    done = run(tmp_path, "from glmmcore.errors import DataError; raise DataError('100% wrong')")
    assert done.returncode == 1
    assert done.stderr == (tmp_path / "job.log").read_text().partition("\n")[2] == "ERROR: 100% wrong\n"
