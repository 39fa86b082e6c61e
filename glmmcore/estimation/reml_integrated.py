"""`reml-joint` and `reml-exact`: two more ways to integrate the coefficients out of the likelihood.

Each criterion is a function of the scale parameters s alone. It is maximised with derivatives by differences,
starting from the optimum of the *leading form* ℓ − ½ log det D in `reml.py`. The symbols are those of that
file: θ = (γ, s), the log-likelihood ℓ, and the coefficients' information D.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import restricted_loglik, solve_coefficients
from glmmcore.numerics.differences import differentiate, step_lengths
from glmmcore.numerics.hermite import hermite_grid
from glmmcore.numerics.linalg import solve
from glmmcore.numerics.newton import Box, Point, maximise

POINTS = 4096  # the budget of `normal_rule` for `reml-exact`; a rule of thumb, which trades time for accuracy
MOST_GRID_DIMENSIONS = 5  # with more coefficients, a grid of so many points has under five nodes a side


class Profiled(NamedTuple):
    """A criterion at one s."""

    value: float
    theta: np.ndarray  # with the coefficients that go with that s
    information: np.ndarray  # of the coefficients


# A criterion takes a θ, and finds the coefficients for its s. Those in θ are only where that search starts.
Criterion = Callable[[np.ndarray], Profiled]


def joint_criterion(start: Optimum) -> Criterion:
    """The criterion of one Laplace approximation over γ and every random effect, at their joint mode."""
    count = start.parameters.coefficients
    laplace = start.likelihood.with_rule(1, mode_tolerance=1e-12)

    def criterion(theta: np.ndarray) -> Profiled:
        mode = solve_coefficients(laplace.joint_density, theta, start.parameters)
        information = -mode.hessian[:count, :count]
        value = laplace.value(mode.theta) if math.isfinite(mode.value) else -math.inf
        return Profiled(restricted_loglik(start.problem, value, information), mode.theta, information)

    return criterion


@functools.cache
def normal_rule(dimension: int, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (point × dimension) for integrating over the standard normal, and their log weights.

    There are about `budget` of them. In few dimensions they are a Gauss–Hermite grid with at most budget/128
    nodes a side, so one or two dimensions take far fewer. In more they are fixed Sobol points, mirrored and
    scaled to have exact first and second moments.
    """
    if dimension <= MOST_GRID_DIMENSIONS:
        nodes_a_side = min(round(budget ** (1 / max(dimension, 1))), budget // 128)
        nodes, log_weights = hermite_grid(*[nodes_a_side] * dimension)
        return nodes.T, log_weights
    from scipy.stats import qmc

    half = max(budget // 2, 2 ** math.ceil(math.log2(4 * dimension)))
    uniforms = qmc.Sobol(dimension, seed=0).random(half) + 2.0**-31  # so that none is zero
    points = special.ndtri(uniforms)
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / half), points.T).T
    return np.vstack([points, -points]), np.full(2 * half, -math.log(2 * half))


def exact_criterion(start: Optimum, budget: int = POINTS) -> Criterion:
    """The criterion log ∫ exp ℓ dγ, integrated by the `normal_rule` with this budget.

    It is the leading form plus the remainder log E exp(ℓ(γ(s) + D^−½ z) − ℓ(γ(s)) + z'z/2), for standard
    normal z.
    """
    likelihood = start.likelihood
    count = start.parameters.coefficients
    points, log_weights = normal_rule(count, budget)

    def criterion(theta: np.ndarray) -> Profiled:
        peak = solve_coefficients(likelihood, theta, start.parameters)
        information = -peak.hessian[:count, :count]
        leading = restricted_loglik(start.problem, peak.value, information)
        if not math.isfinite(leading):
            return Profiled(-math.inf, peak.theta, information)
        thetas = np.tile(peak.theta, (len(points), 1))
        thetas[:, :count] += np.linalg.solve(np.linalg.cholesky(information).T, points.T).T
        logliks = np.array([likelihood.value(shifted) for shifted in thetas])
        log_ratios = logliks - peak.value + (points**2).sum(axis=1) / 2
        return Profiled(leading + special.logsumexp(log_ratios + log_weights), peak.theta, information)

    return criterion


def maximise_criterion(
    start: Optimum, box: Box, criterion: Criterion, coarser: Criterion | None = None
) -> Optimum:
    """The optimum of a criterion within the box, from that of REML's leading form.

    `coarser` is a cruder form of the criterion. How far it would move the estimates joins the recorded
    quadrature error.
    """
    parameters = start.parameters
    count = parameters.coefficients
    noise = parameters.box.noise
    coefficients = start.point.theta[:count]
    evaluations_before = start.likelihood.evaluations
    first_scales = np.clip(parameters.away_from_zero(start.point.theta), box.lower, box.upper)[count:]
    scales_box = box.tail(count, 10 * noise)
    lengths = step_lengths(start.point.hessian.diagonal()[count:], slice(None), noise)

    def with_derivatives(function: Criterion) -> Callable[[np.ndarray], Point]:
        """The criterion as an objective in s, which remembers its values."""

        @functools.cache
        def remembered(*scales: float) -> float:
            return function(np.append(coefficients, scales)).value

        def value(scales: np.ndarray) -> float:
            return remembered(*scales)

        return lambda scales: differentiate(value, scales, lengths, scales_box)

    first_point = with_derivatives(criterion)(first_scales)
    ascent = maximise(with_derivatives(criterion), first_point, scales_box, tolerance=1e-4)
    scales = ascent.point.theta
    best = criterion(np.append(coefficients, scales))
    quadrature_error = start.record.quadrature_error
    if coarser:
        gradient_change = with_derivatives(coarser)(scales).gradient - ascent.point.gradient
        move = solve(-ascent.point.hessian, gradient_change)[0]
        quadrature_error = max(quadrature_error, math.sqrt(abs(gradient_change @ move)))

    information = _whole_information(criterion, best, -ascent.point.hessian, lengths)
    record = replace(
        start.record,
        converged=ascent.converged and math.isfinite(best.value),
        iterations=start.record.iterations + ascent.iterations,
        evaluations=start.record.evaluations + start.likelihood.evaluations - evaluations_before,
        step=ascent.step.size,
        quadrature_error=quadrature_error,
    )
    return Optimum(start.likelihood, start.likelihood(best.theta), None, best.value, record, information)


def _whole_information(
    criterion: Criterion, best: Profiled, scale_information: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """The information matrix of all of θ, built from that of γ given s and from the criterion's in s.

    The two are joined through the derivative of γ(s), which is found by steps of these `lengths` in s.
    """
    size = best.theta.size
    count = len(best.information)
    steps = np.diag(np.append(np.zeros(count), lengths))[count:]
    moves = np.reshape(
        [criterion(best.theta + step).theta - best.theta for step in steps], (len(steps), size)
    )
    # In the coordinates γ − γ(s) and s, the information is block diagonal.
    jacobian = np.eye(size)
    jacobian[:count, count:] = -(moves[:, :count] / lengths[:, None]).T
    blocks = np.zeros((size, size))
    blocks[:count, :count] = best.information
    blocks[count:, count:] = scale_information
    return jacobian.T @ blocks @ jacobian
