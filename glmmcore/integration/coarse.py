"""The likelihood by a quadrature rule with few nodes. One node is Laplace's approximation.

The quadrature integrators take their derivatives as posterior means. With few nodes those are no longer the
derivatives of the value, so here they are found by differences.
"""

import numpy as np

from glmmcore.integration.integrator import ConditionalModes, Integrator, WorkingModel
from glmmcore.integration.linearised import Linearised
from glmmcore.numerics.differences import differentiate, step_lengths
from glmmcore.numerics.newton import Point


class CoarseRule(Integrator):
    """Another integrator's value with this many nodes, and its derivatives by differences."""

    def __init__(self, accurate: Integrator, near: Point, nodes: int) -> None:
        """`near` is a point near the optimum, whose curvature sets the steps of the differences."""
        super().__init__(accurate.problem, accurate.parameters, nodes)
        self._inner = accurate.with_rule(nodes, mode_tolerance=1e-12)
        self._near = near
        noise = self.parameters.box.noise
        scales = slice(self.parameters.coefficients, None)
        self._step_lengths = step_lengths(near.hessian.diagonal(), scales, noise)
        self.roughness = min(1e4 * noise, noise**0.5)  # second differences magnify the value's rounding

    def __call__(self, theta: np.ndarray) -> Point:
        return Point(theta, *self.evaluate(theta))  # `value` counts the evaluations

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        point = differentiate(self.value, theta, self._step_lengths, self.parameters.box)
        return point.value, point.gradient, point.hessian

    def value(self, theta: np.ndarray) -> float:
        self.evaluations += 1
        return self._inner.value(theta)

    def fork(self) -> Integrator:
        return CoarseRule(self, self._near, self.nodes)

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        return self._inner.with_rule(nodes, mode_tolerance)

    def effects(self, theta: np.ndarray) -> list[ConditionalModes]:
        return self._inner.effects(theta)

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.by_cluster(theta)

    def joint_density(self, theta: np.ndarray) -> Point:
        return self._inner.joint_density(theta)

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        return self._inner.linearised(theta)

    def linear_reml_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.linear_reml_derivatives(theta)

    def working_model(self, theta: np.ndarray) -> WorkingModel | Linearised:
        return self._inner.working_model(theta)

    def cluster_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return self._inner.cluster_derivatives(theta)
