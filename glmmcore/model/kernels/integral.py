"""One adaptive Gauss–Hermite integral over a random intercept, with its derivatives.

The variable of integration is the intercept t = μ + a, so μ and σ² appear in the normal density alone.
That keeps the derivatives accurate however much a cluster's rows say about t.
"""

import math
from typing import Any

from glmmcore.model.kernels.elementary import exp
from glmmcore.model.kernels.lanes import clip, kernel, largest, load, maximum, repeat, store, total
from glmmcore.model.kernels.rows import FamilyKernels, Unit
from glmmcore.model.kernels.task import SLOPES, WIDTH, Level, Matrix, Task, Vector


def mode_finder(slopes: Any, limit: float) -> Any:
    """Newton's method on h(a) = K(a) − a²/2σ², which is concave, kept inside the bracket found so far."""

    @kernel
    def find_mode(
        task: Task, subject: Any, shift: float, variance: float, mode: float
    ) -> tuple[float, float]:
        low, high, reach, spread = -math.inf, math.inf, limit / 100, variance
        last, boost = math.inf, 1.0
        if not math.isfinite(mode):
            mode = 0.0
        for _ in range(200):
            slope, curvature = slopes(task, subject, min(max(shift + mode, -limit), limit))
            spread = variance / (1.0 - variance * curvature)
            step = (slope - mode / variance) * spread
            if not step * step > task.settings[0] ** 2 * spread + 1e-29 * mode * mode:
                return mode + step, spread
            if step > 0:
                low = mode
            else:
                high = mode
            boost = 2.0 * boost if step / last > 0.8 else 1.0  # down an exponential, steps stay near 1
            last, step = step, step * boost
            if abs(step) > reach:
                step = math.copysign(reach, step)
                reach *= 2
            mode += step
            if not low < mode < high:
                mode = 0.5 * (low + high)
                if not low < mode < high:  # rounding in the slope: the bracket can shrink no more
                    return mode, spread
        return math.nan, spread

    return find_mode


@kernel
def weigh_nodes(task: Task, level: Level, variance: float, spread: float) -> float:
    """log ∫ exp K(a) N(a; 0, σ²) da. Leaves posterior weights, and the scores of σ² and μ, at the nodes."""
    precision, last = 1.0 / variance, level.gradient.size - 1
    peaks = repeat(-math.inf)
    for node in range(0, task.rule.shape[1], WIDTH):
        effect = load(level.effects, node)
        pull = effect * precision
        term = load(level.weights, node) - 0.5 * effect * pull + load(task.rule, (1, node))
        peaks = maximum(peaks, term)
        store(level.weights, node, term)
        store(level.scores, (last - 1, node), 0.5 * (pull * pull - precision))
        store(level.scores, (last, node), pull)
    peak, masses = largest(peaks), repeat(0.0)
    for node in range(0, task.rule.shape[1], WIDTH):
        weight = exp(load(level.weights, node) - peak)
        masses += weight
        store(level.weights, node, weight)
    mass = total(masses)
    for node in range(0, task.rule.shape[1], WIDTH):
        store(level.weights, node, load(level.weights, node) * (1.0 / mass))
    return peak + math.log(mass * math.sqrt(spread * precision))


@kernel
def posterior_moments(task: Task, level: Level, variance: float) -> None:
    """gradient = E[score]; Hessian = Cov[score] + E[second derivatives of the normal density]."""
    last = level.gradient.size - 1
    for one in range(last + 1):
        means = repeat(0.0)
        for node in range(0, task.rule.shape[1], WIDTH):
            means += load(level.weights, node) * load(level.scores, (one, node))
        level.gradient[one] = total(means)
    for one in range(last + 1):
        for other in range(one + 1):
            products = repeat(0.0)
            for node in range(0, task.rule.shape[1], WIDTH):
                weighted = load(level.weights, node) * (load(level.scores, (one, node)) - level.gradient[one])
                products += weighted * (load(level.scores, (other, node)) - level.gradient[other])
            level.hessian[one, other] = total(products)
    precision = 1.0 / variance
    level.hessian[last, last] -= precision
    level.hessian[last, last - 1] -= precision * level.gradient[last]
    level.hessian[last - 1, last - 1] -= precision * (0.5 * precision + 2.0 * level.gradient[last - 1])


@kernel
def keep_slopes(level: Level, state: Matrix, cluster: int) -> None:
    """The first four derivatives of log L in μ. The last two follow from ∂L/∂σ² = ½ ∂²L/∂μ²."""
    last = level.gradient.size - 1
    first, second, mixed = level.gradient[last], level.hessian[last, last], level.hessian[last, last - 1]
    third = 2.0 * (mixed - first * second)
    state[SLOPES, cluster], state[SLOPES + 1, cluster], state[SLOPES + 2, cluster] = first, second, third
    fourth = 4.0 * (level.hessian[last - 1, last - 1] - first * mixed) - 2.0 * (
        second * second + first * third
    )
    state[SLOPES + 3, cluster] = fourth


@kernel
def add_derivatives(level: Level, means: Vector, first: int, size: int, into: Vector) -> None:
    """The chain rule through μ = x̄'β. The level's other parameters are those from `first` on, of `size`."""
    last = level.gradient.size - 1
    gradient, hessian = into[1:], into[1 + size :]
    for column in range(means.size):
        mean = means[column]
        gradient[column] += mean * level.gradient[last]
        for other in range(column + 1):
            hessian[column * size + other] += mean * means[other] * level.hessian[last, last]
        for local in range(column + 1 - first):
            hessian[column * size + first + local] += mean * level.hessian[last, local]
    for local in range(last):
        line = (first + local) * size
        gradient[first + local] += level.gradient[local]
        for column in range(min(first + local + 1, means.size)):
            hessian[line + column] += means[column] * level.hessian[last, local]
        for other in range(local + 1):
            hessian[line + first + other] += level.hessian[local, other]


def unit_integrator(family: FamilyKernels) -> Any:
    at_nodes, add_curvature = family.at_nodes, family.add_curvature
    has_dispersion, limit = family.has_dispersion, family.limit

    @kernel
    def integrate(task: Task, unit: Unit, shift: float, variance: float, mode: float, spread: float) -> float:
        """A unit's log-likelihood given the outer effect `shift`; its derivatives go to `task.inner`."""
        level, within = task.inner, task.deviations.shape[0]
        for node in range(0, task.rule.shape[1], WIDTH):
            effects = mode + math.sqrt(spread) * load(task.rule, (0, node))
            value = at_nodes(task, unit, clip(shift + effects, limit), node)
            store(level.effects, node, effects)
            store(level.weights, node, value)
            if has_dispersion:  # K is proportional to 1/φ, so each derivative in log φ only flips its sign
                store(level.scores, (within, node), 0.0 - value)
        value = weigh_nodes(task, level, variance, spread)
        posterior_moments(task, level, variance)
        if within:
            add_curvature(task, unit)
        if has_dispersion:
            for other in range(within + 1):
                level.hessian[within, other] -= level.gradient[other]
        return value

    return integrate
