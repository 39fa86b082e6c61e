"""The four families, a row at a time. `kernels/` holds their compiled loops.

A row's log density is kernel(y, η)/φ + normaliser(φ) + constant(y). `y` is the working response
(log y for the Gamma), and `trials` is 1 outside the binomial.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmcore.errors import GLMMError, nearest

Trials = np.ndarray | float


def _sum_log_factorials(counts: np.ndarray) -> float:
    if counts.size and counts.max() < counts.size:
        frequency = np.bincount(counts.astype(np.intp))
        return float(frequency @ special.gammaln(np.arange(frequency.size) + 1.0))
    return float(special.gammaln(counts + 1.0).sum())


class Family:
    name: str
    link_name: str
    has_dispersion = False
    is_discrete = True

    def working(self, response: np.ndarray) -> np.ndarray:
        return response

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link, for one trial."""
        return np.exp(eta)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Of one trial, at φ = 1."""
        raise NotImplementedError

    def terms(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel, its derivative in η, and minus its second derivative."""
        raise NotImplementedError

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return self.variance(self.mean(eta))

    def normaliser(self, log_dispersion: float) -> tuple[float, float, float]:
        """With its first two derivatives in log φ."""
        return 0.0, 0.0, 0.0

    def constant(self, response: np.ndarray, trials: np.ndarray | None) -> float:
        return 0.0

    def rough_intercepts(self, totals: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's intercept and its information at φ = 1, from its Σ y and its number of trials."""
        return totals / sizes, sizes

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: float
    ) -> np.ndarray:
        raise NotImplementedError

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y > y)."""
        raise NotImplementedError


class Binomial(Family):
    name, link_name = "binomial", "logit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def terms(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        success, failure = special.expit(eta), special.expit(-eta)
        kernel = y * eta + trials * special.log_expit(-eta)
        return kernel, y * failure - (trials - y) * success, trials * success * failure

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        odds = np.exp(-np.abs(eta))
        return trials * odds / (1 + odds) ** 2

    def constant(self, response: np.ndarray, trials: np.ndarray | None) -> float:
        if trials is None:
            return 0.0
        return (
            _sum_log_factorials(trials)
            - _sum_log_factorials(response)
            - _sum_log_factorials(trials - response)
        )

    def rough_intercepts(self, totals: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        successes, failures = totals + 0.5, sizes - totals + 0.5
        return np.log(successes / failures), successes * failures / (sizes + 1)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: float
    ) -> np.ndarray:
        if isinstance(trials, int) and trials <= 8:  # numpy's sampler prepares itself anew for every mean
            return (random.random((trials, mean.size)) < mean).sum(axis=0, dtype=float)
        return random.binomial(np.asarray(trials, dtype=np.int64), mean).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        failures = trials - response
        below = special.betaincc(np.maximum(response, 1), failures + 1, mean)
        above = special.betainc(response + 1, np.maximum(failures, 1), mean)
        return below * (response > 0), above * (failures > 0)


class Poisson(Family):
    name, link_name = "poisson", "log"

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def terms(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return y * eta - mean, y - mean, mean

    def constant(self, response: np.ndarray, trials: np.ndarray | None) -> float:
        return -_sum_log_factorials(response)

    def rough_intercepts(self, totals: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log((totals + 0.5) / sizes), totals + 0.5

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: float
    ) -> np.ndarray:
        return random.poisson(mean).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        below = special.gammaincc(np.maximum(response, 1), mean) * (response > 0)
        return below, special.gammainc(response + 1, mean)


class Gamma(Family):
    name, link_name = "gamma", "log"
    has_dispersion, is_discrete = True, False

    def working(self, response: np.ndarray) -> np.ndarray:
        return np.log(response)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**2

    def terms(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        excess = np.expm1(y - eta)
        return y - eta - excess, excess, excess + 1

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def normaliser(self, log_dispersion: float) -> tuple[float, float, float]:
        """ν log ν − ν − log Γ(ν) for the shape ν = 1/φ; by Stirling's series where that would cancel."""
        phi = math.exp(log_dispersion)
        if phi < 0.01:
            value = -0.5 * math.log(2 * math.pi * phi) - phi / 12 + phi**3 / 360
            return value, -0.5 - phi / 12 + phi**3 / 120, -phi / 12 + phi**3 / 40
        shape = 1 / phi
        gap = shape * (-log_dispersion - float(special.digamma(shape)))
        value = -shape * (log_dispersion + 1) - math.lgamma(shape)
        return value, -gap, gap + shape * (1 - shape * float(special.zeta(2, shape)))

    def constant(self, response: np.ndarray, trials: np.ndarray | None) -> float:
        return -float(np.log(response).sum())

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: float
    ) -> np.ndarray:
        return random.standard_gamma(1 / dispersion, mean.shape) * (mean * dispersion)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        scaled = response / (mean * dispersion)
        return special.gammainc(1 / dispersion, scaled), special.gammaincc(1 / dispersion, scaled)


class Gaussian(Family):
    name, link_name = "gaussian", "identity"
    has_dispersion, is_discrete = True, False

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def terms(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return -0.5 * (y - eta) ** 2, y - eta, np.ones_like(eta)

    def normaliser(self, log_dispersion: float) -> tuple[float, float, float]:
        return -0.5 * (math.log(2 * math.pi) + log_dispersion), -0.5, 0.0

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: float
    ) -> np.ndarray:
        return random.normal(mean, math.sqrt(dispersion))

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        z = (response - mean) / math.sqrt(dispersion)
        return special.ndtr(z), special.ndtr(-z)


FAMILIES: dict[str, Family] = {family.name: family for family in (Binomial(), Poisson(), Gamma(), Gaussian())}


def family_named(name: str) -> Family:
    if str(name).lower() not in FAMILIES:
        raise GLMMError(f"family={name!r} is not one that glmmcore fits: use {nearest(name, FAMILIES, 4)}.")
    return FAMILIES[name.lower()]
