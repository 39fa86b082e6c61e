"""The negative binomial's kernels: K(a) = Σ y(η + a) − (y + r) log(1 + e^η e^a / r), with r = 1/φ.

The symbols are those of `rows.py`. The part that is free of η is left out.
"""

import math

from glmmcore.integration.kernels.binomial import EVENTS, LIMIT, LINEAR, ODDS, WEIGHTS
from glmmcore.integration.kernels.elementary import exp, log
from glmmcore.integration.kernels.lanes import (
    Lanes,
    clip,
    keep_first,
    kernel,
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
    mean_predictor,
    predictor,
)
from glmmcore.integration.kernels.task import TILE, WIDTH, Task


@kernel
def _counts(task: Task, unit: Unit, row: int) -> Lanes:
    return load_first(task.response, unit.first + row, unit.size - row)


@kernel
def prepare(task: Task, unit: Unit) -> None:
    """Keep each row's odds e^η/r, and the unit's Σ yη and Σ y."""
    mean = mean_predictor(task, unit)
    shape = task.scales[0]
    linear = repeat(0.0)
    events = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        eta = predictor(task, unit, mean, row)
        y = _counts(task, unit, row)
        linear += y * eta - keep_first((y + shape) * maximum(eta - LIMIT, 0.0), unit.size - row)
        events += y
        store(task.rows, (ODDS, unit.start + row), exp(clip(eta, LIMIT)) * (1.0 / shape))
    task.sums[unit.slot, LINEAR] = total(linear)
    task.sums[unit.slot, EVENTS] = total(events)


@kernel
def derivatives(task: Task, unit: Unit, effect: float) -> tuple[float, float]:
    """K' and K'' at this effect."""
    growth = math.exp(effect)
    expected_total = repeat(0.0)
    weights = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        odds = keep_first(load(task.rows, (ODDS, unit.start + row)), unit.size - row) * growth
        complement = 1.0 / (1.0 + odds)
        expected = (_counts(task, unit, row) + task.scales[0]) * (odds * complement)
        expected_total += expected
        weights += expected * complement
    return task.sums[unit.slot, EVENTS] - total(expected_total), -total(weights)


@kernel
def at_nodes(task: Task, unit: Unit, effects: Lanes, node: int) -> Lanes:
    """K at eight effects. It stores the scores of the within coefficients, and then that of log φ."""
    scores = task.inner.scores
    within = task.deviations.shape[0]
    shape = task.scales[0]
    growth = exp(effects)
    of_dispersion = repeat(0.0)
    store(task.inner.growth, node, growth)
    value = task.sums[unit.slot, LINEAR] + task.sums[unit.slot, EVENTS] * effects
    for column in range(within):
        store(scores, (column, node), repeat(0.0))
    for start in range(0, unit.size, TILE):
        count = min(TILE, unit.size - start)
        for row in range(count):
            y = task.response[unit.first + start + row]
            odds = task.rows[ODDS, unit.start + start + row] * growth
            factor = 1.0 + odds
            complement = 1.0 / factor
            logarithm = log(factor) + (odds - (factor - 1.0)) * complement  # with what the sum rounded away
            expected = (y + shape) * (odds * complement)
            value -= (y + shape) * logarithm
            of_dispersion += shape * logarithm - expected
            store(task.tile, row * WIDTH, y - expected)
        for column in range(within):
            score = load(scores, (column, node))
            for row in range(count):
                score += task.deviations[column, unit.first + start + row] * load(task.tile, row * WIDTH)
            store(scores, (column, node), score)
    store(scores, (within, node), of_dispersion)
    return value


@kernel
def add_curvature(task: Task, unit: Unit) -> None:
    """Add the posterior mean of K's second derivatives in the within coefficients and in log φ.

    The mean of the logarithms in the second is taken from the score's.
    """
    integral = task.inner
    within = task.deviations.shape[0]
    shape = task.scales[0]
    of_dispersion = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        base = keep_first(load(task.rows, (ODDS, unit.start + row)), unit.size - row)
        y = _counts(task, unit, row)
        share = repeat(0.0)
        variance = repeat(0.0)
        for node in range(integral.weights.size):
            odds = base * integral.growth[node]
            complement = 1.0 / (1.0 + odds)
            weighted = integral.weights[node] * (odds * complement)
            share += weighted
            variance += weighted * complement
        weight = (y + shape) * variance
        store(task.rows, (WEIGHTS, unit.start + row), weight)
        of_dispersion += (y - shape) * share + weight
        for column in range(within):
            deviation = load_first(task.deviations, (column, unit.first + row), unit.size - row)
            integral.hessian[within, column] -= total((weight - shape * share) * deviation)
    integral.hessian[within, within] -= integral.gradient[within] + total(of_dispersion)
    add_cross_products(task, unit, WEIGHTS, -1.0, integral.hessian, integral.hessian.shape[1])


NEGATIVE_BINOMIAL = FamilyKernels(
    prepare, derivatives, at_nodes, add_curvature, has_dispersion=True, limit=LIMIT, is_scaled=False
)
