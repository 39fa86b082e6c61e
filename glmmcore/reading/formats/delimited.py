"""Read CSV and TSV as spreadsheets, R and pandas save them, detecting the encoding and the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, pairwise
from typing import IO

from glmmcore.errors import DataError
from glmmcore.reading.compression import open_decompressed
from glmmcore.reading.formats.detection import HEAD_BYTES
from glmmcore.reading.formats.rows import (
    HEAD_ROWS,
    RawTable,
    Row,
    count_expected_names,
    count_filled,
    find_header,
)
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary

DELIMITERS = ("\t", ";", ",", "|", " ")  # of two that fit equally well, the earlier is taken
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


@contextmanager
def open_delimited(source: Source, expected: Sequence[str]) -> Iterator[RawTable]:
    """Open a text file as a table. Any `expected` column names help to find the delimiter and the header."""
    encoding, warnings = _detect_encoding(source)
    try:
        with io.TextIOWrapper(open_decompressed(source.location), encoding, newline="") as text:
            first_lines = list(islice(text, HEAD_ROWS))
            if "\0" in "".join(first_lines):
                raise DataError(f"{source.name} has NUL bytes, yet is not h5ad, zarr, xlsx or Parquet.")
            delimiter = max(DELIMITERS, key=lambda option: _delimiter_score(first_lines, option, expected))
            text.seek(0)
            table = find_header(source.name, _parse_rows(source.name, text, delimiter), expected)
            if delimiter == " ":
                _repair_header_printed_by_r(table, first_lines)
            if delimiter != "," or _looks_written_by_r(table, first_lines):
                _add_row_names_to_header(table)
            table.rows = _check_row_lengths(source.name, table.rows, table.header)
            table.delimiter = delimiter
            table.warnings = warnings
            yield table
    except UnicodeError:
        raise DataError(
            f"{source.name} is not {encoding} text. Save it as CSV UTF-8, or give its `encoding`."
        ) from None


def _detect_encoding(source: Source) -> tuple[str, list[str]]:
    """The file's encoding, and a warning if that is a guess. A byte-order mark overrules the config."""
    with open_decompressed(source.location) as file:
        head = file.read(HEAD_BYTES)
        for marks, encoding in BYTE_ORDER_MARKS.items():
            if head.startswith(marks):
                return encoding, []
        if source.encoding:
            _check_encoding_name(source.encoding)
            return source.encoding, []
        # In UTF-16, every second byte of ASCII text is zero.
        even_zeros = head[::2].count(0)
        odd_zeros = head[1::2].count(0)
        if abs(even_zeros - odd_zeros) > len(head) / 4:
            return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le", []
        file.seek(0)
        return _utf8_or_windows_1252(file, source.name)


def _check_encoding_name(encoding: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}: try utf-8 or cp1252.") from None


def _utf8_or_windows_1252(file: IO[bytes], file_name: str) -> tuple[str, list[str]]:
    """UTF-8 if the whole file decodes as that, and else Windows-1252 with a warning.

    A UTF-8 file with a few stray bytes is refused, since Windows-1252 would garble the rest of it.
    """
    blocks = iter(lambda: file.read(2**20), b"")
    try:
        for _ in codecs.iterdecode(blocks, "utf-8"):
            pass
    except UnicodeDecodeError as error:
        excerpt = error.object[max(error.start - 8, 0) : error.start + 8].decode("cp1252", "replace")
        if _is_mostly_utf8(error.object):
            raise DataError(
                f"{file_name} is UTF-8 but for the bytes in {excerpt!r}. Retype that value, "
                "or give the file's `encoding`."
            ) from None
        return "cp1252", [
            f"{file_name} is not UTF-8 and was read as Windows-1252, giving {excerpt!r}. "
            "If that is garbled, save it as CSV UTF-8 or give its `encoding`."
        ]
    return "utf-8", []


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether at least half of the characters beyond ASCII are valid UTF-8."""
    non_ascii = [character for character in data.decode("utf-8", "replace") if not character.isascii()]
    return non_ascii.count("\ufffd") <= len(non_ascii) / 2


def _delimiter_score(lines: list[str], delimiter: str, expected: Sequence[str]) -> tuple[int, bool, int]:
    """How well a delimiter splits the lines, as a key whose earlier entries matter more.

    They are the expected names that it reveals, whether it splits the lines at all, and the number of rows
    that have the commonest number of fields.
    """
    rows: list[list[str]] = []
    with suppress(csv.Error):  # the rows before the error still count
        rows.extend(filter(count_filled, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    rows_by_width = Counter(map(len, rows))
    usual_width = max(rows_by_width, key=lambda width: (rows_by_width[width], width), default=0)
    n_expected = max(count_expected_names(rows, expected), default=0)
    if usual_width <= 1:
        return n_expected, False, 0
    # Spaces also occur inside values, so they are the delimiter only where nothing else is.
    return n_expected, delimiter != " ", rows_by_width[usual_width]


def _parse_rows(file_name: str, text: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each row with the line on which it starts. An unclosed quote or an overlong value is refused."""
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line_number = 1
    try:
        for fields in reader:
            if reader.line_num > line_number and _has_unclosed_quote(fields, delimiter):
                raise DataError(
                    f"Line {line_number} of {file_name} opens a quote that runs into later rows. Close it."
                )
            yield line_number, fields
            line_number = reader.line_num + 1
    except csv.Error:  # unless it is strict, the reader raises this only for an overlong value
        spans_lines = reader.line_num > line_number
        remedy = "Shorten it, or close its quote" if spans_lines else "Shorten it, or delete its column"
        raise DataError(
            f"Line {line_number} of {file_name} has a value of more than {csv.field_size_limit():,} "
            f"characters. {remedy}."
        ) from None


def _has_unclosed_quote(fields: list[str], delimiter: str) -> bool:
    """Whether a field has swallowed later rows: it holds a line break, and a whole row's delimiters."""
    if delimiter == " ":
        return False
    delimiters_per_row = max(len(fields) - 1, 1)
    return any("\n" in text and text.count(delimiter) >= delimiters_per_row for text in fields)


def _looks_written_by_r(table: RawTable, lines: list[str]) -> bool:
    """Whether a comma-separated file has R's quoted row names, or is a table of counts with no id column.

    Without such a sign, one value too many in each row is as likely to be a decimal comma as a row name.
    """
    if lines[0].startswith('"') and lines[-1].startswith('"'):
        return True
    are_counts = all(text.strip().isdigit() for _, fields in table.head for text in fields[1:])
    return are_counts and len(table.header) > 2 and not vocabulary.is_called(table.header[0], vocabulary.IDS)


def _repair_header_printed_by_r(table: RawTable, lines: list[str]) -> None:
    """Correct the header, in place, of a table of counts that R has printed with spaces between columns."""
    if len(table.head) < 2:
        return
    last_line_number, _ = table.head[-1]
    if last_line_number > len(lines):
        return
    first_line_number, first_row = table.head[0]
    header_line = lines[first_line_number - 2]  # the line above, since lines are numbered from 1
    # An ftable has the name of its row variable on a line of its own, below the header.
    if count_filled(first_row) == 1 < count_filled(table.header):
        table.header[0] = first_row[0]
        table.head = table.head[1:]
        next(table.rows)
    names = _names_over_aligned_counts(header_line, table.head, lines)
    if names is not None:
        table.header = names


def _names_over_aligned_counts(header_line: str, rows: list[Row], lines: list[str]) -> list[str] | None:
    """The header cut at the right edges of the columns of counts, or None if they do not line up with it.

    R prints names without quotes, so splitting at spaces would cut `CD4 T` in two.
    """
    row_lines = [lines[line_number - 1] for line_number, _ in rows]
    edges_by_row = {tuple(count.end() for count in re.finditer(r" \d+\b", line)) for line in row_lines}
    if len(edges_by_row) != 1 or '"' in header_line:
        return None
    right_edges = edges_by_row.pop()
    _, first_row = rows[0]
    n_counts = count_filled(first_row) - 1
    if len(right_edges) != n_counts or n_counts < 2:
        return None
    row_names_end = 0
    for line, (_, fields) in zip(row_lines, rows, strict=True):
        indent = len(line) - len(line.lstrip())
        row_names_end = max(row_names_end, indent + len(fields[0]))
    cuts = [0, row_names_end, *right_edges]
    if len(header_line.rstrip()) != right_edges[-1] or any(header_line[cut] != " " for cut in cuts[1:-1]):
        return None
    return [header_line[left:right].strip() for left, right in pairwise(cuts)]


def _add_row_names_to_header(table: RawTable) -> None:
    """Give the header a blank first name if the rows start with row names, which R's write.table omits."""
    rows = [fields for _, fields in table.head]
    are_one_longer = all(len(fields) == len(table.header) + 1 for fields in rows)
    has_last_value = any(fields[-1].strip() for fields in rows)  # and not just a trailing delimiter
    have_unique_names = len({fields[0] for fields in rows}) == len(rows)
    if are_one_longer and has_last_value and have_unique_names:
        table.header = ["", *table.header]
        table.notes.append(
            "Each row has one more value than the header: the first was taken as R's row name."
        )


def _check_row_lengths(file_name: str, rows: Iterator[Row], header: list[str]) -> Iterator[Row]:
    """The same rows, refusing one that ends before the last named column or has values beyond the header."""
    min_length = max(position for position, name in enumerate(header) if name.strip()) + 1
    for line_number, fields in rows:
        if len(fields) != len(header) and (len(fields) < min_length or count_filled(fields[len(header) :])):
            raise DataError(
                f"Line {line_number} of {file_name} has {len(fields)} values under a header of "
                f"{len(header)}. Look for a cut-off row, a note below the table, or a delimiter inside a "
                "value that has no quotes."
            )
        yield line_number, fields
