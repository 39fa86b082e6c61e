"""The two uses of expression: components where a file has none, and a region's marker genes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.reading.annotated.matrix import BLOCK_VALUES, matrices_of
from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.sources import Source
from glmmcore.reading.text.vocabulary import ranked

GENES, DIMENSIONS = 2000, 30  # of the components
MARKERS, LEAST_DIFFERENCE = 8, 0.3  # of a region; in standard deviations
SYMBOLS = ("(gene|feature)?(symbol|name)s?",)
MEAN_BINS = 20  # within which genes' dispersions are compared
MOST_LOGGED = 20  # log2 of a million


class Scale(Enum):
    """What a matrix holds. Each value says what is then done with it."""

    COUNTS = "normalised and logged"
    LOGGED = "taken as already logged"
    CENTRED = "taken as already scaled"


class Expression(NamedTuple):
    genes: np.ndarray
    cells: int
    by_gene: bool
    blocks: Callable[[], Iterator[tuple[slice, sparse.csr_matrix]]]  # as `Matrix.blocks`

    def scale(self) -> Scale:
        """What its values are. Counts need not be whole, as TPM and counts without ambient RNA are not."""
        for _, block in self.blocks():
            values = block.data
            if not values.size:
                continue
            if values.min() < 0:
                return Scale.CENTRED
            if (values == values.round()).all() or values.max() > MOST_LOGGED:
                return Scale.COUNTS
            if not self.by_gene:  # some genes alone may all be low, but some cells show the whole range
                totals = np.ravel(block.sum(axis=1))
                totals = totals[totals > 0]
                # Normalising gives every cell one total, and taking logarithms undoes that.
                is_normalised = totals.size > 1 and np.allclose(totals, totals[0], rtol=1e-3)
                return Scale.COUNTS if is_normalised else Scale.LOGGED
        return Scale.LOGGED

    def logarithms(self) -> Iterator[tuple[slice, slice, sparse.csr_matrix]]:
        """Cells, genes and their log(1 + counts per 10,000). Logged or centred values stay as they are."""
        are_counts = self.scale() is Scale.COUNTS
        totals = sum(block.sum(axis=1) for _, block in self.blocks()) if are_counts and self.by_gene else None
        start = 0
        for genes, block in self.blocks():
            cells = slice(None) if self.by_gene else slice(start, start := start + block.shape[0])
            if are_counts:
                depths = np.ravel(block.sum(axis=1) if totals is None else totals)
                block = sparse.csr_matrix(sparse.diags(1e4 / np.where(depths > 0, depths, 1)) @ block).log1p()
            yield cells, genes, block


@contextmanager
def expression_of(source: Source) -> Iterator[Expression | None]:
    """That of a local AnnData or R object. Counts are preferred, and then `raw`, which keeps every gene."""
    if source.is_remote or not is_anndata(source) or hasattr(source.data, "mod"):
        yield None
    elif source.data is not None:
        data = source.data if "counts" in source.data.layers or source.data.raw is None else source.data.raw
        values = getattr(data, "layers", {}).get("counts", None)
        values, step = data.X if values is None else values, max(BLOCK_VALUES // max(data.shape[1], 1), 1)
        names = data.var[symbols[0]] if (symbols := ranked(map(str, data.var), SYMBOLS)) else data.var_names

        def blocks() -> Iterator[tuple[slice, sparse.csr_matrix]]:
            for start in range(0, data.shape[0], step):
                yield slice(None), sparse.csr_matrix(values[start : start + step], dtype=float)

        is_empty = values is None or not data.shape[1]
        yield None if is_empty else Expression(np.asarray(names, dtype=object), data.shape[0], False, blocks)
    else:
        with open_store(source) as store:
            found = {} if store.modalities() else matrices_of(store)
            if matrix := next((found[name] for name in ("counts", "raw", "X") if name in found), None):
                genes = read_names(matrix.var, next(iter(ranked(matrix.var.names, SYMBOLS)), None))
                yield Expression(np.concatenate(list(genes)), matrix.shape[0], matrix.by_gene, matrix.blocks)
            else:
                yield None


def variable_genes(expression: Expression, is_kept: np.ndarray) -> np.ndarray:
    """The positions of the most variable genes among the kept cells, in the file's order.

    This is Seurat's rule (Satija et al. 2015), which is scanpy's default: a gene's log dispersion is
    standardised among genes of a similar mean. scanpy would need the whole matrix in memory, several times.
    """
    if expression.genes.size <= GENES:
        return np.arange(expression.genes.size)
    is_centred = expression.scale() is Scale.CENTRED
    sums = np.zeros(expression.genes.size)
    squares = np.zeros(expression.genes.size)
    for cells, genes, block in expression.logarithms():
        values = block[is_kept[cells]] if is_centred else block[is_kept[cells]].expm1()
        sums[genes] += np.ravel(values.sum(axis=0))
        squares[genes] += np.ravel(values.power(2).sum(axis=0))
    means = pd.Series(sums / is_kept.sum())
    variances = (squares - sums * means) / (is_kept.sum() - 1)
    if is_centred:  # such values have no dispersion
        return np.sort(variances.nlargest(GENES).index)
    dispersions = np.log((variances / means).where(variances > 0))
    alike = dispersions.groupby(pd.cut(np.log1p(means), MEAN_BINS), observed=True)
    scores = (dispersions - alike.transform("mean")) / alike.transform("std")
    scores[scores.isna() & dispersions.notna()] = 1  # a gene that is alone in its bin
    return np.sort(scores.fillna(-np.inf).nlargest(GENES).index)


def variable_values(expression: Expression, is_kept: np.ndarray) -> np.ndarray:
    """Kept cell × variable gene, logged. Only these are ever held in memory."""
    chosen = variable_genes(expression, is_kept)
    is_chosen = np.isin(np.arange(expression.genes.size), chosen)
    values = np.empty((is_kept.sum(), chosen.size), dtype=np.float32)
    start = 0
    for cells, genes, block in expression.logarithms():
        part = block[is_kept[cells]][:, is_chosen[genes]].toarray()
        stop = start + part.shape[1 if expression.by_gene else 0]
        values[np.s_[:, start:stop] if expression.by_gene else np.s_[start:stop]] = part
        start = stop
    return values


def principal_components(values: np.ndarray) -> np.ndarray:
    """Cell × component, by scanpy."""
    import scanpy

    dimensions = min(DIMENSIONS, min(values.shape) - 1)
    return np.asarray(
        scanpy.pp.pca(values, dimensions, svd_solver="arpack", random_state=0), dtype=np.float32
    )


def group_sums(expression: Expression, groups: sparse.csc_array) -> pd.DataFrame:
    """Gene × the sum in each group, and then each sum of squares. `groups` is group × cell."""
    sums = np.zeros((2, groups.shape[0], expression.genes.size))
    for cells, genes, block in expression.logarithms():
        for power, values in enumerate((block, block.multiply(block))):
            sums[power][:, genes] += (groups[:, cells] @ values).toarray()
    table = pd.DataFrame(sums.reshape(-1, sums.shape[-1]).T, expression.genes)
    return table[~table.index.duplicated()]


def markers(sums: pd.DataFrame, sizes: np.ndarray) -> list[str]:
    """For each region, the genes that are highest against its background, which is the group after it."""
    means, squares = (each / np.maximum(sizes, 1) for each in np.split(sums.to_numpy(), 2, axis=1))
    variances = np.maximum(squares - means**2, 0)
    differences = (means[:, ::2] - means[:, 1::2]) / np.sqrt(
        (variances[:, ::2] + variances[:, 1::2]) / 2 + 1e-9
    )
    tops = (pd.Series(each, sums.index).nlargest(MARKERS) for each in differences.T)
    return [", ".join(top.index[top > LEAST_DIFFERENCE]) for top in tops]
