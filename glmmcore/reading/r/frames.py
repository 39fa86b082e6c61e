"""Convert R's data frames, tables and matrices to the DataFrames that their CSV files would give.

Functions that take `notes` append to it whatever they rename or leave out.
"""

from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import RObjectType as Type

from glmmcore.reading.r.values import RValue
from glmmcore.reading.text.values import ROW_NAMES, listed

MAX_MATRIX_COLUMNS = 20_000  # a matrix with more is taken to hold genes or cells. A rule of thumb
SECONDS_PER_DAY = 86_400.0

Margin = tuple[str, RValue]  # one dimension of a table: the name of its variable, and its levels


def is_frame(value: RValue) -> bool:
    """Whether it is a data frame, R's own or Bioconductor's."""
    return "data.frame" in value.classes or {"listData", "nrows"} <= value.attributes.keys()


def is_count_table(value: RValue) -> bool:
    """Whether it is a `table`, or a matrix of numbers with named columns."""
    if not value.has_numbers:
        return False
    if "table" in value.classes or "ftable" in value.classes:
        return True
    return len(value.shape) == 2 and value.shape[1] <= MAX_MATRIX_COLUMNS and value.dimnames(1) is not None


def read_frame(value: RValue, notes: list[str]) -> pd.DataFrame:
    """A data frame, with any row names as its index. Columns of lists or matrices are left out."""
    index = _row_names(value)
    columns: dict[str, Any] = {}
    left_out = []
    for position, (stored_name, column) in enumerate(value.items()):
        values = read_vector(column)
        if values is None:
            left_out.append(stored_name)
            continue
        if len(values) != len(index):
            raise ValueError(f"{len(values)} values for {len(index)} rows")
        name = make_unique(stored_name or f"[column {position + 1}]", columns)
        if stored_name and name != stored_name:
            notes.append(
                f"more than one column is called {stored_name!r}, so a later one is read as {name!r}."
            )
        columns[name] = values
    if left_out:
        notes.append(f"left out {listed(left_out)}, since each row there is not one plain value.")
    return pd.DataFrame(columns, index, copy=False)


def make_unique(name: str, taken: Any) -> str:
    """The name or, if that is taken, the name with a number, as R's `make.unique` gives it."""
    candidate = name
    number = 0
    while candidate in taken:
        number += 1
        candidate = f"{name}.{number}"
    return candidate


def _row_names(frame: RValue) -> pd.Index:
    """A data frame's row names, or a RangeIndex where R only counts the rows."""
    names = frame.attributes.get("row.names") or frame.attributes.get("rownames")
    if names is None:
        return pd.RangeIndex(int(frame.attributes["nrows"].numbers()[0]))
    if names.has_numbers:
        numbers = names.numbers()
        if len(numbers) == 2 and np.isnan(numbers[0]):  # R stores the row names 1 to n as c(NA, -n)
            return pd.RangeIndex(abs(int(numbers[1])))
    return pd.Index(names.texts(), dtype=object)


def read_vector(value: RValue) -> Any:
    """A factor as a Categorical, numbers as an array, and the rest as text. None for a list or a matrix."""
    if "Rle" in value.classes:  # Bioconductor's run-length encoding
        run_values = read_vector(value.attributes["values"])
        return None if run_values is None else run_values.repeat(value.attributes["lengths"].numbers())
    if np.prod(value.shape[1:]) != 1:  # a matrix of one column counts as a vector
        return None
    if value.type is Type.STR:
        return np.array(value.texts(), dtype=object)
    if not value.has_numbers:
        return None
    numbers = value.numbers()
    if "factor" in value.classes:
        return _as_categorical(numbers, value.text_attribute("levels") or [])
    if value.type is Type.LGL:
        codes = np.nan_to_num(numbers.astype(float), nan=2).astype(int)
        return np.array(["FALSE", "TRUE", None])[codes]
    if "integer64" in value.classes:
        integers = value.integers64()
        texts = integers.astype(str).astype(object)
        texts[integers == np.iinfo(np.int64).min] = None  # bit64's NA
        return texts
    if "Date" in value.classes:
        return _format_times(SECONDS_PER_DAY * numbers, "UTC", "%Y-%m-%d")
    if "POSIXct" in value.classes:
        time_zones = value.text_attribute("tzone") or [None]
        return _format_times(numbers, time_zones[0] or "UTC", "%Y-%m-%d %H:%M:%S")
    return numbers


def _as_categorical(r_codes: np.ndarray, levels: list[str | None]) -> pd.Categorical:
    """A factor as a Categorical. R counts its levels from 1, and lets NA itself be a level."""
    codes = np.nan_to_num(r_codes, nan=0).astype(int)
    if (codes < 0).any():
        raise ValueError("a factor has negative codes")
    new_codes, categories = pd.factorize(np.array([None, *levels], dtype=object))
    return pd.Categorical.from_codes(new_codes[codes], categories)


def _format_times(seconds: np.ndarray, time_zone: str, time_format: str) -> np.ndarray:
    """Seconds since 1970 as text, with None for NA. Each distinct time is formatted only once."""
    codes, uniques = pd.factorize(np.where(np.isfinite(seconds), np.floor(seconds), np.nan))
    times = pd.DatetimeIndex(uniques.astype(np.int64).astype("datetime64[s]"), tz="UTC").tz_convert(time_zone)
    return np.array([*times.strftime(time_format), None], dtype=object)[codes]


def read_count_table(value: RValue, notes: list[str]) -> pd.DataFrame:
    """A two-way table or a matrix in wide form, as `write.csv` lays it out, and any other in long form."""
    counts = value.numbers()
    if "ftable" in value.classes:  # its last variable changes fastest, down the rows and then across
        margins = value.attributes["row.vars"].items()[::-1] + value.attributes["col.vars"].items()[::-1]
    else:
        margins = value.attributes["dimnames"].items()
    if len(margins) == 2:
        return _wide_table(counts, value.shape[0], margins, notes)
    return _long_table(counts, margins)


def _wide_table(counts: np.ndarray, n_rows: int, margins: list[Margin], notes: list[str]) -> pd.DataFrame:
    """A two-way table, whose counts come column by column. Its index is named after the row variable."""
    (row_variable, row_names), (_, column_names) = margins
    index = pd.RangeIndex(n_rows) if row_names.type is Type.NILVALUE else pd.Index(row_names.texts())
    columns: dict[str, np.ndarray] = {}
    for stored_name, column in zip(column_names.texts(), counts.reshape(-1, n_rows), strict=True):
        name = make_unique(stored_name or "NA", columns)
        if name != stored_name:
            notes.append(f"a column whose name is missing or repeated is read as {name!r}.")
        columns[name] = column
    index_name = row_variable if row_variable and row_variable not in columns else None
    return pd.DataFrame(columns, index.rename(index_name))


def _long_table(counts: np.ndarray, margins: list[Margin]) -> pd.DataFrame:
    """A column for each margin and the counts as `Freq`, as R's `as.data.frame` gives a table."""
    levels = [margin_levels.texts() for _, margin_levels in margins]
    shape = [len(margin_levels) for margin_levels in levels]
    codes = np.unravel_index(np.arange(len(counts)), shape, order="F")
    columns: dict[str, Any] = {}
    for axis, (variable, _) in enumerate(margins):
        name = make_unique(variable or f"Var{axis + 1}", columns)
        columns[name] = _as_categorical(codes[axis] + 1, levels[axis])
    columns[make_unique("Freq", columns)] = counts
    return pd.DataFrame(columns)


def row_names_to_column(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with any row names as its first column."""
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return frame.reset_index(names=frame.index.name or ROW_NAMES)
