"""The limit on a batch column's values. The cells are simulated."""

import numpy as np
import pandas as pd
import pytest

from glmmcore import DataError
from glmmcore.abundance import analyse
from glmmcore.abundance.checks import batches


def cells(wells):
    random = np.random.default_rng(0)
    rows = np.arange(4000)
    table = pd.DataFrame({"donor": rows % 12, "type": random.choice(["a", "b"], rows.size)})
    return table.assign(well=wells(rows))


def test_thousands_of_batches_that_cross_the_donors_are_refused():
    with pytest.raises(
        DataError, match=r"'well' has 2,000 values that cross .* 1,000.*Remove it from `batch`"
    ):
        analyse(cells(lambda rows: rows // 2), donor="donor", cell_type="type", batch="well")


@pytest.mark.parametrize("wells", [lambda rows: rows % 36, lambda rows: rows % 6], ids=["inside", "around"])
def test_batches_that_do_not_cross_the_donors_may_be_more(wells, monkeypatch):
    monkeypatch.setattr(batches, "MAX_CROSSED_BATCHES", 5)
    analysis = analyse(cells(wells), donor="donor", cell_type="type", batch="well", outcomes="a")
    assert "var(well)" in analysis.estimates["term"].tolist()
