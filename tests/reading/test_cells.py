import shutil
from collections import Counter

import h5py
import numpy as np
import pandas as pd
import pytest

from glmmcore.errors import DataError
from glmmcore.reading.annotated import obs
from glmmcore.reading.annotated.umap import read_umap
from glmmcore.reading.cells import read_cells
from glmmcore.reading.columns import Layout, find_columns, offered_columns
from glmmcore.reading.sources import Source, resolve_inputs
from glmmcore.reading.stamps import stamps
from glmmcore.reading.text import values


def read(inputs, *columns, **layout):
    return read_cells(resolve_inputs(inputs), columns, Layout(**layout))


def check_header(inputs, *columns):
    for source in resolve_inputs(inputs):
        find_columns(source, offered_columns(source, columns, Layout()), columns, Layout())


@pytest.mark.parametrize("seed", range(3))
def test_every_form_of_the_same_cells_gives_the_same_table(h5ad, tmp_path, rows, seed):
    random = np.random.default_rng(seed)
    cells = pd.DataFrame(
        {
            "donor": random.integers(1, 13, 600),
            "type": random.choice(np.array(["T", "NA", "NK/T", None]), 600),
            "dose": random.choice([0.5, 2, np.nan], 600),
        }
    )
    names = list(cells)
    expected = read_cells([Source("The data", data=cells)], names, Layout())
    counted = Counter((str(d), t, None if x is None else f"{x:g}") for d, t, x in rows(cells))
    assert {row[:3]: row[3] for row in rows(expected)} == counted
    assert list(expected.table["donor"].cat.categories) == [str(i) for i in range(1, 13)]

    shuffled = cells.sample(frac=1, random_state=seed)
    shuffled.to_csv(tmp_path / "cells.csv.gz", float_format="%g")
    shuffled.to_parquet(tmp_path / "cells.parquet")
    shuffled.to_feather(tmp_path / "cells.feather", compression="zstd")
    shuffled.to_parquet(tmp_path / "parts", partition_cols=["donor"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    cells.value_counts(dropna=False).reset_index().to_excel(tmp_path / "counts.xlsx", index=False)
    by_donor = [
        {"path": h5ad(f"{donor}.h5ad", **part[["type", "dose"]]), "columns": {"donor": donor}}
        for donor, part in cells.groupby("donor")
    ]
    for found in (
        read(h5ad(**shuffled), *names),
        read(by_donor, *names),
        read(tmp_path / "cells.csv.gz", *names),
        read(tmp_path / "cells.parquet", *names),
        read(tmp_path / "cells.feather", *names),
        read(tmp_path / "parts", *names),
        read(tmp_path / "counts.xlsx", *names, count="count"),
    ):
        pd.testing.assert_frame_equal(found.table, expected.table)
        np.testing.assert_array_equal(found.counts, expected.counts)
        assert sum(file["cells"] for file in found.files) == 600


def test_the_real_counts_equal_the_cells_made_from_them(shared, rows):
    names = ("donor", "sample", "cell_type", "age", "grade")
    counts = read(shared / "data/counts/pelka2021_colon.csv", *names, count="count")
    cells = read(shared / "data/h5ad/pelka2021_colon.h5ad", *names)
    assert rows(cells) == [row for row in rows(counts) if row[-1]]
    assert cells.counts.sum() == 369_647


def test_one_donor_however_it_is_stored(h5ad, sheet, rows):
    files = [
        h5ad("a.h5ad", donor=[1, 7]),
        h5ad("b.h5ad", donor=["1", "007"]),
        h5ad("c.h5ad", donor=[1.0, np.nan]),
        sheet("donor\n1.0\n007\n"),
    ]
    cells = read(files, "donor")
    assert rows(cells) == [(None, 1), ("1", 4), ("007", 2), ("7", 1)]
    assert "both '007' and '7', kept apart" in cells.warnings[0]


def test_subcluster_labels_stay_apart(h5ad, rows):
    files = [h5ad("a.h5ad", type=["1.0"]), h5ad("b.h5ad", type=["1.1", "1.10"])]
    assert rows(read(files, "type")) == [("1.0", 1), ("1.1", 1), ("1.10", 1)]


def test_a_column_from_the_config_wins_and_says_so(h5ad, rows):
    cells = read({"path": h5ad(donor=["x"]), "columns": {"donor": "D1"}}, "donor")
    assert rows(cells) == [("D1", 1)]
    assert "replaced by the config's 'D1'" in cells.notes[0]


@pytest.mark.parametrize("step", [check_header, read])
def test_a_missing_column_names_the_file_and_the_nearest(h5ad, sheet, step):
    good = h5ad("a.h5ad", donor=[1])
    for bad in (h5ad("b.h5ad", age=[1], donor_id=[1]), sheet("age,donor_id\n1,1\n", "b.csv")):
        with pytest.raises(DataError, match=r"b\.\w+ has no column 'donor'. Nearest: 'donor_id'"):
            step([good, bad], "donor")


@pytest.mark.parametrize("value", ["0.25", "-1", "many", "2.000", "", "1e12"])
def test_a_count_must_be_a_whole_number(sheet, value):
    with pytest.raises(DataError, match=f"'n' .* has {value and repr(value)}.* in row 2 below"):
        read(sheet(f"donor,n\nA,3\nB,{value}\n"), "donor", count="n")


def test_a_file_without_cells(h5ad):
    empty = h5ad(donor=np.array([], dtype=int))
    assert "has no cells" in read([empty, h5ad("b.h5ad", donor=[1])], "donor").warnings[0]
    with pytest.raises(DataError, match="no cells"):
        read(empty, "donor")


def test_a_copy_is_refused_and_a_subset_pointed_out(h5ad, tmp_path):
    atlas = h5ad("atlas.h5ad", index=["AA", "AC", "AG", "AT"], donor=[1] * 4)
    with pytest.raises(DataError, match="is a copy of"):
        read([atlas, shutil.copy(atlas, tmp_path / "atlas (1).h5ad")], "donor")
    subset = h5ad("subset.h5ad", index=["AC", "AT"], donor=[1, 1])
    assert "share 2 cell barcodes" in read([atlas, subset], "donor").warnings[0]
    other_library = h5ad("library.h5ad", index=["AC", "CC", "GG"], donor=[1] * 3)
    other_donor = h5ad("donor.h5ad", index=["AC", "AT"], donor=[2, 2])
    assert read([atlas, other_library, other_donor], "donor").warnings == ()


def test_measurements_stay_numbers_and_barcodes_are_refused(h5ad, sheet, monkeypatch, rows):
    monkeypatch.setattr(values, "MAX_LEVELS", 5)
    monkeypatch.setattr(obs, "CHUNK_ROWS", 4)
    numbers = [1.5, 1.5, np.nan, np.nan, *np.arange(2, 12) + 0.25]
    text = [str(each).replace("nan", "NA") for each in numbers]
    expected = [(1.5, 2), *((each, 1) for each in numbers[4:]), (None, 2)]
    path = h5ad(x=numbers, text=text, barcode=[f"AAAC-{i}" for i in range(14)])
    assert rows(read(path, "x")) == rows(read(path, "text")) == expected
    assert rows(read(sheet("x;y\n" + "".join(f"{t};0\n" for t in text).replace(".", ",")), "x")) == expected
    with pytest.raises(DataError, match=r"'barcode' .* more than 5 distinct values.* barcodes"):
        read(path, "barcode")


def test_nothing_but_the_needed_columns_is_touched(h5ad, tmp_path, rows):
    path = h5ad(donor=[1, 1], unused=[0, 0])
    with h5py.File(path, "r+") as file:  # reading any of these would fail
        for key in ("X", "layers/counts", "obs/unused"):
            file.pop(key, None)
            file.create_dataset(key, (2,), "f8", external=[(str(tmp_path / "absent"), 0, 16)])
    assert rows(read(path, "donor")) == [("1", 2)]
    with pytest.raises(DataError):
        read(path, "unused")


def test_the_umap_keeps_each_point_with_its_label(h5ad, monkeypatch):
    monkeypatch.setattr("glmmcore.reading.annotated.umap.MAX_POINTS", 20)
    monkeypatch.setattr("glmmcore.reading.annotated.obsm.CHUNK_ROWS", 7)
    plain = h5ad("plain.h5ad", type=[1])
    mapped = h5ad("mapped.h5ad", type=range(50), obsm={"X_umap": np.outer(np.arange(50), [1.0, -1])})
    assert read_umap(resolve_inputs(plain), "type") is None
    points = read_umap(resolve_inputs([plain, mapped]), "type")
    assert points["label"].nunique() == 20 and points.attrs["file"] == mapped
    assert list(points["x"]) == list(-points["y"]) == list(points["label"].astype(float))


def test_parquet_parts_keep_their_text_and_must_be_whole(tmp_path, rows):
    for donor, types in (("007", ["T"]), ("a%2Fb", ["B", "T"]), ("__HIVE_DEFAULT_PARTITION__", ["B"])):
        (folder := tmp_path / "parts" / f"donor={donor}").mkdir(parents=True)
        pd.DataFrame({"type": pd.Categorical(types)}).to_parquet(folder / "part-0")
    [source] = resolve_inputs(tmp_path / "parts")
    found, stamp = read(source.location, "donor", "type"), stamps([source])
    assert rows(found) == [(None, "B", 1), ("007", "T", 1), ("a/b", "B", 1), ("a/b", "T", 1)]
    pd.DataFrame({"label": ["T"]}).to_parquet(folder / "part-1")
    assert stamps([source]) != stamp
    with pytest.raises(DataError, match="part-1 lacks the column 'type'"):
        read(source.location, "donor", "type")
    (folder / "part-1").write_text("")
    with pytest.raises(DataError, match="part-1 lies among Parquet parts"):
        read(source.location, "donor", "type")


def test_counts_off_by_rounding_alone_are_whole(sheet, rows):
    cells = read(sheet("donor,n\nA,507.99999999999994\nB,-1e-14\n"), "donor", count="n")
    assert rows(cells) == [("A", 508), ("B", 0)]
