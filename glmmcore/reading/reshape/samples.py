"""An AnnData of samples by cell types, as scCODA and pertpy make: `X` holds counts of cells."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.errors import DataError
from glmmcore.reading.annotated.matrix import Matrix
from glmmcore.reading.annotated.obs import StoredColumns, read_names
from glmmcore.reading.annotated.stores import Store, open_store
from glmmcore.reading.contents import tabulate
from glmmcore.reading.formats.tables import Table
from glmmcore.reading.memory import FrameColumns
from glmmcore.reading.reshape.wide import MOST_TYPES
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import ROW_NAMES, ColumnBuilder, Columns

MOST_SAMPLES = 20_000
MOST_ROWS_AN_ID, MOST_UNNAMED_SAMPLES = 20, 2_000


class _Part(NamedTuple):
    """An AnnData, or one modality of a MuData."""

    obs: Columns
    var_names: list[str]
    load: Any  # gives the row names and X


def read_samples(source: Source, cell_types: Sequence[str] = ()) -> Table:
    """`obs` with a column for each type beside it. Of a MuData, the modality that has those types."""
    with _parts(source) as (parts, file):
        parts = [
            each for each in parts if len(each.obs) <= MOST_SAMPLES and 1 < len(each.var_names) <= MOST_TYPES
        ]
        parts.sort(key=lambda each: (-len(set(cell_types) & set(each.var_names)), len(each.obs)))
        table = tabulate(parts[0].obs, None, source, file) if parts else None
        if table is None:
            raise _holds_cells(source)
        types, (row_names, counts) = parts[0].var_names, parts[0].load()
    if not cell_types and not has_samples(table.frame.assign(**{ROW_NAMES: row_names})):
        raise _holds_cells(source)
    if len({*types, *table.frame}) < len(types) + table.frame.shape[1]:
        raise DataError(
            f"A cell type of {source.name} shares its name with another, or with a column of `obs`."
        )
    columns = {
        name: ColumnBuilder(f"{name!r} in {source.name}").add(values).finish()
        for name, values in zip([ROW_NAMES, *types], [row_names, *counts.T], strict=True)
    }
    frame = pd.DataFrame({ROW_NAMES: columns.pop(ROW_NAMES), **table.frame, **columns})
    return replace(table, frame=frame, header=tuple(frame), matrix=tuple(types))


def _holds_cells(source: Source) -> DataError:
    return DataError(
        f"{source.name} holds cells by genes, and not samples by cell types. "
        "Remove `cell_types`, and set `cell_type` to the column of labels."
    )


def has_samples(rows: pd.DataFrame) -> bool:
    """Whether rows could be samples, and not cells: few for each id, with no labels or barcodes."""
    ids = vocabulary.ranked(rows, vocabulary.IDS)
    most = MOST_ROWS_AN_ID * max(rows[name].nunique() for name in ids) if ids else MOST_UNNAMED_SAMPLES
    has_barcodes = any(re.search("[ACGT]{10}", str(value)) for value in rows[:1].to_numpy().ravel())
    has_labels = vocabulary.ranked(rows, vocabulary.CELL_TYPE[:3])
    return len(rows) <= min(most, MOST_SAMPLES) and not has_barcodes and not has_labels


@contextmanager
def _parts(source: Source) -> Iterator[tuple[list[_Part], dict[str, Any]]]:
    if source.data is not None:
        parts = [
            _Part(FrameColumns(each.obs, source.name), list(each.var_names), partial(_in_memory, each))
            for each in getattr(source.data, "mod", {"": source.data}).values()
            if each.X is not None
        ]
        yield parts, {"format": "memory", "bytes": None, "version": None}
        return
    with open_store(source) as store:
        stores = [each for each in store.modalities().values() or [store] if each.has_matrix]
        parts = [
            _Part(StoredColumns(each.part("obs")), _names(each, "var").tolist(), partial(_stored, each))
            for each in stores
            if len(each.part("var")) <= MOST_TYPES
        ]
        yield parts, store.record


def _names(store: Store, part: str) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=object), *read_names(store.part(part))])


def _in_memory(data: Any) -> tuple[np.ndarray, np.ndarray]:
    counts = data.X[:]
    return np.asarray(data.obs_names, dtype=object), counts.toarray() if sparse.issparse(counts) else counts


def _stored(store: Store) -> tuple[np.ndarray, np.ndarray]:
    matrix = Matrix("X", store.root["X"], store.part("var"))
    blocks = [block for _, block in matrix.blocks()]
    return _names(store, "obs"), (sparse.hstack if matrix.by_gene else sparse.vstack)(blocks).toarray()
