"""The fixed terms as columns, by a frozen recipe that can be applied to new data."""

import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import C

from glmmcore.errors import DataError, DesignError, FormulaError
from glmmcore.formula.expressions import Expression, States
from glmmcore.formula.frame import Factor, Frame, as_factor, find_levels
from glmmcore.formula.functions import Categories
from glmmcore.formula.limits import check_columns
from glmmcore.formula.parsing import Formula


@dataclass(frozen=True)
class FixedTerms:
    formula: Formula
    names: tuple[str, ...]
    of_term: dict[str, tuple[str, ...]]  # the columns of each term, as the formula names it
    levels: dict[str, pd.Index]
    states: States  # such as the mean that center() took off
    booleans: frozenset[str]  # the factors that were TRUE or FALSE in the fitted rows
    categorical: frozenset[str]  # the factors whose columns, in full, add up to a constant
    spec: Any = None  # formulaic's; None for plain main effects, which need none of its milliseconds

    @property
    def factors_of(self) -> dict[str, list[str]]:
        """What each term is the product of. The intercept is of nothing."""
        terms = [[factor.expr for factor in term.factors] for term in self.formula.fixed]
        return {":".join(term): [name for name in term if name in self.formula.factors] for term in terms}

    def interactions_of(self, term: str) -> list[str]:
        own = set(self.factors_of.get(term, ()))
        return [name for name, factors in self.factors_of.items() if own and own < set(factors)]

    def columns(self, frame: Frame) -> list[np.ndarray]:
        frame = self._recoded(frame)
        if self.spec is None:
            return _main_effects(self.formula, frame)
        values = _evaluate(self.formula, frame, self.states)
        return _checked(self.names, _materialise(self.spec, values, self.booleans, len(frame)), frame)

    def product(self, factors: Collection[str], frame: Frame) -> np.ndarray:
        """The columns of these factors' interaction, with one for every level. Of no factor, a constant."""
        values = _evaluate(self.formula, self._recoded(frame), self.states)
        product = np.ones((len(frame), 1))
        for name in factors:
            columns = _in_full(values[name])
            product = (product[:, :, None] * columns[:, None, :]).reshape(len(frame), -1)
        return product

    def offset(self, frame: Frame) -> np.ndarray | None:
        if not self.formula.offsets:
            return None
        frame = self._recoded(frame)
        first, *others = (
            read_numbers(offset, frame, self.states, "An offset must be numeric.")
            for offset in self.formula.offsets
        )
        return sum(others, first)

    def _recoded(self, frame: Frame) -> Frame:
        """With the fitted levels, whichever of them these rows have."""
        columns = dict(frame.columns)
        for name in self.formula.predictors:
            if name in self.levels:
                factor = as_factor(columns[name])
                found = find_levels(self.levels[name], factor.levels)
                if (found < 0).any():
                    level = factor.levels[found.argmin()]
                    raise DataError(f"Column {name!r} has the level {level!r}, which the fit never saw.")
                columns[name] = Factor(found[factor.codes], self.levels[name])
            elif isinstance(columns[name], Factor):
                raise DataError(
                    f"Column {name!r} held numbers when the model was fitted, and now holds labels."
                )
        return replace(frame, columns=columns)


def read_numbers(expression: Expression, frame: Frame, states: States, advice: str) -> np.ndarray:
    """A response or an offset."""
    values = expression.evaluate({column: frame.values(column) for column in expression.columns}, states)
    values = pd.Categorical(values.values) if isinstance(values, Categories) else values
    if isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind not in "biuf":
        raise DataError(
            f"{expression.text!r} holds labels such as {np.ravel(values)[0]!r}, not numbers. {advice}"
        )
    if np.shape(values) not in ((), (len(frame),)):
        raise FormulaError(f"{expression.text!r} must give one number a row.")
    values = np.asarray(values, dtype=float) if np.ndim(values) else np.full(len(frame), float(values))
    if not expression.is_column:  # the columns have been checked
        frame.require_finite(values, expression.text)
    return values


def _is_plain(formula: Formula) -> bool:
    terms = [term.factors for term in formula.fixed]
    is_column = [factor.is_column and name in factor.columns for name, factor in formula.factors.items()]
    is_additive = all(len(factors) == 1 and factors[0].expr in formula.factors for factors in terms[1:])
    return bool(terms) and [factor.expr for factor in terms[0]] == ["1"] and is_additive and all(is_column)


def _main_effects(formula: Formula, frame: Frame) -> list[np.ndarray]:
    columns = [np.broadcast_to(1.0, len(frame))]
    for name in formula.factors:
        column = frame.columns[name]
        if isinstance(column, Factor):
            columns += [column.codes == level for level in range(1, len(column.levels))]
        else:
            columns.append(column)
    return columns


def _evaluate(formula: Formula, frame: Frame, states: States) -> dict[str, Any]:
    """Each factor as an array, as several named columns, or as Categories."""
    categorical = {column for factor in formula.factors.values() for column in factor.categorical}
    columns = {name: frame.values(name, keep_integers=name in categorical) for name in formula.predictors}
    values = {}
    for name, factor in formula.factors.items():
        value = factor.evaluate(columns, states)
        if isinstance(value, pd.Categorical) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
            value = Categories(value)
        rows = value.values if isinstance(value, Categories) else value
        if not isinstance(value, dict) and (isinstance(rows, list) or np.shape(rows)[:1] != (len(frame),)):
            raise FormulaError(f"{name!r} must give one value a row.")
        values[name] = value
    return values


def _is_categorical(value: Any) -> bool:
    """Whether its columns add up to a constant, as a factor's do, and those of some splines."""
    if isinstance(value, dict):
        return bool(np.allclose(sum(value.values()), 1.0))
    return value.spans_intercept if isinstance(value, Categories) else np.asarray(value).dtype == bool


def _in_full(value: Any) -> np.ndarray:
    """A factor's value as a matrix, with a column for each level if it has levels."""
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    if isinstance(value, Categories) or value.dtype == bool:
        codes, levels = pd.factorize(pd.Series(value.values if isinstance(value, Categories) else value))
        return codes[:, None] == np.arange(len(levels))
    return np.asarray(value).reshape(len(value), -1)


def _boolean_factor(values: np.ndarray) -> FactorValues:
    """As in R, it has the levels FALSE and TRUE. Where FALSE is the reference, TRUE takes the plain name."""

    def encode(*_: Any, reduced_rank: bool, **__: Any) -> FactorValues:
        true = np.asarray(values, dtype=float)
        return FactorValues(true if reduced_rank else {False: 1 - true, True: true})

    return FactorValues(values, kind="categorical", spans_intercept=True, encoder=encode)


def _materialise(recipe: Any, values: dict[str, Any], booleans: frozenset[str], rows: int) -> Any:
    factors = {}
    for name, value in values.items():
        if isinstance(value, Categories):
            labels = pd.Series(value.values)
            factors[name] = C(
                labels, value.contrasts, levels=value.levels, spans_intercept=value.spans_intercept
            )
        elif name in booleans:
            factors[name] = _boolean_factor(value)
        else:
            factors[name] = value
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            empty = pd.DataFrame(index=pd.RangeIndex(rows))
            return recipe.get_model_matrix(empty, context=factors, output="numpy", na_action="ignore")
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise FormulaError(f"The fixed terms cannot be computed: {str(error).splitlines()[0]}") from None


def _checked(names: tuple[str, ...], matrix: Any, frame: Frame) -> list[np.ndarray]:
    columns = list(np.asarray(matrix, dtype=float).T)
    for name, column in zip(names, columns, strict=True):
        frame.require_finite(column, name)
    return columns


def _check_size(formula: Formula, frame: Frame, level_counts: dict[str, int], values: dict[str, Any]) -> None:
    """Refuse a design too large to build, before building it."""
    for name, count in level_counts.items():
        if count == 1:
            raise DesignError(
                f"{name!r} has one level in the rows used, so it has no effect to estimate. Remove it."
            )
    levels, widths = dict(level_counts), {}
    for name in formula.factors.keys() - levels.keys():
        value = values.get(name, 0.0)  # a plain column has none
        if isinstance(value, dict):
            widths[name] = len(value)
        elif getattr(value, "dtype", None) == np.dtype(bool):
            levels[name] = 2
        else:
            widths[name] = math.prod(np.shape(value)[1:])
    terms = ([factor.expr for factor in term.factors] for term in formula.fixed)
    check_columns(terms, levels, widths, len(frame))


def build_fixed(formula: Formula, frame: Frame) -> tuple[FixedTerms, list[np.ndarray]]:
    levels = {
        name: column.levels
        for name in formula.predictors
        if isinstance(column := frame.columns[name], Factor)
    }
    states: States = {}
    matrix = None
    booleans = frozenset[str]()
    categorical = frozenset(levels)
    of_term: dict[str, tuple[str, ...]] = {"1": ("Intercept",)}
    if _is_plain(formula):
        _check_size(
            formula, frame, {name: len(levels[name]) for name in formula.factors if name in levels}, {}
        )
        for name in formula.factors:
            of_term[name] = (
                tuple(f"{name}[T.{level}]" for level in levels[name][1:]) if name in levels else (name,)
            )
    else:
        values = _evaluate(formula, frame, states)
        labels = {name: each.values for name, each in values.items() if isinstance(each, Categories)}
        _check_size(formula, frame, {name: len(pd.unique(each)) for name, each in labels.items()}, values)
        booleans = frozenset(
            name for name, each in values.items() if getattr(each, "dtype", None) == np.dtype(bool)
        )
        categorical = frozenset(name for name, value in values.items() if _is_categorical(value))
        matrix = _materialise(formula.fixed, values, booleans, len(frame))
        of_term = {
            ":".join(factor.expr for factor in term.factors): tuple(names)
            for term, _, names in matrix.model_spec.structure
        }
    names = tuple(name for names in of_term.values() for name in names)
    if len(set(names)) < len(names):
        raise DesignError(
            f"Two columns of the design would share a name, among {', '.join(names)}. Rename one."
        )
    terms = FixedTerms(formula, names, of_term, levels, states, booleans, categorical)
    if matrix is None:
        return terms, _main_effects(formula, frame)
    return replace(terms, spec=matrix.model_spec), _checked(names, matrix, frame)
