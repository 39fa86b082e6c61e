"""A quick look at a local input's columns: evenly spaced rows, with their values just as they are stored.

It serves the checks of columns that the config does not name, which need neither every row nor clean values.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.annotated.columns import open_columns
from glmmcore.reading.annotated.mudata import MuDataColumns
from glmmcore.reading.annotated.stores import StoredFrame, is_array, open_store
from glmmcore.reading.formats.detection import is_table_file
from glmmcore.reading.formats.tables import column_chunks, open_table
from glmmcore.reading.sources import Source

NamedColumns = Iterator[tuple[str, Any]]  # each column's name and values
NameFilter = Callable[[str], bool]


def glance(source: Source, expected: Sequence[str], is_wanted: NameFilter, step: int) -> NamedColumns:
    """The name and every `step`th value of each wanted column. `expected` names help to find a header.

    A column that cannot be read is skipped. The config does not name it, so it must not stop a run.
    """
    if is_table_file(source):
        yield from _from_table_file(source, expected, is_wanted, step)
        return
    with open_columns(source) as (columns, _):
        if isinstance(columns, MuDataColumns):
            yield from _from_mudata(columns, is_wanted, step)
            return
    if source.data is None:
        yield from _from_store(source, is_wanted, step)
    else:
        frame = source.data if isinstance(source.data, pd.DataFrame) else source.data.obs
        yield from _from_frame(frame, is_wanted, step)


def _from_table_file(
    source: Source, expected: Sequence[str], is_wanted: NameFilter, step: int
) -> NamedColumns:
    """`glance` for a table file, in one pass over it."""
    with open_table(source, expected) as raw:
        positions = [position for position, name in enumerate(raw.header) if name and is_wanted(name)]
        if not positions:
            return
        if raw.read_chunks is None:  # rows of text can be skipped before they are gathered into chunks
            raw.rows = islice(raw.rows, 0, None, step)
            step = 1
        chunks = []
        n_rows_seen = 0
        for chunk in column_chunks(raw, positions):
            first_kept = -n_rows_seen % step
            chunks.append([pd.Series(values[first_kept::step]) for values in chunk])
            n_rows_seen += len(chunk[0])
    for position, *pieces in zip(positions, *chunks, strict=True):
        values = pd.concat(pieces).values
        if _are_scalars(values):
            yield raw.header[position], values


def _from_mudata(columns: MuDataColumns, is_wanted: NameFilter, step: int) -> NamedColumns:
    """`glance` for a MuData. It gives only categorical columns, since others are slow to match by cell."""
    for name in filter(is_wanted, columns.names):
        repeats_plain_name = name.partition(":")[2] in columns.names  # as `rna:label` mostly repeats `label`
        with suppress(DataError):
            if not repeats_plain_name and columns.categories(name):
                yield name, columns.read(name)[::step]


def _from_frame(frame: pd.DataFrame, is_wanted: NameFilter, step: int) -> NamedColumns:
    """`glance` for a DataFrame, whose named index levels count as columns."""
    frame = frame.iloc[::step]
    index = frame.index
    index_columns = [(name, index.get_level_values(level)) for level, name in enumerate(index.names) if name]
    for name, column in [*index_columns, *frame.items()]:
        if is_wanted(str(name)) and _are_scalars(column.values):
            yield str(name), column.values


def _from_store(source: Source, is_wanted: NameFilter, step: int) -> NamedColumns:
    """`glance` for an AnnData file."""
    with open_store(source) as store:
        obs = store.part("obs")
        for name in filter(is_wanted, obs.names):
            with suppress(DataError, IndexError, KeyError):
                yield name, _read_every_nth(obs, name, step)


def _read_every_nth(obs: StoredFrame, name: str, step: int) -> Any:
    """Every `step`th value of a stored column, with its categories looked up and its mask applied."""
    stored = obs.locate(name)
    if stored.values.shape != (len(obs),):
        raise DataError(name)
    values = np.asarray(stored.values[::step])
    if values.dtype.kind not in "biu":  # pandas cannot hash every type of text or float
        values = values.astype(object)
    if stored.categories is not None:
        categories = stored.categories if is_array(stored.categories) else stored.categories["values"]
        levels = np.array([*np.atleast_1d(categories[()]), None], dtype=object)
        return levels[np.maximum(values, -1)]  # any negative code is a missing value
    if stored.mask is None:
        return values
    return pd.Series(values, dtype=object).mask(np.asarray(stored.mask[::step], bool)).values


def _are_scalars(values: Any) -> bool:
    """Whether the values can define groups. A DataFrame's entries may be lists, which cannot."""
    is_mixed = pd.api.types.infer_dtype(values).startswith("mixed")
    return not is_mixed or all(map(pd.api.types.is_hashable, values))
