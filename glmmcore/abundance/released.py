"""Rebuilds the question's comparisons for a folder of release 0.1 to 0.3, from the tables that it has.

Those releases did not store `comparison_rows` or `comparison_folds`.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison, compared_means
from glmmcore.abundance.testing.regressors import Regressors

NOT_MADE = "the release that wrote this folder did not make this comparison: run the study again"
# Those releases stored a row's reasons as text alone, so this is the one place that reads such text.
CODE_BY_TEXT = {
    reasons.NO_MAJORITY.text: reasons.NO_MAJORITY.code,
    "not fitted: too rare": reasons.TOO_FEW_CELLS,
    "not fitted: no cells": reasons.TOO_FEW_CELLS,
}


def comparison_rows(
    tables: Mapping[str, pd.DataFrame],
    regressors: Regressors,
    comparisons: Sequence[Comparison],
    followers: Sequence[Sequence[str]],
) -> pd.DataFrame:
    """A row for each comparison and outcome. Nothing is fitted, so one that no table has stays empty.

    `followers` is as in `Analysis`.
    """
    if not comparisons:
        return pd.DataFrame()
    outcomes = pd.Index(tables["estimates"]["outcome"].unique(), name="outcome")
    row_sets = []
    for position, comparison in enumerate(comparisons):
        rows = _stored_rows(tables, comparison).set_index("outcome").reindex(outcomes)
        rows["reason"] = rows["reason"].astype(object).where(rows["reason"].notna(), NOT_MADE)
        means = compared_means(regressors, comparison)  # there may be none
        for column, mean in zip(("share_reference", "share"), means, strict=False):
            shares = _fitted_shares(tables["curves"], comparison, mean).reindex(outcomes)
            rows[column] = shares.where(rows["estimate"].notna())
        leaders_by_node = {
            node: json.dumps(leaders)
            for node, term, *leaders in followers
            if comparison.is_term and term == comparison.term
        }
        rows["made_room_for"] = [leaders_by_node.get(name, "") for name in outcomes]
        row_sets.append(rows.reset_index().assign(comparison=position, subgroup=""))
    return _with_codes(pd.concat(row_sets))


def comparison_folds(fold_changes: pd.DataFrame, comparisons: Sequence[Comparison]) -> pd.DataFrame:
    """The fold changes of those comparisons that are terms of the model. No others were stored."""
    position_by_term = {
        comparison.term: position for position, comparison in enumerate(comparisons) if comparison.is_term
    }
    rows = fold_changes[fold_changes["term"].isin(list(position_by_term))]
    return _with_codes(rows.assign(comparison=rows["term"].map(position_by_term)))


def _stored_rows(tables: Mapping[str, pd.DataFrame], comparison: Comparison) -> pd.DataFrame:
    """The rows of the stored term or pair of levels that is this comparison. There may be none."""
    from glmmcore.abundance.testing.compare import q_values  # it brings in the whole library

    if comparison.is_term:
        table = tables[comparison.table]
        rows = table[table["term"] == comparison.term]
        return rows.assign(df=np.nan) if comparison.is_curve else rows
    pairs = tables["pairs"]
    covariate, level, against = comparison.sides[0]
    is_pair = (
        (pairs["covariate"] == covariate.column) & (pairs["level"] == level) & (pairs["against"] == against)
    )
    rows = pairs[is_pair & (len(comparison.sides) == 1)]
    # The stored q-values are over all of a factor's pairs, and a comparison's are over its outcomes alone.
    return rows.assign(q_value=q_values(rows["p_value"].to_numpy()))


def _fitted_shares(curves: pd.DataFrame, comparison: Comparison, mean: Comparison) -> pd.Series:
    """Each outcome's share at one of a comparison's `compared_means`, read off its levels or its line."""
    covariate = comparison.sides[0].covariate
    [(level, coded_value)] = mean.contrasts[0].at[covariate.column].items()
    rows = curves[curves["covariate"] == covariate.column]
    if isinstance(level, str):
        return expit(rows[rows["at"] == covariate.levels.index(level)].set_index("outcome")["estimate"])
    first = rows.drop_duplicates("outcome", keep="first").set_index("outcome")
    last = rows.drop_duplicates("outcome", keep="last").set_index("outcome")
    slopes = (last["estimate"] - first["estimate"]) / (last["at"] - first["at"])
    value = covariate.centre + covariate.scale * coded_value
    return expit(first["estimate"] + slopes * (value - first["at"]))


def _with_codes(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the column `codes`, as far as the text of their reasons shows them."""

    def codes_in(reason: str) -> str:
        return " ".join(code for text, code in CODE_BY_TEXT.items() if text in reason)

    return rows.assign(codes=[codes_in(reason) for reason in rows["reason"]])
