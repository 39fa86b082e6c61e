"""The linear mixed model that stands in for any fit, row by row: z = Xγ + Au + e, u ~ N(0, I), e ~ N(0, 1/W).

A = ZΛ, where ΛΛ' is the effects' covariance, so nothing here minds a variance of zero.
"""

import functools

import numpy as np

from glmmcore.integration.problem import Problem
from glmmcore.numerics.bordered import Factorised
from glmmcore.numerics.linalg import inverse


def factorise(problem: Problem, loadings: np.ndarray, weights: np.ndarray) -> Factorised:
    """H = I + A'WA, from A as slot × row."""
    return Factorised(problem.layout.pattern, (weights * loadings)[:, None] * loadings)


class Linearised:
    def __init__(
        self,
        problem: Problem,
        loadings: np.ndarray,
        weights: np.ndarray,
        factorised: Factorised | None = None,
    ) -> None:
        self.problem, self.loadings, self.weights = problem, loadings, weights
        self.factorised = factorised or factorise(problem, loadings, weights)
        self.pattern = problem.layout.pattern
        self.explained = self.effects_of(problem.matrix)  # U: how u gives way to each coefficient
        self.columns = problem.matrix - self.added(self.explained)  # X − AU, which is W⁻¹V⁻¹X
        self.weighted = weights[:, None] * self.columns
        self.information = self.columns.T @ self.weighted + self.explained.T @ self.explained  # D = X'V⁻¹X

    def added(self, effects: np.ndarray) -> np.ndarray:
        """A · effects"""
        return self.pattern.added(self.loadings, effects.T).T

    def effects_of(self, values: np.ndarray) -> np.ndarray:
        """H⁻¹A'W · values"""
        return self.factorised.solve(self.pattern.projected(self.loadings * self.weights, values.T).T)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return inverse(self.information)

    def adjustment(
        self, entries: list[tuple[int, np.ndarray]], rates: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of −½ log det D. First in any dispersion, which changes 1/W by these first
        and second `rates` of itself; then in `entries`, each of which moves one slot of A by its values."""
        root, pattern, first = np.linalg.cholesky(self.covariance).T, self.pattern, int(rates is not None)
        explained, weighted = root @ self.explained.T, root @ self.weighted.T
        count, of_slots = first + len(entries), [slot.take(explained) for slot in pattern.slots]
        moves, pulls = np.empty((count, *weighted.shape)), np.zeros((count, *explained.shape))
        for index, (slot, by) in enumerate(entries, first):
            np.multiply(by, of_slots[slot], out=moves[index])
            pulls[index] = pattern.slots[slot].sums(by * weighted)
        if rates is not None:  # to first order, a change in W is one in the columns
            moves[0] = rates[0] * (columns := root @ self.columns.T)
        halves, hessian, loadings = moves @ weighted.T, np.empty((count, count)), self.loadings * self.weights
        for index, move in enumerate(moves):
            pulls[index] -= pattern.projected(loadings, move)
            hessian[index] = -(moves.reshape(count, -1) @ (move * self.weights).ravel())
        solved = self.factorised.solve(pulls.reshape(-1, pattern.size).T).T
        hessian += pulls.reshape(count, -1) @ solved.reshape(count, -1).T
        if rates is not None:
            halves[0] /= 2
            hessian[0, 0] += (weighted * columns).dot(rates[1]).sum() / 2
        # D changes by minus each of the halves and its transpose.
        hessian += (halves + halves.mT).reshape(count, -1) @ halves.reshape(count, -1).T
        return halves.trace(axis1=1, axis2=2), hessian
