"""The labels, colours and order of the covariates, which are put on an analysis once it has been fitted.

The fits know none of them. They have each factor's reference first, and its other levels in the data's order.
Below, `fitted` is the analysis in that order, and `shown` is the analysis with the config's order of levels.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.study import Covariate, Study, group_codes
from glmmcore.abundance.testing.levels import axis_and_line_covariates, level_pairs
from glmmcore.reading.text import spelling

if TYPE_CHECKING:
    from glmmcore.abundance.analysis import Analysis


def with_presentation(fitted: Analysis, entries: list[Config]) -> Analysis:
    """The analysis as these entries of the config's `covariates` show it. No estimate or test changes."""
    shown = replace(fitted, study=_presented_study(fitted.study, entries))
    if _level_orders(shown.study) == _level_orders(fitted.study):
        return shown
    return replace(
        shown,
        estimates=_reorder_terms(shown, fitted.estimates, ["outcome"]),
        influence=_reorder_terms(shown, fitted.influence, ["outcome"]),
        fold_changes=_reorder_terms(shown, fitted.fold_changes, ["outcome"]),
        without_donor=_reorder_terms(shown, fitted.without_donor, ["donor", "table", "outcome"]),
        comparison_rows=_reorder_comparisons(fitted, shown, fitted.comparison_rows),
        comparison_folds=_reorder_comparisons(fitted, shown, fitted.comparison_folds),
        groups=_reorder_groups(shown),
        pairs=_reorder_pairs(shown),
        curves=_reorder_curves(fitted, shown),
    )


def _level_orders(study: Study) -> list[tuple[list[str], list[str]]]:
    return [(covariate.levels, covariate.shown_levels) for covariate in study.covariates]


def _presented_study(study: Study, entries: list[Config]) -> Study:
    """The study with its covariates as the entries show them, and its cells' categories in the same order."""
    entry_by_column = {entry["column"]: entry for entry in entries}
    covariates = [
        _presented_covariate(covariate, entry_by_column.get(covariate.column, {}))
        for covariate in study.covariates
    ]
    cells = study.cells.copy(deep=False)
    for covariate in covariates:
        if covariate.levels:
            cells[covariate.column] = cells[covariate.column].cat.reorder_categories(covariate.levels)
    return replace(study, cells=cells, covariates=covariates)


def _presented_covariate(covariate: Covariate, entry: Config) -> Covariate:
    """The covariate with the entry's label, order and colours. Its reference stays first in `levels`.

    A name that is no level is skipped. It is of a level that the cohort lost: any other was refused earlier.
    """
    covariate = replace(covariate, label=entry.get("label", ""))
    levels = covariate.levels
    if not levels:
        return covariate

    colours = {}
    for typed, colour in entry.get("colours", {}).items():
        level = spelling.find(typed, levels)
        if level is not None:
            colours[level] = colour.lower()
    matches = [spelling.find(typed, levels) for typed in entry.get("order", [])]
    listed_levels = [level for level in matches if level is not None]
    order = list(dict.fromkeys([*listed_levels, *(covariate.order or levels)]))
    reference = levels[0]
    return replace(
        covariate,
        levels=sorted(order, key=lambda level: level != reference),
        order=order if "order" in entry else [],
        colours=colours,
    )


def _sort_within_groups(table: pd.DataFrame, keys: pd.DataFrame, *ranks: np.ndarray) -> pd.DataFrame:
    """The table with the rows that share their `keys` sorted by rank, among the places that they held.

    Later ranks break ties in the first.
    """
    groups = group_codes(keys, list(keys))
    order = np.empty(len(table), dtype=int)
    order[np.argsort(groups, kind="stable")] = np.lexsort([*ranks[::-1], groups])
    return table.iloc[order].reset_index(drop=True)


def _reorder_terms(shown: Analysis, table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The table with its terms in the order of the levels. Variances and contrasts keep their places."""
    ranks = pd.Index([term.name for term in shown.regressors.terms]).get_indexer(table["term"])
    return _sort_within_groups(table, table[keys].assign(is_term=ranks >= 0), ranks)


def _reorder_comparisons(fitted: Analysis, shown: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """The table with each comparison renumbered by its position in the shown question, and sorted by that."""
    position_by_key = {comparison.key: position for position, comparison in enumerate(shown.question)}
    new_positions = np.array(
        [position_by_key[comparison.key] for comparison in fitted.question], dtype=np.int64
    )
    positions = new_positions[table["comparison"]]
    subgroups = shown.covariate(shown.study.by).shown_levels if shown.study.by else []
    subgroup_ranks = pd.Index(["", *subgroups]).get_indexer(table.get("subgroup", [""] * len(table)))
    keys = table[["outcome"]].assign(is_whole_study=subgroup_ranks == 0)
    return _sort_within_groups(table.assign(comparison=positions), keys, positions, subgroup_ranks)


def _reorder_groups(shown: Analysis) -> pd.DataFrame:
    """The table `groups`, in the order of the levels."""
    table = shown.groups
    levels = [(covariate.column, level) for covariate in shown.study.covariates for level in covariate.levels]
    row_levels = pd.MultiIndex.from_frame(table[["covariate", "level"]])
    ranks = pd.MultiIndex.from_tuples(levels).get_indexer(row_levels)
    return _sort_within_groups(table, table[["outcome"]], ranks)


def _reorder_pairs(shown: Analysis) -> pd.DataFrame:
    """The table `pairs`, with each later level set against each earlier one. That turns some pairs round."""
    sides = [pair.sides[0] for pair in level_pairs(shown.study.covariates)]
    wanted = pd.MultiIndex.from_tuples([(side.covariate.column, side.level, side.against) for side in sides])

    def ranks(table: pd.DataFrame) -> np.ndarray:
        """Each row's position among the wanted pairs, or −1 if it is the wrong way round."""
        return wanted.get_indexer(pd.MultiIndex.from_frame(table[["covariate", "level", "against"]]))

    table = shown.pairs
    reversed_pairs = table.assign(
        level=table["against"],
        against=table["level"],
        estimate=-table["estimate"],
        lower=-table["upper"],
        upper=-table["lower"],
    )
    table = table.mask(pd.Series(ranks(table) < 0, table.index), reversed_pairs, axis=0)
    return _sort_within_groups(table, table[["outcome"]], ranks(table))


def _reorder_curves(fitted: Analysis, shown: Analysis) -> pd.DataFrame:
    """The table `curves`, with an interaction's lines in the order of their levels.

    Where a factor is on the horizontal axis, `at` is a position among its levels, and so is renumbered.
    """
    table = shown.curves.copy()
    line_ranks = np.zeros(len(table), dtype=int)
    axis_by_name = {covariate.column: covariate for covariate in shown.study.covariates}
    for name, covariates in shown.regressors.question_factors.items():
        if layout := axis_and_line_covariates(covariates):
            axis_by_name[name], by = layout
            in_curve = (table["covariate"] == name).to_numpy()
            line_ranks[in_curve] = pd.Index(by.levels).get_indexer(table.loc[in_curve, "level"])
    for name, axis in axis_by_name.items():
        if axis.levels:
            in_curve = (table["covariate"] == name).to_numpy()
            new_positions = pd.Index(axis.levels).get_indexer(fitted.covariate(axis.column).levels)
            table.loc[in_curve, "at"] = new_positions[table.loc[in_curve, "at"].astype(int)]
    return _sort_within_groups(table, table[["outcome", "covariate"]], line_ranks, table["at"].to_numpy())
