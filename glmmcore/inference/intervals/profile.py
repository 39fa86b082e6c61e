"""Profile-likelihood limits: where the criterion, maximised over the other parameters, has fallen far enough.

The criterion is the log-likelihood under ML, and the restricted one under REML. A limit lies where twice its
fall from the maximum equals a *cutoff*, such as 3.84. The search follows the square root of twice the fall,
which lme4 calls ζ (zeta), since that is nearly a straight line in the parameter.
"""

import functools
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from scipy import special

from glmmcore.errors import InferenceWarning, warn
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import RemlAdjustment, adjustment_for, climb, criterion
from glmmcore.numerics.linalg import inverse
from glmmcore.numerics.newton import Point, bounded_move, newton_step

# These are all rules of thumb, which trade the accuracy of a limit against the number of fits that it takes.

# Two tolerances for a limit, in standard errors. A last Newton step leaves only a small part of either.
PRECISE_TOLERANCE = 0.005  # for `Fit.profile`
QUICK_TOLERANCE = 0.05  # for the calibrated intervals, which every table has

# If an upper limit lies further than this from the estimate, in θ, the search checks whether the fit's number
# of quadrature nodes is still enough there.
RECHECK_NODES_BEYOND = 0.7

LEAST_GAIN = 0.02  # a second maximum that lowers the deviance by less than this would hardly move a limit
FLAT_SLOPE = 1e-6  # a profile's slope that is zero but for rounding
MOST_RESTARTS = 5  # of the search for one limit, from a higher maximum
MOST_EVALUATIONS = 60  # of one search
MOST_FAILURES = 3  # fits that one search may lose to non-convergence


@functools.lru_cache
def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval reaches on each side: 1.96 at a level of 0.95."""
    return float(special.ndtri((1 + level) / 2))


def crossing_steps(
    target: float, guess: float, furthest: float, tolerance: float
) -> Generator[float, tuple[float, float], float]:
    """Search for the distance at which a rising function, which is 0 at 0, reaches `target`.

    This is Newton's method, kept safe by secants and bisection. It is a generator, so that many searches can
    share each round of evaluations. It yields each distance to try, and is sent the function's value there
    with its slope, or with 0 if the slope is not known. A value of NaN means that the function failed, and
    the search then takes a shorter step.

    It returns the distance, once the value is within the share `tolerance` of the target. It returns infinity
    if the target is not reached by `furthest`, and NaN if the search fails.
    """
    low, high = 0.0, math.inf  # the crossing lies between these
    last_distance = 0.0
    last_value = 0.0
    failures = 0
    has_rechecked_high = False
    proposal = min(guess, furthest)
    for _ in range(MOST_EVALUATIONS):
        distance = proposal
        value, slope = yield distance
        if math.isnan(value):
            failures += 1
            if failures > MOST_FAILURES:
                break
            proposal = (low + distance) / 2
            continue

        if value >= target:
            high = distance
        elif distance >= furthest:
            return math.inf
        else:
            low = distance
            if high <= distance:  # the second fit at `high` fell short of the target, so it is no bound
                high = math.inf

        secant = (value - last_value) / (distance - last_distance)
        if not secant / 2 < slope < 2 * secant:
            slope = secant
        proposal = distance + (target - value) / slope if 0 < slope < math.inf else math.inf
        if abs(value - target) < tolerance * target and math.isfinite(proposal):
            return min(proposal, furthest)

        if math.isinf(high):
            proposal = min(proposal, 2 * distance, furthest)
        elif proposal >= high and distance < high < 1.1 * low and not has_rechecked_high:
            # The fit at `high` started from far away, and so may have found a lower local maximum.
            proposal = high
            has_rechecked_high = True
        elif not low < proposal < high:
            proposal = (low + high) / 2
        if high - low < 1e-6 * low:
            return proposal
        last_distance = distance
        last_value = value
    return math.nan


def find_crossing(
    function: Callable[[float], tuple[float, float]],
    target: float,
    guess: float,
    furthest: float,
    tolerance: float,
) -> float:
    """The result of `crossing_steps` for one function, which gives its value and its slope."""
    steps = crossing_steps(target, guess, furthest, tolerance)
    try:
        distance = next(steps)
        while True:
            distance = steps.send(function(distance))
    except StopIteration as end:
        return end.value


def first_guess(wald_distance: Any, sign: Any) -> Any:
    """A first guess at the distance from the estimate to a profile limit, on the scale of a log variance.

    It corrects Wald's distance by a series, for the skewness of the likelihood of a variance whose estimate
    is a scaled chi-square. `sign` is −1 for the lower limit and 1 for the upper.
    """
    distance = np.minimum(wald_distance, 2.0)  # the series is poor further out
    return distance * (1 + sign * distance / 6 + distance**2 / 36)


class _FrozenAdjustment(RemlAdjustment):
    """REML's adjustment, with a quadratic approximation that is never refreshed.

    It is used when a model's only variance is held fixed. The approximation then serves only to locate any
    dispersion, which hardly moves. The criterion itself is still evaluated afresh.
    """

    def refresh(self, point: Point, distance: float, tolerance: float, known: Any = 0.0) -> bool:
        return False


class ScaleProfile:
    """The profile of an ML or REML fit in one scale parameter: a variance, a correlation or a dispersion.

    Each fit with that parameter held starts from the one before, which is kept in `last_point`.
    """

    def __init__(
        self,
        full: Optimum,
        index: int,
        maximum: float,
        is_adaptive: bool,
        tolerance: float,
        other_starts: Callable[[np.ndarray], list[np.ndarray]] | None = None,
    ) -> None:
        """The parameter is θ[index], and the criterion's fall is measured from `maximum`.

        `is_adaptive` says whether more quadrature nodes may be used. With the parameter held, the criterion
        can have several maxima, and a lower one makes the interval too short. So if `other_starts` is given,
        the fit at each limit is repeated from each starting value that it returns for the θ found there.
        """
        self.full = full
        self.index = index
        self.maximum = maximum
        self.is_adaptive = is_adaptive
        self.tolerance = tolerance
        self.other_starts = other_starts
        self.likelihood = full.likelihood.fork()
        self.last_point = full.point

    def limit(self, sign: int, cutoff: float) -> float:
        """The lower limit for a `sign` of −1, or the upper for 1, in θ's coordinate.

        It is infinite if the criterion has not fallen by half the cutoff at the parameter's bound. It is also
        infinite, with a warning, if the search fails.
        """
        point = self.full.point
        box = self.full.parameters.box
        self.last_point = point
        estimate = point.theta[self.index]
        furthest = box.upper[self.index] - estimate if sign > 0 else estimate - box.lower[self.index]
        target = math.sqrt(cutoff)
        standard_error = math.sqrt(inverse(-point.hessian)[self.index, self.index])
        guess = float(first_guess(target * standard_error, sign))
        if furthest <= 0:
            return sign * math.inf

        zeta = functools.partial(self._zeta, sign, cutoff)
        restarts = 0
        while restarts <= MOST_RESTARTS:
            # After a restart at a higher maximum, the slope from the estimate is a poor guide to the last
            # step, so the tolerance is tighter.
            tolerance = self.tolerance / 10 if restarts else self.tolerance
            distance = find_crossing(zeta, target, guess, furthest, tolerance)
            if math.isnan(distance) or sign * distance > RECHECK_NODES_BEYOND:
                guess = abs(self.last_point.theta[self.index] - estimate) or guess
                if self.is_adaptive and self._add_nodes_if_needed():
                    continue
            if math.isnan(distance):
                break
            limit = estimate + sign * distance
            if math.isinf(distance) or not self._finds_higher_maximum(limit, cutoff):
                return limit
            guess = distance
            restarts += 1
        warn(
            "The fits behind the interval of a variance, a correlation or the dispersion did not "
            "converge near one of its limits, so that is given as the end of its range.",
            InferenceWarning,
            "open-interval",
        )
        return sign * math.inf

    def _zeta(self, sign: int, cutoff: float, distance: float) -> tuple[float, float]:
        """ζ at this distance from the estimate, on the side of `sign`, and its slope in the distance."""
        previous_point = self.last_point
        fall, slope = self.fall(self.full.point.theta[self.index] + sign * distance)
        # The next fit must not start from a point far beyond the limit. Nor must it start where the profile
        # is flat, as a correlation's is once one of its variances has reached 0.
        if fall > 2 * cutoff or (fall > cutoff / 2 and abs(slope) < FLAT_SLOPE):
            self.last_point = previous_point
        zeta = 0.0 if fall < 0 else math.sqrt(2 * fall)
        return zeta, sign * slope / (zeta or math.inf)

    def fall(self, value: float) -> tuple[float, float]:
        """How far the profile lies below the maximum at this value of the parameter, and the fall's slope."""
        last = self.last_point
        index = self.index
        # Start the other parameters where the quadratic at the last point puts them.
        gradient_change = last.hessian[index] * (value - last.theta[index])
        quadratic = Point(last.theta, 0.0, gradient_change, last.hessian)
        bounds = self.full.parameters.box.holding(last.theta, index, index + 1)
        start = bounded_move(last.theta, newton_step(quadratic, bounds).direction, bounds)
        return self._fall_from(start, value)

    def _fall_from(self, start: np.ndarray, value: float) -> tuple[float, float]:
        """The fall and its slope at the maximum that is reached from this start; NaN if none is reached."""
        parameters = self.full.parameters
        index = self.index
        theta = parameters.away_from_zero(start)
        theta[index] = value
        adjustment = self.full.adjustment
        if adjustment:
            is_only_variance = (
                index == parameters.first_variance == theta.size - 1 and not parameters.overdispersion
            )
            make_adjustment = _FrozenAdjustment if is_only_variance else adjustment_for
            adjustment = make_adjustment(self.likelihood, adjustment)
        bounds = parameters.box.holding(theta, index, index + 1)
        point, step, converged, _ = climb(
            self.likelihood, self.likelihood(theta), bounds, adjustment, 2 * self.tolerance
        )
        if not converged:
            return math.nan, 0.0
        height = criterion(self.likelihood, point, adjustment is not None)
        if not math.isfinite(height):
            return math.nan, 0.0
        self.last_point = point

        # Both results allow for the Newton step that was not taken.
        gradient, hessian = adjustment.added_to(point) if adjustment else (point.gradient, point.hessian)
        fall = self.maximum - height - step.size**2 / 2
        slope = -float(gradient[index] + hessian[index].dot(step.direction))
        return fall, slope

    def _finds_higher_maximum(self, value: float, cutoff: float) -> bool:
        """Whether a fit from one of `other_starts` finds a maximum that puts `value` inside the interval.

        If so, `last_point` is left at that maximum, and the next fit starts there.
        """
        if not self.other_starts:
            return False
        point_at_limit = self.last_point
        for start in self.other_starts(point_at_limit.theta):
            fall, _ = self._fall_from(start, value)
            if 2 * fall < cutoff - LEAST_GAIN:
                return True
        self.last_point = point_at_limit
        return False

    def _add_nodes_if_needed(self) -> bool:
        """Switch to the next finer quadrature rule if it changes the criterion at `last_point`.

        The result is whether the rule was changed.
        """
        nodes = self.likelihood.finer_nodes
        if nodes is None:
            return False
        is_reml = self.full.adjustment is not None
        finer = self.likelihood.with_rule(nodes)
        fine_height = criterion(finer, finer(self.last_point.theta), is_reml)
        coarse_height = criterion(finer, self.last_point, is_reml)
        is_needed = abs(fine_height - coarse_height) > PRECISE_TOLERANCE
        if is_needed:
            self.likelihood = finer
        return is_needed
