"""Each cell's place in an embedding, and its name, from a file or from data in memory."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, nearest
from glmmcore.reading.annotated.mudata import Modalities
from glmmcore.reading.annotated.obs import read_names, stored_columns
from glmmcore.reading.annotated.obsm import Member, as_numbers, open_obsm
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.contents import column_names, holds, missing_column, open_columns, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import chunks_of, column_positions, open_table
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import TooManyValues, numbers_of, spell
from glmmcore.reading.text.vocabulary import ranked

Embedding = str | list[str]  # a key of obsm, or columns
# The names that the usual tools give, those that correct for batches first.
COMPONENTS = (
    ".*(harmony|scanvi|scvi|totalvi|scanorama|mnn|integrat|corrected).*",
    "x?(latent|emb).*",
    ".*(pca?|lsi)",
)
MAPS = (".*umap.*", ".*(tsne|drawgraph|phate).*")
FEWEST_DIMENSIONS = 4  # fewer are a map to look at
FIRST_ROWS = 5_000  # that are looked at, to tell components from clusters
FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*(e[+-]?\d+)?|[+-]?\d(\.0*)?e-\d+", re.IGNORECASE)


def offered_embeddings(source: Source) -> dict[str, Embedding]:
    """By name: the keys of obsm, and each run of columns such as PC1, PC2 and so on."""
    with open_obsm(source) as members:
        return {**_runs(source), **{key: key for key in members}}


def _runs(source: Source) -> dict[str, list[str]]:
    runs = defaultdict(list)
    for name in column_names(source):
        if match := re.fullmatch(r"(.*?\D)(\d+)", name):
            runs[match[1].rstrip("_-. ")].append(name)
    return {stem: names for stem, names in runs.items() if len(names) > 1}


def likeliest_embedding(source: Source) -> Embedding | None:
    """A key of obsm, or else a run of columns, that is named like components and holds such numbers.

    Clusters at several resolutions, and the covariates that a model keeps, are often named alike.
    """
    with open_obsm(source) as members:
        # Of equal names, that of the modality with the most cells and then the most dimensions comes first.
        for key in _by_name(sorted(members, key=lambda key: _precedence(members[key]))):
            if _is_continuous(members[key]):
                return key
    runs = _runs(source)
    for stem in _by_name(runs):
        if len(runs[stem]) >= FEWEST_DIMENSIONS and _are_continuous(source, runs[stem]):
            return runs[stem]
    return None


def _precedence(member: Member) -> tuple[int, ...]:
    return () if member.modality is None else (-member.shape[0], -member.shape[1])


def _by_name(names: Iterable[str]) -> list[str]:
    """Those named like components, the likeliest first. A leading underscore marks a tool's private data."""
    plain = {name: name.rpartition(":")[2] for name in names}
    public = [name for name in plain if not plain[name].startswith("_") and not ranked([name], MAPS)]
    return [name for pattern in COMPONENTS for name in public if ranked([plain[name]], [pattern])]


def _is_continuous(member: Member) -> bool:
    """Whether it has enough dimensions, and fractions in at least half of those that vary."""
    if member.shape[1] < FEWEST_DIMENSIONS or member.has_categories:
        return False
    values = member.stored(FIRST_ROWS)
    if np.isnan(values).all():  # the first cells may not have been embedded
        values = member.stored()
    varies = pd.DataFrame(values).nunique().to_numpy() != 1
    has_fractions = (np.abs(values - values.round()) > 0).any(axis=0)
    return bool(2 * has_fractions[varies].sum() >= varies.sum())


def _are_continuous(source: Source, names: list[str]) -> bool:
    """Whether none of the columns is categorical, and most have fractions."""
    if source.data is None and not is_anndata(source):
        with open_table(source, names) as raw:
            positions = list(column_positions(names, raw.header, source).values())
            columns = list(next(chunks_of(raw, positions), []))
        if any(isinstance(column, pd.Categorical) for column in columns):
            return False
    else:
        with open_columns(source) as (obs, _):
            if any(map(obs.categories, names)):
                return False
            try:
                columns = [obs.read(name)[: 10 * FIRST_ROWS].copy() for name in names]
            except TooManyValues:
                return False
    return sum(map(_has_fractions, columns)) > len(names) / 2


def _has_fractions(values: Iterable[object]) -> bool:
    return any(FRACTION.fullmatch((spell(value) or "").strip()) for value in values)


def shape_of(source: Source, embedding: Embedding) -> tuple[int | None, int]:
    """From headers alone: its cells, where they say that, and its dimensions. A missing one is refused."""
    if isinstance(embedding, list):
        header = column_names(source, embedding)
        for name in embedding:
            if not holds(source, header, name):
                raise missing_column(source, name, header)
        return None, len(embedding)
    with open_obsm(source) as members:
        return _member(source, members, embedding).shape


def _member(source: Source, members: dict[str, Member], key: str) -> Member:
    """A modality's key needs no prefix where no other modality has it."""
    if key in members:
        return members[key]
    prefixed = [name for name, member in members.items() if name == f"{member.modality}:{key}"]
    if len(prefixed) == 1:
        return members[prefixed[0]]
    if not is_anndata(source):
        raise DataError(
            f"{source.name} is a table, so its `embedding` is a list of columns, such as [PC1, PC2, PC3]."
        )
    hint = f"Nearest: {nearest(key, members)}." if members else "It has none: set `neighbourhoods: true`."
    raise DataError(f"{source.name} has no dense matrix {key!r} among its embeddings. {hint}")


def read_embedding(source: Source, embedding: Embedding) -> np.ndarray:
    """Cell × dimension. What is no number is NaN."""
    if isinstance(embedding, list):
        if isinstance(source.data, pd.DataFrame) and set(embedding) <= set(source.data):
            return as_numbers(source.data[embedding])
        frame = read_columns(source, embedding).frame
        return np.column_stack([numbers_of(frame[name].values).astype(np.float32) for name in embedding])
    with open_obsm(source) as members:
        return _member(source, members, embedding).read()


def cell_names(source: Source, cells: int) -> np.ndarray:
    """The index that the user's `obs` has. pandas numbers the rows of a table's file from 0."""
    if source.data is not None:
        return (source.data.obs if is_anndata(source) else source.data).index.to_numpy()
    if not is_anndata(source):
        return np.arange(cells)
    with open_store(source) as store:
        obs, names = stored_columns(store), np.concatenate(list(read_names(store.part("obs"))))
        return names[obs.is_kept] if isinstance(obs, Modalities) else names
