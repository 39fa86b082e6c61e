"""However a spreadsheet saved it, a table reads as the clean one does, or is refused with the cause."""

import gzip
from zipfile import ZipFile

import openpyxl
import pandas as pd
import pytest

from glmmcore.errors import DataError
from glmmcore.reading.formats import rows as text_rows
from glmmcore.reading.formats import tables
from glmmcore.reading.formats.tables import read_table, warn_of_totals
from glmmcore.reading.text.values import ROW_NAMES

NAMES = ["donor", "site", "bmi"]
CLEAN = "donor,site,bmi\n007,Zürich,21.5\nD2,NA,\n"
EXPECTED = [("007", "Zürich", "21.5"), ("D2", "NA", None)]
SAVED_AS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("21.5", '"21,5"'),
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Donors; May, 2024,,\n,,\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing delimiters": "donor,site,bmi\n007,Zürich,21.5,\nD2,NA,,\n",
    "write.csv": '"","donor","site","bmi"\n"1","007","Zürich",21.5\n"2","D2","NA",\n',
    "write.table": '"donor"\t"site"\t"bmi"\n"1"\t"007"\t"Zürich"\t21.5\n"2"\t"D2"\t"NA"\t\n',
    "spaces": 'donor site bmi\n007 Zürich 21.5\nD2 NA ""\n',
    "joined files": CLEAN.replace("D2", "donor,site,bmi\nD2"),
}


@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("way", SAVED_AS)
def test_ways_to_save_one_table(sheet, rows, way, names):
    frame = read_table(sheet(SAVED_AS[way]), names).frame.drop(columns=ROW_NAMES, errors="ignore")
    assert list(frame) == NAMES
    assert rows(frame) == EXPECTED


def test_whatever_was_adjusted_is_noted(sheet, rows):
    table = read_table(sheet("Title\nDonor;SITE;bmi\n007 ;Zürich;21,5\nD2;NA;\n".encode("cp1252")), NAMES)
    assert rows(table.frame) == EXPECTED
    for word in ("header is line 2", "'SITE' as 'site'", "trimmed spaces", "'21,5' in 'bmi' as 21.5"):
        assert any(word in note for note in table.notes)
    assert "Windows-1252" in table.warnings[0]


def test_a_row_of_totals_is_pointed_out(sheet):
    table = warn_of_totals(read_table(sheet("type,n\nT,1\nB,2\nGrand Total,3\n")), "The file")
    assert "'Grand Total' in 'type'" in table.warnings[0]


def test_a_declared_code_page(sheet, rows):
    table = read_table({"path": sheet("site\nŁódź\n".encode("cp1250")), "encoding": "cp1250"})
    assert (rows(table.frame), table.warnings) == ([("Łódź",)], ())


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("x;y\n1.234,5;0\n−2;0\n", None, ["1234.5", "-2"]),
        ("x;y\n1.234;0,5\n12;0\n", None, ["1234", "12"]),
        ("x;y\n1,234;0,5\n12;0\n", None, ["1.234", "12"]),
        ("x;y\n1.234;0.5\n12;0\n", None, ["1.234", "12"]),
        ("x;y\n1\u202f234;0\n1'234;0\n", None, ["1234", "1234"]),
        ('x,y\n"1,234",0.5\n"1,234,567",0\n', None, ["1234", "1234567"]),
        ("x,y\n1.234,0\n1.10,0\n", None, ["1.234", "1.10"]),
        ("x;y\n1.234;0\n>90;0\n", ",", ["1234", ">90"]),
        ("x;y\n1.234;0\n45 years;0\n", ".", ["1.234", "45 years"]),
    ],
)
def test_numbers_of_other_countries(sheet, text, decimal, expected):
    assert list(read_table({"path": sheet(text), "decimal": decimal}).frame["x"]) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1.234;0\n", "'1.234', which may be a fraction or thousands"),
        ('x,y\n"1,234",0\n', "'1,234', which may be a fraction or thousands"),
        ("x;y\n1.5;0\n2,5;0\n", "mixes decimal marks"),
        ("x,y\n1,2\n3,4,5\n", "Line 3 .* has 3 values under a header of 2"),
        ("x,y\nA,45,5\nB,30,2\n", "Line 2 .* has 3 values"),
        ("x,y\n1,2\n3", "Line 3 .* has 1 values"),
        ('x,y\n1,"a\n2,b\n3,c\n', "Line 2 .* opens a quote"),
        pytest.param(
            f"x,y\n1,{'a' * 200_000}\n", "Line 2 .* more than 131,072 characters. Shorten", id="long"
        ),
        pytest.param('x,y\n1,"a\n' + "2,b\n" * 50_000, "Line 2 .* close its quote", id="long quote"),
        ("x,x\n1,2\n", "more than one column 'x'"),
        ("x,y\n", "no rows"),
        ("\n \n", "no rows"),
        (b"\1\0\0\2\3\0\0\4", "has NUL bytes"),
        ("x\nZürich\nKöln\n".encode() + b"Gen\xe8ve\n", "UTF-8 but for the bytes in .*Genève"),
        (gzip.compress(b"x,y\n" + b"1,2\n" * 9000, mtime=0)[:-9], "truncated"),
    ],
)
def test_an_ambiguous_table_is_refused(sheet, text, message):
    with pytest.raises(DataError, match=message):
        read_table(sheet(text), ["x"])


def test_a_workbook_is_read_as_it_is_shown(tmp_path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("Donors")
    for row in (["Cohort"], [], NAMES, [7, "Zürich", 21.5], ["D2", None, 30.0]):
        page.append(row)
    page["A4"].number_format = "000"
    page.merge_cells("A1:C1")
    page.merge_cells("B4:B5")
    book.save(path := tmp_path / "donors.xlsx")
    expected = [("007", "Zürich", "21.5"), ("D2", "Zürich", "30")]
    assert rows(read_table(path, NAMES).frame) == rows(read_table(path).frame) == expected

    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(DataError, match=r"'Donors', 'Donors Copy'. Say which"):
        read_table(path, NAMES)
    assert rows(read_table({"path": path, "sheet": "donors"}, NAMES).frame) == expected
    with pytest.raises(DataError, match="no sheet 'Other'"):
        read_table({"path": path, "sheet": "Other"})


def test_what_a_workbook_has_beside_its_cells_does_not_matter(tmp_path, rows):
    """A wrong size, a link to a drawing that is not there, and a styled cell at the sheet's very end."""
    book = openpyxl.Workbook()
    for row in (["donor", "n", "note"], ["D1", 3, "a"], ["hidden", 4], ["D2", 5, "hidden"]):
        book.active.append(row)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "clean.xlsx")
    merged = b'</sheetData><mergeCells><mergeCell ref="A2:A3"/><mergeCell ref="B4:C4"/></mergeCells>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/drawing"
    with ZipFile(tmp_path / "clean.xlsx") as clean, ZipFile(path := tmp_path / "odd.xlsx", "w") as odd:
        for name in clean.namelist():
            odd.writestr(
                name, clean.read(name).replace(b"A1:XFD1048576", b"A1").replace(b"</sheetData>", merged)
            )
        odd.writestr(
            "xl/worksheets/_rels/sheet1.xml.rels",
            '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
            f'<Relationship Id="rId1" Type="{kind}" Target="../drawings/drawing1.xml"/></Relationships>',
        )
    assert rows(read_table(path).frame) == [("D1", "3", "a"), ("D1", "4", None), ("D2", "5", None)]


@pytest.mark.parametrize(
    "name", ["cases/inputs/far_empty_cell", "cases/inputs/from_openxlsx", "data/users/chik_db"]
)
def test_workbooks_are_read_as_pandas_reads_them(shared, name):
    expected = pd.read_excel(shared / f"{name}.xlsx")
    found = read_table(shared / f"{name}.xlsx").frame.astype(object).astype(expected.dtypes)
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    "text", ['n,bmi\n"1,134","21,375"\n987,22\n"2,000",23\n', "n;bmi\n1.134;21.375\n987;22\n2.000;23\n"]
)
def test_thousands_are_read_in_counts_and_refused_elsewhere(sheet, text):
    table = read_table(sheet(text), has_counts=True)
    assert list(table.frame["n"]) == ["1134", "987", "2000"]
    assert "in 'n' as 1134" in table.notes[0]
    with pytest.raises(DataError, match=r"'bmi' .* may be a fraction or thousands"):
        table.refuse_ambiguous_numbers(["donor", "BMI"])


@pytest.mark.parametrize("text", ["n;y\n2,000;0\n3,000;0\n", "n;y\n1,134;0\n1.134;0\n"])
def test_counts_that_are_whole_in_both_readings_or_in_neither_are_refused(sheet, text):
    with pytest.raises(DataError, match="may be a fraction or thousands"):
        read_table(sheet(text), has_counts=True)


def test_fractions_stay_fractions_beside_counts(sheet):
    table = read_table(sheet("x;y\n1,134;0,5\n2,250;1\n"), has_counts=True)
    assert (list(table.frame["x"]), table.ambiguous_numbers) == (["1.134", "2.250"], {})


def test_no_column_makes_the_others_be_looked_at_again(sheet, monkeypatch):
    looks = []
    monkeypatch.setattr(tables, "fold", lambda text: looks.append(text) or text.lower())
    monkeypatch.setattr(text_rows, "decimal_marks", lambda cells: looks.extend(cells) or set())
    names = [f"t{each}" for each in range(200)]
    path = sheet(",".join(names).upper() + "\n" + ",".join(map(str, range(200))))
    assert list(read_table(path, names).frame) == names
    assert len(looks) < 10 * len(names)
