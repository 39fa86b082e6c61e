"""The bodies of the rules for genes: sum the counts, test some cell types in each job, and gather those."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.genes.analysis import GeneTables, compare_types, gather_genes
from glmmcore.abundance.genes.sums import Pseudobulk, sum_genes
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath, atomic
from glmmcore.reading.sources import resolve_inputs
from glmmcore.runner.steps import log_messages, with_saved_coding

log = logging.getLogger(__name__)


def sum_counts(
    config: Config, study_folder: StrPath, label_files: list[str], destination: StrPath, h5ad: StrPath
) -> None:
    """Sum the raw counts by sample and cell type, and save them in `destination` and `h5ad`.

    `label_files` is empty, or the two outputs of `label_cells`.
    """
    labels = Path(label_files[0]) if label_files else None
    pseudobulk = sum_genes(resolve_inputs(config["input"]), with_saved_coding(config, study_folder), labels)
    log_messages(pseudobulk.study.notes, pseudobulk.study.warnings)
    pseudobulk.save(destination, h5ad)


def fit_piece(
    settings: Config, sums_folder: StrPath, h5ad: StrPath, piece: int, pieces: int, outputs: Sequence[StrPath]
) -> None:
    """Test this job's share of the cell types, and write each table of its `GeneTables` to one of `outputs`.

    The types are dealt out in turn to `pieces` jobs, of which this is number `piece`, counted from 1.
    """
    pseudobulk = Pseudobulk.load(sums_folder, h5ad)
    tables = compare_types(pseudobulk, pseudobulk.cell_types[piece - 1 :: pieces], settings)
    for table, path in zip(tables, outputs, strict=True):
        with atomic(path) as draft:
            table.to_parquet(draft, index=False)


def gather_pieces(
    settings: Config, sums_folder: StrPath, piece_files: Sequence[StrPath], destination: StrPath
) -> None:
    """Join the jobs' tables, and save them as one result. `piece_files` has each job's outputs in turn."""
    tables = [pd.read_parquet(path) for path in piece_files]
    per_piece = len(GeneTables._fields)
    pieces = [GeneTables(*tables[start : start + per_piece]) for start in range(0, len(tables), per_piece)]
    results = gather_genes(Study.load(sums_folder), pieces, settings)
    untested = results.rows.loc[results.rows["gene"] == "", ["cell_type", "reason"]]
    for cell_type, reason in untested.drop_duplicates().to_numpy():
        log.info("%s: %s", cell_type, reason)
    results.save(destination)
