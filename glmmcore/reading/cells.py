"""Read the cells of one or many inputs into one table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.columns import Layout, find_columns
from glmmcore.reading.contents import column_names, missing_column, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import Table, column_position, row_name_column, warn_of_totals
from glmmcore.reading.labels import Labels, read_labels
from glmmcore.reading.repeats import check_repeats
from glmmcore.reading.reshape.libraries import described, find_libraries, joint_codes
from glmmcore.reading.reshape.tally import LIBRARY, Cells, parse_counts, tally
from glmmcore.reading.reshape.wide import melt, read_wide
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import (
    Column,
    ColumnBuilder,
    equal_numbers,
    fold,
    recode,
    spell,
    whole_numbers_alike,
)

A_CELL_A_ROW = Layout()


def read_cells(
    sources: Sequence[Source],
    columns: Sequence[str],
    layout: Layout = A_CELL_A_ROW,
    labels: Labels | None = None,
) -> Cells:
    """The distinct rows of `columns` over all inputs, and the number of cells in each."""
    names = [name for name in dict.fromkeys(columns) if name != layout.count]
    parts = [_read_file(source, names, layout, labels) for source in sources]
    cells = _combine(parts, names)
    if not cells.counts.sum():
        raise DataError(f"There are no cells in {', '.join(source.name for source in sources[:3])}.")
    alike = tuple(
        f"Column {name!r} has both {'; '.join(pairs[:5])}, kept apart. If they are one, spell them alike."
        for name in names
        if (pairs := equal_numbers(cells.table[name].values))
    )
    return replace(cells, warnings=cells.warnings + alike + check_repeats(sources, parts))


def _read_file(source: Source, names: list[str], layout: Layout, labels: Labels | None) -> Cells:
    given = {name: spell(source.columns[name]) for name in names if name in source.columns}
    wanted = [name for name in names if name not in given and (labels is None or name != labels[0])]
    types: list[str] = []
    counts: np.ndarray | None
    if layout.cell_types:
        wide, types = read_wide(source, layout.cell_types, layout.named)
        table, counts = _read_wide(source, wide, types, wanted, layout)
    else:
        table, counts = _read_long(source, wanted, layout)
    if not is_anndata(source):
        table = warn_of_totals(table, source.name, layout.cell_type if types else None)
    rows, warnings = len(table.frame), table.warnings
    read = {name: table.frame[name].values for name in wanted}
    if labels is not None:
        read[labels[0]] = read_labels(labels, source, rows)
    for name, value in given.items():
        read[name] = recode(np.zeros(rows, dtype=np.int8), [value])
        if name in table.header:
            table = table.noting(
                f"{source.name}: its own column {name!r} was replaced by the config's {value!r}."
            )
    if not rows:
        warnings += (f"{source.name} has no cells.",)
    columns, libraries = {name: read[name] for name in names}, pd.DataFrame()
    if layout.ids and types:
        samples = np.arange(len(wide.frame))
        columns[LIBRARY] = np.repeat(samples, len(types))
        libraries = described(
            {name: each.values for name, each in wide.frame.drop(columns=types).items()}, samples
        )
    elif layout.ids:
        columns[LIBRARY], libraries = _libraries(source, read, wanted, counts, layout)
    if len(libraries):
        libraries = libraries.assign(**{name: spell(value) or "" for name, value in source.columns.items()})
    cells = tally(columns, counts, layout.follows_cells)
    file = {"location": source.name, **table.file, "cells": int(cells.counts.sum()), "columns": table.header}
    found = {"notes": table.notes, "warnings": warnings, "libraries": libraries, "cell_types": tuple(types)}
    return replace(cells, files=(file,), **found)


def _libraries(
    source: Source, read: dict[str, Column], wanted: list[str], counts: np.ndarray | None, layout: Layout
) -> tuple[np.ndarray, pd.DataFrame]:
    """A remote file is asked for no column that the config does not name."""
    labels = read[layout.cell_type]
    samples = np.zeros(len(labels), dtype=np.int32)
    ids = [read[name] for name in layout.ids if name in read]
    if (
        source.is_remote
        or not len(labels)
        or not all(isinstance(each, pd.Categorical) for each in (labels, *ids))
    ):
        return samples, pd.DataFrame()
    for column in ids:
        samples = joint_codes(samples, pd.Categorical(column).codes)
    skipped = {fold(name) for name in (layout.donor, layout.cell_type, layout.count) if name}
    expected = [*wanted, *filter(None, [layout.count])]
    return find_libraries(
        source, expected, skipped, samples, pd.Categorical(labels).codes.astype(np.int32) + 1, counts
    )


def _read_long(source: Source, wanted: list[str], layout: Layout) -> tuple[Table, np.ndarray | None]:
    """A row is one cell, or `count` cells."""
    wanted = [*wanted, *filter(None, [layout.count])]
    if is_anndata(source):
        table = read_columns(source, wanted)
    elif not wanted:
        raise DataError(f"The config gives every column of {source.name} itself: nothing is left to read.")
    else:
        header = column_names(source, wanted)
        found = find_columns(source, header, wanted, layout)
        table = read_columns(source, list(found.values()), wanted, has_counts=True)
        table.refuse_unclear(column for name, column in found.items() if name != layout.count)
        table = _renamed(table, found, source)
        for name, column in found.items():
            if column != name and table.frame[name].is_unique:  # row numbers or barcodes, and no ids
                raise missing_column(source, name, header)
    if layout.count is None:
        return table, None
    return table, parse_counts(table.frame[layout.count].values, f"Column {layout.count!r} of {source.name}")


def _read_wide(
    source: Source, wide: Table, types: list[str], wanted: list[str], layout: Layout
) -> tuple[Table, np.ndarray]:
    header = tuple(dict.fromkeys([*wide.frame.columns.drop(types), layout.cell_type]))
    found = find_columns(source, header, wanted, layout)
    table, counts = melt(wide, types, layout.cell_type, found.values(), source.name)
    return _renamed(replace(table, header=header), found, source), counts


def _renamed(table: Table, found: dict[str, str], source: Source) -> Table:
    """Only the columns that were found, under the config's names."""
    header, columns = [str(name) for name in table.frame], {}
    for name, column in found.items():
        column = header[column_position(column, header, source)]
        columns[name] = table.frame[column].values
        if column != name:
            what = "the row names" if column == row_name_column(table.header) else f"column {column!r}"
            table = table.noting(f"{source.name}: took {what} as {name!r}.")
    return replace(table, frame=pd.DataFrame(columns, copy=False))


def _combine(parts: list[Cells], names: list[str]) -> Cells:
    columns = {}
    respelled = False
    for name in names:
        column = parts[0].table[name].values
        if len(parts) > 1:
            builder = ColumnBuilder(f"Column {name!r}")
            for part in parts:
                builder.add(part.table[name].values)
            column = builder.finish()
        columns[name] = whole_numbers_alike(column)
        respelled |= columns[name].dtype != column.dtype
    if len(parts) == 1 and not respelled:
        return parts[0]
    libraries = pd.DataFrame()
    if LIBRARY in parts[0].table:  # each file numbers its own from 0
        starts = np.cumsum([0, *(part.table[LIBRARY].to_numpy().max(initial=0) + 1 for part in parts[:-1])])
        pairs = list(zip(parts, starts, strict=True))
        columns[LIBRARY] = np.concatenate([part.table[LIBRARY] + start for part, start in pairs])
        tables = [
            part.libraries.set_axis(part.libraries.index + start)
            for part, start in pairs
            if len(part.libraries)
        ]
        libraries = pd.concat(tables, join="inner") if tables else libraries
    whole = tally(
        columns, np.concatenate([part.counts for part in parts]), any(part.rows.size for part in parts)
    )
    firsts = np.cumsum([0, *(len(part.table) for part in parts[:-1])])
    return replace(
        whole,
        rows=whole.rows[
            np.concatenate([part.rows + first for part, first in zip(parts, firsts, strict=True)])
        ],
        notes=tuple(note for part in parts for note in part.notes),
        warnings=tuple(warning for part in parts for warning in part.warnings),
        files=tuple(file for part in parts for file in part.files),
        libraries=libraries,
        cell_types=tuple(dict.fromkeys(name for part in parts for name in part.cell_types)),
    )
