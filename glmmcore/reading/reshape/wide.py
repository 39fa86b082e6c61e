"""Wide tables: a count for each sample and cell type, with either of them in the rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, nearest
from glmmcore.reading.contents import column_names, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import Table, row_name_column
from glmmcore.reading.reshape.count_columns import (
    guess_types,
    has_numbers,
    holds_counts,
    no_counts,
    types_in_rows,
)
from glmmcore.reading.reshape.margins import summary_rows
from glmmcore.reading.reshape.tally import parse_counts
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import (
    ROW_NAMES,
    Column,
    ColumnBuilder,
    fold,
    listed,
    numbers_of,
    recode,
    whole_numbers_alike,
)

ALL = ["all"]
MOST_TYPES = 2_000
MOST_COLUMNS = 20_000  # which may be samples, where the types are in the rows


def read_wide(source: Source, cell_types: Sequence[str], named: Collection[str]) -> tuple[Table, list[str]]:
    """The table with a row a sample, and its columns of counts. `named` columns have another role."""
    if is_anndata(source):
        from glmmcore.reading.reshape.samples import read_samples

        table = read_samples(source, () if cell_types == ALL else cell_types)
    else:
        # A type's name at the start of a row must not make that row the header.
        header = column_names(source, cell_types)
        check_header(header, source.name)
        in_header = len(set(map(fold, header)) & set(map(fold, cell_types)))
        table = read_columns(source, expected=cell_types if in_header > 1 else (), has_counts=True)
    if (column := _column_of_types(table, cell_types)) is not None:
        table = transposed(table, column, source.name)
    if cell_types == ALL:
        types = guess_types(table, named)
        if len(types) < 2:
            raise no_counts(table.frame, source.name)
        table = table.noting(f"{source.name}: took {listed(types, 100)} as counts of cell types.")
    else:
        table, types = _with_names(table, cell_types, source.name), list(cell_types)
    check_width(types, source.name)
    table.refuse_unclear(named)
    used = {*map(fold, [*types, *named]), ROW_NAMES}
    if unused := [name for name in table.frame if fold(name) not in used and holds_counts(table.frame[name])]:
        table = table.noting(f"{source.name}: {listed(unused)} did not count as cell types.")
    return without_summary_rows(with_row_names(table), types, source.name), types


def check_header(header: Sequence[str], file: str) -> None:
    if len(header) > MOST_COLUMNS:
        raise DataError(
            f"{file} has {len(header):,} columns, and the limit is {MOST_COLUMNS:,}. If they are genes or "
            "cells, give a table of each cell's donor and label instead."
        )


def check_width(types: Sequence[str], file: str) -> None:
    if len(types) > MOST_TYPES:
        raise DataError(
            f"{file} has counts of {len(types):,} cell types, and the limit is {MOST_TYPES:,}. If they are "
            "genes, give a table of cell types instead. If not, pool the rarest."
        )


def with_row_names(table: Table) -> Table:
    """Samples that have no names are numbered."""
    if row_name_column(table.header) is not None:
        return table
    numbers = ColumnBuilder(ROW_NAMES).add(np.arange(len(table.frame)) + 1).finish()
    frame = pd.DataFrame({ROW_NAMES: numbers, **table.frame})
    return replace(table, frame=frame, header=(ROW_NAMES, *table.header))


def without_summary_rows(table: Table, types: Sequence[str], file: str) -> Table:
    frame = table.frame
    # A few columns may not prove what all of them do, as `init` saw before it left some out.
    whole = [name for name in frame if name in types or (name != ROW_NAMES and holds_counts(frame[name]))]
    found = _summary_rows(frame, types) or _summary_rows(frame, whole)
    if not found:
        return table
    names = listed(sample_names(table)[at] for at in found)
    what = " and the ".join(found.values())
    text = f"{file}: the counts for {names} are the {what} of the others, and were left out."
    others = np.delete(np.arange(len(frame)), list(found))
    frame = pd.DataFrame({name: _rows(column.values, others) for name, column in frame.items()})
    return replace(table, frame=frame, warnings=(*table.warnings, text)).noting(text)


def _summary_rows(frame: pd.DataFrame, names: Sequence[str]) -> dict[int, str]:
    return summary_rows(np.column_stack([numbers_of(frame[name].values) for name in names]))


def melt(
    table: Table, types: Sequence[str], cell_type: str, kept: Iterable[str], file: str
) -> tuple[Table, np.ndarray]:
    """A row for each sample and type, with the `kept` columns, and its count."""
    frame, samples = table.frame, [f"for sample {name!r}" for name in sample_names(table)]
    counts = np.column_stack(
        [parse_counts(frame[name].values, f"{name!r} in {file}", samples) for name in types]
    )
    rows, kept = np.repeat(np.arange(len(frame)), len(types)), set(map(fold, kept))
    long = {name: frame[name].values[rows] for name in frame.columns.drop(types) if fold(name) in kept}
    long[cell_type] = recode(np.tile(np.arange(len(types)), len(frame)), types)
    return replace(table, frame=pd.DataFrame(long)), counts.ravel()


def sample_names(table: Table) -> list[str]:
    """Each row, as a message names it."""
    frame = table.frame
    texts = (name for name in frame if not has_numbers(frame[name]) and frame[name].is_unique)
    column = next(chain(vocabulary.ranked(frame, vocabulary.IDS), texts, [row_name_column(table.header)]))
    return list(map(str, frame[column]))


def transposed(table: Table, column: str, file: str) -> Table:
    """Each value of `column` becomes a column, and the other columns' names become the row names."""
    frame = table.frame
    types = whole_numbers_alike(frame[column].values)
    if pd.isna(types).any() or not pd.Series(types).is_unique:
        raise DataError(f"{column!r} in {file} must name each cell type once, and has a gap or a repeat.")
    samples = [name for name in frame if name not in (column, ROW_NAMES) and has_numbers(frame[name])]
    check_width(list(types), file)
    grid = frame[samples].astype(object).to_numpy()
    rows = {ROW_NAMES: np.array(samples, dtype=object), **dict(zip(map(str, types), grid, strict=True))}
    columns = {name: ColumnBuilder(f"Row {name!r} of {file}").add(row).finish() for name, row in rows.items()}
    note = f"{file}: its rows were taken as cell types, and its columns as samples."
    if others := [name for name in frame.columns.drop(samples) if name not in (column, ROW_NAMES)]:
        note += f" {listed(others)} held no counts, and went unread."
    return replace(table, frame=pd.DataFrame(columns), header=tuple(columns), orders={}).noting(note)


def _column_of_types(table: Table, cell_types: Sequence[str]) -> str | None:
    if cell_types == ALL:
        return None if table.matrix else types_in_rows(table.frame)
    wanted = set(map(fold, cell_types))
    if wanted <= set(map(fold, table.frame)):
        return None
    found = {
        name: len(wanted & set(map(fold, pd.Categorical(whole_numbers_alike(column.values)).categories)))
        for name, column in table.frame.items()
        if isinstance(column.values, pd.Categorical)
    }
    best = max(found, key=found.__getitem__, default=None)
    return best if best and found[best] > len(wanted & set(map(fold, table.frame))) else None


def _with_names(table: Table, names: Sequence[str], file: str) -> Table:
    """The types spelled as in the config, whatever their letter case in the table."""
    renamed, alike_names = {}, defaultdict(list)
    for each in table.frame.columns.difference(names):
        alike_names[fold(each)].append(each)
    for name in names:
        if name not in table.frame:
            alike = alike_names[fold(name)]
            if len(alike) != 1:
                raise DataError(
                    f"`cell_types` names {name!r}, which is no column or row of {file}. "
                    f"Nearest: {nearest(name, set(table.frame) - {ROW_NAMES})}."
                )
            renamed[alike[0]] = name
            table = table.noting(f"{file}: took {alike[0]!r} as {name!r}.")
    header = tuple(renamed.get(name, name) for name in table.header)
    return replace(table, frame=table.frame.rename(columns=renamed), header=header)


def _rows(column: Column, rows: np.ndarray) -> Column:
    return column[rows].remove_unused_categories() if isinstance(column, pd.Categorical) else column[rows]
