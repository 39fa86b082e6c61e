"""Covariances from the information. They cover the coefficients, each variance, then any dispersion."""

import math

import numpy as np

from glmmcore.model.estimate import Estimate
from glmmcore.model.newton import identity, solve
from glmmcore.model.optimum import Optimum
from glmmcore.model.restriction import ScaleCriterion, drift, scale_information


def inverse(information: np.ndarray) -> np.ndarray:
    return solve(information, identity(len(information)))[0]


def parameter_count(fitted: Estimate) -> int:
    design = fitted.design
    return len(design.names) + len(design.groups) + design.family.has_dispersion


def criterion_information(optimum: Optimum, exact: bool) -> np.ndarray:
    """Minus the criterion's Hessian in s. In ρ, REML's adjustment hardly bends, so unless `exact` it is left
    out where ℓ's own curvature is ample."""
    count = optimum.parameters.coefficients
    information = scale_information(optimum.point, count)
    if (
        optimum.restriction
        and optimum.record.converged
        and information.size
        and (exact or not solve(information - identity(len(information)), information)[1])
    ):
        return -ScaleCriterion(optimum.likelihood.fork(), optimum.point)(optimum.point.theta[count:]).hessian
    return information


def in_user_units(fitted: Estimate, covariance: np.ndarray) -> np.ndarray:
    """From a covariance of θ. A variance estimated at zero gets the error that it has when it is zero."""
    terms, size = len(fitted.design.names), parameter_count(fitted)
    jacobian = np.zeros((size, len(covariance)))
    if optimum := fitted.optimum:
        count, levels = optimum.parameters.coefficients, optimum.problem.levels
        jacobian[:terms, :count] = fitted.basis
        lines = [size - 1] * optimum.parameters.has_dispersion + [terms + level for level in reversed(levels)]
        for place, (line, slope) in enumerate(
            zip(lines, optimum.parameters.slopes(optimum.point.theta), strict=True), count
        ):
            jacobian[line, place] = slope
    result = jacobian.dot(covariance).dot(jacobian.T)
    for level, variance in enumerate(fitted.variances):
        if variance == 0:
            result[terms + level, terms + level] = math.inf
            if fitted.full and level in fitted.full.problem.levels:
                shift = fitted.full.parameters.shifts[::-1][level]
                result[terms + level, terms + level] = 2 * shift**2 / fitted.layers[level].df
    return result


def from_blocks(optimum: Optimum, scales: np.ndarray, is_linked: bool) -> np.ndarray:
    """The covariance of θ from D and the information on s; if linked, β inherits the doubt in s along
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
    is_linked = fitted.design.family.name != "gaussian"
    return in_user_units(fitted, from_blocks(optimum, scales, is_linked))
