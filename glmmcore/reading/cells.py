"""Read the cells of one or many inputs into one table of distinct rows, each with its number of cells.

Each input is read and tallied alone, so only one is ever in memory cell by cell. The tallies are then merged.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.columns import Layout, find_columns
from glmmcore.reading.contents import column_names, missing_column_error, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import Table, column_position, describe_column, warn_of_totals
from glmmcore.reading.labels import Labels, read_labels
from glmmcore.reading.repeats import check_repeats
from glmmcore.reading.reshape.libraries import find_libraries, joint_codes, library_columns
from glmmcore.reading.reshape.tally import LIBRARY, Cells, parse_counts, tally
from glmmcore.reading.reshape.wide import melt, read_wide
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import (
    Column,
    ColumnBuilder,
    as_text,
    constant_column,
    fold,
    numbers_spelled_twice,
    strip_decimal_zeros,
)

ONE_ROW_PER_CELL = Layout()


def read_cells(
    sources: Sequence[Source],
    columns: Sequence[str],
    layout: Layout = ONE_ROW_PER_CELL,
    labels: Labels | None = None,
) -> Cells:
    """The distinct rows of `columns` over all inputs, and the number of cells in each.

    With `labels`, one of the columns comes from marker labelling and not from the inputs.
    """
    names = [name for name in dict.fromkeys(columns) if name != layout.count]
    cells_by_file = [_read_file(source, names, layout, labels) for source in sources]
    cells = _merge_files(cells_by_file, names)
    if not cells.counts.sum():
        raise DataError(f"There are no cells in {', '.join(source.name for source in sources[:3])}.")
    warnings = list(cells.warnings)
    for name in names:
        pairs = numbers_spelled_twice(cells.table[name].values)
        if pairs:
            warnings.append(
                f"Column {name!r} has both {'; '.join(pairs[:5])}, kept apart. "
                "If they are one, spell them alike."
            )
    warnings += check_repeats(sources, cells_by_file)
    return replace(cells, warnings=tuple(warnings))


def _read_file(source: Source, names: list[str], layout: Layout, labels: Labels | None) -> Cells:
    """The tally of one input. A column comes from the config, from `labels`, or else from the input."""
    from_config = [name for name in names if name in source.columns]
    label_name = None if labels is None else labels[0]
    from_file = [name for name in names if name not in from_config and name != label_name]

    cell_types: list[str] = []  # those of a wide table
    counts: np.ndarray | None  # of the cells in each row, unless a row is one cell
    if layout.cell_types:
        wide, cell_types = read_wide(source, layout.cell_types, layout.named)
        table, counts = _wide_to_long(source, wide, cell_types, from_file, layout)
    else:
        table, counts = _read_long(source, from_file, layout)
    if not is_anndata(source):
        table = warn_of_totals(table, source.name, layout.cell_type if cell_types else None)

    n_rows = len(table.frame)
    values = {name: table.frame[name].values for name in from_file}
    if labels is not None:
        values[labels[0]] = read_labels(labels, source, n_rows)
    for name in from_config:
        value = as_text(source.columns[name])
        values[name] = constant_column(value, n_rows)
        if name in table.header:
            table = table.noting(
                f"{source.name}: its own column {name!r} was replaced by the config's {value!r}."
            )

    columns = {name: values[name] for name in names}
    libraries = pd.DataFrame()
    if layout.ids and cell_types:
        columns[LIBRARY], libraries = _libraries_of_wide(wide, cell_types)
    elif layout.ids:
        columns[LIBRARY], libraries = _libraries_of_long(source, values, from_file, counts, layout)
    if len(libraries):
        libraries = libraries.assign(**{name: as_text(value) or "" for name, value in source.columns.items()})

    cells = tally(columns, counts, layout.follows_cells)
    file = {"location": source.name, **table.file, "cells": int(cells.counts.sum()), "columns": table.header}
    return replace(
        cells,
        notes=table.notes,
        warnings=table.warnings if n_rows else (*table.warnings, f"{source.name} has no cells."),
        files=(file,),
        libraries=libraries,
        cell_types=tuple(cell_types),
    )


def _read_long(source: Source, names: list[str], layout: Layout) -> tuple[Table, np.ndarray | None]:
    """The named columns of a long input, and each row's number of cells, or None if a row is one cell."""
    names = _with_count_column(names, layout)
    table = read_columns(source, names) if is_anndata(source) else _read_long_table(source, names, layout)
    if layout.count is None:
        return table, None
    return table, parse_counts(table.frame[layout.count].values, f"Column {layout.count!r} of {source.name}")


def _with_count_column(names: list[str], layout: Layout) -> list[str]:
    return [*names, layout.count] if layout.count else names


def _read_long_table(source: Source, names: list[str], layout: Layout) -> Table:
    """The named columns of a long table, whose row names may stand in for the sample or the donor."""
    if not names:
        raise DataError(f"The config gives every column of {source.name} itself: nothing is left to read.")
    header = column_names(source, names)
    file_columns = find_columns(source, header, names, layout)
    table = read_columns(source, list(file_columns.values()), names, has_counts=True)
    table.refuse_ambiguous_numbers(column for name, column in file_columns.items() if name != layout.count)
    table = _select_and_rename(table, file_columns, source)
    for name, column in file_columns.items():
        # Row names that never repeat are row numbers or barcodes, and not the ids of samples.
        if column != name and table.frame[name].is_unique:
            raise missing_column_error(source, name, header)
    return table


def _wide_to_long(
    source: Source, wide: Table, cell_types: list[str], names: list[str], layout: Layout
) -> tuple[Table, np.ndarray]:
    """The named columns with a row for each sample and cell type, and the cells in each row."""
    header = tuple(dict.fromkeys([*wide.frame.columns.drop(cell_types), layout.cell_type]))
    file_columns = find_columns(source, header, names, layout)
    table, counts = melt(wide, cell_types, layout.cell_type, file_columns.values(), source.name)
    return _select_and_rename(replace(table, header=header), file_columns, source), counts


def _select_and_rename(table: Table, file_columns: dict[str, str], source: Source) -> Table:
    """The table with only these columns, under the config's names. `file_columns` is from `find_columns`."""
    header = [str(name) for name in table.frame]
    columns = {}
    for name, column in file_columns.items():
        column = header[column_position(column, header, source)]  # in the file's letter case
        columns[name] = table.frame[column].values
        if column != name:
            table = table.noting(f"{source.name}: took {describe_column(column, table.header)} as {name!r}.")
    return replace(table, frame=pd.DataFrame(columns, copy=False))


def _libraries_of_wide(wide: Table, cell_types: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each long row's library, and the libraries' columns. Each row of a wide table is one library."""
    libraries = np.arange(len(wide.frame))
    columns = {name: column.values for name, column in wide.frame.drop(columns=cell_types).items()}
    return np.repeat(libraries, len(cell_types)), library_columns(columns, libraries)


def _libraries_of_long(
    source: Source, values: dict[str, Column], from_file: list[str], counts: np.ndarray | None, layout: Layout
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's library, and the libraries' columns.

    The whole input counts as one library, with no columns, if its labels or ids are not categorical. So does
    a remote file, since finding its libraries would download columns that the config does not name.
    """
    labels = values[layout.cell_type]
    ids = [values[name] for name in layout.ids if name in values]
    samples = np.zeros(len(labels), dtype=np.int32)
    are_categorical = all(isinstance(column, pd.Categorical) for column in (labels, *ids))
    if source.is_remote or not len(labels) or not are_categorical:
        return samples, pd.DataFrame()
    for column in ids:
        samples = joint_codes(samples, pd.Categorical(column).codes)
    label_codes = pd.Categorical(labels).codes.astype(np.int32) + 1  # 0 for a missing label
    skipped = {fold(name) for name in (layout.donor, layout.cell_type, layout.count) if name}
    expected = _with_count_column(from_file, layout)
    return find_libraries(source, expected, skipped, samples, label_codes, counts)


def _merge_files(cells_by_file: list[Cells], names: list[str]) -> Cells:
    """One tally from those of the inputs, with an id of 1.0 in one input matched to 1 in another."""
    columns = {}
    has_respelled = False
    for name in names:
        column = _concatenate(cells_by_file, name)
        columns[name] = strip_decimal_zeros(column)
        has_respelled |= columns[name].dtype != column.dtype
    if len(cells_by_file) == 1 and not has_respelled:
        return cells_by_file[0]

    libraries = pd.DataFrame()
    if LIBRARY in cells_by_file[0].table:
        columns[LIBRARY], libraries = _merge_libraries(cells_by_file)
    counts = np.concatenate([cells.counts for cells in cells_by_file])
    merged = tally(columns, counts, with_rows=any(cells.rows.size for cells in cells_by_file))

    # Follow each input row to its file's tally, and from there to the merged one.
    offsets = _offsets([len(cells.table) for cells in cells_by_file])
    stacked_rows = [cells.rows + offset for cells, offset in zip(cells_by_file, offsets, strict=True)]
    return replace(
        merged,
        rows=merged.rows[np.concatenate(stacked_rows)],
        notes=tuple(note for cells in cells_by_file for note in cells.notes),
        warnings=tuple(warning for cells in cells_by_file for warning in cells.warnings),
        files=tuple(file for cells in cells_by_file for file in cells.files),
        libraries=libraries,
        cell_types=tuple(dict.fromkeys(name for cells in cells_by_file for name in cells.cell_types)),
    )


def _concatenate(cells_by_file: list[Cells], name: str) -> Column:
    """One column of all the inputs' tallies, end to end."""
    if len(cells_by_file) == 1:
        return cells_by_file[0].table[name].values
    builder = ColumnBuilder(f"Column {name!r}")
    for cells in cells_by_file:
        builder.add(cells.table[name].values)
    return builder.finish()


def _merge_libraries(cells_by_file: list[Cells]) -> tuple[np.ndarray, pd.DataFrame]:
    """The library of each row of the inputs' tallies, and the libraries' columns that all inputs share.

    Each input numbers its libraries from 0, so they are renumbered to run on from the previous input's.
    """
    offsets = _offsets([cells.table[LIBRARY].to_numpy().max(initial=0) + 1 for cells in cells_by_file])
    numbers = []
    tables = []
    for cells, offset in zip(cells_by_file, offsets, strict=True):
        numbers.append(cells.table[LIBRARY] + offset)
        if len(cells.libraries):
            tables.append(cells.libraries.set_axis(cells.libraries.index + offset))
    return np.concatenate(numbers), pd.concat(tables, join="inner") if tables else pd.DataFrame()


def _offsets(sizes: list[int]) -> np.ndarray:
    """Where each block starts, when blocks of these sizes are put end to end."""
    return np.cumsum([0, *sizes[:-1]])
