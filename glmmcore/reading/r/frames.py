"""R's data frames, tables and matrices, as the frames that their CSV files would give."""

from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import RObjectType as Type

from glmmcore.reading.r.values import Value
from glmmcore.reading.text.values import ROW_NAMES, listed

MOST_COLUMNS = 20_000  # a matrix with more holds genes or cells


def is_frame(value: Value) -> bool:
    """Whether it is a data frame, R's own or Bioconductor's."""
    return "data.frame" in value.classes or {"listData", "nrows"} <= value.attributes.keys()


def is_count_table(value: Value) -> bool:
    """Whether it is a `table`, or a matrix of numbers with named columns."""
    if not value.has_numbers:
        return False
    if "table" in value.classes or "ftable" in value.classes:
        return True
    return len(value.shape) == 2 and value.shape[1] <= MOST_COLUMNS and value.axis_names(1) is not None


def read_frame(value: Value, notes: list[str]) -> pd.DataFrame:
    """A data frame's plain columns. Its index holds any row names. The others are named in `notes`."""
    index = row_names(value)
    columns: dict[str, Any] = {}
    nested = []
    for position, (given, column) in enumerate(value.items()):
        values = read_vector(column)
        if values is None:
            nested.append(given)
            continue
        if len(values) != len(index):
            raise ValueError(f"{len(values)} values for {len(index)} rows")
        name = unused_name(given or f"[column {position + 1}]", columns)
        if given and name != given:
            notes.append(f"more than one column is called {given!r}, so a later one is read as {name!r}.")
        columns[name] = values
    if nested:
        notes.append(f"left out {listed(nested)}, since each row there is not one plain value.")
    return pd.DataFrame(columns, index, copy=False)


def unused_name(name: str, taken: Any) -> str:
    """The name or, if that is taken, the name with a number, as R's `make.unique` gives it."""
    candidates = (f"{name}.{number}" if number else name for number in range(len(taken) + 1))
    return next(candidate for candidate in candidates if candidate not in taken)


def row_names(frame: Value) -> pd.Index:
    """Those of a data frame, or a RangeIndex where R only counts the rows."""
    names = frame.attributes.get("row.names") or frame.attributes.get("rownames")
    if names is None:
        return pd.RangeIndex(int(frame.attributes["nrows"].numbers()[0]))
    if names.has_numbers and len(numbers := names.numbers()) == 2 and np.isnan(numbers[0]):
        return pd.RangeIndex(abs(int(numbers[1])))
    return pd.Index(names.texts(), dtype=object)


def read_vector(value: Value) -> Any:
    """A factor as a Categorical, numbers as an array and the rest as text. None if it is no plain vector."""
    if "Rle" in value.classes:
        runs = read_vector(value.attributes["values"])
        return None if runs is None else runs.repeat(value.attributes["lengths"].numbers())
    if np.prod(value.shape[1:]) != 1:
        return None
    if value.type is Type.STR:
        return np.array(value.texts(), dtype=object)
    if not value.has_numbers:
        return None
    numbers = value.numbers()
    if "factor" in value.classes:
        return _factor(numbers, value.labels("levels") or [])
    if value.type is Type.LGL:
        return np.array(["FALSE", "TRUE", None])[np.nan_to_num(numbers.astype(float), nan=2).astype(int)]
    if "integer64" in value.classes:
        integers = value.long_integers()
        texts = integers.astype(str).astype(object)
        texts[integers == np.iinfo(np.int64).min] = None  # bit64's NA
        return texts
    if "Date" in value.classes:
        return _times(86_400.0 * numbers, "UTC", "%Y-%m-%d")
    if "POSIXct" in value.classes:
        return _times(numbers, next(iter(value.labels("tzone") or []), None) or "UTC", "%Y-%m-%d %H:%M:%S")
    return numbers


def _factor(numbers: np.ndarray, levels: list[str | None]) -> pd.Categorical:
    """R counts levels from 1, and lets NA itself be one."""
    codes = np.nan_to_num(numbers, nan=0).astype(int)
    if (codes < 0).any():
        raise ValueError("a factor has negative codes")
    positions, distinct = pd.factorize(np.array([None, *levels], dtype=object))
    return pd.Categorical.from_codes(positions[codes], distinct)


def _times(seconds: np.ndarray, zone: str, form: str) -> np.ndarray:
    codes, distinct = pd.factorize(np.where(np.isfinite(seconds), np.floor(seconds), np.nan))
    times = pd.DatetimeIndex(distinct.astype(np.int64).astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return np.array([*times.strftime(form), None], dtype=object)[codes]


def read_count_table(value: Value, notes: list[str]) -> pd.DataFrame:
    """Two ways are laid out wide, as `write.csv` writes them. Any other table is long, with `Freq`."""
    counts = value.numbers()
    if "ftable" in value.classes:  # its last variable changes fastest, down the rows and then across
        margins = value.attributes["row.vars"].items()[::-1] + value.attributes["col.vars"].items()[::-1]
    else:
        margins = value.attributes["dimnames"].items()
    if len(margins) == 2:
        rows = value.shape[0]
        index = (
            pd.RangeIndex(rows) if margins[0][1].type is Type.NILVALUE else pd.Index(margins[0][1].texts())
        )
        columns: dict[str, np.ndarray] = {}
        for given, column in zip(margins[1][1].texts(), counts.reshape(-1, rows), strict=True):
            name = unused_name(given or "NA", columns)
            if name != given:
                notes.append(f"a column whose name is missing or repeated is read as {name!r}.")
            columns[name] = column
        is_named = margins[0][0] and margins[0][0] not in columns
        return pd.DataFrame(columns, index.rename(margins[0][0] if is_named else None))
    levels = [labels.texts() for _, labels in margins]
    places = np.unravel_index(np.arange(len(counts)), [len(labels) for labels in levels], order="F")
    long: dict[str, Any] = {}
    for axis, (name, _) in enumerate(margins):
        long[unused_name(name or f"Var{axis + 1}", long)] = _factor(places[axis] + 1, levels[axis])
    return pd.DataFrame(long | {unused_name("Freq", long): counts})


def with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with any row names as its first column."""
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return frame.reset_index(names=frame.index.name or ROW_NAMES)
