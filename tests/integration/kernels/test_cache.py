import errno
import functools
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import glmmcore
from glmmcore.integration.kernels import cache
from tests.support import formula, simulate

needs_locks = pytest.mark.skipif(sys.platform == "win32", reason="the cache takes no lock on Windows")


@pytest.fixture(scope="module")
def machine_code():
    return cache._machine_code("poisson", 1)


@pytest.fixture
def compilations(monkeypatch, machine_code):
    """Each request to the compiler, which answers at once."""
    calls = []
    monkeypatch.setattr(cache, "run_compiler", lambda *arguments: calls.append(arguments) or machine_code)
    return calls


def load_as_a_new_process(*_):
    return cache._loaded.__wrapped__("poisson", 1)


def test_code_is_compiled_once_and_again_if_its_file_is_damaged(compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path))
    load_as_a_new_process(), load_as_a_new_process()
    assert len(compilations) == 1
    (stored,) = tmp_path.iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-100])
    load_as_a_new_process()
    assert len(compilations) == 2 and stored.read_bytes() == whole


def test_another_processor_gets_its_own_code(compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path))
    load_as_a_new_process()
    monkeypatch.setattr(cache, "_processor", lambda: ("generic", ""))
    load_as_a_new_process()
    assert len(compilations) == len(list(tmp_path.iterdir())) == 2


def test_writers_that_start_together_leave_one_whole_file(monkeypatch, tmp_path, machine_code):
    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path))

    def write_then_read(_):
        cache._write("code", machine_code)
        return cache._read("code")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_then_read, range(64))) == {machine_code}
    assert [each.name for each in tmp_path.iterdir()] == ["code"]


@needs_locks
def test_jobs_that_start_together_compile_once(compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path / "cache"))
    at_once = cache.run_compiler
    monkeypatch.setattr(cache, "run_compiler", lambda *arguments: time.sleep(0.3) or at_once(*arguments))
    with ThreadPoolExecutor(4) as pool:
        codes = set(pool.map(cache._machine_code, ["poisson"] * 4, [1] * 4))
    assert len(codes) == len(compilations) == 1
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [".kernel"]


@needs_locks
@pytest.mark.parametrize("fate", ["killed", "stuck"])
def test_a_job_that_never_finishes_compiling_holds_up_no_other(fate, compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path))
    code = (
        "from glmmcore.integration.kernels import cache\n"
        "cache.run_compiler = lambda *_: input('compiling\\n')\n"
        "cache.sweep('poisson', 1)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"compiling\n"
        if fate == "killed":
            job.kill()
            job.wait()
            monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("the lock outlived its holder"))
        else:
            monkeypatch.setattr(cache, "_MOST_WAIT", 0.3)
        assert load_as_a_new_process()[0] and len(compilations) == 1
        job.kill()
    assert [path.suffix for path in tmp_path.iterdir()] == [".kernel"]


@needs_locks
def test_a_file_system_without_locks_still_keeps_the_code(compilations, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path))
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("there is no lock to wait for"))
    assert load_as_a_new_process()[0] and load_as_a_new_process()[0]
    assert len(compilations) == 1


def test_folders_that_cannot_be_written_are_passed_over(compilations, monkeypatch, tmp_path):
    expected = glmmcore.fit(formula("poisson"), simulate("poisson"), "poisson").coef
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path / "file/install", tmp_path / "home"])
    load_as_a_new_process()
    assert len(list((tmp_path / "home").iterdir())) == 1
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path / "file/install"])
    loaded = load_as_a_new_process()
    monkeypatch.setattr(cache, "_loaded", lambda *_: loaded)
    assert glmmcore.fit(formula("poisson"), simulate("poisson"), "poisson").coef.equals(expected)


@pytest.mark.system
def test_the_row_loops_are_on_vectors():
    code = cache.run_compiler("binomial", "1", "--show").decode()
    assert len(re.findall(r"fdiv (?:\w+ )?<8 x double>", code)) >= 3


@pytest.mark.system
def test_what_python_prints_as_it_starts_is_not_taken_for_code(monkeypatch, tmp_path):
    machine_code = cache.run_compiler("gaussian", "1")  # the cached code may be another Python's
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster')")
    monkeypatch.syspath_prepend(tmp_path)
    assert cache.run_compiler("gaussian", "1") == machine_code


@pytest.mark.system
def test_packages_beside_glmmcore_do_not_come_before_the_environment_s_own(tmp_path):
    """As under Snakemake's conda environments, which add the host's packages at the end of the path."""
    shutil.copytree(Path(glmmcore.__file__).parent, tmp_path / "glmmcore", ignore=lambda *_: ["__pycache__"])
    (tmp_path / "numba.py").write_text("raise ImportError('built for another Python')")
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import glmmcore
sys.path.append(sys.path.pop(0))
from glmmcore.integration.kernels import cache
print(cache.__file__, bool(cache.sweep("gaussian", 1)))
"""
    said = subprocess.check_output([sys.executable, "-P", "-c", code], text=True)
    assert said.startswith(str(tmp_path)) and said.endswith(" True\n")


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "gaussian"])
def test_without_a_compiler_the_answers_are_the_same(family, monkeypatch, tmp_path):
    expected = glmmcore.fit(formula(family), simulate(family), family).table()
    (tmp_path / "numba.py").write_text("raise ImportError('numba is broken')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("GLMMCORE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_loaded", functools.cache(cache._loaded.__wrapped__))
    with pytest.warns(RuntimeWarning, match="numba is broken.*plain numpy") as caught:
        table = glmmcore.fit(formula(family), simulate(family), family).table()
    assert len(caught) == 1 and not (tmp_path / "cache").exists()
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)
