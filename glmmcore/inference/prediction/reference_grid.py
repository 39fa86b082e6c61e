"""The reference grid of marginal means: a factor's levels count equally, and a number is at its mean.

As in emmeans, a number that takes only two values is treated as a factor.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError, nearest
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Column, Factor, Frame, find_levels
from glmmcore.formula.margins import Margin, margins_of

MOST_CELLS = 10**6
ROUNDING = 1e-10  # in columns whose largest value is 1
TEST_POINTS = 40  # of a number, between which a test compares; more than a usual spline has columns


def _size(column: Column) -> int:
    return (column.codes if isinstance(column, Factor) else column).size


class ReferenceGrid:
    def __init__(self, terms: FixedTerms, frame: Frame, at: Mapping[str, Any] | None = None) -> None:
        self.terms, self.frame, formula = terms, frame, terms.formula
        categorical = {column for factor in formula.factors.values() for column in factor.categorical}
        self.values: dict[str, Column] = {}
        self.numbers: set[str] = set()  # those that are held at their mean
        for name in formula.predictors:
            column = frame.columns[name]
            if isinstance(column, Factor):
                self.values[name] = Factor(np.arange(len(column.levels)), column.levels)
            elif len(distinct := pd.unique(column)) <= 2 or name in categorical:
                self.values[name] = np.sort(distinct)
            else:
                self.values[name] = np.array([column.mean()])
                self.numbers.add(name)
        for name, values in (at or {}).items():
            self.values[name] = self._given(
                self._known(name), [values] if np.ndim(values) == 0 else list(values)
            )
            self.numbers.discard(name)
        self.columns_of = {
            term: list(dict.fromkeys(column for name in factors for column in formula.factors[name].columns))
            for term, factors in terms.factors_by_term.items()
        }

    def _known(self, name: str) -> str:
        if name not in self.values:
            raise GLMMError(f"The fixed terms use no column {name!r}. Nearest: {nearest(name, self.values)}.")
        return name

    def _given(self, name: str, values: list[Any]) -> Column:
        if isinstance(usual := self.values[name], Factor):
            codes = find_levels(usual.levels, pd.Index(values))
            if values and codes.min() >= 0:
                return Factor(codes, usual.levels)
            raise GLMMError(
                f"`at` must give levels of {name!r}, such as {usual.levels[0]!r}, and not {values}."
            )
        if not (values and np.asarray(values).dtype.kind in "biuf" and np.isfinite(values).all()):
            raise GLMMError(f"`at` must give finite numbers for {name!r}, and not {values}.")
        return np.asarray(values, dtype=bool if usual.dtype == bool else None)

    def labels(self, names: Sequence[str]) -> pd.Index:
        """Of the cells of these columns."""
        for name in names:
            if self._known(name) in self.numbers:
                raise GLMMError(f"{name!r} is a number, so give its values, as in at={{{name!r}: [0, 1]}}.")
        if not names or len(set(names)) < len(names):
            raise GLMMError(f"Name at least one column, and each only once, not {list(names)}.")
        self._shape(names)
        levels = [
            each.levels[each.codes] if isinstance(each, Factor) else each
            for each in map(self.values.get, names)
        ]
        return (
            pd.MultiIndex.from_product(levels, names=names)
            if names[1:]
            else pd.Index(levels[0], name=names[0])
        )

    def _shape(self, names: Sequence[str]) -> list[int]:
        shape = [_size(self.values[name]) for name in names]
        if (rows := math.prod(shape)) > MOST_CELLS:
            raise GLMMError(
                f"{', '.join(names)} have {rows:,} combinations, and the limit is {MOST_CELLS:,}."
            )
        return shape

    def _product(self, names: Sequence[str]) -> Frame:
        """Every combination of these, with the other columns at their first value."""
        shape = self._shape(names)
        rows = math.prod(shape)
        places, columns = dict(zip(names, np.indices(shape).reshape(len(names), rows), strict=True)), {}
        for name, each in self.values.items():
            own = places.get(name, np.zeros(rows, dtype=int))
            columns[name] = Factor(each.codes[own], each.levels) if isinstance(each, Factor) else each[own]
        return Frame(columns, pd.RangeIndex(rows))

    def rows(self, names: Sequence[str], only: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of these columns: the mean row of the design, and the mean offset.

        A term is averaged over its own columns alone, since the whole grid can be vast. If `only` names
        terms, the others' columns are left at 0.
        """
        cells, terms = math.prod(self._shape(names)), self.terms
        matrix = np.zeros((cells, len(terms.names)))

        def over(columns: Sequence[str]) -> Frame:
            return self._product(list(dict.fromkeys([*names, *columns])))

        left = list(only or self.columns_of)
        while left:  # the last term is the widest, and its cells serve every term that it holds
            columns = self.columns_of[left[-1]]
            values = terms.columns(over(columns))
            held = [term for term in left if set(self.columns_of[term]) <= {*names, *columns}]
            for index in self._indices(held):
                matrix[:, index] = values[index].reshape(cells, -1).mean(axis=1)
            left = [term for term in left if term not in held]
        offset = terms.offset(over([column for each in terms.formula.offsets for column in each.columns]))
        return matrix, np.zeros(cells) if offset is None else offset.reshape(cells, -1).mean(axis=1)

    def averaged_effect(self, term: str) -> np.ndarray:
        """The contrasts that are all zero if the term has no effect on the marginal means."""
        if not (names := self.columns_of.get(term)):
            known = nearest(term, set(self.columns_of) - {"1"})
            raise GLMMError(
                f"An averaged test is of a whole term, and {term!r} is not one. Nearest: {known}."
            )
        grid = self._along(term)
        means = grid.rows(names)[0]
        differences = means.reshape(*(_size(grid.values[name]) for name in names), -1)
        for axis in range(len(names)):
            differences = np.diff(differences, axis=axis)
        differences = differences.reshape(-1, means.shape[1])
        return independent(differences * (np.abs(differences) > 1e-12 * self._scales(means)))

    def own_effect(self, term: str) -> np.ndarray:
        """The contrasts of the term's type III test, however the model is coded.

        They are the term's coefficients, each with what wider terms add to it on average, less any margin
        that its columns hold for the whole model: in `0 + a`, those of `a` hold the grand mean too.
        """
        own = self._indices([term])
        contrasts = np.eye(len(self.terms.names))[own]
        margins = margins_of(self.terms, term)
        if not (margins.higher_terms or margins.codes_shared):
            return contrasts
        grid = self._along(term)
        means = grid.rows(self.columns_of[term], [*margins.higher_terms, term])[0]
        scales = self._scales(means)
        means /= scales
        remainders = grid.remainders(means, term, margins.shared)
        wider = self._indices(margins.higher_terms)
        basis = remainders[:, own]
        weights = np.linalg.lstsq(basis, remainders[:, wider], rcond=ROUNDING)[0]
        is_unique = np.linalg.matrix_rank(means[:, own]) == len(own) and basis.any()
        if not is_unique or np.abs(basis @ weights - remainders[:, wider]).max(initial=0.0) > 1e-8:
            partners = " and ".join(map(repr, margins.higher_terms)) or "its own values"
            raise GLMMError(f"It cannot be averaged over {partners}. Test its coefficients with wald_test.")
        contrasts[:, wider] = _rounded(weights) * scales[wider] / scales[own, None]
        return independent(basis) * scales[own] @ contrasts if margins.codes_shared else contrasts

    def remainders(self, means: np.ndarray, term: str, margins: Sequence[Margin]) -> np.ndarray:
        """What these margins leave unexplained of the means, which have a row for each cell of the term."""
        if not margins:
            return means
        cells = self._product(self.columns_of[term])
        columns = np.hstack([self.terms.interaction_columns(margin, cells) for margin in margins])
        sizes = np.abs(columns).max(axis=0)
        columns = columns[:, sizes > 0] / sizes[sizes > 0]
        return _rounded(means - columns @ np.linalg.lstsq(columns, means, rcond=ROUNDING)[0])

    def _scales(self, means: np.ndarray) -> np.ndarray:
        """The size of each column, by which rounding is judged: a centred column's mean is not quite 0."""
        scales = np.maximum(np.abs(means).max(axis=0), self._fitted_sizes)
        return np.where(scales > 0, scales, 1.0)

    @functools.cached_property
    def _fitted_sizes(self) -> list[float]:
        return [np.abs(each * 1.0).max() for each in self.terms.columns(self.frame)]

    def _along(self, term: str) -> "ReferenceGrid":
        """The grid in which the term's numbers run over their range."""
        points, factors = {}, self.terms.formula.factors.values()
        for name in self.numbers.intersection(self.columns_of[term]):
            is_linear = all(factor.is_column for factor in factors if name in factor.columns)
            width = len(self.terms.names_by_term[term]) if len(self.columns_of[term]) == 1 else 0
            count = 2 if is_linear else max(TEST_POINTS, 2 * width)
            distinct = np.unique(self.frame.values(name))
            points[name] = distinct[np.unique(np.linspace(0, distinct.size - 1, count).astype(int))]
        return ReferenceGrid(self.terms, self.frame, points)

    def _indices(self, terms: Sequence[str]) -> list[int]:
        return [
            self.terms.names.index(name) for term in terms for name in self.terms.names_by_term.get(term, ())
        ]


def _rounded(values: np.ndarray) -> np.ndarray:
    """With exact zeros, so that a contrast does not touch a cell that it has no part in."""
    return values * (np.abs(values) > ROUNDING)


def independent(contrasts: np.ndarray) -> np.ndarray:
    """As few contrasts as span these."""
    is_used, scales = contrasts.any(axis=0), np.abs(contrasts).max(axis=0)
    _, sizes, axes = np.linalg.svd(contrasts / np.where(is_used, scales, 1.0), full_matrices=False)
    return axes[sizes > 1e-9 * sizes.max()] * scales
