import pandas as pd
import pytest

from glmmcore.abundance.reading.cells import cells_from_frame
from glmmcore.abundance.reading.columns import check_columns
from glmmcore.abundance.reading.donors import join_donor_table
from glmmcore.abundance.reading.sources import resolve_inputs
from glmmcore.errors import DataError

FRAME = pd.DataFrame({"donor": ["007", "D1", "D1", "D1", None], "sample": ["a", "a", "b", "b", "a"]})
CELLS = cells_from_frame(FRAME, ["donor", "sample"])


def test_covariates_follow_the_donor(sheet, rows):
    path = sheet("Donor;Age\nd1;45,5\n007;30\n007;30,0\n")
    frame = pd.DataFrame({"age": [45.5, 30]}, index=pd.Index(["d1", "007"], name="donor"))
    for table in (path, frame):
        joined = join_donor_table(CELLS, table, "donor", ["age"], "sample")
        assert rows(joined) == [
            (None, "a", None, 1),
            ("007", "a", "30", 1),
            ("D1", "a", "45.5", 1),
            ("D1", "b", "45.5", 2),
        ]
        assert joined.warnings == ()
        assert "matched 'd1' to 'D1'" in joined.notes[-1]


def test_donors_on_one_side_only_are_named(sheet, rows):
    joined = join_donor_table(CELLS, sheet("donor,age\nD1,45\n7,30\n,9\n"), "donor", ["age"])
    assert [row[2] for row in rows(joined)] == [None, None, "45", "45"]
    unnamed, only_cells, only_sheet = joined.warnings
    assert "1 of its rows have no 'donor'" in unnamed
    assert "cells but no row" in only_cells and "'007'" in only_cells and "leading zeros" in only_cells
    assert only_sheet.endswith("but no cells: '7'.")


def test_a_sheet_with_a_row_a_sample(sheet, rows):
    path = sheet("donor,sample,site\nD1,a,left\nD1,b,right\n007,a,left\n")
    joined = join_donor_table(CELLS, path, "donor", ["site"], "sample")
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
        join_donor_table(CELLS, sheet(text), "donor", ["age"])


def test_the_early_check_says_which_columns_the_sheet_supplies(h5ad, sheet):
    sources, path = resolve_inputs(h5ad(donor=[1], type=[1])), sheet("Donor,Age\n1,45\n")
    assert check_columns(sources, ["donor", "type", "age"], path, "donor") == ["age"]
    with pytest.raises(DataError, match=r"no column 'ages'. Nearest: 'Age'"):
        check_columns(sources, ["donor", "ages"], path, "donor")
    with pytest.raises(DataError, match=r"table\.csv has no column 'donor'"):
        check_columns(sources, ["donor"], sheet("patient,age\n1,45\n"), "donor")
