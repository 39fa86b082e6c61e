"""The columns that a formula uses, checked and copied out of the user's DataFrame."""

import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, DataWarning, nearest, warn
from glmmcore.numerics.threads import Workers
from glmmcore.values import R_MISSING, R_MISSING_SPELLINGS


@dataclass(frozen=True)
class Factor:
    codes: np.ndarray  # −1 where missing; as narrow as pandas had them, so widen them before arithmetic
    levels: pd.Index

    def __getitem__(self, rows: np.ndarray) -> "Factor":
        return Factor(self.codes[rows], self.levels).without_unused()

    def without_unused(self) -> "Factor":
        used = np.zeros(len(self.levels) + 1, dtype=bool)
        sample = self.codes[:: 1 + self.codes.size // 4096]  # it mostly shows them all
        for codes in (sample, self.codes):
            used[codes] = True
            if used[:-1].all():
                return self
        renumbered = np.append(np.cumsum(used[:-1]) - 1, -1)
        return Factor(renumbered[self.codes], self.levels[used[:-1]])


Column = np.ndarray | Factor


@dataclass(frozen=True)
class Frame:
    columns: dict[str, Column]
    index: pd.Index
    threads: int = 1

    def __len__(self) -> int:
        return len(self.index)

    def rows(self, keep: np.ndarray) -> "Frame":
        return Frame(
            {name: column[keep] for name, column in self.columns.items()}, self.index[keep], self.threads
        )

    def values(self, name: str, keep_integers: bool = False) -> Any:
        """A column for arithmetic. Integers become floats, whose powers cannot wrap round."""
        column = self.columns[name]
        if isinstance(column, Factor):
            return pd.Categorical.from_codes(column.codes, column.levels, validate=False)
        if column.dtype in (bool, float):
            return column
        return Workers(self.threads, len(self)).copy(
            column, np.int64 if keep_integers and column.dtype.kind == "i" else float
        )

    def refuse(self, bad: np.ndarray, values: Any, name: str, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise DataError(f"{name!r} is {values[row]:.10g} in row {self.index[row]}: {problem}")

    def require_finite(self, values: np.ndarray, name: str) -> None:
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            self.refuse(~np.isfinite(values), values, name, "values must be finite. Correct or drop the row.")


def as_factor(column: Column) -> Factor:
    if isinstance(column, Factor):
        return column
    if column.dtype.kind == "i" and 0 <= column.min() <= column.max() < 2 * column.size:
        return Factor(column, pd.Index(np.arange(int(column.max()) + 1))).without_unused()
    codes, levels = pd.factorize(column, sort=True)
    return Factor(codes, pd.Index(levels))


def find_levels(known: pd.Index, levels: pd.Index) -> np.ndarray:
    """The position of each level among the known ones, or −1.

    A saved fit holds a level that JSON cannot, such as an interval of `pd.cut`, as its text.
    """
    found = known.get_indexer(levels)
    if (found < 0).any():
        by_text = {_spelling(level): position for position, level in enumerate(known)}
        for missed in np.flatnonzero(found < 0):
            if not isinstance(levels[missed], str | numbers.Real):
                found[missed] = by_text.get(_spelling(levels[missed]), -1)
    return found


def _spelling(level: Any) -> Any:
    return tuple(map(str, level)) if isinstance(level, tuple) else str(level)


def _factorize_objects(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `pd.factorize`, but many times faster on long columns of text.

    Equal labels are mostly one Python object, and come in runs. So only the first row of each run is looked
    at, and only one of those for each object, which is known by its address.
    """
    addresses = np.frombuffer(values.tobytes(), dtype=np.intp)
    run_starts = np.flatnonzero(np.append(True, addresses[1:] != addresses[:-1]))
    run_lengths = np.diff(run_starts, append=values.size)
    object_of_run, objects = pd.factorize(addresses[run_starts])
    row_of_object = np.empty(objects.size, dtype=np.intp)
    row_of_object[object_of_run] = run_starts
    code_of_object, levels = pd.factorize(values[row_of_object], sort=True)
    return np.repeat(code_of_object[object_of_run], run_lengths), levels


def _from_objects(name: str, values: np.ndarray) -> Column:
    try:
        codes, levels = _factorize_objects(values)
    except TypeError:
        raise DataError(f"Column {name!r} holds values that are neither numbers nor labels.") from None
    is_number = [isinstance(level, numbers.Number | np.bool_) for level in levels]
    if len(levels) and all(isinstance(level, bool | np.bool_) for level in levels):
        return Factor(codes, pd.Index(levels, dtype=bool))
    if all(is_number):
        return np.append(levels.astype(float), np.nan)[codes]
    if any(is_number):
        raise DataError(
            f"Column {name!r} mixes numbers ({levels[is_number.index(True)]!r}) with text "
            f"({levels[is_number.index(False)]!r}). Make it all numbers or all text."
        )
    return Factor(codes, pd.Index(levels))


def _read(name: str, series: pd.Series, workers: Workers) -> tuple[Column, np.ndarray | None]:
    """The column, and its missing rows if it has any."""
    column: Column
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        column = Factor(series.array.codes.copy(), series.dtype.categories).without_unused()
    elif kind in "biu":
        dtype = {"b": bool, "i": np.int64, "u": np.uint64}[kind]
        if not isinstance(series.dtype, np.dtype) and series.hasnans:
            values = series.to_numpy(dtype=dtype, na_value=dtype(0))
            return values, series.isna().to_numpy() | (values == R_MISSING)
        values = series.to_numpy(dtype=dtype)
        low, high = values.min(), values.max()
        is_small = kind != "b" and 0 <= low <= high < 128
        has_gaps = kind == "i" and low <= R_MISSING and R_MISSING in values
        return values.astype(np.int8 if is_small else dtype), values == R_MISSING if has_gaps else None
    elif kind == "f":
        column = workers.copy((series if series.dtype == float else series.astype(float)).to_numpy(), float)
    elif series.dtype == object or series.dtype.type is Decimal:
        column = _from_objects(name, series.to_numpy(dtype=object))
        if isinstance(column, Factor) and column.levels.dtype == bool:  # one gap makes booleans objects
            gaps = column.codes < 0
            return column.levels.to_numpy()[column.codes], gaps if gaps.any() else None
    elif kind in "OU":
        codes, levels = pd.factorize(series, sort=True)
        column = Factor(codes, pd.Index(levels, dtype=object))
    else:
        raise DataError(f"Column {name!r} has type {series.dtype}. Convert it to numbers or to text.")
    if isinstance(column, Factor):
        from_r = [each for each in (R_MISSING, *R_MISSING_SPELLINGS) if each in column.levels]
        missing_codes = [-1, *map(column.levels.get_loc, from_r)]
        has_gaps = len(missing_codes) > 1 or column.codes.min() < 0
        return column, np.isin(column.codes, missing_codes) if has_gaps else None
    if column.min() > R_MISSING and column.max() < np.inf:
        return column, None
    gaps = np.isnan(column) | (column == R_MISSING)
    Frame({}, series.index).require_finite(np.where(gaps, 0.0, column), name)
    return column, gaps if gaps.any() else None


def _from_arrow(data: Any, names: Collection[str]) -> pd.DataFrame:
    """Polars hands over its tables in Arrow's form too. Only `names` are converted."""
    import pyarrow

    try:
        table = pyarrow.table(data)
        if names and set(names) <= set(table.column_names):
            table = table.select([at for at, name in enumerate(table.column_names) if name in names])
        # With a gap, pandas would make floats of integers, and long ids would merge.
        integers = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
        frame = table.to_pandas(types_mapper=integers.get, date_as_object=False, ignore_metadata=True)
    except (pyarrow.ArrowException, TypeError, ValueError) as error:
        raise DataError(f"data is not a table of numbers and labels: {error}.") from None
    if not table.schema.metadata:  # which pandas and R leave; others list categories as they first met them
        for name, column in frame.select_dtypes("category").items():
            if not column.cat.ordered:
                frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return frame


def as_table(data: Any, names: Collection[str] = ()) -> pd.DataFrame:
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


def read_frame(data: Any, names: Iterable[str], threads: int = 1, drop_missing: bool = True) -> Frame:
    names = list(names)
    data = as_table(data, names)
    read, workers = {}, Workers(threads, len(data))
    for name in names:
        if name not in data.columns:
            raise DataError(f"The data have no column {name!r}. Nearest: {nearest(name, data.columns)}.")
        if (series := data[name]).ndim > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        read[name] = _read(name, series, workers)
    frame = Frame({name: column for name, (column, _) in read.items()}, data.index, threads)
    missing = {name: rows for name, (_, rows) in read.items() if rows is not None}
    if not missing:
        return frame
    dropped = np.logical_or.reduce(list(missing.values()))
    counts = ", ".join(f"{rows.sum()} in {name!r}" for name, rows in missing.items())
    if dropped.all():
        raise DataError(f"Every row has a missing value ({counts}).")
    if not drop_missing:
        raise DataError(
            f"Values are missing ({counts}), first in row {data.index[dropped.argmax()]}. Drop those rows."
        )
    warn(
        f"Dropped {dropped.sum()} of {len(data)} rows with missing values ({counts}).",
        DataWarning,
        "dropped-rows",
    )
    return frame.rows(~dropped)
