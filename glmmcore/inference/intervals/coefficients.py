"""The profile-likelihood interval of a fixed coefficient, by ML refits with that coefficient held."""

import math

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.inference.covariance.hessian import hessian_covariance
from glmmcore.inference.intervals.profile import PRECISE_TOLERANCE, find_crossing
from glmmcore.inference.refits import FailedFit, convergence_failure, likelihood_ratio, refit

# How far a search goes before it calls a limit infinite. These are rules of thumb, meant to lie far beyond
# any useful limit. A unit of a coefficient is 1 over the standard deviation of its column.
MOST_STANDARD_ERRORS = 1e3  # the furthest distance from a finite estimate
MOST_DOUBLINGS = 12  # of the trial value, in moving from 0 towards an infinite estimate
MOST_UNITS_PAST_ZERO = 30  # the furthest that the finite limit is then sought, on the other side of 0


def coefficient_limits(fitted: Estimate, index: int, cutoff: float) -> tuple[float, float]:
    """The values of one coefficient at which the likelihood ratio reaches the cutoff. `fitted` is by ML.

    A limit that a failed refit leaves unknown is NaN, with a warning.
    """
    contrast = np.eye(len(fitted.design.names))[[index]]
    (estimate,), (has_no_finite_estimate,) = fitted.combinations(contrast)
    profile = _CoefficientProfile(fitted, index, cutoff)
    if not fitted.converged:
        return convergence_failure(fitted).warn_and_give_nan(profile.subject), math.nan
    if not has_no_finite_estimate:
        return profile.limits_around(estimate)
    if math.isnan(estimate):  # the likelihood is flat in it
        return -math.inf, math.inf
    return profile.limits_of_infinite(estimate)


class _CoefficientProfile:
    """The search for one coefficient's limits, which remembers why a refit last failed."""

    def __init__(self, fitted: Estimate, index: int, cutoff: float) -> None:
        self.fitted = fitted
        self.index = index
        self.target = math.sqrt(cutoff)
        self.subject = f"A likelihood limit of {fitted.design.names[index]!r}"
        self.last_failure: FailedFit | None = None

    def limits_around(self, estimate: float) -> tuple[float, float]:
        """The limits on each side of a finite estimate. Wald's are the first guess."""
        standard_error = math.sqrt(hessian_covariance(self.fitted)[self.index, self.index])
        guess = self.target * standard_error
        furthest = MOST_STANDARD_ERRORS * standard_error
        return self._limit(estimate, -1, guess, furthest), self._limit(estimate, 1, guess, furthest)

    def limits_of_infinite(self, estimate: float) -> tuple[float, float]:
        """The limits of a coefficient that separation has made ±∞. One of them is that infinity.

        The search moves from 0 towards the estimate until it is well inside the interval, and then turns back
        to find the finite limit.
        """
        unit = 1 / float(np.std(self.fitted.design.columns[self.index]) or 1.0)
        start = 0.0
        for _ in range(MOST_DOUBLINGS):
            if self._zeta(start) < self.target / 2:
                break
            start = np.sign(estimate) * (2 * abs(start) + unit)
        else:
            if self.last_failure:
                return self.last_failure.warn_and_give_nan(self.subject), math.nan
            return -math.inf, math.inf
        furthest = abs(start) + MOST_UNITS_PAST_ZERO * unit
        if estimate < 0:
            return -math.inf, self._limit(start, 1, unit, furthest)
        return self._limit(start, -1, unit, furthest), math.inf

    def _zeta(self, value: float) -> float:
        """The square root of the likelihood ratio against this value, or NaN if the refit fails."""
        try:
            held = refit(self.fitted.design.with_coefficients_fixed({self.index: value}), self.fitted)
            return math.sqrt(likelihood_ratio(self.fitted, held))
        except FailedFit as failure:
            self.last_failure = failure
            return math.nan

    def _limit(self, start: float, sign: int, guess: float, furthest: float) -> float:
        """The limit below `start` for a `sign` of −1, or above it for 1.

        `guess` and `furthest` are distances from `start`. The limit is infinite if it lies beyond `furthest`,
        and NaN with a warning if the search fails.
        """

        def zeta_with_no_slope(distance: float) -> tuple[float, float]:
            return self._zeta(start + sign * distance), 0.0

        distance = find_crossing(zeta_with_no_slope, self.target, guess, furthest, PRECISE_TOLERANCE)
        if math.isnan(distance):
            failure = self.last_failure or FailedFit("the search did not end")
            return failure.warn_and_give_nan(self.subject)
        return start + sign * distance
