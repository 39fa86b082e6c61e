"""One adaptive Gauss–Hermite integral over a random intercept, with its derivatives.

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
            score, curvature = derivatives(task, subject, min(max(shift + mode, -limit), limit))
            spread = variance / (1.0 - variance * curvature)
            step = (score - mode / variance) * spread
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
                if not low < mode < high:  # rounding in the score: the bracket can shrink no more
                    return mode, spread
        return math.nan, spread

    return find_mode


@kernel
def weigh_nodes(task: Task, integral: Integral, variance: float, spread: float) -> float:
    """log ∫ exp K(a) N(a; 0, σ²) da. Leaves posterior weights, and the scores of σ² and μ, at the nodes."""
    precision, last = 1.0 / variance, integral.gradient.size - 1
    peaks = repeat(-math.inf)
    for node in range(0, task.rule.shape[1], WIDTH):
        effect = load(integral.effects, node)
        pull = effect * precision
        term = load(integral.weights, node) - 0.5 * effect * pull + load(task.rule, (1, node))
        peaks = maximum(peaks, term)
        store(integral.weights, node, term)
        store(integral.scores, (last - 1, node), 0.5 * (pull * pull - precision))
        store(integral.scores, (last, node), pull)
    peak, masses = largest(peaks), repeat(0.0)
    for node in range(0, task.rule.shape[1], WIDTH):
        weight = exp(load(integral.weights, node) - peak)
        masses += weight
        store(integral.weights, node, weight)
    mass = total(masses)
    for node in range(0, task.rule.shape[1], WIDTH):
        store(integral.weights, node, load(integral.weights, node) * (1.0 / mass))
    return peak + math.log(mass * math.sqrt(spread * precision))


@kernel
def posterior_moments(task: Task, integral: Integral, variance: float) -> None:
    """gradient = E[score]; Hessian = Cov[score] + E[second derivatives of the normal density]."""
    last = integral.gradient.size - 1
    for one in range(last + 1):
        means = repeat(0.0)
        for node in range(0, task.rule.shape[1], WIDTH):
            means += load(integral.weights, node) * load(integral.scores, (one, node))
        integral.gradient[one] = total(means)
    for one in range(last + 1):
        for other in range(one + 1):
            products = repeat(0.0)
            for node in range(0, task.rule.shape[1], WIDTH):
                weighted = load(integral.weights, node) * (
                    load(integral.scores, (one, node)) - integral.gradient[one]
                )
                products += weighted * (load(integral.scores, (other, node)) - integral.gradient[other])
            integral.hessian[one, other] = total(products)
    precision = 1.0 / variance
    integral.hessian[last, last] -= precision
    integral.hessian[last, last - 1] -= precision * integral.gradient[last]
    integral.hessian[last - 1, last - 1] -= precision * (0.5 * precision + 2.0 * integral.gradient[last - 1])


@kernel
def keep_derivatives(integral: Integral, state: Matrix, cluster: int) -> None:
    """The first four derivatives of log L in μ. The last two follow from ∂L/∂σ² = ½ ∂²L/∂μ²."""
    last = integral.gradient.size - 1
    first, second, mixed = (
        integral.gradient[last],
        integral.hessian[last, last],
        integral.hessian[last, last - 1],
    )
    third = 2.0 * (mixed - first * second)
    state[DERIVATIVES, cluster], state[DERIVATIVES + 1, cluster], state[DERIVATIVES + 2, cluster] = (
        first,
        second,
        third,
    )
    fourth = 4.0 * (integral.hessian[last - 1, last - 1] - first * mixed) - 2.0 * (
        second * second + first * third
    )
    state[DERIVATIVES + 3, cluster] = fourth


@kernel
def add_derivatives(integral: Integral, means: Vector, first: int, size: int, into: Vector) -> None:
    """The chain rule through μ = x̄'β. The other parameters are those from `first` on, of `size`."""
    last = integral.gradient.size - 1
    gradient, hessian = into[1:], into[1 + size :]
    for column in range(means.size):
        mean = means[column]
        gradient[column] += mean * integral.gradient[last]
        for other in range(column + 1):
            hessian[column * size + other] += mean * means[other] * integral.hessian[last, last]
        for local in range(column + 1 - first):
            hessian[column * size + first + local] += mean * integral.hessian[last, local]
    for local in range(last):
        start = (first + local) * size
        gradient[first + local] += integral.gradient[local]
        for column in range(min(first + local + 1, means.size)):
            hessian[start + column] += means[column] * integral.hessian[last, local]
        for other in range(local + 1):
            hessian[start + first + other] += integral.hessian[local, other]


def unit_integrator(family: FamilyKernels) -> Any:
    at_nodes, add_curvature = family.at_nodes, family.add_curvature
    is_scaled, limit = family.has_dispersion and family.is_scaled, family.limit
    has_own_dispersion = family.has_dispersion and not is_scaled

    @kernel
    def integrate(task: Task, unit: Unit, shift: float, variance: float, mode: float, spread: float) -> float:
        """A unit's log-likelihood given the outer effect `shift`; its derivatives go to `task.inner`."""
        integral, within = task.inner, task.deviations.shape[0]
        for node in range(0, task.rule.shape[1], WIDTH):
            effects = mode + math.sqrt(spread) * load(task.rule, (0, node))
            value = at_nodes(task, unit, clip(shift + effects, limit), node)
            store(integral.effects, node, effects)
            store(integral.weights, node, value)
            if is_scaled:  # K is proportional to 1/φ, so each derivative in log φ only flips its sign
                store(integral.scores, (within, node), 0.0 - value)
        value = weigh_nodes(task, integral, variance, spread)
        posterior_moments(task, integral, variance)
        if within or has_own_dispersion:
            add_curvature(task, unit)
        if is_scaled:
            for other in range(within + 1):
                integral.hessian[within, other] -= integral.gradient[other]
        return value

    return integrate
