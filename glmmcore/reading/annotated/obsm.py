"""The dense matrices and data frames in `obsm`, where embeddings are kept, of a file or of data in memory."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.errors import DataError
from glmmcore.reading.annotated.columns import open_columns
from glmmcore.reading.annotated.mudata import MuDataColumns
from glmmcore.reading.annotated.obs import CHUNK_ROWS, read_column, stored_columns
from glmmcore.reading.annotated.stores import Store, StoredFrame, is_array, open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import Columns, numbers_of


@dataclass(frozen=True)
class ObsmEntry:
    """One matrix or data frame of `obsm`. Its values are read only when they are asked for."""

    node: Any  # an array in memory or in a file, a DataFrame, or `StoredFrame`
    obs: Columns  # the cells of the whole input
    modality: str | None = None  # None unless it belongs to one modality of a MuData

    @property
    def shape(self) -> tuple[int, int]:
        node = self.node
        return (len(node), len(node.names)) if isinstance(node, StoredFrame) else node.shape

    @property
    def has_categories(self) -> bool:
        """Whether it is a data frame with a categorical column."""
        if isinstance(self.node, StoredFrame):
            return any(self.node.locate(name).categories is not None for name in self.node.names)
        return isinstance(self.node, pd.DataFrame) and not self.node.select_dtypes("category").columns.empty

    def read_stored_rows(self, max_rows: int | None = None) -> np.ndarray:
        """Its rows in their stored order, up to `max_rows`, as floats. Anything but a number is NaN."""
        node = self.node
        if isinstance(node, StoredFrame):
            columns = [numbers_of(read_column(node, name))[:max_rows] for name in node.names]
            return np.column_stack(columns).astype(np.float32)
        if isinstance(node, pd.DataFrame) or node.dtype.kind not in "fiu":
            return as_numbers(pd.DataFrame(node[:max_rows]))
        n_rows, n_columns = node.shape
        if max_rows:
            n_rows = min(n_rows, max_rows)
        values = np.empty((n_rows, n_columns), dtype=np.float32)
        for start in range(0, n_rows, CHUNK_ROWS):  # so that no whole copy is held in double precision
            rows = slice(start, min(start + CHUNK_ROWS, n_rows))
            values[rows] = node[rows]
        return values

    def read(self) -> np.ndarray:
        """A row for each of the input's cells. A cell that the modality lacks has NaN."""
        values = self.read_stored_rows()
        if not isinstance(self.obs, MuDataColumns):
            return values
        rows = self.obs.stored_rows(self.modality)
        if rows.max(initial=-1) >= len(values):
            raise DataError("An embedding of the MuData has fewer rows than it has cells. Write it again.")
        missing_row = np.full_like(values[:1], np.nan)  # for the row -1
        return np.vstack([values, missing_row])[rows]


@contextmanager
def open_obsm(source: Source) -> Iterator[dict[str, ObsmEntry]]:
    """The entries of `obsm` by key, or none for a table. A modality's key has a prefix, as in `rna:X_pca`."""
    if not is_anndata(source):
        yield {}
    elif source.data is not None:
        objects = {None: source.data, **getattr(source.data, "mod", {})}
        with open_columns(source) as (obs, _):
            nodes = {modality: _nodes_in_memory(data.obsm) for modality, data in objects.items()}
            yield _entries(nodes, obs)
    else:
        with open_store(source) as root:
            stores = [(None, root), *root.modalities().items()]
            nodes = {modality: _nodes_in_store(store) for modality, store in stores}
            yield _entries(nodes, stored_columns(root))


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """The frame's values as floats, with NaN for anything but a number."""
    return frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=np.float32, na_value=np.nan)


def _entries(nodes_by_modality: Mapping[str | None, Mapping[str, Any]], obs: Columns) -> dict[str, ObsmEntry]:
    entries = {}
    for modality, nodes in nodes_by_modality.items():
        prefix = "" if modality is None else f"{modality}:"
        for key, node in nodes.items():
            entries[prefix + key] = ObsmEntry(node, obs, modality)
    return entries


def _nodes_in_memory(obsm: Mapping[str, Any]) -> dict[str, Any]:
    """The dense matrices and data frames. An awkward array, such as scirpy adds, has no shape."""
    return {
        key: node
        for key, node in obsm.items()
        if len(getattr(node, "shape", ())) == 2 and not sparse.issparse(node)
    }


def _nodes_in_store(store: Store) -> dict[str, Any]:
    """The dense matrices and data frames."""
    nodes = {}
    for key, node in store.members("obsm").items():
        if is_array(node):
            if len(node.shape) == 2:
                nodes[key] = node
        elif "dataframe" in str(node.attrs.get("encoding-type")):
            nodes[key] = StoredFrame(store, node)
    return nodes
