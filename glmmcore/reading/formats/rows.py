"""Rows of text from a delimited file or a workbook, and the search for the header among them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any

from glmmcore.errors import DataError
from glmmcore.reading.text.numerals import decimal_marks
from glmmcore.reading.text.values import NUMBER, fold

# The first rows, from which the delimiter, the header and the decimal mark are inferred. A rule of thumb.
HEAD_ROWS = 200
# A row is wide enough to be the header if it fills more than this share of the fields that the fullest row
# does. A rule of thumb: a title fills few fields, while a header may leave some columns unnamed.
MIN_HEADER_WIDTH = 0.7

Row = tuple[int, list[str]]  # its line number, from 1, and its fields


@dataclass
class RawTable:
    """An open table whose header has been found, but whose values have not yet been read."""

    header: list[str]
    head: list[Row]  # the first of `rows`, to look at without consuming them
    rows: Iterator[Row]  # the non-blank rows below the header
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    delimiter: str | None = None  # None unless the file is delimited text
    # Parquet and Feather have this in place of `rows`. It yields chunks of the columns at given positions.
    read_chunks: Callable[[list[int]], Iterator[Any]] | None = None
    ambiguous: dict[str, str] = field(default_factory=dict)  # becomes `Table.ambiguous_numbers`

    @cached_property
    def proven_decimal_marks(self) -> set[str]:
        """The decimal marks of the unambiguous numbers, such as 1,5, in any column of the first rows."""
        return decimal_marks({text.strip() for _, fields in self.head for text in fields})


def count_filled(fields: Sequence[str]) -> int:
    """The number of fields that are not blank."""
    return sum(bool(text.strip()) for text in fields)


def count_expected_names(rows: Sequence[Sequence[str]], expected: Iterable[str]) -> list[int]:
    """For each row, how many of the expected column names it holds, regardless of case and spacing."""
    names = set(map(fold, expected))
    if not names:
        return [0] * len(rows)
    return [len(names.intersection(map(fold, set(fields)))) for fields in rows]


def find_header(file_name: str, rows: Iterable[Row], expected: Sequence[str]) -> RawTable:
    """The table that starts at the likeliest header. Any rows above that are taken as a title."""
    non_blank = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(non_blank, HEAD_ROWS))
    if not head:
        raise DataError(f"{file_name} has no rows.")
    position = _header_position([fields for _, fields in head], expected)
    line_number, header = head[position]
    notes = []
    if position:
        notes.append(
            f"{file_name}: the header is line {line_number}; the text above it was taken as a title."
        )
    below = head[position + 1 :]
    body = _skip_repeated_headers(file_name, chain(below, non_blank), header, notes)
    return RawTable(header, below, body, notes)


def _header_position(rows: list[list[str]], expected: Sequence[str]) -> int:
    """The position of the first row with the most expected names or, failing that, of the first wide row."""
    min_filled = MIN_HEADER_WIDTH * max(map(count_filled, rows))
    is_wide = [count_filled(fields) > min_filled for fields in rows]
    n_expected = count_expected_names(rows, expected)
    scores = list(zip(n_expected, is_wide, strict=True))
    position = scores.index(max(scores))
    if position and not n_expected[position] and _is_header_over_row_names(rows[position - 1 :]):
        return position - 1
    return position


def _is_header_over_row_names(rows: list[list[str]]) -> bool:
    """Whether the first row names every column but the first. In a narrow table it looks like a title."""
    candidate, next_row, *later_rows = rows
    if count_filled(candidate) != count_filled(next_row) - 1:
        return False
    if len(candidate) == len(next_row):
        return not candidate[0].strip()
    # The next row is data, and not the header, if it has a number or a value that occurs again below.
    later_values = {text for fields in later_rows for text in fields[1:]}
    return any(NUMBER.fullmatch(text) or text in later_values for text in next_row[1:] if text)


def _skip_repeated_headers(
    file_name: str, rows: Iterable[Row], header: list[str], notes: list[str]
) -> Iterator[Row]:
    """The rows without the copies of the header that concatenating files leaves. Adds to `notes`."""
    for row in rows:
        if row[1] != header:
            yield row
        else:
            notes.append(f"{file_name}: skipped rows that repeat the header.")
