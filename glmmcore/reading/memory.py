"""Read the columns of a DataFrame in memory, as those of a file are read."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text.values import ROW_NAMES, Column, ColumnBuilder, category_order, hash_texts


def memory_file_info() -> dict[str, Any]:
    """What the report says of data in memory, in place of a file's format, size and version."""
    return {"format": "memory", "bytes": None, "version": None}


class FrameColumns:
    """A DataFrame as `Columns`.

    Its named index levels count as columns, since `groupby` and `crosstab` leave their keys there. With
    `has_row_names`, so does an unnamed index, unless it only numbers the rows.
    """

    def __init__(self, frame: pd.DataFrame, name: str, has_row_names: bool = False) -> None:
        self._name = name
        self._index = frame.index
        header = frame.columns
        if header.nlevels > 1 and header.droplevel(-1).nunique() == 1:  # as `unstack` leaves it
            header = header.get_level_values(-1)
        index_columns = {
            str(level_name): frame.index.get_level_values(level).values
            for level, level_name in enumerate(frame.index.names)
            if level_name is not None and level_name not in header
        }
        if has_row_names and frame.index.names == [None] and not isinstance(frame.index, pd.RangeIndex):
            index_columns[ROW_NAMES] = frame.index.values
        self.names = [*index_columns, *map(str, header)]
        arrays = [*index_columns.values(), *(column.values for _, column in frame.items())]
        self._arrays = dict(zip(self.names, arrays, strict=True))
        self._name_counts = Counter(self.names)

    def __len__(self) -> int:
        return len(self._index)

    def read(self, name: str) -> Column:
        if self._name_counts[name] > 1:
            raise DataError(f"{self._name} has more than one column {name!r}. Rename all but one.")
        if not len(self):
            raise DataError(f"{self._name} has no rows.")
        return ColumnBuilder(f"Column {name!r}").add(self._arrays[name]).finish()

    def categories(self, name: str) -> list[str]:
        return category_order(self._arrays[name])

    def hashed_row_names(self) -> np.ndarray:
        return hash_texts([self._index.astype(str).to_numpy(dtype=object)])
