"""Read a stored expression matrix a block at a time, and find which of a file's matrices has raw counts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from glmmcore.errors import DataError
from glmmcore.reading.annotated.stores import Store, StoredFrame, has_matrix_at, is_array
from glmmcore.reading.text.values import as_text, listed

BLOCK_VALUES = 5_000_000  # stored values in a block, which are 40 MB as floats. A rule of thumb
USUAL_COUNT_MATRICES = ("counts", "X", "raw")  # where raw counts are looked for first, in this order
ALL_GENES = slice(None)

Block = tuple[slice, sparse.csr_matrix]  # which genes it covers, and their values as cells by genes


@dataclass(frozen=True)
class Matrix:
    """A stored matrix of cells by genes: dense, CSR or CSC."""

    name: str  # as the config's `layer` spells it
    node: Any  # an array if it is dense, and else a group
    var: StoredFrame  # its genes

    @property
    def shape(self) -> tuple[int, int]:
        n_cells, n_genes = (
            self.node.shape if is_array(self.node) else self._attribute("shape", "h5sparse_shape")
        )
        return int(n_cells), int(n_genes)

    @property
    def by_gene(self) -> bool:
        """Whether it is stored column by column (CSC), as converters from R often leave it."""
        if is_array(self.node):
            return False
        return "csc" in str(as_text(self._attribute("encoding-type", "h5sparse_format")))

    def blocks(self) -> Iterator[Block]:
        """The matrix in order, some cells at a time or, if `by_gene`, some genes at a time."""
        return self._dense_blocks() if is_array(self.node) else self._sparse_blocks()

    def _dense_blocks(self) -> Iterator[Block]:
        n_cells, n_genes = self.shape
        step = max(BLOCK_VALUES // n_genes, 1)
        for start in range(0, n_cells, step):
            yield ALL_GENES, sparse.csr_matrix(np.asarray(self.node[start : start + step], dtype=float))

    def _sparse_blocks(self) -> Iterator[Block]:
        """Blocks of about BLOCK_VALUES stored values. A CSC matrix is read as the CSR of its transpose."""
        n_cells, n_genes = self.shape
        by_gene = self.by_gene
        row_length = n_cells if by_gene else n_genes
        indptr = np.asarray(self.node["indptr"][:], dtype=np.int64)
        start = 0
        while start < len(indptr) - 1:
            last_that_fits = int(np.searchsorted(indptr, indptr[start] + BLOCK_VALUES, side="right")) - 1
            stop = max(last_that_fits, start + 1)
            entries = slice(int(indptr[start]), int(indptr[stop]))
            block_indptr = indptr[start : stop + 1] - indptr[start]
            block = sparse.csr_matrix(
                (self.node["data"][entries], self.node["indices"][entries], block_indptr),
                shape=(stop - start, row_length),
                dtype=float,
            )
            block.check_format()  # scipy's compiled loops trust the indices
            block.eliminate_zeros()
            if by_gene:
                yield slice(start, stop), block.T.tocsr()
            else:
                yield ALL_GENES, block
            start = stop

    def _attribute(self, name: str, old_name: str) -> Any:
        """An attribute of a sparse matrix, under its present name or that of early versions of anndata."""
        return self.node.attrs.get(name, self.node.attrs.get(old_name))


def matrices_of(store: Store) -> dict[str, Matrix]:
    """The store's layers, `X` and `raw` by name, without any that is empty."""
    var = store.part("var")
    matrices = {name: Matrix(name, node, var) for name, node in store.members("layers").items()}
    # Early versions of anndata wrote `raw.X` for `raw/X`.
    for name, key, var_key in (("X", "X", "var"), ("raw", "raw/X", "raw/var"), ("raw", "raw.X", "raw.var")):
        if has_matrix_at(store.root, key):
            matrices[name] = Matrix(name, store.root[key], store.part(var_key))
    return {name: matrix for name, matrix in matrices.items() if 0 not in matrix.shape}


class HasBlocks(Protocol):
    """A `Matrix` or an `Expression`."""

    @property
    def blocks(self) -> Callable[[], Iterator[Block]]: ...


def first_nonzero_values(matrix: HasBlocks) -> np.ndarray:
    """The stored values of the first block that is not all zeros. Empty if the whole matrix is."""
    for _, block in matrix.blocks():
        if block.data.any():
            return block.data
    return np.zeros(0)


def are_counts(values: np.ndarray) -> bool:
    """Whether all are finite whole numbers, and none is negative."""
    return bool(((values >= 0) & (values < np.inf) & (values == np.rint(values))).all())


def likeliest_counts(matrices: Mapping[str, HasBlocks]) -> list[str]:
    """The first of the names `counts`, `X` and `raw` to hold counts, or else every other layer that does.

    Each matrix is judged only by its first block that is not all zeros.
    """
    for name in USUAL_COUNT_MATRICES:
        if name in matrices and are_counts(first_nonzero_values(matrices[name])):
            return [name]
    layers = [name for name in matrices if name not in USUAL_COUNT_MATRICES]
    return [name for name in layers if are_counts(first_nonzero_values(matrices[name]))]


def find_counts(store: Store, layer: str | None) -> Matrix:
    """The matrix for labelling cells by `markers`: the named layer, or else the one that holds raw counts.

    A named layer's values are not checked. A MuData is refused, and so is a choice among several layers.
    """
    if store.modalities():
        raise DataError(
            f"{store.name} is MuData, and `markers` needs AnnData. Save its RNA modality as h5ad."
        )
    matrices = matrices_of(store)
    if store.no_counts:
        raise DataError(f"`markers` cannot label the cells of {store.name}: {store.no_counts}")
    if not matrices:
        raise DataError(f"{store.name} has no expression matrix, so `markers` cannot label its cells.")
    if layer is not None:
        if layer not in matrices:
            raise DataError(f"{store.name} has no layer {layer!r}, only {listed(matrices)}.")
        return matrices[layer]
    candidates = likeliest_counts(matrices)
    if len(candidates) == 1:
        return matrices[candidates[0]]
    if candidates:
        raise DataError(
            f"The layers {listed(candidates)} of {store.name} could each be its raw counts. "
            "Name one as `layer` under `markers`."
        )
    raise DataError(
        f"Found no raw counts in {store.name}: its values are not whole numbers. "
        f"If one of {listed(matrices)} holds counts, name it as `layer` under `markers`."
    )
