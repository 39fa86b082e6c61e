"""The integrals of `integration/quadrature.py`, a cluster at a time, for binomial and Poisson rows.

A row's linear predictor is η = Xγ + ZLu + offset, for the coefficients γ, the Cholesky factor L of the
effects' covariance, and standard normal effects u.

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
MODERATE = 40.0
STRETCH = 16 * WIDTH  # rows whose factors share one logarithm


@kernel
def _binomial(y: Lanes, trials: Lanes, eta: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Two parts of the rows' log density, then their score and their weight.

    The log density is the first part, less trials · log(1 + the second).
    """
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
    """The same as `_binomial`. `trials` is 1 for a row, and 0 for padding."""
    mean = trials * exp(eta)
    return y * eta - mean, repeat(0.0), y - mean, mean


@kernel
def _binomial_from(trials: Lanes, growth: Lanes) -> tuple[Lanes, Lanes]:
    """The rows' mean and weight, from `growth`, which is e^η."""
    failure = 1.0 / (1.0 + growth)
    mean = trials * growth * failure
    return mean, mean * failure


@kernel
def _poisson_from(trials: Lanes, growth: Lanes) -> tuple[Lanes, Lanes]:
    return trials * growth, trials * growth


@kernel
def _gather(task: GridTask, cluster: int) -> int:
    """Copy a cluster's rows and features into the task, and return their number.

    They are filled up to whole vectors with rows of no trials.
    """
    first = task.row_starts[cluster]
    size = task.row_starts[cluster + 1] - task.row_starts[cluster]
    columns = task.columns.shape[0]
    effects = task.root.shape[0]
    for row in range(0, size, WIDTH):
        position = first + row
        left = size - row
        store(task.rows, (RESPONSE, row), load_first(task.response, position, left))
        trials = (
            load_first(task.trials, position, left) if task.trials.size else keep_first(repeat(1.0), left)
        )
        store(task.rows, (TRIALS, row), trials)
        fixed = load_first(task.offset, position, left) if task.offset.size else repeat(0.0)
        for column in range(columns):
            store(task.features, (column, row), load_first(task.columns, (column, position), left))
        for column in range(columns - effects):
            fixed += task.theta[column] * load(task.features, (column, row))
        store(task.rows, (FIXED, row), fixed)
        for effect in range(effects):
            loading = repeat(0.0)
            for column in range(effects):
                loading += task.root[column, effect] * load(task.features, (columns - effects + column, row))
            store(task.features, (columns + effect, row), loading)
    return size


@kernel
def _keep_scores(task: GridTask, rows: int, node: int) -> None:
    """Store the sum of the rows' scores times each column of X and Z, at this node.

    Columns go three at a time, so that no sum waits on another. Any beyond Z's are written over later.
    """
    for column in range(0, task.columns.shape[0], 3):
        sum_1 = repeat(0.0)
        sum_2 = repeat(0.0)
        sum_3 = repeat(0.0)
        for row in range(0, rows, WIDTH):
            score = load(task.rows, (SCORE, row))
            sum_1 += score * load(task.features, (column, row))
            sum_2 += score * load(task.features, (column + 1, row))
            sum_3 += score * load(task.features, (column + 2, row))
        task.scores[column, node] = total(sum_1)
        task.scores[column + 1, node] = total(sum_2)
        task.scores[column + 2, node] = total(sum_3)


@kernel
def _keep_moments(task: GridTask, rows: int) -> None:
    """Store the posterior mean of each row's weight times each pair of moves, three pairs at a time."""
    effects = task.root.shape[0]
    points = task.rule.shape[1]
    moves = task.moves
    pairs = task.pairs
    for high in range(effects + 1):
        for low in range(high + 1):
            for node in range(0, points, WIDTH):
                product = load(moves, (high, node)) * load(moves, (low, node))
                store(pairs, (high * (high + 1) // 2 + low, node), product * load(task.posterior, node))
    for row in range(0, rows, WIDTH):
        for pair in range(0, pairs.shape[0], 3):
            sum_1 = repeat(0.0)
            sum_2 = repeat(0.0)
            sum_3 = repeat(0.0)
            for node in range(int(task.settings[1])):
                weight = load(task.weights, (node, row))
                sum_1 += pairs[pair, node] * weight
                sum_2 += pairs[pair + 1, node] * weight
                sum_3 += pairs[pair + 2, node] * weight
            store(task.moments, (pair, row), sum_1)
            store(task.moments, (pair + 1, row), sum_2)
            store(task.moments, (pair + 2, row), sum_3)


@kernel
def _add_derivatives(task: GridTask, rows: int, into: Vector) -> None:
    """Add the cluster's gradient and Hessian to the totals, from the nodes' posterior weights and scores.

    As in `quadrature.py`, u is made to follow the parameters.
    """
    size = task.theta.size
    effects = task.root.shape[0]
    points = task.rule.shape[1]
    posterior = task.posterior
    moves = task.moves
    features = task.features
    curvature = task.curvature
    _keep_moments(task, rows)
    for i in range(size + effects):
        for j in range(i + 1):
            high, low = (
                max(task.move_of[i], task.move_of[j]),
                min(task.move_of[i], task.move_of[j]),
            )
            feature = features[task.feature_of[i]]
            weights = task.moments[high * (high + 1) // 2 + low]
            curvature[i, j] = weighted_dot(feature, features[task.feature_of[j]], weights, rows)
    for i in range(effects):
        for j in range(i + 1):
            task.precision[i, j] = curvature[size + i, size + j] + (i == j)
    factorise(task.precision)

    for i in range(size):
        scores = task.scores[task.feature_of[i]]
        move = task.move_of[i]
        cross_derivatives = task.cross_derivatives[i]
        for effect in range(effects):
            cross_derivatives[effect] = -curvature[size + effect, i]
        if move:
            cross_derivatives[move - 1] += dot(scores, posterior, points)
        solve_lower(task.precision, cross_derivatives)
        effect_rates = task.search[STEP]
        for effect in range(effects):
            effect_rates[effect] = cross_derivatives[effect]
        solve_upper(task.precision, effect_rates)
        for node in range(0, points, WIDTH):
            score = load(scores, node) * load(moves, (move, node))
            for effect in range(effects):
                slope = load(task.scores, (task.feature_of[size + effect], node))
                score += effect_rates[effect] * (slope - load(moves, (1 + effect, node)))
            store(task.totals_at, (i, node), if_positive(load(posterior, node), score, 0.0))
        mean = dot(task.totals_at[i], posterior, points)
        into[1 + i] += mean
        for node in range(0, points, WIDTH):
            store(task.totals_at, (i, node), load(task.totals_at, (i, node)) - mean)
        for j in range(i + 1):
            entry = weighted_dot(posterior, task.totals_at[i], task.totals_at[j], points)
            for effect in range(effects):
                entry += cross_derivatives[effect] * task.cross_derivatives[j, effect]
            into[1 + size + i * size + j] += entry - curvature[i, j]


def _cluster_adder(density: Any, from_growth: Any, has_logarithm: bool, effects: int) -> Any:
    """A kernel that adds one cluster's log-likelihood and its derivatives to the totals.

    `density` and `from_growth` are the family's, and `has_logarithm` is true for the binomial.
    """

    @kernel
    def log_integrand(task: GridTask, rows: int, node: int) -> float:
        """The log integrand at `search[HERE]`. It leaves each row's score, and its weight at this node."""
        first = task.columns.shape[0]
        here = task.search[HERE]
        value = repeat(0.0)
        for start in range(0, rows, TILE * WIDTH):
            product = repeat(1.0)
            for row in range(start, min(start + TILE * WIDTH, rows), WIDTH):
                eta = load(task.rows, (FIXED, row))
                trials = load(task.rows, (TRIALS, row))
                for effect in range(effects):
                    eta += here[effect] * load(task.features, (first + effect, row))
                linear_part, odds, score, weight = density(load(task.rows, (RESPONSE, row)), trials, eta)
                value += linear_part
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
        """Move `mode` to the integrand's mode, and return whether it was found.

        Newton's steps are cut until they climb. The curvature's Cholesky factor is left in `precision`.
        """
        first = task.columns.shape[0]
        here = task.search[HERE]
        step = task.search[STEP]
        best = -math.inf
        last_size = math.inf
        size = math.inf
        share = 0.0
        for effect in range(effects):
            step[effect] = 0.0
        for _ in range(500):
            for effect in range(effects):
                here[effect] = mode[effect] + share * step[effect]
            value = log_integrand(task, rows, 0)
            if share * size > 1e-3 and not value > best:
                share /= 3.0
                continue
            for i in range(effects):
                loading = task.features[first + i]
                mode[i] = here[i]
                step[i] = dot(loading, task.rows[SCORE], rows) - here[i]
                for j in range(i + 1):
                    weight = weighted_dot(loading, task.features[first + j], task.weights[0], rows)
                    task.precision[i, j] = weight + (i == j)
            factorise(task.precision)
            solve_lower(task.precision, step)
            best = value
            last_size = size
            size = 0.0
            share = 1.0
            for effect in range(effects):
                size += step[effect] ** 2
            size = math.sqrt(size)
            # After a small enough step of Newton's, what is left is its square, or else rounding.
            if not min(size, 100 * last_size * last_size) >= task.settings[0]:
                return math.isfinite(size)
            solve_upper(task.precision, step)
        return False

    @kernel
    def tabulate(task: GridTask, rows: int, mode: Vector) -> bool:
        """Fill the table of the factors of e^η, and return whether η is moderate at every node.

        On the grid e^η is a product of one factor for each effect, so few exponentials serve every node.
        It leaves Σ yη at the mode and Σ yA in `task.linear`.
        """
        first = task.columns.shape[0]
        nodes = task.axes.shape[1]
        root = task.precision
        furthest = repeat(0.0)
        linear = repeat(0.0)
        for row in range(0, rows, WIDTH):
            centre = load(task.rows, (FIXED, row))
            for effect in range(effects):
                centre += mode[effect] * load(task.features, (first + effect, row))
            linear += load(task.rows, (RESPONSE, row)) * centre
            largest_eta = maximum(centre, 0.0 - centre)
            for effect in range(effects):
                eta_slope = load(task.features, (first + effect, row))
                for earlier in range(effect):
                    eta_slope -= root[effect, earlier] * load(task.moments, (earlier, row))
                eta_slope *= 1.0 / root[effect, effect]
                store(task.moments, (effect, row), eta_slope)  # which are not yet in use
                largest_eta += maximum(eta_slope, 0.0 - eta_slope) * abs(task.axes[effect, 0])
                for node in range(nodes):
                    store(
                        task.table,
                        (effect * nodes + node, row),
                        exp(centre + task.axes[effect, node] * eta_slope),
                    )
                centre = repeat(0.0)
            furthest = maximum(furthest, largest_eta)
        task.linear[effects] = total(linear)
        for effect in range(effects):
            task.linear[effect] = dot(task.features[first + effect], task.rows[RESPONSE], rows)
        return largest(furthest) < MODERATE

    @kernel
    def tabled_log_integrand(task: GridTask, rows: int, node: int, mode: Vector) -> float:
        """The same as `log_integrand`, with e^η taken from the table."""
        here = task.search[HERE]
        value = repeat(0.0)
        # Where there are fewer effects, the last is named again and not used.
        factor_1 = task.table[task.factors[node * effects]]
        factor_2 = task.table[task.factors[node * effects + min(1, effects - 1)]]
        factor_3 = task.table[task.factors[node * effects + effects - 1]]
        for start in range(0, rows, STRETCH):
            product = repeat(1.0)
            for row in range(start, min(start + STRETCH, rows), WIDTH):
                growth = load(factor_1, row)
                trials = load(task.rows, (TRIALS, row))
                if effects > 1:
                    growth *= load(factor_2, row)
                if effects > 2:
                    growth *= load(factor_3, row)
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
        """Find the mode, evaluate the grid around it, and add as much as `task.settings[2]` asks for.

        That is nothing if it is negative, the value alone if it is zero, and otherwise the derivatives too.
        """
        rows = _gather(task, cluster)
        mode = task.modes[cluster]
        here = task.search[HERE]
        points = task.rule.shape[1]
        first = task.columns.shape[0]
        wanted = task.settings[2]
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
            value = (
                tabled_log_integrand(task, rows, node, mode)
                if is_moderate
                else log_integrand(task, rows, node)
            )
            task.posterior[node] = value + task.rule[effects, node]
            if wanted:
                _keep_scores(task, rows, node)
        for node in range(int(task.settings[1]), points):
            task.posterior[node] = -math.inf
        peaks = repeat(-math.inf)
        masses = repeat(0.0)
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
