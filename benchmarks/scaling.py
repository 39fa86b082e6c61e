"""How a fit's time and memory grow, what a second thread gives, and what starting a process costs."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import glmmcore
from benchmarks.timing import markdown, publish, seconds
from benchmarks.workloads import BREAST, CROSSED, SIMPLE, SLOPES, bernoulli, breast, crossed


def fit(data: Any, threads: int = 1) -> glmmcore.Fit:
    fitted = glmmcore.fit(SIMPLE, data, threads=threads)
    fitted.table()
    return fitted


def peak(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def growth() -> str:
    rows = []
    for clusters, size in [(100, 10**3), (100, 10**4), (100, 10**5), (10**3, 10), (10**4, 10), (10**5, 10)]:
        data = bernoulli(clusters, size)
        elapsed, fitted, matrix = seconds(functools.partial(fit, data), least=3), fit(data), 3 * 8 * len(data)
        calls = [functools.partial(fit, data), functools.partial(fitted.predict, effects="average")]
        calls += [functools.partial(fitted.residuals, kind) for kind in ("pearson", "quantile")]
        fitting, *others = (peak(call) / matrix for call in calls)
        times = [f"{1e3 * elapsed:,.1f}", f"{1e9 * elapsed / len(data):.0f}"]
        rows.append([f"{len(data):,}", f"{clusters:,}", *times, f"{fitting:.1f}", f"{max(others):.1f}"])
    return markdown(["Rows", "Clusters", "ms", "ns a row", "Peak memory, fit", "Predict and residuals"], rows)


def further_growth() -> str:
    models = {
        "slopes, more rows a cluster": (SLOPES, "binomial", lambda times: bernoulli(100, 210 * times, 0.5)),
        "slopes, more clusters": (SLOPES, "binomial", lambda times: bernoulli(100 * times, 210, 0.5)),
        "crossed, Bernoulli": (
            CROSSED,
            "binomial",
            lambda times: crossed(7584 * times, 316 * times, 24, "binomial"),
        ),
        "crossed, Gaussian": (
            CROSSED,
            "gaussian",
            lambda times: crossed(73_421 * times, 2972 * times, 1128, "gaussian"),
        ),
    }
    rows = []
    for name, (formula, family, make) in models.items():
        costs = []
        for data in map(make, (1, 10)):
            call = functools.partial(glmmcore.fit, formula, data, family, threads=1)
            megabytes, start = peak(call) / 1e6, time.perf_counter()
            call()
            costs.append((time.perf_counter() - start, megabytes))
        (time_1, memory_1), (time_10, memory_10) = costs
        figures = (
            f"{time_10:.1f}",
            f"{time_10 / time_1:.1f}",
            f"{memory_10:,.0f}",
            f"{memory_10 / memory_1:.1f}",
        )
        rows.append([name, f"{len(data):,}", *figures])
    return markdown(["Model", "Rows", "Seconds", "Times as long", "Peak MB", "Times as much"], rows)


def second_thread() -> str:
    data = bernoulli(1000, 1000)
    one, two = np.median(
        [[seconds(functools.partial(fit, data, count), 0.3, 3) for count in (1, 2)] for _ in range(7)], axis=0
    )
    assert fit(data, 1).table().equals(fit(data, 2).table()), "threads changed the result"
    return (
        f"At 10⁶ rows in 1,000 clusters a fit takes {1e3 * one:.0f} ms on one thread and {1e3 * two:.0f} ms "
        f"on two, {one / two:.2f} times faster, with identical results."
    )


def start_up() -> str:
    with tempfile.TemporaryDirectory() as folder:
        breast().to_pickle(table := Path(folder) / "breast.pickle")
        script = (
            f"import pandas, glmmcore; glmmcore.fit({BREAST!r}, pandas.read_pickle({str(table)!r})).table()"
        )
        environment = {**os.environ, "GLMMCORE_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def run(code: str) -> float:
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)
            return time.perf_counter() - start

        first = run(script)
        imports, ours = np.median([[run("import pandas, formulaic"), run(script)] for _ in range(9)], axis=0)
    return (
        f"A new process imports glmmcore and fits the breast model in {ours:.2f} s, {ours / imports:.2f} "
        f"times the {imports:.2f} s of `import pandas, formulaic` alone. The first call ever takes "
        f"{first:.1f} s."
    )


def main() -> None:
    for section in (growth, further_growth, second_thread, start_up):
        publish("speed.md", section.__name__, section())


if __name__ == "__main__":
    main()
