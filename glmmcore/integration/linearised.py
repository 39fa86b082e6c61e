"""The linear mixed model that stands in for any fit, row by row: z = Xγ + Au + e, u ~ N(0, I), e ~ N(0, 1/W).

Here z is the working response, and W has the working weights. A = ZΛ, where ΛΛ' is the effects' covariance,
so nothing here minds a variance of zero. V = W⁻¹ + AA' is the covariance of z, H = I + A'WA the precision of
u given z, and D = X'V⁻¹X the information of the coefficients γ.
"""

import functools

import numpy as np

from glmmcore.integration.problem import Problem
from glmmcore.numerics.bordered import Factorised
from glmmcore.numerics.linalg import inverse


def factorise(problem: Problem, loadings: np.ndarray, weights: np.ndarray) -> Factorised:
    """The factorisation of H, from A's `loadings` (slot × row) and the rows' weights."""
    return Factorised(problem.layout.pattern, (weights * loadings)[:, None] * loadings)


class Linearised:
    """That model, for given loadings (slot × row) and weights. Pass H as `factorised` if it is at hand."""

    def __init__(
        self,
        problem: Problem,
        loadings: np.ndarray,
        weights: np.ndarray,
        factorised: Factorised | None = None,
    ) -> None:
        self.problem = problem
        self.loadings = loadings
        self.weights = weights
        self.factorised = factorised or factorise(problem, loadings, weights)
        self.pattern = problem.layout.pattern
        # U, as effect × coefficient: how far the modes of u fall as each coefficient rises.
        self.explained = self.effects_of(problem.matrix)
        self.columns = problem.matrix - self.random_part(self.explained)  # X − AU, which is W⁻¹V⁻¹X
        self.weighted = weights[:, None] * self.columns  # V⁻¹X
        self.information = self.columns.T @ self.weighted + self.explained.T @ self.explained  # D

    def random_part(self, effects: np.ndarray) -> np.ndarray:
        """A · effects: what they add to each row. The effects are on the first axis."""
        return self.pattern.multiply(self.loadings, effects.T).T

    def effects_of(self, values: np.ndarray) -> np.ndarray:
        """H⁻¹A'W · values: the predicted u for such a response. The rows are on the first axis."""
        weighted_sums = self.pattern.multiply_transposed(self.loadings * self.weights, values.T)
        return self.factorised.solve(weighted_sums.T)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the coefficients, D⁻¹."""
        return inverse(self.information)

    def adjustment(
        self, loading_rates: list[tuple[int, np.ndarray]], dispersion_rates: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of REML's adjustment −½ log det D, in any dispersion and then in Λ.

        `dispersion_rates` (2 × row) has the first and second derivatives of 1/W in the dispersion, as shares
        of 1/W. Each of `loading_rates` is a slot of A, and that slot's derivative in one more parameter.
        """
        pattern = self.pattern
        first_of_loadings = int(dispersion_rates is not None)
        count = first_of_loadings + len(loading_rates)

        # Work with combinations of the coefficients for which D is the identity.
        whitening = np.linalg.cholesky(self.covariance).T
        explained = whitening @ self.explained.T
        weighted = whitening @ self.weighted.T
        explained_by_slot = [slot.take(explained) for slot in pattern.slots]

        # With U held: how fast X − AU falls (parameter × coefficient × row), and the rate of the equations
        # that U solves (parameter × coefficient × effect).
        column_falls = np.empty((count, *weighted.shape))
        equation_rates = np.zeros((count, *explained.shape))
        for index, (slot, rate) in enumerate(loading_rates, first_of_loadings):
            np.multiply(rate, explained_by_slot[slot], out=column_falls[index])
            equation_rates[index] = pattern.slots[slot].sums(rate * weighted)
        if dispersion_rates is not None:  # to first order, a change in W is one in the columns
            columns = whitening @ self.columns.T
            column_falls[0] = dispersion_rates[0] * columns

        halves = column_falls @ weighted.T  # D changes by minus each of these and its transpose
        hessian = np.empty((count, count))
        weighted_loadings = self.loadings * self.weights
        for index, fall in enumerate(column_falls):
            equation_rates[index] -= pattern.multiply_transposed(weighted_loadings, fall)
            hessian[index] = -(column_falls.reshape(count, -1) @ (fall * self.weights).ravel())
        explained_rates = self.factorised.solve(equation_rates.reshape(-1, pattern.size).T).T
        hessian += equation_rates.reshape(count, -1) @ explained_rates.reshape(count, -1).T
        if dispersion_rates is not None:
            halves[0] /= 2
            hessian[0, 0] += (weighted * columns).dot(dispersion_rates[1]).sum() / 2
        hessian += (halves + halves.mT).reshape(count, -1) @ halves.reshape(count, -1).T
        return halves.trace(axis1=1, axis2=2), hessian
