"""Finds a column of a table of counts that is a total, and no cell type.

The thresholds are rules of thumb, which trade totals that are missed against common types that are doubted.
docs/checks.md has the rate of false warnings of all the checks together.
"""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.checks.manova import residualise
from glmmcore.reading.text import vocabulary

TOTAL_NAMES = (*vocabulary.TOTAL, *vocabulary.COUNT)
ALPHA = 0.01  # the significance level of each test here
FEWEST_SAMPLES = 6  # for any test
LARGEST_SD = 0.2  # of a total's log ratio to the sum of the types. A type's share varies as much as this

# The sum of the types cannot stand in for a total if the ratio of the total to that sum is
ALWAYS_ABOVE = 2  # above this in every sample,
MOSTLY_ABOVE = 4  # or above this in the median sample,
SOMEWHERE_BELOW = 0.9  # or below this in any sample, which means that the types overlap.
READS_PER_CELL = 300  # a total that is so many times the sum may count reads or molecules

# In the search for counts that overlap:
MOST_COLUMNS = 50  # only the first so many are tried, since every pair of them is compared
FEWEST_CELLS = 20  # in a sample, for it to count


class Total(NamedTuple):
    """A column that is a total, with the range of its ratio to the sum of the other columns."""

    name: str
    lowest_ratio: float
    highest_ratio: float


def find_total(counts: pd.DataFrame, design: np.ndarray) -> Total | None:
    """The column that is never below the sum of the others, and follows it more closely than a type could.

    A type that is over half of every sample is never below that sum either. But its ratio to the rest
    varies about as much as the other types' ratios do, and does not stay close to 1.
    A column that is named as a total needs only never to be below the sum.
    """
    values = counts.to_numpy(dtype=float)
    largest = int(values.sum(axis=0).argmax())
    candidate = values[:, largest]
    others = np.delete(values, largest, axis=1)
    sums = others.sum(axis=1)
    has_cells = sums > 0
    if others.shape[1] < 2 or has_cells.sum() < 2 or (candidate < sums).any():
        return None
    candidate = candidate[has_cells]
    others = others[has_cells]
    ratios = candidate / sums[has_cells]
    total = Total(str(counts.columns[largest]), ratios.min(), ratios.max())

    if vocabulary.is_called(total.name, TOTAL_NAMES):
        return total
    if total.highest_ratio == 1:  # an exact sum, which in only two distinct samples may be chance
        return total if len(np.unique(others, axis=0)) > 2 else None
    if len(candidate) < FEWEST_SAMPLES:
        return None
    have_type_names = [
        vocabulary.likeness_to_cell_types([name]) > 0 for name in counts.columns.drop(total.name)
    ]
    is_odd_name = bool(np.mean(have_type_names) > 0.5) and not reads_as_cell_type(total.name)
    return total if _follows_sum(candidate, others, sums[has_cells], design[has_cells], is_odd_name) else None


def reads_as_cell_type(name: str) -> bool:
    """Whether a name reads as a cell type by more than the word "cells", which a total may have too."""
    return vocabulary.likeness_to_cell_types([re.sub("(?i)cells?", "", name)]) > 0


def _follows_sum(
    candidate: np.ndarray, others: np.ndarray, sums: np.ndarray, design: np.ndarray, is_odd_name: bool
) -> bool:
    """Whether the candidate's log ratio to the `sums` of the others is too steady for a cell type's.

    Less evidence is needed if it has an odd name: most other columns are named like types, and it is not.
    """
    # The first column is the candidate against the sum. Each other one is a type against the remaining types.
    numerators = np.column_stack([candidate, others]) + 0.5
    denominators = np.column_stack([sums, sums[:, None] - others]) + 0.5
    log_ratios = np.log(numerators / denominators)
    residuals, df = residualise(log_ratios, design)
    if df < 1 or residuals[:, 0].std() > LARGEST_SD:
        return False

    # Were it a type with a normal log ratio, it would have fallen below the sum in some sample.
    z = log_ratios[:, 0].mean() / (log_ratios[:, 0].std(ddof=1) + 1e-9)
    if special.ndtr(z) ** len(log_ratios) < ALPHA:
        return True

    # An F test against the median type. Each type's variance is taken as it would be with the candidate's
    # sampling variance, which is smaller.
    variances = np.sum(residuals**2, axis=0) / df
    sampling_variances = (1 / numerators + 1 / denominators).mean(axis=0)
    type_variances = np.maximum(variances - sampling_variances, 0)[1:] + sampling_variances[0]
    p_value = special.fdtr(df, df, variances[0] / np.median(type_variances))
    if is_odd_name:
        return bool(p_value < 5 * ALPHA)
    return bool(p_value < ALPHA and variances[0] < type_variances.min() / 2)


def is_denominator(total: np.ndarray, counts: pd.DataFrame) -> bool:
    """Whether a total holds each count, while their sum is too far from it to take its place."""
    sums = counts.sum(axis=1).to_numpy()
    if counts.shape[1] < 2 or not sums.any() or not (counts.max(axis=1).to_numpy() <= total).all():
        return False
    ratios = total[sums > 0] / sums[sums > 0]
    is_far_above = ratios.min() > ALWAYS_ABOVE or np.median(ratios) > MOSTLY_ABOVE
    may_count_cells = np.median(ratios) < READS_PER_CELL
    return bool((is_far_above and may_count_cells) or ratios.min() < SOMEWHERE_BELOW)


def have_overlap(counts: pd.DataFrame) -> bool:
    """Whether one count never exceeds another, though their shares range so widely that it should have.

    That suggests that one lies inside the other, as the cells with two markers lie among those with one.
    """
    values = counts.to_numpy(dtype=float)[:, :MOST_COLUMNS]
    values = values[values.sum(axis=1) >= FEWEST_CELLS]
    n_samples = len(values)
    if n_samples < FEWEST_SAMPLES:
        return False
    shares = np.sort(values / values.sum(axis=1, keepdims=True), axis=0)
    pairs = list(permutations(range(values.shape[1]), 2))
    for inner, outer in pairs:
        if (values[:, inner] <= values[:, outer]).all():
            # How often it would hold if the two shares came from different samples.
            chance = np.searchsorted(shares[:, inner], shares[:, outer], side="right").mean() / n_samples
            if chance**n_samples < ALPHA / len(pairs):
                return True
    return False
