"""What batches that cross the donors cost: python -m benchmarks.batches

Run it with OMP_NUM_THREADS=1. The counts are simulated, and the times are processor times.
The table goes into docs/speed.md.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import glmmcore
from benchmarks.timing import machine, markdown, publish
from glmmcore.abundance import analyse
from glmmcore.abundance.stability import PRECISION
from glmmcore.abundance.testing.compare import compare
from glmmcore.abundance.testing.model import CellCounts, Model

DONORS, SAMPLES, POOLS, TYPES = 256, 350, 23, 11
OUTCOMES = 2000
SINGLE_FITS = 100  # of those outcomes; `fit` is timed on these alone
FORMULA = "~ status + site + age + (1 | donor/sample) + (1 | pool)"


def cohort(outcomes: int, scale: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Samples, and their counts. Some donors have a second sample, which is as a rule in another pool."""
    random = np.random.default_rng(0)
    donors = DONORS * scale
    donor = np.r_[:donors, : (SAMPLES - DONORS) * scale]
    samples = pd.DataFrame(
        {
            "donor": donor,
            "sample": np.arange(donor.size),
            "pool": random.integers(0, POOLS * scale, donor.size),
            "status": np.where(donor % 2, "ill", "well"),
            "site": random.choice(["north", "south"], donors)[donor],
            "age": random.integers(20, 80, donors)[donor],
            "cells": random.integers(3000, 7000, donor.size),
        }
    )
    logits = np.linspace(-1, -7, outcomes) + np.zeros((donor.size, 1))
    for name, spreads in {"donor": [0.2, 0.5], "sample": [0, 0.2, 0.3], "pool": [0, 0.1, 0.3]}.items():
        logits += (random.choice(spreads, outcomes) * random.normal(size=logits.shape))[samples[name]]
    events = random.binomial(samples[["cells"]], special.expit(logits))
    return samples, pd.DataFrame(events).add_prefix("type")


def processor_seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """The least of so many times."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def of_analysis() -> list[list[str]]:
    """Rows for `analyse`, and for the refits of its shares."""
    samples, events = cohort(TYPES)
    run = partial(
        analyse,
        samples.drop(columns="cells").join(events),
        donor="donor",
        sample="sample",
        cell_types=list(events),
        covariates=["status", "site", "age"],
        question="status",
    )
    plain = processor_seconds(run, 4)
    pooled = processor_seconds(partial(run, batch="pool"), 4)
    analysis = run(batch="pool")
    model = Model(analysis.study, analysis.interactions).with_request(precision=PRECISION)
    starts = compare(model, CellCounts(model, analysis.outcomes), analysis.question).fitted.warm_starts

    def refit_all() -> None:
        for donor in range(DONORS):
            smaller = model.without(donor)
            compare(smaller, CellCounts(smaller, analysis.outcomes), analysis.question, starts=starts)

    return [
        ["`analyse` with `batch`, against without", f"{pooled / plain:.1f} times ({pooled:.2f} s)"],
        [f"{TYPES} types without each of {DONORS} donors", f"{processor_seconds(refit_all):.0f} s"],
    ]


def of_many() -> list[list[str]]:
    """Rows for `fit_many` against `fit`."""
    samples, events = cohort(OUTCOMES)
    start = time.process_time()
    many = glmmcore.fit_many(FORMULA, samples, events, "cells", threads=1)
    together = (time.process_time() - start) / OUTCOMES
    table = many.table().set_index(["outcome", "term"])
    alone = 0.0
    differences = []
    for name in events.columns[:: OUTCOMES // SINGLE_FITS]:
        start = time.process_time()
        fit = glmmcore.fit(f"cbind(y, cells - y) {FORMULA}", samples.assign(y=events[name]), threads=1)
        alone += (time.process_time() - start) / SINGLE_FITS
        wanted = fit.table(variances=False)
        found = table.loc[name]
        differences += [(found[column] - wanted[column]) / wanted["se"] for column in ("estimate", "se")]
        differences.append(found["df"] / wanted["df"] - 1)
    return [
        [
            f"{OUTCOMES:,} outcomes in `fit_many`, against one `fit` each",
            f"{alone / together:.0f} times as fast ({1000 * together:.1f} ms each)",
        ],
        ["Its largest difference in an estimate, error or df", f"{np.abs(differences).max():.4%}"],
    ]


def of_growth() -> list[list[str]]:
    """The row for a study ten times the size."""
    small, large = (
        processor_seconds(partial(glmmcore.fit_many, FORMULA, *cohort(TYPES, scale), "cells", threads=1), 2)
        for scale in (1, 10)
    )
    return [["Ten times the donors and the batches", f"{large / small:.0f} times ({large:.1f} s)"]]


def main() -> None:
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    rows = [*of_analysis(), *of_many(), *of_growth()]
    publish("speed.md", "batches", f"{markdown(['What', 'Measured'], rows)}\n\n{machine()}.")


if __name__ == "__main__":
    main()
