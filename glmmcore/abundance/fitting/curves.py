"""The fit along each covariate: for a donor with no effect of its own, averaged over the other covariates."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcore import Fit
from glmmcore.abundance.fitting.contrasts import Contrasts, Needs
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.records import Level, OutcomeFit, Pair, TermEstimate
from glmmcore.abundance.limits import MAX_LEVELS_IN_PAIRS
from glmmcore.abundance.study import COUNT, DONOR, Covariate, group_codes, unit_columns

POINTS = 13


class Curves:
    def __init__(self, model: Model) -> None:
        self.model, self.regressors, rows = model, model.regressors, model.regressors.rows
        self.factors = [each for each in self.regressors.covariates if each.levels]
        self._samples = {
            each.column: group_codes(rows, [*unit_columns(rows), each.column]) for each in self.factors
        }

    def observe(self, record: OutcomeFit, events: np.ndarray, others: np.ndarray) -> None:
        """Give the record its levels and pairs, with all that needs no fit."""
        donors = self.model.frame["donor"].to_numpy()
        for covariate in self.factors:
            codes = self._samples[covariate.column]
            cells, firsts = np.bincount(codes, events + others), np.unique(codes, return_index=True)[1]
            shares, levels = (
                np.bincount(codes, events) / np.maximum(cells, 1),
                self.regressors.rows[covariate.column],
            )
            for code, level in enumerate(covariate.levels):
                own = (levels.cat.codes.to_numpy()[firsts] == code) & (cells > 0)
                observed = shares[own].mean() if own.any() else np.nan
                sizes = np.unique(donors[firsts[own]]).size, int(own.sum())
                record.groups.append(
                    Level(covariate.column, level, *sizes, observed, TermEstimate(covariate.column))
                )
            for earlier, later in _pairs(covariate):
                names = covariate.levels[later], covariate.levels[earlier]
                record.pairs.append(Pair(covariate.column, *names, TermEstimate(covariate.column)))

    def complete(self, record: OutcomeFit, contrasts: Contrasts) -> None:
        if not (points := self._points_of(contrasts.fit)):
            return
        means, differences = [], []
        for covariate in self.factors:
            own = points[covariate.column][1]
            means += list(own)
            differences += [np.round(own[later] - own[earlier], 14) for earlier, later in _pairs(covariate)]
        for group, row in zip(record.groups, contrasts.rows(_numbered(means), Needs.INTERVAL), strict=True):
            group.row = row
        # A level against the reference is mostly a coefficient, whose row is at hand.
        known = {
            tuple(unit): row
            for unit, row in zip(np.eye(len(self.model.keys)), record.estimates, strict=False)
        }
        new = [each for each in differences if tuple(each) not in known]
        known |= zip(map(tuple, new), contrasts.rows(_numbered(new)), strict=True)
        for pair, difference in zip(record.pairs, differences, strict=True):
            row = known[tuple(difference)]
            pair.row = replace(row, term=pair.covariate, reasons=list(row.reasons))
        for covariate in self.regressors.covariates:
            if not covariate.levels:
                record.curves += self._along(contrasts.fit, covariate.column, *points[covariate.column])

    def _along(self, fit: Fit, column: str, values: np.ndarray, points: np.ndarray) -> list[dict[str, Any]]:
        table = fit.contrast(
            {str(at): dict(zip(self.model.keys, row, strict=True)) for at, row in enumerate(points)}
        )
        unbounded = np.isinf(table["se"])
        table.loc[unbounded, ["lower", "upper"]] = np.nan
        table.loc[unbounded & np.isfinite(table["estimate"]), "estimate"] = np.nan
        return [
            {"covariate": column, "at": at, **row}
            for at, row in zip(values, table.to_dict("records"), strict=True)
        ]

    def _points_of(self, fit: Fit) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        if not fit.separated:
            return self._usual_points
        # A group without the cell type would drag every average to minus infinity.
        log_odds = fit.predict(effects="new", scale="link").reindex(self.regressors.rows.index)
        finite = np.isfinite(log_odds.to_numpy())
        return self._points(self._weights * finite) if finite.any() else self._usual_points

    @cached_property
    def _weights(self) -> np.ndarray:
        """Each donor counts once."""
        cells = pd.Series(self.regressors.total(self.regressors.cells[COUNT].to_numpy()))
        return (cells / cells.groupby(self.regressors.rows[DONOR], observed=True).transform("sum")).to_numpy()

    @cached_property
    def _usual_points(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return self._points(self._weights)

    def _points(self, weights: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each covariate: some values, and the average row of the design with it set to each in turn."""
        rows, points = self.regressors.rows, {}

        def average(column: str, value: object) -> np.ndarray:
            changed = rows.assign(**{column: value})
            return np.array(
                [np.average(term.values(changed), weights=weights) for term in self.regressors.terms]
            )

        for covariate in self.regressors.covariates:
            column = covariate.column
            if covariate.levels:
                points[column] = (
                    np.array(covariate.levels),
                    np.array([average(column, each) for each in covariate.levels]),
                )
            else:
                low, high = rows[column].min(), rows[column].max()
                values = covariate.centre + covariate.scale * np.linspace(low, high, POINTS)
                points[column] = values, np.linspace(average(column, low), average(column, high), POINTS)
        return points


def _pairs(covariate: Covariate) -> list[tuple[int, int]]:
    pairs = itertools.combinations(range(len(covariate.levels)), 2)
    return [pair for pair in pairs if not pair[0] or len(covariate.levels) <= MAX_LEVELS_IN_PAIRS]


def _numbered(contrasts: list[np.ndarray]) -> dict[str, np.ndarray]:
    return {str(index): each for index, each in enumerate(contrasts)}
