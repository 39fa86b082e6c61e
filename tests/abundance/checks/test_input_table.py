"""Counts must never pass for cells, nor shares for counts."""

import anndata
import numpy as np
import pytest

from glmmcore.errors import DataError
from tests.studies import as_cells, counts, prepared


def without_zeros(table):
    """Rare types, which most samples lack and have no row for."""
    is_kept = table["type"].isin(["A", "B"]) | (np.random.default_rng(0).random(len(table)) < 0.4)
    return table[is_kept]


TABLES = {
    "one sample a donor": counts(),
    "pairs, with no sample set": counts(paired=True),
    "some donors unpaired": counts(paired=True).iloc[9:],
    "no rows of zero": without_zeros(counts(labels=tuple("ABCDEFGH"))),
    "pairs, with no rows of zero": without_zeros(counts(labels=tuple("ABCDEFGH"), paired=True)),
    "coarser types": counts(labels=tuple("ABCDE")).assign(type=lambda rows: rows["type"] < "C"),
    "two donors": counts(donors=2),
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("as_file", [False, True])
def test_counts_without_count_are_refused_whatever_their_name(form, as_file, tmp_path):
    table = TABLES[form].rename(columns={"n": "Anzahl"})
    table.to_csv(tmp_path / "table.csv")
    with pytest.raises(DataError, match=r"not a table of single cells.*set `count: Anzahl`"):
        prepared(tmp_path / "table.csv" if as_file else table, count=None, covariates=["age"])


def test_counts_in_an_anndata_are_refused_too():
    with pytest.raises(DataError, match="exactly one row of each type"):
        prepared(anndata.AnnData(obs=counts().rename(index=str)), count=None)


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_are_refused(whole):
    table = counts().drop(columns="age")
    table["n"] *= whole / 600
    for count in (None, "n"):
        with pytest.raises(DataError, match="shares"):
            prepared(table, count=count)


def test_percentages_rounded_to_whole_numbers_are_refused():
    table = counts(labels=tuple("ABCDE")).assign(n=lambda rows: (rows["n"] / 6).round())
    with pytest.raises(DataError, match="adds up to 100"):
        prepared(table)
    assert "exactly 100 cells" in prepared(counts(size=100)).notes[0]


@pytest.mark.parametrize("size", [4, 10, 50])
@pytest.mark.parametrize("seed", range(5))
def test_few_real_cells_are_not_refused(size, seed):
    cells = as_cells(counts(size=size, seed=seed))
    cells["depth"] = np.random.default_rng(seed).integers(500, 5000, len(cells))
    assert prepared(cells, count=None).stages[-1]["cells"] == 12 * size


def test_a_column_named_like_a_count_is_pointed_out():
    [warning] = prepared(as_cells(counts()).assign(Freq=1), count=None).warnings
    assert "set `count: Freq`" in warning
