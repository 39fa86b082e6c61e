"""Read a table of cells, counts or donors from CSV, TSV, xlsx, Parquet, Feather or one of R's files."""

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

from glmmcore.errors import DataError, closest_names
from glmmcore.reading.formats.delimited import open_delimited
from glmmcore.reading.formats.detection import detect_format, is_anndata, is_r_file
from glmmcore.reading.formats.rows import RawTable
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.read_errors import explain_read_errors
from glmmcore.reading.sources import Source, resolve_table
from glmmcore.reading.text.numerals import AmbiguousNumber, decimal_mark_of_counts, standardise_numbers
from glmmcore.reading.text.values import (
    ROW_NAMES,
    ColumnBuilder,
    TooManyValues,
    category_order,
    fold,
    listed,
)

CHUNK_ROWS = 50_000  # rows of text that are parsed at a time. A rule of thumb: more would take more memory
TOTAL = re.compile(r"(.* |sub)?totals?( cells)?:?|sum|all cells", re.IGNORECASE)  # the label of a total
# What R, readr and pandas call a first column that had no name.
ROW_NAME_HEADERS = (ROW_NAMES, "Unnamed: 0", "...1", "X", "rowname", "Row.names")
PANDAS_INDEX = "__index_level_0__"  # what pandas calls an unnamed index in Parquet and Feather


@dataclass(frozen=True)
class Table:
    """The columns that were read from one input, with what was learnt while reading them."""

    frame: pd.DataFrame  # each column is a `values.Column`
    header: tuple[str, ...]  # every column of the file, read or not
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    file: dict[str, Any] = field(default_factory=dict)  # its format, bytes and version
    orders: dict[str, list[str]] = field(default_factory=dict)  # each column's categories, as it stores them
    matrix: tuple[str, ...] = ()  # the columns that came from an AnnData's X
    # Columns with numbers such as 1,134, which were read as thousands on the assumption that they are
    # counts. Each has the message with which it is refused if it is used as anything else.
    ambiguous_numbers: dict[str, str] = field(default_factory=dict)

    def noting(self, note: str) -> Self:
        """The table with one more note."""
        return replace(self, notes=(*self.notes, note))

    def refuse_ambiguous_numbers(self, names: Iterable[str]) -> None:
        """Refuse ambiguous numbers in the named columns. They are not counts, so 1,134 may be a fraction."""
        folded_names = set(map(fold, names))
        for name, message in self.ambiguous_numbers.items():
            if fold(name) in folded_names:
                raise AmbiguousNumber(message)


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
    """The named columns, whatever their letter case in the file.

    By default it reads all but the columns of text with too many distinct values, such as barcodes.

    `table` is a `Source`, a path or an entry of the config. `expected` is as for `table_header`.

    With `has_counts`, a 1,134 that could be a fraction is read as thousands. The caller must then pass the
    columns that it uses as anything but counts to `Table.refuse_ambiguous_numbers`.
    """
    source = resolve_table(table, "the table")
    with open_table(source, expected or columns or ()) as raw:
        header = tuple(name for name in raw.header if name)
        positions = column_positions(header if columns is None else columns, raw.header, source)
        for name, position in positions.items():
            if raw.header[position] != name:
                raw.notes.append(f"{source.name}: took column {raw.header[position]!r} as {name!r}.")
        frame, orders = _read_frame(source, raw, positions, skip_barcodes=columns is None)
    if positions and frame.empty:
        raise DataError(f"{source.name} has a header but no rows.")
    notes = tuple(dict.fromkeys(raw.notes))
    result = Table(
        frame, header, notes, tuple(raw.warnings), _file_info(source), orders, ambiguous_numbers=raw.ambiguous
    )
    if not has_counts:
        result.refuse_ambiguous_numbers(frame.columns)
    return result


def _read_frame(
    source: Source, raw: RawTable, positions: dict[str, int], skip_barcodes: bool
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The columns at these positions, and the stored order of each one's categories.

    A column of text with too many distinct values is left out if `skip_barcodes` is set, and else refused.
    """
    builders = {
        name: ColumnBuilder(f"Column {name!r} of {source.name}", partial(_clean_values, name, source, raw))
        for name in positions
    }
    orders: dict[str, list[str]] = {}
    for chunk in column_chunks(raw, list(positions.values())):
        for name, values in zip(positions, chunk, strict=True):
            orders.setdefault(name, category_order(values))
            if name not in builders:
                continue
            try:
                builders[name].add(values)
            except TooManyValues:
                if not skip_barcodes:
                    raise
                del builders[name]
    return pd.DataFrame({name: builder.finish() for name, builder in builders.items()}, copy=False), orders


def _file_info(source: Source) -> dict[str, Any]:
    """What the report says of a local table: its format and size."""
    path = Path(source.location)
    size = None if path.is_dir() else path.stat().st_size
    file_format = copy_of(source).kind if is_r_file(source) else detect_format(source.location)
    return {"format": file_format, "bytes": size, "version": None}


def has_column(header: Sequence[str], name: str) -> bool:
    """Whether the header has the name, regardless of case and spacing."""
    return name in header or fold(name) in map(fold, header)


def row_name_column(header: Sequence[str]) -> str | None:
    """The column that holds the row names, or None if there is none."""
    if ROW_NAMES in header:
        return ROW_NAMES
    return header[0] if header and header[0] in ROW_NAME_HEADERS else None


def describe_column(column: str, header: Sequence[str]) -> str:
    """The column as a message refers to it: "the row names", or "column 'age'"."""
    return "the row names" if column == row_name_column(header) else f"column {column!r}"


def warn_of_totals(table: Table, file_name: str, skipped: str | None = None) -> Table:
    """The table with a warning for each column in which some rows are labelled as totals.

    The column `skipped` is not searched. It is for the cell types of a table that was wide.
    """
    warnings = list(table.warnings)
    for name, column in table.frame.select_dtypes("category").items():
        if name == skipped:
            continue
        totals = [level for level in column.cat.categories if TOTAL.fullmatch(level)]
        if totals:
            warnings.append(
                f"{file_name} has {listed(totals, 3)} in {name!r}. If such rows add up others, delete them: "
                "they were read as data."
            )
    return replace(table, warnings=tuple(warnings))


@contextmanager
def open_table(source: Source, expected: Sequence[str]) -> Iterator[RawTable]:
    """Open a table of any format, and find its header. An AnnData is refused."""
    file_format = detect_format(source.location)
    if is_anndata(source):
        description = f"an {copy_of(source).kind} object" if file_format == "r" else "an AnnData file"
        raise DataError(f"{source.name} is {description}. A table is needed: CSV, TSV, xlsx or Parquet.")
    with explain_read_errors(source.name):
        if file_format == "r":
            converted = copy_of(source)
            yield _open_arrow(str(converted.path), "feather", converted.notes)
        elif file_format in ("parquet", "feather"):
            yield _open_arrow(source.location, file_format, notes=[])
        elif file_format == "xlsx":
            from glmmcore.reading.formats.workbook import open_workbook  # openpyxl is slow to import

            with open_workbook(source, expected) as raw:
                yield _with_clean_header(raw)
        else:
            with open_delimited(source, expected) as raw:
                yield _with_clean_header(raw)


def _open_arrow(location: str, file_format: str, notes: list[str]) -> RawTable:
    from glmmcore.reading.formats.arrow import ArrowTable  # pyarrow.dataset is slow to import

    table = ArrowTable(location, file_format)
    header = [ROW_NAMES if name == PANDAS_INDEX else _trim(name) for name in table.names]
    return RawTable(header, head=[], rows=iter(()), notes=notes, read_chunks=table.chunks)


def _with_clean_header(raw: RawTable) -> RawTable:
    """The same table, with its names trimmed, and a name for each column that has values but no name.

    Such a column is the row names if it comes first. Elsewhere it is numbered, so that it is not overlooked.
    """
    raw.header = [_trim(name) for name in raw.header]
    is_first = True
    for position, name in enumerate(raw.header):
        if not name and any(fields[position].strip() for _, fields in raw.head if position < len(fields)):
            raw.header[position] = ROW_NAMES if is_first else f"[column {position + 1}]"
        if raw.header[position]:
            is_first = False
    return raw


def column_position(name: str, header: list[str], source: Source) -> int:
    """`column_positions` for one name."""
    return column_positions([name], header, source)[name]


def column_positions(names: Iterable[str], header: list[str], source: Source) -> dict[str, int]:
    """Each name's position in the header, by an exact match or else regardless of case and spacing.

    A name that matches no column, or several, is refused.
    """
    by_name = defaultdict(list)
    by_folded_name = defaultdict(list)
    for position, name in enumerate(header):
        by_name[name].append(position)
        by_folded_name[fold(name)].append(position)
    positions = {}
    for name in names:
        matches = by_name[name] or by_folded_name[fold(name)]
        if not matches:
            raise DataError(
                f"{source.name} has no column {name!r}. Nearest: {closest_names(name, filter(None, header))}."
            )
        if len(matches) > 1:
            duplicates = listed(header[position] for position in matches)
            raise DataError(
                f"{source.name} has more than one column {name!r} ({duplicates}). Rename all but one."
            )
        positions[name] = matches[0]
    return positions


def column_chunks(raw: RawTable, positions: list[int]) -> Iterator[Any]:
    """For each chunk of the table's rows, an array of values for each of the columns at these positions."""
    if raw.read_chunks:
        yield from raw.read_chunks(positions)
        return
    while True:
        # One flat list: keeping a list for each row would set off the garbage collector again and again.
        values = [fields[position] for _, fields in islice(raw.rows, CHUNK_ROWS) for position in positions]
        if not values:
            return
        yield np.array(values, dtype=object).reshape(-1, len(positions)).T


def _clean_values(name: str, source: Source, raw: RawTable, values: list[str]) -> list[str | None]:
    """A column's distinct values, trimmed and with standard numbers. Any change is noted in `raw`."""
    trimmed = [_trim(value) for value in values]
    if trimmed != values:
        raw.notes.append(f"{source.name}: trimmed spaces around values of {name!r}.")
    where = f"Column {name!r} of {source.name}"
    try:
        cleaned = standardise_numbers(trimmed, where, source.decimal, _likely_decimal_mark(raw, trimmed))
    except AmbiguousNumber as error:
        # Read them as counts for now. `Table.refuse_ambiguous_numbers` raises if they are something else.
        cleaned = standardise_numbers(trimmed, where, None, decimal_mark_of_counts(trimmed))
        raw.ambiguous.setdefault(name, str(error))
    for before, after in zip(trimmed, cleaned, strict=True):
        if before != after:
            raw.notes.append(f"{source.name}: read numbers such as {before!r} in {name!r} as {after}.")
            break
    return [value or None for value in cleaned]


def _likely_decimal_mark(raw: RawTable, values: list[str]) -> str | None:
    """The decimal mark that the rest of the file suggests for a column, or None if there is no telling.

    A column without commas is taken to have a decimal point, unless it is in delimited text that has decimal
    commas elsewhere. Nor is a point assumed where the delimiter is a semicolon, since spreadsheets use that
    in countries with a decimal comma.
    """
    file_marks = raw.proven_decimal_marks
    is_delimited_text = raw.delimiter is not None
    if any("," in value for value in values):
        return next(iter(file_marks)) if is_delimited_text and len(file_marks) == 1 else None
    if not is_delimited_text or file_marks == {"."}:
        return "."
    if raw.delimiter == ";":
        return "," if file_marks == {","} else None
    return None if file_marks else "."


def _trim(text: str) -> str:
    """The text without the spaces and invisible characters around it, in Unicode's composed form."""
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ").strip().strip("\ufeff\u200b").strip())
