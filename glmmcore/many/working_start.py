"""Starting values for a batch with crossed intercepts, as `estimation/working_start.py` gives for one fit.

They come from a few rounds of penalised quasi-likelihood. Each round fits a linear mixed model to the working
response, and updates the variances by MacKay's fixed-point rule. The search then takes each variance σ² as
ρ = log(1 + σ²/c), where c is the sampling variance of a typical cluster's intercept.
"""

from typing import NamedTuple

import numpy as np

from glmmcore.estimation.working_start import (
    LARGEST_START,
    LEAST_RATIO,
    LONGEST_CHANGE,
    MOST_ROUNDS,
    SETTLED,
    SHARE_LEFT,
)
from glmmcore.many.laplace import LaplaceLikelihoods
from glmmcore.many.search import Search, matvec
from glmmcore.many.start import new_search, rough_predictors
from glmmcore.numerics.intercepts import InterceptModel
from glmmcore.numerics.linalg import inverse


class _WorkingFit(NamedTuple):
    """The result of one round. The first axis of every array is the outcome."""

    coefficients: np.ndarray  # × coefficient
    variances: np.ndarray  # × term
    sampling_variance: np.ndarray  # × term: c in ρ = log(1 + σ²/c)
    reml_gradient: np.ndarray  # × term: the derivative of REML's adjustment in ρ, by the linear model
    eta_change: np.ndarray  # × row: the change in the linear predictor


def start_crossed_search(likelihoods: LaplaceLikelihoods) -> Search:
    """Searches that start where a few rounds of the working linear mixed model end."""
    problem = likelihoods.problem
    eta, _, noise = rough_predictors(likelihoods.family, likelihoods.events, likelihoods.trials)
    outcome_count = len(eta)
    coefficient_count = problem.order.size
    coefficients = np.empty((outcome_count, coefficient_count))
    variances = np.ones((outcome_count, len(problem.terms)))
    sampling_variance = np.empty(variances.shape)
    reml_gradient = np.empty(variances.shape)

    active = np.arange(outcome_count)
    for _ in range(MOST_ROUNDS):
        previous_variances = variances[active]
        fit = _fit_working_model(likelihoods, active, eta[active], previous_variances)
        coefficients[active] = fit.coefficients
        variances[active] = fit.variances
        sampling_variance[active] = fit.sampling_variance
        reml_gradient[active] = fit.reml_gradient
        eta[active] += np.clip(fit.eta_change, -LONGEST_CHANGE, LONGEST_CHANGE)

        log_sd_change = np.abs(np.log(variances[active] / previous_variances)).max(axis=1) / 2
        typical_eta_change = np.sqrt((fit.eta_change**2).mean(axis=1))
        active = active[np.maximum(log_sd_change, typical_eta_change) >= SETTLED]
        if not active.size:
            break

    theta = np.hstack([coefficients, np.log1p(variances / sampling_variance)])
    search = new_search(likelihoods, theta, eta, sampling_variance, variance_floors=0.0, noise=noise)
    search.reml_gradient[:, coefficient_count:] = reml_gradient
    return search


def _fit_working_model(
    likelihoods: LaplaceLikelihoods, outcomes: np.ndarray, eta: np.ndarray, variances: np.ndarray
) -> _WorkingFit:
    """One round of penalised quasi-likelihood: the working model's solution, and the updated variances.

    The working linear mixed model is formed at the linear predictor `eta`, and solved at these `variances`.
    """
    problem = likelihoods.problem
    intercepts = problem.intercepts
    events = likelihoods.events[outcomes]
    _, scores, weights = likelihoods.family.unit_density(events, likelihoods.trials[outcomes], eta)
    eta_less_offset = eta - likelihoods.offset[outcomes]
    model = InterceptModel(intercepts, weights, variances)

    # Generalised least squares. The fixed columns, and last the working response, are solved for together.
    weighted_columns = weights[:, None] * problem.matrix.T
    weighted_response = weights * eta_less_offset + scores
    weighted = np.concatenate([weighted_columns, weighted_response[:, None]], axis=1)
    predicted_effects = model.effects_of(weighted)
    cross_products = (weighted - weights[:, None] * intercepts.multiply(predicted_effects)) @ problem.matrix
    covariance = inverse(cross_products[:, :-1])
    coefficients = matvec(covariance, cross_products[:, -1])
    column_effects = predicted_effects[:, :-1]  # outcome × coefficient × effect
    effects = predicted_effects[:, -1] - (coefficients[:, None] @ column_effects)[:, 0]
    fixed_eta = (coefficients[:, None] @ problem.matrix.T)[:, 0]
    eta_change = fixed_eta + intercepts.multiply(effects) - eta_less_offset

    # MacKay's rule. These arrays are outcome × term.
    cluster_counts = intercepts.sizes
    mean_squares = intercepts.term_sums(effects**2) / cluster_counts
    # What the uncertainty of the coefficients adds to the effects' variances, as REML allows for.
    from_coefficients = intercepts.term_sums((covariance @ column_effects * column_effects).sum(axis=1))
    # The posterior variance of an effect as a share of its prior variance, which is c / (σ² + c).
    posterior_share = intercepts.term_sums(model.effect_variances) / cluster_counts / variances
    posterior_share = np.clip(posterior_share, *SHARE_LEFT)
    sampling_variance = variances * posterior_share / (1 - posterior_share)
    reml_gradient = from_coefficients / variances**2 * (variances + sampling_variance) / 2
    ratios = (mean_squares + from_coefficients / cluster_counts) / (variances * posterior_share)  # σ²/c
    ratios = np.maximum(ratios, LEAST_RATIO)
    sampling_variance = np.minimum(sampling_variance, LARGEST_START / (1 + ratios))
    return _WorkingFit(coefficients, ratios * sampling_variance, sampling_variance, reml_gradient, eta_change)
