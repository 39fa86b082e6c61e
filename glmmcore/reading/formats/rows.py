"""Rows of text from a delimited file or a workbook, and the search for the header among them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any

from glmmcore.errors import DataError
from glmmcore.reading.text.numerals import decimal_marks
from glmmcore.reading.text.values import NUMBER, fold

HEAD_ROWS = 200
Row = tuple[int, list[str]]  # its line number and its cells


@dataclass
class RawTable:
    """A table whose header has been found. `rows` are the non-blank rows below it."""

    header: list[str]
    head: list[Row]  # the first of `rows`, to look at without using them up
    rows: Iterator[Row]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    delimiter: str | None = None
    chunks: Callable[[list[int]], Iterator[Any]] | None = None  # of typed columns, in place of `rows`
    unclear: dict[str, str] = field(default_factory=dict)  # see tables.Table

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the first rows prove."""
        return decimal_marks({cell.strip() for _, cells in self.head for cell in cells})


def filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def matches(cells: Sequence[str], expected: Iterable[str]) -> int:
    """How many of the expected column names a row holds."""
    return matches_by_row([cells], expected)[0]


def matches_by_row(rows: Sequence[Sequence[str]], expected: Iterable[str]) -> list[int]:
    names = set(map(fold, expected))
    return [len(names.intersection(map(fold, set(cells)))) if names else 0 for cells in rows]


def find_header(name: str, rows: Iterable[Row], expected: Sequence[str]) -> RawTable:
    """The header is the first row with the most expected names or, failing that, the first wide row."""
    rest = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(rest, HEAD_ROWS))
    if not head:
        raise DataError(f"{name} has no rows.")
    wide = 0.7 * max(filled(cells) for _, cells in head)
    found = matches_by_row([cells for _, cells in head], expected)
    scores = [(names, filled(cells) > wide) for names, (_, cells) in zip(found, head, strict=True)]
    start = scores.index(max(scores))
    if start and not scores[start][0] and _lacks_only_row_names(head[start - 1 :]):
        start -= 1
    line, header = head[start]
    notes = [f"{name}: the header is line {line}; the text above it was taken as a title."] if start else []
    below = head[start + 1 :]
    return RawTable(header, below, _without_header(name, chain(below, rest), header, notes), notes)


def _lacks_only_row_names(rows: list[Row]) -> bool:
    """Whether the first row, which in a narrow table looks like a title, names all but the first column."""
    above, first, *below = (cells for _, cells in rows)
    if filled(above) != filled(first) - 1 or (len(above) == len(first) and above[0].strip()):
        return False
    later = {cell for cells in below for cell in cells[1:]}
    return len(above) == len(first) or any(
        NUMBER.fullmatch(cell) or cell in later for cell in first[1:] if cell
    )


def _without_header(name: str, rows: Iterable[Row], header: list[str], notes: list[str]) -> Iterator[Row]:
    """Joining files end to end repeats the header."""
    for row in rows:
        if row[1] != header:
            yield row
        else:
            notes.append(f"{name}: skipped rows that repeat the header.")
