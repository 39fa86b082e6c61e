"""Checks for counts that were read as single cells, and for shares that were read as counts.

Either would give numbers that look sound: odds ratios of exactly 1, or the standard errors of samples of
100 cells.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import COUNT, Doubt, Study
from glmmcore.reading.columns import Layout
from glmmcore.reading.contents import column_names, read_columns
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.formats.tables import has_column
from glmmcore.reading.glance import glance
from glmmcore.reading.reshape import shape
from glmmcore.reading.reshape.statistics import is_share
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed

NEEDS_COUNTS = (
    "These are shares, and the model needs counts: the number of cells of each type in each sample."
)
# The most rows that pseudobulk may have for one sample and type, such as one for each library. It is a rule
# of thumb: more rows are taken for single cells.
MOST_PSEUDOBULK_ROWS = 9


def is_pseudobulk(study: Study, sources: Sequence[Source], layout: Layout) -> bool:
    """Whether each row sums a sample's cells of one type, with no column that counts those cells.

    Only AnnData inputs can be. They must have one row for each sample and type, or a few rows that are spread
    over the types too evenly to be cells.
    """
    if layout.count or not all(map(is_anndata, sources)):
        return False
    n_rows = _rows_per_sample_and_type(study, layout)
    return bool(n_rows.max() == 1 or (n_rows.max() <= MOST_PSEUDOBULK_ROWS and shape.is_too_even(n_rows)))


def check_input_table(study: Study, sources: Sequence[Source], layout: Layout) -> list[Doubt]:
    """Doubts if the config's counts seem to be shares or, if it names none, the rows are not cells."""
    if layout.count or layout.cell_types:
        return _check_not_shares(study, sources[0], layout)
    if doubts := _check_single_cells(study, sources, layout):
        return doubts
    tables = [source for source in sources if not is_anndata(source)]
    return [doubt for table in tables for doubt in _check_unused_counts(table, layout)]


def _sample_columns(study: Study) -> list[str]:
    """The user's columns that identify a sample."""
    return list(dict.fromkeys(filter(None, [study.names["donor"], study.names["sample"]])))


def _rows_per_sample_and_type(study: Study, layout: Layout) -> pd.Series:
    n_rows = study.cells[COUNT].to_numpy()
    return shape.rows_of_each_type(study.cells, n_rows, _sample_columns(study), layout.cell_type)


def _check_single_cells(study: Study, sources: Sequence[Source], layout: Layout) -> list[Doubt]:
    """A doubt if the rows fall on the types too evenly to be cells. It names the likely column of counts."""
    n_rows = _rows_per_sample_and_type(study, layout)
    has_one_row_each = shape.has_one_row_of_each(n_rows)
    tables = [source for source in sources if not is_anndata(source)]
    if not (has_one_row_each or (tables and shape.is_too_even(n_rows))):
        return []

    source = (tables or sources)[0]
    frame = read_columns(source, expected=layout.named, has_counts=True).frame
    id_columns = [name for name in frame if has_column(_sample_columns(study), name)]
    used_columns = [name for name in frame if has_column(layout.named, name)]
    counts, shares = shape.abundance_columns(frame, used_columns, id_columns)
    if counts:
        advice = f"If {counts[0]!r} holds numbers of cells, set `count: {counts[0]}`."
        if counts[1:]:
            advice += f" Or else one of {listed(counts[1:], 3)}."
    elif shares:
        advice = f"Its numbers are in {listed(shares, 3)}. {NEEDS_COUNTS}"
    elif has_one_row_each:
        advice = "Set `count` to a column that holds numbers of cells."
        if not tables:
            advice += " If its rows are sums of genes' counts, set `genes: true`."
    else:
        return []
    if has_one_row_each:
        pattern = "exactly one row of each type"
    else:
        pattern = "the same number of rows of each type, or nearly"
    evidence = f"{source.name} is not a table of single cells: each sample has {pattern}."
    return [Doubt(kinds.NOT_SINGLE_CELLS, "", evidence, advice)]


def _check_unused_counts(source: Source, layout: Layout) -> list[Doubt]:
    """A doubt for each unused column of a table of single cells that is named as a count, and may be one."""
    named_as_counts = vocabulary.matching_names(column_names(source, layout.named), vocabulary.COUNT)
    unused = [name for name in named_as_counts if not has_column(layout.named, name)]
    if not unused:
        return []
    doubts = []
    for name, values in glance(source, layout.named, lambda name: name in unused, 1):
        if _may_be_counts(pd.Series(values[:1000])):
            evidence = f"{source.name} has a column {name!r}, yet each row was counted as one cell."
            advice = f"If it holds counts of cells, set `count: {name}`."
            doubts.append(Doubt(kinds.UNUSED_COUNT, name, evidence, advice))
    return doubts


def _may_be_counts(values: pd.Series) -> bool:
    """Whether most values are whole numbers, as barcodes are not, and they are no row numbers."""
    numbers = pd.to_numeric(values, errors="coerce")
    return (numbers % 1 == 0).mean() > 0.5 and not (numbers.diff()[1:] == 1).all()


def _check_not_shares(study: Study, source: Source, layout: Layout) -> list[Doubt]:
    """A doubt if the counts are percentages, by their names or their sums, or seem to have been scaled."""
    cells = study.cells
    n_types = cells[layout.cell_type].nunique()
    column = layout.count or ""
    subject = f"{column!r} in {source.name}" if column else f"The counts in {source.name}"
    headers = [column] if column else study.names["cell_types"]
    if all(map(is_share, headers)) and cells[COUNT].max() <= 100:
        evidence = f"{subject}: {listed(headers, 3)} read as percentages, and no value is above 100."
        return [Doubt(kinds.PERCENTAGES, column, evidence, NEEDS_COUNTS)]

    # Without `sample`, a donor's samples are told apart by their covariates.
    all_metadata = [name for name in cells if name not in (COUNT, layout.cell_type)]
    for sample_columns in (_sample_columns(study), all_metadata):
        totals = cells.groupby(sample_columns, observed=True, dropna=False)[COUNT].sum().to_numpy()
        totals = totals[totals > 0]
        if shape.look_like_rounded_shares(100, totals, n_types):
            evidence = f"{subject}: every sample adds up to 100, but for rounding."
            return [Doubt(kinds.PERCENTAGES, column, evidence, NEEDS_COUNTS)]
        if (totals == 100).all():
            evidence = "Every sample has exactly 100 cells."
            return [Doubt(kinds.EXACTLY_100_CELLS, column, evidence, "Check that these are not percentages.")]
        if scale := _common_scale(totals, n_types):
            evidence = (
                f"{subject}: all {len(totals):,} samples add up to between {totals.min():,} and "
                f"{totals.max():,}, so they may have been scaled to {scale:,}."
            )
            advice = (
                "The model would then misjudge how precise each share is, above all for rare types. If so, "
                "set `input` to the counts before they were scaled."
            )
            return [Doubt(kinds.SCALED_COUNTS, column, evidence, advice)]
    return []


def _common_scale(totals: np.ndarray, n_types: int) -> int | None:
    """The power of ten that the samples' totals seem to have been scaled to, if any."""
    # Percentages fall short of 100 if a type is not listed.
    if len(totals) >= 6 and 80 <= totals.min() < totals.max() <= 101:
        return 100
    for scale in (1_000, 10_000, 100_000, 1_000_000):
        if shape.look_like_rounded_shares(scale, totals, n_types):
            return scale
    return None
