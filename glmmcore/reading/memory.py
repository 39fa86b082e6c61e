"""A DataFrame as a source of columns."""

from collections import Counter

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text.values import ROW_NAMES, Column, ColumnBuilder, category_order, hashed


class FrameColumns:
    """Its named index levels count as columns, as `groupby` and `crosstab` leave them there."""

    def __init__(self, frame: pd.DataFrame, name: str, has_row_names: bool = False) -> None:
        self._name, self._index = name, frame.index
        header, index = frame.columns, frame.index
        if header.nlevels > 1 and header.droplevel(-1).nunique() == 1:  # as `unstack` leaves it
            header = header.get_level_values(-1)
        levels = {
            str(each): index.get_level_values(level).values
            for level, each in enumerate(index.names)
            if each is not None and each not in header
        }
        if has_row_names and index.names == [None] and not isinstance(index, pd.RangeIndex):
            levels[ROW_NAMES] = index.values
        self.names = [*levels, *map(str, header)]
        arrays = [*levels.values(), *(column.values for _, column in frame.items())]
        self._arrays, self._times = dict(zip(self.names, arrays, strict=True)), Counter(self.names)

    def __len__(self) -> int:
        return len(self._index)

    def read(self, name: str) -> Column:
        if self._times[name] > 1:
            raise DataError(f"{self._name} has more than one column {name!r}. Rename all but one.")
        if not len(self):
            raise DataError(f"{self._name} has no rows.")
        return ColumnBuilder(f"Column {name!r}").add(self._arrays[name]).finish()

    def categories(self, name: str) -> list[str]:
        return category_order(self._arrays[name])

    def hashed_names(self) -> np.ndarray:
        return hashed([self._index.astype(str).to_numpy(dtype=object)])
