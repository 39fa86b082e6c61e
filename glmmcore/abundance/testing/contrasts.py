"""Contrasts of the coefficients. They are stated in terms of the covariates, and so hold for any coding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.regressors import ColumnKey, Regressors, Term, spline_column

# The values of one covariate's columns in the design matrix. A column that is not listed is 0.
Coding = Mapping[ColumnKey, float]


@dataclass(frozen=True)
class Contrast:
    """A linear combination of the coefficients, much as emmeans would state it.

    It is the difference in the log odds along some covariates, with others held `at` a value, and averaged
    over the rest. With two `differences` it is a difference of differences. With none it is the log odds.
    """

    differences: Mapping[str, Coding] = field(default_factory=dict)  # by covariate: from `difference`
    at: Mapping[str, Coding] = field(default_factory=dict)  # by covariate: from `coding`
    # Or else each term's weight, by its name. The other two fields are then not used.
    coefficients: Mapping[str, float] = field(default_factory=dict)


def coding(covariate: Covariate, value: str | float) -> Coding:
    """The covariate's columns at one of its levels, or at a number in the units that the model sees."""
    if isinstance(value, str):
        return {value: 1.0}
    if not covariate.knots:
        return {None: value}
    return {
        index: spline_column(np.array([value]), covariate.knots, index).item()
        for index in range(len(covariate.knots) - 1)
    }


def difference(covariate: Covariate, value: str | float, against: str | float) -> Coding:
    """The covariate's columns at one value, less those at another."""
    first = coding(covariate, value)
    second = coding(covariate, against)
    return {key: first.get(key, 0.0) - second.get(key, 0.0) for key in {**first, **second}}


class ContrastMatrix:
    """Contrasts as rows of weights on the coefficients.

    Each weight is a constant, from the covariates that the contrast fixes, times the mean of the product of
    the term's other covariates. The two are stored apart, since an outcome with separation takes the mean
    over fewer rows.
    """

    def __init__(self, regressors: Regressors, contrasts: Sequence[Contrast]) -> None:
        self._row_weights = regressors.weights
        self._constants = np.zeros((len(contrasts), len(regressors.terms)))
        # For each weight, which mean it takes. Mean 0 is that of the empty product, which is 1.
        self._mean_indices = np.zeros(self._constants.shape, dtype=int)
        self._averaged_columns: list[np.ndarray] = []  # whose means are numbered from 1
        index_by_name = {"Intercept": 0}
        for row, contrast in enumerate(contrasts):
            for column, term in enumerate(regressors.terms):
                constant, averaged = _split_weight(contrast, term)
                if not constant:
                    continue
                if averaged.name not in index_by_name:
                    index_by_name[averaged.name] = len(index_by_name)
                    self._averaged_columns.append(averaged.values(regressors.rows))
                self._constants[row, column] = constant
                self._mean_indices[row, column] = index_by_name[averaged.name]

    def averaged_over(self, is_used: np.ndarray | None = None) -> np.ndarray:
        """The weights as contrast × coefficient, with means over all rows or only over those that are used.

        Each donor counts once in a mean over all rows, so a factor's levels are weighted by their donors.
        """
        row_weights = self._row_weights
        if is_used is not None and is_used.any():
            row_weights = row_weights * is_used
        means = [np.average(column, weights=row_weights) for column in self._averaged_columns]
        return self._constants * np.array([1.0, *means])[self._mean_indices]


def _split_weight(contrast: Contrast, term: Term) -> tuple[float, Term]:
    """The constant in a term's weight in the contrast, and the product of covariates that is averaged."""
    if contrast.coefficients:
        return contrast.coefficients.get(term.name, 0.0), Term(())
    if not term.columns.issuperset(contrast.differences):  # the term is the same on both sides, and cancels
        return 0.0, term
    fixed = {**contrast.at, **contrast.differences}
    constant = 1.0
    averaged = []
    for covariate, key in term.parts:
        if covariate.column in fixed:
            constant *= fixed[covariate.column].get(key, 0.0)
        else:
            averaged.append((covariate, key))
    return constant, Term(tuple(averaged))
