"""The results of the test of genes as they are stored, and the three tables that users get of them.

A sum is one pseudobulk sample: the counts of one sample's cells of one type, added up for each gene.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance import store
from glmmcore.abundance.study import COUNT, DONOR, LABEL, SAMPLE
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.files import StrPath

# The columns of `GeneResults.samples`, beside the study's own.
TOTAL = "[counts]"
LIBRARY_SIZE = "[library size]"
REASON = "[reason]"  # why the sum is left out, or ""

LEADING_GENES = 4  # the top genes of each type and comparison, whose values are kept for the figures
TEST_KEYS = ["cell_type", "comparison", "subgroup"]
GENE_COLUMNS = {
    "genes": [
        *("cell_type", "gene", "comparison", "log2_fold_change", "lower", "upper", "p_value", "q_value"),
        *("mean_cpm", "reason", "subgroup", "p_heterogeneity", "z_score", "gene_id"),
    ],
    "gene_summary": [*TEST_KEYS, "donors", "samples", "tested", "significant", "higher", "lower", "reason"],
    "gene_samples": ["cell_type", "donor", "sample", "cells", "counts", "library_size", "reason"],
}


@dataclass(frozen=True, eq=False)
class GeneResults:
    """What the config's `genes` finds."""

    # By type, comparison, subgroup and gene. A comparison goes by its `term`. Its estimate and confidence
    # limits are natural logarithms, in the model's units. A comparison that could not be tested in a type
    # has one row there, without a gene.
    rows: pd.DataFrame
    samples: pd.DataFrame  # a row for each sum
    points: pd.DataFrame  # of the leading genes: `gene`, the `row` of `samples`, and its `cpm`
    min_cells: int  # 0 where the numbers of cells are not known
    notes: list[str]
    warnings: list[str]
    sums: Any = None  # an AnnData, or the path of one

    def read_sums(self) -> Any:
        """The AnnData of the sums, read from its file if need be."""
        if not isinstance(self.sums, Path):
            return self.sums
        import anndata

        return anndata.read_h5ad(self.sums)

    def save(self, folder: StrPath) -> None:
        tables = {"rows": self.rows, "samples": self.samples, "points": self.points}
        record = {"min_cells": self.min_cells, "notes": self.notes, "warnings": self.warnings}
        store.save(folder, tables, record)

    @classmethod
    def load(cls, folder: StrPath) -> Self:
        """The results saved in this step of a run. The sums are in that run's folder of tables."""
        tables, record = store.load(folder)
        return cls(**tables, **record, sums=Path(folder).parents[1] / "tables" / "pseudobulk.h5ad")


def genes_table(results: GeneResults, question: Sequence[Comparison], subgroups: list[str]) -> pd.DataFrame:
    """The table `genes`, with fold changes for a round step and the strongest evidence of each test first."""
    rows = results.rows
    positions = pd.Index([comparison.term for comparison in question]).get_indexer(rows["term"])
    # From natural logarithms in the model's units, to log₂ fold changes for a round step.
    scales = np.array([comparison.scale for comparison in question])[positions] / np.log(2)
    # The normal quantile of p ranks genes alike whatever their degrees of freedom, and is always finite.
    z_scores = -special.ndtri(np.maximum(rows["p_value"], 1e-300) / 2) * np.sign(rows["estimate"])
    labels = pd.Series([comparison.label for comparison in question], dtype="str")
    table = rows.assign(
        comparison=labels.array[positions],
        log2_fold_change=scales * rows["estimate"],
        lower=scales * rows["lower"],
        upper=scales * rows["upper"],
        z_score=z_scores + 0.0,  # adding zero turns −0 into 0
    )
    type_ranks, _ = pd.factorize(rows["cell_type"])
    subgroup_ranks = pd.Index(["", *subgroups]).get_indexer(rows["subgroup"])
    p_values = rows["p_value"].fillna(2.0)  # so that untested genes come last
    order = np.lexsort([p_values, subgroup_ranks, positions, type_ranks])  # by the last of these first
    return table.iloc[order].reset_index(drop=True)[GENE_COLUMNS["genes"]]


def summary_table(results: GeneResults, genes: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The table `gene_summary`: for each type, comparison and subgroup, the genes tested and significant."""
    is_significant = genes["q_value"] < fdr
    tallies = genes[TEST_KEYS].assign(
        tested=genes["p_value"].notna(),
        significant=is_significant,
        higher=is_significant & (genes["log2_fold_change"] > 0),
        lower=is_significant & (genes["log2_fold_change"] < 0),
    )
    summary = tallies.groupby(TEST_KEYS, sort=False).sum().reset_index()
    # Where nothing was tested, the reason of the most abundant gene stands for all.
    most_abundant = genes.sort_values("mean_cpm", ascending=False, kind="stable").drop_duplicates(TEST_KEYS)
    summary = summary.merge(most_abundant[[*TEST_KEYS, "reason"]], on=TEST_KEYS, how="left")
    summary.loc[summary["tested"] > 0, "reason"] = ""

    used = results.samples[results.samples[REASON] == ""]
    donors_by_type = used.groupby(used[LABEL].astype(str))[DONOR]
    summary["donors"] = donors_by_type.nunique().reindex(summary["cell_type"], fill_value=0).to_numpy()
    summary["samples"] = donors_by_type.size().reindex(summary["cell_type"], fill_value=0).to_numpy()
    return summary[GENE_COLUMNS["gene_summary"]]


def samples_table(results: GeneResults) -> pd.DataFrame:
    """The table `gene_samples`: each sum's size and why it is left out, in pseudobulk.h5ad's order."""
    samples = results.samples
    columns = {
        "cell_type": samples[LABEL].astype(str),
        "donor": samples[DONOR].astype(str),
        "sample": samples[SAMPLE].astype(str) if SAMPLE in samples else "",
        "cells": samples[COUNT] if results.min_cells else np.nan,
        "counts": samples[TOTAL],
        "library_size": samples[LIBRARY_SIZE],
        "reason": samples[REASON],
    }
    return pd.DataFrame(columns)
