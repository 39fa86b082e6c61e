"""The table `counts`: the points of the figures, which journals call source data."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from glmmcore.abundance.columns import COUNT_COLUMNS
from glmmcore.abundance.study import DONOR, LABEL, SAMPLE, Covariate, Study, group_codes, unit_columns
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors

BINS = 5  # a number that varies within a sample is drawn in this many bins
DIGITS = 12  # of a number in the user's units; undoing its standardisation spoils those beyond


def counts_table(study: Study, regressors: Regressors, outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """A row for each outcome, under the name that it has here, and each sample that has cells of its base.

    A sample's libraries are added up. Only a covariate of the question that varies within it divides it.
    """
    rows = regressors.rows
    point = _points(study, rows)
    first = rows.iloc[np.unique(point, return_index=True)[1]]
    counts = regressors.counts(list(outcomes.values()))
    cells, totals = _add_up(counts, point)
    names = np.repeat(np.array(list(outcomes), dtype=object), len(first))
    table = pd.DataFrame(
        {
            "donor": np.tile(first[DONOR].astype(str), len(outcomes)),
            "sample": np.tile(first[SAMPLE].astype(str), len(outcomes)) if SAMPLE in rows else "",
            "outcome": names,
            "cells": cells.ravel(),
            "total": totals.ravel(),
        }
    ).astype(dict.fromkeys(("donor", "sample", "outcome"), "str"))
    table["share"] = table["cells"] / table["total"]
    for covariate, heading in zip(study.covariates, covariate_headings(study).values(), strict=True):
        if covariate.levels or covariate.is_trend:
            table[heading] = pd.Series(np.tile(_labels(covariate, rows, point), len(outcomes)), dtype="str")
        else:
            table[heading] = _means(covariate, rows, point, counts[1]).ravel()
    # Without labels, all cells have one that stands in for them, unless regions have taken its place.
    has_shares = study.has_labels or study.cells[LABEL].nunique() > 1
    return table[(table["total"] > 0) & has_shares].reset_index(drop=True)


def covariate_headings(study: Study) -> dict[str, str]:
    """For each covariate's column, its heading in `counts`: the same, unless the table has that already."""
    taken = {*COUNT_COLUMNS, *(covariate.column for covariate in study.covariates)}
    headings = {}
    for covariate in study.covariates:
        heading = covariate.column
        while covariate.column in COUNT_COLUMNS and heading in taken:
            heading += " (covariate)"
        headings[covariate.column] = heading
    return headings


def binned(values: pd.Series) -> pd.Series:
    """The bin of each value of a number that varies within samples."""
    return values if values.nunique() <= BINS else pd.qcut(values, BINS, duplicates="drop")


def _points(study: Study, rows: pd.DataFrame) -> np.ndarray:
    """For each row of the design, the number of the point that it is part of."""
    keys = rows[unit_columns(rows)].copy()
    asked = {study.by, *(covariate.column for covariate in study.asked)}
    for covariate in study.covariates:
        if covariate.varies_by == "cell" and covariate.column in asked:
            values = rows[covariate.column]
            keys[covariate.column] = values if covariate.levels else binned(values)
    return group_codes(keys, list(keys))


def _add_up(values: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The sum for each point, along the last axis."""
    order = np.argsort(point, kind="stable")
    starts = np.unique(point[order], return_index=True)[1]
    return np.add.reduceat(values[..., order], starts, axis=-1)


def _labels(covariate: Covariate, rows: pd.DataFrame, point: np.ndarray) -> np.ndarray:
    """Each point's level, or its several levels joined by a plus sign."""
    column = rows[covariate.column]
    levels = covariate.levels or covariate.order
    codes = column.cat.codes if covariate.levels else column.round().astype(int)
    pairs = pd.DataFrame({"point": point, "code": codes}).drop_duplicates().sort_values(["point", "code"])
    labels = pairs["code"].map(dict(enumerate(levels)))
    return labels.groupby(pairs["point"]).agg(" + ".join).to_numpy()


def _means(covariate: Covariate, rows: pd.DataFrame, point: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """By outcome and point, a number's mean over the cells that are counted, in the user's units."""
    values = covariate.centre + covariate.scale * rows[covariate.column].to_numpy(dtype=float)
    means = _add_up(values * totals, point) / np.maximum(_add_up(totals, point), 1)
    decimals = DIGITS - math.floor(math.log10(np.abs(values).max()))
    return means.round(decimals) + 0.0  # which turns −0 into 0
