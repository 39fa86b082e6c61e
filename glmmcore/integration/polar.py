"""A likelihood in which the correlation of two effects is one coordinate, so that it can be held.

The basis must be triangular, with those two first. The second one's row of Λ is then s·(cos a, sin a), for
its standard deviation s and the correlation cos a. In θ, a stands for L₂₁, and s, in the basis's units,
for L₂₂.
"""

import math
from dataclasses import replace

import numpy as np

from glmmcore.integration.integrator import Effects, Integrator, WorkingModel
from glmmcore.integration.linearised import Linearised
from glmmcore.numerics.newton import Box, Point


class Polar(Integrator):
    def __init__(self, inner: Integrator, first: int, row: tuple[float, float]) -> None:
        """L₁₁, L₂₁ and L₂₂ start at `first` in θ. `row` is the second effect's row of the basis."""
        lower, upper, reach = (each.copy() for each in inner.parameters.box[:3])
        lower[first : first + 3], upper[first + 1] = [0.0, 0.0, 0.0], math.pi
        box = Box(lower, upper, reach, inner.parameters.box.noise)
        super().__init__(inner.problem, replace(inner.parameters, box=box), inner.nodes)
        self._inner, self._first, self._row, self.roughness = inner, first, row, inner.roughness
        self._lean, self._length = row[0] / row[1], math.hypot(*row) / row[1]
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def polar(self, plain: np.ndarray) -> np.ndarray:
        theta, first = plain.copy(), self._first
        along, across = self._lean * plain[first] + plain[first + 1], plain[first + 2]
        theta[first + 1 : first + 3] = (
            math.atan2(abs(across), along),
            math.hypot(across, along) / self._length,
        )
        return theta

    def _plain(self, theta: np.ndarray) -> np.ndarray:
        """The same array for the same θ, by which the other integrator knows its last mode."""
        if self._last is None or self._last[0] is not theta:
            plain, first = theta.copy(), self._first
            angle, size = theta[first + 1], self._length * theta[first + 2]
            plain[first + 1] = size * math.cos(angle) - self._lean * theta[first]
            plain[first + 2] = size * math.sin(angle)
            self._last = theta, plain
        return self._last[1]

    def _turned(
        self, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By the chain rule."""
        first, pair = self._first, slice(self._first + 1, self._first + 3)
        angle, size = theta[pair]
        outward = self._length * np.array([math.cos(angle), math.sin(angle)])
        around = np.array([-outward[1], outward[0]])
        jacobian = np.eye(theta.size)
        jacobian[first + 1, first] = -self._lean
        jacobian[pair, pair] = np.column_stack([size * around, outward])
        hessian, mixed = jacobian.T @ hessian @ jacobian, gradient[pair] @ around
        hessian[pair, pair] += [[-size * gradient[pair] @ outward, mixed], [mixed, 0.0]]
        return gradient @ jacobian, hessian

    def __call__(self, theta: np.ndarray) -> Point:
        return Point(theta, *self.evaluate(theta))

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        _, value, gradient, hessian = self._inner(self._plain(theta))
        return value, *self._turned(theta, gradient, hessian)

    def probe(self, theta: np.ndarray) -> np.ndarray:
        return self._inner.probe(self._plain(theta))

    def adjustment(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._turned(theta, *self._inner.adjustment(self._plain(theta)))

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

    def effects(self, theta: np.ndarray) -> list[Effects]:
        return self._inner.effects(self._plain(theta))

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.by_cluster(self._plain(theta))

    def joint(self, theta: np.ndarray) -> Point:
        return self._inner.joint(self._plain(theta))

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        return self._inner.linearised(self._plain(theta))

    def working_model(self, theta: np.ndarray) -> WorkingModel | Linearised:
        return self._inner.working_model(self._plain(theta))
