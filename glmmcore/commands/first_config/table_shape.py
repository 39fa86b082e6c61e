"""Reads one file, and tells whether it is wide: a row for each sample, and a column for each cell type."""

import re
from typing import NamedTuple

import pandas as pd

from glmmcore.commands.first_config.flags import Flags
from glmmcore.errors import DataError
from glmmcore.reading.contents import column_names, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import Table, row_name_column
from glmmcore.reading.reshape import wide
from glmmcore.reading.reshape.count_columns import guess_types, has_numbers, no_counts_error, types_in_rows
from glmmcore.reading.reshape.samples import has_samples, read_samples
from glmmcore.reading.reshape.statistics import exported_counts, exported_statistics
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary

# More rows than this, with nothing to show that they are samples, are cells.
MOST_UNNAMED_ROWS = 300
_GENE_SYMBOL = re.compile(r"(?i:gene).*|[A-Z][A-Z\d-]{2,}")


class InputFile(NamedTuple):
    """One file's table. A wide one has a row for each sample, and was transposed if the file's did not."""

    table: Table
    cell_types: list[str]  # its columns of counts; none unless it is wide
    summary_rows: list[str]  # the names of the rows that were dropped, such as one of means


def read_file(source: Source, flags: Flags) -> InputFile:
    """The file as a wide table if it reads as one, and otherwise as it is."""
    expected = [name for name in flags.columns if name != flags.cell_type]
    if not is_anndata(source):
        wide.check_column_limit(column_names(source, expected), source.name)
    table = read_columns(source, expected=expected, has_counts=True)
    as_wide = None
    if len(table.frame) and not flags.count:
        as_wide = (_anndata_as_wide if is_anndata(source) else _table_as_wide)(table, source, flags)
    if as_wide is None:
        return InputFile(table, [], [])

    table, cell_types = as_wide
    wide.check_cell_type_limit(cell_types, source.name)
    table = wide.with_row_names(table)
    samples = wide.without_summary_rows(table, cell_types, source.name)
    sample_names = set(wide.sample_names(samples))
    summary_rows = [name for name in wide.sample_names(table) if name not in sample_names]
    return InputFile(samples, cell_types, summary_rows)


def _anndata_as_wide(obs: Table, source: Source, flags: Flags) -> tuple[Table, list[str]] | None:
    """The table and its columns of counts, if the AnnData's matrix is of samples by cell types."""
    if flags.cell_type or not has_samples(obs.frame):
        return None
    try:
        samples = read_samples(source)
    except DataError:  # it holds cells
        return None
    cell_types = guess_types(samples)
    # A symbol such as CD4 could be a type or a gene. Many of them are genes, unless each row names a sample.
    n_symbols = sum(bool(_GENE_SYMBOL.fullmatch(name)) for name in cell_types)
    are_genes = n_symbols >= max(len(cell_types) / 2, 10)
    has_sample_names = any(
        obs.frame[name].is_unique for name in vocabulary.matching_names(obs.frame, vocabulary.IDS)
    )
    if cell_types and (has_sample_names or not are_genes):
        return samples, cell_types
    return None


def _table_as_wide(table: Table, source: Source, flags: Flags) -> tuple[Table, list[str]] | None:
    """The table and its columns of counts if it is wide, and otherwise None.

    One with a row for each cell type is transposed. A table of samples that has no counts is refused.
    """
    frame = table.frame
    type_column = None
    if flags.cell_type is not None:
        if flags.cell_type not in frame or not frame[flags.cell_type].is_unique:
            return None
        type_column = flags.cell_type
    elif next(iter(frame)) not in flags.columns:
        type_column = types_in_rows(frame)
    if type_column:
        table = wide.transposed(table, type_column, source.name)

    cell_types = guess_types(table, flags.columns)
    is_cytometer_export = len(exported_statistics(table.frame)) > 1 and has_samples(table.frame)
    if not is_cytometer_export and not _rows_are_samples(table.frame, cell_types):
        return None
    # Beside an export's statistics, whole numbers that do not read as counts describe the samples.
    may_be_metadata = is_cytometer_export and not exported_counts(cell_types)
    if len(cell_types) < 2 or (may_be_metadata and vocabulary.likeness_to_cell_types(cell_types) <= 0):
        raise no_counts_error(table.frame, source.name)
    return table, cell_types


def _rows_are_samples(frame: pd.DataFrame, cell_types: list[str]) -> bool:
    """Whether the rows are samples, and not cells that have some columns of whole numbers."""
    ids = [
        name
        for name in (row_name_column(list(frame)), *vocabulary.matching_names(frame, vocabulary.IDS))
        if name
    ]
    numeric = [name for name in frame if name not in ids and has_numbers(frame[name])]
    if len(numeric) < 2 or not has_samples(frame.drop(columns=cell_types)):
        return False
    labels = vocabulary.matching_names(frame, vocabulary.CELL_TYPE)
    text_ids = [name for name in ids if not _starts_with_integers(frame[name])]
    if text_ids and all(frame[name].is_unique for name in text_ids):
        return len(cell_types) > 1 or not labels

    if len(cell_types) < 2:
        return False
    if frame.duplicated(cell_types).mean() > 0.5:  # two samples seldom have all their counts alike
        return False
    if len(frame) > MOST_UNNAMED_ROWS and vocabulary.likeness_to_cell_types(cell_types) < 0.5:
        return False
    # A column with a name such as `cell_type` or `cluster` marks a table of cells. The exception is where all
    # such columns are counts, and are most of the counts, as `cluster 1` and `cluster 2` may be. A lone
    # `type` may be the samples' condition.
    has_labels = 0 < len(labels) <= len(cell_types) / 2 or not set(labels) <= set(cell_types)
    return not has_labels or labels == ["type"]


def _starts_with_integers(column: pd.Series) -> bool:
    return all(re.fullmatch(r"\d+", str(value)) for value in column[:50])
