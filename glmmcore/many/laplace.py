"""Laplace's approximation for many outcomes whose random intercepts are crossed, as donors and pools are.

With random effects b of covariance Σ, their indicator matrix Z, the linear predictor η, the density f of a
response y, and the rows' working weights W, the log-likelihood is

    ℓ = Σ_rows log f(y | η) − ½ b'Σ⁻¹b − ½ log det(I + ΣZ'WZ),  at the joint mode of b.

That is the likelihood of `integration/laplace.py`, with its exact derivatives. There the parameters are the
entries of a Cholesky factor, as slopes need. Here each variance σ² has ρ = log(1 + σ²/c), with c a typical
cluster's sampling variance, as nested intercepts do. So one search serves both structures, and a variance of
zero is a bound that can be reached exactly. θ is the coefficients, and then each term's ρ.
"""

from typing import NamedTuple

import numpy as np

from glmmcore.integration.laplace import ETA_STEP, ROUGHNESS
from glmmcore.integration.modes import MAX_ETA_STEP, MOST_STEPS
from glmmcore.many.likelihoods import Likelihoods, LogLikelihood
from glmmcore.numerics.intercepts import InterceptModel

# The search for the mode ends after a step in η this small. Newton's method converges quadratically, so the
# error that is left is about half the square of that step.
MODE_STEP_TOLERANCE = 1e-5


class LaplaceMode(NamedTuple):
    """The joint mode of each outcome's random effects, and the rows' quantities there."""

    effects: np.ndarray  # outcome × effect; NaN for an outcome whose mode was not found
    eta: np.ndarray  # outcome × row
    log_densities: np.ndarray  # outcome × row
    scores: np.ndarray  # outcome × row: the derivative of the log density in η
    model: InterceptModel  # the working linear mixed model


class LaplaceLikelihoods(Likelihoods):
    """The likelihoods of a batch by Laplace's approximation.

    The `state` that its methods take is outcome × row: η at the last mode, from which the next is sought.
    """

    def joint_mode(
        self,
        outcomes: np.ndarray,
        theta: np.ndarray,
        sampling_variance: np.ndarray,
        state: np.ndarray,
        tolerance: float = MODE_STEP_TOLERANCE,
    ) -> LaplaceMode:
        """The mode of the effects at θ, by Newton's method (penalised iteratively reweighted least squares).

        An outcome stops after a step that changes no row's η by more than the `tolerance`.
        """
        problem = self.problem
        intercepts = problem.intercepts
        coefficient_count = problem.order.size
        variances = sampling_variance * np.expm1(theta[:, coefficient_count:])
        fixed_eta = self.offset[outcomes] + (problem.matrix @ theta[:, :coefficient_count, None])[..., 0]
        events = self.events[outcomes]
        trials = self.trials[outcomes]
        eta = state.copy()
        effects = np.empty((outcomes.size, intercepts.sizes.sum()))
        active = np.arange(outcomes.size)
        for _ in range(MOST_STEPS):
            _, scores, weights = self.family.unit_density(events[active], trials[active], eta[active])
            weighted_response = weights * (eta[active] - fixed_eta[active]) + scores
            model = InterceptModel(intercepts, weights, variances[active])
            effects[active] = model.effects_of(weighted_response[:, None])[:, 0]
            steps = fixed_eta[active] + intercepts.multiply(effects[active]) - eta[active]
            step_sizes = np.abs(steps).max(axis=1)
            eta[active] += steps * (MAX_ETA_STEP / np.maximum(step_sizes, MAX_ETA_STEP))[:, None]
            active = active[step_sizes > tolerance]
            if not active.size:
                break
        effects[active] = np.nan
        log_densities, scores, weights = self.family.unit_density(events, trials, eta)
        model = InterceptModel(intercepts, weights, variances)
        return LaplaceMode(effects, eta, log_densities, scores, model)

    def marginal(
        self,
        outcomes: np.ndarray,
        theta: np.ndarray,
        sampling_variance: np.ndarray,
        nodes: int,
        state: np.ndarray,
        by_cluster: bool = False,
    ) -> LogLikelihood:
        """Laplace's approximation to the log-likelihood, with its gradient and Hessian in θ.

        The value is −∞ for an outcome whose mode was not found. For the others, `state` is updated in place.
        The arguments `nodes` and `by_cluster` are for quadrature, and are ignored.
        """
        mode = self.joint_mode(outcomes, theta, sampling_variance, state)
        intercepts = mode.model.intercepts
        variances = mode.model.variances
        prior_variances = variances.repeat(intercepts.sizes, axis=1)  # outcome × effect
        # Σ⁻¹b. At the mode it is also Z' · scores. That form has more rounding error where counts are large,
        # so it is used only where a variance is zero.
        effect_scores = intercepts.multiply_transposed(mode.scores)
        np.divide(mode.effects, prior_variances, out=effect_scores, where=prior_variances > 0)
        penalty = np.vecdot(effect_scores, mode.effects) + mode.model.log_determinant
        value = mode.log_densities.sum(axis=1) - penalty / 2
        gradient, hessian = self._derivatives(outcomes, mode, effect_scores, variances + sampling_variance)
        is_finite = np.isfinite(value + hessian.sum(axis=(1, 2)))
        state[is_finite] = mode.eta[is_finite]
        value = np.where(is_finite, value, -np.inf)
        return LogLikelihood(value[:, None], gradient[:, None], hessian[:, None])

    def information_nearby(
        self, outcomes: np.ndarray, theta: np.ndarray, sampling_variance: np.ndarray, state: np.ndarray
    ) -> np.ndarray:
        """The observed information of the coefficients, at a θ very near the one that gave `state`.

        From so near, one step of Newton's method finds the mode. `state` is not changed.
        """
        mode = self.joint_mode(outcomes, theta, sampling_variance, state, tolerance=MAX_ETA_STEP)
        no_variances = sampling_variance[:, :0]
        _, hessian = self._derivatives(outcomes, mode, mode.effects, no_variances)
        return -hessian

    def cluster_derivatives(self, outcomes: np.ndarray, mode: LaplaceMode) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's share of the gradient and of the Hessian in the coefficients.

        They are outcome × cluster × coefficient (× coefficient). All other terms must be nested in the
        outermost, so that the likelihood is a sum over its clusters.
        """
        model = mode.model
        intercepts = model.intercepts
        columns = self.problem.matrix.T
        eta_derivatives = model.residuals(columns[None])  # dη/d(coefficient), as the mode moves too
        weight_slopes, _ = self._weight_derivatives(outcomes, mode)
        log_det_in_eta = model.row_variances * weight_slopes
        row_gradients = mode.scores[:, None] * columns - log_det_in_eta[:, None] * eta_derivatives / 2
        row_informations = (model.weights[:, None] * eta_derivatives)[:, None] * columns[:, None]
        gradients = intercepts.multiply_transposed(row_gradients)
        hessians = -intercepts.multiply_transposed(row_informations)
        outermost = intercepts.terms[0]
        return gradients[..., outermost].mT, np.moveaxis(hessians[..., outermost], -1, 1)

    def hessian_rounding(self, noise: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """The relative error in each outcome's Hessian, given the rounding error `noise` in its value.

        It is never less than the error of the finite differences in `_weight_derivatives`. `rho` is ignored.
        """
        return np.maximum(noise / len(self.problem.means), ROUGHNESS)

    def _weight_derivatives(self, outcomes: np.ndarray, mode: LaplaceMode) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second derivative of each row's weight in η, by central differences."""
        ahead = self.family.expected_weight(self.trials[outcomes], mode.eta + ETA_STEP)
        behind = self.family.expected_weight(self.trials[outcomes], mode.eta - ETA_STEP)
        return (ahead - behind) / (2 * ETA_STEP), (ahead + behind - 2 * mode.model.weights) / ETA_STEP**2

    def _derivatives(
        self, outcomes: np.ndarray, mode: LaplaceMode, effect_scores: np.ndarray, variance_slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian of ℓ in θ.

        `effect_scores` is Σ⁻¹b, as outcome × effect. `variance_slopes` is dσ²/dρ, as outcome × term. If it
        has no terms, the derivatives are in the coefficients alone.
        """
        model = mode.model
        intercepts = model.intercepts
        weights = model.weights
        coefficient_count = self.problem.order.size
        terms = np.arange(variance_slopes.shape[1])
        rhos = slice(coefficient_count, None)
        rho_indices = coefficient_count + terms
        effect_of_row = intercepts.indices[terms]  # term × row

        # The derivatives of η in θ, as outcome × parameter × row. The partial ones hold the rows' scores
        # fixed, and the total ones let the mode move with θ.
        eta_partials = np.empty((outcomes.size, coefficient_count + terms.size, weights.shape[1]))
        eta_partials[:, :coefficient_count] = self.problem.matrix.T
        eta_partials[:, rhos] = variance_slopes[..., None] * effect_scores.take(effect_of_row, axis=1)
        eta_derivatives = model.residuals(eta_partials)

        # The derivatives of the penalised log density, which is the first two terms of ℓ.
        score_decreases = weights[:, None] * eta_derivatives
        gradient = (eta_partials @ mode.scores[..., None])[..., 0]
        hessian = -eta_partials @ score_decreases.mT

        # The derivatives of the log determinant, which depends on θ through the variances and the weights.
        weight_slopes, weight_curvatures = self._weight_derivatives(outcomes, mode)
        row_variances = model.row_variances  # the log determinant's gradient in the weights
        variance_jacobian = np.zeros((*eta_partials.shape[:2], len(intercepts.terms)))
        variance_jacobian[:, rho_indices, terms] = variance_slopes
        weight_jacobian = weight_slopes[:, None] * eta_derivatives
        log_det_hessian = model.second_derivatives(weight_jacobian, variance_jacobian)
        # The second derivatives of the mode enter through one sum, which one more solve gives for all pairs.
        log_det_in_eta = row_variances * weight_slopes
        adjoint = intercepts.multiply(model.effects_of(log_det_in_eta[:, None]))[:, 0]
        row_curvatures = row_variances * weight_curvatures - adjoint * weight_slopes
        log_det_hessian += (eta_derivatives * row_curvatures[:, None]) @ eta_derivatives.mT
        gradient -= (eta_derivatives @ log_det_in_eta[..., None])[..., 0] / 2

        # The further terms that only the derivatives in ρ have.
        if terms.size:
            effect_adjoints = intercepts.multiply_transposed(log_det_in_eta - weights * adjoint)
            row_adjoints = variance_slopes[..., None] * effect_adjoints.take(effect_of_row, axis=1)
            cross_terms = row_adjoints @ score_decreases.mT
            log_det_hessian[:, rhos] -= cross_terms
            log_det_hessian[:, :, rhos] -= cross_terms.mT
            squared_scores = intercepts.term_sums(effect_scores**2)
            gradient[:, rhos] = variance_slopes * (squared_scores - model.variance_gradient) / 2
            gradient[:, rhos] -= (eta_derivatives[:, rhos] @ log_det_in_eta[..., None])[..., 0] / 2
            hessian[:, rho_indices, rho_indices] += gradient[:, rhos]  # as d²σ²/dρ² is dσ²/dρ
        hessian -= log_det_hessian / 2
        return gradient, (hessian + hessian.mT) / 2
