"""Newton's method inside bounds. Steps are measured in standard errors, so no tolerance has units."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

TOLERANCE = 1e-6
ROUNDED = 2e-3  # a step this small that has stopped shrinking is rounding error


class Point(NamedTuple):
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    reach: np.ndarray  # the longest step
    noise: float  # rounding error in the value


class Adjustment(Protocol):
    """A term added to the objective, known through a quadratic model that is costly to refresh."""

    def refresh(self, point: Point, tolerance: float) -> None: ...
    def change(self, theta: np.ndarray, step: np.ndarray) -> float: ...
    def added_to(self, point: Point) -> tuple[np.ndarray, np.ndarray]: ...


class Step(NamedTuple):
    direction: np.ndarray
    size: float  # in standard errors
    is_concave: bool


class Ascent(NamedTuple):
    point: Point
    step: Step  # the one that was not taken
    converged: bool
    iterations: int


Objective = Callable[[np.ndarray], Point]


@functools.lru_cache(maxsize=16)
def identity(size: int) -> np.ndarray:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def solve(information: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, bool]:
    """information⁻¹ · right, and whether it is positive definite. If not, its eigenvalues are made positive."""
    if not right.size:
        return right, True
    _, solution, failed = lapack.dposv(information, right)
    if not failed:
        return solution, True
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-150))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-8)) @ (vectors.T @ right), False


def newton_step(point: Point, box: Box, adjustment: Adjustment | None = None) -> Step:
    gradient, hessian = adjustment.added_to(point) if adjustment else (point.gradient, point.hessian)
    at_lower, at_upper = point.theta <= box.lower, point.theta >= box.upper
    if not np.count_nonzero(at_lower | at_upper):
        direction, is_concave = solve(-hessian, gradient)
    else:
        held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
        while True:
            direction = np.zeros_like(gradient)
            direction[~held], is_concave = solve(-hessian[~held][:, ~held], gradient[~held])
            outward = (at_lower & (direction < 0)) | (at_upper & (direction > 0))
            if not outward.any():
                break
            held |= outward
    return Step(direction, math.sqrt(abs(gradient.dot(direction))), is_concave)


def _line_search(
    objective: Objective, point: Point, step: Step, box: Box, adjustment: Adjustment | None
) -> Point | None:
    move = step.direction / max(1.0, (np.abs(step.direction) / box.reach).max())
    theta = point.theta + move
    bounded = np.minimum(np.maximum(theta, box.lower), box.upper)
    if np.count_nonzero(crossed := bounded != theta):  # stop where the first bound is met
        shares = np.where(crossed, (bounded - point.theta) / np.where(crossed, move, 1.0), 1.0)
        move = move * shares.min()
        theta = np.where(crossed & (shares == shares.min()), bounded, point.theta + move)
    for _ in range(12):
        trial = objective(theta)
        gain = trial.value - point.value + (adjustment.change(point.theta, move) if adjustment else 0.0)
        # Close in, the gradient is a better guide than the value, whose error exceeds the gain.
        if gain > -10 * box.noise - (1e-3 if step.is_concave and step.size < 0.1 else 0.0):
            return trial
        move = move / 3
        theta = point.theta + move
    return None


def maximise(
    objective: Objective,
    point: Point,
    box: Box,
    adjustment: Adjustment | None = None,
    tolerance: float = TOLERANCE,
    most: int = 40,
) -> Ascent:
    tolerance, previous = max(tolerance, math.sqrt(box.noise) / 10), math.inf
    for iteration in range(most + 1):
        step = newton_step(point, box, adjustment)
        if adjustment and step.size < 2:
            adjustment.refresh(point, tolerance)
            step = newton_step(point, box, adjustment)
        if step.size < tolerance or 0.9 * previous < step.size < ROUNDED:
            return Ascent(point, step, step.is_concave and math.isfinite(point.value), iteration)
        if iteration == most or (better := _line_search(objective, point, step, box, adjustment)) is None:
            break
        point, previous = better, step.size
    return Ascent(point, step, False, iteration)


def holding(box: Box, theta: np.ndarray, places: slice | int) -> Box:
    """The bounds that keep some parameters where they are."""
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[places] = upper[places] = theta[places]
    return box._replace(lower=lower, upper=upper)
