"""CSV and TSV as spreadsheets, R and pandas save them: any usual encoding and delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import IO

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import HEAD_BYTES, compression
from glmmcore.reading.formats.rows import HEAD_ROWS, RawTable, Row, filled, find_header, matches_by_row
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary

DELIMITERS = ("\t", ";", ",", "|", " ")  # of two that fit equally well, the first
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


@contextmanager
def open_delimited(source: Source, expected: Sequence[str]) -> Iterator[RawTable]:
    encoding, warnings = _encoding(source)
    try:
        with io.TextIOWrapper(_open_bytes(source), encoding, newline="") as text:
            lines = list(islice(text, HEAD_ROWS))
            if "\0" in "".join(lines):
                raise DataError(f"{source.name} has NUL bytes, yet is not h5ad, zarr, xlsx or Parquet.")
            delimiter = max(DELIMITERS, key=lambda each: _fit(lines, each, expected))
            text.seek(0)
            raw = find_header(source.name, _rows(source.name, text, delimiter), expected)
            if delimiter == " ":
                _mend_printed_table(raw, lines)
            if delimiter != "," or _is_from_r(raw, lines):
                _name_row_names(raw)
            raw.rows = _of_equal_width(source.name, raw.rows, raw.header)
            raw.delimiter, raw.warnings = delimiter, warnings
            yield raw
    except UnicodeError:
        raise DataError(
            f"{source.name} is not {encoding} text. Save it as CSV UTF-8, or give its `encoding`."
        ) from None


def _open_bytes(source: Source) -> IO[bytes]:
    path = Path(source.location)
    with path.open("rb") as file:
        packer = compression(file.read(8))
    return packer.open(path) if packer else path.open("rb")


def _encoding(source: Source) -> tuple[str, list[str]]:
    """The file's encoding, with a warning if it is a guess."""
    with _open_bytes(source) as file:
        head = file.read(HEAD_BYTES)
        for marks, encoding in BYTE_ORDER_MARKS.items():
            if head.startswith(marks):
                return encoding, []
        if source.encoding:
            try:
                io.TextIOWrapper(io.BytesIO(), source.encoding)
            except LookupError:
                raise DataError(f"Unknown encoding {source.encoding!r}: try utf-8 or cp1252.") from None
            return source.encoding, []
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) > len(head) / 4:
            return "utf-16-be" if even > odd else "utf-16-le", []
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), "utf-8"):
                pass
        except UnicodeDecodeError as error:
            around = error.object[max(error.start - 8, 0) : error.start + 8].decode("cp1252", "replace")
            if _mostly_utf8(error.object):
                raise DataError(
                    f"{source.name} is UTF-8 but for the bytes in {around!r}. Retype that value, "
                    "or give the file's `encoding`."
                ) from None
            return "cp1252", [
                f"{source.name} is not UTF-8 and was read as Windows-1252, giving {around!r}. "
                "If that is garbled, save it as CSV UTF-8 or give its `encoding`."
            ]
    return "utf-8", []


def _mostly_utf8(data: bytes) -> bool:
    beyond_ascii = [each for each in data.decode("utf-8", "replace") if not each.isascii()]
    return beyond_ascii.count("\ufffd") <= len(beyond_ascii) / 2


def _fit(lines: list[str], delimiter: str, expected: Sequence[str]) -> tuple[int, bool, int]:
    """How well a delimiter splits the lines: into the expected names, then into rows of one width."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(filter(filled, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    width, regular = max(Counter(map(len, rows)).items(), key=lambda each: each[::-1], default=(0, 0))
    found = max(matches_by_row(rows, expected), default=0)
    # Spaces are also inside values, so they delimit only where nothing else does.
    return found, width > 1 and delimiter != " ", regular if width > 1 else 0


def _rows(name: str, text: Iterable[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > line and any(
                cell.count(delimiter) >= max(len(cells) - 1, 1) and "\n" in cell and delimiter != " "
                for cell in cells
            ):
                raise DataError(f"Line {line} of {name} opens a quote that runs into later rows. Close it.")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:  # a lenient reader has no other complaint
        fix = (
            "Shorten it, or close its quote" if reader.line_num > line else "Shorten it, or delete its column"
        )
        raise DataError(
            f"Line {line} of {name} has a value of more than {csv.field_size_limit():,} characters. {fix}."
        ) from None


def _is_from_r(raw: RawTable, lines: list[str]) -> bool:
    """Among commas, one value too many is as likely a decimal comma as a row's name."""
    if lines[0].startswith('"') and lines[-1].startswith('"'):
        return True
    are_counts = all(cell.strip().isdigit() for _, cells in raw.head for cell in cells[1:])
    return are_counts and len(raw.header) > 2 and not vocabulary.is_called(raw.header[0], vocabulary.IDS)


def _mend_printed_table(raw: RawTable, lines: list[str]) -> None:
    """R prints a table with its names unquoted over right-aligned counts, and an ftable with a line more."""
    if len(raw.head) < 2 or raw.head[-1][0] > len(lines):
        return
    first_line, first = raw.head[0]
    if filled(first) == 1 < filled(raw.header):
        raw.header[0], raw.head = first[0], raw.head[1:]
        next(raw.rows)
    ends = {tuple(each.end() for each in re.finditer(r" \d+\b", lines[line - 1])) for line, _ in raw.head}
    printed = lines[first_line - 2]
    if len(ends) == 1 and '"' not in printed and len(edges := ends.pop()) == filled(raw.head[0][1]) - 1 > 1:
        start = max(
            len(lines[line - 1]) - len(lines[line - 1].lstrip()) + len(cells[0]) for line, cells in raw.head
        )
        cuts = [0, start, *edges]
        if len(printed.rstrip()) == edges[-1] and all(printed[cut] == " " for cut in cuts[1:-1]):
            raw.header = [printed[left:right].strip() for left, right in pairwise(cuts)]


def _name_row_names(raw: RawTable) -> None:
    """R's write.table gives its first column, the row names, no place in the header."""
    rows = [cells for _, cells in raw.head]
    longer = all(len(cells) == len(raw.header) + 1 for cells in rows)
    if longer and any(cells[-1].strip() for cells in rows) and len({c[0] for c in rows}) == len(rows):
        raw.header = ["", *raw.header]
        raw.notes.append("Each row has one more value than the header: the first was taken as R's row name.")


def _of_equal_width(name: str, rows: Iterator[Row], header: list[str]) -> Iterator[Row]:
    width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    for line, cells in rows:
        if len(cells) != len(header) and (len(cells) < width or filled(cells[len(header) :])):
            raise DataError(
                f"Line {line} of {name} has {len(cells)} values under a header of {len(header)}. Look for a "
                "cut-off row, a note below the table, or a delimiter inside a value that has no quotes."
            )
        yield line, cells
