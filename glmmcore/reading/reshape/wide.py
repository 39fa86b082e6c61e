"""Read wide tables, which have a count for each sample and cell type, with either of those in the rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, closest_names
from glmmcore.reading.contents import column_names, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import Table, row_name_column
from glmmcore.reading.reshape.count_columns import (
    guess_types,
    has_numbers,
    holds_counts,
    no_counts_error,
    numeric_matrix,
    types_in_rows,
)
from glmmcore.reading.reshape.limits import MAX_CELL_TYPES, MAX_COLUMNS
from glmmcore.reading.reshape.margins import summary_rows
from glmmcore.reading.reshape.samples import read_samples
from glmmcore.reading.reshape.tally import parse_counts
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import (
    ROW_NAMES,
    Column,
    ColumnBuilder,
    fold,
    listed,
    recode,
    strip_decimal_zeros,
)

ALL_TYPES = ["all"]  # the config's `cell_types: all`, which asks us to find the columns of counts


def read_wide(source: Source, cell_types: Sequence[str], named: Collection[str]) -> tuple[Table, list[str]]:
    """The table with a row for each sample, and the names of its columns of counts.

    It is transposed if need be, and loses any rows of totals or means. The `named` columns have another role
    in the config.
    """
    table = _read_as_stored(source, cell_types)
    label_column = _column_of_cell_types(table, cell_types)
    if label_column is not None:
        table = transposed(table, label_column, source.name)
    if cell_types == ALL_TYPES:
        count_columns = guess_types(table, named)
        if len(count_columns) < 2:
            raise no_counts_error(table.frame, source.name)
        table = table.noting(f"{source.name}: took {listed(count_columns, 100)} as counts of cell types.")
    else:
        count_columns = list(cell_types)
        table = _rename_to_config_spelling(table, cell_types, source.name)
    check_cell_type_limit(count_columns, source.name)
    table.refuse_ambiguous_numbers(named)
    used = {*map(fold, [*count_columns, *named]), ROW_NAMES}
    unused_counts = [
        name for name in table.frame if fold(name) not in used and holds_counts(table.frame[name])
    ]
    if unused_counts:
        table = table.noting(f"{source.name}: {listed(unused_counts)} did not count as cell types.")
    return without_summary_rows(with_row_names(table), count_columns, source.name), count_columns


def _read_as_stored(source: Source, cell_types: Sequence[str]) -> Table:
    """Every column of the input, whichever way round it lies."""
    if is_anndata(source):
        return read_samples(source, () if cell_types == ALL_TYPES else cell_types)
    header = column_names(source, cell_types)
    check_column_limit(header, source.name)
    # If the cell types are in the rows, each row starts with one's name and could be taken for the header.
    # So the names guide the search for the header only if it has several of them.
    n_in_header = len(set(map(fold, header)) & set(map(fold, cell_types)))
    return read_columns(source, expected=cell_types if n_in_header > 1 else (), has_counts=True)


def check_column_limit(header: Sequence[str], file_name: str) -> None:
    """Refuse a table with too many columns, before any is read."""
    if len(header) > MAX_COLUMNS:
        raise DataError(
            f"{file_name} has {len(header):,} columns, and the limit is {MAX_COLUMNS:,}. If they are genes "
            "or cells, give a table of each cell's donor and label instead."
        )


def check_cell_type_limit(cell_types: Sequence[str], file_name: str) -> None:
    """Refuse a table with too many cell types."""
    if len(cell_types) > MAX_CELL_TYPES:
        raise DataError(
            f"{file_name} has counts of {len(cell_types):,} cell types, and the limit is {MAX_CELL_TYPES:,}. "
            "If they are genes, give a table of cell types instead. If not, pool the rarest."
        )


def _column_of_cell_types(table: Table, cell_types: Sequence[str]) -> str | None:
    """The column that names the cell types, if they are in the rows. None if they are in the header."""
    if cell_types == ALL_TYPES:
        return None if table.matrix else types_in_rows(table.frame)
    wanted = set(map(fold, cell_types))
    n_in_header = len(wanted & set(map(fold, table.frame)))
    if n_in_header == len(wanted):
        return None
    n_in_column = {}
    for name, column in table.frame.items():
        if isinstance(column.values, pd.Categorical):
            levels = pd.Categorical(strip_decimal_zeros(column.values)).categories
            n_in_column[name] = len(wanted & set(map(fold, levels)))
    best = max(n_in_column, key=n_in_column.__getitem__, default=None)
    return best if best and n_in_column[best] > n_in_header else None


def transposed(table: Table, label_column: str, file_name: str) -> Table:
    """The table with a column for each value of `label_column`, and a row for each numeric column."""
    frame = table.frame
    cell_types = strip_decimal_zeros(frame[label_column].values)
    if pd.isna(cell_types).any() or not pd.Series(cell_types).is_unique:
        raise DataError(
            f"{label_column!r} in {file_name} must name each cell type once, and has a gap or a repeat."
        )
    other_columns = [name for name in frame if name not in (label_column, ROW_NAMES)]
    samples = [name for name in other_columns if has_numbers(frame[name])]
    check_cell_type_limit(list(cell_types), file_name)
    counts_by_type = dict(zip(map(str, cell_types), frame[samples].astype(object).to_numpy(), strict=True))
    rows = {ROW_NAMES: np.array(samples, dtype=object), **counts_by_type}
    columns = {
        name: ColumnBuilder(f"Row {name!r} of {file_name}").add(row).finish() for name, row in rows.items()
    }
    note = f"{file_name}: its rows were taken as cell types, and its columns as samples."
    unread = [name for name in frame.columns.drop(samples) if name not in (label_column, ROW_NAMES)]
    if unread:
        note += f" {listed(unread)} held no counts, and went unread."
    return replace(table, frame=pd.DataFrame(columns), header=tuple(columns), orders={}).noting(note)


def _rename_to_config_spelling(table: Table, cell_types: Sequence[str], file_name: str) -> Table:
    """The table with its cell types in the config's letter case. One that it lacks is refused."""
    by_folded_name = defaultdict(list)
    for column in table.frame.columns.difference(cell_types):
        by_folded_name[fold(column)].append(column)
    new_names = {}
    for cell_type in cell_types:
        if cell_type in table.frame:
            continue
        matches = by_folded_name[fold(cell_type)]
        if len(matches) != 1:
            raise DataError(
                f"`cell_types` names {cell_type!r}, which is no column or row of {file_name}. "
                f"Nearest: {closest_names(cell_type, set(table.frame) - {ROW_NAMES})}."
            )
        new_names[matches[0]] = cell_type
        table = table.noting(f"{file_name}: took {matches[0]!r} as {cell_type!r}.")
    header = tuple(new_names.get(name, name) for name in table.header)
    return replace(table, frame=table.frame.rename(columns=new_names), header=header)


def with_row_names(table: Table) -> Table:
    """The table with a column of row names. If it has none, its rows are numbered from 1."""
    if row_name_column(table.header) is not None:
        return table
    numbers = ColumnBuilder(ROW_NAMES).add(np.arange(len(table.frame)) + 1).finish()
    frame = pd.DataFrame({ROW_NAMES: numbers, **table.frame})
    return replace(table, frame=frame, header=(ROW_NAMES, *table.header))


def without_summary_rows(table: Table, cell_types: Sequence[str], file_name: str) -> Table:
    """The table without any rows that are the sum, mean or the like of the others, with a warning if so."""
    frame = table.frame
    summaries = summary_rows(numeric_matrix(frame, cell_types))
    if not summaries:
        # The config's cell types may be too few to rule out a chance match. So try every column of counts,
        # as `init` does.
        all_counts = [
            name for name in frame if name in cell_types or (name != ROW_NAMES and holds_counts(frame[name]))
        ]
        summaries = summary_rows(numeric_matrix(frame, all_counts))
    if not summaries:
        return table
    names = sample_names(table)
    dropped = listed(names[row] for row in summaries)
    statistics = " and the ".join(summaries.values())
    message = f"{file_name}: the counts for {dropped} are the {statistics} of the others, and were left out."
    kept_rows = np.delete(np.arange(len(frame)), list(summaries))
    frame = pd.DataFrame({name: _take_rows(column.values, kept_rows) for name, column in frame.items()})
    return replace(table, frame=frame, warnings=(*table.warnings, message)).noting(message)


def _take_rows(column: Column, rows: np.ndarray) -> Column:
    return column[rows].remove_unused_categories() if isinstance(column, pd.Categorical) else column[rows]


def melt(
    table: Table, cell_types: Sequence[str], label_column: str, kept: Iterable[str], file_name: str
) -> tuple[Table, np.ndarray]:
    """The long table, with a row for each sample and cell type, and the count in each of its rows.

    It has the `kept` columns, and the cell types in a new column called `label_column`.
    """
    frame = table.frame
    row_phrases = [f"for sample {name!r}" for name in sample_names(table)]
    counts = np.column_stack(
        [parse_counts(frame[name].values, f"{name!r} in {file_name}", row_phrases) for name in cell_types]
    )
    sample_of_row = np.repeat(np.arange(len(frame)), len(cell_types))
    type_of_row = np.tile(np.arange(len(cell_types)), len(frame))
    kept_names = set(map(fold, kept))
    columns = {
        name: frame[name].values[sample_of_row]
        for name in frame.columns.drop(cell_types)
        if fold(name) in kept_names
    }
    columns[label_column] = recode(type_of_row, cell_types)
    return replace(table, frame=pd.DataFrame(columns)), counts.ravel()


def sample_names(table: Table) -> list[str]:
    """Each row's name in messages: from an id column, else a column of unique text, else the row names."""
    frame = table.frame
    id_columns = vocabulary.matching_names(frame, vocabulary.IDS)
    unique_text = (name for name in frame if not has_numbers(frame[name]) and frame[name].is_unique)
    column = next(chain(id_columns, unique_text), row_name_column(table.header))
    return list(map(str, frame[column]))
