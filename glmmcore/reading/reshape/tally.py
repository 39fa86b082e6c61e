"""The table of cells that the analysis starts from: distinct rows, each with its number of cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text.values import NUMBER, Column
from glmmcore.values import is_whole

LIBRARY = "[library]"  # the column of `Cells.table` with each row's library, an index of `Cells.libraries`
MAX_COUNT = 10**9 - 1  # the most that numpy's hypergeometric sampler takes
# Any number but one such as 2.000, which may be two or two thousand.
_UNAMBIGUOUS_NUMBER = re.compile(rf"(?![1-9]\d{{0,2}}\.000$){NUMBER.pattern}", re.ASCII)


@dataclass(frozen=True)
class Cells:
    """The cells of one or more inputs, tallied by the values of the columns that were read."""

    table: pd.DataFrame  # the distinct rows, sorted. Each column is a `values.Column`
    counts: np.ndarray  # the number of cells in each row
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    files: tuple[dict[str, Any], ...] = ()  # each input's location, format, bytes, version, cells and columns
    # A row for each library, with the text of the inputs' columns that describe whole libraries.
    libraries: pd.DataFrame = field(default_factory=pd.DataFrame)
    cell_types: tuple[str, ...] = ()  # those of a wide table, in its order
    # For each row of the inputs, its row in `table`. Empty unless it was asked for.
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))


def tally(columns: Mapping[str, Column], counts: np.ndarray | None, with_rows: bool = False) -> Cells:
    """The distinct rows of the columns, each with the sum of its `counts`, or of 1 a row if those are None.

    The rows are sorted, so their order depends on their values alone and not on the order of the file.
    """
    keys = [column.codes if isinstance(column, pd.Categorical) else column for column in columns.values()]
    order = np.lexsort(keys[::-1])
    starts_group = _differs_from_previous(keys, order)
    starts = np.flatnonzero(starts_group)
    totals = np.diff(starts, append=len(order)) if counts is None else np.add.reduceat(counts[order], starts)
    rows = np.empty(len(order) if with_rows else 0, dtype=np.int64)
    if with_rows:
        rows[order] = np.cumsum(starts_group) - 1
    table = pd.DataFrame({name: column[order[starts]] for name, column in columns.items()}, copy=False)
    return Cells(table, totals, rows=rows)


def _differs_from_previous(keys: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    """For each row in this order, whether it is the first or differs from the one before. NaN equals NaN."""
    differs = np.zeros(len(order), dtype=bool)
    differs[:1] = True
    for key in keys:
        ordered = key[order]
        differs[1:] |= (ordered[1:] != ordered[:-1]) & ~(np.isnan(ordered[1:]) & np.isnan(ordered[:-1]))
    return differs


def parse_counts(column: Column, where: str, row_phrases: Sequence[str] = ()) -> np.ndarray:
    """A column of counts as integers. The first value that is not a count is refused.

    The message names the column by `where`, and the row by a phrase such as "for sample 'A'", or by number.
    """
    numbers = column
    if isinstance(column, pd.Categorical):
        levels = [
            float(level) if _UNAMBIGUOUS_NUMBER.fullmatch(level) else np.nan for level in column.categories
        ]
        numbers = np.array([*levels, np.nan])[column.codes]
    with np.errstate(invalid="ignore"):
        is_count = (numbers > -0.5) & (numbers <= MAX_COUNT) & is_whole(numbers, numbers)
    if not is_count.all():
        row = int(np.argmin(is_count))
        value = "an empty value" if pd.isna(column[row]) else repr(str(column[row]))
        which_row = row_phrases[row] if row_phrases else f"in row {row + 1:,} below the header"
        raise DataError(
            f"{where} has {value} {which_row}. "
            f"Counts of cells are whole numbers from 0 to {MAX_COUNT:,}, not shares; write 0 for none."
        )
    return np.rint(numbers).astype(np.int64)
