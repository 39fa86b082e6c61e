"""REML's adjustment −½ log det D(s), as a term for Newton's method.

Its slope in each scale parameter is one more evaluation of D, a short way along the path β(s).
Its curvature is learnt from successive slopes.
"""

import math

import numpy as np
from scipy.linalg import lapack

from glmmcore.model.likelihood import Likelihood
from glmmcore.model.newton import Point, solve


def half_log_determinant(information: np.ndarray) -> float:
    if not information.size:
        return 0.0
    factor, failed = lapack.dpotrf(information)
    return math.inf if failed else float(np.log(factor.diagonal()).sum())


def drift(point: Point, count: int) -> np.ndarray:
    """dγ/ds along the profile."""
    return solve(-point.hessian[:count, :count], point.hessian[:count, count:])[0]


class Restriction:
    def __init__(self, likelihood: Likelihood, after: "Restriction | None" = None) -> None:
        size = likelihood.parameters.start.size
        self.likelihood, self.count = likelihood, likelihood.parameters.coefficients
        self.anchor: np.ndarray = after.anchor if after else np.zeros(size)
        self.slope: np.ndarray = after.slope if after else np.zeros(size)
        self.curvature: np.ndarray | None = after.curvature if after else None
        self.is_own = False  # whether the slope is this likelihood's, not an earlier one's

    def _slope_at(self, theta: np.ndarray) -> np.ndarray:
        return self.slope if self.curvature is None else self.slope + self.curvature.dot(theta - self.anchor)

    def added_to(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        hessian = point.hessian if self.curvature is None else point.hessian + self.curvature
        return point.gradient + self._slope_at(point.theta), hessian

    def change(self, start: np.ndarray, end: np.ndarray) -> float:
        return float(
            (end - start).dot(self.slope if self.curvature is None else self._slope_at((start + end) / 2))
        )

    def refresh(self, point: Point, distance: float, tolerance: float) -> bool:
        """Measure the slope again if that could matter. `distance` is from the optimum, in standard errors."""
        count = self.count
        if count in (0, point.theta.size) or distance > (2.0 if self.is_own else 0.3):
            return False
        move = point.theta - self.anchor
        moved = math.sqrt(abs(move.dot(point.hessian.dot(move)))) if self.is_own else math.inf
        # Against ℓ's curvature, the adjustment's is at most about one part for each coefficient.
        weakest = min(map(abs, point.hessian.diagonal()[count:].tolist()))
        if moved * count / max(count, 2 * weakest) < tolerance:
            return False
        information = -point.hessian[:count, :count]
        nearness = min([1.0, *point.theta[self.likelihood.parameters.first_variance :].tolist()])
        length = min(0.01, max(2e-6, 3 * math.sqrt(self.likelihood.roughness / nearness)))
        slope, here = np.zeros(point.theta.size), half_log_determinant(information)
        for place, direction in enumerate(drift(point, count).T, count):
            theta = point.theta.copy()
            theta[:count] += length * direction
            theta[place] += length
            shifted = -self.likelihood(theta).hessian[:count, :count]
            slope[place] = (here - half_log_determinant(shifted)) / length
        if not math.isfinite(slope.sum()):  # D is singular, which `maximise` sees and reports
            return False
        if 1e-3 < moved < 2:
            self._learn_curvature(point, move, slope)
        self.anchor, self.slope, self.is_own = point.theta, slope, True
        return True

    def _learn_curvature(self, point: Point, move: np.ndarray, slope: np.ndarray) -> None:
        """Powell's symmetric secant update, kept only if it is modest beside ℓ's own curvature."""
        move[: self.count] = 0.0
        if length := move.dot(move):
            surprise = (slope - self._slope_at(point.theta)) / length
            half = (surprise - move * (surprise.dot(move) / (2 * length)))[:, None] * move
            curvature = half + half.T + (0.0 if self.curvature is None else self.curvature)
            if all(not lapack.dpotrf(bend - point.hessian)[1] for bend in (-1.2 * curvature, curvature / 3)):
                self.curvature = curvature
