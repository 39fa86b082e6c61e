"""ℓ by too few nodes for posterior means to be its derivatives. One node is Laplace's approximation."""

import numpy as np

from glmmcore.integration.integrator import Effects, Integrator, WorkingModel
from glmmcore.integration.linearised import Linearised
from glmmcore.numerics.differences import differentiate, step_lengths
from glmmcore.numerics.newton import Point


class CoarseRule(Integrator):
    """Another integrator's value, with derivatives by differences."""

    def __init__(self, accurate: Integrator, near: Point, nodes: int) -> None:
        super().__init__(accurate.problem, accurate.parameters, nodes)
        self._rule, self._near = accurate.with_rule(nodes, mode_tolerance=1e-12), near
        noise, scales = self.parameters.box.noise, slice(self.parameters.coefficients, None)
        self._lengths = step_lengths(near.hessian.diagonal(), scales, noise)
        self.roughness = min(1e4 * noise, noise**0.5)

    def __call__(self, theta: np.ndarray) -> Point:
        return Point(theta, *self.evaluate(theta))  # `value` counts the evaluations

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return differentiate(self.value, theta, self._lengths, self.parameters.box)[1:]

    def value(self, theta: np.ndarray) -> float:
        self.evaluations += 1
        return self._rule.value(theta)

    def fork(self) -> Integrator:
        return CoarseRule(self, self._near, self.nodes)

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        return self._rule.with_rule(nodes, mode_tolerance)

    def effects(self, theta: np.ndarray) -> list[Effects]:
        return self._rule.effects(theta)

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._rule.by_cluster(theta)

    def joint(self, theta: np.ndarray) -> Point:
        return self._rule.joint(theta)

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        return self._rule.linearised(theta)

    def adjustment(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._rule.adjustment(theta)

    def working_model(self, theta: np.ndarray) -> WorkingModel | Linearised:
        return self._rule.working_model(theta)

    def cluster_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return self._rule.cluster_derivatives(theta)
