"""The integrals of `integration/quadrature.py`, a cluster at a time, for binomial and Poisson rows.

A *direction* is a parameter, or else one of the effects u. It moves a row's predictor by one of the row's
*features* (a column of X, of Z or of A = ZL) times a *move* of the node (1, or one of the u).
"""

import math
from typing import Any

import numba
from numba import types

from glmmcore.integration.kernels.algebra import dot, factorise, solve_lower, solve_upper, weighted_dot
from glmmcore.integration.kernels.arguments import Table
from glmmcore.integration.kernels.elementary import exp, log
from glmmcore.integration.kernels.lanes import (
    Lanes,
    if_positive,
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
from glmmcore.integration.kernels.task import TILE, WIDTH, GridTask, Vector

RESPONSE, TRIALS, FIXED, SCORE = range(4)  # in `task.rows`
HERE, STEP = range(2)  # in `task.search`
# While |η| is below this, e^η is taken from a table, and a product of 16 of them cannot overflow.
MODERATE, STRETCH = 40.0, 16 * WIDTH


@kernel
def _binomial(y: Lanes, trials: Lanes, eta: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The log density is the first, less trials · log(1 + the second). Then come its score and weight."""
    size = maximum(eta, 0.0)
    odds = exp(eta - 2.0 * size)
    larger = 1.0 / (1.0 + odds)
    smaller = trials * odds * larger
    return (
        y * eta - trials * size,
        odds,
        if_positive(eta, y - trials + smaller, y - smaller),
        smaller * larger,
    )


@kernel
def _poisson(y: Lanes, trials: Lanes, eta: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    mean = trials * exp(eta)
    return y * eta - mean, repeat(0.0), y - mean, mean


@kernel
def _binomial_from(trials: Lanes, growth: Lanes) -> tuple[Lanes, Lanes]:
    """The mean and the weight, from e^η."""
    failure = 1.0 / (1.0 + growth)
    mean = trials * growth * failure
    return mean, mean * failure


@kernel
def _poisson_from(trials: Lanes, growth: Lanes) -> tuple[Lanes, Lanes]:
    return trials * growth, trials * growth


@kernel
def _gather(task: GridTask, cluster: int) -> int:
    """Copy a cluster's rows, filled up to whole vectors with rows of no trials. It returns their number."""
    first, size = task.row_starts[cluster], task.row_starts[cluster + 1] - task.row_starts[cluster]
    given, effects = task.columns.shape[0], task.root.shape[0]
    for row in range(0, size, WIDTH):
        at, left = first + row, size - row
        store(task.rows, (RESPONSE, row), load_first(task.response, at, left))
        trials = load_first(task.trials, at, left) if task.trials.size else keep_first(repeat(1.0), left)
        store(task.rows, (TRIALS, row), trials)
        fixed = load_first(task.offset, at, left) if task.offset.size else repeat(0.0)
        for column in range(given):
            store(task.features, (column, row), load_first(task.columns, (column, at), left))
        for column in range(given - effects):
            fixed += task.theta[column] * load(task.features, (column, row))
        store(task.rows, (FIXED, row), fixed)
        for effect in range(effects):
            loading = repeat(0.0)
            for column in range(effects):
                loading += task.root[column, effect] * load(task.features, (given - effects + column, row))
            store(task.features, (given + effect, row), loading)
    return size


@kernel
def _keep_scores(task: GridTask, rows: int, node: int) -> None:
    """Three columns at a time, so that no sum waits on another. Any beyond Z's are written over later."""
    for column in range(0, task.columns.shape[0], 3):
        one, two, three = repeat(0.0), repeat(0.0), repeat(0.0)
        for row in range(0, rows, WIDTH):
            score = load(task.rows, (SCORE, row))
            one += score * load(task.features, (column, row))
            two += score * load(task.features, (column + 1, row))
            three += score * load(task.features, (column + 2, row))
        task.scores[column, node], task.scores[column + 1, node] = total(one), total(two)
        task.scores[column + 2, node] = total(three)


@kernel
def _keep_moments(task: GridTask, rows: int) -> None:
    """Three at a time too."""
    effects, points, moves, pairs = task.root.shape[0], task.rule.shape[1], task.moves, task.pairs
    for high in range(effects + 1):
        for low in range(high + 1):
            for node in range(0, points, WIDTH):
                product = load(moves, (high, node)) * load(moves, (low, node))
                store(pairs, (high * (high + 1) // 2 + low, node), product * load(task.posterior, node))
    for row in range(0, rows, WIDTH):
        for pair in range(0, pairs.shape[0], 3):
            one, two, three = repeat(0.0), repeat(0.0), repeat(0.0)
            for node in range(int(task.settings[1])):
                weight = load(task.weights, (node, row))
                one += pairs[pair, node] * weight
                two += pairs[pair + 1, node] * weight
                three += pairs[pair + 2, node] * weight
            store(task.moments, (pair, row), one)
            store(task.moments, (pair + 1, row), two)
            store(task.moments, (pair + 2, row), three)


@kernel
def _add_derivatives(task: GridTask, rows: int, into: Vector) -> None:
    """From the nodes' posterior weights and scores, with u made to follow θ."""
    size, effects, points = task.theta.size, task.root.shape[0], task.rule.shape[1]
    posterior, moves, features, curvature = task.posterior, task.moves, task.features, task.curvature
    _keep_moments(task, rows)
    for one in range(size + effects):
        for other in range(one + 1):
            high, low = (
                max(task.move_of[one], task.move_of[other]),
                min(task.move_of[one], task.move_of[other]),
            )
            own, weights = features[task.feature_of[one]], task.moments[high * (high + 1) // 2 + low]
            curvature[one, other] = weighted_dot(own, features[task.feature_of[other]], weights, rows)
    for one in range(effects):
        for other in range(one + 1):
            task.precision[one, other] = curvature[size + one, size + other] + (one == other)
    factorise(task.precision)

    for one in range(size):
        scores, move, pulls = task.scores[task.feature_of[one]], task.move_of[one], task.pulls[one]
        for effect in range(effects):
            pulls[effect] = -curvature[size + effect, one]
        if move:
            pulls[move - 1] += dot(scores, posterior, points)
        solve_lower(task.precision, pulls)
        follows = task.search[STEP]
        for effect in range(effects):
            follows[effect] = pulls[effect]
        solve_upper(task.precision, follows)
        for node in range(0, points, WIDTH):
            score = load(scores, node) * load(moves, (move, node))
            for effect in range(effects):
                slope = load(task.scores, (task.feature_of[size + effect], node))
                score += follows[effect] * (slope - load(moves, (1 + effect, node)))
            store(task.totals_at, (one, node), if_positive(load(posterior, node), score, 0.0))
        mean = dot(task.totals_at[one], posterior, points)
        into[1 + one] += mean
        for node in range(0, points, WIDTH):
            store(task.totals_at, (one, node), load(task.totals_at, (one, node)) - mean)
        for other in range(one + 1):
            entry = weighted_dot(posterior, task.totals_at[one], task.totals_at[other], points)
            for effect in range(effects):
                entry += pulls[effect] * task.pulls[other, effect]
            into[1 + size + one * size + other] += entry - curvature[one, other]


def _cluster_adder(density: Any, from_growth: Any, has_logarithm: bool, effects: int) -> Any:
    @kernel
    def height(task: GridTask, rows: int, node: int) -> float:
        """The log integrand at `search[HERE]`. It leaves each row's score, and its weight at this node."""
        first, here, value = task.columns.shape[0], task.search[HERE], repeat(0.0)
        for start in range(0, rows, TILE * WIDTH):
            product = repeat(1.0)
            for row in range(start, min(start + TILE * WIDTH, rows), WIDTH):
                eta, trials = load(task.rows, (FIXED, row)), load(task.rows, (TRIALS, row))
                for effect in range(effects):
                    eta += here[effect] * load(task.features, (first + effect, row))
                part, odds, score, weight = density(load(task.rows, (RESPONSE, row)), trials, eta)
                value += part
                if has_logarithm and task.trials.size:
                    value -= trials * log(1.0 + odds)
                elif has_logarithm:  # rows of one trial share a logarithm
                    product *= 1.0 + trials * odds
                store(task.rows, (SCORE, row), score)
                store(task.weights, (node, row), weight)
            if has_logarithm and not task.trials.size:
                value -= log(product)
        result = total(value)
        for effect in range(effects):
            result -= 0.5 * here[effect] ** 2
        return result

    @kernel
    def find_mode(task: GridTask, rows: int, mode: Vector) -> bool:
        """Newton's method, with steps cut until they climb. It leaves the curvature's root in `precision`."""
        first, here, step = task.columns.shape[0], task.search[HERE], task.search[STEP]
        best, last, size, share = -math.inf, math.inf, math.inf, 0.0
        for effect in range(effects):
            step[effect] = 0.0
        for _ in range(500):
            for effect in range(effects):
                here[effect] = mode[effect] + share * step[effect]
            value = height(task, rows, 0)
            if share * size > 1e-3 and not value > best:
                share /= 3.0
                continue
            for one in range(effects):
                own = task.features[first + one]
                mode[one], step[one] = here[one], dot(own, task.rows[SCORE], rows) - here[one]
                for other in range(one + 1):
                    weight = weighted_dot(own, task.features[first + other], task.weights[0], rows)
                    task.precision[one, other] = weight + (one == other)
            factorise(task.precision)
            solve_lower(task.precision, step)
            best, last, size, share = value, size, 0.0, 1.0
            for effect in range(effects):
                size += step[effect] ** 2
            size = math.sqrt(size)
            # After a small enough step of Newton's, what is left is its square, or else rounding.
            if not min(size, 100 * last * last) >= task.settings[0]:
                return math.isfinite(size)
            solve_upper(task.precision, step)
        return False

    @kernel
    def tabulate(task: GridTask, rows: int, mode: Vector) -> bool:
        """On the grid e^η is a product of one factor for each effect, so few exponentials serve every node.

        It returns whether they are moderate, and leaves Σ yη at the mode and Σ yA in `task.linear`.
        """
        first, nodes, root = task.columns.shape[0], task.axes.shape[1], task.precision
        furthest, linear = repeat(0.0), repeat(0.0)
        for row in range(0, rows, WIDTH):
            centre = load(task.rows, (FIXED, row))
            for effect in range(effects):
                centre += mode[effect] * load(task.features, (first + effect, row))
            linear += load(task.rows, (RESPONSE, row)) * centre
            reach = maximum(centre, 0.0 - centre)
            for effect in range(effects):
                spread = load(task.features, (first + effect, row))
                for other in range(effect):
                    spread -= root[effect, other] * load(task.moments, (other, row))
                spread *= 1.0 / root[effect, effect]
                store(task.moments, (effect, row), spread)  # which are not yet in use
                reach += maximum(spread, 0.0 - spread) * abs(task.axes[effect, 0])
                for node in range(nodes):
                    store(
                        task.table,
                        (effect * nodes + node, row),
                        exp(centre + task.axes[effect, node] * spread),
                    )
                centre = repeat(0.0)
            furthest = maximum(furthest, reach)
        task.linear[effects] = total(linear)
        for effect in range(effects):
            task.linear[effect] = dot(task.features[first + effect], task.rows[RESPONSE], rows)
        return largest(furthest) < MODERATE

    @kernel
    def tabled_height(task: GridTask, rows: int, node: int, mode: Vector) -> float:
        """As `height`."""
        here, value = task.search[HERE], repeat(0.0)
        # Where there are fewer effects, the last is named again and not used.
        one, two, three = (
            task.table[task.factors[node * effects]],
            task.table[task.factors[node * effects + min(1, effects - 1)]],
            task.table[task.factors[node * effects + effects - 1]],
        )
        for start in range(0, rows, STRETCH):
            product = repeat(1.0)
            for row in range(start, min(start + STRETCH, rows), WIDTH):
                growth, trials = load(one, row), load(task.rows, (TRIALS, row))
                if effects > 1:
                    growth *= load(two, row)
                if effects > 2:
                    growth *= load(three, row)
                mean, weight = from_growth(trials, growth)
                if not has_logarithm:
                    value -= mean
                elif task.trials.size:
                    value -= trials * log(1.0 + growth)
                else:
                    product *= 1.0 + trials * growth
                store(task.rows, (SCORE, row), load(task.rows, (RESPONSE, row)) - mean)
                store(task.weights, (node, row), weight)
            if has_logarithm and not task.trials.size:
                value -= log(product)
        result = task.linear[effects] + total(value)
        for effect in range(effects):
            result += task.linear[effect] * (here[effect] - mode[effect]) - 0.5 * here[effect] ** 2
        return result

    @kernel
    def add_cluster(task: GridTask, cluster: int, into: Vector) -> None:
        rows, mode, here = _gather(task, cluster), task.modes[cluster], task.search[HERE]
        points, first, wanted = task.rule.shape[1], task.columns.shape[0], task.settings[2]
        if not find_mode(task, rows, mode):
            into[0] = math.nan
            return
        if wanted < 0:
            return
        is_moderate = tabulate(task, rows, mode)
        for node in range(int(task.settings[1])):
            for effect in range(effects):
                here[effect] = task.rule[effect, node]
            solve_upper(task.precision, here)
            for effect in range(effects):
                here[effect] += mode[effect]
                task.moves[1 + effect, node] = here[effect]
            value = tabled_height(task, rows, node, mode) if is_moderate else height(task, rows, node)
            task.posterior[node] = value + task.rule[effects, node]
            if wanted:
                _keep_scores(task, rows, node)
        for node in range(int(task.settings[1]), points):
            task.posterior[node] = -math.inf
        peaks, masses = repeat(-math.inf), repeat(0.0)
        for node in range(0, points, WIDTH):
            peaks = maximum(peaks, load(task.posterior, node))
        peak = largest(peaks)
        for node in range(0, points, WIDTH):
            store(task.posterior, node, exp(load(task.posterior, node) - peak))
            masses += load(task.posterior, node)
        mass = total(masses)
        into[0] += peak + math.log(mass)
        for effect in range(effects):
            into[0] -= math.log(task.precision[effect, effect])
        if wanted:
            for node in range(0, points, WIDTH):
                store(task.posterior, node, load(task.posterior, node) * (1.0 / mass))
                for effect in range(effects):
                    score = repeat(0.0)
                    for column in range(effects):
                        score += task.root[column, effect] * load(
                            task.scores, (first - effects + column, node)
                        )
                    store(task.scores, (first + effect, node), score)
            _add_derivatives(task, rows, into)

    return add_cluster


def compile_grid(family: str, effects: int) -> Any:
    """A C function that fills `task.totals` for every `stride`-th chunk from `first` on."""
    densities = {"binomial": (_binomial, _binomial_from), "poisson": (_poisson, _poisson_from)}[family]
    add_cluster = _cluster_adder(*densities, family == "binomial", effects)

    def sweep(task: GridTask, chunk: int, stride: int) -> None:
        while chunk < task.chunks.size - 1:
            for cluster in range(task.chunks[chunk], task.chunks[chunk + 1]):
                add_cluster(task, cluster, task.totals[chunk])
            chunk += stride

    signature = types.void(Table(GridTask), types.int64, types.int64)
    return numba.cfunc(signature, error_model="numpy", _nrt=False)(sweep)
