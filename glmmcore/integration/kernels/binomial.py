"""The binomial's kernels: K(a) = Σ y(η + a) − n log(1 + e^η e^a), in the symbols of `rows.py`.

A row has n trials, of probability p. Keeping e^η leaves no exponential in the loop over rows.
"""

import math

from glmmcore.integration.kernels.elementary import exp, log
from glmmcore.integration.kernels.lanes import (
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
from glmmcore.integration.kernels.rows import (
    FamilyKernels,
    Unit,
    add_cross_products,
    column_sum,
    mean_predictor,
    predictor,
)
from glmmcore.integration.kernels.task import TILE, TOTALS, WIDTH, Task

LIMIT = 300.0  # on η and on a, so that e^η e^a cannot overflow
LINEAR, EVENTS, HIGHEST = range(3)  # in `task.sums`: Σ yη, Σ y, max η; then Σ (y − n)(x − x̄)
ODDS, WEIGHTS = range(2)  # buffers in `task.rows`


@kernel
def _trials(task: Task, unit: Unit, row: int) -> Lanes:
    """The trials of eight rows, and zero past the unit's end."""
    if task.trials.size:
        return load_first(task.trials, unit.first + row, unit.size - row)
    return keep_first(repeat(1.0), unit.size - row)


@kernel
def prepare(task: Task, unit: Unit) -> None:
    """Keep each row's odds e^η, and the unit's sums that do not depend on a."""
    mean = mean_predictor(task, unit)
    linear = repeat(0.0)
    events = repeat(0.0)
    highest = repeat(-LIMIT)
    for row in range(0, unit.size, WIDTH):
        eta = predictor(task, unit, mean, row)
        y = load_first(task.response, unit.first + row, unit.size - row)
        # Past the limit log(1 + e^η) is η, so what the clip removes is restored exactly.
        trials = _trials(task, unit, row)
        linear += y * eta - trials * maximum(eta - LIMIT, 0.0)
        store(task.rows, (WEIGHTS, unit.start + row), y - trials)
        events += y
        eta = clip(eta, LIMIT)
        highest = maximum(highest, eta)
        store(task.rows, (ODDS, unit.start + row), exp(eta))
    task.sums[unit.slot, LINEAR] = total(linear)
    task.sums[unit.slot, EVENTS] = total(events)
    task.sums[unit.slot, HIGHEST] = largest(highest)
    for column in range(task.deviations.shape[0]):
        task.sums[unit.slot, TOTALS + column] = column_sum(task, unit, column, WEIGHTS)


@kernel
def derivatives(task: Task, unit: Unit, effect: float) -> tuple[float, float]:
    """K' = Σ y − np and K'' = −Σ np(1 − p)."""
    growth = math.exp(effect)
    expected = repeat(0.0)
    variance = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        odds = load(task.rows, (ODDS, unit.start + row)) * growth
        failure = 1.0 / (1.0 + odds)
        mean = _trials(task, unit, row) * odds * failure
        expected += mean
        variance += mean * failure
    return task.sums[unit.slot, EVENTS] - total(expected), -total(variance)


@kernel
def _run(task: Task, first: int, most: int) -> tuple[float, int]:
    """A row's number of trials, and how many rows from it on have the same, up to `most`."""
    if not task.trials.size:
        return 1.0, most
    count = 1
    while count < most and task.trials[first + count] == task.trials[first]:
        count += 1
    return task.trials[first], count


@kernel
def at_nodes(task: Task, unit: Unit, effects: Lanes, node: int) -> Lanes:
    """K, and Σ (y − np)(x − x̄). Rows with the same n share one logarithm, of their running product."""
    scores = task.inner.scores
    odds = task.rows
    tile = task.tile
    deviations = task.deviations
    growth = exp(effects)
    store(task.inner.growth, node, growth)
    value = task.sums[unit.slot, LINEAR] + task.sums[unit.slot, EVENTS] * effects
    # As many factors as cannot overflow.
    stretch = min(TILE, int(700.0 / (1.0 + max(0.0, task.sums[unit.slot, HIGHEST] + largest(effects)))))
    for column in range(deviations.shape[0]):
        store(scores, (column, node), repeat(task.sums[unit.slot, TOTALS + column]))
    start = 0
    while start < unit.size:
        trials, count = _run(task, unit.first + start, min(max(stretch, 1), unit.size - start))
        product = repeat(1.0)
        for row in range(count):
            factor = 1.0 + odds[ODDS, unit.start + start + row] * growth
            product *= factor
            store(tile, row * WIDTH, 1.0 / factor)
        value -= trials * log(product)
        for column in range(deviations.shape[0]):
            failures = repeat(0.0)
            for row in range(count):
                failures += deviations[column, unit.first + start + row] * load(tile, row * WIDTH)
            store(scores, (column, node), load(scores, (column, node)) + trials * failures)
        start += count
    return value


@kernel
def add_curvature(task: Task, unit: Unit) -> None:
    """Add −Σ E[np(1 − p)] (x − x̄)(x − x̄)' to the Hessian, where E is the posterior mean."""
    weights = task.inner.weights
    growth = task.inner.growth
    hessian = task.inner.hessian
    for row in range(0, unit.size, WIDTH):
        base = load(task.rows, (ODDS, unit.start + row))
        variance = repeat(0.0)
        for node in range(weights.size):
            odds = base * growth[node]
            failure = 1.0 / (1.0 + odds)
            variance += weights[node] * (odds * failure * failure)
        store(task.rows, (WEIGHTS, unit.start + row), _trials(task, unit, row) * variance)
    add_cross_products(task, unit, WEIGHTS, -1.0, hessian, hessian.shape[1])


@kernel
def of_one_row(task: Task, unit: Unit, effects: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """K, K' and K'' at eight effects, for a unit of one row."""
    trials = task.trials[unit.first] if task.trials.size else 1.0
    events = task.sums[unit.slot, EVENTS]
    odds = task.rows[ODDS, unit.start] * exp(effects)
    failure = 1.0 / (1.0 + odds)
    mean = trials * odds * failure
    value = task.sums[unit.slot, LINEAR] + events * effects - trials * log(1.0 + odds)
    return value, events - mean, 0.0 - mean * failure


BINOMIAL = FamilyKernels(
    prepare, derivatives, at_nodes, add_curvature, has_dispersion=False, limit=LIMIT, of_one_row=of_one_row
)
