"""Read the colours that scanpy keeps for a column: `uns["COLUMN_colors"]`, in the order of its categories."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.memory import FrameColumns
from glmmcore.reading.sources import Source
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import Columns, strip_decimal_zeros

_TOP_LEVEL = ""  # the key of the AnnData or MuData itself, among those of its modalities


class _Metadata(NamedTuple):
    """The `obs` and `uns` of an AnnData, a MuData or one modality."""

    obs: Columns
    uns: Mapping[str, Any]


class _UnusableColours(Exception):
    """The stored colours cannot be matched to the categories. The text says why."""


def read_colours(sources: Sequence[Source], column: str) -> tuple[dict[str, str], list[str]]:
    """Each label's colour as `#rrggbb`, and notes on colours that were not used. Remote files are skipped.

    Files that were coloured one by one may disagree. The first then decides, and a later one cannot give a
    label a colour that is already taken.
    """
    colours: dict[str, str] = {}
    notes = []
    disagreeing_files = []
    for source in sources:
        if source.is_remote or column in source.columns or not is_anndata(source):
            continue
        try:
            file_colours = _colours_of(source, column)
        except _UnusableColours as reason:
            notes.append(f"{source.name}: {reason}, so the figures do not use those colours.")
            continue
        except DataError:  # the cells have been read, and their analysis needs nothing from `uns`
            notes.append(f"{source.name}: `uns` cannot be read, so the figures do not use any colours in it.")
            continue
        taken = set(colours.values())
        available = {label: colour for label, colour in file_colours.items() if colour not in taken}
        colours = available | colours
        if any(colours.get(label) != colour for label, colour in file_colours.items()):
            disagreeing_files.append(source.name)
    if disagreeing_files:
        notes.append(
            f"{disagreeing_files[0]} colours {column!r} otherwise than an earlier input. The figures keep "
            "the earlier colours."
        )
    return colours, notes


def _colours_of(source: Source, column: str) -> dict[str, str]:
    """Each label's colour in one input. Empty if it stores none for the column."""
    if source.data is not None:
        objects = {_TOP_LEVEL: source.data, **getattr(source.data, "mod", {})}
        metadata = {
            key: _Metadata(FrameColumns(data.obs, source.name), data.uns) for key, data in objects.items()
        }
        return _first_stored_colours(metadata, column)

    from glmmcore.reading.annotated.obs import StoredColumns  # these two import h5py
    from glmmcore.reading.annotated.stores import open_store

    with open_store(source) as root:
        stores = {_TOP_LEVEL: root, **root.modalities()}
        metadata = {
            key: _Metadata(StoredColumns(store.part("obs")), store.members("uns"))
            for key, store in stores.items()
        }
        return _first_stored_colours(metadata, column)


def _first_stored_colours(metadata: Mapping[str, _Metadata], column: str) -> dict[str, str]:
    """Each label's colour, from the first place that has both the column and its colours."""
    for obs, name, uns, key in _places_to_look(metadata, column):
        if name in obs.names and key in uns:
            return _pair_with_categories(obs.categories(name), uns[key], key)
    return {}


def _places_to_look(
    metadata: Mapping[str, _Metadata], column: str
) -> Iterator[tuple[Columns, str, Mapping[str, Any], str]]:
    """Each `obs` and column name that the labels may come from, with an `uns` and a key for their colours."""
    shared_obs, shared_uns = metadata[_TOP_LEVEL]
    yield shared_obs, column, shared_uns, f"{column}_colors"
    for modality, (obs, uns) in metadata.items():
        if modality != _TOP_LEVEL:
            name = column.removeprefix(f"{modality}:")
            yield obs, name, uns, f"{name}_colors"
            # muon's plots keep a modality's colours in the MuData's own `uns`.
            yield shared_obs, f"{modality}:{name}", shared_uns, f"{modality}:{name}_colors"
            yield obs, name, shared_uns, f"{modality}:{name}_colors"


def _pair_with_categories(categories: list[str], stored_colours: Any, key: str) -> dict[str, str]:
    """Each category's colour. Raises _UnusableColours unless there is one valid colour for each."""
    where = f"uns[{key!r}]"
    if not categories:
        raise _UnusableColours(f"{where} belongs to a column that has no categories to give its order")
    if not isinstance(stored_colours, list | tuple) and not getattr(stored_colours, "shape", ()):
        raise _UnusableColours(f"{where} is not a list of colours")
    colours = list(stored_colours[:])
    if len(colours) != len(categories):
        raise _UnusableColours(
            f"{where} has {counted(len(colours), 'colour')} for {counted(len(categories), 'label')}"
        )
    labels = strip_decimal_zeros(pd.Categorical(categories))  # spelled as the cells' labels are
    return {label: _as_hex(colour, where) for label, colour in zip(labels, colours, strict=True)}


def _as_hex(colour: Any, where: str) -> str:
    """Any of matplotlib's forms of a colour as `#rrggbb`. A fully transparent one is refused."""
    from matplotlib.colors import is_color_like, to_hex, to_rgba

    if isinstance(colour, bytes):
        colour = colour.decode(errors="replace")
    if isinstance(colour, np.generic | np.ndarray):
        colour = colour.tolist()
    if not is_color_like(colour) or to_rgba(colour)[3] == 0:
        raise _UnusableColours(f"{where} has {str(colour)[:40]!r}, which is not a colour")
    return to_hex(colour)
