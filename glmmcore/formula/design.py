"""A model's data as arrays: the response, the design matrix, the offset, the weights and the clusters.

They are still in the user's row order and units. `integration/problem.py` rearranges them for fitting.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmcore.errors import DataError, DataWarning, DesignError, FormulaError, warn
from glmmcore.families import Family
from glmmcore.formula.expressions import column_expression
from glmmcore.formula.fixed import FixedTerms, build_fixed, read_numbers
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import Formula
from glmmcore.formula.random import RandomTerm
from glmmcore.formula.structure import random_terms
from glmmcore.values import is_whole


@dataclass(frozen=True)
class Design:
    """The family and the data of one model. Every array has one entry for each row."""

    family: Family
    names: tuple[str, ...]  # of the fixed coefficients
    columns: tuple[np.ndarray, ...]  # of the fixed effects' design matrix, one for each name
    response: np.ndarray  # for a binomial model, the successes
    random: tuple[RandomTerm, ...]  # outermost first
    trials: np.ndarray | None = None  # None for a 0/1 response, and for a family without trials
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None  # None if every row has weight 1
    has_shares: bool = False  # whether the response was given as proportions, with the trials as weights

    @property
    def trial_counts(self) -> np.ndarray | float:
        """The trials of each row, or 1 if the design has none."""
        return 1.0 if self.trials is None else self.trials

    @property
    def frequency_weights(self) -> np.ndarray | None:
        """The weights of a discrete family, which say how many rows each row stands for; otherwise None."""
        return self.weights if self.family.is_discrete else None

    @property
    def typical_precision(self) -> float:
        """The mean of the precision weights, or 1 if the design has none.

        The weights of a continuous family are precision weights: each divides its row's dispersion. Their
        mean therefore only sets the units of the dispersion.
        """
        if self.weights is None or self.family.is_discrete:
            return 1.0
        return float(self.weights.mean())

    @property
    def variance_components(self) -> list[tuple[int, tuple[int, ...]]]:
        """The variance components: first every variance of a random effect, and then every correlation.

        Each is the position of its random term, with the index of one effect or the indices of two.
        """
        variances: list[tuple[int, tuple[int, ...]]] = []
        correlations: list[tuple[int, tuple[int, ...]]] = []
        for position, term in enumerate(self.random):
            variances += [(position, (effect,)) for effect in range(len(term.effects))]
            correlations += [(position, pair) for pair in term.pairs]
        return variances + correlations

    def rows(self, keep: np.ndarray) -> "Design":
        """The design of some of the rows, which are chosen by a mask or by their indices."""
        return replace(
            self,
            columns=tuple(column[keep] for column in self.columns),
            response=self.response[keep],
            random=tuple(term.rows(keep) for term in self.random),
            trials=None if self.trials is None else self.trials[keep],
            offset=None if self.offset is None else self.offset[keep],
            weights=None if self.weights is None else self.weights[keep],
        )

    def with_coefficients_fixed(self, values: dict[int, float]) -> "Design":
        """The design with some coefficients fixed, as {index: value}. Their columns move into the offset."""
        offset = self.offset
        for index, value in values.items():
            if value:
                offset = value * self.columns[index] + (0.0 if offset is None else offset)
        free = [index for index in range(len(self.names)) if index not in values]
        names = tuple(self.names[index] for index in free)
        columns = tuple(self.columns[index] for index in free)
        return replace(self, names=names, columns=columns, offset=offset)


class _Response(NamedTuple):
    """The fields of a `Design` that come from the left side of the formula."""

    values: np.ndarray
    trials: np.ndarray | None
    has_shares: bool


def build_design(
    formula: Formula, frame: Frame, family: Family, weights_column: str | None = None
) -> tuple[Design, FixedTerms, Frame]:
    """The design, the coding of its fixed terms, and the rows that it uses.

    Rows with no weight or no trials are dropped with a warning, and the design is built from the rest.
    """
    weights = None
    if weights_column is not None:
        weights = read_numbers(column_expression(weights_column), frame, {}, "Weights must be numeric.")
        frame.check_rows(weights < 0, weights, weights_column, "weights cannot be negative.")
        if not weights.all():
            frame = _drop_rows_with_zero(frame, weights, "a weight of 0")
            return build_design(formula, frame, family, weights_column)

    response, trials, has_shares = _read_response(formula, frame, family, weights)
    if trials is not None and not trials.all():
        frame = _drop_rows_with_zero(frame, trials, "no successes and no failures")
        return build_design(formula, frame, family, weights_column)
    _check_can_be_fitted(formula, family, response, trials)

    fixed, columns = build_fixed(formula, frame)
    random = random_terms(formula.bars, frame)
    offset = fixed.offset(frame)
    if has_shares or (weights is not None and (weights == 1).all()):
        weights = None
    design = Design(
        family, fixed.names, tuple(columns), response, random, trials, offset, weights, has_shares
    )
    return design, fixed, frame


def _read_response(formula: Formula, frame: Frame, family: Family, weights: np.ndarray | None) -> _Response:
    """The checked response, with its trials if `cbind` or the weights give them."""
    name = formula.response[0].text
    is_cbind = len(formula.response) == 2
    if is_cbind and not family.has_trials:
        raise FormulaError(
            f"cbind() is for the binomial family, not {family.name}. Give one response column."
        )
    if family.has_trials:
        advice = f'Say which is the event, as in ({name} == "yes") ~ ...'
    else:
        advice = "Convert the column."
    columns = [read_numbers(expression, frame, {}, advice) for expression in formula.response]

    # As in R's glm, whole-number weights beside a single binomial column are its trials.
    if family.has_trials and not is_cbind and weights is not None and is_whole(weights, weights).all():
        trials = np.rint(weights)
        return _Response(_successes_from_shares(name, frame, columns[0], trials), trials, has_shares=True)

    try:
        _check_response_values(formula, frame, family, columns)
    except DataError:
        if not family.is_discrete:
            raise
        # Rounding takes as long as a small fit, so it is tried only after the check has failed.
        columns = _round_near_integers(columns)
        _check_response_values(formula, frame, family, columns)
    return _Response(columns[0], columns[0] + columns[1] if is_cbind else None, has_shares=False)


def _round_near_integers(counts: list[np.ndarray]) -> list[np.ndarray]:
    """The counts, rounded where they miss a whole number by rounding error alone, as `share * cells` does."""
    totals = np.sum(np.abs(counts), axis=0)
    # Adding 0.0 turns −0.0 into 0.0.
    return [np.where(is_whole(column, totals), np.rint(column) + 0.0, column) for column in counts]


def _successes_from_shares(name: str, frame: Frame, shares: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The successes of each row: its proportion times its trials.

    It raises a DataError if a proportion is outside 0 to 1, or if the product is not a whole number.
    """
    is_out_of_range = (shares < 0) | (shares > 1)
    frame.check_rows(is_out_of_range, shares, name, "with its trials as weights, it is from 0 to 1.")
    frame.check_rows(
        ~is_whole(shares * trials, trials),
        shares,
        name,
        "times its weight, that is no whole number of successes. Give the shares with all their digits, or "
        "write cbind(successes, failures).",
    )
    return np.rint(shares * trials)


def _check_response_values(formula: Formula, frame: Frame, family: Family, columns: list[np.ndarray]) -> None:
    """Raise a DataError for the first row whose response the family does not allow."""
    for expression, values in zip(formula.response, columns, strict=True):
        if family.has_trials and len(columns) == 1:
            advice = (
                "a binomial response is 0 or 1. For counts, write cbind(successes, failures); for shares, "
                "give their whole numbers of trials as weights."
            )
            checks = [((values != 0) & (values != 1), advice)]
        else:
            checks = family.invalid(values)
        for is_invalid, problem in checks:
            frame.check_rows(is_invalid, values, expression.text, problem)


def _check_can_be_fitted(
    formula: Formula, family: Family, response: np.ndarray, trials: np.ndarray | None
) -> None:
    """Raise a DesignError if the response is constant, or has too few trials to show a dispersion."""
    if trials is None:
        is_constant = response.min() == response.max()
    else:
        is_constant = not response.any() or (response == trials).all()
    if is_constant:
        names = " and ".join(repr(expression.text) for expression in formula.response)
        raise DesignError(
            f"The response {names} is constant: every row has the same outcome, so there is nothing to fit."
        )
    if family.has_trials and family.has_dispersion and (trials is None or trials.max() < 2):
        raise DesignError(
            f"The {family.name} family needs rows of several trials, since a 0/1 row cannot be "
            "overdispersed. Sum the rows of each sample into cbind(successes, failures), or use the binomial "
            "family."
        )


def _drop_rows_with_zero(frame: Frame, amounts: np.ndarray, description: str) -> Frame:
    """The frame without the rows whose entry in `amounts` (weights or trials) is 0.

    A warning counts the dropped rows, as "rows with <description>". It raises a DataError if none is left.
    """
    if not amounts.any():
        raise DataError(f"Every row has {description}.")
    dropped = np.sum(amounts == 0)
    warn(f"Dropped {dropped} of {len(frame)} rows with {description}.", DataWarning, "dropped-rows")
    return frame.rows(amounts > 0)
