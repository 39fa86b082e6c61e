"""The size of the library's tests for donors in leaning batches: python -m benchmarks.nested_batches

The counts are those of `leaning_batches`, in which the group has no effect. The results go into
docs/simulation.md.
"""

import warnings

import numpy as np
import pandas as pd

import glmmcore
from benchmarks.leaning_batches import CELLS, TYPES, simulate
from benchmarks.timing import markdown, publish

DONORS, STUDIES = (24, 48), 1000


def rejections(donors: int, number: int) -> float:
    """The share of one study's types at p < 0.05."""
    table = simulate(donors, 1, np.random.default_rng([1, donors, 1, number]))
    fits = (
        glmmcore.fit(f"cbind({each}, {CELLS} - {each}) ~ group + (1 | batch/donor)", table) for each in TYPES
    )
    return np.mean([fit.wald_test("group").p_value < 0.05 for fit in fits])


def main() -> None:
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    rows = []
    for donors in DONORS:
        rates = 100 * pd.Series([rejections(donors, number) for number in range(STUDIES)])
        rows.append([str(donors), f"{rates.mean():.1f} ± {rates.sem():.1f}"])
    publish("simulation.md", "nested", markdown(["Donors", "Tests at p < 0.05, in percent"], rows))


if __name__ == "__main__":
    main()
