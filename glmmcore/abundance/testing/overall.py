"""The overall test: whether a composition differs at all. Its parts are cell types or lineages.

The test rests on each part's effect on its log share, less the parts' mean. Adding the same to all of them,
as a difference in depth or in spread does, changes nothing. docs/method.md gives the reasoning.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.abundance.testing.compare import q_values, t_test
from glmmcore.abundance.testing.fits import select_outcomes
from glmmcore.abundance.testing.log_shares import LogShareEffects
from glmmcore.abundance.testing.moderation import moderate

# p-values are capped here before they are combined: the Cauchy quantile of 1 would outweigh any evidence.
LARGEST_P = 0.99


class Deviations(NamedTuple):
    """Each part's effect less the precision-weighted mean of all parts, for one contrast."""

    values: np.ndarray
    contributions: np.ndarray  # part × donor, as in `LogShareEffects`
    variances: np.ndarray  # robust and not moderated, but no less than the sampling variance
    p_values: np.ndarray  # of a moderated t test that the deviation is zero
    df: float  # the median over the parts


def overall_test(effects: Sequence[LogShareEffects]) -> tuple[float, float]:
    """The statistic, which is standard Cauchy, and its p-value. `effects` has an entry for each contrast.

    Each contrast has one test for many small changes and one, Simes's, for a few large ones. The mean of
    their Cauchy quantiles keeps its tail however they depend on each other (Liu and Xie 2020).
    """
    p_values = []
    for contrast_effects in effects:
        is_known = ~np.isnan(contrast_effects.values)
        if is_known.sum() > 1:
            deviations = deviations_from_mean(select_outcomes(contrast_effects, is_known))
            simes_p_value = q_values(deviations.p_values).min()
            p_values += [_sum_of_squares_p_value(deviations), simes_p_value]
    if not p_values:
        return np.nan, np.nan
    cauchy_quantiles = 1 / np.tan(np.pi * np.clip(p_values, 1e-300, LARGEST_P))
    statistic = float(np.mean(cauchy_quantiles))
    return statistic, float(np.arctan2(1, statistic) / np.pi)


def deviations_from_mean(effects: LogShareEffects) -> Deviations:
    """How far each part's effect lies from the parts' weighted mean, with a test of each."""
    moderated_variances, _ = moderate(effects.robust_variance, effects.df, effects.sampling_variance)
    weights = 1 / moderated_variances
    weights /= weights.sum()

    def variance_less_mean(variances: np.ndarray) -> np.ndarray:
        """The variance of each of some independent values, once their weighted mean is subtracted."""
        return variances * (1 - 2 * weights) + weights**2 @ variances

    values = effects.values - weights @ effects.values
    contributions = effects.contributions - weights @ effects.contributions
    variances = (contributions**2).sum(axis=1) + variance_less_mean(effects.unattributed_variance)
    sampling_variances = variance_less_mean(effects.sampling_variance)
    test_variances, test_df = moderate(variances, effects.df, sampling_variances)
    test = t_test(values, test_variances, test_df, np.isinf(effects.limits), effects.limits)
    return Deviations(
        values=values,
        contributions=contributions,
        variances=np.maximum(variances, sampling_variances),
        p_values=test["p_value"],
        df=float(np.median(effects.df)),
    )


def _sum_of_squares_p_value(deviations: Deviations) -> float:
    """The p-value of Box's F test for the weighted sum of the squared deviations.

    Each weight is 1/(df·variance + deviation²): the inverse of the part's total sum of squares under the null
    hypothesis, with the deviation itself counted as noise.
    """
    values, contributions, variances, _, df = deviations
    weights = 1 / (df * variances + values**2)
    f_value = weights @ values**2 / (weights @ variances)

    # The numerator's degrees of freedom are Huynh and Feldt's, which allow for the parts' correlation. XX'
    # and X'X have the same eigenvalues but for zeros, so the smaller is used.
    scaled = np.column_stack([contributions, values / np.sqrt(df)]) * np.sqrt(weights)[:, None]
    gram = scaled @ scaled.T if len(scaled) < scaled.shape[1] else scaled.T @ scaled
    uncorrected_df = np.trace(gram) ** 2 / max((gram**2).sum(), 1e-300)
    corrected_df = ((df + 2) * uncorrected_df - 2) / max(df + 1 - uncorrected_df, 1e-9)
    numerator_df = np.clip(corrected_df, 1, values.size - 1)
    return float(special.fdtrc(numerator_df, numerator_df * df, f_value))
