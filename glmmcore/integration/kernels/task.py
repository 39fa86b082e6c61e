"""The arrays that a kernel reads and writes, and how they are handed to machine code.

A *unit* is an innermost cluster: a donor with one random term, a sample with two. Its rows are contiguous.
A kernel is given a table of integers that holds each array's address and extents, in the order of `Task`.

A cluster's effect a has the variance σ², whose coordinate is ρ = log(1 + σ²/c) for a sampling variance c. The
coefficients are γ, the dispersion is φ, and a row's linear predictor is η.
"""

import functools
import itertools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from glmmcore.numerics.hermite import gauss_hermite, hermite_grid

WIDTH = 8  # doubles that one vector instruction works on
TILE = 128  # rows handled at once, so that their vectors stay in the fastest cache
MOST_ON_LANES = 128  # nodes of a nested rule, up to which eight outer nodes may be taken at once
TOTALS = 3  # numbers that a family may keep for a unit, before its per-column sums

# The rows of a term's state, which has a column for each cluster.
MODE = 0  # of the cluster's effect; also where the next search starts
VARIANCE = 1  # the inverse of the log integrand's curvature there
DERIVATIVES = 2  # the first of four: those of the cluster's log-likelihood in its mean
STATE = 6  # the number of rows

Indices = Annotated[np.ndarray, "int64", 1]
Vector = Annotated[np.ndarray, "float64", 1]
Matrix = Annotated[np.ndarray, "float64", 2]


class Integral(NamedTuple):
    """The integral under way over one random intercept.

    Derivatives are ordered: the parameters of the integrand, the intercept's variance, its mean.
    """

    effects: Vector  # a at each node
    growth: Vector  # e^a at each node, for the families that need it
    weights: Vector  # the conditional log-likelihood at each node, then the node's posterior weight
    scores: Matrix  # derivative × node
    gradient: Vector
    hessian: Matrix  # lower triangle


class Task(NamedTuple):
    """One thread's view of an evaluation."""

    # The problem's.
    unit_starts: Indices  # first unit of each cluster
    row_starts: Indices  # first row of each unit
    response: Vector
    trials: Vector  # empty where every row is one trial
    offset: Vector  # empty where there is none
    means: Matrix  # unit × column
    deviations: Matrix  # within column × row, from the unit's mean; these are the last columns
    # The likelihood's, shared by its threads.
    chunks: Indices  # first cluster of each chunk
    rule: Matrix  # the nodes, and their log weights
    theta: Vector  # γ, log φ, ρ for the inner term, ρ for the outer
    settings: Vector  # the modes' tolerance in standard deviations, the number of nodes, each ρ's c
    state: Matrix  # STATE rows for each term, outermost first
    totals: Matrix  # chunk × (value, gradient, Hessian)
    following: Indices  # the table of another task to do after this one; empty for the last
    # The thread's own: see `scratch_layout`.
    scales: Vector  # 1/φ, inner σ², outer σ²
    inner: Integral
    outer: Integral
    rows: Matrix  # two numbers for each row of the cluster under way
    sums: Matrix  # what the family keeps for each unit of that cluster
    tile: Vector  # a vector for each row of a tile
    node_totals: Matrix  # `totals` for each node of the outer integral
    curvatures: Matrix  # three second derivatives for each unit × node of the outer integral
    centre: Vector  # the cluster's mean of each column
    shifted: Vector  # a unit's means, less that centre


class GridTask(NamedTuple):
    """One thread's view of an evaluation for one factor with several effects: see `slopes.py`."""

    row_starts: Indices
    response: Vector
    trials: Vector
    offset: Vector
    columns: Matrix  # those of X and then of Z, × row
    feature_of: Indices  # for each direction, its row of `features`
    move_of: Indices  # and its row of `moves`
    chunks: Indices
    rule: Matrix  # each effect's nodes, and their log weights
    axes: Matrix  # effect × the values that its nodes take
    factors: Indices  # for each node and effect, its row of `table`
    theta: Vector
    root: Matrix  # L
    settings: Vector  # the modes' tolerance, the number of nodes, and what to find: see `slopes.py`
    modes: Matrix  # cluster × effect; also where the search starts
    totals: Matrix  # chunk × (value, gradient, the Hessian's lower triangle)
    # The thread's own, for the cluster under way.
    rows: Matrix  # the response, the trials, the fixed part of η and the score, × row
    features: Matrix  # feature × row
    table: Matrix  # entry of `axes` × row: the factors of e^η
    linear: Vector  # the parts of the log integrand that are linear in the effects
    weights: Matrix  # node × row
    pairs: Matrix  # pair of moves × node: their product with its posterior weight
    moments: Matrix  # pair of moves × row: the posterior mean of their product with the weight
    scores: Matrix  # feature × node
    moves: Matrix  # move × node
    totals_at: Matrix  # parameter × node: its whole score
    posterior: Vector  # each node's weight
    search: Matrix  # the effects' present value, and a step from it
    precision: Matrix  # of the effects, or its Cholesky factor
    cross_derivatives: Matrix  # parameter × effect: of the log integrand
    curvature: Matrix  # direction × direction


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros whose whole vectors each lie in one cache line, and share none with another thread's."""
    buffer = np.zeros(math.prod(shape) + 3 * WIDTH)
    start = WIDTH - buffer.ctypes.data // 8 % WIDTH
    return buffer[start : start + math.prod(shape)].reshape(shape)


def addresses(*arrays: np.ndarray) -> list[int]:
    """The words that describe these arrays in a table: each one's address, then its extents."""
    words: list[int] = []
    for array in arrays:
        if not (array.flags.c_contiguous and array.itemsize == 8):
            raise TypeError("kernels take contiguous arrays of 8-byte numbers")
        words += (array.ctypes.data, *array.shape)
    return words


class Layout(NamedTuple):
    """Where a thread's scratch arrays lie in one buffer."""

    doubles: int  # the buffer's length
    words: np.ndarray  # for a buffer at address 0
    is_address: np.ndarray  # for each word; the others are extents


@functools.lru_cache(maxsize=64)
def scratch_layout(
    columns: int, within: int, size: int, depth: int, nodes: int, rows: int, units: int
) -> Layout:
    """The layout of the thread's own arrays of a `Task`, which are cut from one buffer.

    `columns` and `within` count columns, `size` parameters, and `depth` terms. `rows` and `units` are the
    most that a cluster has.
    """

    def integral(derivatives: int) -> list[tuple[int, ...]]:
        """The shapes of an `Integral`'s arrays."""
        return [
            (nodes,),
            (nodes,),
            (nodes,),
            (derivatives, nodes),
            (derivatives,),
            (derivatives, derivatives),
        ]

    shapes: dict[str, Any] = {
        "scales": [(3,)],
        "inner": integral(within + size - columns - depth + 2),
        "outer": integral((size + 1) * (depth - 1)),
        "rows": [(2, rows + WIDTH)],
        "sums": [(units, TOTALS + within * (within + 2))],
        "tile": [(TILE * WIDTH,)],
        "node_totals": [(nodes * (depth - 1), 1 + size + size * size)],
        "curvatures": [(3 * units * (depth - 1) * (nodes <= MOST_ON_LANES), nodes)],
        "centre": [(columns,)],
        "shifted": [(columns,)],
    }
    assert tuple(shapes) == Task._fields[-len(shapes) :]
    words = []
    is_address = []
    doubles = 0
    for shape in itertools.chain.from_iterable(shapes.values()):
        words += [8 * doubles, *shape]
        is_address += [1, *(0 for _ in shape)]
        doubles += -(-math.prod(shape) // WIDTH) * WIDTH
    return Layout(doubles, np.array(words), np.array(is_address))


def scratch_words(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """A fresh buffer, and the words that end a table that uses it."""
    buffer = aligned((layout.doubles,))
    return buffer, layout.words + buffer.ctypes.data * layout.is_address


@functools.cache
def kernel_rule(count: int) -> np.ndarray:
    """Nodes and log weights for a plain integrand, filled up to whole vectors with nodes of no weight."""
    nodes, log_weights = gauss_hermite(count)
    spare = (0, -count % WIDTH)
    return np.array(
        [np.pad(nodes, spare), np.pad(log_weights + nodes**2 / 2, spare, constant_values=-np.inf)]
    )


@functools.lru_cache(maxsize=32)
def grid_rule(*counts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `rule`, `axes` and `factors` of a `GridTask`."""
    nodes, log_weights = hermite_grid(*counts)
    rule = np.vstack([nodes, log_weights + (nodes**2).sum(axis=0) / 2])
    axes = np.array([np.pad(gauss_hermite(count)[0], (0, max(counts) - count)) for count in counts])
    factors = np.indices(counts).reshape(len(counts), -1).T + max(counts) * np.arange(len(counts))
    return np.ascontiguousarray(np.pad(rule, [(0, 0), (0, -rule.shape[1] % WIDTH)])), axes, factors.ravel()
