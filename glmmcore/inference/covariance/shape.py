"""How far a random term's effects are from normal, and what that does to the estimate of their variance."""

import math
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    inflation: float  # of the variance of σ̂², over its value for normal effects
    bias: float  # how far σ̂² may fall short of σ², in standard errors

    def cutoffs(self, quantile: float) -> tuple[float, float]:
        """For the likelihood ratio below and above the estimate. The bias widens one side and never
        narrows the other."""
        root = quantile * math.sqrt(self.inflation)
        return (root + max(-self.bias, 0.0)) ** 2, (root + max(self.bias, 0.0)) ** 2


NORMAL = Shape(1.0, 0.0)


def measure_shape(
    derivatives: np.ndarray, weights: np.ndarray, residual_weights: np.ndarray, variance: float
) -> Shape:
    """From the first four derivatives of each cluster's log-likelihood in its mean; `weights` is minus
    the second."""
    score, _, third, fourth = derivatives
    shares = residual_weights / residual_weights.sum()
    count = max(1 / shares.dot(shares), 4.0)  # effective; the fourth moment's correction needs four
    residuals = score / np.sqrt(residual_weights)
    residuals -= shares.dot(residuals)
    weighted = shares * residuals * residuals
    if not (spread := float(weighted.sum())) > 0:
        return NORMAL
    skewness = weighted.dot(residuals) / spread**1.5 * math.sqrt(count * (count - 1)) / (count - 2)
    kurtosis = weighted.dot(residuals * residuals) / spread**2 - 3
    kurtosis = ((count + 1) * kurtosis + 6) * (count - 1) / ((count - 2) * (count - 3))
    # Small counts skew a residual even when effects are normal. These terms take that part out again.
    skewness += shares.dot(third / weights**1.5)
    kurtosis += shares.dot((fourth + 4 * score * third) / weights**2)
    # A sample that missed its tail hides its kurtosis but still leans, so add what a Gamma of this skew has.
    inflation = 1 + max(kurtosis + 1.5 * skewness**2, 0.0) / 2

    # A cluster of all zeros is given a normal tail. With z = a/σ ~ N(mean, left) given the data, a skewness γ
    # would have added γ/6 · Cov(z², z³ − 3z) to its z².
    mean, learnt = math.sqrt(variance) * score, np.minimum(variance * weights, 1.0)
    left = 1 - learnt
    shortfall = skewness * (mean * left).dot(mean * mean + 2 * left - 1)
    return Shape(float(inflation), float(shortfall / math.sqrt(2 * learnt.dot(learnt))))
