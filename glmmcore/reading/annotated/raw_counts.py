"""Find an input's raw counts for the analysis of genes, and sum them over groups of cells (pseudobulk)."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from glmmcore.errors import DataError
from glmmcore.reading.annotated.columns import open_columns
from glmmcore.reading.annotated.expression import Expression, open_expression
from glmmcore.reading.annotated.matrix import are_counts, first_nonzero_values, likeliest_counts
from glmmcore.reading.annotated.mudata import MuDataColumns
from glmmcore.reading.formats.detection import is_anndata, is_r_file
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import listed
from glmmcore.reading.text.vocabulary import matching_names

RNA_MODALITIES = ("rna", "gex", "geneexpression")  # the usual names of a MuData's modality of genes
SAVE_COUNTS_ADVICE = (
    "Save the counts from before normalisation in the file, as the layer `counts`. If they were corrected "
    "for ambient RNA, round them."
)


class RawCounts(NamedTuple):
    """One input's matrix of raw counts, open for reading."""

    file: str  # the input's name
    layer: str  # as the config's `layer` spells it
    expression: Expression
    rows: np.ndarray  # for each cell of the input, its row in the matrix, or -1 if the modality lacks it

    def add_to(self, sums: np.ndarray, groups: np.ndarray, columns: np.ndarray) -> Iterator[float]:
        """Add the counts to `sums`, a matrix of groups by genes, yielding each block's share of the work.

        `groups` gives each cell's row of `sums`, and `columns` each gene's column. -1 leaves it out.
        """
        expression = self.expression
        is_in_matrix = self.rows >= 0
        group_of_row = np.full(expression.cells, -1)
        group_of_row[self.rows[is_in_matrix]] = groups[is_in_matrix]
        matrix_size = expression.cells * expression.ids.size
        first_row = 0
        for genes, block in expression.blocks():
            n_rows, n_genes = block.shape
            block_rows = slice(None) if expression.by_gene else slice(first_row, first_row + n_rows)
            first_row += n_rows
            if not are_counts(block.data):
                raise _not_counts_error(self.file, self.layer, block.data)
            # The row and column of `sums` for each of the block's stored values.
            target_rows = np.repeat(group_of_row[block_rows], np.diff(block.indptr))
            target_columns = columns[genes][block.indices]
            is_used = (target_rows >= 0) & (target_columns >= 0)
            flat_targets = (target_rows * sums.shape[1] + target_columns)[is_used]
            np.add.at(sums.reshape(-1), flat_targets, block.data[is_used].astype(sums.dtype))
            yield n_rows * n_genes / matrix_size


@contextmanager
def open_raw_counts(source: Source, layer: str | None) -> Iterator[RawCounts]:
    """The named layer, or else the likeliest matrix of whole numbers. An input without one is refused."""
    if source.is_remote:
        raise DataError(f"`genes` reads all of the expression, so download {source.name} and give its path.")
    if not is_anndata(source):
        raise DataError(
            f"`genes` needs expression, and {source.name} is a table. Give an h5ad, h5mu or zarr file, or a "
            "Seurat or SingleCellExperiment object. Or else remove `genes`."
        )
    why_no_counts = copy_of(source).no_counts if is_r_file(source) else None
    if why_no_counts:
        raise DataError(f"`genes` needs the raw counts of {source.name}, but {why_no_counts}")
    with open_expression(source) as matrices:
        name = _choose_matrix(matrices, layer, source.name)
        yield RawCounts(source.name, name, matrices[name], _rows_of_cells(source, name, matrices[name]))


def _choose_matrix(matrices: Mapping[str, Expression], layer: str | None, file_name: str) -> str:
    """The name of the matrix to use. Its first non-zero block must hold counts, even if `layer` names it."""
    if not matrices:
        raise DataError(
            f"{file_name} has no expression matrix. Give a file with raw counts, or remove `genes`."
        )
    prefix = "" if layer in matrices else _rna_prefix(matrices, file_name)
    rna = {name.removeprefix(prefix): matrices[name] for name in matrices if name.startswith(prefix)}
    if layer is not None and layer not in rna:
        raise DataError(
            f"{file_name} has no layer {layer!r}. Under `genes`, name one of {listed(matrices, 20)}."
        )
    candidates = likeliest_counts(rna if layer is None else {layer: rna[layer]})
    if len(candidates) == 1:
        return prefix + candidates[0]
    if candidates:
        raise DataError(
            f"The layers {listed(candidates)} of {file_name} could each be its raw counts. Name one, as in "
            f"`genes: {{layer: {candidates[0]}}}`."
        )

    rejected = layer or ("X" if "X" in rna else next(iter(rna)))
    alternatives = likeliest_counts(rna)
    advice = SAVE_COUNTS_ADVICE
    if alternatives:
        advice = f"Under `genes`, set `layer` to {alternatives[0]!r}, which has whole numbers."
    raise _not_counts_error(file_name, prefix + rejected, first_nonzero_values(rna[rejected]), advice)


def _rna_prefix(matrices: Mapping[str, Expression], file_name: str) -> str:
    """The prefix of the matrices that hold genes: such as `rna:` for a MuData, and empty for an AnnData."""
    if not all(":" in name for name in matrices):
        return ""
    modalities = list(dict.fromkeys(name.partition(":")[0] for name in matrices))
    named_like_rna = matching_names(modalities, RNA_MODALITIES)
    if named_like_rna:
        return f"{named_like_rna[0]}:"
    if len(modalities) > 1:
        raise DataError(
            f"{file_name} has the modalities {listed(modalities)}. Say which holds the genes, as in "
            f"`genes: {{layer: '{modalities[0]}:X'}}`."
        )
    return f"{modalities[0]}:"


def _rows_of_cells(source: Source, name: str, expression: Expression) -> np.ndarray:
    """Each cell's row in the named matrix, or -1. A matrix with the wrong number of rows is refused."""
    with open_columns(source) as (obs, _):
        if isinstance(obs, MuDataColumns):
            rows = obs.stored_rows(modality=name.partition(":")[0])
            fits = rows.max(initial=-1) < expression.cells
        else:
            rows = np.arange(len(obs))
            fits = rows.size == expression.cells
    if not fits:
        raise DataError(
            f"{name!r} of {source.name} has {expression.cells:,} rows, for {rows.size:,} cells. Write the "
            "file again."
        )
    return rows


def _not_counts_error(
    file_name: str, layer: str, values: np.ndarray, advice: str = SAVE_COUNTS_ADVICE
) -> DataError:
    """The error for values that are not all counts, with an example and a guess at what they are."""
    example = values[~np.isfinite(values) | (values < 0) | (values != np.rint(values))][0]
    transformation = "scaled" if (values < 0).any() else "logged or normalised"
    guess = f", so it looks {transformation}" if np.isfinite(example) else ""
    return DataError(
        f"`genes` needs raw counts, but {layer!r} of {file_name} has values such as {example:.4g}{guess}. "
        f"{advice}"
    )
