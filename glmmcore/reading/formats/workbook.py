"""Excel workbooks: the right sheet, and its cells as they are shown."""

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
from glmmcore.reading.formats.rows import RawTable, Row, find_header, matches
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import fold, listed, spell


@contextmanager
def open_workbook(source: Source, expected: Sequence[str]) -> Iterator[RawTable]:
    grids = {}
    for title, rows in _sheets(source).items():
        with suppress(DataError):  # an empty sheet
            grids[title] = find_header(source.name, rows, expected)
    if not grids:
        raise DataError(f"{source.name} has no rows.")
    scores = {title: (matches(raw.header, expected), bool(raw.head)) for title, raw in grids.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(f"{source.name} has sheets {listed(best)}. Say which to read with `sheet`.")
    if len(grids) > 1:
        grids[best[0]].notes.append(f"{source.name}: read sheet {best[0]!r}, whose columns fit best.")
    yield grids[best[0]]


def _sheets(source: Source) -> dict[str, Iterator[Row]]:
    """The rows of the sheet that was asked for, or of every visible one."""
    with Path(source.location).open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not used
        # As pandas opens it: drawings and links, which may be broken, are then never looked at.
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if source.sheet is not None:
                sheets = [sheet for sheet in book.worksheets if fold(sheet.title) == fold(source.sheet)]
                if not sheets:
                    only = listed(book.sheetnames)
                    raise DataError(f"{source.name} has no sheet {source.sheet!r}, only {only}.")
            return {sheet.title: _rows(_texts(sheet), _merged(source, sheet.title)) for sheet in sheets}


def _texts(sheet: Any) -> dict[int, dict[int, str]]:
    """The cells that hold something, by row and column. An empty one may lie a million rows down."""
    sheet.reset_dimensions()  # the stated size may be wrong
    texts: dict[int, dict[int, str]] = defaultdict(dict)
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.value is not None:
                texts[cell.row][cell.column] = _shown(cell)
    return texts


def _rows(texts: dict[int, dict[int, str]], merged: list[CellRange]) -> Iterator[Row]:
    for block in merged:
        shown = texts[block.min_row].get(block.min_col, "")
        lines = range(block.min_row, block.max_row + 1)
        for line in filter(texts.__contains__, lines):  # some programs keep the values that a block hides
            for column in range(block.min_col, block.max_col + 1):
                texts[line].pop(column, None)
        # A value merged down several rows belongs to each of them.
        for line in lines if shown and block.min_col == block.max_col else lines[:1]:
            texts[line][block.min_col] = shown
    width = max((column for cells in texts.values() for column in cells), default=0)
    for line in sorted(texts):
        yield line, [texts[line].get(column, "") for column in range(1, width + 1)]


def _merged(source: Source, title: str) -> list[CellRange]:
    """A sheet's merged blocks, which openpyxl does not give when it only reads."""
    blocks = []
    with ZipFile(source.location) as archive, archive.open(_part(archive, title)) as sheet:
        for _, element in ElementTree.iterparse(sheet):
            if element.tag.endswith("}mergeCell"):
                blocks.append(CellRange(element.attrib["ref"]))
            element.clear()
    return blocks


def _part(archive: ZipFile, title: str) -> str:
    """Where in the archive a sheet lies."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    sheets = {sheet.attrib["name"]: sheet.attrib for sheet in book.iterfind("{*}sheets/{*}sheet")}
    link = sheets[title]["{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"]
    return posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = spell(value) or ""
    # An id shown as 007 is stored as 7, with the format 000.
    if text.isdigit() and not isinstance(value, str) and re.fullmatch("0+", cell.number_format):
        return text.zfill(len(cell.number_format))
    return text
