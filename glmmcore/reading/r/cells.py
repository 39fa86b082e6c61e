"""Read the table of cells and the embeddings of a Seurat object or a SingleCellExperiment.

An object is recognised by its slots and not its class, so that classes derived from these are read too. The
parts of a Seurat object are matched by the cells' names, and those of a SingleCellExperiment by position.
"""

import numpy as np
import pandas as pd

from glmmcore.reading.r.frames import is_frame, make_unique, read_frame, read_vector
from glmmcore.reading.r.values import RValue
from glmmcore.reading.text.values import as_text

IDENTITY_COLUMN = "ident"  # what Seurat's own FetchData calls Idents()


def is_seurat(value: RValue) -> bool:
    slots = value.attributes
    has_identities = "active.ident" in slots or "ident" in slots
    return "meta.data" in slots and is_frame(slots["meta.data"]) and has_identities


def is_single_cell_experiment(value: RValue) -> bool:
    return "colData" in value.attributes


def read_obs(value: RValue, notes: list[str]) -> pd.DataFrame:
    """The table of cells: `colData`, or Seurat's `meta.data`. Any adjustment is added to `notes`.

    Seurat's identities, `Idents()`, are often the cell types. So they become a column too, if they vary and
    no column holds them.
    """
    if not is_seurat(value):
        return read_frame(value.attributes["colData"], notes)
    obs = read_frame(value.attributes["meta.data"], notes)
    identities = _read_identities(value, obs.index)
    if identities is None or len(identities.dropna().unique()) < 2:
        return obs
    if not any(_have_same_values(identities, column) for _, column in obs.items()):
        name = make_unique(IDENTITY_COLUMN, obs.columns)
        obs[name] = identities
        notes.append(f"its identities, which no column holds, are read as the column {name!r}.")
    return obs


def _read_identities(seurat: RValue, cells: pd.Index) -> pd.Categorical | None:
    """Each cell's `Idents()`, or None if they are not a factor or cannot be matched to the cells."""
    stored = seurat.attributes.get("active.ident") or seurat.attributes["ident"]
    rows = match_cells(cells, stored.text_attribute("names"))
    identities = read_vector(stored)
    if rows is None or not isinstance(identities, pd.Categorical):
        return None
    return identities.take(rows, allow_fill=True)


def _have_same_values(identities: pd.Categorical, column: pd.Series) -> bool:
    column_codes, column_values = pd.factorize(column)
    codes, levels = pd.factorize(identities)
    return np.array_equal(column_codes, codes) and list(map(as_text, column_values)) == list(levels)


def read_embeddings(value: RValue, cells: pd.Index, notes: list[str]) -> dict[str, np.ndarray]:
    """Each embedding by name, as a matrix of cells by dimensions. A cell that one lacks has NaN.

    An embedding that cannot be used is left out, and named in `notes`.
    """
    # Seurat's slot, then that of a SingleCellExperiment, then that of an older one.
    reductions = (
        value.find("reductions") or value.find("int_colData", "reducedDims") or value.find("reducedDims")
    )
    if reductions is None:
        return {}
    embeddings = {}
    for name, reduction in reductions.items():
        # Seurat's DimReduc and Bioconductor's LinearEmbeddingMatrix keep the matrix in a slot.
        stored = reduction.find("cell.embeddings") or reduction.find("sampleFactors") or reduction
        matrix = _as_matrix(stored)
        if matrix is None:
            notes.append(f"left out the embedding {name!r}, which is no plain matrix.")
            continue
        rows = match_cells(cells, stored.dimnames(0)) if is_seurat(value) else np.arange(len(cells))
        if rows is None:
            notes.append(f"left out the embedding {name!r}, whose cells are not the row names of meta.data.")
        elif matrix.size:
            embeddings[name] = np.where(rows[:, None] < 0, np.nan, matrix[rows])
    return embeddings


def _as_matrix(value: RValue) -> np.ndarray | None:
    """A dense numeric matrix, or a data frame's numeric columns, as an array. None for anything else."""
    if is_frame(value):
        return read_frame(value, notes=[]).select_dtypes("number").to_numpy(dtype=float)
    if value.has_numbers and len(value.shape) == 2:
        return value.numbers().reshape(value.shape, order="F")
    return None


def match_cells(cells: pd.Index, names: list[str | None] | None) -> np.ndarray | None:
    """Each cell's position among the names, or -1, like R's `match`. None if they repeat or match no cell."""
    index = pd.Index(names or [], dtype=object)
    cell_names = (cells + 1).astype(str) if isinstance(cells, pd.RangeIndex) else cells
    if index.equals(cell_names):
        return np.arange(len(cells))
    if not index.is_unique:
        return None
    positions = index.get_indexer(cell_names)
    return positions if (positions >= 0).any() else None
