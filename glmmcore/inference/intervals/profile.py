"""Likelihood intervals: where the criterion, maximised over the rest, falls by a given amount."""

import functools
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from scipy import special

from glmmcore.errors import InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import RemlAdjustment, adjustment_for, climb, criterion
from glmmcore.inference.covariance.hessian import hessian_covariance
from glmmcore.inference.refits import FailedFit, likelihood_ratio, refit, unsettled
from glmmcore.numerics.linalg import inverse
from glmmcore.numerics.newton import Point, bounded_move, newton_step

PRECISE, QUICK = 0.005, 0.05  # in standard errors; a last Newton step leaves a small part of that
CHECKED_BEYOND = 0.7  # in ρ: further from the estimate, the rule that sufficed there is checked again
HIGHER = 0.02  # in the deviance: a maximum that gains less than this would hardly move a limit
FLAT = 1e-6  # a profile's derivative that is zero but for rounding
MOST_RESTARTS = 5


@functools.lru_cache
def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval reaches."""
    return float(special.ndtri((1 + level) / 2))


def crossing_steps(
    target: float, guess: float, furthest: float, close: float
) -> Generator[float, tuple[float, float], float]:
    """Where a rising function that is 0 at 0 reaches the target; infinity if it does not by `furthest`.

    It yields each place to try, and is sent the value there and the derivative, or 0 if that is not known.
    Where the function fails it is NaN, and is approached in shorter steps; if that fails too, so does the
    search. Many such searches can thus share each round of evaluations.
    """
    low, high, last, distance = 0.0, math.inf, (0.0, 0.0), min(guess, furthest)
    failures, is_checked = 0, False
    for _ in range(60):
        here = distance
        value, derivative = yield here
        if math.isnan(value):
            failures, distance = failures + 1, (low + here) / 2
            if failures > 3:
                break
            continue
        if value >= target:
            high = here
        elif here >= furthest:
            return math.inf
        else:
            low, high = here, high if high > here else math.inf
        secant = (value - last[1]) / (here - last[0])
        derivative = derivative if secant / 2 < derivative < 2 * secant else secant
        distance += (target - value) / derivative if 0 < derivative < math.inf else math.inf
        if abs(value - target) < close * target and math.isfinite(distance):
            return min(distance, furthest)
        if math.isinf(high):
            distance = min(distance, 2 * here, furthest)
        elif distance >= high and here < high < 1.1 * low and not is_checked:
            distance, is_checked = high, True  # reached by a leap, that fit may have found a lesser maximum
        elif not low < distance < high:
            distance = (low + high) / 2
        if high - low < 1e-6 * low:
            return distance
        last = here, value
    return math.nan


def crossing(
    root: Callable[[float], tuple[float, float]], target: float, guess: float, furthest: float, close: float
) -> float:
    steps = crossing_steps(target, guess, furthest, close)
    try:
        distance = next(steps)
        while True:
            distance = steps.send(root(distance))
    except StopIteration as end:
        return end.value


def first_guess(wald: Any, sign: Any) -> Any:
    """How far from the estimate a limit lies, were the likelihood a chi-square's. `wald` is Wald's reach."""
    wald = np.minimum(wald, 2.0)
    return wald * (1 + sign * wald / 6 + wald**2 / 36)


def _root(fall: float) -> float:
    return 0.0 if fall < 0 else math.sqrt(2 * fall)


class _FrozenAdjustment(RemlAdjustment):
    """Enough to locate φ, which hardly moves; the criterion itself is evaluated afresh."""

    def refresh(self, point: Point, distance: float, tolerance: float, known: Any = 0.0) -> bool:
        return False


class ScaleProfile:
    """Of one scale parameter of an ML or REML optimum.

    With that parameter held, the criterion can have several maxima, and a lesser one makes the interval too
    short. So each limit is fitted again from the starts that `other_starts` makes of the θ found there.
    """

    def __init__(
        self,
        full: Optimum,
        index: int,
        top: float,
        is_adaptive: bool,
        close: float,
        other_starts: Callable[[np.ndarray], list[np.ndarray]] | None = None,
    ) -> None:
        self.full, self.index, self.top, self.is_adaptive, self.close = full, index, top, is_adaptive, close
        self.likelihood = full.likelihood.fork()
        self.last = full.point
        self.other_starts = other_starts

    def fall(self, value: float) -> tuple[float, float]:
        """From the top, and its derivative."""
        box = self.full.parameters.box
        last = self.last
        index = self.index
        # Start the other parameters where the last point's quadratic puts them.
        pull = Point(last.theta, 0.0, last.hessian[index] * (value - last.theta[index]), last.hessian)
        held = box.holding(last.theta, index, index + 1)
        theta = bounded_move(last.theta, newton_step(pull, held).direction, held)
        return self._fall_from(theta, value)

    def _fall_from(self, start: np.ndarray, value: float) -> tuple[float, float]:
        """The fall and its derivative, at the maximum that is reached from this start."""
        parameters = self.full.parameters
        adjustment = self.full.adjustment
        index = self.index
        theta = parameters.unstuck(start)
        theta[index] = value
        if adjustment:
            is_alone = index == parameters.first_variance == theta.size - 1 and not parameters.excess
            adjustment = (_FrozenAdjustment if is_alone else adjustment_for)(self.likelihood, adjustment)
        held = parameters.box.holding(theta, index, index + 1)
        point, step, converged, _ = climb(
            self.likelihood, self.likelihood(theta), held, adjustment, 2 * self.close
        )
        if not (
            converged and math.isfinite(height := criterion(self.likelihood, point, adjustment is not None))
        ):
            return math.nan, 0.0
        gradient, hessian = adjustment.added_to(point) if adjustment else point[2:]
        self.last = point
        return self.top - height - step.size**2 / 2, -float(
            gradient[index] + hessian[index].dot(step.direction)
        )

    def _finds_higher(self, value: float, cutoff: float) -> bool:
        """Whether another start puts this value inside the interval. If so, the next fit starts there."""
        found = self.last
        for start in self.other_starts(found.theta) if self.other_starts else ():
            if 2 * self._fall_from(start, value)[0] < cutoff - HIGHER:
                return True
        self.last = found
        return False

    def _needs_finer_rule(self) -> bool:
        nodes, is_restricted = self.likelihood.finer_nodes, self.full.adjustment is not None
        if nodes is None:
            return False
        fine = self.likelihood.with_rule(nodes)
        change = criterion(fine, fine(self.last.theta), is_restricted) - criterion(
            fine, self.last, is_restricted
        )
        if needed := abs(change) > PRECISE:
            self.likelihood = fine
        return needed

    def _span(self, sign: int, target: float) -> tuple[float, float, float]:
        """The estimate, how far from it the search may go, and how far it first does."""
        point, box = self.full.point, self.full.parameters.box
        start = point.theta[self.index]
        furthest = box.upper[self.index] - start if sign > 0 else start - box.lower[self.index]
        wald = target * math.sqrt(inverse(-point.hessian)[self.index, self.index])
        return start, furthest, float(first_guess(wald, sign))

    def limit(self, sign: int, cutoff: float) -> float:
        """In θ's coordinate; infinite if the criterion has not fallen by half the cutoff at the bound."""
        target, self.last = math.sqrt(cutoff), self.full.point
        start, furthest, guess = self._span(sign, target)
        if furthest <= 0:
            return sign * math.inf

        def root(away: float) -> tuple[float, float]:
            before, (fall, derivative) = self.last, self.fall(start + sign * away)
            # The next fit must not start far out, nor where a variance of 0 leaves a correlation no effect.
            if fall > 2 * cutoff or (fall > cutoff / 2 and abs(derivative) < FLAT):
                self.last = before
            return _root(fall), sign * derivative / (_root(fall) or math.inf)

        restarts = 0
        while True:
            # On a new branch, the slope from the estimate is a poor guide to the last step.
            close = self.close / 10 if restarts else self.close
            distance = crossing(root, target, guess, furthest, close)
            if math.isnan(distance) or sign * distance > CHECKED_BEYOND:
                guess = abs(self.last.theta[self.index] - start) or guess
                if self.is_adaptive and self._needs_finer_rule():
                    continue
            if math.isfinite(distance) and self._finds_higher(start + sign * distance, cutoff):
                guess = distance
                restarts += 1
                if restarts <= MOST_RESTARTS:
                    continue
                distance = math.nan
            if math.isnan(distance):
                warn(
                    "The fits behind the interval of a variance, a correlation or the dispersion did not "
                    "converge near one of its limits, so that is given as the end of its range.",
                    InferenceWarning,
                    "open-interval",
                )
                return sign * math.inf
            return start + sign * distance


def coefficient_limits(fitted: Estimate, index: int, cutoff: float) -> tuple[float, float]:
    """From an ML fit."""
    target, design = math.sqrt(cutoff), fitted.design
    (centre,), (is_lost,) = fitted.combinations(np.eye(len(design.names))[[index]])
    subject, faults = f"A likelihood limit of {design.names[index]!r}", [FailedFit("the search did not end")]

    def root(value: float) -> float:
        try:
            return math.sqrt(likelihood_ratio(fitted, refit(design.holding({index: value}), fitted)))
        except FailedFit as fault:
            faults.append(fault)
            return math.nan

    def limit(start: float, sign: int, step: float, furthest: float) -> float:
        distance = crossing(lambda away: (root(start + sign * away), 0.0), target, step, furthest, PRECISE)
        return faults[-1].missing(subject) if math.isnan(distance) else start + sign * distance

    if not fitted.converged:
        return unsettled(fitted).missing(subject), math.nan
    if not is_lost:
        error = math.sqrt(hessian_covariance(fitted)[index, index])
        return limit(centre, -1, target * error, 1e3 * error), limit(centre, 1, target * error, 1e3 * error)
    if math.isnan(centre):
        return -math.inf, math.inf
    # Walk out towards the infinite estimate until the likelihood is nearly at its limit, and search back.
    unit, start = 1 / float(np.std(design.columns[index]) or 1.0), 0.0
    for _ in range(12):
        if root(start) < target / 2:
            break
        start = np.sign(centre) * (2 * abs(start) + unit)
    else:
        return (faults[-1].missing(subject), math.nan) if faults[1:] else (-math.inf, math.inf)
    low = -math.inf if centre < 0 else limit(start, -1, unit, abs(start) + 30 * unit)
    return low, math.inf if centre > 0 else limit(start, 1, unit, abs(start) + 30 * unit)
