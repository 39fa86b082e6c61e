"""Read one column of `obs` or `var`, with the values that anndata would give."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.annotated.mudata import Modalities
from glmmcore.reading.annotated.stores import Annotations, Store, is_array
from glmmcore.reading.text.values import Column, ColumnBuilder, Columns, hashed, recode, spell
from glmmcore.values import R_MISSING

CHUNK_ROWS = 250_000


class StoredColumns:
    def __init__(self, table: Annotations) -> None:
        self._table, self.names = table, table.names

    def __len__(self) -> int:
        return len(self._table)

    def read(self, name: str) -> Column:
        return read_column(self._table, name)

    def categories(self, name: str) -> list[str]:
        categories = self._table.locate(name)[2]
        chunks = () if categories is None else _chunks(*_values_and_mask(categories))
        return [str(spell(each)) for chunk in chunks for each in chunk]

    def hashed_names(self) -> np.ndarray:
        return hashed(read_names(self._table))


def stored_columns(store: Store) -> Columns:
    """Those of the cells: in `obs`, and for a MuData in each modality's too."""
    own = StoredColumns(store.part("obs"))
    maps = store.members("obsmap")
    parts = {
        key: (StoredColumns(each.part("obs")), maps.get(key)) for key, each in store.modalities().items()
    }
    return Modalities(own, parts, store.name) if parts else own


def read_column(table: Annotations, name: str) -> Column:
    where = f"Column {name!r} of {table.store.name}"
    values, mask, categories = table.locate(name)
    if values.shape != (len(table),):
        raise DataError(f"{where} has shape {values.shape}, for {len(table):,} rows. Write the file again.")
    if categories is None:
        return _build(values, mask, where)
    levels = _build(*_values_and_mask(categories), where)
    codes = np.asarray(values[:])
    if codes.dtype.kind == "i" and codes.dtype.itemsize >= 4:
        codes[codes == R_MISSING] = -1
    if codes.dtype.kind not in "iu" or (len(codes) and not -1 <= codes.min() <= codes.max() < len(levels)):
        raise DataError(f"{where} has codes outside its {len(levels)} categories. Write the file again.")
    if isinstance(levels, pd.Categorical):
        return recode(np.append(levels.codes, np.int8(-1))[codes], list(levels.categories))
    return np.append(levels, np.nan)[codes]


def read_names(table: Annotations, name: str | None = None) -> Iterator[np.ndarray]:
    """Barcodes or gene names in chunks, from the index or a column, however many are distinct."""
    values, mask, categories = table.locate(name)
    if categories is None:
        chunks = _chunks(values, mask)
    else:
        levels = np.concatenate([*_chunks(*_values_and_mask(categories)), np.array([None])])
        chunks = (levels[codes] for codes in _chunks(values, None))
    for chunk in chunks:
        yield np.array([spell(each) or "" for each in chunk], dtype=object)


def _values_and_mask(node: Any) -> tuple[Any, Any]:
    if not is_array(node):
        return node["values"], node["mask"]
    return (node if node.shape else np.atleast_1d(node[()])), None


def _build(values: Any, mask: Any, where: str) -> Column:
    builder = ColumnBuilder(where)
    for chunk in _chunks(values, mask):
        builder.add(chunk)
    return builder.finish()


def _chunks(values: Any, mask: Any) -> Iterator[np.ndarray]:
    for start in range(0, values.shape[0], CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        chunk = np.asarray(values[rows])
        if mask is not None and (hidden := np.asarray(mask[rows], dtype=bool)).any():
            if chunk.dtype.metadata:  # an enum, which a copy would turn into its numbers
                chunk = np.asarray(ColumnBuilder("An enum").add(chunk).finish(), dtype=object)
            chunk = chunk.astype(chunk.dtype if chunk.dtype.kind == "f" else object)
            chunk[hidden] = np.nan
        yield chunk
