"""What a family must say of itself, and what follows from that.

A row's log density is `unit_density`(y, η)/φ + `normaliser`(φ) + `constant`(y), unless the family defines
`density` whole. `trials` is 1 for a family without them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from glmmcore.families.links import Link

Trials = np.ndarray | float
Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


class LogDensity(NamedTuple):
    """Of each row, less the family's constant. A score is a first derivative, a weight minus a second."""

    value: np.ndarray
    score: np.ndarray  # in η
    weight: np.ndarray
    dispersion_score: Any = None  # in log φ, for a family that has one
    dispersion_weight: Any = None
    mixed_weight: Any = None  # in η and log φ


class RoughFit(NamedTuple):
    """Where the optimiser starts."""

    intercepts: np.ndarray  # each unit's own
    information: np.ndarray  # on each of them
    dispersion: float
    magnitude: float  # of the terms that add up to the log-likelihood, which sets its rounding error


class Family:
    name: str
    link: Link
    is_discrete = True  # the response is a count
    has_trials = False  # it counts successes out of a known number
    has_dispersion = False
    limit: "Family | None" = None  # what it becomes where its dispersion is 0, if it can be
    is_concave = True  # its log density is, in η, so that an integrand has one mode
    is_linear = False  # the model is the linear mixed model: the forms of REML are one

    # What each family defines.

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        """The part of the log density that holds η, at φ = 1; its derivative; and minus its second."""
        raise NotImplementedError

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Of one trial, at φ = 1."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        raise NotImplementedError

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y > y)."""
        raise NotImplementedError

    # What it defines where it has one.

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        """The sum over rows of what no parameter touches."""
        return 0.0

    def normaliser(self, log_dispersion: Any) -> tuple[Any, Any, Any]:
        """With its first two derivatives in log φ. With weights, each row has a φ of its own."""
        return 0.0, 0.0, 0.0

    def excess(self, mean: np.ndarray, trials: Trials) -> np.ndarray:
        """For a family with a `limit`: how fast the dispersion widens a row's variance."""
        raise NotImplementedError

    # What follows, unless it knows better.

    def working(self, response: np.ndarray) -> np.ndarray:
        """The `y` of `unit_density`: a count as it is, and any other response on the scale of η."""
        return response if self.is_discrete else self.link.predictor(response)

    def invalid(self, response: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """The rows that the family cannot produce, with what to say of them."""
        if not self.is_discrete:
            with np.errstate(all="ignore"):
                outside = ~np.isfinite(self.working(response))
            return [(outside, f"that is outside the range of the {self.name} family.")]
        return [
            (response < 0, "counts cannot be negative."),
            (response != np.floor(response), "counts must be whole numbers."),
        ]

    def extremes(self, response: np.ndarray, trials: Trials) -> np.ndarray:
        """−1 for a row that is fitted ever better as η falls, +1 as it rises, and else 0."""
        signs = -1.0 * (response == 0) * self.is_discrete
        return signs + (response == trials) if self.has_trials else signs

    def dispersion_from(self, scale: float) -> tuple[float, float]:
        """The dispersion, and its derivative, from the scale in whose logarithm `density` is derived."""
        return scale, 1.0

    def density(self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: Any) -> LogDensity:
        value, score, weight = self.unit_density(y, trials, eta)
        if not self.has_dispersion:
            return LogDensity(value, score, weight)
        value, score, weight = value / dispersion, score / dispersion, weight / dispersion
        normaliser, first, second = self.normaliser(np.log(dispersion))
        return LogDensity(value + normaliser, score, weight, first - value, -second - value, score)

    def summed_normaliser(self, y: np.ndarray) -> Callable[[float], list[float]]:
        """For unweighted rows: all that holds log φ and is free of η, with two derivatives."""
        return lambda log_dispersion: [y.size * each for each in self.normaliser(log_dispersion)]

    def row_dispersion(self, dispersion: float, weights: np.ndarray | None) -> Any:
        """A weight makes a measurement more precise, and makes a count stand for as many rows."""
        return dispersion if weights is None or self.is_discrete else dispersion / weights

    def log_density(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: float, weights: np.ndarray | None
    ) -> LogDensity:
        density = self.density(y, trials, eta, self.row_dispersion(dispersion, weights))
        if weights is None or not self.is_discrete:
            return density
        return LogDensity(*(weights * part for part in density if part is not None))

    def row_variance(self, mean: np.ndarray, trials: Trials, dispersion: float) -> np.ndarray:
        return dispersion * trials * self.variance(mean)

    def information(self, trials: Trials, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """Fisher's, on η."""
        return self.expected_weight(trials, eta) / dispersion

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        """Fisher's information on η, at φ = 1."""
        variance = np.maximum(self.variance(self.link.mean(eta)), 1e-300)
        return trials * self.link.mean_derivative(eta) ** 2 / variance

    def rough_fit(self, totals: np.ndarray, trials: np.ndarray, residual_variance: float) -> RoughFit:
        """From each unit's Σ y and number of trials, and the variance of y within units (or else 1)."""
        if not self.is_discrete:
            intercepts = totals / trials
            magnitude = float(np.abs(intercepts) @ trials) / math.sqrt(residual_variance) + trials.sum()
            return RoughFit(intercepts, trials / residual_variance, residual_variance, magnitude)
        # Half an event, and half a failure, keep a unit that has none finite.
        padded = trials + self.has_trials
        intercepts = self.link.predictor((totals + 0.5) / padded)
        magnitude = float((np.abs(intercepts) + 1) @ (trials if self.has_trials else totals))
        return RoughFit(intercepts, self.expected_weight(padded, intercepts), 1.0, magnitude)


def sum_log_factorials(counts: np.ndarray, weights: np.ndarray | None) -> float:
    if weights is not None:
        return float(weights @ scipy.special.gammaln(counts + 1.0))
    if counts.size and counts.max() < counts.size:
        frequency = np.bincount(counts.astype(np.intp))
        return float(frequency @ scipy.special.gammaln(np.arange(frequency.size) + 1.0))
    return float(scipy.special.gammaln(counts + 1.0).sum())
