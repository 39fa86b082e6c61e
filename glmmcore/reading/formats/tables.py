"""Tables of cells, counts or donors, in CSV, TSV, xlsx, Parquet, Feather or one of R's files."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, nearest
from glmmcore.reading.formats.delimited import open_delimited
from glmmcore.reading.formats.detection import detect_format, is_anndata, is_r_file, plain_faults
from glmmcore.reading.formats.rows import RawTable
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source, resolve_table
from glmmcore.reading.text.numerals import UnclearNumber, mark_of_counts, plain_numbers
from glmmcore.reading.text.values import (
    ROW_NAMES,
    ColumnBuilder,
    TooManyValues,
    category_order,
    fold,
    listed,
)

CHUNK_ROWS = 50_000
TOTAL = re.compile(r"(.* |sub)?totals?( cells)?:?|sum|all cells", re.IGNORECASE)
# What R, readr and pandas call a first column that had no name.
ONCE_ROW_NAMES = (ROW_NAMES, "Unnamed: 0", "...1", "X", "rowname", "Row.names")
PANDAS_INDEX = "__index_level_0__"


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # see values.Column
    header: tuple[str, ...]  # every column of the file, read or not
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    file: dict[str, Any] = field(default_factory=dict)  # its format, bytes and version
    orders: dict[str, list[str]] = field(default_factory=dict)  # each column's own categories
    matrix: tuple[str, ...] = ()  # the columns that came from an AnnData's X
    unclear: dict[str, str] = field(default_factory=dict)  # columns that are right only as counts, and why

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def refuse_unclear(self, names: Iterable[str]) -> None:
        """These columns are not counts, so nothing says that a 1,134 in them is whole."""
        used = set(map(fold, names))
        for name, message in self.unclear.items():
            if fold(name) in used:
                raise UnclearNumber(message)


def table_header(source: Source, expected: Sequence[str] = ()) -> list[str]:
    """A table's column names. Any `expected` ones help to find the header, delimiter and sheet."""
    with open_table(source, expected) as raw:
        return [name for name in raw.header if name]


def read_table(
    table: object,
    columns: Sequence[str] | None = None,
    expected: Sequence[str] = (),
    has_counts: bool = False,
) -> Table:
    """The named columns, whatever their letter case in the file. By default, all but those of barcodes.

    With `has_counts`, a 1,134 that could be a fraction is read as thousands. The caller must then pass the
    columns that it uses as anything but counts to `Table.refuse_unclear`.
    """
    source = resolve_table(table, "the table")
    orders: dict[str, list[str]] = {}
    with open_table(source, expected or columns or ()) as raw:
        header = tuple(name for name in raw.header if name)
        names = header if columns is None else columns
        positions = column_positions(names, raw.header, source)
        for name, position in positions.items():
            if raw.header[position] != name:
                raw.notes.append(f"{source.name}: took column {raw.header[position]!r} as {name!r}.")
        builders = {
            name: ColumnBuilder(f"Column {name!r} of {source.name}", partial(_respell, name, source, raw))
            for name in positions
        }
        for chunk in chunks_of(raw, list(positions.values())):
            for name, values in zip(positions, chunk, strict=True):
                orders.setdefault(name, category_order(values))
                try:
                    if name in builders:
                        builders[name].add(values)
                except TooManyValues:
                    if columns is not None:
                        raise
                    del builders[name]
        frame = pd.DataFrame({name: builder.finish() for name, builder in builders.items()}, copy=False)
    if positions and frame.empty:
        raise DataError(f"{source.name} has a header but no rows.")
    path = Path(source.location)
    size = None if path.is_dir() else path.stat().st_size
    kind = copy_of(source).kind if is_r_file(source) else detect_format(source.location)
    file = {"format": kind, "bytes": size, "version": None}
    notes = tuple(dict.fromkeys(raw.notes))
    read = Table(frame, header, notes, tuple(raw.warnings), file, orders, unclear=raw.unclear)
    read.refuse_unclear(() if has_counts else builders)
    return read


def has_column(header: Sequence[str], name: str) -> bool:
    return name in header or fold(name) in map(fold, header)


def row_name_column(header: Sequence[str]) -> str | None:
    if ROW_NAMES in header:
        return ROW_NAMES
    return header[0] if header and header[0] in ONCE_ROW_NAMES else None


def warn_of_totals(table: Table, file: str, skipped: str | None = None) -> Table:
    """The table with a warning of rows called a total. A wide table's column of types is `skipped`."""
    warnings = [
        f"{file} has {listed(totals, 3)} in {name!r}. If such rows add up others, delete them: they were "
        "read as data."
        for name, column in table.frame.select_dtypes("category").items()
        if name != skipped and (totals := list(filter(TOTAL.fullmatch, column.cat.categories)))
    ]
    return replace(table, warnings=(*table.warnings, *warnings))


@contextmanager
def open_table(source: Source, expected: Sequence[str]) -> Iterator[RawTable]:
    kind = detect_format(source.location)
    if is_anndata(source):
        what = f"an {copy_of(source).kind} object" if kind == "r" else "an AnnData file"
        raise DataError(f"{source.name} is {what}. A table is needed: CSV, TSV, xlsx or Parquet.")
    with plain_faults(source.name):
        if kind in ("parquet", "feather", "r"):
            from glmmcore.reading.formats.arrow import ArrowTable

            copy = copy_of(source) if kind == "r" else None
            table = ArrowTable(str(copy.path), "feather") if copy else ArrowTable(source.location, kind)
            header = [ROW_NAMES if name == PANDAS_INDEX else _trim(name) for name in table.names]
            yield RawTable(header, [], iter(()), copy.notes if copy else [], chunks=table.chunks)
            return
        if kind == "xlsx":
            from glmmcore.reading.formats.workbook import open_workbook
        with (open_workbook if kind == "xlsx" else open_delimited)(source, expected) as raw:
            raw.header = [_trim(name) for name in raw.header]
            _name_unnamed(raw)
            yield raw


def _name_unnamed(raw: RawTable) -> None:
    """Values under no name are the row names if they come first. Elsewhere they must not go unseen."""
    is_first = True
    for position, name in enumerate(raw.header):
        if not name and any(cells[position].strip() for _, cells in raw.head if position < len(cells)):
            raw.header[position] = ROW_NAMES if is_first else f"[column {position + 1}]"
        is_first = is_first and not raw.header[position]


def column_position(name: str, header: list[str], source: Source) -> int:
    return column_positions([name], header, source)[name]


def column_positions(names: Iterable[str], header: list[str], source: Source) -> dict[str, int]:
    exact, alike = defaultdict(list), defaultdict(list)
    for position, name in enumerate(header):
        exact[name].append(position)
        alike[fold(name)].append(position)
    found = {}
    for name in names:
        positions = exact[name] or alike[fold(name)]
        if not positions:
            raise DataError(
                f"{source.name} has no column {name!r}. Nearest: {nearest(name, filter(None, header))}."
            )
        if len(positions) > 1:
            same = listed(header[i] for i in positions)
            raise DataError(f"{source.name} has more than one column {name!r} ({same}). Rename all but one.")
        found[name] = positions[0]
    return found


def chunks_of(raw: RawTable, positions: list[int]) -> Iterator[Any]:
    if raw.chunks:
        yield from raw.chunks(positions)
    # One flat list: keeping the rows' own lists would set off the garbage collector again and again.
    while values := [cells[position] for _, cells in islice(raw.rows, CHUNK_ROWS) for position in positions]:
        yield np.array(values, dtype=object).reshape(-1, len(positions)).T


def _respell(name: str, source: Source, raw: RawTable, values: list[str]) -> list[str | None]:
    trimmed = [_trim(value) for value in values]
    if trimmed != values:
        raw.notes.append(f"{source.name}: trimmed spaces around values of {name!r}.")
    where = f"Column {name!r} of {source.name}"
    try:
        plain = plain_numbers(trimmed, where, source.decimal, _mark(raw, trimmed))
    except UnclearNumber as doubt:
        plain = plain_numbers(trimmed, where, None, mark_of_counts(trimmed))
        raw.unclear.setdefault(name, str(doubt))
    if changed := next((pair for pair in zip(trimmed, plain, strict=True) if pair[0] != pair[1]), None):
        raw.notes.append(f"{source.name}: read numbers such as {changed[0]!r} in {name!r} as {changed[1]}.")
    return [value or None for value in plain]


def _mark(raw: RawTable, values: list[str]) -> str | None:
    """The decimal mark for a column whose own values prove none, or None if there is no telling."""
    elsewhere = raw.marks
    if any("," in value for value in values):
        return next(iter(elsewhere)) if len(elsewhere) == 1 and raw.delimiter else None
    if raw.delimiter is None or elsewhere == {"."} or (not elsewhere and raw.delimiter != ";"):
        return "."
    return "," if elsewhere == {","} and raw.delimiter == ";" else None


def _trim(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ").strip().strip("\ufeff\u200b").strip())
