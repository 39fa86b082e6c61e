"""Find and read an embedding of the cells, such as principal components, and the cells' names.

An embedding is an entry of `obsm`, or a series of numbered columns such as PC1, PC2 and so on.
"""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, closest_names
from glmmcore.reading.annotated.columns import open_columns
from glmmcore.reading.annotated.mudata import MuDataColumns
from glmmcore.reading.annotated.obs import read_names, stored_columns
from glmmcore.reading.annotated.obsm import ObsmEntry, as_numbers, open_obsm
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.contents import column_names, input_has_column, missing_column_error, read_columns
from glmmcore.reading.formats.detection import is_anndata, is_table_file
from glmmcore.reading.formats.tables import column_chunks, column_positions, open_table
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import TooManyValues, as_text, numbers_of
from glmmcore.reading.text.vocabulary import is_called

Embedding = str | list[str]  # a key of obsm, or the names of columns
# The names that the usual tools give their embeddings, those that correct for batches first.
COMPONENTS = (
    ".*(harmony|scanvi|scvi|totalvi|scanorama|mnn|integrat|corrected).*",
    "x?(latent|emb).*",
    ".*(pca?|lsi)",
)
PLOTTING_EMBEDDINGS = (".*umap.*", ".*(tsne|drawgraph|phate).*")  # embeddings that are made for plotting
FEWEST_DIMENSIONS = 4  # with two or three, an embedding is one for plotting
ROWS_INSPECTED = 5_000  # to tell components from cluster numbers. A rule of thumb: more would be slower
# A number that is not whole, with either decimal mark.
_FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*(e[+-]?\d+)?|[+-]?\d(\.0*)?e-\d+", re.IGNORECASE)


def offered_embeddings(source: Source) -> dict[str, Embedding]:
    """Everything that could be an embedding, by name: each series of columns, and each key of obsm."""
    with open_obsm(source) as entries:
        return {**_numbered_series(source), **{key: key for key in entries}}


def _numbered_series(source: Source) -> dict[str, list[str]]:
    """The groups of two or more columns whose names differ in a final number, by the stem that they share."""
    series = defaultdict(list)
    for name in column_names(source):
        match = re.fullmatch(r"(?P<stem>.*?\D)\d+", name)
        if match:
            series[match["stem"].rstrip("_-. ")].append(name)
    return {stem: names for stem, names in series.items() if len(names) > 1}


def likeliest_embedding(source: Source) -> Embedding | None:
    """A key of obsm, or else a series of columns, that is named like components and holds continuous values.

    The values are checked because clusters at several resolutions, and the covariates that a model keeps,
    are often named like its components.
    """
    with open_obsm(source) as entries:
        keys = sorted(entries, key=lambda key: _precedence(entries[key]))
        for key in _named_like_components(keys):
            if _is_continuous(entries[key]):
                return key
    series = _numbered_series(source)
    for stem in _named_like_components(series):
        if len(series[stem]) >= FEWEST_DIMENSIONS and _are_continuous_columns(source, series[stem]):
            return series[stem]
    return None


def _precedence(entry: ObsmEntry) -> tuple[int, ...]:
    """A sort key for entries whose names match equally well.

    Top-level entries come first. Those of modalities follow, by most cells and then by most dimensions.
    """
    if entry.modality is None:
        return ()
    n_cells, n_dimensions = entry.shape
    return -n_cells, -n_dimensions


def _named_like_components(names: Iterable[str]) -> list[str]:
    """The names that match COMPONENTS, the likeliest first.

    Embeddings for plotting are left out, and so are names that start with _, which are internal to a tool.
    """
    unprefixed = {name: name.rpartition(":")[2] for name in names}
    eligible = [
        name
        for name in unprefixed
        if not unprefixed[name].startswith("_") and not is_called(name, PLOTTING_EMBEDDINGS)
    ]
    matching = []
    for pattern in COMPONENTS:
        matching += [name for name in eligible if is_called(unprefixed[name], [pattern])]
    return matching


def _is_continuous(entry: ObsmEntry) -> bool:
    """Whether the entry has enough dimensions, none categorical, and fractions in half of those that vary."""
    if entry.shape[1] < FEWEST_DIMENSIONS or entry.has_categories:
        return False
    values = entry.read_stored_rows(ROWS_INSPECTED)
    if np.isnan(values).all():  # the first cells may not have been embedded
        values = entry.read_stored_rows()
    varies = pd.DataFrame(values).nunique().to_numpy() != 1
    has_fractions = (np.abs(values - values.round()) > 0).any(axis=0)
    return bool(2 * has_fractions[varies].sum() >= varies.sum())


def _are_continuous_columns(source: Source, names: list[str]) -> bool:
    """Whether none of the columns is categorical, and most have fractions among their first rows."""
    if is_table_file(source):
        with open_table(source, names) as raw:
            positions = list(column_positions(names, raw.header, source).values())
            columns = list(next(column_chunks(raw, positions), []))
        if any(isinstance(column, pd.Categorical) for column in columns):
            return False
    else:
        with open_columns(source) as (obs, _):
            if any(map(obs.categories, names)):
                return False
            try:
                # A copy, so that the rest of each column is freed.
                columns = [obs.read(name)[: 10 * ROWS_INSPECTED].copy() for name in names]
            except TooManyValues:
                return False
    return sum(map(_has_fractions, columns)) > len(names) / 2


def _has_fractions(values: Iterable[object]) -> bool:
    return any(_FRACTION.fullmatch((as_text(value) or "").strip()) for value in values)


def shape_of(source: Source, embedding: Embedding) -> tuple[int | None, int]:
    """An embedding's numbers of cells and dimensions, without reading its values. A missing one is refused.

    For a list of columns, the number of cells is None.
    """
    if isinstance(embedding, list):
        header = column_names(source, embedding)
        for name in embedding:
            if not input_has_column(source, header, name):
                raise missing_column_error(source, name, header)
        return None, len(embedding)
    with open_obsm(source) as entries:
        return _find_entry(source, entries, embedding).shape


def _find_entry(source: Source, entries: dict[str, ObsmEntry], key: str) -> ObsmEntry:
    """The entry of obsm with this key. A modality's key needs no prefix if no other modality has it."""
    if key in entries:
        return entries[key]
    in_modalities = [entry for name, entry in entries.items() if name == f"{entry.modality}:{key}"]
    if len(in_modalities) == 1:
        return in_modalities[0]
    if not is_anndata(source):
        raise DataError(
            f"{source.name} is a table, so its `embedding` is a list of columns, such as [PC1, PC2, PC3]."
        )
    hint = (
        f"Nearest: {closest_names(key, entries)}." if entries else "It has none: set `neighbourhoods: true`."
    )
    raise DataError(f"{source.name} has no dense matrix {key!r} among its embeddings. {hint}")


def read_embedding(source: Source, embedding: Embedding) -> np.ndarray:
    """The embedding as a matrix of cells by dimensions. Anything but a number is NaN."""
    if isinstance(embedding, list):
        if isinstance(source.data, pd.DataFrame) and set(embedding) <= set(source.data):
            return as_numbers(source.data[embedding])
        frame = read_columns(source, embedding).frame
        return np.column_stack([numbers_of(frame[name].values).astype(np.float32) for name in embedding])
    with open_obsm(source) as entries:
        return _find_entry(source, entries, embedding).read()


def cell_names(source: Source, n_cells: int) -> np.ndarray:
    """Each cell's name in the index of `obs`. A table file's rows are numbered from 0, as in pandas."""
    if source.data is not None:
        frame = source.data.obs if is_anndata(source) else source.data
        return frame.index.to_numpy()
    if not is_anndata(source):
        return np.arange(n_cells)
    with open_store(source) as store:
        obs = stored_columns(store)
        names = np.concatenate(list(read_names(store.part("obs"))))
        return names[obs.is_kept] if isinstance(obs, MuDataColumns) else names
