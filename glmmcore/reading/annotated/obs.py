"""Read one column of a stored `obs` or `var` as a `Column`, decoding its categories and missing values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.annotated.mudata import Modality, MuDataColumns
from glmmcore.reading.annotated.stores import Store, StoredFrame, is_array
from glmmcore.reading.text.values import Column, ColumnBuilder, Columns, as_text, hash_texts, recode
from glmmcore.values import R_MISSING

CHUNK_ROWS = 250_000  # rows that are read at a time. A rule of thumb: more would take more memory


class StoredColumns:
    """A stored `obs` or `var` as `Columns`."""

    def __init__(self, table: StoredFrame) -> None:
        self._table = table
        self.names = table.names

    def __len__(self) -> int:
        return len(self._table)

    def read(self, name: str) -> Column:
        return read_column(self._table, name)

    def categories(self, name: str) -> list[str]:
        categories = self._table.locate(name).categories
        if categories is None:
            return []
        return [str(as_text(level)) for chunk in _category_chunks(categories) for level in chunk]

    def hashed_row_names(self) -> np.ndarray:
        return hash_texts(read_names(self._table))


def stored_columns(store: Store) -> Columns:
    """The cells' columns: those of `obs` and, for a MuData, those of each modality's `obs` too."""
    obs = StoredColumns(store.part("obs"))
    obsmaps = store.members("obsmap")
    modalities = {
        key: Modality(StoredColumns(modality.part("obs")), obsmaps.get(key))
        for key, modality in store.modalities().items()
    }
    return MuDataColumns(obs, modalities, store.name) if modalities else obs


def read_column(table: StoredFrame, name: str) -> Column:
    """One whole column. One of the wrong length, or with invalid codes, is refused."""
    where = f"Column {name!r} of {table.store.name}"
    values, mask, categories = table.locate(name)
    if values.shape != (len(table),):
        raise DataError(f"{where} has shape {values.shape}, for {len(table):,} rows. Write the file again.")
    if categories is None:
        return _build_column(_chunks(values, mask), where)
    levels = _build_column(_category_chunks(categories), where)
    codes = np.asarray(values[:])
    if codes.dtype.kind == "i" and codes.dtype.itemsize >= 4:  # smaller integers cannot hold R's NA
        codes[codes == R_MISSING] = -1
    if not _are_valid_codes(codes, len(levels)):
        raise DataError(f"{where} has codes outside its {len(levels)} categories. Write the file again.")
    # A last entry is appended for the code -1, which is a missing value.
    if isinstance(levels, pd.Categorical):
        return recode(np.append(levels.codes, np.int8(-1))[codes], list(levels.categories))
    return np.append(levels, np.nan)[codes]


def _are_valid_codes(codes: np.ndarray, n_levels: int) -> bool:
    if codes.dtype.kind not in "iu":
        return False
    return not len(codes) or bool(codes.min() >= -1 and codes.max() < n_levels)


def read_names(table: StoredFrame, name: str | None = None) -> Iterator[np.ndarray]:
    """Barcodes or gene names as chunks of text, from the named column or by default from the index.

    Unlike `read_column`, it sets no limit on the number of distinct values. A missing name is empty text.
    """
    values, mask, categories = table.locate(name)
    if categories is None:
        chunks = _chunks(values, mask)
    else:
        levels = np.concatenate([*_category_chunks(categories), np.array([None])])
        chunks = (levels[codes] for codes in _chunks(values, None))
    for chunk in chunks:
        yield np.array([as_text(value) or "" for value in chunk], dtype=object)


def _build_column(chunks: Iterator[np.ndarray], where: str) -> Column:
    builder = ColumnBuilder(where)
    for chunk in chunks:
        builder.add(chunk)
    return builder.finish()


def _category_chunks(categories: Any) -> Iterator[np.ndarray]:
    """A column's categories in chunks. They may be stored as an array, a nullable array or a lone scalar."""
    if not is_array(categories):
        return _chunks(categories["values"], categories["mask"])
    return _chunks(categories if categories.shape else np.atleast_1d(categories[()]), None)


def _chunks(values: Any, mask: Any) -> Iterator[np.ndarray]:
    """A stored array in chunks, with NaN wherever the mask, if there is one, is set."""
    for start in range(0, values.shape[0], CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        chunk = np.asarray(values[rows])
        yield chunk if mask is None else _masked(chunk, np.asarray(mask[rows], dtype=bool))


def _masked(chunk: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """The values with NaN for the missing ones."""
    if not is_missing.any():
        return chunk
    if chunk.dtype.metadata:  # an HDF5 enum, whose names a plain conversion would lose
        chunk = np.asarray(ColumnBuilder("An enum").add(chunk).finish(), dtype=object)
    chunk = chunk.astype(chunk.dtype if chunk.dtype.kind == "f" else object)
    chunk[is_missing] = np.nan
    return chunk
