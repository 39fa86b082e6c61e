"""Counts whose variance is μ + φμ²: Poisson counts whose means vary as a Gamma's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import LogDensity, Trials
from glmmcore.families.overdispersed import Overdispersed
from glmmcore.numerics.rising import log_rising


class NegativeBinomial(Overdispersed):
    name = "negative-binomial"

    def excess(self, mean: np.ndarray, trials: Trials) -> np.ndarray:
        return mean

    def density(self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: Any) -> LogDensity:
        shape = 1 / dispersion
        odds = np.exp(np.minimum(eta + math.log(dispersion), 700))
        growth, rest = np.log1p(odds), 1 / (1 + odds)
        pull, share = (y + shape) * odds * rest, shape * odds * rest
        rising, first, second = log_rising(y, shape)
        weight = pull * rest
        return LogDensity(
            y * eta - (y + shape) * growth + rising,
            y - pull,
            weight,
            shape * growth - pull - first,
            shape * growth - 2 * share + weight - second,
            weight - share,
        )

    def summed_normaliser(self, y: np.ndarray) -> Callable[[float], list[float]]:
        counts, rows = np.unique(y, return_counts=True)
        return lambda log_dispersion: list(
            np.dot(log_rising(counts, math.exp(-log_dispersion)), rows) * [1, -1, 1]
        )

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        means = random.standard_gamma(1 / dispersion, mean.shape) * (mean * dispersion)
        return random.poisson(means).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        share = dispersion * mean / (1 + dispersion * mean)
        below = scipy.special.betaincc(np.maximum(response, 1), 1 / dispersion, share) * (response > 0)
        return below, scipy.special.betainc(response + 1, 1 / dispersion, share)
