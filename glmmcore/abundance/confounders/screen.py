"""A quick screen for the candidate confounders that are worth refitting the mixed models with.

It uses least squares on the samples' empirical log odds. Its numbers only select the candidates to refit,
and are never reported.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.checks.manova import indicators
from glmmcore.abundance.confounders.candidates import Candidate
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import DONOR, group_codes, unit_columns
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors

# From this rank correlation on, two numbers are taken for one trait, as age and year of birth are. A rule of
# thumb: a lower value would pass over strong confounders.
SAME_TRAIT_CORRELATION = 0.95
# From this correlation on, a column is taken for an outcome's own share, which only rounding keeps from 1.
SAME_SHARE_CORRELATION = 0.999


class RoughFits(NamedTuple):
    """The approximate result of adjusting for a column. Each array has an entry for each outcome."""

    remaining_fractions: np.ndarray  # the fraction of the comparison's effect that is left
    p_values: np.ndarray  # of the column's own effect, as if the samples were independent


class Screen:
    """The study's design with one row for each sample, weighted so that each donor counts once.

    In its methods, the *column* is a candidate confounder, and `values` has its value for each row of
    `samples`.
    """

    def __init__(self, regressors: Regressors) -> None:
        """Average the rows of the model's design within each sample."""
        self._regressors = regressors
        rows = regressors.rows
        self._sample_of_row = group_codes(rows, unit_columns(rows))
        _, first_rows = np.unique(self._sample_of_row, return_index=True)
        self.samples = rows.iloc[first_rows].reset_index(drop=True)
        self._donors = pd.factorize(self.samples[DONOR])[0]
        self._weights = 1 / np.bincount(self._donors)[self._donors]

        sums = self._sum_by_sample(regressors.matrix().T * regressors.weights)
        total_weights = np.maximum(sums[0], 1e-300)  # the first column is the intercept
        design = (sums / total_weights).T
        # The columns are standardised, so that no origin or unit matters. Centring changes only the
        # intercept, which a difference does not involve.
        self._scales = np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), 1.0)
        self._design = (design - design.mean(axis=0)) / self._scales
        self._design[:, 0] = 1.0

    def _sum_by_sample(self, values: np.ndarray) -> np.ndarray:
        """The sums within each sample, as k × sample, of `values` that are k × row of the model's design."""
        return np.array([np.bincount(self._sample_of_row, of_rows) for of_rows in values])

    def _sample_counts(self, outcomes: Sequence[Outcome]) -> tuple[np.ndarray, np.ndarray]:
        """The events and the trials, each as outcome × sample."""
        events, trials = self._regressors.counts(outcomes)
        return self._sum_by_sample(events), self._sum_by_sample(trials)

    def _designs(self, values: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mask of the samples for which a column is known, and their design without it and with it."""
        is_known = values.notna().to_numpy()
        if is_text(values):
            new_columns = indicators(values.array.codes[is_known])[:, 1:]
        else:
            numbers = values.to_numpy()[is_known]
            new_columns = (numbers - numbers.mean()) / numbers.std()
        unadjusted = self._design[is_known]
        return is_known, unadjusted, np.column_stack([unadjusted, new_columns])

    def _contrasts(self, comparison: Comparison) -> np.ndarray:
        """The comparison's contrasts for the standardised columns, each of length 1."""
        contrasts = ContrastMatrix(self._regressors, comparison.contrasts).averaged_over() / self._scales
        return contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)

    def association_p_value(self, values: pd.Series, comparison: Comparison) -> float:
        """The p-value for a column's association with a comparison, given the other covariates.

        The test is of Wilks's lambda, by Bartlett's chi-square approximation. Lambda is the reciprocal of
        the factor by which the column inflates the contrasts' variance. The p-value is 1 for a column that
        could not be added to the model: one that is aliased with the covariates (such as a finer coding of
        the groups), that is known for too few donors or samples, or whose missing values leave the comparison
        inestimable.
        """
        is_known, unadjusted, adjusted = self._designs(values)
        term_count = unadjusted.shape[1]
        added_count = adjusted.shape[1] - term_count
        rank = np.linalg.matrix_rank(unadjusted)
        if np.linalg.matrix_rank(adjusted) < rank + added_count:
            return 1.0
        contrasts = self._contrasts(comparison)
        is_estimable = np.allclose(contrasts @ np.linalg.pinv(unadjusted) @ unadjusted, contrasts)
        if not is_estimable:  # as when the column is known for only one of the groups
            return 1.0
        is_within_donors = any(side.covariate.varies_by != "donor" for side in comparison.sides)
        unit_count = is_known.sum() if is_within_donors else np.unique(self._donors[is_known]).size
        if unit_count <= rank + added_count:
            return 1.0

        # Contrast × sample: each estimate as a weighted sum of the responses.
        root_weights = np.sqrt(self._weights[is_known])[:, None]
        before = contrasts @ np.linalg.pinv(root_weights * unadjusted)
        after = contrasts @ np.linalg.pinv(root_weights * adjusted)[:term_count]
        log_inflation = np.linalg.slogdet(after @ after.T)[1] - np.linalg.slogdet(before @ before.T)[1]
        bartlett_factor = unit_count - rank + (len(contrasts) - added_count - 1) / 2
        statistic = max(bartlett_factor * log_inflation, 0.0)
        return float(special.chdtrc(added_count * len(contrasts), statistic))

    def is_same_trait(self, values: pd.Series, comparison: Comparison) -> bool:
        """Whether the column only restates the covariate that is compared.

        A number and a grouping do so if the groups' ranges of the number do not overlap, as with a score of
        severity that no control reaches, or bands of the age that is tested. Two numbers do so if their rank
        correlation is near ±1. For two groupings the result is False.
        """
        for covariate, level, against in comparison.sides:
            compared = self.samples[covariate.column]
            if covariate.levels:
                groups = compared.where(compared.isin([level, against])) if level else compared
                is_same = not is_text(values) and _have_disjoint_ranges(values, groups)
            elif is_text(values):
                is_same = _have_disjoint_ranges(compared, values)
            else:
                rank_correlation = compared[values.notna()].rank().corr(values.rank())
                is_same = abs(rank_correlation) >= SAME_TRAIT_CORRELATION
            if is_same:
                return True
        return False

    def without_shares(self, candidates: Sequence[Candidate], outcomes: Sequence[Outcome]) -> list[Candidate]:
        """The candidates less any that is an outcome's own share, such as a column of percentages."""
        events, trials = self._sample_counts(outcomes)
        shares = pd.DataFrame((events / np.where(trials > 0, trials, np.nan)).T)

        def is_share(values: pd.Series) -> bool:
            if is_text(values):
                return False
            with np.errstate(all="ignore"):  # a share that never varies has no correlation
                correlations = shares.corrwith(values.reset_index(drop=True))
            return bool((correlations.abs() >= SAME_SHARE_CORRELATION).any())

        return [candidate for candidate in candidates if not is_share(candidate.values)]

    def rough_fits(self, values: pd.Series, comparison: Comparison, outcomes: Sequence[Outcome]) -> RoughFits:
        """The approximate result of adjusting each outcome for a column, by weighted least squares."""
        is_known, unadjusted, adjusted = self._designs(values)
        term_count = unadjusted.shape[1]
        contrasts = self._contrasts(comparison)
        precision = np.linalg.inv(contrasts @ np.linalg.pinv(unadjusted.T @ unadjusted) @ contrasts.T)

        events, trials = (counts[:, is_known] for counts in self._sample_counts(outcomes))
        log_odds = np.log((events + 0.5) / (trials - events + 0.5))
        # A sample gets little weight if, at the outcome's overall share, it expects much less than one event.
        overall_shares = events.sum(axis=1) / np.maximum(trials.sum(axis=1), 1)
        expected_events = trials * overall_shares[:, None]
        root_weights = np.sqrt(self._weights[is_known] * expected_events / (1 + expected_events))

        fractions = []
        rss_ratios = []  # of the residual sums of squares, with the column and without
        for response, roots in zip(log_odds, root_weights, strict=True):
            before, rss_before = _least_squares(unadjusted, response, roots)
            after, rss_after = _least_squares(adjusted, response, roots)
            fractions.append(
                remaining_fraction(contrasts @ before, contrasts @ after[:term_count], precision)
            )
            rss_ratios.append(rss_after / rss_before if rss_after < rss_before else 1.0)

        # The F test of the column, in its form as a beta distribution.
        added_count = adjusted.shape[1] - term_count
        residual_df = max(len(unadjusted) - term_count - added_count, 1)
        p_values = special.betainc(residual_df / 2, added_count / 2, rss_ratios)
        return RoughFits(np.array(fractions), p_values)


def _least_squares(
    design: np.ndarray, response: np.ndarray, root_weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """The coefficients and the residual sum of squares, given the square roots of the weights."""
    coefficients = np.linalg.lstsq(root_weights[:, None] * design, root_weights * response)[0]
    residuals = root_weights * (response - design @ coefficients)
    return coefficients, float(np.sum(residuals**2))


def remaining_fraction(before: np.ndarray, after: np.ndarray, precision: np.ndarray) -> float:
    """The fraction of an effect that is left after adjustment, which is negative if it is reversed.

    A curve has several coefficients. Its fraction is the multiple of the old curve that comes nearest to the
    new one, with distances measured by the old estimate's `precision` (its inverse covariance).
    """
    squared_size = before @ precision @ before
    return float(after @ precision @ before / squared_size) if squared_size > 0 else 1.0


def _have_disjoint_ranges(numbers: pd.Series, groups: pd.Series) -> bool:
    """Whether no two groups' ranges of these numbers overlap."""
    ranges = numbers.groupby(groups, observed=True).agg(["min", "max"]).dropna().sort_values("min")
    return bool((ranges["min"].to_numpy()[1:] > ranges["max"].to_numpy()[:-1]).all())
