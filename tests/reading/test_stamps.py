import os

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr

from glmmcore.reading import stamps as stamping
from glmmcore.reading.sources import Source
from glmmcore.reading.stamps import stamps


def stamp(path, **options):
    return stamps([Source(str(path))], **options)


def test_a_table_edited_to_the_same_size_and_time_has_another_stamp(tmp_path):
    table = tmp_path / "counts.csv"
    table.write_text("donor,n\nA,12\n")
    before, stat = stamp(table), table.stat()
    table.write_text("donor,n\nA,21\n")
    os.utime(table, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert stamp(table) != before


def test_only_the_inputs_beyond_the_limit_go_by_their_time(tmp_path, monkeypatch):
    monkeypatch.setattr(stamping, "MAX_HASHED_BYTES", 10)
    (tmp_path / "large").write_text("123456789")
    (tmp_path / "small").write_text("1234")
    sources = [Source(str(tmp_path / name)) for name in ("large", "small")]
    before = stamps(sources)
    for source in sources:
        os.utime(source.location, (0, 0))
    assert [value == before[name] for name, value in stamps(sources).items()] == [False, True]


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
@pytest.mark.parametrize(
    ("part", "is_always_read"), [("obsm/X_pca", True), ("X", False), ("layers/raw", False)]
)
def test_a_part_of_a_zarr_store_counts_for_the_steps_that_read_it(tmp_path, part, is_always_read):
    store, ones = tmp_path / "cells.zarr", np.ones((3, 2))
    obs = pd.DataFrame({"donor": [1, 2, 3]}, index=list("abc"))
    anndata.AnnData(ones, obs, obsm={"X_pca": ones}, layers={"raw": ones}).write_zarr(store)
    before, with_expression = stamp(store), stamp(store, with_expression=True)
    zarr.open_array(store / part, mode="r+")[0, 0] = 7
    assert (stamp(store) != before) == is_always_read
    assert stamp(store, with_expression=True) != with_expression
