"""The negative binomial family: Poisson counts whose means vary as a Gamma distribution."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import LogDensity, Trials
from glmmcore.families.overdispersed import Overdispersed
from glmmcore.numerics.rising import log_rising

MAX_EXPONENT = 700  # a float overflows a little above e to this power


class NegativeBinomial(Overdispersed):
    """The negative binomial with the log link. Its variance is μ + φμ², for a mean μ and a dispersion φ.

    The Gamma distribution of the Poisson means has the shape 1/φ.
    """

    name = "negative-binomial"

    def excess(self, mean: np.ndarray, trials: Trials) -> np.ndarray:
        return mean

    def density(self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: Any) -> LogDensity:
        """The log density yη − (y + 1/φ) log(1 + φμ) + `log_rising`(y, 1/φ), and its derivatives."""
        shape = 1 / dispersion
        odds = np.exp(np.minimum(eta + math.log(dispersion), MAX_EXPONENT))  # φμ
        log_inflation = np.log1p(odds)
        shrinkage = 1 / (1 + odds)
        # The mean of the row's Poisson rate given its count; and the same, were that count zero.
        posterior_mean = (y + shape) * odds * shrinkage
        mean_given_zero = shape * odds * shrinkage
        rising, rising_slope, rising_curvature = log_rising(y, shape)  # the derivatives are in log shape
        weight = posterior_mean * shrinkage
        return LogDensity(
            value=y * eta - (y + shape) * log_inflation + rising,
            score=y - posterior_mean,
            weight=weight,
            dispersion_score=shape * log_inflation - posterior_mean - rising_slope,
            dispersion_weight=shape * log_inflation - 2 * mean_given_zero + weight - rising_curvature,
            mixed_weight=weight - mean_given_zero,
        )

    def summed_normaliser(self, y: np.ndarray) -> Callable[[float], list[float]]:
        """A function of log φ that gives `log_rising` summed over the rows, with its first two derivatives.

        It evaluates each distinct count only once.
        """
        counts, frequencies = np.unique(y, return_counts=True)

        def summed(log_dispersion: float) -> list[float]:
            in_log_shape = np.dot(log_rising(counts, math.exp(-log_dispersion)), frequencies)
            return list(in_log_shape * [1, -1, 1])  # as log φ is minus the log shape

        return summed

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        rates = random.standard_gamma(1 / dispersion, mean.shape) * (mean * dispersion)
        return random.poisson(rates).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        shape = 1 / dispersion
        probability = dispersion * mean / (1 + dispersion * mean)
        below = scipy.special.betaincc(np.maximum(response, 1), shape, probability) * (response > 0)
        above = scipy.special.betainc(response + 1, shape, probability)
        return below, above
