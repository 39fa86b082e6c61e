"""Builds the design matrix of the fixed effects, and keeps its coding so that new data are coded alike.

As in formulaic and patsy, a *term* such as `a:log(x)` is a product of *factors*, here `a` and `log(x)`. A
factor in this sense may be numeric or categorical.
"""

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
from glmmcore.formula.limits import check_column_count
from glmmcore.formula.parsing import Formula


@dataclass(frozen=True)
class FixedTerms:
    """How the fixed terms were coded for the fitted rows, like patsy's `DesignInfo`."""

    formula: Formula
    names: tuple[str, ...]  # of the design matrix's columns, and so of the coefficients
    names_by_term: dict[str, tuple[str, ...]]  # the names of the columns of each term
    levels: dict[str, pd.Index]  # of each column of the data that holds labels
    states: States  # what the transforms learnt, such as the mean that center() took off
    booleans: frozenset[str]  # the factors that formulaic codes with the levels FALSE and TRUE
    categorical: frozenset[str]  # the factors whose columns, with no level left out, add up to a constant
    # formulaic's ModelSpec. It is None for plain main effects, which are quicker to code without formulaic.
    model_spec: Any = None

    @property
    def factors_by_term(self) -> dict[str, list[str]]:
        """The factors of which each term is the product. The intercept has none."""
        factors_by_term = {}
        for names in self.formula.term_factors:
            factors_by_term[":".join(names)] = [name for name in names if name in self.formula.factors]
        return factors_by_term

    def interactions_of(self, term: str) -> list[str]:
        """The higher-order terms that contain this one, as `a:b` contains `a`."""
        contained = set(self.factors_by_term.get(term, ()))
        if not contained:
            return []
        return [name for name, factors in self.factors_by_term.items() if contained < set(factors)]

    def columns(self, frame: Frame) -> list[np.ndarray]:
        """The columns of the design matrix for these rows, in the order of `names`."""
        frame = self._with_fitted_levels(frame)
        if self.model_spec is None:
            return _main_effect_columns(self.formula, frame)
        values = _evaluate_factors(self.formula, frame, self.states)
        matrix = _model_matrix(self.model_spec, values, self.booleans, len(frame))
        return _finite_columns(self.names, matrix, frame)

    def interaction_columns(self, factors: Collection[str], frame: Frame) -> np.ndarray:
        """The columns of the interaction of these factors, as row × column, with no level left out.

        With no factors, the result is one column of ones.
        """
        values = _evaluate_factors(self.formula, self._with_fitted_levels(frame), self.states)
        product = np.ones((len(frame), 1))
        for name in factors:
            columns = _full_coding(values[name])
            product = (product[:, :, None] * columns[:, None, :]).reshape(len(frame), -1)
        return product

    def offset(self, frame: Frame) -> np.ndarray | None:
        """The sum of the formula's offsets for these rows, or None if it has none."""
        if not self.formula.offsets:
            return None
        frame = self._with_fitted_levels(frame)
        offsets = [
            read_numbers(expression, frame, self.states, "An offset must be numeric.")
            for expression in self.formula.offsets
        ]
        return sum(offsets[1:], offsets[0])

    def _with_fitted_levels(self, frame: Frame) -> Frame:
        """The frame with each categorical predictor recoded to the levels of the fitted rows.

        It raises a DataError for a level that the fit never saw, or for labels in a column that was numeric.
        """
        columns = dict(frame.columns)
        for name in self.formula.predictors:
            if name in self.levels:
                factor = as_factor(columns[name])
                fitted_codes = find_levels(self.levels[name], factor.levels)
                if (fitted_codes < 0).any():
                    level = factor.levels[fitted_codes.argmin()]
                    raise DataError(f"Column {name!r} has the level {level!r}, which the fit never saw.")
                columns[name] = Factor(fitted_codes[factor.codes], self.levels[name])
            elif isinstance(columns[name], Factor):
                raise DataError(
                    f"Column {name!r} held numbers when the model was fitted, and now holds labels."
                )
        return replace(frame, columns=columns)


def build_fixed(formula: Formula, frame: Frame) -> tuple[FixedTerms, list[np.ndarray]]:
    """The coding of the fixed terms, as learnt from these rows, and the columns of their design matrix."""
    levels = {}
    for name in formula.predictors:
        column = frame.columns[name]
        if isinstance(column, Factor):
            levels[name] = column.levels
    if _has_only_main_effects(formula):
        return _build_main_effects(formula, frame, levels)
    return _build_with_formulaic(formula, frame, levels)


def read_numbers(expression: Expression, frame: Frame, states: States, advice: str) -> np.ndarray:
    """The expression's value as one finite float for each row, for a response, an offset or weights.

    `advice` ends the error message if the expression gives labels.
    """
    values = expression.evaluate({column: frame.values(column) for column in expression.columns}, states)
    if isinstance(values, Categories):
        values = pd.Categorical(values.values)
    if isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind not in "biuf":
        raise DataError(
            f"{expression.text!r} holds labels such as {np.ravel(values)[0]!r}, not numbers. {advice}"
        )
    if np.shape(values) not in ((), (len(frame),)):
        raise FormulaError(f"{expression.text!r} must give one number a row.")
    values = np.asarray(values, dtype=float) if np.ndim(values) else np.full(len(frame), float(values))
    if not expression.is_column:  # a column was checked when it was read
        frame.require_finite(values, expression.text)
    return values


def _has_only_main_effects(formula: Formula) -> bool:
    """Whether the fixed terms are an intercept and bare columns, with no transform or interaction."""
    terms = formula.term_factors
    has_intercept = terms[:1] == [["1"]]
    is_additive = all(len(factors) == 1 and factors[0] in formula.factors for factors in terms[1:])
    are_columns = all(factor.is_column and name in factor.columns for name, factor in formula.factors.items())
    return has_intercept and is_additive and are_columns


def _build_main_effects(
    formula: Formula, frame: Frame, levels: dict[str, pd.Index]
) -> tuple[FixedTerms, list[np.ndarray]]:
    """The result of `build_fixed` for a formula with only an intercept and bare columns.

    The names and the coding are those that formulaic would give, without the milliseconds that it takes.
    """
    level_counts = {name: len(levels[name]) for name in formula.factors if name in levels}
    _check_size(formula, frame, level_counts, {})
    names_by_term: dict[str, tuple[str, ...]] = {"1": ("Intercept",)}
    for name in formula.factors:
        if name in levels:
            names_by_term[name] = tuple(f"{name}[T.{level}]" for level in levels[name][1:])
        else:
            names_by_term[name] = (name,)
    terms = FixedTerms(
        formula,
        _distinct_column_names(names_by_term),
        names_by_term,
        levels,
        states={},
        booleans=frozenset(),
        categorical=frozenset(levels),
    )
    return terms, _main_effect_columns(formula, frame)


def _build_with_formulaic(
    formula: Formula, frame: Frame, levels: dict[str, pd.Index]
) -> tuple[FixedTerms, list[np.ndarray]]:
    """`build_fixed` for any terms. The factors are evaluated here, and formulaic codes and combines them."""
    states: States = {}
    values = _evaluate_factors(formula, frame, states)
    level_counts = {
        name: len(pd.unique(value.values)) for name, value in values.items() if isinstance(value, Categories)
    }
    _check_size(formula, frame, level_counts, values)
    booleans = frozenset(name for name, value in values.items() if _is_boolean(value))
    categorical = frozenset(name for name, value in values.items() if _spans_intercept(value))

    matrix = _model_matrix(formula.fixed, values, booleans, len(frame))
    names_by_term = {
        ":".join(factor.expr for factor in term.factors): tuple(column_names)
        for term, _, column_names in matrix.model_spec.structure
    }
    names = _distinct_column_names(names_by_term)
    terms = FixedTerms(
        formula, names, names_by_term, levels, states, booleans, categorical, matrix.model_spec
    )
    return terms, _finite_columns(names, matrix, frame)


def _distinct_column_names(names_by_term: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    """The names of all the terms' columns, or a DesignError if two are the same."""
    names = tuple(name for term_names in names_by_term.values() for name in term_names)
    if len(set(names)) < len(names):
        raise DesignError(
            f"Two columns of the design would share a name, among {', '.join(names)}. Rename one."
        )
    return names


def _main_effect_columns(formula: Formula, frame: Frame) -> list[np.ndarray]:
    """The design matrix's columns for a formula that has only main effects.

    They are the intercept, each numeric column as it is, and for each categorical column an indicator of
    every level but the first.
    """
    columns = [np.broadcast_to(1.0, len(frame))]
    for name in formula.factors:
        column = frame.columns[name]
        if isinstance(column, Factor):
            columns += [column.codes == level for level in range(1, len(column.levels))]
        else:
            columns.append(column)
    return columns


def _evaluate_factors(formula: Formula, frame: Frame, states: States) -> dict[str, Any]:
    """Each factor's value: an array, a dict of columns (as a spline gives), or `Categories`."""
    categorical = formula.categorical_columns
    columns = {name: frame.values(name, keep_integers=name in categorical) for name in formula.predictors}
    values = {}
    for name, factor in formula.factors.items():
        value = factor.evaluate(columns, states)
        is_text = isinstance(value, np.ndarray) and value.dtype.kind in "OU"
        if is_text or isinstance(value, pd.Categorical):
            value = Categories(value)
        if not isinstance(value, dict):
            by_row = value.values if isinstance(value, Categories) else value
            if isinstance(by_row, list) or np.shape(by_row)[:1] != (len(frame),):
                raise FormulaError(f"{name!r} must give one value a row.")
        values[name] = value
    return values


def _is_boolean(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.dtype(bool)


def _spans_intercept(value: Any) -> bool:
    """Whether a factor's columns add up to a constant, as do the indicators of levels and some splines."""
    if isinstance(value, dict):
        return bool(np.allclose(sum(value.values()), 1.0))
    if isinstance(value, Categories):
        return value.spans_intercept
    return np.asarray(value).dtype == bool


def _full_coding(value: Any) -> np.ndarray:
    """A factor's value as row × column, with an indicator for every level if it has levels."""
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    if isinstance(value, Categories) or value.dtype == bool:
        labels = value.values if isinstance(value, Categories) else value
        codes, levels = pd.factorize(pd.Series(labels))
        return codes[:, None] == np.arange(len(levels))
    return np.asarray(value).reshape(len(value), -1)


def _boolean_factor(values: np.ndarray) -> FactorValues:
    """Truth values as a factor for formulaic, with the levels FALSE and TRUE as in R.

    Where FALSE is the reference level, the column of TRUE takes the factor's plain name.
    """

    def encode(*_: Any, reduced_rank: bool, **__: Any) -> FactorValues:
        indicator = np.asarray(values, dtype=float)
        return FactorValues(indicator if reduced_rank else {False: 1 - indicator, True: indicator})

    return FactorValues(values, kind="categorical", spans_intercept=True, encoder=encode)


def _model_matrix(spec: Any, values: dict[str, Any], booleans: frozenset[str], row_count: int) -> Any:
    """The model matrix that formulaic builds from factors that are already evaluated.

    For the fitted rows, `spec` is formulaic's formula. For new rows, it is the ModelSpec kept from the fit.
    """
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
            no_columns = pd.DataFrame(index=pd.RangeIndex(row_count))  # every factor comes from `context`
            return spec.get_model_matrix(no_columns, context=factors, output="numpy", na_action="ignore")
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise FormulaError(f"The fixed terms cannot be computed: {str(error).splitlines()[0]}") from None


def _finite_columns(names: tuple[str, ...], matrix: Any, frame: Frame) -> list[np.ndarray]:
    """The matrix's columns, or a DataError that names the first value that is not finite."""
    columns = list(np.asarray(matrix, dtype=float).T)
    for name, column in zip(names, columns, strict=True):
        frame.require_finite(column, name)
    return columns


def _check_size(formula: Formula, frame: Frame, level_counts: dict[str, int], values: dict[str, Any]) -> None:
    """Raise a DesignError if a factor has only one level, or if the design would be too large to build.

    `level_counts` has the number of levels of each factor that holds labels. `values` has the value of each
    factor, and is empty if all factors are bare columns.
    """
    for name, count in level_counts.items():
        if count == 1:
            raise DesignError(
                f"{name!r} has one level in the rows used, so it has no effect to estimate. Remove it."
            )
    level_counts = dict(level_counts)
    widths = {}
    for name in formula.factors.keys() - level_counts.keys():
        value = values.get(name, 0.0)  # a bare column is not evaluated, and has the width of a number
        if isinstance(value, dict):
            widths[name] = len(value)
        elif _is_boolean(value):
            level_counts[name] = 2
        else:
            widths[name] = math.prod(np.shape(value)[1:])
    check_column_count(formula.term_factors, level_counts, widths, len(frame))
