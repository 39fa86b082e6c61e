"""`se="hessian"`: the inverse of the observed information, taken from the optimiser's θ to the user's units.

The user's parameters are the coefficients, then the variances and correlations, and then any dispersion.
`calibrated.py` builds on the same steps. This package's `__init__.py` explains the symbols.
"""

import math

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import ScaleCriterion, coefficient_path_slopes, scale_information
from glmmcore.formula.random import RandomTerm
from glmmcore.inference.covariance.components import variance_or_correlation, wishart_variance
from glmmcore.numerics.linalg import identity, inverse, is_positive_definite


def parameter_count(fitted: Estimate) -> int:
    """The number of the user's parameters, which is the size of every covariance here."""
    design = fitted.design
    return len(design.names) + len(design.variance_components) + design.family.has_dispersion


def hessian_covariance(fitted: Estimate) -> np.ndarray:
    """The covariance of the user's parameters, from the inverse of the observed information.

    For the Gaussian family, the coefficients β are taken as uncorrelated with the scale parameters s, as in
    lmer. A fit by "reml-exact" or "reml-joint" uses the information from its own criterion, unchanged.
    """
    optimum = fitted.optimum
    if optimum is None:
        of_theta = np.zeros((0, 0))
    elif optimum.information is not None:
        of_theta = inverse(optimum.information)
    else:
        information = criterion_information(optimum, exact=True)
        of_theta = theta_covariance(optimum, information, is_correlated=not fitted.design.family.is_linear)
    return in_user_units(fitted, of_theta)


def criterion_information(optimum: Optimum, exact: bool) -> np.ndarray:
    """The information on the scale parameters s: minus the criterion's Hessian, with β profiled out.

    Under REML this includes the curvature of the adjustment −½ log det D, which is costly to find exactly. A
    model with a Cholesky factor takes that curvature from the linearised model, unless `exact` is set and the
    family is not Gaussian.

    For nested intercepts, the adjustment is nearly linear in the optimiser's coordinate ρ = log(1 + σ²/c),
    where c is the sampling variance of a cluster's effect. So unless `exact` is set, its curvature is left
    out if all the eigenvalues of ℓ's own information exceed 1. It is also left out if the fit did not
    converge.
    """
    parameters = optimum.parameters
    theta = optimum.point.theta
    count = parameters.coefficients
    information = scale_information(optimum.point, count)
    if not optimum.adjustment:
        return information
    if parameters.factors and (parameters.family.is_linear or not exact):
        _, adjustment_hessian = optimum.likelihood.linear_reml_derivatives(theta)
        return information - adjustment_hessian[count:, count:]
    if not (optimum.record.converged and information.size):
        return information
    if not exact and is_positive_definite(information - identity(len(information))):
        return information
    reml_criterion = ScaleCriterion(optimum.likelihood.fork(), optimum.point)
    return -reml_criterion(theta[count:]).hessian


def theta_covariance(optimum: Optimum, information_on_s: np.ndarray, is_correlated: bool) -> np.ndarray:
    """The covariance of θ, from D and the information on the scale parameters s.

    If `is_correlated`, the coefficients inherit the uncertainty in s, since their best values move with it.
    """
    count = optimum.parameters.coefficients
    information = -optimum.point.hessian
    information[count:, count:] = information_on_s
    if is_correlated:  # put back what profiling out β took off
        information[count:, count:] -= information[count:, :count].dot(
            coefficient_path_slopes(optimum.point, count)
        )
    else:
        information[count:, :count] = information[:count, count:] = 0.0
    return inverse(information)


def in_user_units(fitted: Estimate, of_theta: np.ndarray) -> np.ndarray:
    """The covariance of the user's parameters, from that of θ by the delta method.

    The delta method fails for an estimate on its boundary, such as a variance of 0. Such an estimate gets the
    standard error that it would have if there were no boundary.
    """
    design = fitted.design
    optimum = fitted.optimum
    size = parameter_count(fitted)
    jacobian = np.zeros((size, len(of_theta)))
    boundary_variances = {}

    if optimum:
        parameters = optimum.parameters
        theta = optimum.point.theta
        count = parameters.coefficients
        jacobian[: len(design.names), :count] = fitted.basis
        if parameters.has_dispersion:
            _, jacobian[-1, count] = parameters.dispersion_at(theta[count])
    for index, (position, effects) in enumerate(design.variance_components, len(design.names)):
        if not (optimum and _has_full_rank(design.random[position], fitted.roots[position], effects[0])):
            boundary_variances[index] = _boundary_component_variance(fitted, position, effects)
        elif position in parameters.of_term:
            parameter = parameters.of_term[position]
            jacobian[index, parameter.index] = parameter.derivative(theta[parameter.index])
        else:
            jacobian[index] = variance_or_correlation(parameters.factors[position], effects, theta).gradient
    if fitted.dispersion == 0:
        boundary_variances[size - 1] = _zero_dispersion_variance(fitted)

    covariance = jacobian.dot(of_theta).dot(jacobian.T)
    for index, variance in boundary_variances.items():
        covariance[index, index] = variance
    return covariance


def _has_full_rank(term: RandomTerm, root: np.ndarray, index: int) -> bool:
    """Whether the effect at `index` and those correlated with it have a covariance of full rank."""
    block = term.effects[index].block
    columns = zip(root.T, term.effects, strict=True)
    return all(column.any() for column, effect in columns if effect.block == block)


def _boundary_component_variance(fitted: Estimate, position: int, effects: tuple[int, ...]) -> float:
    """The squared standard error of a variance or a correlation whose block of effects is singular."""
    if not (fitted.full and position in fitted.full.problem.positions):
        return math.inf
    root = fitted.roots[position]
    sampling_covariance = fitted.full.parameters.sampling_covariance(position)
    return wishart_variance(root @ root.T, sampling_covariance, effects, fitted.strata[position].df)


def _zero_dispersion_variance(fitted: Estimate) -> float:
    """The squared standard error of a dispersion that is estimated at 0."""
    parameter = fitted.full.parameters.overdispersion if fitted.full else None
    if not parameter:
        return math.inf
    return 2 * parameter.sampling_variance**2 / fitted.strata[-1].df
