"""How far a random term's effects are from normal, and what that does to the estimate of their variance."""

from typing import Any, NamedTuple

import numpy as np


class Shape(NamedTuple):
    """Numbers, or arrays by outcome."""

    inflation: Any  # of the variance of σ̂², over its value for normal effects
    bias: Any  # how far σ̂² may fall short of σ², in standard errors

    def cutoffs(self, quantile: float) -> tuple[Any, Any]:
        """For the likelihood ratio below and above the estimate. The bias widens one side and never
        narrows the other."""
        root = quantile * self.inflation**0.5
        return (root + np.maximum(-self.bias, 0.0)) ** 2, (root + np.maximum(self.bias, 0.0)) ** 2


NORMAL = Shape(1.0, 0.0)


def measure_shape(
    derivatives: np.ndarray, weights: np.ndarray, residual_weights: np.ndarray, variance: Any
) -> Shape:
    """From the first four derivatives of each cluster's log-likelihood in its mean; `weights` is minus
    the second. A cluster with no residual weight plays no part."""
    (score, _, third, fourth), dot = derivatives, np.vecdot
    weights = np.maximum(weights, 1e-100)
    shares = residual_weights / residual_weights.sum(axis=-1, keepdims=True)
    count = np.maximum(1 / dot(shares, shares), 4.0)  # effective; the fourth moment's correction needs four
    residuals = score / np.sqrt(np.maximum(residual_weights, 1e-300))
    residuals -= dot(shares, residuals)[..., None]
    weighted = shares * residuals * residuals
    varies = weighted.sum(axis=-1) > 0
    spread = weighted.sum(axis=-1) + ~varies
    skewness = dot(weighted, residuals) / spread**1.5 * (count * (count - 1)) ** 0.5 / (count - 2)
    kurtosis = dot(weighted, residuals * residuals) / spread**2 - 3
    kurtosis = ((count + 1) * kurtosis + 6) * (count - 1) / ((count - 2) * (count - 3))
    # Small counts skew a residual even when effects are normal. These terms take that part out again.
    skewness += dot(shares, third / weights**1.5)
    kurtosis += dot(shares, (fourth + 4 * score * third) / weights**2)
    # A sample that missed its tail hides its kurtosis but still leans, so add what a Gamma of this skew has.
    excess = np.maximum(kurtosis + 1.5 * skewness**2, 0.0)

    # A cluster of all zeros is given a normal tail. With z = a/σ ~ N(mean, left) given the data, a skewness γ
    # would have added γ/6 · Cov(z², z³ − 3z) to its z².
    variance = np.asarray(variance)[..., None]
    mean, learnt = np.sqrt(variance) * score, np.minimum(variance * weights, 1.0)
    left = 1 - learnt
    shortfall = skewness * dot(mean * left, mean * mean + 2 * left - 1)
    return Shape(1 + varies * excess / 2, varies * shortfall / np.sqrt(2 * dot(learnt, learnt)))
