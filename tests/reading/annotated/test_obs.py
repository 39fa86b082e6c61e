"""Columns of `obs` must come out as anndata reads them."""

import shutil
import subprocess
import sys
import warnings
import zipfile

import anndata as ad
import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pytest
import zarr

from glmmcore.errors import DataError
from glmmcore.reading.annotated import obs as obs_module
from glmmcore.reading.annotated.obs import read_column, read_names
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.sources import Source

REAL_FILES = [
    "anndataR_example.h5ad",
    "anndata_v0.11.4.zarr.zip",
    "anndata_v0.5.0.h5ad",
    "anndata_v0.7.8.h5ad",
    "anndata_v0.7.8.zarr.zip",
    "bpcells_anndata_v0.6.22.h5ad",
    "cxgschema_example_valid.h5ad",
    "pelka2021_colon.h5ad",
    "pilot_kidney_igan_glomeruli.h5ad",
    "scanpy_t_cells.h5ad",
    "sceasy_batch.h5ad",
    "soma_x_none.h5ad",
]
AWKWARD = pd.DataFrame(
    {
        "cell type": pd.Categorical(["NA", None, "None", "T"], categories=["T", "unused", "None", "NA"]),
        "text": pd.array(["007", None, "1.10", "é"], dtype="string"),
        "integer": pd.array([2**60 + 1, None, -3, 0], dtype="Int64"),
        "flag": pd.array([True, None, False, True], dtype="boolean"),
        "float": np.array([0.1, np.nan, 2, 1e-5], dtype="float32"),
        "coded": pd.Categorical([10, 2, 2, None]),
        "nothing": pd.Categorical([None] * 4),
    },
    index=list("abcd"),
)
EXPECTED = {
    "cell type": ["NA", None, "None", "T"],
    "text": ["007", None, "1.10", "é"],
    "integer": [str(2**60 + 1), None, "-3", "0"],
    "flag": ["True", None, "False", "True"],
    "float": ["0.1", None, "2", "1e-05"],
    "coded": ["10", "2", "2", None],
    "nothing": [None] * 4,
}


def read(path):
    with open_store(Source(str(path))) as store:
        obs = store.part("obs")
        return {name: [None if pd.isna(v) else v for v in read_column(obs, name)] for name in obs.names}


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files_are_read_as_anndata_reads_them(shared, tmp_path, name):
    path = shared / "data" / "h5ad" / name
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name.endswith(".zip"):
            zipfile.ZipFile(path).extractall(tmp_path)
        expected = (ad.read_zarr(tmp_path) if name.endswith(".zip") else ad.read_h5ad(path)).obs
    with open_store(Source(str(path))) as store:
        obs = store.part("obs")
        assert obs.names == list(expected.columns)
        assert list(np.concatenate(list(read_names(obs)))) == list(expected.index)
        for column in expected:
            ours, theirs = pd.Series(read_column(obs, column)), expected[column].reset_index(drop=True)
            present = theirs.notna()
            assert (ours.notna() == present).all(), column
            values = np.asarray(theirs[present].to_numpy())
            ours = ours[present].to_numpy(dtype=object)
            assert (
                ours.astype(values.dtype) == values
                if values.dtype.kind == "f"
                else ours == values.astype(str)
            ).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["h5ad", "zarr", "zip", "zip of the folder"])
def test_every_kind_of_column_in_every_container(tmp_path, form, monkeypatch):
    monkeypatch.setattr(obs_module, "CHUNK_ROWS", 3)
    path = tmp_path / "cells"
    with ad.settings.override(allow_write_nullable_strings=True):
        data = ad.AnnData(obs=AWKWARD.copy())
        (data.write_h5ad if form == "h5ad" else data.write_zarr)(path, convert_strings_to_categoricals=False)
    if form.startswith("zip"):
        path = shutil.make_archive(path, "zip", *([path] if form == "zip" else [tmp_path, "cells"]))
    assert read(path) == EXPECTED


def write_by_hand(path, attrs, **columns):
    with h5py.File(path, "w") as file:
        file.create_group("obs").attrs.update(attrs)
        for key, values in columns.items():
            file[f"obs/{key}"] = values
    return path


def test_byte_strings_slashes_and_foreign_byte_order(tmp_path):
    attrs = {"_index": np.bytes_("id"), "column-order": np.array([b"CD4/CD8", b"n", b"x"])}
    columns = {
        "CD4/CD8": np.array(["é".encode(), b""]),
        "n": np.array([1, 256], ">i4"),
        "x": np.ones(2, ">f8"),
    }
    path = write_by_hand(tmp_path / "a.h5ad", attrs, id=[b"a", b"b"], **columns)
    assert read(path) == {"CD4/CD8": ["é", None], "n": ["1", "256"], "x": ["1", "1"]}


def test_numbered_columns_of_anndata_0_14(tmp_path):
    attrs = {"encoding-version": "0.3.0", "df:index": 0, "df:shape": [2, 2]}
    path = write_by_hand(
        tmp_path / "a.h5ad", attrs, columns=["", "a/b"], column_0=["p", "q"], column_1=[1, 2]
    )
    assert read(path) == {"a/b": ["1", "2"]}


@pytest.mark.skipif(not hasattr(ad, "WriteCompat"), reason="needs anndata 0.14, which needs Python 3.13")
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_numbered_columns_as_anndata_writes_them(tmp_path, form):
    data = ad.AnnData(obs=AWKWARD.copy(), obsm={"X_umap": np.ones((4, 2))})
    getattr(data, f"write_{form}")(tmp_path / "cells", compat="0.14")
    assert read(tmp_path / "cells") == EXPECTED
    with open_store(Source(str(tmp_path / "cells"))) as store:
        assert list(store.members("obsm")) == ["X_umap"]


def test_zarr_of_anndata_0_14_names_its_columns_in_an_attribute(tmp_path):
    attrs = {"encoding-version": "0.3.0", "df:index": 0, "df:shape": [2, 2], "df:columns": ["", "a/b"]}
    obs = zarr.open_group(tmp_path / "cells", mode="w").create_group("obs", attributes=attrs)
    obs["column_0"], obs["column_1"] = np.array([8, 9]), np.array([1, 2])
    assert read(tmp_path / "cells") == {"a/b": ["1", "2"]}


def test_columns_packed_with_zstd_are_read_by_a_new_process(tmp_path):
    cells = pd.DataFrame({"n": np.arange(3000) % 2}).rename(index=str)
    packing = {
        "compression": hdf5plugin.FILTERS["zstd"],
        "compression_opts": hdf5plugin.Zstd().filter_options,
    }
    ad.AnnData(obs=cells).write_h5ad(tmp_path / "a.h5ad", **packing)
    code = (
        "from glmmcore.reading import contents, sources;"
        "print(*contents.read_columns(sources.Source('a.h5ad')).frame['n'][:3])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "0 1 0\n"


def test_enums_and_factors_from_r_have_their_gaps(tmp_path):
    logical = h5py.enum_dtype({"FALSE": 0, "TRUE": 1, "NA": 2}, "u1")
    columns = {
        "flag": np.array([0, 1, 2], logical),
        "grade": np.array([5, 7, 5], h5py.enum_dtype({"low": 5, "high": 7}, "i4")),
        "masked/values": np.array([1, 2, 0], logical),
        "masked/mask": np.array([0, 0, 1], logical),
        "factor/codes": np.array([0, -(2**31), 1], "i4"),
        "factor/categories": ["a", "b"],
    }
    attrs = {"_index": "id", "column-order": ["flag", "grade", "masked", "factor"]}
    assert read(write_by_hand(tmp_path / "a.h5ad", attrs, id=list("pqr"), **columns)) == {
        "flag": ["False", "True", None],
        "grade": ["low", "high", "low"],
        "masked": ["True", None, None],
        "factor": ["a", None, "b"],
    }


@pytest.mark.parametrize(
    ("attrs", "columns", "message"),
    [
        ({"encoding-version": "0.9.0"}, {}, "newer AnnData format"),
        ({}, {"x": [1, 2, 3]}, r"'x' .* has shape \(3,\), for 2 rows"),
        ({}, {"x/codes": [0, 2], "x/categories": ["a", "b"]}, "codes outside its 2 categories"),
        ({}, {"x/data": [0, 2]}, "one plain value a row"),
        ({}, {}, "damaged"),
    ],
)
def test_an_inconsistent_file_is_refused(tmp_path, attrs, columns, message):
    attrs = {"_index": "id", "column-order": "x", **attrs}
    with pytest.raises(DataError, match=message):
        read(write_by_hand(tmp_path / "a.h5ad", attrs, id=["a", "b"], **columns))
