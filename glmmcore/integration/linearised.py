"""The linear mixed model that stands in for any fit, row by row: z = Xγ + Au + e, u ~ N(0, I), e ~ N(0, 1/W).

A = ZΛ, where ΛΛ' is the effects' covariance, so nothing here minds a variance of zero.
"""

import functools
from typing import Any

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
        self.matrix = problem.layout.pattern.rows(loadings)  # A
        self.explained = self.effects_of(problem.matrix)  # U: how u gives way to each coefficient
        self.columns = problem.matrix - self.matrix @ self.explained  # X − AU, which is W⁻¹V⁻¹X
        self.weighted = weights[:, None] * self.columns
        self.information = self.columns.T @ self.weighted + self.explained.T @ self.explained  # D = X'V⁻¹X

    def effects_of(self, values: np.ndarray) -> np.ndarray:
        """H⁻¹A'W · values"""
        return self.factorised.solve(self.matrix.T @ (self.weights * values.T).T)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return inverse(self.information)

    def adjustment(self, changes: list[Any], rates: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of −½ log det D. First in any dispersion, which changes 1/W by these first
        and second `rates` of itself; then as A moves along each of the sparse `changes`."""
        root = np.linalg.cholesky(self.covariance)
        explained, columns, weighted = self.explained @ root, self.columns @ root, self.weighted @ root
        moves = np.array([change @ explained for change in changes])  # parameter × row × coefficient
        pulls = np.array([change.T @ weighted for change in changes])
        if rates is not None:  # to first order, a change in W is one in the columns
            moves, pulls = (
                np.concatenate([[rates[0][:, None] * columns], moves]),
                np.insert(pulls, 0, 0.0, axis=0),
            )
        pulls -= [self.matrix.T @ (self.weights[:, None] * move) for move in moves]
        solved = self.factorised.solve(np.hstack(list(pulls))).reshape(-1, len(moves), len(root))
        halves = weighted.T @ moves  # D changes by minus this and its transpose
        hessian = np.tensordot(pulls, solved, ((1, 2), (0, 2)))
        hessian -= np.tensordot(moves * self.weights[:, None], moves, ((1, 2), (1, 2)))
        if rates is not None:
            halves[0] /= 2
            hessian[0, 0] += rates[1] @ (weighted * columns).sum(axis=1) / 2
        hessian += np.tensordot(halves + halves.mT, halves, ((1, 2), (1, 2)))
        return np.trace(halves, axis1=1, axis2=2), hessian
