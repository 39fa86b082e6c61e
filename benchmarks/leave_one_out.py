"""Whether `leave_one_out: needed` gives the verdicts of `all`, and how many refits it saves.

    python -m benchmarks.leave_one_out [--studies 200] [--first 0] [--donors 14 120] [--counts FOLDER]

The simulated studies have borderline findings and outlying donors. The screen's margins were chosen on
seeds from 1000 on, and the docs report those from 0. FOLDER has the real tables that REAL names.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.timing import markdown
from glmmcore.abundance import Analysis, analyse
from glmmcore.abundance.config import settings
from glmmcore.abundance.stability import planned_refits, with_refits
from glmmcore.abundance.study import DONOR
from glmmcore.errors import DataWarning
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import cautions

DONORS = (14, 120)  # the fewest and the most
DESIGNS: dict[str, dict[str, Any]] = {
    "two groups": {"covariates": ["group"]},
    "a small group": {"covariates": ["group", "age"]},
    "three groups": {"covariates": [{"column": "group", "compare": "all"}]},
    "a skewed number": {"covariates": ["dose", "sex"]},
    "paired": {"covariates": ["group"], "sample": "sample"},
    "an interaction": {"covariates": ["group", "sex"], "interactions": [["group", "sex"]]},
    "a curve": {"covariates": [{"column": "age", "type": "curve"}]},
    "lineages": {"covariates": ["group"], "lineages": "lineage"},
    "other errors": {"covariates": ["group"]},
    "batches": {"covariates": ["group"], "batch": "pool"},
}
REAL: list[tuple[str, dict[str, Any]]] = [
    ("adams2020_lung", {"covariates": ["disease"]}),
    ("adams2020_lung", {"covariates": ["disease", "age", "sex"], "lineages": "compartment"}),
    ("gong_soundlife_pbmc", {"covariates": ["age_group", "sex", "cmv"]}),
    ("nyquist2022_breast_milk", {"covariates": ["days_postpartum"]}),
    ("pelka2021_colon", {"covariates": ["tissue", "age", "colon_side"]}),
    ("pelka2021_colon_fine", {"covariates": ["tissue", "age"]}),
    ("ren2021_covid_pbmc", {"covariates": [{"column": "state", "reference": "control"}, "age", "sex"]}),
    ("ren2021_covid_pbmc", {"covariates": ["sample_type", "sex"]}),
]


def simulated(seed: int, sizes: Sequence[int] = DONORS) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """A design's name, a study of it, and the keys that analyse it."""
    random = np.random.default_rng([36, seed])
    design = list(DESIGNS)[seed % len(DESIGNS)]
    donors = int(np.exp(random.uniform(*np.log(sizes))))
    donors //= 1 + (design == "paired")
    types = int(random.integers(3, 16))
    samples = _samples(random, design, donors)
    trait = {
        "a skewed number": samples["dose"],
        "a curve": np.sin(samples["age"] / 15),
    }.get(design, samples["group"] == "b")
    trait = np.asarray((trait - trait.mean()) / trait.std())

    spreads = random.uniform(0.2, 0.7, types)
    # From just significant to well clear, in standard errors, for about half of the types.
    z = random.uniform(2.5, 7, types) * random.choice([-1, 0, 0, 1], types)
    weights = random.normal(0, 1.6, types) + np.outer(trait, z * spreads / np.sqrt(len(samples)))
    weights += random.standard_t(6, weights.shape) * spreads
    weights += random.normal(0, 0.3, (donors, types))[samples["donor"]] * (design == "paired")
    weights += random.normal(0, 0.3, (donors, types))[samples["pool"]] * (design == "batches")
    for outlier in random.choice(len(samples), random.integers(1, 4), replace=False):
        weights[outlier] += random.normal(0, 2, types) * (random.random(types) < random.choice([0.2, 1]))
    if random.random() < 0.3:  # a type that one side has hardly any of
        weights[trait < 0, 0] -= random.uniform(3, 10)

    cells = (random.choice([300, 1000, 5000]) * random.lognormal(0, 0.7, len(samples))).astype(int) + 20
    counts = pd.DataFrame(random.multinomial(cells, special.softmax(weights, axis=1))).add_prefix("t")
    table = samples.join(counts).melt(list(samples), var_name="cell_type", value_name="count")
    table["lineage"] = "L" + (table["cell_type"].str[1:].astype(int) % 3).astype(str)
    keys = dict(DESIGNS[design])
    if design == "other errors":
        keys["errors"] = str(random.choice(["robust", "calibrated"]))
    return design, table, keys


def _samples(random: np.random.Generator, design: str, donors: int) -> pd.DataFrame:
    places = np.arange(donors)
    groups = np.array(["a", "b", "c"])[places % (3 if design == "three groups" else 2)]
    if design == "a small group":
        groups = np.where(places < max(3, donors // 7), "b", "a")
    samples = pd.DataFrame(
        {
            "donor": places,
            "group": groups,
            "sex": np.where(places // 2 % 3, "F", "M"),
            "age": random.integers(20, 80, donors),
            "dose": random.lognormal(0, 0.8, donors).round(2),
            "pool": random.integers(0, max(4, donors // 6), donors),
        }
    )
    if design == "paired":  # a fifth of the donors lack their second sample
        samples = pd.concat([samples.assign(group="a"), samples[donors // 5 :].assign(group="b")])
    return samples.assign(sample=np.arange(len(samples))).reset_index(drop=True)


def analysed(table: pd.DataFrame, keys: dict[str, Any]) -> Analysis:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return analyse(table, donor="donor", cell_type="cell_type", count="count", **keys)


def verdicts(analysis: Analysis) -> dict[tuple[str, ...], set[str]]:
    """For each finding that the report has a verdict on, the donors without whom it is lost."""
    findings = Findings(analysis)
    every = [
        *findings.of_types,
        *findings.of_lineages,
        *findings.adjusted_for,
        *findings.fold_changes.values(),
    ]
    return {
        (finding.table, finding.comparison.term, finding.outcome): {
            loss.donor for loss in finding.overturning_refits
        }
        for finding in every
        if finding.refit_count or finding.is_screened
    }


def compared(analysis: Analysis) -> dict[str, int]:
    """One study's counts. A verdict differs if a single donor is missing from those on whom it rests.

    A refit is the same whichever mode asks for it. So each is made once, and none where all are needed.
    """
    keys = settings.for_fits(analysis.config) | {"leave_one_out": "needed"}
    plan = planned_refits(analysis.study, analysis.outcomes, keys)[0]
    donors = analysis.study.stages[-1]["donors"]
    counts = {"Studies": 1, "Donors": donors, "Needed": len(plan.donors)}
    if len(plan.donors) == donors:
        return counts
    every = with_refits(analysis)
    chosen = analysis.study.cells[DONOR].cat.categories[plan.donors]
    rows = every.without_donor[every.without_donor["donor"].isin(chosen)]
    needed = replace(every, without_donor=rows, leave_one_out="needed", is_screened=plan.is_screened)
    expected = verdicts(every)
    found = verdicts(needed)
    return counts | {
        "Studies that spared a donor": 1,
        "Their findings": len(expected),
        "Lost without a donor": sum(map(bool, expected.values())),
        "Verdicts that differ": sum(found.get(key) != expected.get(key) for key in {*expected, *found}),
        "Lists of cautions that differ": int(cautions(Findings(every)) != cautions(Findings(needed))),
    }


def studies(seeds: range, sizes: Sequence[int], folder: Path | None) -> Iterator[tuple[str, Analysis]]:
    for seed in seeds:
        design, table, keys = simulated(seed, sizes)
        yield f"Simulated: {design}", analysed(table, keys)
    for name, keys in REAL if folder else ():
        yield (
            f"`{name}`",
            analysed(pd.read_csv(Path(folder or "", f"{name}.csv")), keys | {"sample": "sample"}),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--donors", type=int, nargs=2, default=DONORS)
    parser.add_argument("--counts", type=Path)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.studies)
    analyses = studies(seeds, arguments.donors, arguments.counts)
    rows = [{"Design": name, **compared(analysis)} for name, analysis in analyses]
    table = pd.DataFrame(rows).groupby("Design", sort=False).sum().astype(int)
    table.loc["All"] = table.sum()
    table = table.map("{:,}".format).reset_index()
    print(markdown(list(table), table.to_numpy().tolist()))


if __name__ == "__main__":
    main()
