"""Find rows that summarise the others, such as the sums and means that spreadsheets and FlowJo add.

They are found by their numbers alone, whatever their labels.
"""

import math
from itertools import combinations

import numpy as np

MAX_TRAILING_ROWS = 5  # how many of a table's last rows may be summaries. A rule of thumb
RELATIVE_ROUNDING = 0.006  # FlowJo writes three significant digits, so it may be off by half a percent
# A row is taken for a mean, median, SD or standard error only if a real sample would match that statistic
# with a smaller probability than this. A rule of thumb: a smaller value lets more summaries pass as samples,
# and a larger one drops more real samples.
MAX_CHANCE_MATCH = 1e-4
MIN_MATCHING_SHARE = 2 / 3  # of the columns, since a few may have been edited later. A rule of thumb


def summary_rows(counts: np.ndarray) -> dict[int, str]:
    """For each summary row of a matrix of samples by cell types, its position and the statistic's name."""
    counts = counts[:, ~np.isnan(counts).any(axis=0)]
    if len(counts) < 3 or counts.shape[1] < 2:
        return {}
    column_totals = counts.sum(axis=0)
    for rows in _candidate_sets(counts):
        if len(counts) - len(rows) < 2:
            continue
        samples = np.delete(counts, rows, axis=0)
        summaries = {}
        for row in rows:
            statistic = _matching_statistic(counts[row], samples, column_totals)
            if statistic:
                summaries[row] = statistic
        if len(summaries) == len(rows):
            return summaries
    return {}


def _candidate_sets(counts: np.ndarray) -> list[tuple[int, ...]]:
    """The sets of rows that may all be summaries, the largest first.

    Summaries usually come last, but sorting a table scatters them. Each then lies near the same statistic
    of all the rows, or for a sum, near half of it.
    """
    n_rows = len(counts)
    trailing = [tuple(range(n_rows - size, n_rows)) for size in range(1, MAX_TRAILING_ROWS + 1)]
    scales = counts.std(axis=0) + 1
    nearest_rows = set()
    for target in (counts.sum(axis=0) / 2, counts.mean(axis=0), counts.std(axis=0)):
        distances = (np.abs(counts - target) / scales).sum(axis=1)
        nearest_rows.add(int(distances.argmin()))
    scattered = [rows for size in (1, 2, 3) for rows in combinations(sorted(nearest_rows), size)]
    return sorted([*trailing, *scattered], key=len, reverse=True)


def _matching_statistic(row: np.ndarray, samples: np.ndarray, column_totals: np.ndarray) -> str | None:
    """The name of the statistic of `samples` that the row matches, or None.

    A sum must match in every column. Any other statistic must match, up to rounding, in MIN_MATCHING_SHARE of
    the columns, and too closely for chance. `column_totals` are the sums over all rows, summaries included.
    """
    # A spreadsheet's sum may also take in the rows of means above it.
    sums = (samples.sum(axis=0), column_totals - row)
    if row.any() and any(np.allclose(row, total, rtol=0, atol=1e-3) for total in sums):
        return "sum"
    if (samples == row).all(axis=1).any():  # it repeats a sample, as the median of a few may
        return None
    sd = samples.std(axis=0, ddof=1)
    statistics = (
        ("mean", samples.mean(axis=0)),
        ("SD", sd),
        ("SD", samples.std(axis=0)),  # with the divisor n
        ("standard error", sd / np.sqrt(len(samples))),
        ("median", np.median(samples, axis=0)),
    )
    tolerance = 0.5 + RELATIVE_ROUNDING * np.abs(row)
    # In each column, the rough chance that a real sample lies as close. It is high for small or even counts.
    log_chances = np.log(np.minimum(tolerance / np.maximum(sd, 1e-9), 1))
    for name, values in statistics:
        matches = np.abs(row - values) <= tolerance
        # Any of the samples might have matched, in any set of as many columns.
        log_opportunities = math.log(len(samples) * math.comb(len(row), int(matches.sum())))
        log_chance = log_opportunities + log_chances[matches & (row > 0)].sum()
        if matches.mean() >= MIN_MATCHING_SHARE and log_chance < math.log(MAX_CHANCE_MATCH):
            return name
    return None
