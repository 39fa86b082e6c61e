"""The reference grid behind marginal means, as in emmeans, and the contrasts that test a term over it.

The grid has every combination of the predictors' values, and each combination is called a *cell*. A factor
has all its levels, which count equally, and a number is at its mean. As in emmeans, a number that takes only
two values is treated as a factor.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError, closest_names
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Column, Factor, Frame, find_levels
from glmmcore.formula.margins import Margin, margins_of

MOST_CELLS = 10**6  # a round limit, which keeps a grid within memory
ROUNDING = 1e-10  # what counts as zero, in a column whose largest value is 1

# A nonlinear term, such as a spline, is tested at up to this many values of its numeric predictor. The value
# is a rule of thumb. A term of one predictor gets two values for each of its columns, if that is more.
CURVE_POINTS = 40


class ReferenceGrid:
    """The values of each predictor, from which any part of the grid can be laid out."""

    def __init__(self, terms: FixedTerms, frame: Frame, at: Mapping[str, Any] | None = None) -> None:
        """`at` gives other values for some predictors, as emmeans's argument of that name does."""
        formula = terms.formula
        self.terms = terms
        self.frame = frame
        self.values: dict[str, Column] = {}
        self.held_at_mean: set[str] = set()
        for name in formula.predictors:
            column = frame.columns[name]
            if isinstance(column, Factor):
                self.values[name] = Factor(np.arange(len(column.levels)), column.levels)
                continue
            distinct = pd.unique(column)
            if len(distinct) <= 2 or name in formula.categorical_columns:
                self.values[name] = np.sort(distinct)
            else:
                self.values[name] = np.array([column.mean()])
                self.held_at_mean.add(name)
        for name, values in (at or {}).items():
            self._check_is_predictor(name)
            self.values[name] = self._read_values(name, [values] if np.ndim(values) == 0 else list(values))
            self.held_at_mean.discard(name)

        self.predictors_by_term: dict[str, list[str]] = {}
        for term, factors in terms.factors_by_term.items():
            predictors = [column for factor in factors for column in formula.factors[factor].columns]
            self.predictors_by_term[term] = list(dict.fromkeys(predictors))

    def _check_is_predictor(self, name: str) -> None:
        if name not in self.values:
            raise GLMMError(
                f"The fixed terms use no column {name!r}. Nearest: {closest_names(name, self.values)}."
            )

    def _read_values(self, name: str, values: list[Any]) -> Column:
        """The values that `at` gives for a predictor, checked and coded as its usual ones are."""
        usual = self.values[name]
        if isinstance(usual, Factor):
            codes = find_levels(usual.levels, pd.Index(values))
            if not values or codes.min() < 0:
                raise GLMMError(
                    f"`at` must give levels of {name!r}, such as {usual.levels[0]!r}, and not {values}."
                )
            return Factor(codes, usual.levels)
        if not (values and np.asarray(values).dtype.kind in "biuf" and np.isfinite(values).all()):
            raise GLMMError(f"`at` must give finite numbers for {name!r}, and not {values}.")
        return np.asarray(values, dtype=bool if usual.dtype == bool else None)

    def labels(self, names: Sequence[str]) -> pd.Index:
        """The labels of the cells of these predictors, in the order of `mean_rows`."""
        for name in names:
            self._check_is_predictor(name)
            if name in self.held_at_mean:
                raise GLMMError(f"{name!r} is a number, so give its values, as in at={{{name!r}: [0, 1]}}.")
        if not names or len(set(names)) < len(names):
            raise GLMMError(f"Name at least one column, and each only once, not {list(names)}.")
        self._checked_shape(names)
        levels = []
        for name in names:
            values = self.values[name]
            levels.append(values.levels[values.codes] if isinstance(values, Factor) else values)
        if len(names) == 1:
            return pd.Index(levels[0], name=names[0])
        return pd.MultiIndex.from_product(levels, names=names)

    def mean_rows(
        self, names: Sequence[str], only_terms: Collection[str] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix's row and the offset for each cell of these predictors, averaged over the others.

        The first result is cell × coefficient, so its product with the coefficients is the marginal means. If
        `only_terms` names some terms, the others' columns are left at 0.

        A term is averaged over its own predictors alone, since the whole grid can be vast.
        """
        cell_count = math.prod(self._checked_shape(names))
        matrix = np.zeros((cell_count, len(self.terms.names)))
        remaining = list(only_terms or self.predictors_by_term)
        # The last term has the highest order. Its grid also serves every term that needs no other predictor.
        while remaining:
            predictors = list(dict.fromkeys([*names, *self.predictors_by_term[remaining[-1]]]))
            columns = self.terms.columns(self._expand(predictors))
            covered = [term for term in remaining if set(self.predictors_by_term[term]) <= set(predictors)]
            for index in self._coefficient_indices(covered):
                matrix[:, index] = columns[index].reshape(cell_count, -1).mean(axis=1)
            remaining = [term for term in remaining if term not in covered]

        offset_predictors = [column for offset in self.terms.formula.offsets for column in offset.columns]
        offset = self.terms.offset(self._expand(list(dict.fromkeys([*names, *offset_predictors]))))
        if offset is None:
            return matrix, np.zeros(cell_count)
        return matrix, offset.reshape(cell_count, -1).mean(axis=1)

    def _checked_shape(self, names: Sequence[str]) -> list[int]:
        """The number of values of each of these predictors, or a GLMMError if they make too many cells."""
        shape = [_length(self.values[name]) for name in names]
        cell_count = math.prod(shape)
        if cell_count > MOST_CELLS:
            raise GLMMError(
                f"{', '.join(names)} have {cell_count:,} combinations, and the limit is {MOST_CELLS:,}."
            )
        return shape

    def _expand(self, names: Sequence[str]) -> Frame:
        """A row for every combination of these predictors, with the others at their first value."""
        shape = self._checked_shape(names)
        cell_count = math.prod(shape)
        positions = dict(zip(names, np.indices(shape).reshape(len(names), cell_count), strict=True))
        columns: dict[str, Column] = {}
        for name, values in self.values.items():
            position = positions.get(name, np.zeros(cell_count, dtype=int))
            if isinstance(values, Factor):
                columns[name] = Factor(values.codes[position], values.levels)  # indexing would drop levels
            else:
                columns[name] = values[position]
        return Frame(columns, pd.RangeIndex(cell_count))

    def averaged_contrasts(self, term: str) -> np.ndarray:
        """The contrasts that are all zero if the term has no effect on the marginal means.

        A main effect has differences of its means, and an interaction has differences of differences.
        """
        names = self.predictors_by_term.get(term)
        if not names:
            suggestions = closest_names(term, set(self.predictors_by_term) - {"1"})
            raise GLMMError(
                f"An averaged test is of a whole term, and {term!r} is not one. Nearest: {suggestions}."
            )
        grid = self._with_numbers_varying(term)
        means, _ = grid.mean_rows(names)
        differences = means.reshape(*(_length(grid.values[name]) for name in names), -1)
        for axis in range(len(names)):
            differences = np.diff(differences, axis=axis)
        differences = differences.reshape(-1, means.shape[1])
        is_above_rounding = np.abs(differences) > 1e-12 * self._column_scales(means)
        return independent_contrasts(differences * is_above_rounding)

    def type_iii_contrasts(self, term: str) -> np.ndarray:
        """The contrasts of the term's type III test, which does not depend on how the model is coded.

        Each starts as one of the term's coefficients, plus the average contribution of the higher-order terms
        that contain it. Any margin that the term shares with the rest of the model is then removed (see
        `formula/margins.py`). In `0 + a`, for example, the columns of `a` also code the grand mean, which is
        not tested.
        """
        term_indices = self._coefficient_indices([term])
        contrasts = np.eye(len(self.terms.names))[term_indices]
        margins = margins_of(self.terms, term)
        if not (margins.higher_terms or margins.codes_shared):
            return contrasts

        grid = self._with_numbers_varying(term)
        means, _ = grid.mean_rows(self.predictors_by_term[term], [*margins.higher_terms, term])
        scales = self._column_scales(means)
        means /= scales
        residuals = grid.without_margins(means, term, margins.shared)

        # Write the higher terms' averaged columns as combinations of this term's. The fit must be exact.
        higher_indices = self._coefficient_indices(margins.higher_terms)
        of_term = residuals[:, term_indices]
        of_higher_terms = residuals[:, higher_indices]
        weights = np.linalg.lstsq(of_term, of_higher_terms, rcond=ROUNDING)[0]
        is_unique = np.linalg.matrix_rank(means[:, term_indices]) == len(term_indices) and of_term.any()
        if not is_unique or np.abs(of_term @ weights - of_higher_terms).max(initial=0.0) > 1e-8:
            partners = " and ".join(map(repr, margins.higher_terms)) or "its own values"
            raise GLMMError(f"It cannot be averaged over {partners}. Test its coefficients with wald_test.")
        contrasts[:, higher_indices] = (
            _with_exact_zeros(weights) * scales[higher_indices] / scales[term_indices, None]
        )
        if margins.codes_shared:
            return independent_contrasts(of_term) * scales[term_indices] @ contrasts
        return contrasts

    def without_margins(self, means: np.ndarray, term: str, margins: Sequence[Margin]) -> np.ndarray:
        """The residuals of `means` (the term's cells × coefficient) after regression on these margins."""
        if not margins:
            return means
        cells = self._expand(self.predictors_by_term[term])
        columns = np.hstack([self.terms.interaction_columns(margin, cells) for margin in margins])
        scales = np.abs(columns).max(axis=0)
        columns = columns[:, scales > 0] / scales[scales > 0]
        return _with_exact_zeros(means - columns @ np.linalg.lstsq(columns, means, rcond=ROUNDING)[0])

    def _column_scales(self, means: np.ndarray) -> np.ndarray:
        """The magnitude of each column of the design matrix, against which rounding error is judged.

        It is the largest absolute value in `means` or in the fitted rows. `means` alone would not do, since
        the mean of a centred column is itself only rounding error.
        """
        scales = np.maximum(np.abs(means).max(axis=0), self._largest_fitted_values)
        return np.where(scales > 0, scales, 1.0)

    @functools.cached_property
    def _largest_fitted_values(self) -> list[float]:
        return [np.abs(column * 1.0).max() for column in self.terms.columns(self.frame)]

    def _with_numbers_varying(self, term: str) -> "ReferenceGrid":
        """A grid in which the term's numeric predictors take values across their range, and not their means.

        A predictor that enters only linearly takes its two extremes. Any other takes more of its observed
        values, as `CURVE_POINTS` describes.
        """
        factors = self.terms.formula.factors.values()
        predictors = self.predictors_by_term[term]
        column_count = len(self.terms.names_by_term[term]) if len(predictors) == 1 else 0
        points = {}
        for name in self.held_at_mean.intersection(predictors):
            is_linear = all(factor.is_column for factor in factors if name in factor.columns)
            point_count = 2 if is_linear else max(CURVE_POINTS, 2 * column_count)
            distinct = np.unique(self.frame.values(name))
            ranks = np.unique(np.linspace(0, distinct.size - 1, point_count).astype(int))
            points[name] = distinct[ranks]
        return ReferenceGrid(self.terms, self.frame, points)

    def _coefficient_indices(self, terms: Sequence[str]) -> list[int]:
        names = [name for term in terms for name in self.terms.names_by_term.get(term, ())]
        return [self.terms.names.index(name) for name in names]


def _length(column: Column) -> int:
    return (column.codes if isinstance(column, Factor) else column).size


def _with_exact_zeros(values: np.ndarray) -> np.ndarray:
    """The values, with any within `ROUNDING` of zero set to exactly 0.

    A contrast with a tiny weight on an empty or separated cell would otherwise count as inestimable.
    """
    return values * (np.abs(values) > ROUNDING)


def independent_contrasts(contrasts: np.ndarray) -> np.ndarray:
    """Linearly independent contrasts that span the same space as these."""
    is_used = contrasts.any(axis=0)
    scales = np.abs(contrasts).max(axis=0)
    scaled = contrasts / np.where(is_used, scales, 1.0)
    _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
    return directions[singular_values > 1e-9 * singular_values.max()] * scales
