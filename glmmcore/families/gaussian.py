"""The Gaussian family, which makes the linear mixed model."""

import math
from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import Family, Trials
from glmmcore.families.links import Identity, Triple


class Gaussian(Family):
    """The Gaussian with the identity link. Its dispersion is the residual variance."""

    name = "gaussian"
    link = Identity()
    is_discrete = False
    has_dispersion = True
    is_linear = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        residual = y - eta
        return -0.5 * residual**2, residual, np.ones_like(eta)

    def invalid(self, response: np.ndarray) -> list[tuple[np.ndarray, str]]:
        return []

    def normaliser(self, log_dispersion: Any) -> tuple[Any, Any, Any]:
        return -0.5 * (math.log(2 * math.pi) + log_dispersion), -0.5, 0.0

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        return random.normal(mean, np.sqrt(dispersion))

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        z = (response - mean) / np.sqrt(dispersion)
        return scipy.special.ndtr(z), scipy.special.ndtr(-z)
