"""K(a) = Σ y(η + a) − (y + r) log(1 + e^η e^a / r), with r = 1/φ. The part that is free of η is left out."""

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
    mean, shape = mean_predictor(task, unit), task.scales[0]
    linear, events = repeat(0.0), repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        eta, y = predictor(task, unit, mean, row), _counts(task, unit, row)
        linear += y * eta - keep_first((y + shape) * maximum(eta - LIMIT, 0.0), unit.size - row)
        events += y
        store(task.rows, (ODDS, unit.start + row), exp(clip(eta, LIMIT)) * (1.0 / shape))
    task.sums[unit.slot, LINEAR], task.sums[unit.slot, EVENTS] = total(linear), total(events)


@kernel
def derivatives(task: Task, unit: Unit, effect: float) -> tuple[float, float]:
    growth, pulls, weights = math.exp(effect), repeat(0.0), repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        odds = keep_first(load(task.rows, (ODDS, unit.start + row)), unit.size - row) * growth
        rest = 1.0 / (1.0 + odds)
        pull = (_counts(task, unit, row) + task.scales[0]) * (odds * rest)
        pulls += pull
        weights += pull * rest
    return task.sums[unit.slot, EVENTS] - total(pulls), -total(weights)


@kernel
def at_nodes(task: Task, unit: Unit, effects: Lanes, node: int) -> Lanes:
    scores, within, shape = task.inner.scores, task.deviations.shape[0], task.scales[0]
    growth, of_dispersion = exp(effects), repeat(0.0)
    store(task.inner.growth, node, growth)
    value = task.sums[unit.slot, LINEAR] + task.sums[unit.slot, EVENTS] * effects
    for column in range(within):
        store(scores, (column, node), repeat(0.0))
    for start in range(0, unit.size, TILE):
        count = min(TILE, unit.size - start)
        for row in range(count):
            y, odds = (
                task.response[unit.first + start + row],
                task.rows[ODDS, unit.start + start + row] * growth,
            )
            factor = 1.0 + odds
            rest = 1.0 / factor
            logarithm = log(factor) + (odds - (factor - 1.0)) * rest  # with what the sum rounded away
            pull = (y + shape) * (odds * rest)
            value -= (y + shape) * logarithm
            of_dispersion += shape * logarithm - pull
            store(task.tile, row * WIDTH, y - pull)
        for column in range(within):
            score = load(scores, (column, node))
            for row in range(count):
                score += task.deviations[column, unit.first + start + row] * load(task.tile, row * WIDTH)
            store(scores, (column, node), score)
    store(scores, (within, node), of_dispersion)
    return value


@kernel
def add_curvature(task: Task, unit: Unit) -> None:
    """In log φ too, where the logarithms' mean is taken from the score's."""
    integral, within, shape = task.inner, task.deviations.shape[0], task.scales[0]
    of_dispersion = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        base = keep_first(load(task.rows, (ODDS, unit.start + row)), unit.size - row)
        y, share, variance = _counts(task, unit, row), repeat(0.0), repeat(0.0)
        for node in range(integral.weights.size):
            odds = base * integral.growth[node]
            rest = 1.0 / (1.0 + odds)
            weighted = integral.weights[node] * (odds * rest)
            share += weighted
            variance += weighted * rest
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
