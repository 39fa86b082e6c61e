import pandas as pd
import pytest

from glmmcore.abundance.config import check_config, settings
from glmmcore.abundance.prepare.gather import plan_columns
from glmmcore.errors import DataError
from glmmcore.reading.cells import read_cells
from glmmcore.reading.columns import Layout
from glmmcore.reading.reshape.donors import join_donor_table
from glmmcore.reading.sources import Source, resolve_inputs

FRAME = pd.DataFrame({"donor": ["007", "D1", "D1", "D1", None], "sample": ["a", "a", "b", "b", "a"]})
CELLS = read_cells([Source("The data", data=FRAME)], ["donor", "sample"], Layout())


def join(table, column, *ids):
    sheet = Source(table) if isinstance(table, str) else Source("donor_table", data=table)
    return join_donor_table(CELLS, sheet, ["donor", *ids], [column])


def test_covariates_follow_the_donor(sheet, rows):
    path = sheet("Donor;Age\nd1;45,5\n007;30\n007;30,0\n")
    frame = pd.DataFrame({"age": [45.5, 30]}, index=pd.Index(["d1", "007"], name="donor"))
    for table in (path, frame):
        joined = join(table, "age", "sample")
        assert rows(joined) == [
            (None, "a", None, 1),
            ("007", "a", "30", 1),
            ("D1", "a", "45.5", 1),
            ("D1", "b", "45.5", 2),
        ]
        assert joined.warnings == ()
        assert "matched 'd1' to 'D1'" in joined.notes[-1]


def test_donors_on_one_side_only_are_named(sheet, rows):
    joined = join(sheet("donor,age\nD1,45\n7,30\n,9\n"), "age")
    assert [row[2] for row in rows(joined)] == [None, None, "45", "45"]
    unnamed, only_cells, only_sheet = joined.warnings
    assert "1 of its rows have no 'donor'" in unnamed
    assert "cells but no row" in only_cells and "'007'" in only_cells and "leading zeros" in only_cells
    assert only_sheet.endswith("but no cells: '7'.")


def test_a_sheet_with_a_row_a_sample(sheet, rows):
    path = sheet("donor,sample,site\nD1,a,left\nD1,b,right\n007,a,left\n")
    joined = join(path, "site", "sample")
    assert [row[2] for row in rows(joined)] == [None, "left", "left", "right"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("donor,age\nD1,45\nd1,54\n", "'D1' has age '45', '54'"),
        ("donor,age\nD1,45\nD1,\n", "'D1' has age '45', ''"),
        ("donor,age\nP1,45\n", r"\('P1'\) match none in the cells \('007', 'D1'\)"),
    ],
)
def test_a_sheet_that_does_not_fit_is_refused(sheet, text, message):
    with pytest.raises(DataError, match=message):
        join(sheet(text), "age")


@pytest.mark.parametrize(
    "table",
    [
        '"","age"\n"D1",45\n"007",30\n',
        '"age"\n"D1" 45\n"007" 30\n',
        '"age"\n"D1",45\n"007",30\n',
        "Patient ID,age\nD1,45\n007,30\n",
        pd.DataFrame({"age": [45, 30]}, index=["D1", "007"]),
        pd.DataFrame({"Unnamed: 0": ["D1", "007"], "age": [45, 30]}),
    ],
)
def test_a_sheet_without_the_donor_column_is_joined_on_its_row_names(sheet, rows, table):
    joined = join(sheet(table) if isinstance(table, str) else table, "age", "sample")
    assert [row[2] for row in rows(joined)] == [None, "30", "45", "45"]
    assert joined.notes[-1].endswith("as 'donor'.")


def test_the_early_check_says_which_columns_the_sheet_supplies(h5ad, sheet):
    sources = resolve_inputs(h5ad(donor=[1], type=[1]))

    def supplied(text, covariate):
        keys = {"donor": "donor", "cell_type": "type", "covariates": covariate, "donor_table": sheet(text)}
        return plan_columns(sources, settings.for_reading(check_config(keys, required=()))).from_sheet

    assert supplied("Donor,Age\n1,45\n", "age") == ["age"]
    with pytest.raises(DataError, match=r"no column 'ages'. Nearest: 'Age'"):
        supplied("Donor,Age\n1,45\n", "ages")
    for numbered in ("patient,age\n1,45\n", '"","age"\n"1",45\n"2",50\n', '"","patient","age"\n"7",1,45\n'):
        with pytest.raises(DataError, match=r"table\.csv has no column 'donor'"):
            supplied(numbered, "age")
