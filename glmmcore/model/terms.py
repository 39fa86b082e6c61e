"""The fixed terms as columns, by a frozen recipe that can be applied to new data."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from glmmcore.errors import DataError, DesignError, FormulaError
from glmmcore.model.expressions import FUNCTIONS
from glmmcore.model.formula import Formula
from glmmcore.model.frame import Factor, Frame, as_factor

MOST_COLUMNS = 1000
MOST_ENTRIES = 2 * 10**9


@dataclass(frozen=True)
class Terms:
    formula: Formula
    names: tuple[str, ...]
    of_term: dict[str, tuple[str, ...]]  # the columns of each term, as the formula names it
    levels: dict[str, pd.Index]
    spec: Any  # formulaic's; None for plain main effects, which need none of its milliseconds

    def columns(self, frame: Frame) -> list[np.ndarray]:
        frame = Frame({name: self._recoded(name, frame) for name in self.formula.predictors}, frame.index)
        if self.spec is None:
            return _main_effects(self.formula, frame)
        return _checked(self.names, list(np.asarray(_materialise(self.spec, self.formula, frame)).T), frame)

    def _recoded(self, name: str, frame: Frame) -> Any:
        column = frame.columns[name]
        if name not in self.levels:
            if isinstance(column, Factor):
                raise DataError(
                    f"Column {name!r} held numbers when the model was fitted, and now holds labels."
                )
            return column
        factor = as_factor(column)
        places = self.levels[name].get_indexer(factor.levels)
        if (places < 0).any():
            raise DataError(
                f"Column {name!r} has the level {factor.levels[places.argmin()]!r}, which the fit never saw."
            )
        return Factor(places[factor.codes], self.levels[name])


def _is_plain(formula: Formula) -> bool:
    terms = [term.factors for term in formula.fixed]
    is_column = [len(factors) == 1 and factors[0].eval_method.value == "lookup" for factors in terms[1:]]
    return bool(terms) and [factor.expr for factor in terms[0]] == ["1"] and all(is_column)


def _main_effects(formula: Formula, frame: Frame) -> list[np.ndarray]:
    columns = [np.broadcast_to(1.0, len(frame))]
    for name in formula.factors:
        column = frame.columns[name]
        if isinstance(column, Factor):
            columns += [column.codes == level for level in range(1, len(column.levels))]
        else:
            columns.append(column)
    return columns


def _materialise(recipe: Any, formula: Formula, frame: Frame) -> Any:
    categorical = {column for factor in formula.factors.values() for column in factor.categorical}
    values = {name: frame.values(name, keep_integers=name in categorical) for name in formula.predictors}
    data = pd.DataFrame(values, index=pd.RangeIndex(len(frame)), copy=False)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return recipe.get_model_matrix(data, context=FUNCTIONS, output="numpy", na_action="ignore")
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise FormulaError(f"The fixed terms cannot be computed: {str(error).splitlines()[0]}") from None


def _checked(names: tuple[str, ...], columns: list[np.ndarray], frame: Frame) -> list[np.ndarray]:
    columns = [column.astype(float) if column.dtype == object else column for column in columns]
    for name, column in zip(names, columns, strict=True):
        frame.require_finite(column, name)
    return columns


def _check_size(formula: Formula, frame: Frame) -> None:
    """Refuse a design too large to build, before building it."""
    widths = {}
    for name, factor in formula.factors.items():
        labelled = [column for column in factor.columns if isinstance(frame.columns[column], Factor)]
        counts = [len(as_factor(frame.columns[column]).levels) for column in (*labelled, *factor.categorical)]
        if counts == [1]:
            raise DesignError(
                f"{name!r} has one level in the rows used, so it has no effect to estimate. Remove it."
            )
        widths[name] = max(counts, default=2) - 1
    sizes = {
        str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in formula.fixed
    }
    total = sum(sizes.values())
    if total > MOST_COLUMNS or total * len(frame) > MOST_ENTRIES:
        raise DesignError(
            f"The design would have {total:,} columns and {len(frame):,} rows, most of them from "
            f"{max(sizes, key=sizes.__getitem__)!r}. The limits are {MOST_COLUMNS:,} columns and "
            f"{MOST_ENTRIES:,} entries. Is that term an identifier, or numbers stored as text?"
        )


def build_terms(formula: Formula, frame: Frame) -> tuple[Terms, list[np.ndarray]]:
    _check_size(formula, frame)
    levels = {
        name: column.levels
        for name in formula.predictors
        if isinstance(column := frame.columns[name], Factor)
    }
    spec = None
    of_term: dict[str, tuple[str, ...]] = {"1": ("Intercept",)}
    if _is_plain(formula):
        for name in formula.factors:
            of_term[name] = (
                tuple(f"{name}[T.{level}]" for level in levels[name][1:]) if name in levels else (name,)
            )
        columns = _main_effects(formula, frame)
    else:
        matrix = _materialise(formula.fixed, formula, frame)
        spec, columns = matrix.model_spec, list(np.asarray(matrix).T)
        of_term = {
            ":".join(factor.expr for factor in term.factors): tuple(names)
            for term, _, names in spec.structure
        }
    names = tuple(name for names in of_term.values() for name in names)
    if len(set(names)) < len(names) or len(names) != len(columns):
        raise DesignError(
            f"Two columns of the design would share a name, among {', '.join(names)}. Rename one."
        )
    return Terms(formula, names, of_term, levels, spec), columns if spec is None else _checked(
        names, columns, frame
    )
