"""Gauss–Hermite rules, and the ladder of node counts that a fit climbs."""

import functools
import math

import numpy as np
import scipy

LADDER = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
GRID_LADDER = (5, 7, 9, 12, 16, 20, 24, 32, 48, 64)  # for each of two or three dimensions


@functools.cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z and log weights for the standard normal density.

    A weight is 1/(k·p(z)²) for the orthonormal polynomial p of degree k − 1. Its recurrence is
    rescaled at each step, since far weights underflow long before they stop mattering.
    """
    nodes = scipy.linalg.eigvalsh_tridiagonal(np.zeros(count), np.sqrt(np.arange(1.0, count)))
    nodes = (nodes - nodes[::-1]) / 2
    previous, current, log_scale = np.zeros(count), np.ones(count), np.zeros(count)
    for degree in range(1, count):
        previous, current = current, (nodes * current - np.sqrt(degree - 1) * previous) / np.sqrt(degree)
        scale = np.hypot(previous, current)
        previous, current, log_scale = previous / scale, current / scale, log_scale + np.log(scale)
    log_weights = -2 * (log_scale + np.log(np.abs(current)))
    return nodes, log_weights - np.logaddexp.reduce(log_weights)


@functools.lru_cache(maxsize=32)
def hermite_grid(*counts: int) -> tuple[np.ndarray, np.ndarray]:
    """The product of such rules: dimension × point, and the points' log weights."""
    grid = np.indices(counts).reshape(len(counts), math.prod(counts))
    rules = [np.array(gauss_hermite(count))[:, places] for count, places in zip(counts, grid, strict=True)]
    nodes, log_weights = np.reshape(rules, (len(counts), 2, grid.shape[1])).transpose(1, 0, 2)
    return nodes, log_weights.sum(axis=0)
