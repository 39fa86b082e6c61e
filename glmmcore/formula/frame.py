"""The model frame: the columns that a formula uses, checked and copied out of the user's table.

A pickled `Fit` holds a `Frame` and its `Factor`s, so both must keep their module and the names of their
fields.
"""

import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, DataWarning, closest_names, warn
from glmmcore.numerics.threads import Workers
from glmmcore.values import R_MISSING, R_MISSING_SPELLINGS

# To find which levels are in use, a sample of about this many rows is checked before the whole column.
# The value is a rule of thumb, which affects only speed.
SAMPLED_ROWS = 4096


@dataclass(frozen=True)
class Factor:
    """A column of labels, as in R: each row's code is a position in `levels`."""

    codes: np.ndarray  # −1 where missing; the integer type may be narrow, so widen it before arithmetic
    levels: pd.Index

    def __getitem__(self, rows: np.ndarray) -> "Factor":
        return Factor(self.codes[rows], self.levels).drop_unused_levels()

    def drop_unused_levels(self) -> "Factor":
        """The same labels, without the levels that no row has."""
        is_used = np.zeros(len(self.levels) + 1, dtype=bool)  # the last entry takes the code −1
        sample = self.codes[:: 1 + self.codes.size // SAMPLED_ROWS]  # it usually shows every level
        for codes in (sample, self.codes):
            is_used[codes] = True
            if is_used[:-1].all():
                return self
        new_codes = np.append(np.cumsum(is_used[:-1]) - 1, -1)
        return Factor(new_codes[self.codes], self.levels[is_used[:-1]])


Column = np.ndarray | Factor

# A column, with a mask of its missing rows, or None if it has none.
_ColumnAndMissing = tuple[Column, np.ndarray | None]


@dataclass(frozen=True)
class Frame:
    """Named columns of one length, like R's `model.frame`."""

    columns: dict[str, Column]
    index: pd.Index  # the user's labels of the rows, for results and for messages
    threads: int = 1  # for copying long columns

    def __len__(self) -> int:
        return len(self.index)

    def rows(self, keep: np.ndarray) -> "Frame":
        """The frame of some of the rows. Levels that those lack are dropped."""
        columns = {name: column[keep] for name, column in self.columns.items()}
        return Frame(columns, self.index[keep], self.threads)

    def values(self, name: str, keep_integers: bool = False) -> Any:
        """The named column, in the form that expressions compute with.

        Labels become a Categorical, and booleans and floats stay as they are. Integers become floats, whose
        powers cannot overflow silently. With `keep_integers`, signed integers become int64 instead.
        """
        column = self.columns[name]
        if isinstance(column, Factor):
            return pd.Categorical.from_codes(column.codes, column.levels, validate=False)
        if column.dtype in (bool, float):
            return column
        dtype = np.int64 if keep_integers and column.dtype.kind == "i" else float
        return Workers(self.threads, len(self)).copy(column, dtype)

    def check_rows(self, is_invalid: np.ndarray, values: Any, name: str, problem: str) -> None:
        """Raise a DataError that gives the first invalid row and its value, if there is one."""
        if is_invalid.any():
            row = int(is_invalid.argmax())
            raise DataError(f"{name!r} is {values[row]:.10g} in row {self.index[row]}: {problem}")

    def require_finite(self, values: np.ndarray, name: str) -> None:
        """Raise a DataError that names the first row whose value is NaN or infinite, if there is one."""
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            problem = "values must be finite. Correct or drop the row."
            self.check_rows(~np.isfinite(values), values, name, problem)


def read_frame(data: Any, names: Iterable[str], threads: int = 1, drop_missing: bool = True) -> Frame:
    """The named columns of the user's table.

    Rows with a missing value are dropped with a warning. Without `drop_missing`, they are a DataError.
    """
    names = list(names)
    data = as_table(data, names)
    workers = Workers(threads, len(data))
    columns = {}
    missing = {}
    for name in names:
        if name not in data.columns:
            raise DataError(
                f"The data have no column {name!r}. Nearest: {closest_names(name, data.columns)}."
            )
        series = data[name]
        if series.ndim > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        columns[name], is_missing = _read_column(name, series, workers)
        if is_missing is not None:
            missing[name] = is_missing
    frame = Frame(columns, data.index, threads)
    if not missing:
        return frame

    is_incomplete = np.logical_or.reduce(list(missing.values()))
    counts = ", ".join(f"{is_missing.sum()} in {name!r}" for name, is_missing in missing.items())
    if is_incomplete.all():
        raise DataError(f"Every row has a missing value ({counts}).")
    if not drop_missing:
        first_row = data.index[is_incomplete.argmax()]
        raise DataError(f"Values are missing ({counts}), first in row {first_row}. Drop those rows.")
    warn(
        f"Dropped {is_incomplete.sum()} of {len(data)} rows with missing values ({counts}).",
        DataWarning,
        "dropped-rows",
    )
    return frame.rows(~is_incomplete)


def as_table(data: Any, names: Collection[str] = ()) -> pd.DataFrame:
    """The user's table as a pandas DataFrame, or a DataError if it is not a table or has no rows.

    If a Polars or Arrow table has all the columns in `names`, only those columns are converted.
    """
    if isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"data is not a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        if isinstance(data, pd.Series) or not hasattr(data, "__arrow_c_stream__"):
            raise DataError(
                "data must be a pandas DataFrame, a Polars DataFrame, an Arrow table or a dict of columns, "
                f"not {type(data).__name__}."
            )
        data = _from_arrow(data, names)
    if not len(data):
        raise DataError("The data have no rows.")
    return data


def as_factor(column: Column) -> Factor:
    """The column as a factor. A numeric column gets its distinct values as levels, in increasing order."""
    if isinstance(column, Factor):
        return column
    if column.dtype.kind == "i" and 0 <= column.min() <= column.max() < 2 * column.size:
        # Such small integers can be their own codes, which saves hashing them.
        return Factor(column, pd.Index(np.arange(int(column.max()) + 1))).drop_unused_levels()
    codes, levels = pd.factorize(column, sort=True)
    return Factor(codes, pd.Index(levels))


def find_levels(known: pd.Index, levels: pd.Index) -> np.ndarray:
    """The position of each of `levels` in `known`, or −1 if it is not there.

    JSON cannot hold some levels, such as the intervals of `pd.cut`, so a saved fit stores their text. A level
    that is neither text nor a number is therefore also looked up by its text.
    """
    positions = known.get_indexer(levels)
    if (positions < 0).any():
        position_by_text = {_as_text(level): position for position, level in enumerate(known)}
        for index in np.flatnonzero(positions < 0):
            if not isinstance(levels[index], str | numbers.Real):
                positions[index] = position_by_text.get(_as_text(levels[index]), -1)
    return positions


def _as_text(level: Any) -> Any:
    return tuple(map(str, level)) if isinstance(level, tuple) else str(level)


def _from_arrow(data: Any, names: Collection[str]) -> pd.DataFrame:
    """A DataFrame from any table that offers itself in Arrow's form, as those of Polars do."""
    import pyarrow

    try:
        table = pyarrow.table(data)
        if names and set(names) <= set(table.column_names):
            table = table.select([index for index, name in enumerate(table.column_names) if name in names])
        # With a missing value, pandas would make floats of integers, and long ids would merge.
        nullable_types = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
        frame = table.to_pandas(types_mapper=nullable_types.get, date_as_object=False, ignore_metadata=True)
    except (pyarrow.ArrowException, TypeError, ValueError) as error:
        raise DataError(f"data is not a table of numbers and labels: {error}.") from None
    # A table from pandas or R has metadata, and keeps its order of categories. Other writers list categories
    # in order of first appearance, so theirs are sorted.
    if not table.schema.metadata:
        for name, column in frame.select_dtypes("category").items():
            if not column.cat.ordered:
                frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return frame


def _read_column(name: str, series: pd.Series, workers: Workers) -> _ColumnAndMissing:
    """A copy of one column, and its missing rows. R's code for a missing integer counts as missing too."""
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        factor = Factor(series.array.codes.copy(), series.dtype.categories).drop_unused_levels()
        return factor, _missing_labels(factor)
    if kind in "biu":
        return _read_integers(series)
    if kind == "f":
        doubles = series if series.dtype == float else series.astype(float)
        values = workers.copy(doubles.to_numpy(), float)
        return values, _missing_floats(name, values, series.index)
    if series.dtype == object or series.dtype.type is Decimal:
        return _read_objects(name, series)
    if kind in "OU":  # pandas's own types of text
        codes, levels = pd.factorize(series, sort=True)
        factor = Factor(codes, pd.Index(levels, dtype=object))
        return factor, _missing_labels(factor)
    raise DataError(f"Column {name!r} has type {series.dtype}. Convert it to numbers or to text.")


def _read_integers(series: pd.Series) -> _ColumnAndMissing:
    """`_read_column` for integers and booleans. Integers from 0 to 127 are stored in one byte each."""
    kind = series.dtype.kind
    dtype = {"b": bool, "i": np.int64, "u": np.uint64}[kind]
    is_nullable = not isinstance(series.dtype, np.dtype)
    if is_nullable and series.hasnans:
        values = series.to_numpy(dtype=dtype, na_value=dtype(0))
        return values, series.isna().to_numpy() | (values == R_MISSING)
    values = series.to_numpy(dtype=dtype)
    lowest = values.min()
    highest = values.max()
    fits_a_byte = kind != "b" and 0 <= lowest <= highest < 128
    has_missing = kind == "i" and lowest <= R_MISSING and R_MISSING in values
    is_missing = values == R_MISSING if has_missing else None
    return values.astype(np.int8 if fits_a_byte else dtype), is_missing


def _read_objects(name: str, series: pd.Series) -> _ColumnAndMissing:
    """`_read_column` for Python objects, which must be all booleans, all numbers or all labels."""
    objects = series.to_numpy(dtype=object)
    try:
        codes, levels = _factorize_objects(objects)
    except TypeError:
        raise DataError(f"Column {name!r} holds values that are neither numbers nor labels.") from None

    # One missing value makes pandas hold booleans as objects.
    if len(levels) and all(isinstance(level, bool | np.bool_) for level in levels):
        is_missing = codes < 0
        return levels.astype(bool)[codes], is_missing if is_missing.any() else None

    is_number = [isinstance(level, numbers.Number | np.bool_) for level in levels]
    if all(is_number):
        values = np.append(levels.astype(float), np.nan)[codes]  # the code −1 takes the NaN
        return values, _missing_floats(name, values, series.index)
    if any(is_number):
        raise DataError(
            f"Column {name!r} mixes numbers ({levels[is_number.index(True)]!r}) with text "
            f"({levels[is_number.index(False)]!r}). Make it all numbers or all text."
        )
    factor = Factor(codes, pd.Index(levels))
    return factor, _missing_labels(factor)


def _factorize_objects(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes and levels that `pd.factorize` gives, but many times faster on long columns of text.

    Equal labels are usually the same Python object, and come in runs of rows. So the first row of each run is
    identified by its object's address, and only one row for each distinct object has its value hashed.
    """
    addresses = np.frombuffer(values.tobytes(), dtype=np.intp)
    run_starts = np.flatnonzero(np.append(True, addresses[1:] != addresses[:-1]))
    run_lengths = np.diff(run_starts, append=values.size)
    object_of_run, objects = pd.factorize(addresses[run_starts])
    row_of_object = np.empty(objects.size, dtype=np.intp)
    row_of_object[object_of_run] = run_starts
    code_of_object, levels = pd.factorize(values[row_of_object], sort=True)
    return np.repeat(code_of_object[object_of_run], run_lengths), levels


def _missing_labels(factor: Factor) -> np.ndarray | None:
    """Which rows have no label, or have R's missing integer as their label. None if no row does."""
    r_labels = [label for label in (R_MISSING, *R_MISSING_SPELLINGS) if label in factor.levels]
    if not r_labels and factor.codes.min() >= 0:
        return None
    return np.isin(factor.codes, [-1, *map(factor.levels.get_loc, r_labels)])


def _missing_floats(name: str, values: np.ndarray, index: pd.Index) -> np.ndarray | None:
    """Which rows are NaN or R's missing integer, or None if no row is. An infinity is a DataError."""
    if values.min() > R_MISSING and values.max() < np.inf:  # a NaN fails this too
        return None
    is_missing = np.isnan(values) | (values == R_MISSING)
    Frame({}, index).require_finite(np.where(is_missing, 0.0, values), name)
    return is_missing if is_missing.any() else None
