"""The fit along each covariate: for a donor with no effect of its own, averaged over the other covariates."""

import itertools

import numpy as np

from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.limits import MAX_LEVELS_IN_PAIRS
from glmmcore.abundance.study import COUNT, Covariate, group_codes, unit_columns
from glmmcore.many.likelihoods import Counts

POINTS = 13


class Curves:
    """The combinations of coefficients that the tables show: terms and contrasts, levels, pairs, points."""

    def __init__(self, model: Model) -> None:
        self.model, self.regressors, rows = model, model.regressors, model.regressors.rows
        self._factors = [each for each in self.regressors.covariates if each.levels]
        self._numbers = [each for each in self.regressors.covariates if not each.levels]
        self.levels = [
            (each.column, level, at) for each in self._factors for at, level in enumerate(each.levels)
        ]
        self.pairs = [
            (each.column, each.levels[later], each.levels[earlier])
            for each in self._factors
            for earlier, later in _pairs(each)
        ]
        self.points = [
            (each.column, each.centre + each.scale * value)
            for each in self._numbers
            for value in np.linspace(rows[each.column].min(), rows[each.column].max(), POINTS)
        ]
        ends = np.cumsum([0, len(model.weights), len(self.levels), len(self.pairs), len(self.points)])
        self.of_terms, self.of_levels, self.of_pairs, self.of_points = (
            slice(*each) for each in itertools.pairwise(ends)
        )
        cells = self.regressors.total(self.regressors.cells[COUNT].to_numpy())
        self._weights = cells / np.bincount(model.donors, cells)[model.donors]  # each donor counts once
        self._matrices: dict[bytes, np.ndarray] = {}

    def matrix(self, is_finite: np.ndarray | None) -> np.ndarray:
        """Averaged over these rows: a group without the cell type would drag every average to −∞."""
        weights = self._weights * is_finite if is_finite is not None and is_finite.any() else self._weights
        if (key := weights.tobytes()) not in self._matrices:
            self._matrices[key] = self._matrix(weights)
        return self._matrices[key]

    def _matrix(self, weights: np.ndarray) -> np.ndarray:
        rows, levels, pairs, points = self.regressors.rows, [], [], []

        def average(column: str, value: object) -> np.ndarray:
            changed = rows.assign(**{column: value})
            return np.array(
                [np.average(term.values(changed), weights=weights) for term in self.regressors.terms]
            )

        for covariate in self._factors:
            means = [average(covariate.column, level) for level in covariate.levels]
            levels += means
            pairs += [np.round(means[later] - means[earlier], 14) for earlier, later in _pairs(covariate)]
        for covariate in self._numbers:
            ends = [average(covariate.column, end) for end in rows[covariate.column].agg(["min", "max"])]
            points += list(np.linspace(ends[0], ends[1], POINTS))
        return np.vstack([self.model.matrix(self.model.weights.values()), *levels, *pairs, *points])

    def observed(self, counts: Counts) -> np.ndarray:
        """Outcome × level × its donors, its samples and their mean share. These need no fit."""
        rows, found = self.regressors.rows, []
        for covariate in self._factors:
            samples = group_codes(rows, [*unit_columns(rows), covariate.column])
            order = np.argsort(samples, kind="stable")
            starts = np.flatnonzero(np.diff(samples[order], prepend=-1))
            events, cells = (np.add.reduceat(each[:, order], starts, axis=1) for each in counts)
            codes = rows[covariate.column].cat.codes.to_numpy()
            for code in range(len(covariate.levels)):
                own = codes[order[starts]] == code
                donors = np.count_nonzero(self.model.by_donor(counts.trials * (codes == code)), axis=1)
                sizes = np.count_nonzero(cells[:, own], axis=1)
                shares = (events[:, own] / np.maximum(cells[:, own], 1)).sum(axis=1)
                found.append([donors, sizes, np.where(sizes > 0, shares / np.maximum(sizes, 1), np.nan)])
        return np.reshape(found, (len(found), 3, len(counts.events))).transpose(2, 0, 1)


def _pairs(covariate: Covariate) -> list[tuple[int, int]]:
    pairs = itertools.combinations(range(len(covariate.levels)), 2)
    return [pair for pair in pairs if not pair[0] or len(covariate.levels) <= MAX_LEVELS_IN_PAIRS]
