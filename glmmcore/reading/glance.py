"""A quick look at a local input's columns: some rows, with their values just as they are stored."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.annotated.mudata import Modalities
from glmmcore.reading.annotated.stores import Annotations, is_array, open_store
from glmmcore.reading.contents import open_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import chunks_of, open_table
from glmmcore.reading.sources import Source

Glance = Iterator[tuple[str, Any]]


def glance(source: Source, expected: Sequence[str], is_wanted: Callable[[str], bool], step: int) -> Glance:
    """Every `step`th row of each wanted column. One that cannot be read is passed over: no key names it."""
    if source.data is None and not is_anndata(source):
        yield from _of_table(source, expected, is_wanted, step)
        return
    with open_columns(source) as (columns, _):
        if isinstance(columns, Modalities):
            # `rna:label` mostly repeats `label`, and only categories are quick to match by cell.
            for name in filter(is_wanted, columns.names):
                with suppress(DataError):
                    if name.partition(":")[2] not in columns.names and columns.categories(name):
                        yield name, columns.read(name)[::step]
            return
    if source.data is not None:
        yield from _of_frame(
            source.data if isinstance(source.data, pd.DataFrame) else source.data.obs, is_wanted, step
        )
        return
    with open_store(source) as store:
        obs = store.part("obs")
        for name in filter(is_wanted, obs.names):
            with suppress(DataError, IndexError, KeyError):
                yield name, _stored(obs, name, step)


def _of_table(source: Source, expected: Sequence[str], is_wanted: Callable[[str], bool], step: int) -> Glance:
    with open_table(source, expected) as raw:
        positions = [at for at, name in enumerate(raw.header) if name and is_wanted(name)]
        if not positions:
            return
        parts, start = [], 0
        if raw.chunks is None:
            raw.rows, step = islice(raw.rows, 0, None, step), 1
        for chunk in chunks_of(raw, positions):
            parts.append([pd.Series(values[-start % step :: step]) for values in chunk])
            start += len(chunk[0])
    for at, *pieces in zip(positions, *parts, strict=True):
        yield from _if_plain(raw.header[at], pd.concat(pieces).values)


def _of_frame(frame: pd.DataFrame, is_wanted: Callable[[str], bool], step: int) -> Glance:
    frame = frame.iloc[::step]
    levels = [(name, frame.index.get_level_values(at)) for at, name in enumerate(frame.index.names) if name]
    for name, values in [*levels, *frame.items()]:
        if is_wanted(str(name)):
            yield from _if_plain(str(name), values.values)


def _if_plain(name: str, values: Any) -> Glance:
    """A cell of a frame may hold a list, which no group is made of."""
    if not pd.api.types.infer_dtype(values).startswith("mixed") or all(map(pd.api.types.is_hashable, values)):
        yield name, values


def _stored(obs: Annotations, name: str, step: int) -> Any:
    values, mask, categories = obs.locate(name)
    if values.shape != (len(obs),):
        raise DataError(name)
    some = np.asarray(values[::step])
    if some.dtype.kind not in "biu":  # pandas cannot hash every type of text or float
        some = some.astype(object)
    if categories is not None:
        levels = np.atleast_1d((categories if is_array(categories) else categories["values"])[()])
        return np.array([*levels, None], dtype=object)[np.maximum(some, -1)]
    return some if mask is None else pd.Series(some, dtype=object).mask(np.asarray(mask[::step], bool)).values
