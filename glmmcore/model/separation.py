"""Finds the rows that some direction of β predicts perfectly, and the model that is left in the limit.

Along such a direction d the likelihood only rises: x'd ≥ 0 for every row of successes alone, x'd ≤ 0
for every row without events, and x'd = 0 for the rest. Rows with x'd ≠ 0 then carry no information.
"""

from dataclasses import dataclass

import numpy as np

from glmmcore.model.aliases import dependencies, triangle
from glmmcore.model.design import Design
from glmmcore.model.problem import Problem

SLACK = 1e-6  # of an orthonormal column; the linear programme is solved a thousand times more closely


@dataclass(frozen=True)
class Separation:
    rows: np.ndarray  # perfectly predicted
    direction: np.ndarray  # d
    lost: np.ndarray  # column × direction: the directions of β that the other rows cannot see
    kept: np.ndarray  # the columns of the remainder
    remainder: Design

    def limits(self, contrasts: np.ndarray, free: float) -> tuple[np.ndarray, np.ndarray]:
        """For each line c: whether c'β has no finite estimate, and its limit (±∞, or `free` where it
        has none)."""
        is_lost = (np.abs(contrasts @ self.lost) > 1e-8 * (np.abs(contrasts) @ np.abs(self.lost))).any(axis=1)
        slope = contrasts @ self.direction
        is_moved = np.abs(slope) > 1e-8 * (np.abs(contrasts) @ np.abs(self.direction))
        return is_lost, np.where(is_moved, np.copysign(np.inf, slope), free)


def _steepest(signed: np.ndarray) -> np.ndarray:
    """The d in a box that maximises Σ x'd with every x'd ≥ 0, adding rows as they are found to bind."""
    from scipy.optimize import linprog

    working, aim = signed[:: max(1, len(signed) // 500)], -signed.sum(axis=0)
    options = {"primal_feasibility_tolerance": 1e-9}
    while True:
        solution = linprog(
            aim / (np.abs(aim).max() or 1), -working, np.zeros(len(working)), bounds=(-1, 1), options=options
        )
        if not solution.success:
            return np.zeros(signed.shape[1])
        slack = signed @ solution.x
        broken = np.flatnonzero(slack < -SLACK / 100)
        if not broken.size or len(working) > 2 * len(signed):
            return solution.x * (not broken.size)
        working = np.vstack([working, np.unique(signed[broken[np.argsort(slack[broken])[:500]]], axis=0)])


def find_separation(problem: Problem) -> Separation | None:
    design = problem.design
    if not (design.family.is_discrete and design.columns):
        return None
    signs = -1.0 * (design.response == 0)
    if design.family.name == "binomial":
        signs += design.response == design.trial_counts
    matrix = np.column_stack(design.columns).astype(float, copy=False)
    _, sizes, axes = np.linalg.svd(triangle(matrix[signs == 0] @ problem.basis))
    allowed = problem.basis @ axes[sizes < SLACK].T
    if not allowed.size:
        return None

    signed = matrix @ allowed * signs[:, None]
    rows, direction = np.zeros(len(signed), dtype=bool), np.zeros(allowed.shape[1])
    while (rest := ~rows & (signs != 0)).any():
        further = _steepest(signed[rest])
        slack = signed @ further
        if not (found := rest & (slack > SLACK)).any():
            break
        # Weigh the earlier direction enough to keep its rows separated.
        direction = further + direction * (
            1 + 2 * np.max(-slack[rows] / (signed[rows] @ direction), initial=0)
        )
        rows |= found
    if not rows.any():
        return None
    lost = dependencies(triangle(matrix[~rows]))
    if not lost:
        return None
    kept = np.array([column for column in range(matrix.shape[1]) if column not in lost], dtype=int)
    remainder = design.rows(~rows).holding(dict.fromkeys(lost, 0.0))
    axes = np.column_stack(list(lost.values()))
    # Each lost axis is alone in its own column, so this is d again with rounding cleared from finite terms.
    direction = axes @ ((allowed @ direction)[list(lost)] / axes[list(lost)].diagonal())
    return Separation(rows, direction, axes, kept, remainder)
