"""The table `counts`: the points of the figures, which journals call source data.

A point is a sample. It is split further only by a covariate that varies within it, and is in the question or
is the study's `by`.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from glmmcore.abundance.columns import COUNT_COLUMNS
from glmmcore.abundance.study import DONOR, LABEL, SAMPLE, Covariate, Study, group_codes, unit_columns
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors

# A number that varies within a sample is drawn in this many bins. A rule of thumb: more would show more of
# the trend, with fewer cells behind each point.
BINS = 5
# The significant digits of a number in the user's units. Undoing its standardisation spoils those beyond.
DIGITS = 12


def counts_table(study: Study, regressors: Regressors, outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """A row for each outcome and each point that has cells of its denominator, with the covariates.

    `outcomes` is keyed by the names that the table gives them. A sample's libraries are added up.
    """
    rows = regressors.rows
    point_of_row = _point_of_row(study, rows)
    _, first_rows = np.unique(point_of_row, return_index=True)
    points = rows.iloc[first_rows]
    events, trials = regressors.counts(list(outcomes.values()))
    table = pd.DataFrame(
        {
            "donor": np.tile(points[DONOR].astype(str), len(outcomes)),
            "sample": np.tile(points[SAMPLE].astype(str), len(outcomes)) if SAMPLE in rows else "",
            "outcome": np.repeat(np.array(list(outcomes), dtype=object), len(points)),
            "cells": _sum_by_point(events, point_of_row).ravel(),
            "total": _sum_by_point(trials, point_of_row).ravel(),
        }
    ).astype(dict.fromkeys(("donor", "sample", "outcome"), "str"))
    table["share"] = table["cells"] / table["total"]

    headings = covariate_headings(study)
    for covariate in study.covariates:
        heading = headings[covariate.column]
        if covariate.levels or covariate.is_trend:
            levels = _levels_by_point(covariate, rows, point_of_row)
            table[heading] = pd.Series(np.tile(levels, len(outcomes)), dtype="str")
        else:
            table[heading] = _means_by_point(covariate, rows, point_of_row, trials).ravel()
    # In a study without labels, all cells have one placeholder label, and the table has no rows. But in the
    # analysis of the neighbourhoods' regions, those are the labels.
    has_shares = study.has_labels or study.cells[LABEL].nunique() > 1
    return table[(table["total"] > 0) & has_shares].reset_index(drop=True)


def covariate_headings(study: Study) -> dict[str, str]:
    """Each covariate's heading in `counts`: its column, with " (covariate)" added if that name is taken."""
    taken = {*COUNT_COLUMNS, *(covariate.column for covariate in study.covariates)}
    headings = {}
    for covariate in study.covariates:
        heading = covariate.column
        if heading in COUNT_COLUMNS:
            while heading in taken:
                heading += " (covariate)"
        headings[covariate.column] = heading
    return headings


def binned(values: pd.Series) -> pd.Series:
    """The quantile bin of each value, or the values themselves if there are only a few distinct ones."""
    return values if values.nunique() <= BINS else pd.qcut(values, BINS, duplicates="drop")


def _point_of_row(study: Study, rows: pd.DataFrame) -> np.ndarray:
    """For each row of the design, the number of the point that it is part of."""
    keys = rows[unit_columns(rows)].copy()
    asked = {study.by, *(covariate.column for covariate in study.question_covariates)}
    for covariate in study.covariates:
        if covariate.varies_by == "cell" and covariate.column in asked:
            values = rows[covariate.column]
            keys[covariate.column] = values if covariate.levels else binned(values)
    return group_codes(keys, list(keys))


def _sum_by_point(values: np.ndarray, point_of_row: np.ndarray) -> np.ndarray:
    """From outcome × row to outcome × point."""
    order = np.argsort(point_of_row, kind="stable")
    _, starts = np.unique(point_of_row[order], return_index=True)
    return np.add.reduceat(values[..., order], starts, axis=-1)


def _levels_by_point(covariate: Covariate, rows: pd.DataFrame, point_of_row: np.ndarray) -> np.ndarray:
    """Each point's level of a factor or a trend, or its several levels joined by a plus sign."""
    column = rows[covariate.column]
    levels = covariate.levels or covariate.order
    codes = column.cat.codes if covariate.levels else column.round().astype(int)
    pairs = (
        pd.DataFrame({"point": point_of_row, "code": codes}).drop_duplicates().sort_values(["point", "code"])
    )
    labels = pairs["code"].map(dict(enumerate(levels)))
    return labels.groupby(pairs["point"]).agg(" + ".join).to_numpy()


def _means_by_point(
    covariate: Covariate, rows: pd.DataFrame, point_of_row: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    """As outcome × point, a number's mean over the cells of the denominator, in the user's units."""
    values = covariate.centre + covariate.scale * rows[covariate.column].to_numpy(dtype=float)
    means = _sum_by_point(values * trials, point_of_row) / np.maximum(_sum_by_point(trials, point_of_row), 1)
    decimals = DIGITS - math.floor(math.log10(np.abs(values).max()))
    return means.round(decimals) + 0.0  # adding zero turns −0 into 0
