"""Writes tables as an Excel workbook. Text is stored as text, so that no spreadsheet runs or converts it."""

import io
import math
import re
import zipfile
from collections.abc import Mapping
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from glmmcore.files import StrPath, atomic

MAX_SHEET_ROWS = 2**20 - 1  # Excel's limit, less the row of headings
# Widths of columns, in characters. All three are rules of thumb.
NUMBER_WIDTH = 10
MAX_WIDTH = 90
ROWS_FOR_WIDTH = 200  # from which a column of text is measured

# What XML cannot hold, and what a spreadsheet would take for the code of such a character.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_TIMESTAMPS = re.compile(rb"<dcterms:(created|modified).*?</dcterms:\1>")


def write_workbook(tables: Mapping[str, pd.DataFrame], path: StrPath) -> None:
    """Write each table to a sheet of its name. One that outgrows its sheet goes on in "NAME 2", and so on."""
    book = Workbook(write_only=True)
    book.properties.creator = "glmmcore"
    for name, table in tables.items():
        starts = range(0, max(len(table), 1), MAX_SHEET_ROWS)
        for number, start in enumerate(starts, 1):
            sheet = book.create_sheet(name if number == 1 else f"{name} {number}")
            _fill_sheet(sheet, table[start : start + MAX_SHEET_ROWS])
    _save_without_timestamps(book, path)


def _save_without_timestamps(book: Workbook, path: StrPath) -> None:
    """Save the workbook so that the same results always make the same bytes."""
    saved = io.BytesIO()
    book.save(saved)
    with atomic(path) as draft, zipfile.ZipFile(saved) as source, zipfile.ZipFile(draft, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name == "docProps/core.xml":
                content = _TIMESTAMPS.sub(b"", content)
            target.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)  # which has a fixed date


def _fill_sheet(sheet: Any, table: pd.DataFrame) -> None:
    """Write the table under a bold, frozen row of headings, in columns that fit their content."""
    sheet.freeze_panes = "A2"
    for number, (name, column) in enumerate(table.items(), 1):
        sheet.column_dimensions[get_column_letter(number)].width = _column_width(name, column)
    headings = [_cell(sheet, name) for name in table]
    for cell in headings:
        cell.font = Font(bold=True)
    sheet.append(headings)
    for row in table.itertuples(index=False):
        sheet.append([_cell(sheet, value) for value in row])


def _column_width(heading: str, column: pd.Series) -> int:
    if column.dtype.kind in "bif":
        longest = NUMBER_WIDTH
    else:
        longest = max((len(str(value)) for value in column[:ROWS_FOR_WIDTH]), default=0)
    return min(max(longest, len(heading)) + 2, MAX_WIDTH)


def _cell(sheet: Any, value: Any) -> Any:
    """What openpyxl should write: None for a missing value, a finite number as it is, and else text."""
    if isinstance(value, float) and not math.isfinite(value):
        value = "" if math.isnan(value) else str(value)  # a sheet has no infinity
    if value == "":
        return None
    if not isinstance(value, str):
        return value
    cell = WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", value))
    cell.data_type = "s"  # a string, even if it starts with =
    cell.number_format = "@"  # and still text after it is edited
    return cell
