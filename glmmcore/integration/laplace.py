"""Laplace's approximation ℓ = Σ log f − û'û/2 − ½ log det H, for any terms. It is exact for the Gaussian.

Here f is a row's density, û is the mode of the spherical effects u, and H = I + A'WA is their precision (see
`vectors.py` for A). W has the rows' weights, which are minus the second derivatives of log f in the linear
predictor η. The first two terms of ℓ are the *penalised log-likelihood*.

The derivatives are exact too: they follow û as the parameters θ move, and W as η does. Below, arrays of
derivatives have a row for each parameter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmmcore.integration.integrator import Integrator
from glmmcore.integration.layout import Layout
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.vectors import State, VectorIntegrator
from glmmcore.numerics.bordered import Factorised

# The step in η of the differences that give a row's third and fourth derivatives. It is a rule of thumb,
# which trades their truncation error against their rounding error.
ETA_STEP = 1e-3
ROUGHNESS = 1e-11  # the relative error that those differences are taken to leave in the Hessian
LARGEST_INVERSE = 1e3  # an L whose inverse has a larger entry is treated as singular; a rule of thumb


class _WeightDerivatives(NamedTuple):
    """The first and second derivatives in η (2 × row) of the three weights of a `LogDensity`."""

    weight: np.ndarray
    mixed_weight: np.ndarray
    dispersion_weight: np.ndarray


class Laplace(VectorIntegrator):
    """The likelihood by Laplace's approximation at the joint mode of all the random effects."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        super().__init__(problem, parameters, nodes=1, mode_tolerance=1e-10)
        if not problem.design.family.is_linear:
            self.roughness = max(self.roughness, ROUGHNESS)

    @property
    def finer_nodes(self) -> None:
        return None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        """A copy. Laplace's approximation has no other rule, so both arguments are ignored."""
        return self.fork()

    def _weight_derivatives(self, state: State) -> _WeightDerivatives:
        """How the rows' weights change with η at the mode, by central differences."""
        dispersion = self.parameters.dispersion(state.theta)
        design = self.problem.design
        step = ETA_STEP
        if design.family.is_linear:  # any step is exact for a quadratic, and a row's SD rounds least
            step = (dispersion / design.typical_precision) ** 0.5
        ahead = self.problem.log_density(state.mode.eta + step, dispersion)
        behind = self.problem.log_density(state.mode.eta - step, dispersion)
        derivatives = []
        for name in _WeightDerivatives._fields:
            up, here, down = (getattr(density, name) for density in (ahead, state.mode.density, behind))
            if here is None:  # the family has no dispersion
                derivatives.append(np.zeros(2))
            else:
                derivatives.append(np.array([(up - down) / 2, (up + down - 2 * here) / step]) / step)
        return _WeightDerivatives(*derivatives)

    def _derivatives(self, state: State, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        """ℓ and its derivatives in the first `count` parameters: none, the coefficients, or all.

        For the Gaussian's coefficients alone it leaves out the gradient, which no caller needs.
        """
        problem = self.problem
        mode = state.mode
        is_linear = problem.design.family.is_linear
        value = mode.penalised_loglik - mode.factorised.log_determinant / 2
        if not count:
            return value, np.zeros(0), np.zeros((0, 0))
        if is_linear and count == self.parameters.coefficients:
            model = Linearised(problem, state.loadings, mode.density.weight, mode.factorised)
            return value, np.zeros(0), -model.information

        derivatives = _Derivatives(self, state, count)
        gradient, hessian = derivatives.of_penalised_loglik()
        changes = self._relative_changes(state.theta) if is_linear else None
        if changes is None:
            det_gradient, det_hessian = derivatives.of_determinant(self._weight_derivatives(state))
        else:
            det_gradient, det_hessian = _of_linear_determinant(
                problem.layout, mode.factorised, changes, count
            )
        return value, gradient + det_gradient, hessian + det_hessian

    def _relative_changes(self, theta: np.ndarray) -> np.ndarray | None:
        """For the Gaussian, the T with which each scale parameter acts on H as if A changed at the rate A·T.

        The result is parameter × slot × slot, for the log dispersion and then each entry of an L. Near a
        singular L there is no such T, and it is None.
        """
        slots = self.problem.layout.slots
        parameters = self.parameters
        changes = np.zeros((theta.size, slots[-1].stop, slots[-1].stop))
        np.fill_diagonal(changes[parameters.coefficients], -0.5)
        for term_slots, factor in zip(slots, parameters.factors.values(), strict=True):
            inverse, failed = lapack.dtrtri(factor.root(theta), lower=True)
            if failed or not np.abs(inverse).max() < LARGEST_INVERSE:
                return None
            changes[factor.indices, term_slots, term_slots.start + factor.columns] = inverse[:, factor.rows].T
        return changes[parameters.coefficients :]

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's gradient in the coefficients, and its Hessian in the linearised model."""
        state = self._state_at(theta)
        model = self.linearised(theta)[0]
        matrix = self.problem.matrix
        row_inverses = state.mode.factorised.row_inverses
        row_variances = np.einsum("sr,str,tr->r", state.loadings, row_inverses, state.loadings)
        determinant_slopes = row_variances * self._weight_derivatives(state).weight[0] / 2
        of_rows = state.mode.density.score[:, None] * matrix - determinant_slopes[:, None] * model.columns

        indicators = self.problem.layout.terms[0].indicators()  # cluster × row
        gradients = indicators @ of_rows
        hessians = -np.array([indicators @ (model.weighted * column[:, None]) for column in matrix.T])
        return gradients, hessians.reshape(matrix.shape[1], *gradients.shape).transpose(1, 0, 2)


def _of_linear_determinant(
    layout: Layout, factorised: Factorised, changes: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian of −½ log det H for the Gaussian, from its `_relative_changes` T.

    There a parameter only moves the covariance of u, by T + T', which is quicker than the general case.
    """
    sums, traces = layout.information(factorised)
    indicators = layout.component_indicators / layout.component_indicators.sum(axis=(1, 2), keepdims=True)
    jacobian = 2 * np.einsum("aij,bij->ab", changes, indicators)  # of the variances and covariances of u
    second_order = np.einsum("aij,bij->ab", sums @ changes, changes)
    second_order[0] *= 2  # the log dispersion acts through an exponential, and not through a square
    second_order[1:, 0] *= 2

    scales = slice(-len(changes), None)
    gradient = np.zeros(count)
    gradient[scales] = -(changes * sums).sum(axis=(1, 2))
    hessian = np.zeros((count, count))
    hessian[scales, scales] = jacobian @ traces @ jacobian.T / 2 - second_order
    return gradient, hessian


class _Derivatives:
    """The derivatives of the parts of ℓ at one mode, in the coefficients alone or in all of θ.

    A *rate* is a derivative in each parameter. Several Hessians are built as `hessian + half + half.T`.
    """

    def __init__(self, laplace: Laplace, state: State, count: int) -> None:
        problem = laplace.problem
        coefficients = laplace.parameters.coefficients
        has_scales = count > coefficients
        self.loadings = state.loadings
        self.mode = state.mode
        self.pattern = problem.layout.pattern
        self.loading_rates = laplace.loading_rates if has_scales else []
        self.of_factors = slice(count - len(self.loading_rates), count)  # the entries of the L's, in θ
        self.dispersion_index = coefficients if has_scales and laplace.parameters.has_dispersion else None
        # The first parameter that H depends on. The Gaussian's weights do not change with η.
        self.first_in_precision = coefficients if problem.design.family.is_linear else 0

        # With u held: the rates of η, and of the penalised log-likelihood's gradient in u.
        self.direct_eta_rates = np.zeros((count, self.mode.eta.size))
        self.direct_eta_rates[:coefficients] = problem.matrix.T
        self.direct_eta_rates[self.of_factors] = self._loading_rates_times(self.mode.effects)
        self.through_loadings = self._transposed_loading_rates_times(self.mode.density.score)
        through_scores = self.pattern.multiply_transposed(
            self.loadings, self._score_falls(self.direct_eta_rates)
        )
        # The mode moves so as to keep that gradient at zero.
        self.mode_rates = self.mode.factorised.solve((self.through_loadings - through_scores).T).T
        self.eta_rates = self.direct_eta_rates + self.pattern.multiply(self.loadings, self.mode_rates)

    def _score_falls(self, eta_rates: np.ndarray) -> np.ndarray:
        """Minus the rate of each row's score, where η has these rates."""
        falls = self.mode.density.weight * eta_rates
        if self.dispersion_index is not None:
            falls[self.dispersion_index] += self.mode.density.mixed_weight
        return falls

    def _loading_rates_times(self, effects: np.ndarray) -> np.ndarray:
        """∂A/∂θ · effects, as entry of L × row."""
        products = [rate * self.pattern.slots[slot].take(effects) for slot, rate in self.loading_rates]
        return np.reshape(products, (len(products), self.mode.eta.size))

    def _transposed_loading_rates_times(self, values: np.ndarray) -> np.ndarray:
        """∂A'/∂θ · values, as parameter × effect."""
        result = np.zeros((len(self.direct_eta_rates), self.pattern.size))
        for index, (slot, rate) in enumerate(self.loading_rates, self.of_factors.start):
            result[index] = self.pattern.slots[slot].sums(rate * values)
        return result

    def of_penalised_loglik(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of Σ log f − û'û/2."""
        density = self.mode.density
        eta_rates = self.eta_rates
        gradient = self.direct_eta_rates @ density.score
        half = self.through_loadings @ self.mode_rates.T
        hessian = -(eta_rates * density.weight) @ eta_rates.T - self.mode_rates @ self.mode_rates.T
        dispersion = self.dispersion_index
        if dispersion is not None:
            gradient[dispersion] += density.dispersion_score.sum()
            half[dispersion] -= eta_rates @ density.mixed_weight
            hessian[dispersion, dispersion] -= density.dispersion_weight.sum()
        return gradient, hessian + half + half.T

    def _precision_rates(self, weight_rates: np.ndarray) -> Iterator[np.ndarray]:
        """∂H/∂θ as slot × slot × row, from ∂W/∂θ, for each parameter that H depends on."""
        squares = self.loadings[:, None] * self.loadings
        weighted = self.mode.density.weight * self.loadings
        for index in range(self.first_in_precision, len(weight_rates)):
            precision_rate = weight_rates[index] * squares
            if index >= self.of_factors.start:
                slot, rate = self.loading_rates[index - self.of_factors.start]
                precision_rate[slot] += rate * weighted
                precision_rate[:, slot] += rate * weighted
            yield precision_rate

    def of_determinant(self, in_eta: _WeightDerivatives) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of −½ log det H, from the weights' derivatives in η."""
        density = self.mode.density
        factorised = self.mode.factorised
        eta_rates = self.eta_rates
        dispersion = self.dispersion_index
        weight_slope, weight_curvature = in_eta.weight

        # Through W. A row a of A has a'H⁻¹a/2 as the derivative of ½ log det H in its weight.
        weight_rates = weight_slope * eta_rates
        if dispersion is not None:
            weight_rates[dispersion] += in_eta.mixed_weight[0]
        inverses = factorised.row_inverses
        solved_rows = np.einsum("str,tr->sr", inverses, self.loadings)  # H⁻¹a
        half_variances = (solved_rows * self.loadings).sum(axis=0) / 2
        gradient = -(weight_rates @ half_variances)

        # The second derivatives of û enter only through one sum, which one more solve gives for all pairs.
        determinant_slopes = half_variances * weight_slope
        adjoint = factorised.solve(self.pattern.multiply_transposed(self.loadings, determinant_slopes))
        adjoint_eta = self.pattern.multiply(self.loadings, adjoint)
        hessian = (eta_rates * (adjoint_eta * weight_slope - half_variances * weight_curvature)) @ eta_rates.T
        of_rows = density.weight * adjoint_eta - determinant_slopes
        half = self._transposed_loading_rates_times(of_rows) @ self.mode_rates.T

        # Through A, which only the entries of L change.
        if self.loading_rates:
            half[self.of_factors] += self._loading_rates_times(adjoint) @ self._score_falls(eta_rates).T
        for index, (slot, rate) in enumerate(self.loading_rates, self.of_factors.start):
            half_variance_rates = rate * solved_rows[slot]
            gradient[index] -= density.weight @ half_variance_rates
            half[index] -= weight_rates @ half_variance_rates
            hessian[index, self.of_factors] -= [
                (density.weight * rate * other_rate) @ inverses[slot, other_slot]
                for other_slot, other_rate in self.loading_rates
            ]

        if dispersion is not None:
            mixed = half_variances * in_eta.mixed_weight[1] - adjoint_eta * in_eta.mixed_weight[0]
            pure = half_variances * in_eta.dispersion_weight[1] - adjoint_eta * in_eta.dispersion_weight[0]
            half[dispersion] -= eta_rates @ mixed
            hessian[dispersion, dispersion] -= pure.sum()

        # Through H⁻¹ itself.
        in_precision = slice(self.first_in_precision, None)
        hessian[in_precision, in_precision] += factorised.traces(self._precision_rates(weight_rates)) / 2
        return gradient, hessian + half + half.T
