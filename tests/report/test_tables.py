import re
import shutil
import subprocess

import pytest

from glmmcore.files import PIPELINE
from glmmcore.report.tables import write_tables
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
