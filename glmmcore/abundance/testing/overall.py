"""Whether a composition differs at all.

The test rests on each part's effect on its log share, less the parts' mean. Adding the same to all of them,
as a difference in depth or in spread does, changes nothing. docs/calibration.md gives the reasoning.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.abundance.testing.compare import q_values, t_test
from glmmcore.abundance.testing.fits import of_outcomes
from glmmcore.abundance.testing.log_shares import LogEffects
from glmmcore.abundance.testing.moderation import moderate

LARGEST_P = 0.99  # the Cauchy quantile of a p-value of 1 would outweigh any evidence


class Departures(NamedTuple):
    """Of each part from the weighted mean of all, in one comparison."""

    values: np.ndarray
    by_donor: np.ndarray  # part × donor
    variances: np.ndarray
    p_values: np.ndarray
    df: float


def departures(effects: LogEffects) -> Departures:
    weights = 1 / moderate(effects.robust, effects.df, effects.sampling)[0]
    weights /= weights.sum()

    def of_difference(variances: np.ndarray) -> np.ndarray:
        return variances * (1 - 2 * weights) + weights**2 @ variances

    values = effects.values - weights @ effects.values
    by_donor = effects.by_donor - weights @ effects.by_donor
    unseen = np.maximum(effects.robust - (effects.by_donor**2).sum(axis=1), 0)  # as of a group of one
    variances = (by_donor**2).sum(axis=1) + of_difference(unseen)
    least = of_difference(effects.sampling)
    test = t_test(values, *moderate(variances, effects.df, least), np.isinf(effects.limits), effects.limits)
    df = float(np.median(effects.df))
    return Departures(values, by_donor, np.maximum(variances, least), test["p_value"], df)


def _of_all_together(found: Departures) -> float:
    """Box's F for the sum of the squared departures, each over its whole spread were there no effect."""
    values, parts, variances, _, df = found
    weights = 1 / (df * variances + values**2)
    scaled = np.column_stack([parts, values / np.sqrt(df)]) * np.sqrt(weights)[:, None]
    gram = scaled @ scaled.T if len(scaled) < scaled.shape[1] else scaled.T @ scaled
    seen = np.trace(gram) ** 2 / max((gram**2).sum(), 1e-300)
    # Huynh and Feldt's estimate of how many independent directions the parts vary in.
    directions = np.clip(((df + 2) * seen - 2) / max(df + 1 - seen, 1e-9), 1, values.size - 1)
    return float(special.fdtrc(directions, directions * df, weights @ values**2 / (weights @ variances)))


def overall_test(effects: Sequence[LogEffects]) -> tuple[float, float]:
    """The statistic, which is standard Cauchy, and its p-value. `effects` has those of each comparison.

    Each comparison has one test for many small changes and one, Simes's, for a few large ones. The mean of
    their Cauchy quantiles keeps its tail however they depend on each other (Liu and Xie 2020).
    """
    p_values = []
    for effect in effects:
        if (known := ~np.isnan(effect.values)).sum() > 1:
            found = departures(of_outcomes(effect, known))
            p_values += [_of_all_together(found), q_values(found.p_values).min()]
    if not p_values:
        return np.nan, np.nan
    statistic = float(np.mean(1 / np.tan(np.pi * np.clip(p_values, 1e-300, LARGEST_P))))
    return statistic, float(np.arctan2(1, statistic) / np.pi)
