"""The two uses of expression: principal components where a file has none, and a region's marker genes."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.reading.annotated.expression import Expression, open_expression
from glmmcore.reading.sources import Source

VARIABLE_GENES = 2000  # from which components are computed; Seurat's default
MEAN_BINS = 20  # within which genes' dispersions are compared; scanpy's default
COMPONENTS = 30  # a customary number
MAX_LOGGED_VALUE = 20  # about log2 of a million, so larger values are not logarithms
# Rules of thumb, which keep a region's list of markers short and free of noise.
MAX_MARKERS = 8
MIN_MARKER_DIFFERENCE = 0.3  # from the background, in standard deviations


class Scale(Enum):
    """What a matrix of expression holds. Each value tells the user what is then done with it."""

    COUNTS = "normalised and logged"
    LOGGED = "taken as already logged"
    CENTRED = "taken as already scaled"


def scale_of(expression: Expression) -> Scale:
    """Whether the values are counts, logarithms or centred, judged from the first block that shows it.

    A negative value means centred. Whole numbers mean counts, and so do a value above MAX_LOGGED_VALUE and
    equal totals in all cells: TPM, and counts corrected for ambient RNA, are not whole.
    """
    for _, block in expression.blocks():
        values = block.data
        if not values.size:
            continue
        if values.min() < 0:
            return Scale.CENTRED
        if (values == values.round()).all() or values.max() > MAX_LOGGED_VALUE:
            return Scale.COUNTS
        if not expression.by_gene:  # a block of genes may all be low, but one of cells shows the whole range
            totals = np.ravel(block.sum(axis=1))
            totals = totals[totals > 0]
            # Normalising gives every cell one total, and taking logarithms undoes that.
            is_normalised = totals.size > 1 and np.allclose(totals, totals[0], rtol=1e-3)
            return Scale.COUNTS if is_normalised else Scale.LOGGED
    return Scale.LOGGED


def log_normalised_blocks(expression: Expression) -> Iterator[tuple[slice, slice, sparse.csr_matrix]]:
    """Each block's cells, its genes, and its log(1 + counts per 10,000).

    Values that are logged or centred already stay as they are.
    """
    are_counts = scale_of(expression) is Scale.COUNTS
    cell_totals = None
    if are_counts and expression.by_gene:  # no one block then has a cell's total
        cell_totals = sum(block.sum(axis=1) for _, block in expression.blocks())
    first_cell = 0
    for genes, block in expression.blocks():
        cells = slice(None) if expression.by_gene else slice(first_cell, first_cell + block.shape[0])
        first_cell += block.shape[0]
        if are_counts:
            depths = np.ravel(block.sum(axis=1) if cell_totals is None else cell_totals)
            factors = 1e4 / np.where(depths > 0, depths, 1)
            block = sparse.csr_matrix(sparse.diags(factors) @ block).log1p()
        yield cells, genes, block


@contextmanager
def expression_of(source: Source) -> Iterator[Expression | None]:
    """The expression matrix of a local AnnData or R object, or None if the input has none.

    Counts are preferred, and then `raw`, which keeps every gene.
    """
    with open_expression(source) as matrices:
        yield next((matrices[name] for name in ("counts", "raw", "X") if name in matrices), None)


def variable_genes(expression: Expression, is_kept: np.ndarray) -> np.ndarray:
    """The positions of the most variable genes among the kept cells, in the file's order.

    This is Seurat's rule (Satija et al. 2015), which is scanpy's default: a gene's log dispersion is
    standardised among genes of a similar mean. scanpy would need the whole matrix in memory, several times.
    """
    if expression.genes.size <= VARIABLE_GENES:
        return np.arange(expression.genes.size)
    is_centred = scale_of(expression) is Scale.CENTRED
    sums = np.zeros(expression.genes.size)
    sums_of_squares = np.zeros(expression.genes.size)
    for cells, genes, block in log_normalised_blocks(expression):
        values = block[is_kept[cells]] if is_centred else block[is_kept[cells]].expm1()
        sums[genes] += np.ravel(values.sum(axis=0))
        sums_of_squares[genes] += np.ravel(values.power(2).sum(axis=0))
    means = pd.Series(sums / is_kept.sum())
    variances = (sums_of_squares - sums * means) / (is_kept.sum() - 1)
    if is_centred:  # such values have no dispersion
        return np.sort(variances.nlargest(VARIABLE_GENES).index)

    dispersions = np.log((variances / means).where(variances > 0))
    by_bin = dispersions.groupby(pd.cut(np.log1p(means), MEAN_BINS), observed=True)
    scores = (dispersions - by_bin.transform("mean")) / by_bin.transform("std")
    scores[scores.isna() & dispersions.notna()] = 1  # a gene that is alone in its bin
    return np.sort(scores.fillna(-np.inf).nlargest(VARIABLE_GENES).index)


def variable_values(expression: Expression, is_kept: np.ndarray) -> np.ndarray:
    """The log-normalised values, as kept cell × variable gene. Only these are ever held in memory."""
    variable = variable_genes(expression, is_kept)
    is_variable = np.isin(np.arange(expression.genes.size), variable)
    values = np.empty((is_kept.sum(), variable.size), dtype=np.float32)
    start = 0
    for cells, genes, block in log_normalised_blocks(expression):
        selected = block[is_kept[cells]][:, is_variable[genes]].toarray()
        if expression.by_gene:
            stop = start + selected.shape[1]
            values[:, start:stop] = selected
        else:
            stop = start + selected.shape[0]
            values[start:stop] = selected
        start = stop
    return values


def principal_components(values: np.ndarray) -> np.ndarray:
    """Cell × principal component, by scanpy."""
    import scanpy

    count = min(COMPONENTS, min(values.shape) - 1)
    return np.asarray(scanpy.pp.pca(values, count, svd_solver="arpack", random_state=0), dtype=np.float32)


def group_sums(expression: Expression, groups: sparse.csc_array) -> pd.DataFrame:
    """A row for each gene: its log-normalised sum in each group of cells, and then each sum of squares.

    `groups` is group × cell. Of genes that share a name, the first is kept.
    """
    sums = np.zeros((groups.shape[0], expression.genes.size))
    sums_of_squares = np.zeros_like(sums)
    for cells, genes, block in log_normalised_blocks(expression):
        sums[:, genes] += (groups[:, cells] @ block).toarray()
        sums_of_squares[:, genes] += (groups[:, cells] @ block.multiply(block)).toarray()
    table = pd.DataFrame(np.vstack([sums, sums_of_squares]).T, expression.genes)
    return table[~table.index.duplicated()]


def top_markers(table: pd.DataFrame, group_sizes: np.ndarray) -> list[str]:
    """For each region, the genes with the largest standardised difference from its background, as one text.

    `table` is from `group_sums`. Its groups alternate: a region, and then that region's background.
    """
    sums, sums_of_squares = np.split(table.to_numpy(), 2, axis=1)
    cell_counts = np.maximum(group_sizes, 1)
    means = sums / cell_counts
    variances = np.maximum(sums_of_squares / cell_counts - means**2, 0)
    pooled_variances = (variances[:, ::2] + variances[:, 1::2]) / 2
    differences = (means[:, ::2] - means[:, 1::2]) / np.sqrt(pooled_variances + 1e-9)

    markers = []
    for region_differences in differences.T:
        largest = pd.Series(region_differences, table.index).nlargest(MAX_MARKERS)
        markers.append(", ".join(largest.index[largest > MIN_MARKER_DIFFERENCE]))
    return markers
