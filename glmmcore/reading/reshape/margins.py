"""Rows that sum up the others, as spreadsheets and FlowJo add them, found by their numbers alone."""

import math
from itertools import combinations

import numpy as np

MOST_ROWS = 5  # at the end of a table
ROUNDING = 0.006  # FlowJo writes three digits
CHANCE = 1e-4


def summary_rows(counts: np.ndarray) -> dict[int, str]:
    """The position of each such row, and what it is of the others."""
    counts = counts[:, ~np.isnan(counts).any(axis=0)]
    if len(counts) < 3 or counts.shape[1] < 2:
        return {}
    last = [tuple(range(len(counts) - size, len(counts))) for size in range(1, MOST_ROWS + 1)]
    # Sorting a table scatters them. They then lie nearest to the same statistic of all the rows.
    scales = counts.std(axis=0) + 1
    targets = counts.sum(axis=0) / 2, counts.mean(axis=0), counts.std(axis=0)
    likely = sorted({int((np.abs(counts - each) / scales).sum(axis=1).argmin()) for each in targets})
    scattered = [rows for size in (1, 2, 3) for rows in combinations(likely, size)]
    for rows in sorted([*last, *scattered], key=len, reverse=True):
        if len(counts) - len(rows) > 1:
            others = np.delete(counts, rows, axis=0)
            found = {
                row: name for row in rows if (name := _statistic(counts[row], others, counts.sum(axis=0)))
            }
            if len(found) == len(rows):
                return found
    return {}


def _statistic(row: np.ndarray, others: np.ndarray, of_all_rows: np.ndarray) -> str | None:
    # A spreadsheet's sum may take in the rows of means above it.
    if row.any() and any(np.allclose(row, each, 0, 1e-3) for each in (others.sum(axis=0), of_all_rows - row)):
        return "sum"
    if (others == row).all(axis=1).any():
        return None
    spread, slack = others.std(axis=0, ddof=1), 0.5 + ROUNDING * np.abs(row)
    statistics = (
        ("mean", others.mean(axis=0)),
        ("SD", spread),
        ("SD", others.std(axis=0)),
        ("standard error", spread / np.sqrt(len(others))),
        ("median", np.median(others, axis=0)),
    )
    # With small or even counts, a real sample may lie as close.
    log_chances = np.log(np.minimum(slack / np.maximum(spread, 1e-9), 1))
    for name, values in statistics:
        fits = np.abs(row - values) <= slack  # a few columns may have been edited since
        log_ways = math.log(len(others) * math.comb(len(row), int(fits.sum())))
        if fits.mean() >= 2 / 3 and log_ways + log_chances[fits & (row > 0)].sum() < math.log(CHANCE):
            return name
    return None
