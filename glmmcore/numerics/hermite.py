"""Gauss–Hermite quadrature rules, and the numbers of nodes that a fit tries in turn."""

import functools
import math

import numpy as np
import scipy

# A fit climbs a *ladder* of node counts, until the next count would no longer change its estimates.
LADDER = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
GRID_LADDER = (5, 7, 9, 12, 16, 20, 24, 32, 48, 64)  # for each of two or three dimensions


@functools.cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes z and the log weights of the rule with `count` nodes, for the standard normal density.

    A weight is 1/(k·p(z)²) for k nodes and the orthonormal polynomial p of degree k − 1. Its recurrence is
    rescaled at each step, since far weights underflow long before they stop mattering.
    """
    nodes = scipy.linalg.eigvalsh_tridiagonal(np.zeros(count), np.sqrt(np.arange(1.0, count)))
    nodes = (nodes - nodes[::-1]) / 2  # exactly symmetric
    previous = np.zeros(count)
    current = np.ones(count)
    log_scale = np.zeros(count)
    for degree in range(1, count):
        following = (nodes * current - np.sqrt(degree - 1) * previous) / np.sqrt(degree)
        scale = np.hypot(current, following)
        previous = current / scale
        current = following / scale
        log_scale = log_scale + np.log(scale)
    log_weights = -2 * (log_scale + np.log(np.abs(current)))
    return nodes, log_weights - np.logaddexp.reduce(log_weights)


@functools.lru_cache(maxsize=32)
def hermite_grid(*counts: int) -> tuple[np.ndarray, np.ndarray]:
    """The points (dimension × point) and log weights of the product of rules with these node counts."""
    points = math.prod(counts)
    grid = np.indices(counts).reshape(len(counts), points)
    rules = [np.array(gauss_hermite(count))[:, indices] for count, indices in zip(counts, grid, strict=True)]
    nodes, log_weights = np.reshape(rules, (len(counts), 2, points)).transpose(1, 0, 2)
    return nodes, log_weights.sum(axis=0)
