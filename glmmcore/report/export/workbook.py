"""All the tables in one workbook. Text is stored as text, so that no spreadsheet runs or converts it."""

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

MOST_ROWS = 2**20 - 1  # of a sheet, under its heading
# What XML cannot hold, and what a spreadsheet would take for the code of such a character.
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_TIMES = re.compile(rb"<dcterms:(created|modified).*?</dcterms:\1>")


def write_workbook(tables: Mapping[str, pd.DataFrame], path: StrPath) -> None:
    """A table that outgrows its sheet goes on in the next."""
    book = Workbook(write_only=True)
    book.properties.creator = "glmmcore"
    for name, table in tables.items():
        for part, start in enumerate(range(0, max(len(table), 1), MOST_ROWS), 1):
            _fill(
                book.create_sheet(name if part == 1 else f"{name} {part}"), table[start : start + MOST_ROWS]
            )
    book.save(stamped := io.BytesIO())
    # Without its times, the same results make the same file.
    with atomic(path) as draft, zipfile.ZipFile(stamped) as source, zipfile.ZipFile(draft, "w") as target:
        for name in source.namelist():
            content = _TIMES.sub(b"", source.read(name)) if name == "docProps/core.xml" else source.read(name)
            target.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    sheet.freeze_panes = "A2"
    for place, (name, column) in enumerate(table.items(), 1):
        longest = 10 if column.dtype.kind in "bif" else max(map(len, map(str, column[:200])), default=0)
        sheet.column_dimensions[get_column_letter(place)].width = min(max(longest, len(name)) + 2, 90)
    heading = [_cell(sheet, name) for name in table]
    for cell in heading:
        cell.font = Font(bold=True)
    sheet.append(heading)
    for row in table.itertuples(index=False):
        sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        value = "" if math.isnan(value) else str(value)  # a sheet has no infinity
    if not isinstance(value, str) or not value:
        return None if value == "" else value
    cell = WriteOnlyCell(sheet, _UNSAFE.sub(lambda match: f"_x{ord(match[0]):04X}_", value))
    cell.data_type, cell.number_format = "s", "@"
    return cell
