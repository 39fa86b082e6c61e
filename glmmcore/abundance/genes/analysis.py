"""Tests the genes of each cell type in turn, and gathers the types' tables into one result."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.gene_tables import LEADING_GENES, LIBRARY_SIZE, GeneResults
from glmmcore.abundance.genes.cell_type import compare_genes, with_untested_genes
from glmmcore.abundance.genes.sums import Pseudobulk
from glmmcore.abundance.study import LABEL, Study
from glmmcore.progress import progress

log = logging.getLogger(__name__)


class GeneTables(NamedTuple):
    """The tables of `GeneResults`, for some of the cell types."""

    rows: pd.DataFrame  # one for each cell type, gene, comparison and subgroup
    samples: pd.DataFrame  # each pseudobulk sample's `row` of the study, library size and reason if left out
    points: pd.DataFrame  # the leading genes' counts per million in each sample, for the figures


def analyse_genes(pseudobulk: Pseudobulk, config: Config, threads: int = 1) -> GeneResults:
    """The differential expression of every cell type, tested in this process."""
    tables = compare_types(pseudobulk, pseudobulk.cell_types, config, threads)
    return gather_genes(pseudobulk.study, [tables], config, pseudobulk.data)


def compare_types(
    pseudobulk: Pseudobulk, cell_types: Sequence[str], config: Config, threads: int = 1
) -> GeneTables:
    """The tables of these cell types. No type affects another's results, so jobs can share them out."""
    by_type = []
    with progress("Testing the genes of each type", len(cell_types)) as advance:
        for number, cell_type in enumerate(cell_types, 1):
            tables = _test_cell_type(pseudobulk, cell_type, config, threads)
            by_type.append(tables)
            tested = tables.rows.dropna(subset="p_value")["gene"].nunique()
            log.info(
                "%s: tested %s genes (%d of %d types)", cell_type, f"{tested:,}", number, len(cell_types)
            )
            advance()
    return _concatenate(by_type)


def _test_cell_type(pseudobulk: Pseudobulk, cell_type: str, config: Config, threads: int) -> GeneTables:
    """One cell type's tables, in which genes are given by name."""
    cells, counts = pseudobulk.of_type(cell_type)
    rows, samples = compare_genes(pseudobulk.study, cells, counts, config, threads)
    genes = pseudobulk.genes
    points = _leading_genes_cpm(rows, counts, samples)

    # A gene that some input lacks has no sums, and so has had no row yet.
    unshared = np.arange(len(counts), len(genes))
    rows = with_untested_genes(rows, unshared, "not tested: it is not in every input")
    # The appended name is for position −1, which marks a comparison that has no test at all.
    names = {column: np.append(genes[column], "")[rows["gene"]] for column in ("gene", "gene_id")}
    return GeneTables(
        rows.assign(cell_type=cell_type, **names),
        samples.reset_index(names="row"),
        points.assign(gene=genes["gene"].to_numpy()[points["gene"]]),
    )


def _leading_genes_cpm(rows: pd.DataFrame, counts: np.ndarray, samples: pd.DataFrame) -> pd.DataFrame:
    """A row for each leading gene and each sample that was used, with its counts per million.

    The leading genes are the LEADING_GENES of each comparison with the smallest p-values in the whole study.
    """
    whole_study = rows[rows["subgroup"] == ""]
    ranked = whole_study.dropna(subset="p_value").sort_values("p_value", kind="stable")
    genes = ranked.groupby("term").head(LEADING_GENES)["gene"].unique()
    library_sizes = samples[LIBRARY_SIZE].to_numpy()
    is_used = ~np.isnan(library_sizes)
    leading_counts = counts[genes][:, is_used]
    columns = {
        "gene": np.repeat(genes, is_used.sum()),
        "row": np.tile(samples.index[is_used], genes.size),
        "cpm": (1e6 * leading_counts / library_sizes[is_used]).ravel(),
    }
    return pd.DataFrame(columns)


def _concatenate(pieces: Sequence[GeneTables]) -> GeneTables:
    return GeneTables(
        pd.concat([piece.rows for piece in pieces], ignore_index=True),
        pd.concat([piece.samples for piece in pieces], ignore_index=True),
        pd.concat([piece.points for piece in pieces], ignore_index=True),
    )


def gather_genes(
    study: Study, pieces: Sequence[GeneTables], config: Config, sums: object = None
) -> GeneResults:
    """The pieces as one result, in the order of the cell types however jobs shared them out.

    `study` is that of the `Pseudobulk`, and `sums` is its AnnData if that is to stay in memory.
    """
    rows, samples, points = _concatenate(pieces)
    type_positions = study.cells[LABEL].cat.categories.get_indexer(rows["cell_type"])
    return GeneResults(
        rows.iloc[np.argsort(type_positions, kind="stable")].reset_index(drop=True),
        study.cells.join(samples.set_index("row")),
        points.sort_values("row", kind="stable", ignore_index=True),
        config["genes"]["min_cells"] if study.has_cell_counts else 0,
        study.notes,
        study.warnings,
        sums,
    )
