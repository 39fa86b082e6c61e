"""The Poisson family: counts whose variance is their mean."""

from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import Family, Trials, sum_log_factorials
from glmmcore.families.links import Log, Triple


class Poisson(Family):
    """The Poisson with the log link. An exposure enters as an offset."""

    name = "poisson"
    link = Log()

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        mean = np.exp(eta)
        return y * eta - mean, y - mean, mean

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return trials * np.exp(eta)

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        return -sum_log_factorials(response, weights)

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        return random.poisson(mean).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        below = scipy.special.gammaincc(np.maximum(response, 1), mean) * (response > 0)
        above = scipy.special.gammainc(response + 1, mean)
        return below, above
