"""The Gamma family: positive amounts whose standard deviation is in proportion to their mean."""

import math
from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import Family, RoughFit, Trials
from glmmcore.families.links import Log, Triple

# Below this dispersion the direct formula for the normaliser loses digits to cancellation, and the first term
# that Stirling's series leaves out, φ⁵/1260, is under 10⁻¹³.
SERIES_BELOW = 0.01


class Gamma(Family):
    """The Gamma with the log link. Its variance is φμ², for a mean μ and a dispersion φ.

    The `y` that its density takes is the logarithm of the response.
    """

    name = "gamma"
    link = Log()
    is_discrete = False
    has_dispersion = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**2

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        relative_residual = np.expm1(y - eta)  # (response − μ)/μ
        return y - eta - relative_residual, relative_residual, relative_residual + 1

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def normaliser(self, log_dispersion: Any) -> tuple[Any, Any, Any]:
        """ν log ν − ν − log Γ(ν) for the shape ν = 1/φ, with its first two derivatives in log φ."""
        phi = np.exp(log_dispersion)
        by_series = (
            -0.5 * (math.log(2 * math.pi) + log_dispersion) - phi / 12 + phi**3 / 360,
            -0.5 - phi / 12 + phi**3 / 120,
            -phi / 12 + phi**3 / 40,
        )
        shape = np.exp(-log_dispersion)
        slope_in_log_shape = shape * (-log_dispersion - scipy.special.digamma(shape))
        trigamma = scipy.special.zeta(2, shape)
        direct = (
            -shape * (log_dispersion + 1) - scipy.special.gammaln(shape),
            -slope_in_log_shape,
            slope_in_log_shape + shape * (1 - shape * trigamma),
        )
        if isinstance(phi, float):
            return by_series if phi < SERIES_BELOW else direct
        return tuple(np.where(phi < SERIES_BELOW, by_series, direct))

    def invalid(self, response: np.ndarray) -> list[tuple[np.ndarray, str]]:
        return [(response <= 0, "a Gamma response must be above zero.")]

    def rough_fit(self, totals: np.ndarray, trials: np.ndarray, residual_variance: float) -> RoughFit:
        """Starting values from the mean and the variance of the log response.

        The log response has the variance trigamma(1/φ) ≈ φ + φ²/2, which is solved for φ. Its mean is about
        φ/2 below log μ.
        """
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
        shape = 1 / dispersion
        scaled = response / (mean * dispersion)
        return scipy.special.gammainc(shape, scaled), scipy.special.gammaincc(shape, scaled)
