"""Read an Excel workbook: choose the sheet, and give its cells as rows of text.

A cell gives its stored value, so display formats such as rounding are ignored. There are two exceptions:
a date loses a time of midnight, and a number with a format such as 000 gets its leading zeros.
"""

import datetime
import posixpath
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

import openpyxl
from openpyxl.worksheet.cell_range import CellRange

from glmmcore.errors import DataError
from glmmcore.reading.formats.rows import RawTable, Row, count_expected_names, find_header
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import as_text, fold, listed

Grid = dict[int, dict[int, str]]  # the text of a sheet's non-empty cells, by row and column, from 1


@contextmanager
def open_workbook(source: Source, expected: Sequence[str]) -> Iterator[RawTable]:
    """Open the sheet that the config names, or else the one whose header has the most `expected` names.

    Hidden sheets are read only if named. If several sheets fit equally well, the workbook is refused.
    """
    tables = {}
    for title, rows in _rows_by_sheet(source).items():
        with suppress(DataError):  # an empty sheet
            tables[title] = find_header(source.name, rows, expected)
    if not tables:
        raise DataError(f"{source.name} has no rows.")
    scores = {title: _sheet_score(table, expected) for title, table in tables.items()}
    best_score = max(scores.values())
    best_titles = [title for title, score in scores.items() if score == best_score]
    if len(best_titles) > 1:
        raise DataError(f"{source.name} has sheets {listed(best_titles)}. Say which to read with `sheet`.")
    title = best_titles[0]
    if len(tables) > 1:
        tables[title].notes.append(f"{source.name}: read sheet {title!r}, whose columns fit best.")
    yield tables[title]


def _sheet_score(table: RawTable, expected: Sequence[str]) -> tuple[int, bool]:
    """The number of expected names in a sheet's header and, to break ties, whether it has any data."""
    return count_expected_names([table.header], expected)[0], bool(table.head)


def _rows_by_sheet(source: Source) -> dict[str, Iterator[Row]]:
    """By title, the rows of the sheet that the config names, or else of every visible sheet."""
    with Path(source.location).open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not used
        # Opened as pandas opens it, so that drawings and links, which may be broken, are never looked at.
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            if source.sheet is None:
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            else:
                sheets = [sheet for sheet in book.worksheets if fold(sheet.title) == fold(source.sheet)]
                if not sheets:
                    titles = listed(book.sheetnames)
                    raise DataError(f"{source.name} has no sheet {source.sheet!r}, only {titles}.")
            return {
                sheet.title: _grid_rows(_read_grid(sheet), _merged_ranges(source, sheet.title))
                for sheet in sheets
            }


def _read_grid(sheet: Any) -> Grid:
    """The sheet's non-empty cells. A dense grid could be huge: an empty cell may lie a million rows down."""
    sheet.reset_dimensions()  # the stated size may be wrong
    grid: Grid = defaultdict(dict)
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.value is not None:
                grid[cell.row][cell.column] = _displayed_text(cell)
    return grid


def _displayed_text(cell: Any) -> str:
    """The cell's value as text: a date without a time of midnight, and an id with its leading zeros."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = as_text(value) or ""
    # An id shown as 007 is stored as 7, with the format 000.
    if text.isdigit() and not isinstance(value, str) and re.fullmatch("0+", cell.number_format):
        return text.zfill(len(cell.number_format))
    return text


def _grid_rows(grid: Grid, merged_ranges: list[CellRange]) -> Iterator[Row]:
    """The grid as rows of equal length, once its merged cells are undone."""
    for merged in merged_ranges:
        _unmerge(grid, merged)
    width = max((column for cells in grid.values() for column in cells), default=0)
    for row in sorted(grid):
        yield row, [grid[row].get(column, "") for column in range(1, width + 1)]


def _unmerge(grid: Grid, merged: CellRange) -> None:
    """Leave a merged range's value in its first cell or, if the range is one column wide, in every row."""
    text = grid[merged.min_row].get(merged.min_col, "")
    rows = range(merged.min_row, merged.max_row + 1)
    for row in rows:
        if row in grid:  # some programs keep the values that the merging hides
            for column in range(merged.min_col, merged.max_col + 1):
                grid[row].pop(column, None)
    fills_down = text and merged.min_col == merged.max_col
    for row in rows if fills_down else rows[:1]:
        grid[row][merged.min_col] = text


def _merged_ranges(source: Source, title: str) -> list[CellRange]:
    """A sheet's ranges of merged cells, from its XML. In read-only mode openpyxl does not give them."""
    ranges = []
    with ZipFile(source.location) as archive, archive.open(_sheet_path(archive, title)) as sheet:
        for _, element in ElementTree.iterparse(sheet):
            if element.tag.endswith("}mergeCell"):
                ranges.append(CellRange(element.attrib["ref"]))
            element.clear()
    return ranges


def _sheet_path(archive: ZipFile, title: str) -> str:
    """The path of a sheet's XML inside the workbook, which is a zip archive."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    sheets = {sheet.attrib["name"]: sheet.attrib for sheet in book.iterfind("{*}sheets/{*}sheet")}
    link_id = sheets[title]["{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"]
    return posixpath.normpath(posixpath.join("/xl", targets[link_id])).lstrip("/")
