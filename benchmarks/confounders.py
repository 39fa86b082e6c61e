"""How often a finding is put down to an unused column: `python -m benchmarks.confounders`.

Every study is simulated. It has eight types, two equal groups and ten irrelevant columns, half of them
categories and half numbers. In a clean study the groups truly differ in three types. In a confounded one
they do not, and an eleventh column, which goes with the group, moves one type.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.checks import report
from glmmcore.abundance import analyse

TYPES = ["B", "CD4 T", "CD8 T", "Mono", "NK", "DC", "Plasma", "Mast"]
SPREAD = 0.4  # of a type's log share between donors


def table_of(random: np.random.Generator, group: np.ndarray, shifts: np.ndarray) -> pd.DataFrame:
    """A study whose types' log shares are moved by `shifts`, with the ten irrelevant columns."""
    donors = len(group)
    spreads = SPREAD * random.lognormal(0, 0.3, len(TYPES))
    logs = random.normal(0, 0.8, len(TYPES)) + random.normal(size=shifts.shape) * spreads + shifts
    counts = random.multinomial(random.lognormal(7.5, 0.5, donors).astype(int), special.softmax(logs, axis=1))
    table = pd.DataFrame(counts, columns=TYPES)
    table["donor"] = [f"D{number}" for number in random.permutation(donors)]
    table["group"] = np.where(group, "case", "control")
    for index, levels in enumerate([2, 2, 2, 3, 4]):
        table[f"category {index}"] = random.choice(list("abcd")[:levels], donors)
        table[f"number {index}"] = random.lognormal(0, 1, donors) if index < 2 else random.normal(size=donors)
    return table


def clean(random: np.random.Generator, size: int, follower: bool = False) -> pd.DataFrame:
    """With `follower`, another column goes closely with the group, and has no effect of its own."""
    group = np.arange(2 * size) >= size
    effects = np.zeros(len(TYPES))
    # Smaller in a larger study, so that many findings are near the threshold and so are easily lost.
    effects[:3] = random.choice([-1, 1], 3) * random.uniform(2, 4, 3) / np.sqrt(size)
    table = table_of(random, group, np.outer(group, effects))
    return table.assign(follower=_borrowed(group)) if follower else table


def confounded(random: np.random.Generator, size: int, kind: str) -> pd.DataFrame:
    """B is moved by a source that three quarters of the controls and no case have, or by a number."""
    group = np.arange(2 * size) >= size
    column = _borrowed(group) if kind == "category" else 2 * group + random.normal(size=len(group))
    shifts = np.zeros((len(group), len(TYPES)))
    shifts[:, 0] = -2.0 * (column == "atlas") if kind == "category" else 0.75 * column
    return table_of(random, group, shifts).assign(planted=column)


def _borrowed(group: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(group)) < 0.75 * (~group).sum(), "atlas", "lab")


def outcome_of(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The types that are significant, and the warnings of this check."""
    covariates = [{"column": "group", "reference": "control"}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        analysis = analyse(table, donor="donor", cell_types=TYPES, covariates=covariates)
    return list(analysis.comparisons.query("q_value < 0.05")["outcome"]), analysis.design_warnings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--studies", type=int, default=140, help="clean ones; a quarter as many of the others"
    )
    parser.add_argument("--seed", type=int, default=1, help="the check was tuned on 0")
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 8, 20], help="donors in a group")
    arguments = parser.parse_args()
    fewer = range(arguments.studies // 4)
    for size in arguments.sizes:
        random = np.random.default_rng([arguments.seed, size])
        name = f"{size} v {size}"
        results = [outcome_of(clean(random, size)) for _ in range(arguments.studies)]
        with_findings = f"({np.mean([bool(found) for found, _ in results]):.0%} have a finding)"
        report(f"{name}, clean, warned", [bool(texts) for _, texts in results], with_findings)
        results = [outcome_of(clean(random, size, follower=True)) for _ in fewer]
        report(f"{name}, with an idle follower, warned", [bool(texts) for _, texts in results])
        for kind in ("category", "number"):
            results = [outcome_of(confounded(random, size, kind)) for _ in fewer]
            caught = [any("'planted'" in text for text in texts) for found, texts in results if "B" in found]
            report(f"{name}, false finding by a {kind}, caught", caught)


if __name__ == "__main__":
    main()
