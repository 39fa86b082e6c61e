"""False findings of `type: trend` and `by` on real counts: python -m benchmarks.trends_and_subgroups FOLDER.

Donors of real cohorts get made-up stages, groups and subgroups, so every finding is false.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import glmmcore
from benchmarks import made_up_studies as studies
from benchmarks.timing import markdown, publish
from glmmcore.abundance import analyse
from glmmcore.parallel import available_threads, in_processes

STAGES = ["I", "II", "III", "IV"]
# Each design's donors: at each stage of a trend, or in each subgroup's two groups.
TRENDS = {
    "A trend, 3 donors at each of 4 stages": [3, 3, 3, 3],
    "A trend, with 12, 8, 6 and 4": [12, 8, 6, 4],
}
SUBGROUPS = {
    "2 subgroups of 5 v 5": [(5, 5)] * 2,
    "3 subgroups: 10 v 10, 4 v 8, 4 v 4": [(10, 10), (4, 8), (4, 4)],
}
DRAWS, MANY_TYPES = 60, 50  # a cohort of many types has a quarter of the draws


def labels(design: str) -> pd.DataFrame:
    """A row of made-up labels for each donor."""
    if design in TRENDS:
        return pd.DataFrame({"stage": np.repeat(STAGES, TRENDS[design])})
    rows = [
        (f"site {site}", group)
        for site, sizes in enumerate(SUBGROUPS[design])
        for group in np.repeat(["a", "b"], sizes)
    ]
    return pd.DataFrame(rows, columns=["site", "group"])


def one_study(cohorts: list[studies.Cohort], task: tuple[str, int, int]) -> list[dict[str, object]]:
    """For each kind of test in one made-up study, the share of its types that have p < 0.05."""
    design, position, number = task
    table = labels(design)
    random = np.random.default_rng([32, [*TRENDS, *SUBGROUPS].index(design), position, number])
    if (draw := studies.groups(cohorts[position], random, (len(table), 0))) is None:
        return []
    counts = pd.DataFrame(draw.counts).add_prefix("type")
    keys = {"covariates": "group", "by": "site"}
    if design in TRENDS:
        keys = {"covariates": {"column": "stage", "type": "trend", "order": STAGES}}
    rows = analyse(
        counts.join(table).assign(donor=draw.donors), donor="donor", cell_types=list(counts), **keys
    ).comparisons
    whole = rows[rows["subgroup"] == ""]
    tests = {"The whole study": whole["p_value"]}
    if design in SUBGROUPS:
        tests["Within a subgroup"] = rows.loc[rows["subgroup"] != "", "p_value"]
        tests["Heterogeneity"] = whole["p_heterogeneity"]
    return [
        {"design": design, "test": test, "cohort": position, "rate": 100 * (p_values.dropna() < 0.05).mean()}
        for test, p_values in tests.items()
    ]


def main(folder: Path) -> None:
    cohorts = studies.read_cohorts(folder)
    tasks = [
        (design, position, number)
        for design in [*TRENDS, *SUBGROUPS]
        for position, cohort in enumerate(cohorts)
        for number in range(DRAWS // 4 if cohort.counts.shape[1] > MANY_TYPES else DRAWS)
    ]
    found = in_processes(partial(one_study, cohorts), tasks, available_threads())
    results = pd.DataFrame([row for rows in found for row in rows])
    rows = []
    for (design, test), rates in results.groupby(["design", "test"], sort=False):
        by_cohort = rates.groupby("cohort")["rate"]
        error = np.sqrt((by_cohort.sem() ** 2).sum()) / by_cohort.ngroups
        rows.append([design, test, str(len(rates)), f"{by_cohort.mean().mean():.1f} ± {error:.1f}"])
    publish("calibration.md", "trends", markdown(["Design", "Test", "Studies", "p < 0.05 (%)"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    main(Path(sys.argv[1]))
