"""The cells of a Seurat object or a SingleCellExperiment: their table, embeddings and expression.

An object is known by its slots, so that classes derived from these are read too. Its parts are matched by
the cells' names wherever they have names.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.reading.r.frames import is_frame, read_frame, read_vector, unused_name
from glmmcore.reading.r.values import Value
from glmmcore.reading.text.values import spell

IDENTITIES = "ident"  # what Seurat's own FetchData calls Idents()


class Expression(NamedTuple):
    values: sparse.csr_matrix  # cell × gene
    genes: pd.DataFrame
    are_counts: bool  # by the name that the object gives them


class NoCounts(Exception):
    """Its text says why an object's expression cannot be had."""


class CountsOutside(NoCounts):
    """BPCells and HDF5Array leave in the object only a recipe for its counts."""

    def __init__(self, kind: str | None, assay: str | None) -> None:
        super().__init__(f"its counts are kept outside the object, as a {kind}")
        self.assay = assay


class _Layer(NamedTuple):
    matrix: Value  # gene × cell
    genes: list[str | None] | None
    cells: list[str | None] | None


def is_seurat(value: Value) -> bool:
    return (
        "meta.data" in value.attributes
        and is_frame(value.attributes["meta.data"])
        and ("active.ident" in value.attributes or "ident" in value.attributes)
    )


def is_experiment(value: Value) -> bool:
    return "colData" in value.attributes


def read_obs(value: Value, notes: list[str]) -> pd.DataFrame:
    """The cells' table, with Seurat's identities if no column holds them: often they are the labels."""
    if not is_seurat(value):
        return read_frame(value.attributes["colData"], notes)
    obs = read_frame(value.attributes["meta.data"], notes)
    identities = value.attributes.get("active.ident") or value.attributes["ident"]
    rows = _rows(identities.labels("names"), obs.index)
    labels = read_vector(identities)
    if rows is None or not isinstance(labels, pd.Categorical):
        return obs
    labels = labels.take(rows, allow_fill=True)
    if len(labels.dropna().unique()) > 1 and not any(_are_alike(labels, column) for _, column in obs.items()):
        name = unused_name(IDENTITIES, obs.columns)
        obs[name] = labels
        notes.append(f"its identities, which no column holds, are read as the column {name!r}.")
    return obs


def _are_alike(labels: pd.Categorical, column: pd.Series) -> bool:
    codes, distinct = pd.factorize(column)
    label_codes, names = pd.factorize(labels)
    return np.array_equal(codes, label_codes) and list(map(spell, distinct)) == list(names)


def read_embeddings(value: Value, cells: pd.Index, notes: list[str]) -> dict[str, np.ndarray]:
    """Cell × dimension, by name. A cell that an embedding lacks has NaN."""
    holder = (
        _find(value, "reductions")
        or _find(value, "int_colData", "reducedDims")
        or _find(value, "reducedDims")
    )
    embeddings = {}
    for name, reduction in holder.items() if holder else ():
        places = _find(reduction, "cell.embeddings") or _find(reduction, "sampleFactors") or reduction
        if is_frame(places):
            matrix = read_frame(places, []).select_dtypes("number").to_numpy(dtype=float)
        elif places.has_numbers and len(places.shape) == 2:
            matrix = places.numbers().reshape(places.shape, order="F")
        else:
            notes.append(f"left out the embedding {name!r}, which is no plain matrix.")
            continue
        rows = _rows(places.axis_names(0), cells) if is_seurat(value) else np.arange(len(cells))
        if rows is None:
            notes.append(f"left out the embedding {name!r}, whose cells are not the row names of meta.data.")
        elif matrix.size:
            embeddings[name] = np.where(rows[:, None] < 0, np.nan, matrix[rows])
    return embeddings


def read_expression(value: Value, cells: pd.Index) -> Expression:
    """Its counts or, failing those, its normalised values. Raises NoCounts if it has neither."""
    return _of_seurat(value, cells) if is_seurat(value) else _of_experiment(value, cells)


def _of_seurat(value: Value, cells: pd.Index) -> Expression:
    """The assay RNA comes first: the active one is often integrated, corrected or of antibodies."""
    assays = dict(value.attributes["assays"].items()) if "assays" in value.attributes else {}
    names = [name for name in ("RNA", *(value.labels("active.assay") or []), *assays) if name in assays]
    for name in names:
        for kind in ("counts", "data"):
            if layers := _layers(assays[name], kind):
                values, genes = _joined(layers, cells, name)
                return Expression(values, pd.DataFrame(index=genes), kind == "counts")
    raise NoCounts("none of its assays holds counts")


def _layers(assay: Value, kind: str) -> list[_Layer]:
    """Seurat 5 may split a layer, as into counts.ctrl and counts.stim, and keeps its names apart from it."""
    if "layers" not in assay.attributes:
        matrix = assay.attributes.get(kind)
        if matrix is None or 0 in matrix.shape:
            return []
        return [_Layer(matrix, matrix.axis_names(0), matrix.axis_names(1))]
    return [
        _Layer(
            matrix, _members(assay.attributes["features"], name), _members(assay.attributes["cells"], name)
        )
        for name, matrix in assay.attributes["layers"].items()
        if name.partition(".")[0] == kind and 0 not in matrix.shape
    ]


def _members(membership: Value, layer: str) -> list[str | None]:
    """The names of a layer's cells or genes, from a logical matrix with a column for each layer."""
    column = (membership.axis_names(1) or []).index(layer)
    is_member = membership.numbers().reshape(membership.shape, order="F")[:, column] == 1
    return list(np.array(membership.axis_names(0), dtype=object)[is_member])


def _joined(layers: list[_Layer], cells: pd.Index, assay: str | None) -> tuple[sparse.csr_matrix, pd.Index]:
    """Cell × gene, and the genes. A gene that one layer lacks is 0 there, as in Seurat's JoinLayers."""
    whole = [layer for layer in layers if len(layer.cells or ()) >= len(cells)]
    layers = whole[:1] or layers
    parts = [_cell_by_gene(layer.matrix, assay) for layer in layers]
    rows = _rows([cell for layer in layers for cell in layer.cells or ()], cells)
    if rows is None or (rows < 0).any():
        raise NoCounts(f"the cells of its assay {assay!r} are not the row names of meta.data, each once")
    if any(
        part.shape != (len(layer.cells or ()), len(layer.genes or ()))
        for part, layer in zip(parts, layers, strict=True)
    ):
        raise ValueError("a layer does not fit its names")
    genes = pd.Index(layers[0].genes, dtype=object)
    if len(layers) > 1:
        genes = pd.Index([gene for layer in layers for gene in layer.genes or ()], dtype=object).unique()
        for position, (part, layer) in enumerate(zip(parts, layers, strict=True)):
            columns = genes.get_indexer(layer.genes).astype(np.int32)[part.indices]
            parts[position] = sparse.csr_matrix(
                (part.data, columns, part.indptr), (part.shape[0], len(genes))
            )
    values = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
    return (values if np.array_equal(rows, np.arange(values.shape[0])) else values[rows]), genes


def _of_experiment(value: Value, cells: pd.Index) -> Expression:
    # Before Bioconductor 3.10, the assays lay in an environment.
    holder = _find(value, "assays", "data") or _find(value, "assays", ".xData", ".->data")
    assays = dict(holder.items()) if holder else {}
    if not assays:
        raise NoCounts("it has no assay")
    name = next(name for name in ("counts", "X", "logcounts", *assays) if name in assays)
    values = _cell_by_gene(assays[name], None)
    if values.shape[0] != len(cells):
        raise ValueError("an assay does not fit the cells")
    ranges = _find(value, "rowRanges")
    names = _find(value, "NAMES")
    described = _find(value, "elementMetadata")
    if ranges is not None:
        names = _find(ranges, "partitioning", "NAMES") or _find(ranges, "ranges", "NAMES")
        described = _find(ranges, "elementMetadata")
    genes = (
        pd.DataFrame(index=pd.RangeIndex(values.shape[1])) if described is None else read_frame(described, [])
    )
    if len(genes) != values.shape[1]:
        raise ValueError("an assay does not fit the genes")
    return Expression(values, genes if names is None else genes.set_axis(names.texts()), name == "counts")


def _cell_by_gene(matrix: Value, assay: str | None) -> sparse.csr_matrix:
    """The transpose of a dense matrix, or of one of the Matrix package's general ones."""
    slots = matrix.attributes
    shape = matrix.shape[::-1]
    kind = next(iter(matrix.classes), None)
    if matrix.has_numbers or kind == "dgeMatrix":
        return sparse.csr_matrix(slots.get("x", matrix).numbers().reshape(shape))
    if is_frame(matrix):
        return sparse.csr_matrix(read_frame(matrix, []).to_numpy(dtype=float).T)
    if kind == "dgTMatrix":
        return sparse.csr_matrix((slots["x"].numbers(), (slots["j"].numbers(), slots["i"].numbers())), shape)
    if kind == "dgCMatrix":
        values = sparse.csr_matrix((slots["x"].numbers(), slots["i"].numbers(), slots["p"].numbers()), shape)
    elif kind == "dgRMatrix":
        values = sparse.csc_matrix((slots["x"].numbers(), slots["j"].numbers(), slots["p"].numbers()), shape)
    else:
        raise CountsOutside(kind, assay)
    values.check_format()  # scipy's compiled loops trust the indices
    return values.tocsr()


def _rows(names: list[str | None] | None, cells: pd.Index) -> np.ndarray | None:
    """Where each cell lies among the names, or -1. None if they cannot be matched."""
    theirs = pd.Index(names or [], dtype=object)
    ours = (cells + 1).astype(str) if isinstance(cells, pd.RangeIndex) else cells
    if theirs.equals(ours):
        return np.arange(len(cells))
    if not theirs.is_unique:
        return None
    rows = theirs.get_indexer(ours)
    return rows if (rows >= 0).any() else None


def _find(value: Value, *path: str) -> Value | None:
    """The member at the end of a path of slots, or None."""
    member = value.member(path[0])
    return member if member is None or len(path) == 1 else _find(member, *path[1:])
