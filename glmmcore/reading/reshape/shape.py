"""Tell a table of counts or shares from one of cells, by its shape and whatever its columns are called."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from glmmcore.reading.formats.tables import row_name_column
from glmmcore.reading.reshape.count_columns import holds_counts
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import numbers_of


def rows_of_each_type(
    frame: pd.DataFrame, rows: np.ndarray, unit: Sequence[str], cell_type: str
) -> pd.Series:
    """By sample (numbered) and type, where each row of `frame` stands for `rows` of the input."""
    samples = frame.groupby(list(unit), observed=True).ngroup()
    sizes = pd.Series(rows, frame.index).groupby([samples, frame[cell_type]], observed=True).sum()
    return sizes[sizes > 0]


def has_one_row_of_each(sizes: pd.Series) -> bool:
    samples, types = (sizes.index.unique(level).size for level in range(2))
    return bool(sizes.max() == 1 and max(samples, types) < len(sizes))


def is_too_even(sizes: pd.Series) -> bool:
    """Whether rows fall on the types more evenly than cells could, as when a donor has several samples."""
    by_sample, by_type = sizes.groupby(level=0), sizes.groupby(level=1, observed=True)
    df = (by_sample.ngroups - 1) * (by_type.ngroups - 1)
    if df < 1:
        return False
    pearson = sizes.sum() * (
        (sizes / by_sample.transform("sum") * sizes / by_type.transform("sum")).sum() - 1
    )
    if pearson < 1e-6 or pearson < min(df / 3, df - 4 * np.sqrt(2 * df)):
        return True
    # Where rows of zero were left out, the common types still have one row for every sample.
    is_tied = (sizes == by_sample.transform("max")).groupby(level=0).sum() > 1
    return bool(
        by_sample.ngroups > 3 and (is_tied | (by_sample.sum() == 1)).mean() > 0.9 and is_tied.mean() > 0.5
    )


def amounts(
    frame: pd.DataFrame, used: Collection[str], unit: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """The other columns that could say how much of a type a row stands for: counts, and shares."""
    described = (*vocabulary.IDS, *vocabulary.TRAIT, *vocabulary.CELL_TYPE[:1])
    spare = [name for name in frame if name not in used and name != row_name_column(list(frame))]
    numbers = {name: numbers_of(frame[name].values) for name in spare}
    spare = [name for name in spare if (numbers[name] >= 0).mean() > 0.5 and frame[name].nunique() > 1]
    spare = [name for name in spare if not (len(frame) > 3 and (np.diff(numbers[name]) == 1).all())]
    if unit:  # an age or a total is the same for all of a sample's types
        samples = frame.groupby(list(unit), observed=True)
        spare = [name for name in spare if samples[name].nunique().max() > 1]
    spare.sort(key=lambda name: (vocabulary.is_called(name, described), -frame[name].nunique()))
    spare = list(dict.fromkeys([*vocabulary.ranked(spare, vocabulary.COUNT), *spare]))
    statistics = other_statistics(frame)
    counts = [name for name in spare if holds_counts(frame[name]) and name not in statistics]
    return counts, [name for name in spare if name not in counts]


def add_up_to(whole: int, totals: np.ndarray, types: int) -> bool:
    """Whether every sample adds up to the whole but for rounding, with some off by it."""
    return bool(totals.size > 3 and np.abs(totals - whole).max() <= 1 + np.sqrt(types) and np.ptp(totals) > 0)
