"""Positive amounts whose standard deviation is in proportion to their mean. Here `y` is their logarithm."""

import math
from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import Family, RoughFit, Trials, Triple
from glmmcore.families.links import Log


class Gamma(Family):
    name, link = "gamma", Log()
    has_dispersion, is_discrete = True, False

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**2

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        excess = np.expm1(y - eta)
        return y - eta - excess, excess, excess + 1

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def normaliser(self, log_dispersion: Any) -> tuple[Any, Any, Any]:
        """ν log ν − ν − log Γ(ν) for the shape ν = 1/φ; by Stirling's series where that would cancel."""
        phi, shape = np.exp(log_dispersion), np.exp(-log_dispersion)
        value = -0.5 * (math.log(2 * math.pi) + log_dispersion) - phi / 12 + phi**3 / 360
        series = value, -0.5 - phi / 12 + phi**3 / 120, -phi / 12 + phi**3 / 40
        gap = shape * (-log_dispersion - scipy.special.digamma(shape))
        value = -shape * (log_dispersion + 1) - scipy.special.gammaln(shape)
        direct = value, -gap, gap + shape * (1 - shape * scipy.special.zeta(2, shape))
        if isinstance(phi, float):
            return series if phi < 0.01 else direct
        return tuple(np.where(phi < 0.01, series, direct))

    def invalid(self, response: np.ndarray) -> list[tuple[np.ndarray, str]]:
        return [(response <= 0, "a Gamma response must be above zero.")]

    def rough_fit(self, totals: np.ndarray, trials: np.ndarray, residual_variance: float) -> RoughFit:
        """log y has the variance ψ'(1/φ) ≈ φ + φ²/2, and a mean about φ/2 too low."""
        rough = super().rough_fit(totals, trials, residual_variance)
        dispersion = 2 * residual_variance / (math.sqrt(1 + 2 * residual_variance) + 1)
        magnitude = rough.magnitude + trials.sum() / dispersion
        return RoughFit(rough.intercepts + dispersion / 2, trials / dispersion, dispersion, magnitude)

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        return -float(np.log(response).sum())

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        return random.standard_gamma(1 / dispersion, mean.shape) * (mean * dispersion)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        scaled = response / (mean * dispersion)
        return scipy.special.gammainc(1 / dispersion, scaled), scipy.special.gammaincc(1 / dispersion, scaled)
