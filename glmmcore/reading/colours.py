"""The colours that scanpy keeps for a column: `uns["COLUMN_colors"]`, in the order of its categories."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.memory import FrameColumns
from glmmcore.reading.sources import Source
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import Columns, whole_numbers_alike

Part = tuple[Columns, Mapping[str, Any]]  # the `obs` and `uns` of an AnnData, a MuData or a modality


class _Unusable(Exception):
    """Why stored colours cannot be given to the categories."""


def read_colours(sources: Sequence[Source], column: str) -> tuple[dict[str, str], list[str]]:
    """Each label's colour as `#rrggbb`, and notes on colours that were not used. Remote files are not asked.

    Files that were coloured one by one may disagree. The first then decides, and a later one cannot give a
    colour that is taken.
    """
    colours: dict[str, str] = {}
    notes = []
    disagreeing = []
    for source in sources:
        if source.is_remote or column in source.columns or not is_anndata(source):
            continue
        try:
            found = _colours_of(source, column)
        except _Unusable as fault:
            notes.append(f"{source.name}: {fault}, so the figures do not use those colours.")
            continue
        except DataError:  # the cells have been read, and their analysis needs nothing of `uns`
            notes.append(f"{source.name}: `uns` cannot be read, so the figures do not use any colours in it.")
            continue
        taken = set(colours.values())
        colours = {label: colour for label, colour in found.items() if colour not in taken} | colours
        if any(colours.get(label) != colour for label, colour in found.items()):
            disagreeing.append(source.name)
    if disagreeing:
        notes.append(
            f"{disagreeing[0]} colours {column!r} otherwise than an earlier input. The figures keep the "
            "earlier colours."
        )
    return colours, notes


def _colours_of(source: Source, column: str) -> dict[str, str]:
    if source.data is not None:
        data = source.data
        parts = {"": data, **getattr(data, "mod", {})}
        return _find(
            {key: (FrameColumns(part.obs, source.name), part.uns) for key, part in parts.items()}, column
        )
    from glmmcore.reading.annotated.obs import StoredColumns
    from glmmcore.reading.annotated.stores import open_store

    with open_store(source) as store:
        stores = {"": store, **store.modalities()}
        return _find(
            {key: (StoredColumns(part.part("obs")), part.members("uns")) for key, part in stores.items()},
            column,
        )


def _find(parts: Mapping[str, Part], column: str) -> dict[str, str]:
    """The first colours that are stored. `parts` has the whole under "", and then any modalities."""
    for obs, name, uns, key in _places(parts, column):
        if name in obs.names and key in uns:
            return _paired(obs.categories(name), uns[key], key)
    return {}


def _places(parts: Mapping[str, Part], column: str) -> Iterator[tuple[Columns, str, Mapping[str, Any], str]]:
    """Each table and column that the labels may come from, with an `uns` and a key for their colours."""
    shared_obs, shared_uns = parts[""]
    yield shared_obs, column, shared_uns, f"{column}_colors"
    for modality, (obs, uns) in parts.items():
        if modality:
            name = column.removeprefix(f"{modality}:")
            yield obs, name, uns, f"{name}_colors"
            # muon's plots keep a modality's colours in the whole.
            yield shared_obs, f"{modality}:{name}", shared_uns, f"{modality}:{name}_colors"
            yield obs, name, shared_uns, f"{modality}:{name}_colors"


def _paired(categories: list[str], stored: Any, key: str) -> dict[str, str]:
    where = f"uns[{key!r}]"
    if not categories:
        raise _Unusable(f"{where} belongs to a column that has no categories to give its order")
    if not isinstance(stored, list | tuple) and not getattr(stored, "shape", ()):
        raise _Unusable(f"{where} is not a list of colours")
    values = list(stored[:])
    if len(values) != len(categories):
        raise _Unusable(
            f"{where} has {counted(len(values), 'colour')} for {counted(len(categories), 'label')}"
        )
    # As the cells' labels are spelled.
    labels = whole_numbers_alike(pd.Categorical(categories))
    return {label: _as_hex(value, where) for label, value in zip(labels, values, strict=True)}


def _as_hex(value: Any, where: str) -> str:
    from matplotlib.colors import is_color_like, to_hex, to_rgba

    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if not is_color_like(value) or to_rgba(value)[3] == 0:
        raise _Unusable(f"{where} has {str(value)[:40]!r}, which is not a colour")
    return to_hex(value)
