"""Read an AnnData of samples by cell types, as scCODA and pertpy make one: `X` holds counts of cells."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.annotated.obs import StoredColumns, read_names
from glmmcore.reading.annotated.stores import Store, StoredFrame, open_store
from glmmcore.reading.contents import read_open_columns
from glmmcore.reading.formats.tables import Table
from glmmcore.reading.memory import FrameColumns, memory_file_info
from glmmcore.reading.reshape.limits import MAX_CELL_TYPES, MAX_SAMPLES
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import ROW_NAMES, ColumnBuilder, Columns

# With more rows than these, the rows are taken for cells. Both are rules of thumb.
MAX_SAMPLES_PER_ID = 20  # for each distinct donor or sample id
MAX_SAMPLES_WITHOUT_IDS = 2_000  # in all, where no column is named like an id


class _Candidate(NamedTuple):
    """An AnnData, or one modality of a MuData, that may hold the counts."""

    obs: Columns
    var_names: list[str]
    load: Callable[[], tuple[np.ndarray, np.ndarray]]  # gives the row names and a dense X


def read_samples(source: Source, cell_types: Sequence[str] = ()) -> Table:
    """A wide table: the row names, `obs`, and a column of `X` for each cell type.

    Of a MuData it reads the modality that has the most of `cell_types`, and in a tie the one with fewest
    rows. An input that looks like cells by genes is refused. If `cell_types` are given, only its size is
    checked for that.
    """
    with _open_candidates(source) as (candidates, file_info):
        candidates = [candidate for candidate in candidates if _has_plausible_size(candidate)]
        if not candidates:
            raise _holds_cells_error(source)
        best = min(
            candidates,
            key=lambda candidate: (-len(set(cell_types) & set(candidate.var_names)), len(candidate.obs)),
        )
        obs = read_open_columns(best.obs, None, source, file_info)
        row_names, counts = best.load()
    if not cell_types and not has_samples(obs.frame.assign(**{ROW_NAMES: row_names})):
        raise _holds_cells_error(source)
    if len({*best.var_names, *obs.frame}) < len(best.var_names) + obs.frame.shape[1]:
        raise DataError(
            f"A cell type of {source.name} shares its name with another, or with a column of `obs`."
        )
    columns = {
        name: ColumnBuilder(f"{name!r} in {source.name}").add(values).finish()
        for name, values in zip([ROW_NAMES, *best.var_names], [row_names, *counts.T], strict=True)
    }
    frame = pd.DataFrame({ROW_NAMES: columns.pop(ROW_NAMES), **obs.frame, **columns})
    return replace(obs, frame=frame, header=tuple(frame), matrix=tuple(best.var_names))


def _has_plausible_size(candidate: _Candidate) -> bool:
    return len(candidate.obs) <= MAX_SAMPLES and 1 < len(candidate.var_names) <= MAX_CELL_TYPES


def _holds_cells_error(source: Source) -> DataError:
    return DataError(
        f"{source.name} holds cells by genes, and not samples by cell types. "
        "Remove `cell_types`, and set `cell_type` to the column of labels."
    )


def has_samples(frame: pd.DataFrame) -> bool:
    """Whether the rows could be samples, and not cells: few for each id, with no cell labels or barcodes."""
    id_columns = vocabulary.matching_names(frame, vocabulary.IDS)
    if id_columns:
        max_rows = MAX_SAMPLES_PER_ID * max(frame[name].nunique() for name in id_columns)
    else:
        max_rows = MAX_SAMPLES_WITHOUT_IDS
    first_row = frame[:1].to_numpy().ravel()
    has_barcodes = any(re.search("[ACGT]{10}", str(value)) for value in first_row)
    has_labels = bool(vocabulary.matching_names(frame, vocabulary.CELL_TYPE[:3]))
    return len(frame) <= min(max_rows, MAX_SAMPLES) and not has_barcodes and not has_labels


@contextmanager
def _open_candidates(source: Source) -> Iterator[tuple[list[_Candidate], dict[str, Any]]]:
    """The AnnData, or each modality, that has an `X`; and what the report says of the file."""
    if source.data is not None:
        objects = source.data.mod.values() if hasattr(source.data, "mod") else [source.data]
        candidates = [
            _Candidate(
                FrameColumns(data.obs, source.name), list(data.var_names), partial(_load_from_memory, data)
            )
            for data in objects
            if data.X is not None
        ]
        yield candidates, memory_file_info()
        return
    with open_store(source) as root:
        candidates = []
        for store in root.modalities().values() or [root]:
            if store.has_matrix and len(store.part("var")) <= MAX_CELL_TYPES:
                obs = StoredColumns(store.part("obs"))
                var_names = _index_of(store.part("var")).tolist()
                candidates.append(_Candidate(obs, var_names, partial(_load_from_store, store)))
        yield candidates, root.file_info


def _index_of(table: StoredFrame) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=object), *read_names(table)])


def _load_from_memory(data: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy import sparse  # slow to import, and few inputs need it

    counts = data.X[:]
    return np.asarray(data.obs_names, dtype=object), counts.toarray() if sparse.issparse(counts) else counts


def _load_from_store(store: Store) -> tuple[np.ndarray, np.ndarray]:
    from scipy import sparse  # slow to import, and few inputs need it

    from glmmcore.reading.annotated.matrix import Matrix  # it imports scipy.sparse too

    matrix = Matrix("X", store.root["X"], store.part("var"))
    blocks = [block for _, block in matrix.blocks()]
    stack = sparse.hstack if matrix.by_gene else sparse.vstack
    return _index_of(store.part("obs")), stack(blocks).toarray()
