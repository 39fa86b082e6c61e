"""Reduce the expression matrix to the few numbers a cell that quality control and labelling need."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

from glmmcore.errors import DataError
from glmmcore.reading.annotated.matrix import Matrix

MEASURES = {"total_counts": "counts", "n_genes_by_counts": "genes", "total_counts_mt": "mitochondrial"}


def measure_cells(
    matrix: Matrix, mitochondrial: list[int], markers: list[list[int]]
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """For each run of cells: its MEASURES, and its counts of each marker. Genes are given by position."""
    is_mitochondrial = np.isin(np.arange(matrix.shape[1]), mitochondrial)
    chosen = sparse.lil_matrix((matrix.shape[1], len(markers)))
    for marker, positions in enumerate(markers):
        chosen[positions, marker] = 1
    chosen = chosen.tocsr()
    sums = None
    for genes, block in matrix.blocks():
        if not (block.data >= 0).all():
            raise DataError(
                f"{matrix.name!r} of {matrix.var.store.name} has negative or missing values, so it does not "
                "hold counts. Name the counts as `layer` under `markers`."
            )
        data = sc.AnnData(block)
        data.var["mt"] = is_mitochondrial[genes]
        measures, _ = sc.pp.calculate_qc_metrics(data, qc_vars=["mt"], percent_top=None, log1p=False)
        part = measures[list(MEASURES)].rename(columns=MEASURES), (block @ chosen[genes]).toarray()
        if not matrix.by_gene:
            yield part
        else:  # every measure is a sum over genes
            sums = part if sums is None else (sums[0] + part[0], sums[1] + part[1])
    if sums is not None:
        yield sums
