"""Covariances from the information. They cover the coefficients, each variance, then any dispersion."""

import math

import numpy as np

from glmmcore.model.differences import differentiate, step_lengths
from glmmcore.model.estimate import Estimate
from glmmcore.model.newton import identity, maximise, solve
from glmmcore.model.optimum import Optimum, criterion
from glmmcore.model.restriction import drift


def inverse(information: np.ndarray) -> np.ndarray:
    return solve(information, identity(len(information)))[0]


def parameter_count(fitted: Estimate) -> int:
    design = fitted.design
    return len(design.names) + len(design.groups) + design.family.has_dispersion


def scale_information(optimum: Optimum) -> np.ndarray:
    """Minus the Hessian in the scale parameters of ℓ(β(s), s)."""
    count, hessian = optimum.parameters.coefficients, optimum.point.hessian
    return -hessian[count:, count:] - hessian[count:, :count] @ drift(optimum.point, count)


def restricted_scale_information(optimum: Optimum) -> np.ndarray:
    """The same for the REML criterion, by differences."""
    parameters, point, likelihood = optimum.parameters, optimum.point, optimum.likelihood.fork()
    count, direction = parameters.coefficients, drift(point, parameters.coefficients)

    def profile(scales: np.ndarray) -> float:
        theta = np.append(point.theta[:count] + direction @ (scales - point.theta[count:]), scales)
        top = maximise(likelihood, likelihood(theta), parameters.box.holding(theta, count))
        return criterion(likelihood, likelihood(top.point.theta + top.step.direction), is_restricted=True)

    noise = max(parameters.box.noise, likelihood.roughness)
    box = parameters.box.tail(count, noise)
    lengths = step_lengths(point.hessian.diagonal()[count:], slice(None), noise)
    return -differentiate(profile, point.theta[count:], lengths, box).hessian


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
    """The covariance of θ from D and the information on s; if linked, β inherits the doubt in s along β(s)."""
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
    scales = restricted_scale_information(optimum) if optimum.restriction else scale_information(optimum)
    is_linked = fitted.design.family.name != "gaussian"
    return in_user_units(fitted, from_blocks(optimum, scales, is_linked))
