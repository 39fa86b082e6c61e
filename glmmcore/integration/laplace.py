"""Laplace's approximation ℓ = Σ log f − û'û/2 − ½ log det H, for any terms. It is exact for the Gaussian.

Its derivatives are exact too: they follow the mode û as θ moves, and the weights W in H = I + A'WA as the
predictor does. Below, arrays of derivatives have a column for each parameter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmcore.integration.integrator import Integrator
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.vectors import State, Vectors

STEP = 1e-3  # in η, for the differences that give a row's third and fourth derivatives


class _Bends(NamedTuple):
    """The first and second derivatives in η of a row's three weights."""

    weight: np.ndarray
    mixed_weight: np.ndarray
    dispersion_weight: np.ndarray


class Laplace(Vectors):
    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        super().__init__(problem, parameters, 1, 1e-10)
        if not problem.design.family.is_linear:
            self.roughness = max(self.roughness, 1e-11)

    @property
    def finer_nodes(self) -> None:
        return None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        return self.fork()

    def _bends(self, state: State) -> _Bends:
        dispersion, mode = self.parameters.dispersion(state.theta), state.mode
        step = dispersion**0.5 if self.problem.design.family.is_linear else STEP  # any is exact for a square
        ahead, behind = (self.problem.log_density(mode.eta + each, dispersion) for each in (step, -step))
        bends = []
        for name in _Bends._fields:
            up, here, down = (getattr(each, name) for each in (ahead, mode.density, behind))
            is_absent = here is None
            bends.append(
                np.zeros(2)
                if is_absent
                else np.array([(up - down) / 2, (up + down - 2 * here) / step]) / step
            )
        return _Bends(*bends)

    def _derivatives(self, state: State, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        problem, (_, loadings, mode, _) = self.problem, state
        value, first = mode.height - mode.factorised.log_determinant / 2, self.parameters.coefficients
        if not count:
            return value, np.zeros(0), np.zeros((0, 0))
        if count == first and problem.design.family.is_linear:
            return (
                value,
                np.zeros(0),
                -Linearised(problem, loadings, mode.density.weight, mode.factorised).information,
            )
        return value, *_Derivatives(self, state, count).of_likelihood()

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, term = self._at(theta), self.problem.layout.terms[0]
        model, density = self.linearised(theta)[0], state.mode.density
        leverages = np.einsum(
            "sr,str,tr->r", state.loadings, state.mode.factorised.row_inverses, state.loadings
        )
        slopes = leverages * self._bends(state).weight[0] / 2
        sums, matrix = term.indicators(), self.problem.matrix
        gradients = sums @ (density.score[:, None] * matrix - slopes[:, None] * model.columns)
        hessians = -np.array([sums @ (model.weighted * column[:, None]) for column in matrix.T])
        return gradients, hessians.reshape(matrix.shape[1], *gradients.shape).transpose(1, 0, 2)


class _Derivatives:
    """In the coefficients alone, or in all of θ."""

    def __init__(self, laplace: Laplace, state: State, count: int) -> None:
        problem, parameters, (_, self.loadings, self.mode, _) = laplace.problem, laplace.parameters, state
        density, is_whole = self.mode.density, count > parameters.coefficients
        self.bends, self.matrix = laplace._bends(state), problem.layout.pattern.rows(self.loadings)
        self.entries, self.changes = (laplace.entries, laplace.changes) if is_whole else ([], [])
        self.of_entries = slice(count - len(self.entries), count)
        self.dispersion = parameters.coefficients if is_whole and parameters.has_dispersion else None
        self.first_traced = parameters.coefficients if problem.design.family.is_linear else 0

        # What moves η, and what moves a row's score, while u is held.
        self.direct, mixed = np.zeros((2, self.mode.eta.size, count))
        self.direct[:, : parameters.coefficients] = problem.matrix
        for index, change in enumerate(self.changes, self.of_entries.start):
            self.direct[:, index] = change @ self.mode.effects
        if self.dispersion is not None:
            mixed[:, self.dispersion] = density.mixed_weight
        self.mixed, weight = mixed, density.weight[:, None]
        pulls = self._along_entries(density.score) - self.matrix.T @ (weight * self.direct + mixed)
        self.effects = self.mode.factorised.solve(pulls)
        self.eta = self.direct + self.matrix @ self.effects
        self.scores = -(weight * self.eta + mixed)
        self.weights = self.bends.weight[0][:, None] * self.eta
        if self.dispersion is not None:
            self.weights[:, self.dispersion] += self.bends.mixed_weight[0]

    def _along_entries(self, values: np.ndarray) -> np.ndarray:
        """∂A'/∂θ · values"""
        result = np.zeros((self.matrix.shape[1], self.direct.shape[1]))
        for index, change in enumerate(self.changes, self.of_entries.start):
            result[:, index] = values @ change
        return result

    def _changes_of_curvature(self) -> Iterator[np.ndarray]:
        """∂H/∂θ"""
        squares, weighted = self.loadings[:, None] * self.loadings, self.mode.density.weight * self.loadings
        for index in range(self.first_traced, self.direct.shape[1]):
            change = self.weights[:, index] * squares
            if index >= self.of_entries.start:
                slot, by = self.entries[index - self.of_entries.start]
                change[slot] += by * weighted
                change[:, slot] += by * weighted
            yield change

    def of_likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        density, bends, eta, entries = self.mode.density, self.bends, self.eta, self.of_entries
        inverses = self.mode.factorised.row_inverses
        solved = np.einsum("str,tr->sr", inverses, self.loadings)
        leverages = (solved * self.loadings).sum(axis=0) / 2  # half of a'H⁻¹a: ℓ's cost of a row's weight
        leaning = np.zeros_like(eta)  # how they change with A
        for index, (slot, by) in enumerate(self.entries, entries.start):
            leaning[:, index] = by * solved[slot]
        gradient = density.score @ self.direct - leverages @ self.weights - density.weight @ leaning

        # The second derivatives of û enter only through one sum, which one more solve gives for all pairs.
        slopes = leverages * bends.weight[0]
        adjoint = self.mode.factorised.solve(self.matrix.T @ slopes)
        carried = self.matrix @ adjoint
        curvatures = density.weight + leverages * bends.weight[1] - carried * bends.weight[0]
        hessian = -(eta.T * curvatures) @ eta - self.effects.T @ self.effects
        half = self._along_entries(density.score - slopes + density.weight * carried).T @ self.effects
        half -= leaning.T @ self.weights
        for index, ((slot, by), change) in enumerate(
            zip(self.entries, self.changes, strict=True), entries.start
        ):
            half[index] -= (change @ adjoint) @ self.scores
            hessian[index, entries] -= [
                (density.weight * by * own) @ inverses[slot, other] for other, own in self.entries
            ]
        if (place := self.dispersion) is not None:
            mixed, squared = (
                plain + leverages * second - carried * first
                for plain, (first, second) in (
                    (density.mixed_weight, bends.mixed_weight),
                    (density.dispersion_weight, bends.dispersion_weight),
                )
            )
            gradient[place] += density.dispersion_score.sum()
            half[place] -= mixed @ eta
            hessian[place, place] -= squared.sum()
        traced = slice(self.first_traced, None)
        hessian[traced, traced] += self.mode.factorised.traces(self._changes_of_curvature()) / 2
        return gradient, hessian + half + half.T
