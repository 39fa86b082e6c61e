"""The Gaussian's kernels: K(a) = −(Σ (r − r̄)² + m (r̄ − a)²) / 2φ, in the symbols of `rows.py`.

The unit has m rows, whose residuals r = y − η have the mean r̄.
"""

import math

from glmmcore.integration.kernels.lanes import (
    Lanes,
    keep_first,
    kernel,
    load,
    load_first,
    repeat,
    store,
    total,
)
from glmmcore.integration.kernels.rows import (
    FamilyKernels,
    Unit,
    add_kept_products,
    column_sum,
    keep_cross_products,
    mean_predictor,
    predictor,
)
from glmmcore.integration.kernels.task import TOTALS, WIDTH, Task

MEAN, SQUARES = range(2)  # in `task.sums`
RESIDUALS, ONES = range(2)  # buffers in `task.rows`


@kernel
def prepare(task: Task, unit: Unit) -> None:
    """Keep the residuals' mean, their sum of squares about it, and the within columns' sums."""
    mean = mean_predictor(task, unit)
    precision = task.scales[0]
    residuals = repeat(0.0)
    squares = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        left = unit.size - row
        residual = load_first(task.response, unit.first + row, left) - predictor(task, unit, mean, row)
        residuals += keep_first(residual, left)
        store(task.rows, (RESIDUALS, unit.start + row), residual)
    centre = total(residuals) / unit.size
    for row in range(0, unit.size, WIDTH):
        residual = keep_first(load(task.rows, (RESIDUALS, unit.start + row)) - centre, unit.size - row)
        squares += residual * residual
        store(task.rows, (RESIDUALS, unit.start + row), residual)
        store(task.rows, (ONES, unit.start + row), repeat(1.0))
    task.sums[unit.slot, MEAN] = centre
    task.sums[unit.slot, SQUARES] = total(squares)
    for column in range(task.deviations.shape[0]):
        task.sums[unit.slot, TOTALS + column] = precision * column_sum(task, unit, column, RESIDUALS)
    keep_cross_products(task, unit, ONES, precision)


@kernel
def derivatives(task: Task, unit: Unit, effect: float) -> tuple[float, float]:
    information = unit.size * task.scales[0]
    return information * (task.sums[unit.slot, MEAN] - effect), -information


@kernel
def at_nodes(task: Task, unit: Unit, effects: Lanes, node: int) -> Lanes:
    for column in range(task.deviations.shape[0]):
        store(task.inner.scores, (column, node), repeat(task.sums[unit.slot, TOTALS + column]))
    distance = task.sums[unit.slot, MEAN] - effects
    return -0.5 * task.scales[0] * (task.sums[unit.slot, SQUARES] + unit.size * distance * distance)


@kernel
def add_curvature(task: Task, unit: Unit) -> None:
    add_kept_products(task, unit, -1.0, task.inner.hessian)


GAUSSIAN = FamilyKernels(prepare, derivatives, at_nodes, add_curvature, has_dispersion=True, limit=math.inf)
