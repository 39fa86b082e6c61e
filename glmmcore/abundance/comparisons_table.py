"""The table `comparisons`: the outcomes' rows and the lineages', with one answer for each share."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmmcore.abundance.columns import COMPARISON_COLUMNS
from glmmcore.abundance.study import LABEL
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.outcomes import ALL_CELLS, Outcome
from glmmcore.reading.text.values import listed

if TYPE_CHECKING:
    from glmmcore.abundance.analysis import Analysis

KEYS = ["outcome", "comparison", "subgroup"]


def comparisons_table(analysis: Analysis) -> pd.DataFrame:
    """A row for each comparison, subgroup and outcome, and then for each lineage that is no outcome."""
    table = _as_odds_ratios(analysis)
    if analysis.nodes:
        of_nodes = _as_odds_ratios(analysis.nodes)
        outcome = of_nodes["outcome"].map(analysis.twins)
        # Only the node's row knows whether a sibling explains the change.
        remarks = of_nodes.assign(outcome=outcome)[outcome.notna()].groupby(KEYS)["reason"].first()
        table = table.set_index(KEYS, drop=False)
        table.update(remarks)
        others = of_nodes.assign(outcome=of_nodes["node"])[outcome.isna()]
        table = pd.concat([table, others], ignore_index=True)
    levels = analysis.covariate(analysis.study.by).shown_levels if analysis.study.by else []
    order = np.lexsort([pd.Index(["", *levels]).get_indexer(table["subgroup"]), table["comparison"]])
    table = table.assign(comparison=table["label"])
    return table.iloc[order].reset_index(drop=True)[COMPARISON_COLUMNS]


def _as_odds_ratios(analysis: Analysis) -> pd.DataFrame:
    """The rows of an analysis's own outcomes, with labels, and odds ratios for a round step."""
    rows = analysis.comparison_rows
    asked = [analysis.question[position] for position in rows["comparison"]]
    outcomes = {outcome.name: outcome for outcome in analysis.outcomes}
    logs = rows[["estimate", "lower", "upper"]].mul([comparison.scale for comparison in asked], axis=0)
    with np.errstate(over="ignore"):
        ratios = np.exp(logs.astype(float))
    remarks = [
        reasons.made_room(listed(json.loads(text))).text if text else "" for text in rows["made_room_for"]
    ]
    texts = {
        "label": [comparison.label for comparison in asked],
        "node": [outcomes[name].node for name in rows["outcome"]],
        "parent": [_parent(outcomes[name]) for name in rows["outcome"]],
        "reason": ["; ".join(filter(None, pair)) for pair in zip(rows["reason"], remarks, strict=True)],
    }
    return rows.assign(
        **{name: pd.Series(values, dtype="str") for name, values in texts.items()},
        odds_ratio=ratios["estimate"],
        lower=ratios["lower"],
        upper=ratios["upper"],
    )


def _parent(outcome: Outcome) -> str:
    """What an outcome is a share of, or nothing if that is all cells."""
    if outcome.base == ALL_CELLS:
        return ""
    return outcome.parent or outcome.base.removesuffix(" cells")


def twins(nodes: Analysis, analysis: Analysis) -> dict[str, str]:
    """For each node that is the same share as an outcome, that outcome's name."""
    all_labels = frozenset(analysis.study.cells[LABEL].unique())

    def share(outcome: Outcome) -> tuple[frozenset[str], str, frozenset[str]]:
        labels, column, base = outcome.definition
        return labels, column, frozenset() if column == LABEL and base >= all_labels else base

    names = {share(outcome): outcome.name for outcome in analysis.outcomes}
    namesakes = {(share(outcome), outcome.name) for outcome in analysis.outcomes}
    return {
        node.name: node.name if (share(node), node.name) in namesakes else names[share(node)]
        for node in nodes.outcomes
        if share(node) in names
    }


def with_rows_of_outcomes(nodes: Analysis, analysis: Analysis) -> Analysis:
    """The nodes' analysis, in which a node that is also an outcome has that outcome's comparisons.

    The two were pooled and adjusted with different fellows, and one share must not have two answers.
    """
    rows = nodes.comparison_rows.copy()
    outcome = rows["outcome"].map(twins(nodes, analysis))
    is_twin = outcome.notna()
    wanted = pd.MultiIndex.from_frame(rows[KEYS].assign(outcome=outcome)[is_twin])
    replacements = analysis.comparison_rows.set_index(KEYS).drop(columns="made_room_for").reindex(wanted)
    for column, values in replacements.items():
        rows.loc[is_twin, column] = values.to_numpy()
    return replace(nodes, comparison_rows=rows)
