"""Newton's method inside bounds. Steps are measured in standard errors, so no tolerance has units.

`many/search.py` takes the same steps for many outcomes at once, so the rules here accept numbers or arrays.
The constants are rules of thumb, which trade evaluations of the objective against the risk of stopping short.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from glmmcore.numerics.linalg import solve

TOLERANCE = 1e-6  # standard errors; a search has converged when its next step is shorter
ROUNDED = 2e-3  # standard errors; a step this small that turns back without shrinking is rounding error
SHORTENING = 3  # a step that does not climb is divided by this
MOST_TRIALS = 12  # lengths that the line search tries for one step
MOST_SADDLES = 4  # that one search may step off
SADDLE_STEPS = (0.3, 0.03)  # the lengths, in the parameters' own units, that are tried from a saddle
LEAST_SADDLE_GAIN = 1e-4  # in the objective, for such a step to count as climbing


class Point(NamedTuple):
    """The objective and its derivatives at the parameters `theta`."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class Box(NamedTuple):
    """The limits of a search. They are lists, since with so few parameters those are quicker than arrays."""

    lower: list[float]
    upper: list[float]
    max_step: list[float]  # the longest step in each parameter
    noise: float  # rounding error in the objective's value

    def tail(self, first: int, noise: float) -> "Box":
        """The limits of the parameters from `first` on, for an objective with this rounding error."""
        return Box(self.lower[first:], self.upper[first:], self.max_step[first:], noise)

    def holding(self, theta: np.ndarray, first: int, end: int | None = None) -> "Box":
        """The limits that hold theta[first:end] fixed."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[first:end] = upper[first:end] = theta[first:end].tolist()
        return Box(lower, upper, self.max_step, self.noise)


class Adjustment(Protocol):
    """A term added to the objective, known through a quadratic model that is costly to refresh."""

    def refresh(self, point: Point, distance: float, tolerance: float) -> bool:
        """Update the model if that could matter, at this `distance` from the optimum. True if it did."""

    def change(self, start: Point, end: Point) -> float:
        """How much the term rises from one point to the other."""

    def added_to(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of the objective plus the term."""


class Step(NamedTuple):
    """A full Newton step."""

    direction: np.ndarray
    size: float  # in standard errors: √(g'H⁻¹g), for the gradient g and the information H
    is_concave: bool  # whether the objective is concave in the parameters that are free to move


class Ascent(NamedTuple):
    """The result of a search."""

    point: Point
    step: Step  # the one that was not taken
    converged: bool
    iterations: int


Objective = Callable[[np.ndarray], Point]


def least_step(noise: Any) -> Any:
    """The tightest tolerance, in standard errors, that so much rounding error in the value allows."""
    return noise**0.5 / 10


def is_rounding(size: Any, last_size: Any, alignment: Any) -> Any:
    """Whether a step is only rounding error: it is small, hardly shorter than the last, and turns back.

    `alignment` is its dot product with the last step.
    """
    return (0.9 * last_size < size) & (size < ROUNDED) & (alignment < 0)


def allowed_decrease(noise: Any, size: Any, is_concave: Any) -> Any:
    """How far the value may fall over a step that is still accepted.

    Close to the maximum the gradient guides better than the value, whose error is larger.
    """
    return 10 * noise + 1e-3 * (is_concave & (size < 0.1))


def newton_step(point: Point, box: Box, adjustment: Adjustment | None = None) -> Step:
    """The Newton step from a point, in the parameters that are free to move.

    A parameter on a bound stays there if its derivative points outward, or else if the step does. So the
    step is solved for again until no more parameters need holding, as in an active-set method.
    """
    if adjustment:
        gradient, hessian = adjustment.added_to(point)
    else:
        gradient, hessian = point.gradient, point.hessian
    on_bounds = [
        (index, value <= lower, value >= upper)
        for index, (value, lower, upper) in enumerate(
            zip(point.theta.tolist(), box.lower, box.upper, strict=True)
        )
        if not lower < value < upper
    ]
    information = -hessian
    direction = gradient
    held: list[int] = []
    is_concave = None  # until the first solve
    while True:
        outward = [
            index
            for index, at_lower, at_upper in on_bounds
            if index not in held and (at_lower if direction[index] < 0 else at_upper)
        ]
        if is_concave is not None and not outward:
            return Step(direction, math.sqrt(abs(gradient.dot(direction))), is_concave)
        for index in outward:
            gradient = gradient.copy()
            gradient[index] = 0.0
            information[index] = information[:, index] = 0.0
            information[index, index] = 1.0
        held += outward
        direction, is_concave = solve(information, gradient)
        if held and not is_concave:  # a solution by eigenvectors does not keep exact zeros
            direction[held] = 0.0


def bounded_move(theta: np.ndarray, direction: np.ndarray, box: Box) -> np.ndarray:
    """Where a step leads, once it is cut to the longest that is allowed, or at the first bound it meets."""
    share = 1.0  # of the step
    landing = None  # the parameter that meets a bound, and that bound
    coordinates = zip(theta.tolist(), direction.tolist(), box.lower, box.upper, box.max_step, strict=True)
    for index, (value, step, lower, upper, max_step) in enumerate(coordinates):
        if lower == -upper:  # a parameter of either sign may move by its own size, if that is longer
            max_step = max(max_step, abs(value))
        if share * abs(step) > max_step:
            share = max_step / abs(step)
            landing = None
        if not lower <= value + share * step <= upper and lower < upper:
            bound = lower if step < 0 else upper
            if step:
                share = (bound - value) / step
            landing = (index, bound)
    theta = theta + share * direction
    if landing:
        index, bound = landing
        theta[index] = bound  # exactly, whatever the rounding
    return theta


def _line_search(
    objective: Objective, point: Point, step: Step, box: Box, adjustment: Adjustment | None
) -> Point | None:
    """The first acceptable point as the step is shortened again and again, or None if there is none."""
    theta = bounded_move(point.theta, step.direction, box)
    allowed_fall = allowed_decrease(box.noise, step.size, step.is_concave)
    for _ in range(MOST_TRIALS):
        trial = objective(theta)
        gain = trial.value - point.value
        if adjustment:
            gain += adjustment.change(point, trial)
        if gain > -allowed_fall:
            return trial
        theta = point.theta + (theta - point.theta) / SHORTENING
    return None


def maximise(
    objective: Objective,
    point: Point,
    box: Box,
    adjustment: Adjustment | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = 40,
) -> Ascent:
    """The maximum of the objective plus any adjustment, by Newton's method from `point`.

    `tolerance` is in standard errors, and is raised to what rounding error allows. A search that fails does
    not raise: it returns its last point, with `converged` False.
    """
    tolerance = max(tolerance, least_step(box.noise))
    previous: Step | None = None
    for iteration in range(max_iterations + 1):
        step = newton_step(point, box, adjustment)
        if adjustment and adjustment.refresh(point, step.size, tolerance):
            step = newton_step(point, box, adjustment)

        has_stopped = step.size < tolerance
        if previous and not has_stopped:
            alignment = float(step.direction.dot(previous.direction))
            has_stopped = is_rounding(step.size, previous.size, alignment)
        if has_stopped:
            converged = step.is_concave and math.isfinite(point.value)
            return Ascent(point, step, converged, iteration)
        if iteration == max_iterations:
            break

        better = _line_search(objective, point, step, box, adjustment)
        if better is None:
            break
        point = better
        previous = step
    return Ascent(point, step, False, iteration)


def maximise_past_saddles(
    objective: Objective,
    point: Point,
    box: Box,
    adjustment: Adjustment | None,
    tolerance: float,
    max_iterations: int = 40,
) -> Ascent:
    """The result of `maximise`, which is started again beside any saddle point at which it stops.

    If a step off the saddle gains nothing, the point is on a flat ridge, as where a parameter has become
    redundant, and is a maximum.
    """
    iterations = 0
    for _ in range(MOST_SADDLES):
        point, step, converged, taken = maximise(objective, point, box, adjustment, tolerance, max_iterations)
        iterations += taken
        if converged or step.size > max(tolerance, ROUNDED) or not math.isfinite(point.value):
            break
        higher = _step_off_saddle(objective, point, box, adjustment)
        if higher is None:
            return Ascent(point, step, True, iterations)
        point = higher
    return Ascent(point, step, converged, iterations)


def _step_off_saddle(
    objective: Objective, point: Point, box: Box, adjustment: Adjustment | None
) -> Point | None:
    """A higher point in the direction in which the objective curves up most, or None if there is none."""
    is_free = np.less(box.lower, point.theta) & np.less(point.theta, box.upper)
    hessian = adjustment.added_to(point)[1] if adjustment else point.hessian
    _, eigenvectors = np.linalg.eigh(hessian[is_free][:, is_free])
    direction = np.zeros(is_free.size)
    direction[is_free] = eigenvectors[:, -1]
    for length in SADDLE_STEPS:
        trial = objective(bounded_move(point.theta, length * direction, box))
        gain = trial.value - point.value
        if adjustment:
            gain += adjustment.change(point, trial)
        if gain > LEAST_SADDLE_GAIN:
            return trial
    return None
