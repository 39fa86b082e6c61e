"""Read the cells of one or many files into one table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.abundance.reading.columns import missing_column
from glmmcore.abundance.reading.formats import detect_format, is_anndata
from glmmcore.abundance.reading.labels import Labels, read_labels
from glmmcore.abundance.reading.obs import read_column
from glmmcore.abundance.reading.repeats import check_repeats
from glmmcore.abundance.reading.sources import Source
from glmmcore.abundance.reading.stores import open_store
from glmmcore.abundance.reading.tables import has_column, read_table
from glmmcore.abundance.reading.tally import Cells, parse_counts, tally
from glmmcore.abundance.reading.values import (
    Column,
    ColumnBuilder,
    equal_numbers,
    recode,
    spell,
    whole_numbers_alike,
)
from glmmcore.errors import DataError

__all__ = ["Cells", "cells_from_frame", "read_cells"]

COUNT_NAMES = ("count", "counts", "n", "n_cells", "ncells", "cells", "cell_count", "freq")


def read_cells(
    sources: Sequence[Source], columns: Sequence[str], count: str | None = None, labels: Labels | None = None
) -> Cells:
    """The distinct rows of `columns` over all files. A row of a file is one cell, or `count` cells."""
    names = [name for name in dict.fromkeys(columns) if name != count]
    parts = [_read_file(source, names, count, labels) for source in sources]
    cells = _combine(parts, names)
    if not cells.counts.sum():
        raise DataError(f"There are no cells in {', '.join(source.name for source in sources[:3])}.")
    alike = tuple(
        f"Column {name!r} has both {'; '.join(pairs[:5])}, kept apart. If they are one, spell them alike."
        for name in names
        if (pairs := equal_numbers(cells.table[name].values))
    )
    return replace(cells, warnings=cells.warnings + alike + check_repeats(sources, parts))


def cells_from_frame(frame: pd.DataFrame, columns: Sequence[str], count: str | None = None) -> Cells:
    """The same table from `adata.obs`, or from a DataFrame of cells or counts."""
    names = [name for name in dict.fromkeys(columns) if name != count]
    read = frame_columns(frame, [*names, *filter(None, [count])], "The data")
    counts = parse_counts(read.pop(count), f"Column {count!r}") if count else None
    if frame.empty:
        raise DataError("The data has no rows.")
    return _combine([tally(read, counts)], names)


def frame_columns(frame: pd.DataFrame, names: Sequence[str], what: str) -> dict[str, Column]:
    header = [str(each) for each in frame.columns]
    for name in names:
        if name not in header:
            raise missing_column(Source(what), name, header)
        if header.count(name) > 1:
            raise DataError(f"{what} has more than one column {name!r}. Rename all but one.")
    return {
        name: ColumnBuilder(f"Column {name!r}").add(frame.iloc[:, header.index(name)].values).finish()
        for name in names
    }


def _read_file(source: Source, names: list[str], count: str | None, labels: Labels | None) -> Cells:
    given = {name: spell(source.columns[name]) for name in names if name in source.columns}
    wanted = [name for name in names if name not in given and (labels is None or name != labels[0])]
    wanted += [count] if count else []
    read, file, notes, warnings = (_read_anndata if is_anndata(source) else _read_sheet)(source, wanted)
    counts = parse_counts(read.pop(count), f"Column {count!r} of {source.name}") if count else None
    if labels is not None:
        read[labels[0]] = read_labels(labels, source, file["cells"])
    for name, value in given.items():
        read[name] = recode(np.zeros(file["cells"], dtype=np.int8), [value])
        if name in file["columns"]:
            notes.append(f"{source.name}: its own column {name!r} was replaced by the config's {value!r}.")
    if not count and not is_anndata(source):
        warnings += [
            f"{source.name} has a column {name!r}, yet each row was counted as one cell. "
            f"If it holds counts of cells, set `count: {name}`."
            for name in file["columns"]
            if has_column(COUNT_NAMES, name) and not has_column(names, name)
        ]
    if not file["cells"]:
        warnings.append(f"{source.name} has no cells.")
    cells = tally({name: read.pop(name) for name in names}, counts)
    file = {"location": source.name, **file, "cells": int(cells.counts.sum())}
    return replace(cells, notes=tuple(notes), warnings=tuple(warnings), files=(file,))


_Read = tuple[dict[str, Column], dict[str, Any], list[str], list[str]]  # columns, provenance, notes, warnings


def _read_anndata(source: Source, wanted: list[str]) -> _Read:
    with open_store(source) as store:
        obs = store.part("obs")
        for name in wanted:
            if name not in obs.names:
                raise missing_column(source, name, obs.names)
        file = {"format": store.format, "cells": len(obs), "bytes": store.size, "version": store.version}
        read = {name: read_column(obs, name) for name in wanted}
    warnings = []
    if source.is_remote and store.version is None:
        warnings.append(f"The server of {source.name} states no version: a change to the file may go unseen.")
    return read, {**file, "columns": obs.names}, [], warnings


def _read_sheet(source: Source, wanted: list[str]) -> _Read:
    if not wanted:
        raise DataError(f"The config gives every column of {source.name} itself: nothing is left to read.")
    table = read_table(source, wanted)
    file = {
        "format": detect_format(source.location),
        "cells": len(table.frame),
        "bytes": Path(source.location).stat().st_size,
        "version": None,
        "columns": list(table.header),
    }
    return {name: table.frame[name].values for name in wanted}, file, list(table.notes), list(table.warnings)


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
    return replace(
        tally(columns, np.concatenate([part.counts for part in parts])),
        notes=tuple(note for part in parts for note in part.notes),
        warnings=tuple(warning for part in parts for warning in part.warnings),
        files=tuple(file for part in parts for file in part.files),
    )
