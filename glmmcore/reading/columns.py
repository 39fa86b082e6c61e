"""Match the columns that the config names to those of an input, from its header."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

from glmmcore.reading.contents import column_names, input_has_column, missing_column_error
from glmmcore.reading.formats.tables import row_name_column
from glmmcore.reading.reshape.wide import read_wide
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import fold

TYPO_SIMILARITY = 0.8  # difflib's ratio from which one name is taken for a typo of another. A rule of thumb


@dataclass(frozen=True)
class Layout:
    """What the config says about the shape of the inputs.

    By default a row is one cell. In a long table a row is `count` cells. A wide table has a row for each
    sample, and a column of counts for each of `cell_types`.
    """

    donor: str | None = None
    sample: str | None = None
    cell_type: str = "cell_type"
    count: str | None = None
    cell_types: Sequence[str] = ()
    named: Sequence[str] = ()  # every column to which the config gives a role
    ids: Sequence[str] = ()  # the donor and sample columns. Without them, `Cells.libraries` stays empty
    follows_cells: bool = False  # whether to fill `Cells.rows`


def offered_columns(source: Source, expected: Sequence[str], layout: Layout) -> list[str]:
    """An input's column names. For a wide table, those that it will have once it is made long."""
    if not layout.cell_types:
        return column_names(source, expected)
    table, cell_types = read_wide(source, layout.cell_types, layout.named)
    return [*table.frame.columns.drop(cell_types), layout.cell_type]


def find_columns(
    source: Source, header: Sequence[str], wanted: Sequence[str], layout: Layout, others: Sequence[str] = ()
) -> dict[str, str]:
    """The column to read for each wanted name. That is the name itself, with one exception.

    In a table of counts, the row names stand in for a missing sample column or else a missing donor column.
    Any other missing column is refused, and the message suggests names from the header and from `others`.
    """
    columns = {name: name for name in wanted}
    missing = [name for name in wanted if not input_has_column(source, header, name)]
    missing_id = next((name for name in (layout.sample, layout.donor) if name in missing), None)
    row_names = row_name_column(header)
    has_counts = layout.count or layout.cell_types
    if missing_id and row_names and has_counts and not _is_mistyped(missing_id, header, layout):
        columns[missing_id] = row_names
        missing.remove(missing_id)
    if missing:
        suggestions = [*header, *(name for name in others if name != missing[0])]
        raise missing_column_error(source, missing[0], suggestions)
    return columns


def _is_mistyped(id_name: str, header: Sequence[str], layout: Layout) -> bool:
    """Whether the table seems to have this id column under another name, so that row names cannot stand in.

    The sign is an unused column with a similar name or, for the donor, with a name such as `patient`.
    """
    named = set(map(fold, layout.named))
    unused = [fold(name) for name in header if fold(name) not in named and name != row_name_column(header)]
    if difflib.get_close_matches(fold(id_name), unused, cutoff=TYPO_SIMILARITY):
        return True
    return id_name == layout.donor and bool(vocabulary.matching_names(unused, vocabulary.PERSON))
