"""Arrow tables, and those of any library that hands them over in Arrow's form, as Polars does."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest

import glmmcore
from tests.support import simulate

DATA = simulate("gaussian").assign(kind=lambda rows: np.array(["c", "a", "b"])[rows.s])
FORMULA = "y ~ w + kind + (1 | g)"


class Foreign:
    """All that is asked of a Polars DataFrame."""

    def __init__(self, **changes):
        self.table = pyarrow.table(DATA.to_dict("list") | changes)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize("table", [Foreign(unused=[[1]] * len(DATA)), pyarrow.table(DATA.set_index("g"))])
@pytest.mark.parametrize("weights", [None, "n", DATA.n.to_numpy()])
def test_they_give_the_fit_and_the_predictions_of_pandas(table, weights):
    found, expected = (glmmcore.fit(FORMULA, each, "gaussian", weights=weights) for each in (table, DATA))
    pd.testing.assert_series_equal(found.coef, expected.coef)
    pd.testing.assert_series_equal(found.predict(table), expected.predict(DATA))


def test_categories_are_sorted_unless_they_were_given_an_order():
    def levels(table):
        return glmmcore.fit(FORMULA, table, "gaussian").means("kind").index.tolist()

    as_met = pyarrow.array(DATA.kind).dictionary_encode()
    ordered = pyarrow.DictionaryArray.from_arrays(as_met.indices, as_met.dictionary, ordered=True)
    assert levels(Foreign(kind=as_met)) == ["a", "b", "c"]
    assert levels(Foreign(kind=ordered)) == ["c", "a", "b"]
    assert levels(pyarrow.table(DATA.assign(kind=pd.Categorical(DATA.kind, list("bca"))))) == list("bca")


@pytest.mark.parametrize("is_inside_pandas", [False, True])
def test_gaps_leave_long_ids_booleans_and_decimals_as_they_are(is_inside_pandas):
    columns = {"g": 2**60 + DATA.g, "high": DATA.n > 2, "n": DATA.n.map(Decimal)}
    table = Foreign(**{name: [None, *values.tolist()[1:]] for name, values in columns.items()}).table
    with pytest.warns(glmmcore.DataWarning, match="Dropped 1 of"):
        found = glmmcore.fit(
            "y ~ high + n + (1 | g)",
            table.to_pandas(types_mapper=pd.ArrowDtype) if is_inside_pandas else table,
            "gaussian",
        )
    expected = glmmcore.fit("y ~ high + n + (1 | g)", DATA.assign(high=DATA.n > 2)[1:], "gaussian")
    pd.testing.assert_series_equal(found.coef, expected.coef)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.y, "a Polars DataFrame, an Arrow table or a dict of columns, not Series"),
        (pyarrow.chunked_array([[1.0]]), "not a table of numbers and labels"),
        (pyarrow.table(DATA.rename(columns={"kind": "kinds"})), "no column 'kind'. Nearest: 'kinds'"),
        (pyarrow.table(DATA).append_column("w", [DATA.w]), "several columns named 'w'"),
    ],
)
def test_what_is_no_such_table_is_refused(data, message):
    with pytest.raises(glmmcore.DataError, match=message):
        glmmcore.fit(FORMULA, data, "gaussian")
