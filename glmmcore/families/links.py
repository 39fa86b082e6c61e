"""Links: from a mean to its linear predictor η, and back."""

import math
from typing import Any

import numpy as np
import scipy  # its parts load on first use, and the Snakefile reads this package

from glmmcore.numerics.hermite import LADDER, gauss_hermite


class Link:
    name: str
    has_units = False  # whether η is in the response's own units, and so has no natural size

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def mean(self, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        """The link of the mean over normal effects of each row's variance. Any link gets it by quadrature."""
        count = next((count for count in LADDER if count > 16 * (1 + np.max(variance))), LADDER[-1])
        total = np.zeros_like(eta)
        for node, log_weight in zip(*gauss_hermite(count), strict=True):
            if log_weight > -60:
                total += math.exp(log_weight) * self.mean(eta + np.sqrt(variance) * node)
        with np.errstate(divide="ignore"):
            return self.predictor(total)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        """A response's variance on the scale of η, by the delta method.

        A link of chances gives that of its latent variable, whose distribution function is `mean`.
        """
        return variance / self.mean_derivative(self.predictor(mean)) ** 2


class Identity(Link):
    name, has_units = "identity", True

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        return eta


class Log(Link):
    name = "log"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    mean_derivative = mean

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        return eta + variance / 2

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return np.log1p(variance / mean**2)  # exact for a lognormal


class Logit(Link):
    name = "logit"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return scipy.special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return scipy.special.expit(eta)

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        # The smaller of the two shares keeps its digits.
        return np.copysign(super().averaged(-np.abs(eta), variance), eta)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return math.pi**2 / 3


class ChanceLink(Link):
    def log_chances(self, eta: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Of a success and of a failure, each with its derivative and minus its second."""
        raise NotImplementedError


class Probit(ChanceLink):
    name = "probit"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return scipy.special.ndtri(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(eta)

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def log_chances(self, eta: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        # The rarer outcome keeps its digits, and the other follows from it.
        distance, is_high = np.abs(eta), eta > 0
        scaled, height = scipy.special.erfcx(distance / math.sqrt(2)) / 2, np.exp(-(eta**2) / 2)
        rare = np.log(scaled) - eta**2 / 2, 1 / (scaled * math.sqrt(2 * math.pi))
        common = np.log1p(-scaled * height), height / ((1 - scaled * height) * math.sqrt(2 * math.pi))
        (success, up), (failure, down) = np.where(is_high, common, rare), np.where(is_high, rare, common)
        return (success, up, up * (up + eta)), (failure, -down, down * (down - eta))

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        return eta / np.sqrt(1 + variance)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return 1.0


class Cloglog(ChanceLink):
    """The chance of any event, where events come at the rate e^η."""

    name = "cloglog"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-np.minimum(mean, 1.0)))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-_rate(eta))

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        return _rate(eta) * np.exp(-_rate(eta))

    def log_chances(self, eta: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        rate = np.maximum(_rate(eta), 1e-300)
        chance = -np.expm1(-rate)
        up = rate * np.exp(-rate) / chance
        return (np.log(chance), up, up * (up - 1 + rate)), (-rate, -rate, rate)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return math.pi**2 / 6


def _rate(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(eta, 300.0))
