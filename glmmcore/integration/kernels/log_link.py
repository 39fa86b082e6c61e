"""Poisson and Gamma: a factors out of the row sum, so K(a) = C + A·sa − S·e^(sa) after one pass over rows.

Poisson has s = 1, C = Σ yη, A = Σ y and S = Σ e^η.
Gamma has s = −1 and, with u = log y − η, C = Σ (1 + u)/φ, A = m/φ and S = Σ e^u/φ.
The unit has m rows, and the other symbols are those of `rows.py`.
"""

import math
from typing import Any

from glmmcore.integration.kernels.elementary import exp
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

CONSTANT, LINEAR, EXPONENTIAL = range(3)  # C, A and S in `task.sums`


@kernel
def _poisson_terms(y: Lanes, eta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Each row's parts of C, A and S."""
    return y * eta, y, exp(eta)


@kernel
def _gamma_terms(log_y: Lanes, eta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Each row's parts of C, A and S, times φ."""
    return 1.0 + (log_y - eta), repeat(1.0), exp(log_y - eta)


def _kernels(terms: Any, sign: float, has_dispersion: bool) -> FamilyKernels:
    """The kernels of a family whose rows give these `terms`, and whose s is `sign`."""

    @kernel
    def prepare(task: Task, unit: Unit) -> None:
        """Keep C, A and S, and the within columns' sums and cross products that go with A and S."""
        mean = mean_predictor(task, unit)
        precision = task.scales[0]
        constant = repeat(0.0)
        linear = repeat(0.0)
        exponential = repeat(0.0)
        for row in range(0, unit.size, WIDTH):
            left = unit.size - row
            c, a, s = terms(
                load_first(task.response, unit.first + row, left), predictor(task, unit, mean, row)
            )
            constant += keep_first(c, left)
            linear += keep_first(a, left)
            exponential += keep_first(s, left)
            store(task.rows, (0, unit.start + row), a)
            store(task.rows, (1, unit.start + row), s)
        task.sums[unit.slot, CONSTANT] = precision * total(constant)
        task.sums[unit.slot, LINEAR] = precision * total(linear)
        task.sums[unit.slot, EXPONENTIAL] = precision * total(exponential)
        for column in range(task.deviations.shape[0]):
            for buffer in range(2):
                task.sums[unit.slot, TOTALS + 2 * column + buffer] = precision * column_sum(
                    task, unit, column, buffer
                )
        keep_cross_products(task, unit, 1, precision)

    @kernel
    def derivatives(task: Task, unit: Unit, effect: float) -> tuple[float, float]:
        expected = task.sums[unit.slot, EXPONENTIAL] * math.exp(sign * effect)
        return sign * (task.sums[unit.slot, LINEAR] - expected), -expected

    @kernel
    def at_nodes(task: Task, unit: Unit, effects: Lanes, node: int) -> Lanes:
        sums = task.sums[unit.slot]
        growth = exp(sign * effects)
        store(task.inner.growth, node, growth)
        for column in range(task.deviations.shape[0]):
            score = sums[TOTALS + 2 * column] - sums[TOTALS + 2 * column + 1] * growth
            store(task.inner.scores, (column, node), sign * score)
        return sums[CONSTANT] + sign * sums[LINEAR] * effects - sums[EXPONENTIAL] * growth

    @kernel
    def add_curvature(task: Task, unit: Unit) -> None:
        growth = repeat(0.0)
        for node in range(0, task.rule.shape[1], WIDTH):
            growth += load(task.inner.weights, node) * load(task.inner.growth, node)
        add_kept_products(task, unit, -total(growth), task.inner.hessian)

    return FamilyKernels(prepare, derivatives, at_nodes, add_curvature, has_dispersion, limit=300.0)


@kernel
def _of_one_count(task: Task, unit: Unit, effects: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """K, K' and K'' at eight effects, for a Poisson unit of one row."""
    sums = task.sums[unit.slot]
    mean = sums[EXPONENTIAL] * exp(effects)
    return sums[CONSTANT] + sums[LINEAR] * effects - mean, sums[LINEAR] - mean, 0.0 - mean


POISSON = _kernels(_poisson_terms, 1.0, has_dispersion=False)._replace(of_one_row=_of_one_count)
GAMMA = _kernels(_gamma_terms, -1.0, has_dispersion=True)
