"""Covariances from the information: of the coefficients, variances and correlations, and any dispersion."""

import math

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import ScaleCriterion, drift, scale_information
from glmmcore.formula.random import RandomTerm
from glmmcore.inference.covariance.spreads import spread, wishart_variance
from glmmcore.numerics.linalg import identity, inverse, is_positive_definite


def parameter_count(fitted: Estimate) -> int:
    design = fitted.design
    return len(design.names) + len(design.spreads) + design.family.has_dispersion


def criterion_information(optimum: Optimum, exact: bool) -> np.ndarray:
    """Minus the criterion's Hessian in s. In ρ, REML's adjustment hardly bends, so unless `exact` it is left
    out where ℓ's own curvature is ample."""
    count = optimum.parameters.coefficients
    information, parameters = scale_information(optimum.point, count), optimum.parameters
    if optimum.adjustment and parameters.factors and (parameters.family.is_linear or not exact):
        return information - optimum.likelihood.adjustment(optimum.point.theta)[1][count:, count:]
    if (
        optimum.adjustment
        and optimum.record.converged
        and information.size
        and (exact or not is_positive_definite(information - identity(len(information))))
    ):
        return -ScaleCriterion(optimum.likelihood.fork(), optimum.point)(optimum.point.theta[count:]).hessian
    return information


def in_user_units(fitted: Estimate, covariance: np.ndarray) -> np.ndarray:
    """From a covariance of θ. An estimate on its boundary gets the error it would have without one."""
    design, size = fitted.design, parameter_count(fitted)
    jacobian, at_boundary = np.zeros((size, len(covariance))), {}
    if optimum := fitted.optimum:
        parameters, theta = optimum.parameters, optimum.point.theta
        jacobian[: len(design.names), : parameters.coefficients] = fitted.basis
        if parameters.has_dispersion:
            jacobian[-1, parameters.coefficients] = parameters.dispersion_at(theta[parameters.coefficients])[
                1
            ]
    for index, (position, effects) in enumerate(design.spreads, len(design.names)):
        root = fitted.roots[position]
        if not (optimum and _is_inside(design.random[position], root, effects[0])):
            at_boundary[index] = math.inf
            if fitted.full and position in fitted.full.problem.positions:
                sampling, df = fitted.full.parameters.sampling(position), fitted.strata[position].df
                at_boundary[index] = wishart_variance(root @ root.T, sampling, effects, df)
        elif variance := parameters.of_term.get(position):
            jacobian[index, variance.index] = variance.derivative(theta[variance.index])
        else:
            jacobian[index] = spread(parameters.factors[position], effects, theta).gradient
    if fitted.dispersion == 0:
        excess = fitted.full and fitted.full.parameters.excess
        at_boundary[size - 1] = 2 * excess.sampling**2 / fitted.strata[-1].df if excess else math.inf
    result = jacobian.dot(covariance).dot(jacobian.T)
    for index, value in at_boundary.items():
        result[index, index] = value
    return result


def _is_inside(term: RandomTerm, root: np.ndarray, effect: int) -> bool:
    """Whether the effects that are correlated with this one have a covariance of full rank."""
    block = term.effects[effect].block
    return all(column.any() for column, each in zip(root.T, term.effects, strict=True) if each.block == block)


def from_blocks(optimum: Optimum, scales: np.ndarray, is_linked: bool) -> np.ndarray:
    """The covariance of θ from D and the information on s; if linked, β inherits the uncertainty in s along
    β(s)."""
    count, information = optimum.parameters.coefficients, -optimum.point.hessian
    information[count:, count:] = scales
    if is_linked:
        information[count:, count:] -= information[count:, :count].dot(drift(optimum.point, count))
    else:
        information[count:, :count] = information[:count, count:] = 0.0
    return inverse(information)


def hessian_covariance(fitted: Estimate) -> np.ndarray:
    """The inverse observed information. For the Gaussian, β and s are orthogonal, as lmer takes them."""
    if (optimum := fitted.optimum) is None:
        return in_user_units(fitted, np.zeros((0, 0)))
    if optimum.information is not None:
        return in_user_units(fitted, inverse(optimum.information))
    scales = criterion_information(optimum, exact=True)
    is_linked = not fitted.design.family.is_linear
    return in_user_units(fitted, from_blocks(optimum, scales, is_linked))
