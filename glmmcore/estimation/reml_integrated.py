"""The two forms of REML that integrate over β otherwise than by the leading term in `reml.py`.

Each is a function of the scale parameters s alone, maximised by differences from the REML estimates.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import restricted, solve_coefficients
from glmmcore.numerics.differences import differentiate, step_lengths
from glmmcore.numerics.hermite import hermite_grid
from glmmcore.numerics.linalg import solve
from glmmcore.numerics.newton import Box, Point, maximise

POINTS = 4096

# From θ with its coefficients roughly right: the criterion, θ with them exact, and their information.
Criterion = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def joint_criterion(start: Optimum) -> Criterion:
    """One Laplace approximation over β and every random effect, at their joint mode."""
    problem, parameters = start.problem, start.parameters
    count, laplace = parameters.coefficients, start.likelihood.with_rule(1, mode_tolerance=1e-12)

    def criterion(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        mode = solve_coefficients(laplace.joint, theta, parameters)
        information = -mode.hessian[:count, :count]
        value = laplace.value(mode.theta) if math.isfinite(mode.value) else -math.inf
        return restricted(problem, value, information), mode.theta, information

    return criterion


@functools.cache
def normal_rule(dimension: int, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and log weights for the standard normal: a Gauss–Hermite grid while that has five nodes
    a side, and beyond it fixed Sobol points, mirrored and scaled to exact first and second moments."""
    if dimension <= 5:
        count = min(round(budget ** (1 / max(dimension, 1))), budget // 128)
        nodes, log_weights = hermite_grid(*[count] * dimension)
        return nodes.T, log_weights
    from scipy.stats import qmc

    half = max(budget // 2, 2 ** math.ceil(math.log2(4 * dimension)))
    points = special.ndtri(qmc.Sobol(dimension, seed=0).random(half) + 2.0**-31)
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / half), points.T).T
    return np.vstack([points, -points]), np.full(2 * half, -math.log(2 * half))


def exact_criterion(start: Optimum, budget: int = POINTS) -> Criterion:
    """log ∫ exp ℓ dβ: the leading form, plus U(s) = log E exp(ℓ(β(s) + D^−½ z) − ℓ(β(s)) + z'z/2)."""
    likelihood, count = start.likelihood, start.parameters.coefficients
    points, log_weights = normal_rule(count, budget)

    def criterion(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        top = solve_coefficients(likelihood, theta, start.parameters)
        information = -top.hessian[:count, :count]
        if not math.isfinite(leading := restricted(start.problem, top.value, information)):
            return -math.inf, top.theta, information
        thetas = np.tile(top.theta, (len(points), 1))
        thetas[:, :count] += np.linalg.solve(np.linalg.cholesky(information).T, points.T).T
        excess = (
            np.array([likelihood.value(each) for each in thetas]) - top.value + (points**2).sum(axis=1) / 2
        )
        return leading + special.logsumexp(excess + log_weights), top.theta, information

    return criterion


def maximise_criterion(
    start: Optimum, box: Box, criterion: Criterion, check: Criterion | None = None
) -> Optimum:
    """`check` is a coarser form of the criterion, whose effect on the estimates joins the recorded error."""
    parameters, near, spent = start.parameters, start.point, start.likelihood.evaluations
    count, noise = parameters.coefficients, parameters.box.noise
    first, box = np.clip(parameters.unstuck(near.theta), box.lower, box.upper), box.tail(count, 10 * noise)
    lengths = step_lengths(near.hessian.diagonal()[count:], slice(None), noise)

    def objective(function: Criterion) -> Callable[[np.ndarray], Point]:
        value = functools.cache(lambda *scales: function(np.append(near.theta[:count], scales))[0])
        return lambda scales: differentiate(lambda each: value(*each), scales, lengths, box)

    ascent = maximise(objective(criterion), objective(criterion)(first[count:]), box, tolerance=1e-4)
    scales, error = ascent.point.theta, start.record.quadrature_error
    value, theta, information = criterion(np.append(near.theta[:count], scales))
    if check:
        shift = objective(check)(scales).gradient - ascent.point.gradient
        error = max(error, math.sqrt(abs(shift @ solve(-ascent.point.hessian, shift)[0])))

    # The information that gives s the criterion's curvature, and lets β follow s.
    moved = [
        criterion(theta + step)[1] - theta for step in np.diag(np.append(np.zeros(count), lengths))[count:]
    ]
    contrast = np.eye(theta.size)
    contrast[:count, count:] = -(np.reshape(moved, (scales.size, theta.size))[:, :count] / lengths[:, None]).T
    blocks = np.zeros((theta.size, theta.size))
    blocks[:count, :count], blocks[count:, count:] = information, -ascent.point.hessian
    record = replace(
        start.record,
        converged=ascent.converged and math.isfinite(value),
        iterations=start.record.iterations + ascent.iterations,
        evaluations=start.record.evaluations + start.likelihood.evaluations - spent,
        step=ascent.step.size,
        quadrature_error=error,
    )
    return Optimum(
        start.likelihood, start.likelihood(theta), None, value, record, contrast.T @ blocks @ contrast
    )
