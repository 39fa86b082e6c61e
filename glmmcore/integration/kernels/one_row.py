"""Nested intercepts whose units have one row each, as samples do: eight outer nodes are taken at once.

The integrals and symbols are those of `integral.py`. With the outer nodes on the lanes, none needs a sum
across lanes.
"""

import math
from typing import Any

from glmmcore.integration.kernels.elementary import exp, log, sqrt
from glmmcore.integration.kernels.lanes import Lanes, clip, kernel, largest, load, repeat, store, total
from glmmcore.integration.kernels.rows import FamilyKernels, Unit, locate
from glmmcore.integration.kernels.task import MODE, STATE, VARIANCE, WIDTH, Task

# How far the outer nodes may lie from their mode. A rule of thumb: the search for an inner mode moves by at
# most 1 a step, and has 100 steps.
REACH = 40.0


@kernel
def has_single_rows(task: Task, cluster: int, mode_variance: float) -> bool:
    """Whether this file's kernels can take a cluster: its units have one row, and its nodes are near."""
    first, end = task.unit_starts[cluster], task.unit_starts[cluster + 1]
    is_near = -task.rule[0, 0] * math.sqrt(mode_variance) < REACH
    is_single = task.row_starts[end] - task.row_starts[first] == end - first and not task.deviations.shape[0]
    return is_single and is_near and task.settings[1] > 1 and task.curvatures.size > 0


def _unit_integrals(family: FamilyKernels) -> Any:
    """A kernel that integrates over one unit's effect, at eight outer effects."""
    of_one_row = family.of_one_row
    limit = family.limit

    @kernel
    def integrals(
        task: Task, unit: Unit, shift: Lanes, mode: Lanes
    ) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
        """The unit's log-likelihood at each outer effect, and its four derivatives in that effect."""
        precision = 1.0 / task.scales[1]
        mode_variance = repeat(0.0)
        for _ in range(100):  # as |K‴| ≤ |K″|, a Newton step of at most 1 always climbs
            _, score, curvature = of_one_row(task, unit, clip(shift + mode, limit))
            mode_variance = 1.0 / (precision - curvature)
            gradient = score - mode * precision
            mode += clip(gradient * mode_variance, 1.0)
            if not largest(gradient * gradient * mode_variance) > task.settings[0] ** 2:
                break
        width = sqrt(mode_variance)
        peak = of_one_row(task, unit, clip(shift + mode, limit))[0] - 0.5 * precision * mode * mode
        mass = repeat(0.0)
        first = repeat(0.0)
        second = repeat(0.0)
        third = repeat(0.0)
        fourth = repeat(0.0)
        for node in range(int(task.settings[1])):
            z = task.rule[0, node]
            effect = mode + width * z
            log_integrand = (
                of_one_row(task, unit, clip(shift + effect, limit))[0] - 0.5 * precision * effect * effect
            )
            weight = exp(log_integrand - peak + task.rule[1, node])
            mass += weight
            first += weight * z
            second += weight * (z * z)
            third += weight * (z * z * z)
            fourth += weight * (z * z * z * z)
        # The derivatives are the posterior cumulants of a/σ², and the second has 1/σ² taken off.
        share = 1.0 / mass
        scale = width * precision
        mean = first * share
        second = second * share
        third = third * share
        fourth = fourth * share
        variance = second - mean * mean
        skew = third - mean * (3.0 * variance + mean * mean)
        excess = (
            fourth - mean * (4.0 * skew + mean * (6.0 * variance + mean * mean)) - 3.0 * variance * variance
        )
        square = scale * scale
        return (
            peak + log(mass * width * math.sqrt(precision)),
            mode * precision + mean * scale,
            variance * square - precision,
            skew * square * scale,
            excess * square * square,
        )

    return integrals


def node_filler(family: FamilyKernels) -> Any:
    """A kernel that finds a cluster's log integrand, with its derivatives, at every outer node."""
    integrals = _unit_integrals(family)

    @kernel
    def fill_nodes(task: Task, cluster: int, mode: float, mode_variance: float) -> None:
        """Store them in `task.outer` and `task.curvatures`.

        The derivatives in the inner variance follow from ∂L/∂σ² = ½ ∂²L/∂μ².
        """
        outer = task.outer
        columns = task.centre.size
        first = task.unit_starts[cluster]
        for node in range(0, task.rule.shape[1], WIDTH):
            from_mode = math.sqrt(mode_variance) * load(task.rule, (0, node))
            store(outer.effects, node, mode + from_mode)
            store(outer.weights, node, repeat(0.0))
            for column in range(columns + 1):
                store(outer.scores, (column, node), repeat(0.0))
            for number in range(first, task.unit_starts[cluster + 1]):
                unit = locate(task, number, first)
                reliability = 1.0 - task.state[STATE + VARIANCE, number] / task.scales[1]
                start = task.state[STATE + MODE, number] - reliability * from_mode
                value, d1, d2, d3, d4 = integrals(task, unit, mode + from_mode, start)
                store(outer.weights, node, load(outer.weights, node) + value)
                for column in range(columns):
                    shifted = task.means[number, column] - task.centre[column]
                    store(outer.scores, (column, node), load(outer.scores, (column, node)) + shifted * d1)
                score = load(outer.scores, (columns, node)) + 0.5 * (d2 + d1 * d1)
                store(outer.scores, (columns, node), score)
                store(task.curvatures, (3 * unit.slot, node), d2)
                store(task.curvatures, (3 * unit.slot + 1, node), 0.5 * d3 + d1 * d2)
                store(
                    task.curvatures,
                    (3 * unit.slot + 2, node),
                    0.25 * d4 + d1 * (d3 + d1 * d2) + 0.5 * d2 * d2,
                )

    return fill_nodes


@kernel
def _posterior_mean(task: Task, row: int) -> float:
    """The mean of one row of `task.curvatures` over the outer nodes."""
    sums = repeat(0.0)
    for node in range(0, task.rule.shape[1], WIDTH):
        sums += load(task.outer.weights, node) * load(task.curvatures, (row, node))
    return total(sums)


@kernel
def add_curvatures(task: Task, cluster: int) -> None:
    """Add the posterior mean of the units' own Hessians to the outer integral's."""
    hessian = task.outer.hessian
    columns = task.centre.size
    first = task.unit_starts[cluster]
    for slot in range(task.unit_starts[cluster + 1] - first):
        of_mean = _posterior_mean(task, 3 * slot)
        mixed = _posterior_mean(task, 3 * slot + 1)
        hessian[columns, columns] += _posterior_mean(task, 3 * slot + 2)
        for i in range(columns):
            task.shifted[i] = task.means[first + slot, i] - task.centre[i]
            hessian[columns, i] += task.shifted[i] * mixed
            for j in range(i + 1):
                hessian[i, j] += task.shifted[i] * task.shifted[j] * of_mean
