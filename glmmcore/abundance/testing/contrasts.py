"""Contrasts of the coefficients, stated in terms of the covariates so that their coding has no say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.regressors import Regressors, Term, spline

# The values of a covariate's columns in the design: by level, by a curve's place, or under None for a number.
Coding = Mapping[str | int | None, float]


@dataclass(frozen=True)
class Contrast:
    """How the log odds differ along some covariates, with others `at` a value, and averaged over the rest.

    With two `differences` it is a difference of differences. With none it is the log odds themselves.
    """

    differences: Mapping[str, Coding] = field(default_factory=dict)  # by column
    at: Mapping[str, Coding] = field(default_factory=dict)
    coefficients: Mapping[str, float] = field(default_factory=dict)  # by term, in place of all that


def coding(covariate: Covariate, value: str | float) -> Coding:
    """The covariate's columns at one of its levels, or at a number in the units that the model sees."""
    if isinstance(value, str):
        return {value: 1.0}
    if not covariate.knots:
        return {None: value}
    places = range(len(covariate.knots) - 1)
    return {place: spline(np.array([value]), covariate.knots, place).item() for place in places}


def difference(covariate: Covariate, value: str | float, against: str | float) -> Coding:
    """The covariate's columns at one value, less those at another."""
    first = coding(covariate, value)
    second = coding(covariate, against)
    return {key: first.get(key, 0.0) - second.get(key, 0.0) for key in {**first, **second}}


class ContrastMatrix:
    """Contrasts as rows of weights on the coefficients. Each weight is a constant times a column's mean."""

    def __init__(self, regressors: Regressors, contrasts: Sequence[Contrast]) -> None:
        self._weights = regressors.weights
        self._constants = np.zeros((len(contrasts), len(regressors.terms)))
        self._places = np.zeros(self._constants.shape, dtype=int)  # in `_columns`
        averaged = {"Intercept": (0, Term(()))}
        for row, contrast in enumerate(contrasts):
            for column, term in enumerate(regressors.terms):
                constant, rest = _split(contrast, term)
                if constant:
                    self._constants[row, column] = constant
                    self._places[row, column] = averaged.setdefault(rest.name, (len(averaged), rest))[0]
        self._columns = [term.values(regressors.rows) for _, term in averaged.values()]

    def averaged_over(self, is_used: np.ndarray | None = None) -> np.ndarray:
        """Contrast × coefficient, with each donor counting once in the means, over all rows or only some."""
        weights = self._weights if is_used is None or not is_used.any() else self._weights * is_used
        means = np.array([1.0, *(np.average(column, weights=weights) for column in self._columns[1:])])
        return self._constants * means[self._places]


def _split(contrast: Contrast, term: Term) -> tuple[float, Term]:
    """The constant of this term's weight in the contrast, and the product of covariates that is averaged."""
    if contrast.coefficients:
        return contrast.coefficients.get(term.name, 0.0), Term(())
    if not term.columns.issuperset(contrast.differences):  # the term is the same on both sides
        return 0.0, term
    fixed = {**contrast.at, **contrast.differences}
    constant = 1.0
    for covariate, level in term.parts:
        if covariate.column in fixed:
            constant *= fixed[covariate.column].get(level, 0.0)
    return constant, Term(tuple(part for part in term.parts if part[0].column not in fixed))
