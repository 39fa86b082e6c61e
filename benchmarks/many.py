"""`fit_many` beside edgeR, its growth, and what a type costs `analyse`: python -m benchmarks.many.

Run it with OMP_NUM_THREADS=1. It rewrites a section of docs/speed.md. The counts are simulated, but for those
of `--counts FOLDER`, which is as for `benchmarks.real_counts`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import glmmcore
from benchmarks import peers
from benchmarks.timing import machine, markdown, publish, seconds
from glmmcore.abundance import analyse, leave_one_out
from glmmcore.files import PIPELINE

FORMULA = "~ group + age + (1 | donor)"
EDGER = """
suppressMessages(library(edgeR))
files <- commandArgs(TRUE)
samples <- read.csv(files[1]); counts <- t(as.matrix(read.csv(files[2])))
design <- model.matrix(~ group + age, samples)
run <- function() {
    y <- estimateDisp(DGEList(counts, lib.size = samples$cells), design)
    glmQLFTest(glmQLFit(y, design), coef = 2)
}
cat(median(replicate(3, system.time(run())[["elapsed"]])), as.character(packageVersion("edgeR")))
"""
# In a process of its own, so that it can be another checkout's `analyse`.
ANALYSE = """
import sys, time, warnings, pandas
from glmmcore.abundance import analyse
warnings.simplefilter("ignore")
table = pandas.read_csv(sys.argv[1])
keys = {"donor": "donor", "sample": "sample" if "sample" in table else None, "cell_type": "cell_type"}
keys |= {"count": "count", "covariates": sys.argv[2:]}
labels = table["cell_type"].unique().tolist()
def timed(table):
    started = time.perf_counter()
    analyse(table, **keys)
    return time.perf_counter() - started
few = table[table["cell_type"].isin(labels[:: len(labels) // 6][:6])]
print((min(timed(table) for _ in range(2)) - min(timed(few) for _ in range(3))) / (len(labels) - 6))
"""


def study(donors: int, outcomes: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Samples of about 3,000 cells; shares from 0.1% to 12%, which vary by donor with a deviation of 0.6."""
    random = np.random.default_rng(1)
    samples = pd.DataFrame({"donor": range(donors), "group": np.resize(["a", "b"], donors)})
    samples["age"], samples["cells"] = (
        random.normal(50, 10, donors),
        random.lognormal(8, 0.5, donors).astype(int),
    )
    shares = special.expit(random.uniform(-7, -2, outcomes) + random.normal(0, 0.6, (donors, outcomes)))
    return samples, pd.DataFrame(random.binomial(samples[["cells"]], shares)).add_prefix("type")


def ours(samples: pd.DataFrame, events: pd.DataFrame, threads: int = 1) -> pd.DataFrame:
    return glmmcore.fit_many(FORMULA, samples, events, "cells", threads=threads).table("robust")


def edger(samples: pd.DataFrame, events: pd.DataFrame) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("script.R", "samples.csv", "events.csv")]
        files[0].write_text(EDGER)
        samples.to_csv(files[1], index=False)
        events.to_csv(files[2], index=False)
        elapsed, version = subprocess.check_output(["Rscript", *files], text=True).split()
    return float(elapsed), version


def furthest_from_fit(samples: pd.DataFrame, events: pd.DataFrame) -> float:
    """In an estimate over its error, an error or the degrees of freedom."""
    found, gaps = ours(samples, events).set_index(["outcome", "term"]), []
    for name, column in events.items():
        alone = glmmcore.fit(f"cbind(y, cells - y) {FORMULA}", samples.assign(y=column))
        wanted = alone.table("robust", variances=False)
        gaps += [
            (found.loc[name, key] - wanted[key]) / wanted[unit]
            for key, unit in (("estimate", "se"), ("se", "se"), ("df", "df"))
        ]
    return np.abs(gaps).max()


def engine() -> list[list[str]]:
    base = study(50, 5000)
    one, two = (seconds(partial(ours, *base, threads), least=5) for threads in (1, 2))
    rows = [["5,000 outcomes of 50 donors, with robust errors", f"{one:.2f} s"]]
    if peers.has_r_package("edgeR"):
        elapsed, version = edger(*base)
        rows.append(
            [
                f"The same counts in edgeR {version}",
                f"{elapsed:.2f} s; ours takes {one / elapsed:.2f} of that",
            ]
        )
    assert ours(*base, 1).equals(ours(*base, 2))
    rows.append(["On two threads", f"{one / two:.2f} times as fast, with the same numbers"])
    gap = furthest_from_fit(base[0], base[1].iloc[:, :300])
    rows.append(
        ["Furthest from `fit`, over 300 outcomes", f"{gap:.4%} of an error, or of the degrees of freedom"]
    )
    for label, larger in (("outcomes", study(50, 50_000)), ("donors", study(500, 5000))):
        elapsed = seconds(partial(ours, *larger), least=1)
        tracemalloc.start()
        ours(*larger)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"Ten times the {label}", f"{elapsed / one:.1f} times as long, in {peak / 1e6:.0f} MB"])
    return rows


def as_long(samples: pd.DataFrame, events: pd.DataFrame) -> pd.DataFrame:
    return samples.join(events).melt(list(samples), var_name="cell_type", value_name="count")


def for_each_type(table: Path, covariates: list[str], against: Path | None) -> str:
    def milliseconds(checkout: Path) -> float:
        command, environment = (
            [sys.executable, "-P", "-c", ANALYSE, table, *covariates],
            os.environ | {"PYTHONPATH": str(checkout)},
        )
        return 1000 * float(subprocess.check_output(command, env=environment))

    own = milliseconds(PIPELINE)
    if not against:
        return f"{own:.1f} ms"
    theirs = milliseconds(against)
    return f"{own:.1f} ms, which is {own / theirs:.2f} of the {theirs:.0f} ms of release 0.2"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=Path)
    parser.add_argument("--against", type=Path, help="a checkout of release 0.2")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    rows = engine()
    with tempfile.TemporaryDirectory() as folder:
        as_long(*study(50, 206)).to_csv(table := Path(folder, "counts.csv"), index=False)
        rows.append(
            [
                "`analyse`, for each further type, with 50 donors",
                for_each_type(table, ["group", "age"], arguments.against),
            ]
        )
    if arguments.counts:
        cost = for_each_type(
            arguments.counts / "pelka2021_colon_fine.csv", ["age", "tissue"], arguments.against
        )
        rows.append(["The same for the real, nested types of Pelka et al.", cost])
    analysis = analyse(
        as_long(*study(300, 100)),
        donor="donor",
        cell_type="cell_type",
        count="count",
        covariates=["group", "age"],
    )
    started = time.perf_counter()
    dropped = leave_one_out(analysis)["donor"].nunique()
    rows.append(
        [f"Without each of {dropped} donors in turn, for 100 types", f"{time.perf_counter() - started:.0f} s"]
    )
    publish("speed.md", "many", f"{markdown(['What', 'Measured'], rows)}\n\n{machine()}.")


if __name__ == "__main__":
    main()
