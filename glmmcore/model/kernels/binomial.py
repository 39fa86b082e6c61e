"""K(a) = Σ y(η + a) − n log(1 + e^η e^a). Keeping e^η leaves no exponential in the loop over rows."""

import math

from glmmcore.model.kernels.elementary import exp, log
from glmmcore.model.kernels.lanes import (
    Lanes,
    clip,
    keep_first,
    kernel,
    largest,
    load,
    load_first,
    maximum,
    repeat,
    store,
    total,
)
from glmmcore.model.kernels.rows import FamilyKernels, Unit, add_cross_products, mean_predictor, predictor
from glmmcore.model.kernels.task import TILE, WIDTH, Task

LIMIT = 300.0
LINEAR, EVENTS, HIGHEST = range(3)  # in `task.sums`: Σ yη, Σ y, max η
ODDS, WEIGHTS = range(2)  # lines of `task.rows`


@kernel
def _trials(task: Task, unit: Unit, row: int) -> Lanes:
    if task.trials.size:
        return load_first(task.trials, unit.first + row, unit.size - row)
    return keep_first(repeat(1.0), unit.size - row)


@kernel
def prepare(task: Task, unit: Unit) -> None:
    mean = mean_predictor(task, unit)
    linear, events, highest = repeat(0.0), repeat(0.0), repeat(-LIMIT)
    for row in range(0, unit.size, WIDTH):
        eta = predictor(task, unit, mean, row)
        y = load_first(task.response, unit.first + row, unit.size - row)
        # Past the limit log(1 + e^η) is η, so what the clip removes is restored exactly.
        linear += y * eta - _trials(task, unit, row) * maximum(eta - LIMIT, 0.0)
        events += y
        eta = clip(eta, LIMIT)
        highest = maximum(highest, eta)
        store(task.rows, (ODDS, unit.place + row), exp(eta))
    task.sums[unit.slot, LINEAR] = total(linear)
    task.sums[unit.slot, EVENTS] = total(events)
    task.sums[unit.slot, HIGHEST] = largest(highest)


@kernel
def slopes(task: Task, unit: Unit, effect: float) -> tuple[float, float]:
    """K' = Σ y − np and K'' = −Σ np(1 − p)."""
    growth = math.exp(effect)
    expected, variance = repeat(0.0), repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        odds = load(task.rows, (ODDS, unit.place + row)) * growth
        failure = 1.0 / (1.0 + odds)
        mean = _trials(task, unit, row) * odds * failure
        expected += mean
        variance += mean * failure
    return task.sums[unit.slot, EVENTS] - total(expected), -total(variance)


@kernel
def at_nodes(task: Task, unit: Unit, effects: Lanes, node: int) -> Lanes:
    """K, and Σ (y − np)(x − x̄). Rows with the same n share one logarithm, of their running product."""
    within = task.deviations.shape[0]
    growth = exp(effects)
    store(task.inner.growth, node, growth)
    value = task.sums[unit.slot, LINEAR] + task.sums[unit.slot, EVENTS] * effects
    # As many factors as cannot overflow.
    stretch = min(TILE, int(700.0 / (1.0 + max(0.0, task.sums[unit.slot, HIGHEST] + largest(effects)))))
    for column in range(within):
        store(task.inner.scores, (column, node), repeat(0.0))
    start = 0
    while start < unit.size:
        first = unit.first + start
        count = min(max(stretch, 1), unit.size - start)
        trials = task.trials[first] if task.trials.size else 1.0
        product = repeat(1.0)
        for row in range(count):
            if task.trials.size and task.trials[first + row] != trials:
                count = row
                break
            factor = 1.0 + task.rows[ODDS, unit.place + start + row] * growth
            product *= factor
            if within:
                store(task.tile, (row, 0), task.response[first + row] - trials + trials / factor)
        value -= trials * log(product)
        for column in range(within):
            score = load(task.inner.scores, (column, node))
            for row in range(count):
                score += task.deviations[column, first + row] * load(task.tile, (row, 0))
            store(task.inner.scores, (column, node), score)
        start += count
    return value


@kernel
def add_curvature(task: Task, unit: Unit) -> None:
    """−Σ E[np(1 − p)] (x − x̄)(x − x̄)'"""
    level = task.inner
    for row in range(0, unit.size, WIDTH):
        base = load(task.rows, (ODDS, unit.place + row))
        variance = repeat(0.0)
        for node in range(level.weights.size):
            if level.weights[node] > 1e-14:
                odds = base * level.growth[node]
                failure = 1.0 / (1.0 + odds)
                variance += level.weights[node] * (odds * failure * failure)
        store(task.rows, (WEIGHTS, unit.place + row), _trials(task, unit, row) * variance)
    add_cross_products(task, unit, WEIGHTS, -1.0, level.hessian, level.hessian.shape[1])


BINOMIAL = FamilyKernels(prepare, slopes, at_nodes, add_curvature, has_dispersion=False, limit=LIMIT)
