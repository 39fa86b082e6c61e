"""Nested intercepts whose units have one row each, as samples do: eight outer nodes are taken at once.

The integrals are those of `integral.py`. With the outer nodes on the lanes, none needs a sum across lanes.
"""

import math
from typing import Any

from glmmcore.integration.kernels.elementary import exp, log, sqrt
from glmmcore.integration.kernels.lanes import Lanes, clip, kernel, largest, load, repeat, store, total
from glmmcore.integration.kernels.rows import FamilyKernels, Unit, locate
from glmmcore.integration.kernels.task import MODE, STATE, VARIANCE, WIDTH, Task

REACH = 40.0  # of the outer nodes from their mode; the search for an inner mode moves by 1 at a time


@kernel
def has_single_rows(task: Task, cluster: int, spread: float) -> bool:
    first, end = task.unit_starts[cluster], task.unit_starts[cluster + 1]
    is_near = -task.rule[0, 0] * math.sqrt(spread) < REACH
    is_single = task.row_starts[end] - task.row_starts[first] == end - first and not task.deviations.shape[0]
    return is_single and is_near and task.settings[1] > 1 and task.curvatures.size > 0


def _unit_integrals(family: FamilyKernels) -> Any:
    of_one_row, limit = family.of_one_row, family.limit

    @kernel
    def integrals(
        task: Task, unit: Unit, shift: Lanes, mode: Lanes
    ) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
        """The unit's log-likelihood at each outer effect, and its four derivatives in that effect."""
        precision, spread = 1.0 / task.scales[1], repeat(0.0)
        for _ in range(100):  # as |K‴| ≤ |K″|, a Newton step of at most 1 always climbs
            _, score, curvature = of_one_row(task, unit, clip(shift + mode, limit))
            spread, pull = 1.0 / (precision - curvature), score - mode * precision
            mode += clip(pull * spread, 1.0)
            if not largest(pull * pull * spread) > task.settings[0] ** 2:
                break
        width = sqrt(spread)
        peak = of_one_row(task, unit, clip(shift + mode, limit))[0] - 0.5 * precision * mode * mode
        mass, first, second, third, fourth = repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0)
        for node in range(int(task.settings[1])):
            z = task.rule[0, node]
            effect = mode + width * z
            height = (
                of_one_row(task, unit, clip(shift + effect, limit))[0] - 0.5 * precision * effect * effect
            )
            weight = exp(height - peak + task.rule[1, node])
            mass += weight
            first += weight * z
            second += weight * (z * z)
            third += weight * (z * z * z)
            fourth += weight * (z * z * z * z)
        # The derivatives are the posterior cumulants of a/σ², and the second has 1/σ² taken off.
        share, scale = 1.0 / mass, width * precision
        mean, second, third, fourth = first * share, second * share, third * share, fourth * share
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
    integrals = _unit_integrals(family)

    @kernel
    def fill_nodes(task: Task, cluster: int, mode: float, spread: float) -> None:
        """The derivatives in the inner variance follow from ∂L/∂σ² = ½ ∂²L/∂μ²."""
        outer, columns, first = task.outer, task.centre.size, task.unit_starts[cluster]
        for node in range(0, task.rule.shape[1], WIDTH):
            away = math.sqrt(spread) * load(task.rule, (0, node))
            store(outer.effects, node, mode + away)
            store(outer.weights, node, repeat(0.0))
            for one in range(columns + 1):
                store(outer.scores, (one, node), repeat(0.0))
            for number in range(first, task.unit_starts[cluster + 1]):
                unit = locate(task, number, first)
                given_way = 1.0 - task.state[STATE + VARIANCE, number] / task.scales[1]
                start = task.state[STATE + MODE, number] - given_way * away
                value, d1, d2, d3, d4 = integrals(task, unit, mode + away, start)
                store(outer.weights, node, load(outer.weights, node) + value)
                for one in range(columns):
                    shifted = task.means[number, one] - task.centre[one]
                    store(outer.scores, (one, node), load(outer.scores, (one, node)) + shifted * d1)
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
    sums = repeat(0.0)
    for node in range(0, task.rule.shape[1], WIDTH):
        sums += load(task.outer.weights, node) * load(task.curvatures, (row, node))
    return total(sums)


@kernel
def add_curvatures(task: Task, cluster: int) -> None:
    """The posterior mean of the units' own Hessians."""
    hessian, columns, first = task.outer.hessian, task.centre.size, task.unit_starts[cluster]
    for slot in range(task.unit_starts[cluster + 1] - first):
        of_mean, mixed = _posterior_mean(task, 3 * slot), _posterior_mean(task, 3 * slot + 1)
        hessian[columns, columns] += _posterior_mean(task, 3 * slot + 2)
        for one in range(columns):
            task.shifted[one] = task.means[first + slot, one] - task.centre[one]
            hessian[columns, one] += task.shifted[one] * mixed
            for other in range(one + 1):
                hessian[one, other] += task.shifted[one] * task.shifted[other] * of_mean
