"""Likelihood intervals: the values at which the criterion, maximised over the rest, falls by a given amount."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmmcore.errors import ConvergenceWarning, warn
from glmmcore.inference.covariance import hessian_covariance, inverse
from glmmcore.model.design import Design
from glmmcore.model.estimate import Estimate, estimate
from glmmcore.model.likelihood import Likelihood
from glmmcore.model.newton import Point, holding, maximise, solve
from glmmcore.model.optimum import Optimum, criterion, finer
from glmmcore.model.restriction import Restriction

CLOSE = 0.02  # in standard errors; a last secant step then leaves about its square
CHECKED_BEYOND = 0.7  # in ρ: further from the estimate, the rule that sufficed there is checked again


def crossing(root: Callable[[float], float], target: float, guess: float, furthest: float) -> float:
    """Where a rising function that is 0 at 0 reaches the target; infinity if it does not by `furthest`."""
    low, high, last, distance = (0.0, 0.0), None, (0.0, 0.0), min(guess, furthest)
    for _ in range(60):
        here = (distance, root(distance))
        if here[1] >= target:
            high = here
        elif distance >= furthest:
            return math.inf
        else:
            low = here
        slope = (here[1] - last[1]) / (here[0] - last[0])
        distance += (target - here[1]) / slope if 0 < slope < math.inf else math.inf
        if abs(here[1] - target) < CLOSE * min(1.0, target) and math.isfinite(distance):
            return distance
        if high is None:
            distance = min(distance, 4 * here[0], furthest)
        elif not low[0] < distance < high[0]:
            distance = (low[0] + high[0]) / 2
        if high and high[0] - low[0] < 1e-6 * high[0]:
            break
        last = here
    return distance


def _root(fall: float) -> float:
    return math.sqrt(2 * max(fall, 0.0))


class _FrozenRestriction(Restriction):
    """Enough to place φ, which hardly moves; the criterion itself is evaluated afresh."""

    def refresh(self, point: Point, tolerance: float) -> None:
        pass


class ScaleProfile:
    """Of one scale parameter of an ML or REML optimum."""

    def __init__(self, full: Optimum, place: int, top: float, is_adaptive: bool) -> None:
        self.full, self.place, self.top, self.is_adaptive = full, place, top, is_adaptive
        self.likelihood: Likelihood = full.likelihood.fork()
        self.last = full.point

    def fall(self, value: float) -> float:
        box, theta, hessian = self.full.parameters.box, self.last.theta.copy(), self.last.hessian
        free = theta > box.lower
        free[self.place] = False
        move = solve(-hessian[free][:, free], hessian[free, self.place])[0] * (value - theta[self.place])
        theta[free] += move / np.max(np.abs(move) / box.reach[free], initial=1.0)
        theta[self.place] = value
        theta = np.minimum(np.maximum(theta, box.lower), box.upper)
        restriction = self.full.restriction
        if restriction:
            is_alone = self.place == self.full.parameters.first_variance == theta.size - 1
            restriction = (_FrozenRestriction if is_alone else Restriction)(
                self.likelihood, after=restriction
            )
        ascent = maximise(
            self.likelihood, self.likelihood(theta), holding(box, theta, self.place), restriction, CLOSE
        )
        if not math.isfinite(height := criterion(self.likelihood, ascent.point, restriction is not None)):
            return math.inf
        self.last = ascent.point
        return self.top - height - ascent.converged * ascent.step.size**2 / 2

    def _needs_finer_rule(self) -> bool:
        fine, is_restricted = finer(self.likelihood), self.full.restriction is not None
        if fine is None:
            return False
        change = criterion(fine, fine(self.last.theta), is_restricted) - criterion(
            fine, self.last, is_restricted
        )
        if needed := abs(change) > CLOSE / 4:
            self.likelihood = fine
        return needed

    def limit(self, sign: int, cutoff: float) -> float:
        """In θ's coordinate; infinite if the criterion has not fallen by half the cutoff at the bound."""
        point, box, target = self.full.point, self.full.parameters.box, math.sqrt(cutoff)
        start, self.last = point.theta[self.place], point
        furthest = box.upper[self.place] - start if sign > 0 else start - box.lower[self.place]
        if furthest <= 0:
            return sign * math.inf
        wald = min(target * math.sqrt(inverse(-point.hessian)[self.place, self.place]), 3.0)
        distance = wald * (1 + sign * wald / 6 + wald**2 / 36)  # as a chi-square's likelihood would have it
        while True:
            distance = crossing(
                lambda away: _root(self.fall(start + sign * away)), target, distance, furthest
            )
            if not (self.is_adaptive and sign * distance > CHECKED_BEYOND and self._needs_finer_rule()):
                return start + sign * distance


def variance_limits(fitted: Estimate, level: int, below: float, above: float) -> tuple[float, float]:
    """`below` and `above` are the cutoffs of the likelihood ratio on each side."""
    full = fitted.full
    if not (full and fitted.optimum and level in full.problem.levels):
        return 0.0, math.inf
    top = max(full.criterion, fitted.optimum.criterion)
    profile = ScaleProfile(full, full.parameters.place(level), top, not fitted.settings.nodes)
    low = -math.inf if fitted.variances[level] == 0 else profile.limit(-1, below)
    shift = full.parameters.shifts[::-1][level]
    return max(shift * math.expm1(low), 0.0), shift * math.expm1(profile.limit(1, above))


def dispersion_limits(fitted: Estimate, cutoff: float) -> tuple[float, float]:
    assert fitted.full
    full = fitted.full
    profile = ScaleProfile(full, full.parameters.coefficients, full.criterion, not fitted.settings.nodes)
    return math.exp(profile.limit(-1, cutoff)), math.exp(profile.limit(1, cutoff))


def likelihood_of(design: Design, like: Estimate) -> float:
    fitted = estimate(design, replace(like.settings, method="ml"))
    if not fitted.converged:
        warn(
            "A fit behind this likelihood interval or test did not converge, so it is approximate.",
            ConvergenceWarning,
        )
    return fitted.loglik


def coefficient_limits(fitted: Estimate, place: int, cutoff: float) -> tuple[float, float]:
    """From an ML fit."""
    target, design = math.sqrt(cutoff), fitted.design
    (centre,), (is_lost,) = fitted.combinations(np.eye(len(design.names))[[place]])

    def root(value: float) -> float:
        return _root(fitted.loglik - likelihood_of(design.holding({place: value}), fitted))

    def limit(start: float, sign: int, step: float, furthest: float) -> float:
        return start + sign * crossing(lambda away: root(start + sign * away), target, step, furthest)

    if not is_lost:
        error = math.sqrt(hessian_covariance(fitted)[place, place])
        return limit(centre, -1, target * error, 1e3 * error), limit(centre, 1, target * error, 1e3 * error)
    # Walk out towards the infinite estimate until the likelihood is nearly at its limit, and search back.
    unit, start = 1 / float(np.std(design.columns[place]) or 1.0), 0.0
    for _ in range(12):
        if root(start) < target / 2:
            break
        start = np.sign(centre) * (2 * abs(start) + unit)
    else:
        return -math.inf, math.inf
    low = -math.inf if centre < 0 else limit(start, -1, unit, abs(start) + 30 * unit)
    return low, math.inf if centre > 0 else limit(start, 1, unit, abs(start) + 30 * unit)
