"""`make benchmark`: our fits beside the peers' on the same data, written into docs/speed.md."""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import glmmcore
from benchmarks import peers, scaling
from benchmarks.timing import DOCS, machine, markdown, publish, seconds
from benchmarks.workloads import SIMPLE, Workload, from_setting, further_workloads, workloads
from glmmcore.abundance.config import check_config
from glmmcore.report.figures import style
from glmmcore.simulation.designs import Simulator
from glmmcore.simulation.replicates import replicates
from glmmcore.simulation.settings import settings

AGREEMENT = 0.1  # standard errors
OURS = "glmmcore"


def _can_fit(name: str, workload: Workload) -> bool:
    if name == "gpboost":  # it has no correlated slopes, and with crossed factors is not the fastest
        return workload.formula.endswith(" (1 | cluster)")
    return (name, workload.family) != ("lme4", "gamma")  # glmer's Gamma fit maximises another criterion


def compare(workload: Workload, names: list[str], folder: Path) -> dict[str, dict[str, Any]]:
    # A file keeps no order of levels, so every tool gets the alphabet's.
    data = workload.data.apply(
        lambda column: column.astype(str).astype("category") if column.dtype == "category" else column
    )
    data.to_csv(table := folder / "table.csv", index=False)
    arguments = (workload.formula, data, workload.family)
    laplace = glmmcore.fit(*arguments, method="reml" if workload.family == "gaussian" else "ml", nodes=1)
    errors = laplace.table("hessian")["se"][laplace.coef.index]
    results: dict[str, dict[str, Any]] = {}
    for name in [name for name in names if _can_fit(name, workload)]:
        results[name] = peers.run(name, workload.formula, workload.family, table)
        results[name]["distance"] = np.max(np.abs(results[name]["coef"] - laplace.coef) / errors)
    results[OURS] = {
        "seconds": seconds(lambda: glmmcore.fit(*arguments, threads=1).vcov(), budget=2, least=3),
        "with_intervals": seconds(lambda: glmmcore.fit(*arguments, threads=1).table(), least=1),
    }
    return results


def plot(results: dict[str, dict[str, dict[str, Any]]], names: list[str]) -> None:
    looks = zip(
        [OURS, *names],
        [style.VERMILION, style.BLUE, style.GREEN, style.GREY, style.PURPLE],
        "os^Dv",
        strict=False,
    )
    with tempfile.TemporaryDirectory() as folder:
        with style.figure(Path(folder) / "speed", width=5.2, height=2.5) as figure:
            axes = figure.subplots()
            for name, colour, marker in looks:
                times = [each.get(name, {}).get("seconds", np.nan) for each in results.values()]
                label = "glmmcore, REML" if name == OURS else name
                axes.plot(times, list(results), marker, color=colour, label=label)
            axes.set(xscale="log", xlabel="Seconds a fit, one thread (simulated data; peers by Laplace ML)")
            axes.invert_yaxis()
            axes.grid(axis="y", color=style.PALE)
            figure.legend(loc="outside upper center", ncols=5)
        (DOCS / "figures/speed.png").write_bytes((Path(folder) / "speed.png").read_bytes())


def replicates_a_second(folder: Path) -> str:
    """On every fifth Poisson and binomial setting of the paper's grid: glmer has no ML fit of the Gamma."""
    warnings.simplefilter("ignore", glmmcore.InferenceWarning)  # the study counts undefined intervals
    grid = settings(check_config({"simulation": {}})["simulation"])
    ours = theirs = count = 0.0
    for family, formula in (("poisson", SIMPLE), ("binomial", SIMPLE.replace("y", "cbind(y, failures)"))):
        tables = []
        for setting in [each for each in grid if each.family == family][::5]:
            simulator = Simulator(setting, seed=1)
            replicates(simulator, range(1))
            start = time.perf_counter()
            replicates(simulator, range(100))
            ours, count = ours + (time.perf_counter() - start) / 100, count + 1
            tables.append(folder / f"{len(tables)}.csv")
            from_setting(setting).to_csv(tables[-1], index=False)
        theirs += peers.run("lme4", formula, family, *tables)["seconds"]
    return (
        f"Over {count:.0f} of the Poisson and binomial settings, glmmcore runs {count / ours:.0f} "
        f"replicates a second and glmer {count / theirs:.2f}: {theirs / ours:.0f} times as many. Ours draws "
        "the data, fits ML and REML and gives five kinds of interval; glmer's time is one Laplace fit."
    )


def tabulate(section: str, loads: list[Workload], names: list[str]) -> dict[str, dict[str, dict[str, Any]]]:
    with tempfile.TemporaryDirectory() as folder:
        results = {workload.name: compare(workload, names, Path(folder)) for workload in loads}
    rows, versions = [], {}
    for workload, result in zip(loads, results.values(), strict=True):
        others, ours = {name: each for name, each in result.items() if name != OURS}, result[OURS]
        versions |= {name: each["version"] for name, each in others.items()}
        fastest = min(each["seconds"] for each in others.values())
        times = [
            f"{1e3 * result[name]['seconds']:,.{int(result[name]['seconds'] < 0.03)}f}"
            if name in result
            else ""
            for name in [OURS, *names]
        ]
        ratios = [f"**{fastest / ours['seconds']:.2f}**", f"{1e3 * ours['with_intervals']:,.1f}"]
        distance = max(each["distance"] for each in others.values())
        rows.append([workload.name, f"{len(workload.data):,}", *times, *ratios, f"{distance:.3f}"])
    header = [
        "Workload",
        "Rows",
        OURS,
        *names,
        "Times faster",
        "With `table()`",
        "Largest difference (SE)",
    ]
    tools = ", ".join(f"{name} {version}" for name, version in versions.items())
    publish("speed.md", section, f"{markdown(header, rows)}\n\nMilliseconds a fit. {machine()}; {tools}.")
    return results


def main() -> None:
    names = peers.available()
    results = tabulate("peers", workloads(), names)
    plot(results, names)
    results |= tabulate("further", further_workloads(), names)
    if "lme4" in names:
        with tempfile.TemporaryDirectory() as folder:
            publish("speed.md", "replicates", replicates_a_second(Path(folder)))
    scaling.main()
    distances = {
        f"{name} on {load}": each.get("distance", 0)
        for load in results
        for name, each in results[load].items()
    }
    if apart := [name for name, distance in distances.items() if not distance < AGREEMENT]:
        sys.exit(f"Estimates differ from ours by over {AGREEMENT} standard errors: {', '.join(apart)}.")


if __name__ == "__main__":
    if any(os.environ.get(name) != "1" for name in peers.ONE_THREAD):  # BLAS reads these as it loads
        os.execve(sys.executable, [sys.executable, "-m", "benchmarks.speed"], os.environ | peers.ONE_THREAD)
    main()
