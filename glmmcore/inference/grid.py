"""The reference grid of marginal means: a factor's levels count equally, and a number is at its mean.

As in emmeans, a number that takes only two values is treated as a factor.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError, nearest
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Column, Factor, Frame, find_levels

MOST_CELLS = 10**6
TEST_POINTS = 40  # of a number, between which a test compares; more than any spline has columns


def _size(column: Column) -> int:
    return (column.codes if isinstance(column, Factor) else column).size


class Grid:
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
            for term, factors in terms.factors_of.items()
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
        levels = [
            each.levels[each.codes] if isinstance(each, Factor) else each
            for each in map(self.values.get, names)
        ]
        return (
            pd.MultiIndex.from_product(levels, names=names)
            if names[1:]
            else pd.Index(levels[0], name=names[0])
        )

    def _product(self, names: Sequence[str]) -> Frame:
        """Every combination of these, with the other columns at their first value."""
        shape = [_size(self.values[name]) for name in names]
        if (rows := math.prod(shape)) > MOST_CELLS:
            raise GLMMError(
                f"{', '.join(names)} have {rows:,} combinations, and the limit is {MOST_CELLS:,}."
            )
        places, columns = dict(zip(names, np.indices(shape).reshape(len(names), rows), strict=True)), {}
        for name, each in self.values.items():
            own = places.get(name, np.zeros(rows, dtype=int))
            columns[name] = Factor(each.codes[own], each.levels) if isinstance(each, Factor) else each[own]
        return Frame(columns, pd.RangeIndex(rows))

    def rows(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of these columns: the mean row of the design, and the mean offset.

        A term is averaged over its own columns alone, since the whole grid can be vast.
        """
        cells, terms = math.prod(_size(self.values[name]) for name in names), self.terms
        matrix = np.zeros((cells, len(terms.names)))

        def over(columns: Sequence[str]) -> Frame:
            return self._product(list(dict.fromkeys([*names, *columns])))

        for term, columns in self.columns_of.items():
            values = terms.columns(over(columns))
            for index in map(terms.names.index, terms.of_term.get(term, ())):
                matrix[:, index] = values[index].reshape(cells, -1).mean(axis=1)
        offset = terms.offset(over([column for each in terms.formula.offsets for column in each.columns]))
        return matrix, np.zeros(cells) if offset is None else offset.reshape(cells, -1).mean(axis=1)

    def averaged_effect(self, term: str) -> np.ndarray:
        """The contrasts that are all zero if the term has no effect on the marginal means."""
        if not (names := self.columns_of.get(term)):
            known = nearest(term, set(self.columns_of) - {"1"})
            raise GLMMError(
                f"An averaged test is of a whole term, and {term!r} is not one. Nearest: {known}."
            )
        points = {}
        for name in self.numbers.intersection(names):
            distinct = np.unique(self.frame.values(name))
            points[name] = distinct[np.unique(np.linspace(0, distinct.size - 1, TEST_POINTS).astype(int))]
        grid = Grid(self.terms, self.frame, points)
        means = grid.rows(names)[0]
        differences = means.reshape(*(_size(grid.values[name]) for name in names), -1)
        for axis in range(len(names)):
            differences = np.diff(differences, axis=axis)
        differences = differences.reshape(-1, means.shape[1])
        sizes = np.maximum(
            np.abs(means).max(axis=0), [np.abs(each * 1.0).max() for each in self.terms.columns(self.frame)]
        )
        return independent(differences * (np.abs(differences) > 1e-12 * sizes))


def independent(contrasts: np.ndarray) -> np.ndarray:
    """As few contrasts as span these."""
    is_used, scales = contrasts.any(axis=0), np.abs(contrasts).max(axis=0)
    _, sizes, axes = np.linalg.svd(contrasts / np.where(is_used, scales, 1.0), full_matrices=False)
    return axes[sizes > 1e-9 * sizes.max()] * scales
