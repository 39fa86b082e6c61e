"""The rows of the comparisons for a folder of release 0.1 to 0.3, from the tables that it has."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison, two_means
from glmmcore.abundance.testing.regressors import Regressors

NOT_MADE = "the release that wrote this folder did not make this comparison: run the study again"
# Those releases stored a row's reasons as text alone, so this is the one place that reads them.
CODES = {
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
    """A row for each comparison and outcome. Nothing is fitted, so one that no table has stays empty."""
    outcomes = pd.Index(tables["estimates"]["outcome"].unique(), name="outcome")
    parts = []
    for position, comparison in enumerate(comparisons):
        rows = _stored(tables, comparison).set_index("outcome").reindex(outcomes)
        rows["reason"] = rows["reason"].astype(object).where(rows["reason"].notna(), NOT_MADE)
        for column, mean in zip(
            ("share_reference", "share"), two_means(regressors, comparison), strict=False
        ):
            shares = _shares(tables["curves"], comparison, mean).reindex(outcomes)
            rows[column] = shares.where(rows["estimate"].notna())
        leaders = {name: json.dumps(rest) for name, term, *rest in followers if term == comparison.term}
        rows["made_room_for"] = [leaders.get(name, "") * comparison.is_term for name in outcomes]
        parts.append(rows.reset_index().assign(comparison=position, subgroup=""))
    return _with_codes(pd.concat(parts)) if parts else pd.DataFrame()


def comparison_folds(fold_changes: pd.DataFrame, comparisons: Sequence[Comparison]) -> pd.DataFrame:
    """The fold changes of those comparisons that are terms."""
    positions = {comparison.term: at for at, comparison in enumerate(comparisons) if comparison.is_term}
    rows = fold_changes[fold_changes["term"].isin(list(positions))]
    return _with_codes(rows.assign(comparison=rows["term"].map(positions)))


def _stored(tables: Mapping[str, pd.DataFrame], comparison: Comparison) -> pd.DataFrame:
    from glmmcore.abundance.testing.compare import q_values  # it brings in the whole library

    if comparison.is_term:
        rows = tables[comparison.table]
        rows = rows[rows["term"] == comparison.term]
        return rows.assign(df=np.nan) if comparison.is_curve else rows
    rows = tables["pairs"]
    covariate, level, against = comparison.sides[0]
    is_pair = (
        (rows["covariate"] == covariate.column) & (rows["level"] == level) & (rows["against"] == against)
    )
    rows = rows[is_pair & (len(comparison.sides) == 1)]
    return rows.assign(q_value=q_values(rows["p_value"].to_numpy()))


def _shares(curves: pd.DataFrame, comparison: Comparison, mean: Comparison) -> pd.Series:
    """Each outcome's share at one side of a comparison, read off its fitted levels or its fitted line."""
    covariate = comparison.sides[0].covariate
    [(level, value)] = mean.contrasts[0].at[covariate.column].items()
    rows = curves[curves["covariate"] == covariate.column]
    if isinstance(level, str):
        return expit(rows[rows["at"] == covariate.levels.index(level)].set_index("outcome")["estimate"])
    first, last = (
        rows.drop_duplicates("outcome", keep=end).set_index("outcome") for end in ("first", "last")
    )
    slopes = (last["estimate"] - first["estimate"]) / (last["at"] - first["at"])
    return expit(first["estimate"] + slopes * (covariate.centre + covariate.scale * value - first["at"]))


def _with_codes(rows: pd.DataFrame) -> pd.DataFrame:
    codes = [" ".join(code for text, code in CODES.items() if text in reason) for reason in rows["reason"]]
    return rows.assign(codes=codes)
