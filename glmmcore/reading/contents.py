"""The columns of any input, alike for a table, an AnnData or MuData file, and data in memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from glmmcore.errors import DataError, nearest
from glmmcore.reading.annotated.mudata import Disagreement, Modalities
from glmmcore.reading.formats.detection import is_anndata, is_r_file
from glmmcore.reading.formats.tables import Table, has_column, read_table, table_header
from glmmcore.reading.memory import FrameColumns
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import ROW_NAMES, Columns, TooManyValues


def column_names(source: Source, expected: Sequence[str] = ()) -> list[str]:
    """From the header alone. Any `expected` names help to find a table's header."""
    if _is_table_file(source):
        return table_header(source, expected)
    with open_columns(source) as (columns, _):
        return columns.names


def holds(source: Source, header: Sequence[str], name: str) -> bool:
    """Only in a file that people type may a name differ in letter case."""
    return name in header or (_is_table_file(source) and has_column(header, name))


def missing_column(source: Source, name: str, names: Sequence[str]) -> DataError:
    choices = dict.fromkeys(each for each in (*names, *source.columns) if each != ROW_NAMES)
    hint = f"Nearest: {nearest(name, choices)}." if choices else "It has no columns at all."
    return DataError(f"{source.name} has no column {name!r}. {hint}")


def read_columns(
    source: Source,
    names: Sequence[str] | None = None,
    expected: Sequence[str] = (),
    has_counts: bool = False,
) -> Table:
    """The named columns. By default, all but those of barcodes. For `has_counts`, see `read_table`."""
    if _is_table_file(source):
        return read_table(source, names, expected, has_counts)
    with open_columns(source) as (columns, file):
        return tabulate(columns, names, source, file)


def tabulate(columns: Columns, names: Sequence[str] | None, source: Source, file: dict[str, Any]) -> Table:
    read, orders, offered = {}, {}, set(columns.names)
    for name in columns.names if names is None else names:
        if name not in offered:
            raise missing_column(source, name, columns.names)
        try:
            read[name], orders[name] = columns.read(name), columns.categories(name)
        except (TooManyValues, Disagreement):
            if names is not None:
                raise
    if names is None and isinstance(columns, Modalities):  # `rna:label` only repeats a plain `label`
        read = {name: values for name, values in read.items() if name.partition(":")[2] not in read}
    notes = copy_of(source).notes if is_r_file(source) else []
    warnings = []
    if isinstance(columns, Modalities) and (gone := len(columns.own) - len(columns)):
        notes.append(f"{source.name}: left out {gone:,} of the cells in its `obs`, which no modality has.")
    if source.is_remote and file["version"] is None:
        warnings.append(f"The server of {source.name} states no version: a change to the file may go unseen.")
    frame = pd.DataFrame(read, pd.RangeIndex(len(columns)), copy=False)
    return Table(frame, tuple(columns.names), tuple(notes), tuple(warnings), file, orders)


@contextmanager
def open_columns(source: Source) -> Iterator[tuple[Columns, dict[str, Any]]]:
    """The `obs` of a store, or data in memory, with what the report says of the file."""
    if source.data is None:
        from glmmcore.reading.annotated.obs import stored_columns
        from glmmcore.reading.annotated.stores import open_store

        with open_store(source) as store:
            yield stored_columns(store), store.record
        return
    data, file = source.data, {"format": "memory", "bytes": None, "version": None}
    if isinstance(data, pd.DataFrame):
        yield FrameColumns(data, source.name, has_row_names=True), file
    elif hasattr(data, "mod"):
        parts = {
            key: (FrameColumns(each.obs, source.name), data.obsmap.get(key)) for key, each in data.mod.items()
        }
        yield Modalities(FrameColumns(data.obs, source.name), parts, source.name), file
    else:
        yield FrameColumns(data.obs, source.name), file


def _is_table_file(source: Source) -> bool:
    return source.data is None and not is_anndata(source)
