"""Tables of cells, counts or donors, in CSV, TSV, xlsx or Parquet."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from glmmcore.abundance.reading.delimited import open_delimited
from glmmcore.abundance.reading.formats import detect_format, is_anndata, plain_faults
from glmmcore.abundance.reading.grid import Grid
from glmmcore.abundance.reading.numerals import decimal_marks, plain_numbers
from glmmcore.abundance.reading.sources import Source, resolve_table
from glmmcore.abundance.reading.values import ColumnBuilder, TooManyValues, fold, listed
from glmmcore.errors import DataError, nearest

CHUNK_ROWS = 50_000
TOTAL = re.compile(r"(.* |sub)?totals?( cells)?:?|sum|all cells", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # see values.Column
    header: tuple[str, ...]  # every column of the file, read or not
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def table_header(source: Source, expected: Sequence[str] = ()) -> list[str]:
    """A table's column names. Any `expected` ones help to find the header, delimiter and sheet."""
    with _open(source, expected) as grid:
        return [name for name in grid.header if name]


def read_table(table: object, columns: Sequence[str] | None = None) -> Table:
    """The named columns, whatever their letter case in the file. By default, all but those of barcodes."""
    source = resolve_table(table, "the table")
    with _open(source, columns or ()) as grid:
        header = tuple(name for name in grid.header if name)
        places = {
            name: _place(name, grid.header, source) for name in (header if columns is None else columns)
        }
        for name, place in places.items():
            if grid.header[place] != name:
                grid.notes.append(f"{source.name}: took column {grid.header[place]!r} as {name!r}.")
        builders = {
            name: ColumnBuilder(f"Column {name!r} of {source.name}", partial(_respell, name, source, grid))
            for name in places
        }
        parquet = detect_format(source.location) == "parquet"
        for chunk in (_parquet_chunks if parquet else _text_chunks)(source, grid, list(places.values())):
            for name, values in zip(places, chunk, strict=True):
                try:
                    if name in builders:
                        builders[name].add(values)
                except TooManyValues:
                    if columns is not None:
                        raise
                    del builders[name]
        frame = pd.DataFrame({name: builder.finish() for name, builder in builders.items()}, copy=False)
    if places and frame.empty:
        raise DataError(f"{source.name} has a header but no rows.")
    return Table(frame, header, tuple(dict.fromkeys(grid.notes)), tuple(grid.warnings))


def has_column(header: Sequence[str], name: str) -> bool:
    return fold(name) in map(fold, header)


@contextmanager
def _open(source: Source, expected: Sequence[str]) -> Iterator[Grid]:
    kind = detect_format(source.location)
    if is_anndata(source):
        raise DataError(f"{source.name} is an AnnData file. A table is needed: CSV, TSV, xlsx or Parquet.")
    with plain_faults(source.name):
        if kind == "parquet":
            from pyarrow.parquet import read_schema

            yield Grid([_trim(name) for name in read_schema(source.location).names], [], iter(()))
            return
        if kind == "xlsx":
            from glmmcore.abundance.reading.workbook import open_workbook
        with (open_workbook if kind == "xlsx" else open_delimited)(source, expected) as grid:
            grid.header = [_trim(name) for name in grid.header]
            yield grid


def _place(name: str, header: list[str], source: Source) -> int:
    places = [i for i, each in enumerate(header) if each == name]
    places = places or [i for i, each in enumerate(header) if fold(each) == fold(name)]
    if not places:
        raise DataError(
            f"{source.name} has no column {name!r}. Nearest: {nearest(name, filter(None, header))}."
        )
    if len(places) > 1:
        same = listed(header[i] for i in places)
        raise DataError(f"{source.name} has more than one column {name!r} ({same}). Rename all but one.")
    return places[0]


def _text_chunks(source: Source, grid: Grid, places: list[int]) -> Iterator[np.ndarray]:
    # One flat list: keeping the rows' own lists would set off the garbage collector again and again.
    while values := [cells[place] for _, cells in islice(grid.rows, CHUNK_ROWS) for place in places]:
        yield np.array(values, dtype=object).reshape(-1, len(places)).T


def _parquet_chunks(source: Source, grid: Grid, places: list[int]) -> Iterator[list[object]]:
    from pyarrow import types
    from pyarrow.parquet import ParquetFile

    with ParquetFile(source.location) as file:
        fields = [file.schema_arrow.field(place) for place in places]
        for each in fields:
            if types.is_nested(each.type):
                raise DataError(f"Column {each.name!r} of {source.name} does not hold one plain value a row.")
        for batch in file.iter_batches(columns=[each.name for each in fields]):
            yield [batch[each.name].to_pandas(integer_object_nulls=True).values for each in fields]


def _respell(name: str, source: Source, grid: Grid, values: list[str]) -> list[str | None]:
    trimmed = [_trim(value) for value in values]
    if trimmed != values:
        grid.notes.append(f"{source.name}: trimmed spaces around values of {name!r}.")
    if totals := [value for value in trimmed if TOTAL.fullmatch(value)]:
        grid.warnings.append(
            f"{source.name} has {listed(totals, 3)} in {name!r}. If such rows add up others, delete them: "
            "they were read as data."
        )
    plain = plain_numbers(trimmed, f"Column {name!r} of {source.name}", source.decimal, _mark(grid, trimmed))
    if changed := next((pair for pair in zip(trimmed, plain, strict=True) if pair[0] != pair[1]), None):
        grid.notes.append(f"{source.name}: read numbers such as {changed[0]!r} in {name!r} as {changed[1]}.")
    return [value or None for value in plain]


def _mark(grid: Grid, values: list[str]) -> str | None:
    """The decimal mark for a column whose own values prove none, or None if there is no telling."""
    elsewhere = decimal_marks(cell.strip() for _, cells in grid.head for cell in cells)
    if any("," in value for value in values):
        return elsewhere.pop() if len(elsewhere) == 1 and grid.delimiter else None
    if grid.delimiter is None or elsewhere == {"."} or (not elsewhere and grid.delimiter != ";"):
        return "."
    return "," if elsewhere == {","} and grid.delimiter == ";" else None


def _trim(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ").strip().strip("\ufeff\u200b").strip())
