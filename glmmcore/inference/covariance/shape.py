"""How far a random term's effects are from normal, and what that does to the estimate of their variance σ².

Kurtosis makes σ̂² vary more. Skewness biases it where some clusters have all successes or none.
docs/estimation.md gives the reasoning, under "Variances".
"""

from typing import Any, NamedTuple

import numpy as np


class Shape(NamedTuple):
    """The two corrections to the interval of σ². Each is a number, or an array by outcome."""

    inflation: Any  # the variance of σ̂², divided by the value that it has for normal effects
    bias: Any  # how far σ̂² may fall short of σ², in standard errors

    def cutoffs(self, quantile: float) -> tuple[Any, Any]:
        """The likelihood ratios at which the interval ends, below and above the estimate.

        For normal effects both are the square of the normal `quantile`. The bias widens one side, and never
        narrows the other.
        """
        widened = quantile * self.inflation**0.5
        below = (widened + np.maximum(-self.bias, 0.0)) ** 2
        above = (widened + np.maximum(self.bias, 0.0)) ** 2
        return below, above


NORMAL_SHAPE = Shape(inflation=1.0, bias=0.0)


def measure_shape(
    derivatives: np.ndarray, weights: np.ndarray, residual_weights: np.ndarray, variance: Any
) -> Shape:
    """The corrections for one random intercept, whose estimated variance is `variance`.

    `derivatives` has the first four derivatives of each cluster's log-likelihood in its mean, and `weights`
    is minus the second. `residual_weights` are the variances of the first, which is the cluster's score. A
    cluster with no residual weight plays no part. The last axis of every array is the clusters.
    """
    score, _, third, fourth = derivatives
    weights = np.maximum(weights, 1e-100)
    shares = residual_weights / residual_weights.sum(axis=-1, keepdims=True)
    residuals = score / np.sqrt(np.maximum(residual_weights, 1e-300))
    skewness, kurtosis, varies = _skewness_and_kurtosis(residuals, shares)

    # Small counts skew a residual even when effects are normal. These terms take that part out again.
    skewness += np.vecdot(shares, third / weights**1.5)
    kurtosis += np.vecdot(shares, (fourth + 4 * score * third) / weights**2)
    # A sample with no value from a long tail shows too little kurtosis, but is still skewed. So add the
    # excess kurtosis of a Gamma distribution with this skewness.
    excess_kurtosis = np.maximum(kurtosis + 1.5 * skewness**2, 0.0)

    # Where the data hardly bound a cluster's effect a, as with all zeros, the model fills in a normal tail.
    # Given the data, the standardised effect z = a/σ is normal with the mean and variance below. If the
    # effects had the skewness g, the expected z² would be larger by g/6 · Cov(z², z³ − 3z).
    variance = np.asarray(variance)[..., None]
    z_mean = np.sqrt(variance) * score
    reliability = np.minimum(variance * weights, 1.0)
    z_variance = 1 - reliability
    shortfall = skewness * np.vecdot(z_mean * z_variance, z_mean * z_mean + 2 * z_variance - 1)
    standard_error = np.sqrt(2 * np.vecdot(reliability, reliability))  # of the sum of those z²
    return Shape(inflation=1 + varies * excess_kurtosis / 2, bias=varies * shortfall / standard_error)


def _skewness_and_kurtosis(residuals: np.ndarray, shares: np.ndarray) -> tuple[Any, Any, Any]:
    """The weighted skewness and excess kurtosis of the residuals, and whether those vary at all.

    Both have the usual corrections for a small sample, at the effective number of clusters.
    """
    count = np.maximum(1 / np.vecdot(shares, shares), 4.0)  # the kurtosis's correction needs four
    centred = residuals - np.vecdot(shares, residuals)[..., None]
    weighted_squares = shares * centred * centred
    variance = weighted_squares.sum(axis=-1)
    varies = variance > 0
    variance = variance + ~varies  # 1 in place of 0, to divide by
    skewness = np.vecdot(weighted_squares, centred) / variance**1.5
    kurtosis = np.vecdot(weighted_squares, centred * centred) / variance**2 - 3
    skewness = skewness * (count * (count - 1)) ** 0.5 / (count - 2)
    kurtosis = ((count + 1) * kurtosis + 6) * (count - 1) / ((count - 2) * (count - 3))
    return skewness, kurtosis, varies
