"""The sum over clusters of the log-likelihood and its derivatives, for one term or two nested ones.

One such pass over the data is a *sweep*. `task.py` and `rows.py` define the symbols.
"""

import math
from typing import Any

import numba
from numba import types

from glmmcore.integration.kernels.arguments import Table, table_in
from glmmcore.integration.kernels.binomial import BINOMIAL
from glmmcore.integration.kernels.gaussian import GAUSSIAN
from glmmcore.integration.kernels.integral import (
    add_derivatives,
    keep_derivatives,
    mode_finder,
    posterior_moments,
    unit_integrator,
    weigh_nodes,
)
from glmmcore.integration.kernels.lanes import kernel
from glmmcore.integration.kernels.log_link import GAMMA, POISSON
from glmmcore.integration.kernels.negative_binomial import NEGATIVE_BINOMIAL
from glmmcore.integration.kernels.one_row import add_curvatures, has_single_rows, node_filler
from glmmcore.integration.kernels.rows import FamilyKernels, locate
from glmmcore.integration.kernels.task import MODE, STATE, VARIANCE, Task, Vector

FAMILIES = {
    "binomial": BINOMIAL,
    "poisson": POISSON,
    "gamma": GAMMA,
    "gaussian": GAUSSIAN,
    "negative-binomial": NEGATIVE_BINOMIAL,
}
NEGLIGIBLE = 32.0  # a fall in the log integrand beyond which a node adds about 10⁻¹⁴ of the peak, or less


@kernel
def _clear(values: Vector) -> None:
    for entry in range(values.size):
        values[entry] = 0.0


@kernel
def _do_nothing(task: Task, cluster: int, mode: float, mode_variance: float) -> None:
    """Stands in for `one_row.py`'s kernel, for a family that lacks `of_one_row`."""
    pass


def _one_term(family: FamilyKernels) -> Any:
    """A kernel that adds a cluster's value, gradient and Hessian to the totals, for one term."""
    prepare = family.prepare
    integrate = unit_integrator(family)
    find_mode = mode_finder(family.derivatives, family.limit)

    @kernel
    def add_cluster(task: Task, cluster: int, into: Vector) -> None:
        size = task.theta.size
        integral = task.inner
        variance = task.scales[1]
        unit = locate(task, cluster, cluster)
        prepare(task, unit)
        mode, mode_variance = find_mode(task, unit, 0.0, variance, task.state[MODE, cluster])
        task.state[MODE, cluster] = mode
        task.state[VARIANCE, cluster] = mode_variance
        into[0] += integrate(task, unit, 0.0, variance, mode, mode_variance)
        keep_derivatives(integral, task.state, cluster)
        add_derivatives(integral, task.means[cluster], size + 1 - integral.gradient.size, size, into)

    return add_cluster


def _two_terms(family: FamilyKernels) -> Any:
    """A kernel that adds an outer cluster's value, gradient and Hessian to the totals, for two terms.

    The outer integrand K(b) is the sum of the units' own log integrals, each with the outer effect b added
    to its mean.
    """
    prepare = family.prepare
    integrate = unit_integrator(family)
    find_inner_mode = mode_finder(family.derivatives, family.limit)

    @kernel
    def outer_derivatives(task: Task, cluster: int, shift: float) -> tuple[float, float]:
        """K' and K'' at the outer effect `shift`. It leaves the units' modes there in the state."""
        integral = task.inner
        variance = task.scales[1]
        score = 0.0
        curvature = 0.0
        last = integral.gradient.size - 1
        for number in range(task.unit_starts[cluster], task.unit_starts[cluster + 1]):
            unit = locate(task, number, task.unit_starts[cluster])
            mode, mode_variance = find_inner_mode(
                task, unit, shift, variance, task.state[STATE + MODE, number]
            )
            task.state[STATE + MODE, number] = mode
            task.state[STATE + VARIANCE, number] = mode_variance
            if task.settings[1] == 1:  # the joint mode, which makes one node Laplace's approximation
                score += mode / variance
                curvature += (mode_variance / variance - 1.0) / variance
            else:
                integrate(task, unit, shift, variance, mode, mode_variance)
                keep_derivatives(integral, task.state[STATE:], number)
                score += integral.gradient[last]
                curvature += min(integral.hessian[last, last], 0.0)
        return score, curvature

    find_outer_mode = mode_finder(outer_derivatives, family.limit)

    @kernel
    def add_units(task: Task, cluster: int, shift: float, into: Vector) -> None:
        """Add the value and derivatives of each of the cluster's units, at the outer effect `shift`."""
        size = task.theta.size
        integral = task.inner
        variance = task.scales[1]
        for number in range(task.unit_starts[cluster], task.unit_starts[cluster + 1]):
            unit = locate(task, number, task.unit_starts[cluster])
            mode_shift = (1.0 - task.state[STATE + VARIANCE, number] / variance) * (
                shift - task.state[MODE, cluster]
            )
            mode, mode_variance = find_inner_mode(
                task, unit, shift, variance, task.state[STATE + MODE, number] - mode_shift
            )
            into[0] += integrate(task, unit, shift, variance, mode, mode_variance)
            for column in range(task.centre.size):
                task.shifted[column] = task.means[number, column] - task.centre[column]
            add_derivatives(integral, task.shifted, size - integral.gradient.size, size, into)

    @kernel
    def fill_nodes(task: Task, cluster: int, mode: float, mode_variance: float) -> None:
        """Find K and its derivatives at the outer nodes, from the middle outwards.

        The integrand is log-concave, so once negligible it stays so.
        """
        integral = task.outer
        count = int(task.settings[1])
        peak = -math.inf
        for node in range(task.rule.shape[1]):
            _clear(task.node_totals[node])
            integral.effects[node] = mode + math.sqrt(mode_variance) * task.rule[0, node]
            integral.weights[node] = -math.inf
        for side in range(2):
            node = (count - 1) // 2 + side
            direction = 2 * side - 1
            while 0 <= node < count:
                add_units(task, cluster, integral.effects[node], task.node_totals[node])
                integral.weights[node] = task.node_totals[node, 0]
                log_integrand = integral.weights[node] - 0.5 * integral.effects[node] ** 2 / task.scales[2]
                if log_integrand < peak - NEGLIGIBLE:
                    break
                peak = max(peak, log_integrand)
                node = node + direction
        for node in range(task.rule.shape[1]):
            for i in range(task.theta.size - 1):
                integral.scores[i, node] = task.node_totals[node, 1 + i]

    has_lanes = family.of_one_row is not None
    fill_on_lanes = node_filler(family) if has_lanes else _do_nothing

    @kernel
    def add_cluster(task: Task, cluster: int, into: Vector) -> None:
        """Find the outer mode, fill the nodes around it, and take the posterior moments."""
        size = task.theta.size
        integral = task.outer
        first = task.unit_starts[cluster]
        end = task.unit_starts[cluster + 1]
        variance = task.scales[2]
        _clear(task.centre)
        for number in range(first, end):
            prepare(task, locate(task, number, first))
            for column in range(task.centre.size):
                task.centre[column] += task.means[number, column] / (end - first)
        mode, mode_variance = find_outer_mode(task, cluster, 0.0, variance, task.state[MODE, cluster])
        task.state[MODE, cluster] = mode
        task.state[VARIANCE, cluster] = mode_variance
        is_on_lanes = has_lanes and has_single_rows(task, cluster, mode_variance)
        if is_on_lanes:
            fill_on_lanes(task, cluster, mode, mode_variance)
        else:
            fill_nodes(task, cluster, mode, mode_variance)
        into[0] += weigh_nodes(task, integral, variance, mode_variance)
        posterior_moments(task, integral, variance)
        if is_on_lanes:
            add_curvatures(task, cluster)
        else:
            for node in range(task.rule.shape[1]):
                for i in range(size - 1):
                    for j in range(i + 1):
                        curvature = task.node_totals[node, 1 + size + i * size + j]
                        integral.hessian[i, j] += integral.weights[node] * curvature
        keep_derivatives(integral, task.state, cluster)
        add_derivatives(integral, task.centre, 0, size, into)

    return add_cluster


@kernel
def _to_theta(task: Task, depth: int, totals: Vector) -> None:
    """Turn the derivatives in σ² = c(e^ρ − 1) into those in ρ, and fill the Hessian's upper triangle."""
    size = task.theta.size
    gradient = totals[1:]
    hessian = totals[1 + size :]
    for term in range(depth):
        index = size - depth + term
        derivative = task.scales[1 + term] + task.settings[2 + term]
        gradient[index] *= derivative
        for j in range(size):
            hessian[max(index, j) * size + min(index, j)] *= derivative
        hessian[index * size + index] = hessian[index * size + index] * derivative + gradient[index]
    for i in range(size):
        for j in range(i + 1):
            hessian[j * size + i] = hessian[i * size + j]
            totals[0] += 0.0 * hessian[i * size + j]  # any overflow shows in the value


def compile_sweep(family: str, depth: int) -> Any:
    """A C function that fills `task.totals` for every `stride`-th chunk from `first` on, in each task."""
    add_cluster = (_one_term, _two_terms)[depth - 1](FAMILIES[family])
    has_dispersion = FAMILIES[family].has_dispersion

    @kernel
    def do_task(task: Task, first: int, stride: int) -> None:
        """Work out the dispersion and the variances, and sum over this thread's chunks."""
        task.scales[0] = math.exp(-task.theta[task.means.shape[1]]) if has_dispersion else 1.0
        for term in range(depth):
            task.scales[1 + term] = task.settings[2 + term] * math.expm1(
                task.theta[task.theta.size - depth + term]
            )
        chunk = first
        while chunk < task.chunks.size - 1:
            _clear(task.totals[chunk])
            for cluster in range(task.chunks[chunk], task.chunks[chunk + 1]):
                add_cluster(task, cluster, task.totals[chunk])
            _to_theta(task, depth, task.totals[chunk])
            chunk += stride

    def sweep(task: Task, first: int, stride: int) -> None:
        while True:
            do_task(task, first, stride)
            if not task.following.size:
                break
            task = table_in(task.following, task)

    signature = types.void(Table(Task), types.int64, types.int64)
    return numba.cfunc(signature, error_model="numpy", _nrt=False)(sweep)
