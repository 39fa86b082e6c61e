import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest

from glmmcore.files import PIPELINE
from glmmcore.report.export.tables import write_supplement, write_tables
from tests.studies import AWKWARD, analysed, counts


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    table = counts(labels=(*AWKWARD, r"[x] \input{nothing} ~", "*", "gone", "absent"))
    table.loc[(table["type"] == "gone") | (table["type"] == "absent") & (table["group"] == "c"), "n"] = 0
    write_tables(analysed(table, covariates=["age", "group"]), folder)
    return folder


def test_the_docs_list_every_table_s_columns(folder):
    page = (PIPELINE / "docs/outputs.md").read_text()
    documented = dict(re.findall(r"^\| `(\w+\.csv)` \| `(.*?)` \|", page, flags=re.MULTILINE))
    for table in folder.glob("*.csv"):
        assert documented[table.name] == table.read_text().splitlines()[0].replace(",", ", ")


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext"
)
def test_latex_prints_awkward_labels_as_they_are(folder):
    inputs = "".join(rf"\input{{{each.name}}}" for each in sorted(folder.glob("*.tex")))
    (folder / "main.ltx").write_text(
        rf"\documentclass{{article}}\usepackage{{longtable}}\begin{{document}}{inputs}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "main.ltx"], cwd=folder, check=True, capture_output=True)
    text = subprocess.run(["pdftotext", "main.pdf", "-"], cwd=folder, capture_output=True, text=True).stdout
    for label in ("CD4+ T", "NK/T", "<b>", "=1+1", "γδ", "50% & #", r"[x] \input{nothing}"):
        assert label in text


def test_the_workbook_has_every_table_with_its_text_as_text(tmp_path):
    labels = ["=1+1", "SEPT2", "007", "1e5", "@SUM(A1)", "#N/A", "γδ"]
    analysis = analysed(counts(labels=labels), covariates="group")
    write_tables(analysis, tmp_path)
    for name in "ab":
        write_supplement(analysis, pd.DataFrame({"outcome": []}), tmp_path / f"{name}.xlsx")
    assert (tmp_path / "a.xlsx").read_bytes() == (tmp_path / "b.xlsx").read_bytes()
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert {each.stem for each in tmp_path.glob("*.csv")} < set(book.sheetnames)
    outcomes, _, estimates, *_ = book["estimates"].iter_cols(min_row=2)
    assert {(cell.value, cell.data_type) for cell in outcomes} == {(label, "s") for label in labels}
    np.testing.assert_allclose([cell.value for cell in estimates], analysis.estimates["estimate"], rtol=1e-14)
