"""Read the expression matrix of a Seurat object or a SingleCellExperiment.

R keeps it as genes by cells, and it is returned as cells by genes. A ValueError means a malformed object.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.reading.r.cells import is_seurat, match_cells
from glmmcore.reading.r.frames import is_frame, read_frame
from glmmcore.reading.r.values import RValue


class Assay(NamedTuple):
    """An object's expression, with its rows in the order of the table of cells."""

    values: sparse.csr_matrix  # cells by genes
    genes: pd.DataFrame  # indexed by their names
    are_counts: bool  # whether the object calls them counts. The values are not checked


class NoCounts(Exception):
    """An object's expression cannot be read. The text says why."""


class CountsOnDisk(NoCounts):
    """The counts are in another file, and the object only points to it, as with BPCells and HDF5Array."""

    def __init__(self, matrix_class: str | None, seurat_assay: str | None) -> None:
        super().__init__(f"its counts are kept outside the object, as a {matrix_class}")
        self.seurat_assay = seurat_assay  # None for a SingleCellExperiment


class _Layer(NamedTuple):
    """One matrix of a Seurat assay, with the names of its rows and columns."""

    matrix: RValue
    genes: list[str | None]
    cells: list[str | None]


def read_assay(value: RValue, cells: pd.Index) -> Assay:
    """The object's expression: counts if the chosen assay has them, and else other values.

    `cells` is the index of its table of cells. Raises NoCounts if there is no matrix that can be read.
    """
    return _read_seurat_assay(value, cells) if is_seurat(value) else _read_experiment_assay(value, cells)


def _read_seurat_assay(seurat: RValue, cells: pd.Index) -> Assay:
    """The first assay that has counts or normalised values.

    RNA is tried before the active assay, which is often integrated, corrected or of antibodies.
    """
    assays = dict(seurat.attributes["assays"].items()) if "assays" in seurat.attributes else {}
    active = seurat.text_attribute("active.assay") or []
    for name in ("RNA", *active, *assays):
        if name not in assays:
            continue
        for layer_name in ("counts", "data"):
            layers = _layers(assays[name], layer_name)
            if layers:
                values, genes = _join_layers(layers, cells, name)
                return Assay(values, pd.DataFrame(index=genes), are_counts=layer_name == "counts")
    raise NoCounts("none of its assays holds counts")


def _layers(assay: RValue, layer_name: str) -> list[_Layer]:
    """The assay's non-empty matrices of this name.

    Up to Seurat 4 there is one, in a slot. Seurat 5 may split it, as into counts.ctrl and counts.stim, and
    keeps the names of genes and cells apart from the matrices.
    """
    slots = assay.attributes
    if "layers" not in slots:
        matrix = slots.get(layer_name)
        if matrix is None or 0 in matrix.shape:
            return []
        return [_Layer(matrix, matrix.dimnames(0) or [], matrix.dimnames(1) or [])]
    layers = []
    for name, matrix in slots["layers"].items():
        if name.partition(".")[0] == layer_name and 0 not in matrix.shape:
            genes = _names_in_layer(slots["features"], name)
            cells = _names_in_layer(slots["cells"], name)
            layers.append(_Layer(matrix, genes, cells))
    return layers


def _names_in_layer(membership: RValue, layer_name: str) -> list[str | None]:
    """The names of a layer's cells or genes, from a logical matrix with a column for each layer."""
    column = (membership.dimnames(1) or []).index(layer_name)
    is_member = membership.numbers().reshape(membership.shape, order="F")[:, column] == 1
    return list(np.array(membership.dimnames(0), dtype=object)[is_member])


def _join_layers(
    layers: list[_Layer], cells: pd.Index, assay_name: str | None
) -> tuple[sparse.csr_matrix, pd.Index]:
    """One matrix with a row for each of `cells`, and its genes, as Seurat's JoinLayers would give.

    A layer that has every cell is used alone. Otherwise a gene that one layer lacks is 0 for its cells.
    """
    complete = [layer for layer in layers if len(layer.cells) >= len(cells)]
    if complete:
        layers = complete[:1]
    matrices = [_as_cells_by_genes(layer.matrix, assay_name) for layer in layers]
    rows = match_cells(cells, [cell for layer in layers for cell in layer.cells])
    if rows is None or (rows < 0).any():
        raise NoCounts(f"the cells of its assay {assay_name!r} are not the row names of meta.data, each once")
    for matrix, layer in zip(matrices, layers, strict=True):
        if matrix.shape != (len(layer.cells), len(layer.genes)):
            raise ValueError("a layer does not fit its names")

    genes = pd.Index([gene for layer in layers for gene in layer.genes], dtype=object)
    if len(layers) == 1:
        values = matrices[0]
    else:
        genes = genes.unique()
        for position, layer in enumerate(layers):
            matrices[position] = _reindex_genes(matrices[position], layer.genes, genes)
        values = sparse.vstack(matrices, format="csr")
    is_in_order = np.array_equal(rows, np.arange(values.shape[0]))  # if so, a large copy is saved
    return (values if is_in_order else values[rows]), genes


def _reindex_genes(
    matrix: sparse.csr_matrix, genes: list[str | None], all_genes: pd.Index
) -> sparse.csr_matrix:
    """The matrix, whose columns are `genes`, with a column for each of `all_genes` instead."""
    columns = all_genes.get_indexer(genes).astype(np.int32)[matrix.indices]
    return sparse.csr_matrix((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(all_genes)))


def _read_experiment_assay(experiment: RValue, cells: pd.Index) -> Assay:
    """A SingleCellExperiment's assay `counts`, `X` or `logcounts`, or else its first."""
    # Before Bioconductor 3.10, the assays lay in an environment.
    assay_list = experiment.find("assays", "data") or experiment.find("assays", ".xData", ".->data")
    assays = dict(assay_list.items()) if assay_list else {}
    if not assays:
        raise NoCounts("it has no assay")
    name = next(name for name in ("counts", "X", "logcounts", *assays) if name in assays)
    values = _as_cells_by_genes(assays[name], None)
    n_cells, n_genes = values.shape
    if n_cells != len(cells):
        raise ValueError("an assay does not fit the cells")
    return Assay(values, _read_row_data(experiment, n_genes), are_counts=name == "counts")


def _read_row_data(experiment: RValue, n_genes: int) -> pd.DataFrame:
    """A SingleCellExperiment's table of genes, indexed by their names.

    If the object has `rowRanges`, both the table and the names are stored there.
    """
    ranges = experiment.find("rowRanges")
    if ranges is None:
        names = experiment.find("NAMES")
        row_data = experiment.find("elementMetadata")
    else:
        names = ranges.find("partitioning", "NAMES") or ranges.find("ranges", "NAMES")
        row_data = ranges.find("elementMetadata")
    genes = pd.DataFrame(index=pd.RangeIndex(n_genes)) if row_data is None else read_frame(row_data, notes=[])
    if len(genes) != n_genes:
        raise ValueError("an assay does not fit the genes")
    return genes if names is None else genes.set_axis(names.texts())


def _as_cells_by_genes(matrix: RValue, seurat_assay: str | None) -> sparse.csr_matrix:
    """The transpose of a dense matrix, a data frame, or one of the Matrix package's general matrices.

    R's column-major order is the row-major order of the transpose, and likewise its CSC is our CSR.
    Any other class is taken to point to a file, and raises CountsOnDisk with `seurat_assay`.
    """
    slots = matrix.attributes
    shape = matrix.shape[::-1]
    matrix_class = matrix.classes[0] if matrix.classes else None
    if matrix.has_numbers or matrix_class == "dgeMatrix":
        return sparse.csr_matrix(slots.get("x", matrix).numbers().reshape(shape))
    if is_frame(matrix):
        return sparse.csr_matrix(read_frame(matrix, notes=[]).to_numpy(dtype=float).T)
    # The slot x has the values, i their genes, j their cells, and p the start of each column or row.
    if matrix_class == "dgTMatrix":
        return sparse.csr_matrix((slots["x"].numbers(), (slots["j"].numbers(), slots["i"].numbers())), shape)
    if matrix_class == "dgCMatrix":
        values = sparse.csr_matrix((slots["x"].numbers(), slots["i"].numbers(), slots["p"].numbers()), shape)
    elif matrix_class == "dgRMatrix":
        values = sparse.csc_matrix((slots["x"].numbers(), slots["j"].numbers(), slots["p"].numbers()), shape)
    else:
        raise CountsOnDisk(matrix_class, seurat_assay)
    values.check_format()  # scipy's compiled loops trust the indices
    return values.tocsr()
