"""`Family`: what each distribution of a response must define, and what is derived from that.

With y the response, η the linear predictor and φ the dispersion, a row's log density is

    `unit_density`(y, η)/φ + `normaliser`(φ) + `constant`(y),

unless the family defines `density` whole. `trials` is 1 for a family without them. Throughout, a *score* is a
first derivative of the log density, and a *weight* is minus a second derivative.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from glmmcore.families.links import TINY, Link, Triple

Trials = np.ndarray | float


class LogDensity(NamedTuple):
    """Each row's log density, less the family's constant, and its derivatives."""

    value: np.ndarray
    score: np.ndarray  # the first derivative in η
    weight: np.ndarray  # minus the second derivative in η
    # The rest are for a family that has a dispersion.
    dispersion_score: Any = None  # the first derivative in log φ
    dispersion_weight: Any = None  # minus the second derivative in log φ
    mixed_weight: Any = None  # minus the mixed derivative in η and log φ


class RoughFit(NamedTuple):
    """Quick estimates from each innermost cluster by itself, from which the optimiser starts."""

    intercepts: np.ndarray  # each cluster's own linear predictor
    information: np.ndarray  # the Fisher information on each of those intercepts
    dispersion: float
    magnitude: float  # the total size of the log-likelihood's terms, which sets its rounding error


class Family:
    """A distribution of the response given its linear predictor, together with a link.

    docs/architecture.md says how to add one.
    """

    name: str
    link: Link
    is_discrete = True  # the response is a count
    has_trials = False  # it counts successes out of a known number
    has_dispersion = False  # φ is estimated, and not fixed at 1
    limit: "Family | None" = None  # the family that it becomes at a dispersion of 0, if that is possible
    is_concave = True  # its log density is concave in η, so that a cluster's integrand has one mode
    is_linear = False  # the model is the linear mixed model, in which all forms of REML agree

    # What every family defines.

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        """The part of the log density that depends on η, at φ = 1, with its score and its weight."""
        raise NotImplementedError

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """The variance function: the variance of one trial with this mean, at φ = 1."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        """A random response for each row. `mean` is that of one trial."""
        raise NotImplementedError

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y > y), for each row's response y."""
        raise NotImplementedError

    # What a family defines if it applies.

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        """The part of the log-likelihood that depends on no parameter, summed over the rows."""
        return 0.0

    def normaliser(self, log_dispersion: Any) -> tuple[Any, Any, Any]:
        """The part of a row's log density that depends on φ alone, with its first two derivatives in log φ.

        The argument may be an array, since with prior weights each row has a φ of its own.
        """
        return 0.0, 0.0, 0.0

    def excess(self, mean: np.ndarray, trials: Trials) -> np.ndarray:
        """Each row's excess variance for a unit of dispersion, in a family that has a `limit`.

        It is the number e for which the row's variance is that of the limiting family times 1 + φe.
        """
        raise NotImplementedError

    # What is derived from the methods above. A family may override these with quicker or more exact forms.

    def working(self, response: np.ndarray) -> np.ndarray:
        """The `y` that `unit_density` takes: a count as it is, and any other response on the scale of η."""
        return response if self.is_discrete else self.link.predictor(response)

    def invalid(self, response: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """For each rule on the response: a mask of the rows that break it, and the end of a message."""
        if not self.is_discrete:
            with np.errstate(all="ignore"):
                is_outside = ~np.isfinite(self.working(response))
            return [(is_outside, f"that is outside the range of the {self.name} family.")]
        return [
            (response < 0, "counts cannot be negative."),
            (response != np.floor(response), "counts must be whole numbers."),
        ]

    def separation_signs(self, response: np.ndarray, trials: Trials) -> np.ndarray:
        """For each row, the direction in which η could go to infinity and fit that row perfectly.

        It is −1 for a count of zero, +1 for a row whose trials are all successes, and otherwise 0.
        """
        signs = -1.0 * (response == 0) * self.is_discrete
        return signs + (response == trials) if self.has_trials else signs

    def dispersion_from(self, scale: float) -> tuple[float, float]:
        """The dispersion that is reported, and its derivative in the `scale`.

        The dispersion's derivatives in `density` are taken in the logarithm of this scale. The scale is the
        dispersion itself in every family but the beta-binomial.
        """
        return scale, 1.0

    def density(self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: Any) -> LogDensity:
        """Each row's log density and its derivatives, before any prior weights."""
        value, score, weight = self.unit_density(y, trials, eta)
        if not self.has_dispersion:
            return LogDensity(value, score, weight)
        value = value / dispersion
        score = score / dispersion
        weight = weight / dispersion
        normaliser, normaliser_slope, normaliser_curvature = self.normaliser(np.log(dispersion))
        return LogDensity(
            value=value + normaliser,
            score=score,
            weight=weight,
            dispersion_score=normaliser_slope - value,
            dispersion_weight=-normaliser_curvature - value,
            mixed_weight=score,
        )

    def summed_normaliser(self, y: np.ndarray) -> Callable[[float], list[float]]:
        """A function of log φ that gives `normaliser` summed over these rows, with its first two derivatives.

        That is the part of the log-likelihood that depends on φ and not on η. The rows must have no prior
        weights.
        """
        return lambda log_dispersion: [y.size * of_row for of_row in self.normaliser(log_dispersion)]

    def row_dispersion(self, dispersion: float, weights: np.ndarray | None) -> Any:
        """Each row's φ: the dispersion over its prior weight for a continuous response, and otherwise as is.

        A prior weight makes a measurement more precise. For a count it is a frequency, which `log_density`
        applies.
        """
        return dispersion if weights is None or self.is_discrete else dispersion / weights

    def log_density(
        self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: float, weights: np.ndarray | None
    ) -> LogDensity:
        """Each row's term of the log-likelihood and its derivatives: `density`, with the prior `weights`."""
        density = self.density(y, trials, eta, self.row_dispersion(dispersion, weights))
        if weights is None or not self.is_discrete:
            return density
        return LogDensity(*(weights * values for values in density if values is not None))

    def row_variance(self, mean: np.ndarray, trials: Trials, dispersion: float) -> np.ndarray:
        """The variance of each row's response. `mean` is that of one trial."""
        return dispersion * trials * self.variance(mean)

    def information(self, trials: Trials, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """Each row's Fisher information on η."""
        return self.expected_weight(trials, eta) / dispersion

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        """Each row's Fisher information on η at φ = 1, which is the working weight of a GLM."""
        variance = np.maximum(self.variance(self.link.mean(eta)), TINY)
        return trials * self.link.mean_derivative(eta) ** 2 / variance

    def rough_fit(self, totals: np.ndarray, trials: np.ndarray, residual_variance: float) -> RoughFit:
        """Starting values, from each innermost cluster's sum of y and its number of trials or rows.

        `residual_variance` is the variance of y within those clusters. It is not used for counts.
        """
        if not self.is_discrete:
            intercepts = totals / trials
            magnitude = float(np.abs(intercepts) @ trials) / math.sqrt(residual_variance) + trials.sum()
            return RoughFit(intercepts, trials / residual_variance, residual_variance, magnitude)
        # Half an event, and half a failure, keep the intercept finite for a cluster that has none.
        padded_trials = trials + self.has_trials
        intercepts = self.link.predictor((totals + 0.5) / padded_trials)
        magnitude = float((np.abs(intercepts) + 1) @ (trials if self.has_trials else totals))
        return RoughFit(intercepts, self.expected_weight(padded_trials, intercepts), 1.0, magnitude)


def sum_log_factorials(counts: np.ndarray, weights: np.ndarray | None) -> float:
    """Σ weight · log(count!), with weights of 1 if there are none."""
    if weights is not None:
        return float(weights @ scipy.special.gammaln(counts + 1.0))
    if counts.size and counts.max() < counts.size:  # it is then quicker to take each distinct count once
        frequency = np.bincount(counts.astype(np.intp))
        return float(frequency @ scipy.special.gammaln(np.arange(frequency.size) + 1.0))
    return float(scipy.special.gammaln(counts + 1.0).sum())
