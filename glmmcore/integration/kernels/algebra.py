"""Dot products and small triangular systems, for kernels, which may not allocate."""

import math

from glmmcore.integration.kernels.lanes import kernel, load, repeat, total
from glmmcore.integration.kernels.task import WIDTH, Matrix, Vector


@kernel
def dot(one: Vector, other: Vector, count: int) -> float:
    sums = repeat(0.0)
    for at in range(0, count, WIDTH):
        sums += load(one, at) * load(other, at)
    return total(sums)


@kernel
def weighted_dot(one: Vector, other: Vector, weights: Vector, count: int) -> float:
    sums = repeat(0.0)
    for at in range(0, count, WIDTH):
        sums += load(one, at) * load(other, at) * load(weights, at)
    return total(sums)


@kernel
def factorise(matrix: Matrix) -> None:
    """Cholesky's lower triangle, in place."""
    for one in range(matrix.shape[0]):
        for other in range(one + 1):
            rest = matrix[one, other]
            for inner in range(other):
                rest -= matrix[one, inner] * matrix[other, inner]
            matrix[one, other] = math.sqrt(rest) if one == other else rest / matrix[other, other]


@kernel
def solve_lower(root: Matrix, values: Vector) -> None:
    for one in range(root.shape[0]):
        for other in range(one):
            values[one] -= root[one, other] * values[other]
        values[one] /= root[one, one]


@kernel
def solve_upper(root: Matrix, values: Vector) -> None:
    for one in range(root.shape[0] - 1, -1, -1):
        for other in range(one + 1, root.shape[0]):
            values[one] -= root[other, one] * values[other]
        values[one] /= root[one, one]
