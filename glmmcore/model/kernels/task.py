"""The arrays that a kernel reads and writes, and how they are handed to machine code.

A *unit* is an innermost cluster: a donor with one level, a sample with two. Its rows are contiguous.
"""

from typing import Annotated, NamedTuple

import numpy as np

WIDTH = 8  # doubles that one vector instruction works on
TILE = 128  # rows handled at once, so that their vectors stay in the fastest cache
TOTALS = 3  # numbers that a family may keep for a unit, before its per-column sums

Indices = Annotated[np.ndarray, "int64", 1]
Vector = Annotated[np.ndarray, "float64", 1]
Matrix = Annotated[np.ndarray, "float64", 2]


class Level(NamedTuple):
    """One random intercept: its modes, and the integral under way.

    Derivatives are ordered: the parameters of the integrand, the level's variance, its mean.
    """

    modes: Vector  # â for each cluster, also the next start
    spreads: Vector  # v = −1/h''(â)
    effects: Vector  # a at each node
    growth: Vector  # e^a at each node, for the families that need it
    weights: Vector  # the conditional log-likelihood at each node, then the node's posterior weight
    scores: Matrix  # derivative × node
    gradient: Vector
    hessian: Matrix  # lower triangle


class Task(NamedTuple):
    """One thread's view of an evaluation. Parameters are ordered β, log φ, inner σ², outer σ²."""

    chunks: Indices  # first cluster of each chunk
    unit_starts: Indices  # first unit of each cluster
    row_starts: Indices  # first row of each unit
    response: Vector
    trials: Vector  # empty where every row is one trial
    offset: Vector  # empty where there is none
    means: Matrix  # unit × column
    deviations: Matrix  # within column × row, from the unit's mean; these are the last columns
    parameters: Vector
    settings: Vector  # 1/φ, the modes' tolerance in standard deviations, the number of nodes
    nodes: Vector
    log_weights: Vector
    totals: Matrix  # chunk × (value, gradient, lower triangle of the Hessian in a square)
    inner: Level
    outer: Level
    rows: Matrix  # two numbers for each row of the cluster under way
    sums: Matrix  # what the family keeps for each unit of that cluster
    tile: Matrix  # row of a tile × lane
    node_totals: Matrix  # `totals` for each node of the outer level
    centre: Vector  # the cluster's mean of each column
    shifted: Vector  # a unit's means, less that centre


def addresses(arrays: tuple) -> list[int]:
    """Address and extents of each array, in the order in which `arguments.unpack` reads them."""
    words: list[int] = []
    for array in arrays:
        if isinstance(array, tuple):
            words += addresses(array)
        elif array.flags.c_contiguous and array.itemsize == 8:
            words += (array.ctypes.data, *array.shape)
        else:
            raise TypeError("kernels take contiguous arrays of 8-byte numbers")
    return words
