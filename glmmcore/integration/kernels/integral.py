"""One adaptive Gauss–Hermite integral over a random intercept, with its derivatives.

A cluster has the mean predictor μ, an effect a of variance σ², and the likelihood L. K(a) is the
log-likelihood of its rows given a (see `rows.py`).

The variable of integration is the intercept t = μ + a, so μ and σ² appear in the normal density alone.
That keeps the derivatives accurate however much a cluster's rows say about t.
"""

import math
from typing import Any

from glmmcore.integration.kernels.elementary import exp
from glmmcore.integration.kernels.lanes import clip, kernel, largest, load, maximum, repeat, store, total
from glmmcore.integration.kernels.rows import FamilyKernels, Unit
from glmmcore.integration.kernels.task import DERIVATIVES, WIDTH, Integral, Matrix, Task, Vector


def mode_finder(derivatives: Any, limit: float) -> Any:
    """A kernel that finds the mode of K(a) − a²/2σ², and the inverse of the curvature there.

    That function is concave. Newton's method is kept inside the bracket found so far. `derivatives` gives
    K' and K'', and is never asked for them beyond ±limit.
    """

    @kernel
    def find_mode(
        task: Task, subject: Any, shift: float, variance: float, mode: float
    ) -> tuple[float, float]:
        """Start at `mode`, for a unit or cluster whose outer effect is `shift`. A failure gives NaN."""
        low = -math.inf
        high = math.inf
        max_step = limit / 100
        mode_variance = variance
        last_step = math.inf
        boost = 1.0
        if not math.isfinite(mode):
            mode = 0.0
        for _ in range(200):
            score, curvature = derivatives(task, subject, min(max(shift + mode, -limit), limit))
            mode_variance = variance / (1.0 - variance * curvature)
            step = (score - mode / variance) * mode_variance
            if not step * step > task.settings[0] ** 2 * mode_variance + 1e-29 * mode * mode:
                return mode + step, mode_variance
            if step > 0:
                low = mode
            else:
                high = mode
            boost = 2.0 * boost if step / last_step > 0.8 else 1.0  # down an exponential, steps stay near 1
            last_step = step
            step = step * boost
            if abs(step) > max_step:
                step = math.copysign(max_step, step)
                max_step *= 2
            mode += step
            if not low < mode < high:
                mode = 0.5 * (low + high)
                if not low < mode < high:  # rounding in the score: the bracket can shrink no more
                    return mode, mode_variance
        return math.nan, mode_variance

    return find_mode


@kernel
def weigh_nodes(task: Task, integral: Integral, variance: float, mode_variance: float) -> float:
    """log ∫ exp K(a) N(a; 0, σ²) da, from K at the nodes.

    It leaves the posterior weights, and the scores of σ² and μ, at the nodes.
    """
    precision = 1.0 / variance
    last = integral.gradient.size - 1
    peaks = repeat(-math.inf)
    for node in range(0, task.rule.shape[1], WIDTH):
        effect = load(integral.effects, node)
        mean_score = effect * precision
        term = load(integral.weights, node) - 0.5 * effect * mean_score + load(task.rule, (1, node))
        peaks = maximum(peaks, term)
        store(integral.weights, node, term)
        store(integral.scores, (last - 1, node), 0.5 * (mean_score * mean_score - precision))
        store(integral.scores, (last, node), mean_score)
    peak = largest(peaks)
    masses = repeat(0.0)
    for node in range(0, task.rule.shape[1], WIDTH):
        weight = exp(load(integral.weights, node) - peak)
        masses += weight
        store(integral.weights, node, weight)
    mass = total(masses)
    for node in range(0, task.rule.shape[1], WIDTH):
        store(integral.weights, node, load(integral.weights, node) * (1.0 / mass))
    return peak + math.log(mass * math.sqrt(mode_variance * precision))


@kernel
def posterior_moments(task: Task, integral: Integral, variance: float) -> None:
    """Set the gradient to E[score], and the Hessian to Cov[score] + E[the normal density's Hessian]."""
    last = integral.gradient.size - 1
    for i in range(last + 1):
        means = repeat(0.0)
        for node in range(0, task.rule.shape[1], WIDTH):
            means += load(integral.weights, node) * load(integral.scores, (i, node))
        integral.gradient[i] = total(means)
    for i in range(last + 1):
        for j in range(i + 1):
            products = repeat(0.0)
            for node in range(0, task.rule.shape[1], WIDTH):
                weighted = load(integral.weights, node) * (
                    load(integral.scores, (i, node)) - integral.gradient[i]
                )
                products += weighted * (load(integral.scores, (j, node)) - integral.gradient[j])
            integral.hessian[i, j] = total(products)
    precision = 1.0 / variance
    integral.hessian[last, last] -= precision
    integral.hessian[last, last - 1] -= precision * integral.gradient[last]
    integral.hessian[last - 1, last - 1] -= precision * (0.5 * precision + 2.0 * integral.gradient[last - 1])


@kernel
def keep_derivatives(integral: Integral, state: Matrix, cluster: int) -> None:
    """Store the first four derivatives of log L in μ. The last two follow from ∂L/∂σ² = ½ ∂²L/∂μ²."""
    last = integral.gradient.size - 1
    first = integral.gradient[last]
    second = integral.hessian[last, last]
    mixed = integral.hessian[last, last - 1]
    third = 2.0 * (mixed - first * second)
    state[DERIVATIVES, cluster] = first
    state[DERIVATIVES + 1, cluster] = second
    state[DERIVATIVES + 2, cluster] = third
    fourth = 4.0 * (integral.hessian[last - 1, last - 1] - first * mixed) - 2.0 * (
        second * second + first * third
    )
    state[DERIVATIVES + 3, cluster] = fourth


@kernel
def add_derivatives(integral: Integral, means: Vector, first: int, size: int, into: Vector) -> None:
    """Add the integral's derivatives to the totals `into`, by the chain rule through μ = x̄'γ.

    `means` is x̄. The integral's other parameters are those from `first` on, of `size` in all.
    """
    last = integral.gradient.size - 1
    gradient = into[1:]
    hessian = into[1 + size :]
    for column in range(means.size):
        mean = means[column]
        gradient[column] += mean * integral.gradient[last]
        for j in range(column + 1):
            hessian[column * size + j] += mean * means[j] * integral.hessian[last, last]
        for local in range(column + 1 - first):
            hessian[column * size + first + local] += mean * integral.hessian[last, local]
    for local in range(last):
        start = (first + local) * size
        gradient[first + local] += integral.gradient[local]
        for column in range(min(first + local + 1, means.size)):
            hessian[start + column] += means[column] * integral.hessian[last, local]
        for j in range(local + 1):
            hessian[start + first + j] += integral.hessian[local, j]


def unit_integrator(family: FamilyKernels) -> Any:
    """A kernel that takes one unit's integral, for this family."""
    at_nodes = family.at_nodes
    add_curvature = family.add_curvature
    is_scaled = family.has_dispersion and family.is_scaled
    limit = family.limit
    has_own_dispersion = family.has_dispersion and not is_scaled

    @kernel
    def integrate(
        task: Task, unit: Unit, shift: float, variance: float, mode: float, mode_variance: float
    ) -> float:
        """A unit's log-likelihood given the outer effect `shift`; its derivatives go to `task.inner`."""
        integral = task.inner
        within = task.deviations.shape[0]
        for node in range(0, task.rule.shape[1], WIDTH):
            effects = mode + math.sqrt(mode_variance) * load(task.rule, (0, node))
            value = at_nodes(task, unit, clip(shift + effects, limit), node)
            store(integral.effects, node, effects)
            store(integral.weights, node, value)
            if is_scaled:  # K is proportional to 1/φ, so each derivative in log φ only flips its sign
                store(integral.scores, (within, node), 0.0 - value)
        value = weigh_nodes(task, integral, variance, mode_variance)
        posterior_moments(task, integral, variance)
        if within or has_own_dispersion:
            add_curvature(task, unit)
        if is_scaled:
            for j in range(within + 1):
                integral.hessian[within, j] -= integral.gradient[j]
        return value

    return integrate
