"""Pseudobulk: raw counts, summed by sample and cell type in one pass over each input."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import anndata
import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.genes.matching import GeneList, match_genes
from glmmcore.abundance.prepare.follow import follow_cells
from glmmcore.abundance.study import (
    COUNT,
    DONOR,
    LABEL,
    SAMPLE,
    Study,
    batch_column,
    group_codes,
    unit_columns,
)
from glmmcore.errors import DataError
from glmmcore.files import StrPath, atomic
from glmmcore.progress import progress
from glmmcore.reading.annotated.raw_counts import open_raw_counts
from glmmcore.reading.sources import Source
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import listed

log = logging.getLogger(__name__)

FORMAT = 1  # of the h5ad file
MAX_SUMS = 10**9  # samples × cell types × genes, which take 8 GB
# The most distinct values of a covariate among one sample's cells of one type. Each gets a sum of its own.
# A rule of thumb, which allows a factor that varies from cell to cell, and refuses a continuous measurement.
MAX_VALUES_IN_SAMPLE = 50


@dataclass(frozen=True)
class Pseudobulk:
    """The summed counts. Row i of `data` is row i of `study.cells`, and a cell type's rows are together."""

    study: Study  # its notes and warnings are only those about the sums
    data: anndata.AnnData  # sum × gene

    @property
    def cell_types(self) -> list[str]:
        return list(self.study.cells[LABEL].cat.categories)

    @property
    def genes(self) -> pd.DataFrame:
        """The `gene` and `gene_id` of each column of the sums, and then of those that some input lacks."""
        unshared = self.data.uns["not_in_every_input"]
        columns = {
            "gene": [*self.data.var_names, *unshared["gene"]],
            "gene_id": [*self.data.var["gene_id"], *unshared["gene_id"]],
        }
        return pd.DataFrame(columns, dtype=object)

    def of_type(self, cell_type: str) -> tuple[pd.DataFrame, np.ndarray]:
        """The type's rows of the study's cells, and their counts as gene × row."""
        rows = np.flatnonzero(self.study.cells[LABEL] == cell_type)
        counts = self.data.X[rows[0] : rows[-1] + 1] if rows.size else np.zeros((0, self.data.n_vars), int)
        return self.study.cells.iloc[rows], np.ascontiguousarray(counts.T)

    def save(self, folder: StrPath, h5ad: StrPath) -> None:
        """Write the study to a folder, and the counts to an h5ad file."""
        self.study.save(folder)
        with atomic(h5ad) as draft:
            self.data.write_h5ad(draft, compression="gzip", compression_opts=1)

    @classmethod
    def load(cls, folder: StrPath, h5ad: StrPath) -> Self:
        """What `save` wrote. The counts stay on disk until a cell type's are asked for."""
        return cls(Study.load(folder), anndata.read_h5ad(h5ad, backed="r"))


def sum_genes(sources: list[Source], config: Config, labels: Path | None = None) -> Pseudobulk:
    """The pseudobulk of the cohort's cells. Every cell is used, whatever `subsample` says.

    `labels` is the file of marker-based labels, if the config has `markers`.
    """
    layer = config["genes"].get("layer")
    gene_lists = []
    files_by_layer: dict[str, list[str]] = {}
    for source in sources:  # all are opened first, so that a faulty one is met before the long work
        with open_raw_counts(source, layer) as raw:
            gene_lists.append(GeneList(source.name, raw.expression.ids, raw.expression.genes))
            files_by_layer.setdefault(raw.layer, []).append(source.name)
    genes, gene_columns = match_genes(gene_lists)
    shared_genes = int(genes["is_shared"].sum())

    study, row_of_cell = follow_cells(sources, config, labels)
    study, sum_of_row = _group_rows(study, config["genes"].get("cell_types"))
    _check_size(study, shared_genes, config["genes"]["min_cells"])
    sum_of_cell = np.append(sum_of_row, -1)[row_of_cell]  # a cell that is left out keeps its −1
    sums = np.zeros((len(study.cells), shared_genes), dtype=np.int64)
    _add_counts(sums, sources, layer, sum_of_cell, gene_columns)

    notes = [
        f"The genes' raw counts were taken from {name!r} of {listed(files, 3)}."
        for name, files in files_by_layer.items()
    ]
    study = replace(study, notes=notes, warnings=_unshared_gene_warnings(genes))
    return Pseudobulk(study, _to_anndata(study, sums, genes))


def _group_rows(study: Study, cell_types: list[str] | None) -> tuple[Study, np.ndarray]:
    """The study with one row for each sum; and for each of its former rows, the new row or −1.

    A sum holds the cells of one type and sample that agree in every covariate and batch. `cell_types` are
    those to keep, as the user spelt them. None keeps all.
    """
    cells = study.cells
    known = list(cells[LABEL].cat.categories)
    wanted = spelling.require(
        cell_types or known, known, "`cell_types` under `genes`", study.names["cell_type"]
    )
    is_wanted = cells[LABEL].isin(wanted).to_numpy()
    keys = [LABEL, *unit_columns(cells)]
    keys += [covariate.column for covariate in study.covariates]
    keys += [batch_column(name) for name in study.batches]

    sum_of_row = np.full(len(cells), -1)
    sum_of_row[is_wanted] = group_codes(cells[is_wanted], keys)
    grouped = cells[is_wanted].groupby(keys, observed=True, dropna=False)[COUNT].sum().reset_index()
    grouped[LABEL] = grouped[LABEL].cat.set_categories([label for label in known if label in wanted])
    return replace(study, cells=grouped), sum_of_row


def _check_size(study: Study, gene_count: int, min_cells: int) -> None:
    """Refuse sums that a covariate splits too finely, that all have too few cells, or that are too many."""
    cells = study.cells
    for covariate in study.covariates:
        by_sample = cells.groupby([LABEL, *unit_columns(cells)], observed=True)
        if by_sample[covariate.column].nunique().max() > MAX_VALUES_IN_SAMPLE:
            raise DataError(
                f"{covariate.column!r} differs from cell to cell, but `genes` adds up each sample's cells. "
                "Remove it from `covariates`, or remove `genes`."
            )
    if study.has_cell_counts and not (cells[COUNT] >= min_cells).any():
        raise DataError(
            f"No sample has the {min_cells:,} cells of one type that `genes` needs. Lower `min_cells` under "
            "`genes`. If the input's rows are sums already, set `sample` to the column that tells them apart."
        )
    if len(cells) * gene_count > MAX_SUMS:
        raise DataError(
            f"{len(cells):,} samples and types by {gene_count:,} genes is beyond the limit of {MAX_SUMS:,} "
            "sums. Name fewer `cell_types` under `genes`."
        )


def _add_counts(
    sums: np.ndarray,
    sources: list[Source],
    layer: str | None,
    sum_of_cell: np.ndarray,
    gene_columns: list[np.ndarray],
) -> None:
    """Add the inputs' counts into `sums`.

    `sum_of_cell` has the row of `sums` for each cell of all inputs. `gene_columns` has, for each input, the
    column of `sums` for each of its genes. In both, −1 leaves it out.
    """
    first_cell = 0
    percent = 0.0
    with progress("Summing the genes' counts, in percent", 100) as advance:
        for source, columns in zip(sources, gene_columns, strict=True):
            with open_raw_counts(source, layer) as raw:
                rows = sum_of_cell[first_cell : first_cell + raw.rows.size]
                for share_of_file in raw.add_to(sums, rows, columns):
                    percent_before = percent
                    percent += 100 * share_of_file / len(sources)
                    for _ in range(int(percent) - int(percent_before)):
                        advance()
                    if percent // 10 > percent_before // 10:
                        log.info("Summed %d%% of the counts", percent)
                first_cell += raw.rows.size


def _unshared_gene_warnings(genes: pd.DataFrame) -> list[str]:
    unshared = genes.loc[~genes["is_shared"], "gene"]
    if unshared.empty:
        return []
    return [
        f"{len(unshared):,} of the {len(genes):,} genes are not in every input, and were not tested: "
        f"{listed(unshared, 3)}. To test them, save each input with all of its genes."
    ]


def _to_anndata(study: Study, sums: np.ndarray, genes: pd.DataFrame) -> anndata.AnnData:
    """The sums with their `obs` and `var`. The genes that some input lacks are listed in `uns`."""
    shared = genes[genes["is_shared"]]
    unshared = genes[~genes["is_shared"]]
    var = pd.DataFrame({"gene_id": shared["gene_id"].to_numpy()}, _unique_index(shared["gene"]), dtype=object)
    uns = {
        "glmmcore_format": FORMAT,
        "not_in_every_input": {name: unshared[name].to_numpy(object) for name in ("gene", "gene_id")},
    }
    return anndata.AnnData(sums, obs=_obs_table(study), var=var, uns=uns)


def _obs_table(study: Study) -> pd.DataFrame:
    """Each sum's donor, sample, cell type, cells, covariates and batches, in the user's names and units."""
    cells = study.cells
    columns: dict[str, Any] = {
        "donor": cells[DONOR],
        "sample": cells.get(SAMPLE, cells[DONOR]),
        "cell_type": cells[LABEL],
    }
    if study.has_cell_counts:
        columns["cells"] = cells[COUNT]
    user_columns = {covariate.column: covariate.in_users_terms(cells) for covariate in study.covariates}
    user_columns |= {name: cells[batch_column(name)] for name in study.batches}
    for name, values in user_columns.items():
        heading = name.replace("/", "_")  # HDF5 would make a folder of it
        while heading in (*columns, "_index"):
            heading += "_"
        columns[heading] = values

    obs = pd.DataFrame({heading: _with_plain_levels(values) for heading, values in columns.items()})
    units = [cells[column].astype(str) for column in unit_columns(cells)]
    row_names = cells[LABEL].astype(str).str.cat(units, "_")
    return obs.set_axis(_unique_index(row_names))


def _unique_index(names: pd.Series) -> pd.Index:
    return anndata.utils.make_index_unique(pd.Index(names.to_numpy(), dtype=object))


def _with_plain_levels(values: pd.Series) -> pd.Series:
    """The column with any levels as plain strings, the only kind that older anndata and R's readers know."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    values = values.cat.remove_unused_categories()
    return values.cat.rename_categories(values.cat.categories.astype(object))
