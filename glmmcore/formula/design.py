"""A model's numbers, in the user's row order and units: response, columns, offset and clusters."""

from dataclasses import dataclass, replace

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
    family: Family
    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]
    response: np.ndarray
    random: tuple[RandomTerm, ...]  # outermost first
    trials: np.ndarray | None = None
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None
    has_shares: bool = False  # the response was given as shares, and its trials as weights

    @property
    def trial_counts(self) -> np.ndarray | float:
        return 1.0 if self.trials is None else self.trials

    @property
    def repeats(self) -> np.ndarray | None:
        """The weights, where they say how many rows each stands for."""
        return self.weights if self.family.is_discrete else None

    @property
    def typical_precision(self) -> float:
        """The mean weight, where weights divide the dispersion and so only set its units."""
        return 1.0 if self.weights is None or self.family.is_discrete else float(self.weights.mean())

    @property
    def spreads(self) -> list[tuple[int, tuple[int, ...]]]:
        """The term and the effects of each variance, and then of each correlation."""
        terms = list(enumerate(self.random))
        variances = [(position, (effect,)) for position, term in terms for effect in range(len(term.effects))]
        return [*variances, *((position, pair) for position, term in terms for pair in term.pairs)]

    def rows(self, keep: np.ndarray) -> "Design":
        return replace(
            self,
            columns=tuple(column[keep] for column in self.columns),
            response=self.response[keep],
            random=tuple(term.rows(keep) for term in self.random),
            trials=None if self.trials is None else self.trials[keep],
            offset=None if self.offset is None else self.offset[keep],
            weights=None if self.weights is None else self.weights[keep],
        )

    def holding(self, values: dict[int, float]) -> "Design":
        """The model in which the numbered coefficients are known."""
        offset = self.offset
        for index, value in values.items():
            if value:
                offset = value * self.columns[index] + (0.0 if offset is None else offset)
        free = [index for index in range(len(self.names)) if index not in values]
        names = tuple(self.names[index] for index in free)
        return replace(self, names=names, columns=tuple(self.columns[index] for index in free), offset=offset)


def _rounded(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Counts made from shares, as in `share * cells`, miss their whole numbers by rounding alone."""
    totals = np.sum(np.abs(parts), axis=0)
    return [np.where(is_whole(part, totals), np.rint(part) + 0.0, part) for part in parts]


def _response(
    formula: Formula, frame: Frame, family: Family, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """And its trials, where the formula or the weights give them; and whether the weights did."""
    name, is_pair = formula.response[0].text, len(formula.response) == 2
    if is_pair and not family.has_trials:
        raise FormulaError(
            f"cbind() is for the binomial family, not {family.name}. Give one response column."
        )
    advice = (
        f'Say which is the event, as in ({name} == "yes") ~ ...'
        if family.has_trials
        else "Convert the column."
    )
    parts = [read_numbers(part, frame, {}, advice) for part in formula.response]
    if family.has_trials and not is_pair and weights is not None and is_whole(weights, weights).all():
        trials = np.rint(weights)
        return _successes(name, frame, parts[0], trials), trials, True
    try:
        _check_response(formula, frame, family, parts)
    except DataError:
        if not family.is_discrete:
            raise
        parts = _rounded(parts)  # only now, since it takes as long as a small fit
        _check_response(formula, frame, family, parts)
    return parts[0], parts[0] + parts[1] if is_pair else None, False


def _successes(name: str, frame: Frame, shares: np.ndarray, trials: np.ndarray) -> np.ndarray:
    frame.refuse((shares < 0) | (shares > 1), shares, name, "with its trials as weights, it is from 0 to 1.")
    frame.refuse(
        ~is_whole(shares * trials, trials),
        shares,
        name,
        "times its weight, that is no whole number of successes. Give the shares with all their digits, or "
        "write cbind(successes, failures).",
    )
    return np.rint(shares * trials)


def _check_response(formula: Formula, frame: Frame, family: Family, parts: list[np.ndarray]) -> None:
    for expression, values in zip(formula.response, parts, strict=True):
        if family.has_trials and len(parts) == 1:
            advice = (
                "a binomial response is 0 or 1. For counts, write cbind(successes, failures); for shares, "
                "give their whole numbers of trials as weights."
            )
            faults = [((values != 0) & (values != 1), advice)]
        else:
            faults = family.invalid(values)
        for rows, problem in faults:
            frame.refuse(rows, values, expression.text, problem)


def _without_empty(frame: Frame, amounts: np.ndarray, lack: str) -> Frame:
    if not amounts.any():
        raise DataError(f"Every row has {lack}.")
    warn(f"Dropped {np.sum(amounts == 0)} of {len(frame)} rows with {lack}.", DataWarning, "dropped-rows")
    return frame.rows(amounts > 0)


def build_design(
    formula: Formula, frame: Frame, family: Family, weights_column: str | None = None
) -> tuple[Design, FixedTerms, Frame]:
    """Also returns the rows that were used."""
    weights = None
    if weights_column is not None:
        weights = read_numbers(column_expression(weights_column), frame, {}, "Weights must be numeric.")
        frame.refuse(weights < 0, weights, weights_column, "weights cannot be negative.")
        if not weights.all():
            return build_design(
                formula, _without_empty(frame, weights, "a weight of 0"), family, weights_column
            )
    response, trials, has_shares = _response(formula, frame, family, weights)
    if trials is not None and not trials.all():
        frame = _without_empty(frame, trials, "no successes and no failures")
        return build_design(formula, frame, family, weights_column)
    is_constant = (
        response.min() == response.max()
        if trials is None
        else not response.any() or (response == trials).all()
    )
    if is_constant:
        names = " and ".join(repr(part.text) for part in formula.response)
        raise DesignError(
            f"The response {names} is constant: every row has the same outcome, so there is nothing to fit."
        )
    if family.has_trials and family.has_dispersion and (trials is None or trials.max() < 2):
        raise DesignError(
            f"The {family.name} family needs rows of several trials, since a 0/1 row cannot be "
            "overdispersed. Sum the rows of each sample into cbind(successes, failures), or use the binomial "
            "family."
        )
    fixed, columns = build_fixed(formula, frame)
    random, offset = random_terms(formula.bars, frame), fixed.offset(frame)
    if has_shares or (weights is not None and (weights == 1).all()):
        weights = None
    design = Design(
        family, fixed.names, tuple(columns), response, random, trials, offset, weights, has_shares
    )
    return design, fixed, frame
