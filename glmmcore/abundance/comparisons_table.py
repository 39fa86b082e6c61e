"""The table `comparisons`: the outcomes' rows and the lineages', with one answer for each share.

The nodes of a tree of lineages or gates have an analysis of their own. A node that is the very same share as
an outcome, such as a type with no lineage, is called that outcome's twin.
"""

from __future__ import annotations

import json
from collections import defaultdict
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

ROW_KEYS = ["outcome", "comparison", "subgroup"]


def comparisons_table(analysis: Analysis) -> pd.DataFrame:
    """A row for each comparison, subgroup and outcome, and then for each node that is no outcome's twin."""
    table = _as_odds_ratios(analysis)
    if analysis.nodes:
        node_rows = _as_odds_ratios(analysis.nodes)
        twin_outcomes = node_rows["outcome"].map(analysis.twins)
        is_twin = twin_outcomes.notna()
        # Only the node's row knows whether a sibling explains the change, so the outcome takes its reason.
        twin_reasons = node_rows.assign(outcome=twin_outcomes)[is_twin].groupby(ROW_KEYS)["reason"].first()
        table = table.set_index(ROW_KEYS, drop=False)
        table.update(twin_reasons)
        other_nodes = node_rows.assign(outcome=node_rows["node"])[~is_twin]
        table = pd.concat([table, other_nodes], ignore_index=True)

    subgroups = analysis.covariate(analysis.study.by).shown_levels if analysis.study.by else []
    subgroup_ranks = pd.Index(["", *subgroups]).get_indexer(table["subgroup"])
    order = np.lexsort([subgroup_ranks, table["comparison"]])
    table = table.assign(comparison=table["label"])
    return table.iloc[order].reset_index(drop=True)[COMPARISON_COLUMNS]


def _as_odds_ratios(analysis: Analysis) -> pd.DataFrame:
    """The rows of an analysis's own outcomes, with labels, and with odds ratios for a round step."""
    rows = analysis.comparison_rows
    outcome_by_name = {outcome.name: outcome for outcome in analysis.outcomes}
    outcomes = [outcome_by_name[name] for name in rows["outcome"]]
    comparisons = [analysis.question[position] for position in rows["comparison"]]

    scales = [comparison.scale for comparison in comparisons]
    log_odds_ratios = rows[["estimate", "lower", "upper"]].mul(scales, axis=0)
    with np.errstate(over="ignore"):
        odds_ratios = np.exp(log_odds_ratios.astype(float))
    full_reasons = [
        with_leaders(reason, json.loads(leaders)) if leaders else reason
        for reason, leaders in zip(rows["reason"], rows["made_room_for"], strict=True)
    ]
    return rows.assign(
        label=pd.Series([comparison.label for comparison in comparisons], dtype="str"),
        node=pd.Series([outcome.node for outcome in outcomes], dtype="str"),
        parent=pd.Series([_parent_name(outcome) for outcome in outcomes], dtype="str"),
        reason=pd.Series(full_reasons, dtype="str"),
        odds_ratio=odds_ratios["estimate"],
        lower=odds_ratios["lower"],
        upper=odds_ratios["upper"],
    )


def with_leaders(reason: str, leaders: list[str]) -> str:
    """A node's reason, followed by the remark that its change may only reflect that of these siblings."""
    remark = reasons.made_room(listed(leaders)).text
    return f"{reason}; {remark}" if reason else remark


def _parent_name(outcome: Outcome) -> str:
    """What an outcome is a share of, or "" if that is all cells."""
    if outcome.base == ALL_CELLS:
        return ""
    return outcome.parent or outcome.base.removesuffix(" cells")


def twins(nodes: Analysis, analysis: Analysis) -> dict[str, str]:
    """For each node that is the same share as an outcome, that outcome's name.

    If several outcomes are that share, one with the node's own name is preferred.
    """
    all_labels = frozenset(analysis.study.cells[LABEL].unique())

    def definition(outcome: Outcome) -> tuple[frozenset[str], str, frozenset[str]]:
        """The outcome's definition, in which a base that lists every label is the same as all cells."""
        labels, base_column, base_values = outcome.definition
        is_all_cells = base_column == LABEL and base_values >= all_labels
        return labels, base_column, frozenset() if is_all_cells else base_values

    names_by_definition = defaultdict(list)
    for outcome in analysis.outcomes:
        names_by_definition[definition(outcome)].append(outcome.name)
    outcome_by_node = {}
    for node in nodes.outcomes:
        if names := names_by_definition.get(definition(node)):
            outcome_by_node[node.name] = node.name if node.name in names else names[-1]
    return outcome_by_node


def with_rows_of_outcomes(nodes: Analysis, analysis: Analysis) -> Analysis:
    """The nodes' analysis, in which each twin's comparisons are replaced by its outcome's.

    The two were moderated and adjusted with different outcomes, and one share must not have two answers.
    """
    rows = nodes.comparison_rows.copy()
    twin_outcomes = rows["outcome"].map(twins(nodes, analysis))
    is_twin = twin_outcomes.notna()
    keys = pd.MultiIndex.from_frame(rows[ROW_KEYS].assign(outcome=twin_outcomes)[is_twin])
    replacements = analysis.comparison_rows.set_index(ROW_KEYS).drop(columns="made_room_for").reindex(keys)
    for column, values in replacements.items():
        rows.loc[is_twin, column] = values.to_numpy()
    return replace(nodes, comparison_rows=rows)
