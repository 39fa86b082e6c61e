"""The arrays that a kernel reads and writes, and how they are handed to machine code.

A *unit* is an innermost cluster: a donor with one random term, a sample with two. Its rows are contiguous.
A kernel is given a table of integers that holds each array's address and extents, in the order of `Task`.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from glmmcore.numerics.hermite import gauss_hermite, hermite_grid

WIDTH = 8  # doubles that one vector instruction works on
TILE = 128  # rows handled at once, so that their vectors stay in the fastest cache
MOST_ON_LANES = 128  # nodes of a nested rule, up to which eight outer nodes may be taken at once
TOTALS = 3  # numbers that a family may keep for a unit, before its per-column sums
MODE, VARIANCE, DERIVATIVES, STATE = (
    0,
    1,
    2,
    6,
)  # â (also the next start), v, and four derivatives in the mean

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
    """The same for one factor with several effects: see `slopes.py`. A unit is then a cluster."""

    row_starts: Indices
    response: Vector
    trials: Vector
    offset: Vector
    columns: Matrix  # those of X and then of Z, × row
    feature_of: Indices  # each direction
    move_of: Indices
    chunks: Indices
    rule: Matrix  # each effect's nodes, and their log weights
    axes: Matrix  # effect × the values that its nodes take
    factors: Indices  # for each node and effect, its row of `table`
    theta: Vector
    root: Matrix  # L
    settings: Vector  # the modes' tolerance, the number of nodes, and 1 for derivatives or −1 for modes alone
    modes: Matrix  # cluster × effect; also where the search starts
    totals: Matrix  # chunk × (value, gradient, the Hessian's lower triangle)
    # The thread's own, for the cluster under way.
    rows: Matrix
    features: Matrix  # × row
    table: Matrix  # × row: the factors of e^η, for each entry of `axes`
    linear: Vector
    weights: Matrix  # node × row
    pairs: Matrix  # pair of moves × node: their product with its posterior weight
    moments: Matrix  # pair of moves × row: the posterior mean of their product with the weight
    scores: Matrix  # feature × node
    moves: Matrix  # × node
    totals_at: Matrix  # parameter × node: its whole score
    posterior: Vector
    search: Matrix
    precision: Matrix  # of u, or its root
    pulls: Matrix  # parameter × effect
    curvature: Matrix  # direction × direction


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros whose whole vectors each lie in one cache line, and share none with another thread's."""
    buffer = np.zeros(math.prod(shape) + 3 * WIDTH)
    start = WIDTH - buffer.ctypes.data // 8 % WIDTH
    return buffer[start : start + math.prod(shape)].reshape(shape)


def addresses(*arrays: np.ndarray) -> list[int]:
    words: list[int] = []
    for array in arrays:
        if not (array.flags.c_contiguous and array.itemsize == 8):
            raise TypeError("kernels take contiguous arrays of 8-byte numbers")
        words += (array.ctypes.data, *array.shape)
    return words


class Layout(NamedTuple):
    doubles: int
    words: np.ndarray  # for a buffer at address 0
    is_address: np.ndarray


@functools.lru_cache(maxsize=64)
def scratch_layout(
    columns: int, within: int, size: int, depth: int, nodes: int, rows: int, units: int
) -> Layout:
    """The thread's own arrays, cut from one buffer. `rows` and `units` are the most that a cluster has."""

    def integral(derivatives: int) -> list[tuple[int, ...]]:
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
    words, is_address, doubles = [], [], 0
    for shape in (shape for field in shapes.values() for shape in field):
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
    """The rule for a plain integrand, filled up to whole vectors with nodes of no weight."""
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
