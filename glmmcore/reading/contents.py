"""List and read the columns of any input: a table file, an AnnData or MuData file, or data in memory."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from glmmcore.errors import DataError, closest_names
from glmmcore.reading.annotated.columns import open_columns
from glmmcore.reading.annotated.mudata import ModalitiesDisagree, MuDataColumns
from glmmcore.reading.formats.detection import is_r_file, is_table_file
from glmmcore.reading.formats.tables import Table, has_column, read_table, table_header
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import ROW_NAMES, Columns, TooManyValues


def column_names(source: Source, expected: Sequence[str] = ()) -> list[str]:
    """The input's column names, without reading values. Any `expected` ones help to find a table's header."""
    if is_table_file(source):
        return table_header(source, expected)
    with open_columns(source) as (columns, _):
        return columns.names


def input_has_column(source: Source, header: Sequence[str], name: str) -> bool:
    """Whether the input has the column. Case is ignored only in a table file, since people type those."""
    return name in header or (is_table_file(source) and has_column(header, name))


def missing_column_error(source: Source, name: str, available: Sequence[str]) -> DataError:
    """The error for a column that the input lacks, which suggests the nearest of the available names."""
    choices = dict.fromkeys(column for column in (*available, *source.columns) if column != ROW_NAMES)
    hint = f"Nearest: {closest_names(name, choices)}." if choices else "It has no columns at all."
    return DataError(f"{source.name} has no column {name!r}. {hint}")


def read_columns(
    source: Source,
    names: Sequence[str] | None = None,
    expected: Sequence[str] = (),
    has_counts: bool = False,
) -> Table:
    """The named columns, or by default all of them. For `expected` and `has_counts`, see `read_table`.

    The default leaves out a column of text with too many distinct values, such as barcodes, and a column on
    which the modalities of a MuData disagree. Naming such a column is an error.
    """
    if is_table_file(source):
        return read_table(source, names, expected, has_counts)
    with open_columns(source) as (columns, file_info):
        return read_open_columns(columns, names, source, file_info)


def read_open_columns(
    columns: Columns, names: Sequence[str] | None, source: Source, file_info: dict[str, Any]
) -> Table:
    """The named columns of an open `obs` or DataFrame.

    If `names` is None, it reads every column but those that raise TooManyValues or ModalitiesDisagree.
    A modality's `rna:label` is then left out too, if a plain `label` was read.
    """
    available = set(columns.names)
    values = {}
    category_orders = {}
    for name in columns.names if names is None else names:
        if name not in available:
            raise missing_column_error(source, name, columns.names)
        try:
            column = columns.read(name)
            category_orders[name] = columns.categories(name)
            values[name] = column
        except (TooManyValues, ModalitiesDisagree):
            if names is not None:
                raise

    notes = copy_of(source).notes if is_r_file(source) else []
    if isinstance(columns, MuDataColumns):
        if names is None:  # `rna:label` only repeats a plain `label`
            values = {name: column for name, column in values.items() if name.partition(":")[2] not in values}
        n_dropped = len(columns.shared_obs) - len(columns)
        if n_dropped:
            notes.append(
                f"{source.name}: left out {n_dropped:,} of the cells in its `obs`, which no modality has."
            )
    warnings = []
    if source.is_remote and file_info["version"] is None:
        warnings.append(f"The server of {source.name} states no version: a change to the file may go unseen.")
    frame = pd.DataFrame(values, pd.RangeIndex(len(columns)), copy=False)
    return Table(frame, tuple(columns.names), tuple(notes), tuple(warnings), file_info, category_orders)
