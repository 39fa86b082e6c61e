"""Tell a long table of counts or shares from one of single cells by its shape, whatever its column names.

A table of counts has about one row for each sample and cell type. If its rows were read as cells, every
cell type would seem equally common. The thresholds here are rules of thumb.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from glmmcore.reading.formats.tables import row_name_column
from glmmcore.reading.reshape.count_columns import holds_counts, is_row_number
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import numbers_of


def rows_of_each_type(
    frame: pd.DataFrame, n_rows: np.ndarray, id_columns: Sequence[str], cell_type: str
) -> pd.Series:
    """The number of input rows for each sample (numbered) and cell type that has any.

    Each row of `frame` stands for `n_rows` of the input. The `id_columns` together identify a sample.
    """
    samples = frame.groupby(list(id_columns), observed=True).ngroup()
    row_counts = pd.Series(n_rows, frame.index).groupby([samples, frame[cell_type]], observed=True).sum()
    return row_counts[row_counts > 0]


def has_one_row_of_each(row_counts: pd.Series) -> bool:
    """Whether no sample has two rows of one cell type, and neither factor is nested in the other.

    `row_counts` is from `rows_of_each_type`.
    """
    n_samples = row_counts.index.unique(0).size
    n_cell_types = row_counts.index.unique(1).size
    return bool(row_counts.max() == 1 and max(n_samples, n_cell_types) < len(row_counts))


def is_too_even(row_counts: pd.Series) -> bool:
    """Whether the samples' shares of rows by cell type are more alike than random samples of cells could be.

    That happens in a table of counts where a donor has several samples. `row_counts` is from
    `rows_of_each_type`. If the rows were cells, Pearson's χ² for the independence of sample and cell type
    would have a mean of about its degrees of freedom (df) or more, and a variance of about 2 df.
    """
    by_sample = row_counts.groupby(level=0)
    by_type = row_counts.groupby(level=1, observed=True)
    df = (by_sample.ngroups - 1) * (by_type.ngroups - 1)
    if df < 1:
        return False
    terms = row_counts / by_sample.transform("sum") * row_counts / by_type.transform("sum")
    chi_squared = row_counts.sum() * (terms.sum() - 1)
    # It is zero, or else both under a third of its mean and four standard deviations below it.
    if chi_squared < 1e-6 or chi_squared < min(df / 3, df - 4 * np.sqrt(2 * df)):
        return True
    # Where rows with a count of zero were left out, the common types still tie for a sample's most rows.
    has_tie = (row_counts == by_sample.transform("max")).groupby(level=0).sum() > 1
    has_one_row = by_sample.sum() == 1
    return bool(by_sample.ngroups > 3 and (has_tie | has_one_row).mean() > 0.9 and has_tie.mean() > 0.5)


def abundance_columns(
    frame: pd.DataFrame, used: Collection[str], unit: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """The columns, besides the `used` ones, that could give each row's abundance: counts, and shares.

    Any column of mostly non-negative numbers that is not taken for counts is listed as shares. Both lists
    have the likeliest first. `unit` has the columns that identify a sample, if they are known.
    """
    row_names = row_name_column(list(frame))
    candidates = [
        name for name in frame if name not in used and name != row_names and _is_quantity(frame[name])
    ]
    if unit:  # an age or a total is the same for all of a sample's cell types
        by_sample = frame.groupby(list(unit), observed=True)
        candidates = [name for name in candidates if by_sample[name].nunique().max() > 1]
    # Those named like counts come first, and those named like something else last. Then the most varied wins.
    other_roles = (*vocabulary.IDS, *vocabulary.TRAIT, *vocabulary.CELL_TYPE[:1])
    candidates.sort(key=lambda name: (vocabulary.is_called(name, other_roles), -frame[name].nunique()))
    candidates = list(dict.fromkeys([*vocabulary.matching_names(candidates, vocabulary.COUNT), *candidates]))
    statistics = other_statistics(frame)
    counts = [name for name in candidates if holds_counts(frame[name]) and name not in statistics]
    shares = [name for name in candidates if name not in counts]
    return counts, shares


def _is_quantity(column: pd.Series) -> bool:
    """Whether a column varies, is mostly non-negative numbers, and does not just number the rows."""
    numbers = numbers_of(column.values)
    return bool((numbers >= 0).mean() > 0.5 and column.nunique() > 1 and not is_row_number(numbers))


def look_like_rounded_shares(target: int, totals: np.ndarray, n_cell_types: int) -> bool:
    """Whether the samples' totals look like sums of rounded shares of `target`, such as 100.

    They must all be within rounding error of it, and not all equal: exact totals could be real counts.
    """
    rounding_error = 1 + np.sqrt(n_cell_types)
    return bool(totals.size > 3 and np.abs(totals - target).max() <= rounding_error and np.ptp(totals) > 0)
