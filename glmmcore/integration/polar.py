"""A likelihood in which the correlation of two effects is one coordinate, so that a profile can hold it.

The effects' covariance is ΛΛ', with Λ = basis · L (see `parameters.py`). The basis must be triangular, with
those two effects first. The second one's row of Λ is then s·(cos a, sin a), for its standard deviation s and
the correlation cos a. In the parameters θ, the angle a stands for L₂₁, and the radius s, in the basis's
units, for L₂₂.
"""

import math
from dataclasses import replace

import numpy as np

from glmmcore.integration.integrator import ConditionalModes, Integrator, WorkingModel
from glmmcore.integration.linearised import Linearised
from glmmcore.numerics.newton import Point


class Polar(Integrator):
    """Another integrator, seen in those polar coordinates. Its own coordinates are the *Cartesian* ones."""

    def __init__(self, inner: Integrator, first: int, row: tuple[float, float]) -> None:
        """L₁₁, L₂₁ and L₂₂ start at `first` in θ. `row` is the second effect's row of the basis."""
        box = inner.parameters.box
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[first : first + 3] = [0.0, 0.0, 0.0]
        upper[first + 1] = math.pi
        box = box._replace(lower=lower, upper=upper)
        super().__init__(inner.problem, replace(inner.parameters, box=box), inner.nodes)
        self.roughness = inner.roughness
        self._inner = inner
        self._first = first
        self._row = row
        self._shear = row[0] / row[1]  # how much of L₁₁ the basis mixes into the second effect
        self._radius_unit = math.hypot(*row) / row[1]
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the last θ, and its Cartesian form

    def polar(self, cartesian: np.ndarray) -> np.ndarray:
        """The θ in polar coordinates that stands for this one of the inner integrator."""
        first = self._first
        along = self._shear * cartesian[first] + cartesian[first + 1]
        across = cartesian[first + 2]
        theta = cartesian.copy()
        theta[first + 1] = math.atan2(abs(across), along)
        theta[first + 2] = math.hypot(across, along) / self._radius_unit
        return theta

    def _cartesian(self, theta: np.ndarray) -> np.ndarray:
        """The inner integrator's θ for this polar one.

        A repeated call returns the same array, since the inner integrator knows its last θ by identity.
        """
        if self._last is None or self._last[0] is not theta:
            first = self._first
            angle = theta[first + 1]
            radius = self._radius_unit * theta[first + 2]
            cartesian = theta.copy()
            cartesian[first + 1] = radius * math.cos(angle) - self._shear * theta[first]
            cartesian[first + 2] = radius * math.sin(angle)
            self._last = theta, cartesian
        return self._last[1]

    def _chain_rule(
        self, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian in polar coordinates, from the Cartesian ones."""
        first = self._first
        pair = slice(first + 1, first + 3)
        angle, radius = theta[pair]
        radial = self._radius_unit * np.array([math.cos(angle), math.sin(angle)])
        tangential = np.array([-radial[1], radial[0]])
        jacobian = np.eye(theta.size)
        jacobian[first + 1, first] = -self._shear
        jacobian[pair, pair] = np.column_stack([radius * tangential, radial])
        hessian = jacobian.T @ hessian @ jacobian
        mixed = gradient[pair] @ tangential
        hessian[pair, pair] += [[-radius * gradient[pair] @ radial, mixed], [mixed, 0.0]]
        return gradient @ jacobian, hessian

    def __call__(self, theta: np.ndarray) -> Point:
        return Point(theta, *self.evaluate(theta))

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        _, value, gradient, hessian = self._inner(self._cartesian(theta))
        return value, *self._chain_rule(theta, gradient, hessian)

    def information_nearby(self, theta: np.ndarray) -> np.ndarray:
        return self._inner.information_nearby(self._cartesian(theta))

    def linear_reml_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._chain_rule(theta, *self._inner.linear_reml_derivatives(self._cartesian(theta)))

    @property
    def points(self) -> int:
        return self._inner.points

    @property
    def finer_nodes(self) -> int | None:
        return self._inner.finer_nodes

    def fork(self) -> Integrator:
        return Polar(self._inner.fork(), self._first, self._row)

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        return Polar(self._inner.with_rule(nodes, mode_tolerance), self._first, self._row)

    def effects(self, theta: np.ndarray) -> list[ConditionalModes]:
        return self._inner.effects(self._cartesian(theta))

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.by_cluster(self._cartesian(theta))

    def joint_density(self, theta: np.ndarray) -> Point:
        return self._inner.joint_density(self._cartesian(theta))

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        return self._inner.linearised(self._cartesian(theta))

    def working_model(self, theta: np.ndarray) -> WorkingModel | Linearised:
        return self._inner.working_model(self._cartesian(theta))
