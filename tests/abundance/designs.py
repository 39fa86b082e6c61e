"""Simulated studies of every design, in which type A alone changes, each written down in two ways.

The types A, B and C are the lineage L, and D, E and F the lineage M. A's weight is multiplied, so its log
odds change by exactly the planted amount, among all cells and within L alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import anndata
import numpy as np
import pandas as pd
from scipy import special

TYPES = list("ABCDEF")
STAGES = ["I", "II", "III", "IV"]
EFFECT = 1.6


@dataclass(frozen=True)
class Design:
    keys: Callable[[str], dict]  # the config, given the reference of `group`
    label: str  # of the comparison that is planted
    planted: Callable[[pd.DataFrame], pd.Series] = field(
        default=lambda rows: EFFECT * (rows["group"] == "ill")
    )
    truth: float = EFFECT  # that comparison's log odds ratio
    samples: int = 1  # of a donor
    is_paired: bool = False
    groups: tuple[str, ...] = ("fit", "ill")
    has_plan: bool = True


def group(reference, **more):
    return {"column": "group", "reference": reference, **more}


def by_group(**more):
    return lambda reference: {"covariates": [group(reference)], **more}


DESIGNS = {
    "two groups": Design(by_group(), "ill vs fit"),
    "three groups": Design(
        lambda reference: {"covariates": [group(reference, compare="all")]},
        "ill vs fit",
        groups=("fit", "ill", "old"),
    ),
    "paired": Design(by_group(), "ill vs fit", samples=2, is_paired=True),
    "an interaction": Design(
        lambda reference: {
            "covariates": [group(reference), "site"],
            "interactions": [["group", "site"]],
            "question": "group",
        },
        "ill vs fit, averaged over site",
        lambda rows: (rows["group"] == "ill") * np.where(rows["site"] == "north", 1.0, 2.2),
    ),
    "a number": Design(
        lambda _: {"covariates": ["age"]},
        "age, per 10 years",
        lambda rows: 0.05 * (rows["age"] - 50),
        truth=0.5,
        has_plan=False,
    ),
    "a trend": Design(
        lambda _: {"covariates": [{"column": "stage", "type": "trend", "order": STAGES}]},
        "stage, per level",
        lambda rows: 0.7 * (rows["stage"].map(STAGES.index) - 1),
        truth=0.7,
        has_plan=False,
    ),
    "a curve": Design(
        lambda _: {"covariates": [{"column": "age", "type": "curve"}]},
        "age, as a curve",
        lambda rows: 1.5 - 2.5 * ((rows["age"] - 50) / 30) ** 2,
        truth=np.nan,
        has_plan=False,
    ),
    "subgroups": Design(
        by_group(by="site"),
        "ill vs fit",
        lambda rows: (rows["group"] == "ill") * np.where(rows["site"] == "north", 1.1, 2.1),
    ),
    "a batch": Design(by_group(batch="pool"), "ill vs fit"),
    "slopes": Design(
        lambda reference: {"covariates": [group(reference), "visit"], "question": "group", "slopes": "visit"},
        "ill vs fit",
        samples=3,
    ),
    "several libraries": Design(by_group(), "ill vs fit", samples=4, is_paired=True),
}


def samples_of(design, cells):
    """A row for each sample, with its traits and its cells of each type."""
    rng = np.random.default_rng(0)
    donors = 24 if design.samples == 1 else 12
    donor, visit = np.divmod(np.arange(donors * design.samples), design.samples)
    rows = pd.DataFrame({"donor": [f"d{at:02}" for at in donor], "sample": [f"s{at}" for at in visit]})
    rows["group"] = np.array(design.groups)[(visit if design.is_paired else donor) % len(design.groups)]
    rows["site"] = np.where(donor // 2 % 2, "south", "north")
    rows["stage"] = np.array(STAGES)[donor % 4]
    rows["age"] = np.linspace(20, 80, donors).round()[donor]
    rows["visit"] = visit
    rows["pool"] = [f"p{at}" for at in donor // 4]
    weights = rng.normal(0, 0.15, (donors, 6))[donor] + rng.normal(0, 0.1, (len(rows), 6))
    if "batch" in design.keys("fit"):
        weights += rng.normal(0, 0.3, (6, 6))[donor // 4]
    if "slopes" in design.keys("fit"):
        weights += rng.normal(0, 0.15, (donors, 6))[donor] * visit[:, None]
    # Chance has no part along what is planted, so each type's true change is also the one in the sample.
    planted = np.column_stack([pd.get_dummies(rows["group"], dtype=float), design.planted(rows)])
    weights -= planted @ np.linalg.lstsq(planted, weights)[0]
    weights[:, 0] += design.planted(rows) - 0.8
    rows[TYPES] = rng.multinomial(cells, special.softmax(weights, axis=1))
    return rows


def study(design, feature, is_rewritten):
    """The table and the config. Rewritten, it has another reference, origin, unit, row order and naming."""
    rows = samples_of(design, 80 if feature == "neighbourhoods" else 3000)
    keys = design.keys("ill" if is_rewritten else "fit") | {"donor": "donor"}
    if design.samples > 1:
        keys["sample"] = "sample"
    if feature == "gates":
        table = rows.assign(L=rows[TYPES[:3]].sum(axis=1), Live=rows[TYPES].sum(axis=1))
        keys["parents"] = {"L": "Live", "D": "Live", "A": "L", "B": "L"}
        keys["cell_types"] = ["Live", *keys["parents"]]
        table = table.drop(columns=list("CEF"))
    else:
        table = rows.melt(rows.columns.drop(TYPES), TYPES, "type", "n")
        keys |= {"cell_type": "type", "count": "n"}
    if feature == "lineages":
        table["lineage"] = np.where(table["type"] <= "C", "L", "M")
        keys["lineages"] = "lineage"
    if feature == "neighbourhoods":
        table = table.loc[table.index.repeat(table.pop(keys.pop("count")))].reset_index(drop=True)
        places = 8 * np.eye(6)[table["type"].map(TYPES.index)] + np.random.default_rng(1).normal(
            size=(len(table), 6)
        )
        table[[f"PC{at}" for at in range(1, 7)]] = places
        keys["neighbourhoods"] = True
    if is_rewritten:
        # With a slope so far from its origin, the limits of its correlation take ten seconds an outcome.
        first_visit = 2015 if feature == "gates" else 3
        table = table.sample(frac=1, random_state=0).assign(
            age=12 * table["age"] + 600,
            visit=7 * table["visit"] + first_visit,
            donor=table["donor"].map(renamed),
            site=table["site"].map({"north": "upland", "south": "coast"}),
            pool=table["pool"].map(renamed),
        )
        if feature != "gates":
            table["type"] = table["type"].map(renamed)
    return table, keys


def study_of_genes(design, is_rewritten):
    """Sums of 40 genes in the type A, of which the first changes as A's odds do in the other studies."""
    table, keys = study(design, "types", is_rewritten)
    rows = samples_of(design, 3000)
    rng = np.random.default_rng(2)
    clusters = [pd.factorize(rows[column])[0] for column in ("donor", "pool")] + [np.arange(len(rows))]
    spreads = (0.15, 0.3 * ("batch" in keys), 0.1)
    logs = sum(
        rng.normal(0, spread, (len(rows), 40))[codes] for codes, spread in zip(clusters, spreads, strict=True)
    )
    planted = np.column_stack([pd.get_dummies(rows["group"], dtype=float), design.planted(rows)])
    logs -= planted @ np.linalg.lstsq(planted, logs)[0]
    logs[:, 0] += design.planted(rows)
    counts = rng.poisson(np.exp(logs + rng.uniform(5, 7, (len(rows), 1))))

    obs = table[table.index < len(rows)]  # the first type's rows, which know their samples by their index
    data = anndata.AnnData(counts[obs.index], obs=obs.set_axis(obs.index.astype(str)))
    return data[:, ::-1].copy() if is_rewritten else data, keys | {"genes": True}


def renamed(name):
    """Another name, which sorts the other way round. A name that was renamed gives the first back."""
    return name.translate(str.maketrans("0123456789ABCDEF", "9876543210FEDCBA"))
