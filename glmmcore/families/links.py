"""Link functions: from a mean to its linear predictor η, and back."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load on first use, and the Snakefile reads this package

from glmmcore.numerics.hermite import LADDER, gauss_hermite

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]  # a value, its derivative, and minus its second derivative

TINY = 1e-300  # near the smallest positive float: a floor for a divisor, or for a logarithm's argument
# `Link.averaged` asks for this many quadrature nodes, times 1 + the effects' variance. A rule of thumb: the
# larger the variance, the more the inverse link looks like a step to the quadrature rule.
NODES_PER_VARIANCE = 16
NEGLIGIBLE_LOG_WEIGHT = -60  # a node whose weight is below e to this power is skipped
MAX_LOG_RATE = 300.0  # the cap on η in the complementary log-log link, so that (e^η)² does not overflow


class Link:
    """A link function g, for which η = g(mean)."""

    name: str
    has_units = False  # whether η is in the response's own units, and so has no natural size

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """The link itself: η for each mean."""
        raise NotImplementedError

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""
        raise NotImplementedError

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of the inverse link in η."""
        raise NotImplementedError

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        """The population-averaged predictor: g(E[mean(η + a)]), for normal effects a of each row's variance.

        It uses Gauss–Hermite quadrature, which serves any link. A link with a closed form overrides it.
        """
        nodes_needed = NODES_PER_VARIANCE * (1 + np.max(variance))
        node_count = next((count for count in LADDER if count > nodes_needed), LADDER[-1])
        average = np.zeros_like(eta)
        for node, log_weight in zip(*gauss_hermite(node_count), strict=True):
            if log_weight > NEGLIGIBLE_LOG_WEIGHT:
                average += math.exp(log_weight) * self.mean(eta + np.sqrt(variance) * node)
        with np.errstate(divide="ignore"):
            return self.predictor(average)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        """The variance of a response on the scale of η, as an intraclass correlation needs it.

        `mean` and `variance` are those of the response. The default is the delta method. A link for
        probabilities gives instead the variance of its latent variable, whose distribution function is the
        inverse link.
        """
        return variance / self.mean_derivative(self.predictor(mean)) ** 2


class Identity(Link):
    name = "identity"
    has_units = True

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
        rarer_odds = np.exp(-np.abs(eta))  # never overflows
        return rarer_odds / (1 + rarer_odds) ** 2

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        # By symmetry, average the probability of the rarer outcome, which is not rounded to 1.
        return np.copysign(super().averaged(-np.abs(eta), variance), eta)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return math.pi**2 / 3  # of the logistic distribution


class LogProbability(NamedTuple):
    """The log probability of one outcome of a trial, and its derivatives in η."""

    value: np.ndarray
    score: np.ndarray  # the first derivative
    weight: np.ndarray  # minus the second


class ProbabilityLink(Link):
    """A link for `LinkedBinomial`. The logit is not one, since `Binomial` has its own formulas for it."""

    def log_probabilities(self, eta: np.ndarray) -> tuple[LogProbability, LogProbability]:
        """The log probabilities of a success and of a failure."""
        raise NotImplementedError


class Probit(ProbabilityLink):
    name = "probit"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return scipy.special.ndtri(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(eta)

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def log_probabilities(self, eta: np.ndarray) -> tuple[LogProbability, LogProbability]:
        """The log probabilities of a success and of a failure, without underflow in the tails.

        The rarer outcome's probability is `scaled_tail` times `bell`, a form that stays accurate however
        small it is. The other probability follows from it. Up to its sign, each score is the normal density
        over the probability, which is the inverse Mills ratio.
        """
        scaled_tail = scipy.special.erfcx(np.abs(eta) / math.sqrt(2)) / 2
        bell = np.exp(-(eta**2) / 2)
        root_two_pi = math.sqrt(2 * math.pi)
        # Each is a log probability and its inverse Mills ratio.
        rarer = (np.log(scaled_tail) - eta**2 / 2, 1 / (scaled_tail * root_two_pi))
        likelier = (np.log1p(-scaled_tail * bell), bell / ((1 - scaled_tail * bell) * root_two_pi))
        is_success_likelier = eta > 0
        log_success, success_ratio = np.where(is_success_likelier, likelier, rarer)
        log_failure, failure_ratio = np.where(is_success_likelier, rarer, likelier)
        return (
            LogProbability(log_success, success_ratio, success_ratio * (success_ratio + eta)),
            LogProbability(log_failure, -failure_ratio, failure_ratio * (failure_ratio - eta)),
        )

    def averaged(self, eta: np.ndarray, variance: Any) -> np.ndarray:
        return eta / np.sqrt(1 + variance)

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return 1.0


class Cloglog(ProbabilityLink):
    """The complementary log-log: the mean is the probability of any event, where they come at rate e^η."""

    name = "cloglog"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-np.minimum(mean, 1.0)))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-_rate(eta))

    def mean_derivative(self, eta: np.ndarray) -> np.ndarray:
        return _rate(eta) * np.exp(-_rate(eta))

    def log_probabilities(self, eta: np.ndarray) -> tuple[LogProbability, LogProbability]:
        rate = np.maximum(_rate(eta), TINY)
        probability = -np.expm1(-rate)
        score = rate * np.exp(-rate) / probability
        success = LogProbability(np.log(probability), score, score * (score - 1 + rate))
        failure = LogProbability(-rate, -rate, rate)
        return success, failure

    def residual_variance(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return math.pi**2 / 6  # of the Gumbel distribution


def _rate(eta: np.ndarray) -> np.ndarray:
    """The rate e^η of the complementary log-log link, with η capped at `MAX_LOG_RATE`."""
    return np.exp(np.minimum(eta, MAX_LOG_RATE))
