"""The dense matrices and frames in the `obsm` of a file or of data in memory, and of each modality."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.errors import DataError
from glmmcore.reading.annotated.mudata import Modalities
from glmmcore.reading.annotated.obs import CHUNK_ROWS, read_column, stored_columns
from glmmcore.reading.annotated.stores import Annotations, Store, is_array, open_store
from glmmcore.reading.contents import open_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import Columns, numbers_of


@dataclass(frozen=True)
class Member:
    """One key of `obsm`. Its values are read only when they are asked for."""

    node: Any  # an array, a DataFrame or Annotations
    obs: Columns
    modality: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        node = self.node
        return (len(node), len(node.names)) if isinstance(node, Annotations) else node.shape

    @property
    def has_categories(self) -> bool:
        if isinstance(self.node, Annotations):
            return any(self.node.locate(name)[2] is not None for name in self.node.names)
        return isinstance(self.node, pd.DataFrame) and not self.node.select_dtypes("category").columns.empty

    def stored(self, most: int | None = None) -> np.ndarray:
        """Its rows, or only the first so many, as they are stored. What is no number is NaN."""
        node = self.node
        if isinstance(node, Annotations):
            columns = [numbers_of(read_column(node, name))[:most] for name in node.names]
            return np.column_stack(columns).astype(np.float32)
        if isinstance(node, pd.DataFrame) or node.dtype.kind not in "fiu":
            return as_numbers(pd.DataFrame(node[:most]))
        values = np.empty((min(most or node.shape[0], node.shape[0]), node.shape[1]), dtype=np.float32)
        for start in range(0, len(values), CHUNK_ROWS):
            rows = slice(start, min(start + CHUNK_ROWS, len(values)))
            values[rows] = node[rows]
        return values

    def read(self) -> np.ndarray:
        """A row for each of the input's cells. One that the modality lacks has NaN."""
        values = self.stored()
        if not isinstance(self.obs, Modalities):
            return values
        rows = self.obs.stored_rows(self.modality)
        if rows.max(initial=-1) >= len(values):
            raise DataError("An embedding of the MuData has fewer rows than it has cells. Write it again.")
        return np.vstack([values, np.full_like(values[:1], np.nan)])[rows]


@contextmanager
def open_obsm(source: Source) -> Iterator[dict[str, Member]]:
    """The members by key. A modality's is called as its columns are, such as `rna:X_pca`."""
    if not is_anndata(source):
        yield {}
    elif source.data is not None:
        parts = {None: source.data, **getattr(source.data, "mod", {})}
        with open_columns(source) as (obs, _):
            yield _members({modality: _in_memory(part.obsm) for modality, part in parts.items()}, obs)
    else:
        with open_store(source) as store:
            stores = [(None, store), *store.modalities().items()]
            yield _members({modality: _in_store(part) for modality, part in stores}, stored_columns(store))


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """The frame's values, with NaN for what is no number."""
    return frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=np.float32, na_value=np.nan)


def _members(nodes: Mapping[str | None, Mapping[str, Any]], obs: Columns) -> dict[str, Member]:
    return {
        key if modality is None else f"{modality}:{key}": Member(node, obs, modality)
        for modality, by_key in nodes.items()
        for key, node in by_key.items()
    }


def _in_memory(obsm: Mapping[str, Any]) -> dict[str, Any]:
    """An awkward array, as scirpy leaves, has no shape."""
    return {
        key: node
        for key, node in obsm.items()
        if len(getattr(node, "shape", ())) == 2 and not sparse.issparse(node)
    }


def _in_store(store: Store) -> dict[str, Any]:
    found = {}
    for key, node in store.members("obsm").items():
        if is_array(node) and len(node.shape) == 2:
            found[key] = node
        elif not is_array(node) and "dataframe" in str(node.attrs.get("encoding-type")):
            found[key] = Annotations(store, node)
    return found
