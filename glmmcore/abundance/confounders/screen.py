"""Which candidates are worth a refit. Least squares on the samples' log odds decides, and is never quoted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.checks.likeness import indicators
from glmmcore.abundance.confounders.candidates import Candidate
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import DONOR, group_codes, unit_columns
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors

SAME_RANKS = 0.95  # the rank correlation from which two numbers are one, as age and year of birth are
SAME_SHARE = 0.999  # a correlation that only rounding keeps from 1


class RoughFits(NamedTuple):
    """By outcome."""

    remainders: np.ndarray  # the part of its effect that is left
    p_values: np.ndarray  # of the column's own effect, as if the samples were independent


class Screen:
    """The design with a row for each sample, in which each donor counts once."""

    def __init__(self, regressors: Regressors) -> None:
        self._regressors = regressors
        rows = regressors.rows
        self._sample_of = group_codes(rows, unit_columns(rows))
        self.samples = rows.iloc[np.unique(self._sample_of, return_index=True)[1]].reset_index(drop=True)
        self._donors = pd.factorize(self.samples[DONOR])[0]
        self._weights = 1 / np.bincount(self._donors)[self._donors]
        sums = self._by_sample(regressors.matrix().T * regressors.weights)
        design = (sums / np.maximum(sums[0], 1e-300)).T
        # Centred and scaled, so that no origin or unit has a say. A difference has no intercept to mend.
        self._scales = np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), 1.0)
        self._design = (design - design.mean(axis=0)) / self._scales
        self._design[:, 0] = 1.0

    def _by_sample(self, values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._sample_of, row) for row in values])

    def _designs(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The samples for which a column is known, and their design without it and with it."""
        is_known = values.notna().to_numpy()
        if is_text(values):
            columns = indicators(values.array.codes[is_known])[:, 1:]
        else:
            numbers = values.to_numpy()[is_known]
            columns = (numbers - numbers.mean()) / numbers.std()
        return is_known, self._design[is_known], np.column_stack([self._design[is_known], columns])

    def _contrasts(self, comparison: Comparison) -> np.ndarray:
        contrasts = ContrastMatrix(self._regressors, comparison.contrasts).averaged_over() / self._scales
        return contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)

    def association(self, values: pd.Series, comparison: Comparison) -> float:
        """The p-value of a column's going with a comparison, beyond the covariates, by Wilks's lambda.

        It is 1 for a column that the model could not take, as a finer coding of the question is.
        """
        is_known, plain, adjusted = self._designs(values)
        terms = plain.shape[1]
        added = adjusted.shape[1] - terms
        roots = np.sqrt(self._weights[is_known])[:, None]
        rank = np.linalg.matrix_rank(plain)
        if np.linalg.matrix_rank(adjusted) < rank + added:
            return 1.0

        contrasts = self._contrasts(comparison)
        if not np.allclose(contrasts @ np.linalg.pinv(plain) @ plain, contrasts):  # known on one side only
            return 1.0
        before = contrasts @ np.linalg.pinv(roots * plain)
        after = contrasts @ np.linalg.pinv(roots * adjusted)[:terms]
        inflation = np.linalg.slogdet(after @ after.T)[1] - np.linalg.slogdet(before @ before.T)[1]
        is_within = any(side.covariate.varies_by != "donor" for side in comparison.sides)
        units = is_known.sum() if is_within else np.unique(self._donors[is_known]).size
        if units <= rank + added:
            return 1.0
        bartlett = units - rank + (len(contrasts) - added - 1) / 2
        return float(special.chdtrc(added * len(contrasts), max(bartlett * inflation, 0.0)))

    def restates(self, values: pd.Series, comparison: Comparison) -> bool:
        """Whether the column and the question are one trait, of which at least one is a number.

        Such are a score of severity that no control reaches, and bands of the age that is asked about.
        """
        for covariate, level, against in comparison.sides:
            asked = self.samples[covariate.column]
            if not covariate.levels and is_text(values):
                is_same = _are_apart(asked, values)
            elif not covariate.levels:
                is_same = abs(asked[values.notna()].rank().corr(values.rank())) >= SAME_RANKS
            else:
                groups = asked.where(asked.isin([level, against])) if level else asked
                is_same = not is_text(values) and _are_apart(values, groups)
            if is_same:
                return True
        return False

    def without_shares(self, candidates: Sequence[Candidate], outcomes: Sequence[Outcome]) -> list[Candidate]:
        """The candidates less any that is an outcome's own share, such as a column of percentages."""
        events, trials = (self._by_sample(part) for part in self._regressors.counts(outcomes))
        shares = pd.DataFrame((events / np.where(trials > 0, trials, np.nan)).T)

        def is_share(values: pd.Series) -> bool:
            with np.errstate(all="ignore"):  # a share that never varies has no correlation
                return bool((shares.corrwith(values.reset_index(drop=True)).abs() >= SAME_SHARE).any())

        return [
            candidate
            for candidate in candidates
            if is_text(candidate.values) or not is_share(candidate.values)
        ]

    def rough_fits(self, values: pd.Series, comparison: Comparison, outcomes: Sequence[Outcome]) -> RoughFits:
        """About what allowing for a column would do to each outcome."""
        is_known, plain, adjusted = self._designs(values)
        terms = plain.shape[1]
        contrasts = self._contrasts(comparison)
        precision = np.linalg.inv(contrasts @ np.linalg.pinv(plain.T @ plain) @ contrasts.T)
        events, trials = (self._by_sample(part)[:, is_known] for part in self._regressors.counts(outcomes))
        log_odds = np.log((events + 0.5) / (trials - events + 0.5))
        # A sample that could hardly have had one such cell says little.
        expected = trials * (events.sum(axis=1) / np.maximum(trials.sum(axis=1), 1))[:, None]
        all_roots = np.sqrt(self._weights[is_known] * expected / (1 + expected))

        remainders = []
        unexplained = []
        for response, roots in zip(log_odds, all_roots, strict=True):
            before, squares_before = _least_squares(plain, response, roots)
            after, squares_after = _least_squares(adjusted, response, roots)
            remainders.append(remainder(contrasts @ before, contrasts @ after[:terms], precision))
            unexplained.append(squares_after / squares_before if squares_after < squares_before else 1.0)
        added = adjusted.shape[1] - terms
        p_values = special.betainc(max(len(plain) - terms - added, 1) / 2, added / 2, unexplained)
        return RoughFits(np.array(remainders), p_values)


def _least_squares(design: np.ndarray, response: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the residual sum of squares, given the square roots of the weights."""
    coefficients = np.linalg.lstsq(roots[:, None] * design, roots * response)[0]
    return coefficients, float(np.sum((roots * (response - design @ coefficients)) ** 2))


def remainder(before: np.ndarray, after: np.ndarray, precision: np.ndarray) -> float:
    """The part of an effect that is left, which is negative if it is reversed.

    For a curve, it is the multiple of the old curve that comes nearest to the new one.
    """
    size = before @ precision @ before
    return float(after @ precision @ before / size) if size > 0 else 1.0


def _are_apart(numbers: pd.Series, groups: pd.Series) -> bool:
    """Whether no two groups' ranges of these numbers overlap."""
    ranges = numbers.groupby(groups, observed=True).agg(["min", "max"]).dropna().sort_values("min")
    return bool((ranges["min"].to_numpy()[1:] > ranges["max"].to_numpy()[:-1]).all())
