"""Reduces the expression matrix to the few numbers for each cell that quality control and labelling need."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

from glmmcore.errors import DataError
from glmmcore.reading.annotated.matrix import Matrix

# From scanpy's names to ours. Each is a sum over genes, so "mitochondrial" is here a count, and not a share.
QC_METRICS = {"total_counts": "counts", "n_genes_by_counts": "genes", "total_counts_mt": "mitochondrial"}


def measure_cells(
    matrix: Matrix, mitochondrial: list[int], markers: list[list[int]]
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """For each chunk of cells, in order: a table of their `QC_METRICS`, and their counts as cell × marker.

    Genes are given by their positions in the matrix. A marker that has several positions gets the sum of
    their counts.
    """
    blocks = _measure_blocks(matrix, mitochondrial, markers)
    if not matrix.by_gene:
        yield from blocks
        return
    # Here each block has some of the genes for all of the cells, so the blocks add up to one chunk.
    first_block = next(blocks, None)
    if first_block is None:
        return
    metrics, marker_counts = first_block
    for block_metrics, block_counts in blocks:
        metrics = metrics + block_metrics
        marker_counts = marker_counts + block_counts
    yield metrics, marker_counts


def _measure_blocks(
    matrix: Matrix, mitochondrial: list[int], markers: list[list[int]]
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """The metrics and the markers' counts of each block in which the matrix is read."""
    gene_count = matrix.shape[1]
    is_mitochondrial = np.isin(np.arange(gene_count), mitochondrial)
    gene_to_marker = sparse.lil_matrix((gene_count, len(markers)))
    for marker, positions in enumerate(markers):
        gene_to_marker[positions, marker] = 1
    gene_to_marker = gene_to_marker.tocsr()

    for genes, block in matrix.blocks():
        if not (block.data >= 0).all():
            raise DataError(
                f"{matrix.name!r} of {matrix.var.store.name} has negative or missing values, so it does not "
                "hold counts. Name the counts as `layer` under `markers`."
            )
        adata = sc.AnnData(block)
        adata.var["mt"] = is_mitochondrial[genes]
        metrics, _ = sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, log1p=False)
        marker_counts = (block @ gene_to_marker[genes]).toarray()
        yield metrics[list(QC_METRICS)].rename(columns=QC_METRICS), marker_counts
