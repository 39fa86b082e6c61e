"""`fit_many` beside edgeR, its growth, and what a type costs `analyse`: python -m benchmarks.many.

Run it with OMP_NUM_THREADS=1. It rewrites a section of docs/speed.md. The counts are simulated, but for those
of `--counts FOLDER`, which is as for `benchmarks.real_counts`.
"""

import argparse
import subprocess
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


def for_each_type(table: pd.DataFrame, covariates: list[str]) -> str:
    """The time that one more type adds to `analyse`, from all the types against six of them."""
    roles = {role: role for role in ("donor", "sample", "cell_type", "count") if role in table}
    labels = table["cell_type"].unique().tolist()
    six = table[table["cell_type"].isin(labels[:: len(labels) // 6][:6])]
    of_all = seconds(partial(analyse, table, covariates=covariates, **roles), least=2)
    of_six = seconds(partial(analyse, six, covariates=covariates, **roles), least=3)
    return f"{1000 * (of_all - of_six) / (len(labels) - 6):.1f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    rows = engine()
    cost = for_each_type(as_long(*study(50, 206)), ["group", "age"])
    rows.append(["`analyse`, for each further type, with 50 donors", cost])
    if arguments.counts:
        cost = for_each_type(pd.read_csv(arguments.counts / "pelka2021_colon_fine.csv"), ["age", "tissue"])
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
