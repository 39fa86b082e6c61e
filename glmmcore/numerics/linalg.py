"""Small dense matrices. LAPACK is called directly, since numpy's checks take longer than the work.

A *stack* has one matrix for each outcome, along its first axis.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

EPSILON = float(np.finfo(float).eps)
# The relative rounding error in the inverse of a matrix whose columns are far from aliased; a rule of thumb.
INVERSE_ROUNDING = 10 * EPSILON
MOST_SWEPT = 20  # rows; as a rule of thumb, a stack of larger matrices is quicker by LAPACK, one at a time


@functools.lru_cache(maxsize=16)
def identity(size: int) -> np.ndarray:
    """A shared identity matrix, which is read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def solve(information: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, bool]:
    """information⁻¹ · right, and whether the matrix is positive definite.

    If it is not, its eigenvalues are made positive, so that a Newton step still leads uphill.
    """
    if not right.size:
        return right, True
    _, solution, failed = lapack.dposv(information, right)
    if not failed:
        return solution, True
    vectors, values = _positive_eigensystem(information)
    return (vectors / values) @ (vectors.T @ right), False


def _positive_eigensystem(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vectors V and positive values e, for which V diag(1/e) V' stands in for each matrix's inverse."""
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal(axis1=-2, axis2=-1)), 1e-150))
    values, vectors = np.linalg.eigh(information * scale[..., None, :] * scale[..., None])
    return vectors * scale[..., None], np.maximum(np.abs(values), 1e-8)[..., None, :]


class Inverses(NamedTuple):
    """The inverses of a stack of symmetric matrices."""

    matrices: np.ndarray  # one that is not positive definite is treated as by `solve`
    is_definite: np.ndarray


def invert_each(stack: np.ndarray) -> Inverses:
    """The inverse of each symmetric matrix, by the sweep operator (Gauss–Jordan elimination) on all at once.

    numpy's own routines refuse a whole stack for one bad matrix.
    """
    swept = np.moveaxis(stack, 0, -1).copy()  # row × column × matrix
    pivots = np.empty((len(swept), len(stack)))
    with np.errstate(all="ignore"):
        for index in range(len(swept)):
            pivots[index] = swept[index, index]
            column = swept[index] / pivots[index]
            swept -= column[:, None] * swept[index]
            swept[index] = swept[:, index] = column
            swept[index, index] = -1 / pivots[index]
    is_definite = pivots.min(axis=0, initial=1.0) > 0
    matrices = -np.ascontiguousarray(np.moveaxis(swept, -1, 0))
    if not is_definite.all():
        indefinite = np.nan_to_num(stack[~is_definite], nan=0.0, posinf=0.0, neginf=0.0)
        vectors, values = _positive_eigensystem(indefinite)
        matrices[~is_definite] = (vectors / values) @ vectors.mT
    return Inverses(matrices, is_definite)


def half_log_determinants(stack: np.ndarray) -> np.ndarray:
    """½ log det of each symmetric matrix, or infinity for one that is not positive definite."""
    schur = np.moveaxis(stack, 0, -1).copy()  # what is left to eliminate, as row × column × matrix
    total = np.zeros(len(stack))
    with np.errstate(all="ignore"):
        while len(schur):
            total += np.log(schur[0, 0])
            schur = schur[1:, 1:] - (schur[0, 1:] / schur[0, 0])[:, None] * schur[0, 1:]
    return np.where(np.isfinite(total), total / 2, math.inf)


def are_positive_definite(stack: np.ndarray) -> np.ndarray:
    """Whether each symmetric matrix of a stack is positive definite."""
    return half_log_determinants(stack) < math.inf


def inverse(information: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric matrix, or of each in a stack. See `solve` for one that is not definite."""
    if information.ndim > 2 and information.shape[-1] > MOST_SWEPT:
        return np.array([inverse(matrix) for matrix in information])
    if information.ndim > 2:
        return invert_each(information).matrices
    return solve(information, identity(len(information)))[0]


def is_positive_definite(matrix: np.ndarray) -> bool:
    if not matrix.size:
        return True
    _, failed = lapack.dpotrf(matrix)
    return not failed


def half_log_determinant(information: np.ndarray) -> float:
    """½ log det of a symmetric matrix, or infinity if it is not positive definite."""
    if not information.size:
        return 0.0
    factor, failed = lapack.dpotrf(information)
    return math.inf if failed else float(np.log(factor.diagonal()).sum())


def rounding_in_inverse(information: np.ndarray) -> float:
    """The relative rounding error to expect in the matrix's inverse.

    It is large where the rows that matter leave columns nearly aliased, as one far outlier does.
    """
    if not information.size:
        return 0.0
    factor, failed = lapack.dpotrf(information)
    if failed:
        return math.inf
    return INVERSE_ROUNDING * max((information.diagonal() / factor.diagonal() ** 2).tolist())


def rounding_in_inverses(information: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The relative rounding error to expect in each of `covariance`, the inverses of a stack."""
    inflation_factors = np.einsum("oii,oii->oi", information, covariance)
    return INVERSE_ROUNDING * inflation_factors.max(axis=1)


def r_factor(matrix: np.ndarray) -> np.ndarray:
    """The square R of A = QR, by Householder's method, which does not square A's condition."""
    rows, columns = matrix.shape
    if columns == 1:
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix)).reshape(1, 1)
    factor = np.zeros((columns, columns))
    if rows and columns:
        packed = lapack.dgeqrf(matrix)[0]  # R is its upper triangle
        for row, values in enumerate(packed[:columns]):
            factor[row, row:] = values[row:]
    return factor


def variances_of(contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance of each contrast, which is a row of weights on the leading parameters.

    Either argument may be a stack.
    """
    count = contrasts.shape[-1]
    return np.vecdot(contrasts @ covariance[..., :count, :count], contrasts)
