"""Finds the rows that some direction of β predicts perfectly, and the model that is left in the limit.

Along such a direction d the likelihood only rises: x'd ≥ 0 for every row of successes alone, x'd ≤ 0
for every row without events, and x'd = 0 for the rest. Rows with x'd ≠ 0 then carry no information.
Here β has the coefficients, and x is a row of the model matrix.

Aliased columns, as with an empty cell, are handled as a separation of no rows: x'd = 0 for every row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmcore.formula.design import Design
from glmmcore.numerics.aliases import dependencies
from glmmcore.numerics.linalg import r_factor

SLACK = 1e-6  # an x'd below this is zero, for orthonormal columns; a rule of thumb, well above rounding
SOLVER_TOLERANCE = 1e-9  # the linear programme is solved a thousand times more closely than that
ROWS_AT_A_TIME = 500  # constraints that join the linear programme together; a rule of thumb for speed


@dataclass(frozen=True)
class Separation:
    """The directions of β that have no finite estimate, and the model that is left without them."""

    rows: np.ndarray  # whether each row is perfectly predicted
    gains: np.ndarray  # distinct separated row × lost direction d: ±x'd, positive if the row's fit improves
    lost: np.ndarray  # column × direction: the directions d with x'd = 0 in all the other rows
    kept: np.ndarray  # the columns of the remainder
    remainder: Design  # the other rows, with the kept columns

    def changes(self, contrasts: np.ndarray) -> np.ndarray:
        """How fast each contrast c'β changes along each lost direction, as contrast × direction."""
        return _rounded_products(contrasts, self.lost)

    def limits(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row c: whether c'β has no finite estimate, and its limit.

        The limit is ±∞ only if every separating direction agrees. Otherwise the likelihood is flat in c'β,
        as for the difference of two groups that both have no events, and it is NaN.
        """
        changes = self.changes(contrasts)
        is_lost = np.count_nonzero(changes, axis=1) > 0
        limits = np.full(len(contrasts), np.nan)
        if self.gains.size:
            for sign in (1, -1):
                undecided = np.flatnonzero(is_lost & np.isnan(limits))
                has_this_sign = _in_cone(sign * changes[undecided], self.gains)
                limits[undecided[has_this_sign]] = sign * np.inf
        return is_lost, limits


def looks_separated(largest: Any, least: Any) -> Any:
    """Whether a fit shows signs of separation, in the largest and the least of its coefficients' variances.

    The thresholds are rules of thumb, and only decide whether the exact check is made.
    """
    return (largest > 100) | (largest > 1e6 * least)


def _rounded_products(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """rows · directions, with rounding error cleared from the products that are zero."""
    products = rows @ directions
    return products * (np.abs(products) > 1e-8 * (np.abs(rows) @ np.abs(directions)))


def _in_cone(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Whether each point is a sum of `edges` with no negative weight.

    Each non-negative least-squares fit decides one point, and with it all the points like it.
    """
    if edges.shape[1] == 1:
        return (points * edges.T > 0).any(axis=1)
    from scipy.optimize import nnls

    scales = np.abs(edges).max(axis=0)
    scales[scales == 0] = 1.0
    points = _unit_rows(points / scales)
    edges = _unit_rows(edges / scales)
    is_inside = np.zeros(len(points), dtype=bool)
    undecided = np.arange(len(points))
    while undecided.size:
        remaining = points[undecided]
        weights = nnls(edges.T, remaining[0])[0]
        residual = remaining[0] - weights @ edges
        if np.linalg.norm(residual) < 1e-9:  # it is inside, as is any point that the same edges give
            used = edges[weights > 0].T
            shares = np.maximum(np.linalg.lstsq(used, remaining.T)[0], 0)
            is_decided = np.linalg.norm(used @ shares - remaining.T, axis=0) < 1e-9
            is_decided[0] = True
            is_inside[undecided[is_decided]] = True
        else:  # every edge has e'residual ≤ 0, so a point with a positive product is outside the cone
            is_decided = remaining @ residual > 1e-6 * np.linalg.norm(residual)
            is_decided[0] = True
        undecided = undecided[~is_decided]
    return is_inside


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _separating_direction(signed: np.ndarray) -> np.ndarray:
    """The d in [−1, 1] that maximises Σ x'd with every x'd ≥ 0, over the rows x of `signed`; or else zero.

    The linear programme starts with the constraints of a sample of the rows. Any that its solution violates
    are added, and it is solved again.
    """
    tolerance = SLACK / 100
    if signed.shape[1] == 1:  # as where one group lacks events
        return np.array([int(signed.min() > -tolerance) - int(signed.max() < tolerance)])
    from scipy.optimize import linprog

    constraints = signed[:: max(1, len(signed) // ROWS_AT_A_TIME)]
    costs = -signed.sum(axis=0)
    costs = costs / (np.abs(costs).max() or 1)
    options = {"primal_feasibility_tolerance": SOLVER_TOLERANCE}
    while True:
        solution = linprog(costs, -constraints, np.zeros(len(constraints)), bounds=(-1, 1), options=options)
        if not solution.success:
            return np.zeros(signed.shape[1])
        margins = signed @ solution.x
        broken = np.flatnonzero(margins < -tolerance)
        if not broken.size:
            return solution.x
        if len(constraints) > 2 * len(signed):  # the same rows keep coming back
            return np.zeros(signed.shape[1])
        worst = broken[np.argsort(margins[broken])[:ROWS_AT_A_TIME]]
        constraints = np.vstack([constraints, np.unique(signed[worst], axis=0)])


def find_separation(design: Design, basis: np.ndarray) -> Separation | None:
    """The design's separation, or None if it has none. In `basis` its columns are orthonormal."""
    if not (design.family.is_discrete and design.columns):
        return None
    # +1 for a row of successes alone, −1 for a row without events, and 0 for the rest.
    signs = design.family.separation_signs(design.response, design.trial_counts)
    matrix = np.column_stack(design.columns).astype(float, copy=False)
    _, singular_values, axes = np.linalg.svd(r_factor(matrix[signs == 0] @ basis))
    allowed_directions = basis @ axes[singular_values < SLACK].T  # those with x'd = 0 where the sign is 0
    if not allowed_directions.size:
        return None

    signed = matrix @ allowed_directions * signs[:, None]
    is_separated = np.zeros(len(signed), dtype=bool)
    while True:  # one direction need not reveal every separated row
        is_candidate = ~is_separated & (signs != 0)
        if not is_candidate.any():
            break
        direction = _separating_direction(signed[is_candidate])
        is_new = is_candidate & (signed @ direction > SLACK)
        if not is_new.any():
            break
        is_separated |= is_new
    return without_rows(design, is_separated) if is_separated.any() else None


def find_aliases(design: Design) -> Separation | None:
    """The design's aliased columns, as a separation of no rows, or None if it has none."""
    if not design.columns:
        return None
    return without_rows(design, np.zeros(design.response.size, dtype=bool))


def without_rows(design: Design, rows: np.ndarray) -> Separation | None:
    """The `Separation` that leaves out the rows in this mask, or None if the other rows have full rank."""
    matrix = np.column_stack(design.columns).astype(float, copy=False)
    signs = design.family.separation_signs(design.response, design.trial_counts)
    null_vectors = dependencies(r_factor(matrix[~rows]))
    if not null_vectors:
        return None
    kept = np.array([column for column in range(matrix.shape[1]) if column not in null_vectors], dtype=int)
    remainder = design.rows(~rows).with_coefficients_fixed(dict.fromkeys(null_vectors, 0.0))
    lost = np.column_stack(list(null_vectors.values()))
    gains = _rounded_products(matrix[rows] * signs[rows, None], lost)
    return Separation(rows, np.unique(gains[gains.any(axis=1)], axis=0), lost, kept, remainder)
