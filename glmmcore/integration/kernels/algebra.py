"""Dot products and small triangular systems, for kernels, which may not allocate."""

import math

from glmmcore.integration.kernels.lanes import kernel, load, repeat, total
from glmmcore.integration.kernels.task import WIDTH, Matrix, Vector


@kernel
def dot(left: Vector, right: Vector, count: int) -> float:
    """The dot product of the first `count` numbers, taken in whole vectors."""
    sums = repeat(0.0)
    for start in range(0, count, WIDTH):
        sums += load(left, start) * load(right, start)
    return total(sums)


@kernel
def weighted_dot(left: Vector, right: Vector, weights: Vector, count: int) -> float:
    """The same as `dot`, with a weight on each product."""
    sums = repeat(0.0)
    for start in range(0, count, WIDTH):
        sums += load(left, start) * load(right, start) * load(weights, start)
    return total(sums)


@kernel
def factorise(matrix: Matrix) -> None:
    """Overwrite the matrix's lower triangle with its Cholesky factor."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            remainder = matrix[i, j]
            for k in range(j):
                remainder -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(remainder) if i == j else remainder / matrix[j, j]


@kernel
def solve_lower(root: Matrix, values: Vector) -> None:
    """Overwrite the values with root⁻¹ · values, for a lower triangular root."""
    for i in range(root.shape[0]):
        for j in range(i):
            values[i] -= root[i, j] * values[j]
        values[i] /= root[i, i]


@kernel
def solve_upper(root: Matrix, values: Vector) -> None:
    """Overwrite the values with (root')⁻¹ · values."""
    for i in range(root.shape[0] - 1, -1, -1):
        for j in range(i + 1, root.shape[0]):
            values[i] -= root[j, i] * values[j]
        values[i] /= root[i, i]
