"""A file that is not what its name says gets its cause, from the early check and from the read."""

import bz2
import gzip
import lzma
import pickle
import shutil
import tarfile
from pathlib import Path

import anndata as ad
import h5py
import pandas as pd
import pyarrow
import pytest

from glmmcore.errors import DataError
from glmmcore.reading.cells import read_cells
from glmmcore.reading.contents import column_names
from glmmcore.reading.sources import resolve_inputs

RDS = b"X\n\0\0\0\3\0\4\2\2\0\3\5\0\0\0\0\5UTF-8"  # how saveRDS starts a file


def check_header(sources, columns):
    return column_names(sources[0], columns)


@pytest.mark.parametrize("step", [check_header, read_cells])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda good: good[: len(good) // 2], "is truncated"),
        (lambda good: good[:20], "is (truncated|damaged or incomplete)"),
        (lambda good: good[:100] + bytes(len(good) - 100), "is damaged"),
        (lambda good: b"", "is empty"),
        (lambda good: b"donor\nD1\n", "not an HDF5 file"),
        (gzip.compress, "compressed h5ad file. Unpack"),
        (lambda good: RDS, "R data file"),
        (lambda good: gzip.compress(RDS), "R data file"),
        (lambda good: bz2.compress(RDS), "R data file"),
        (lambda good: lzma.compress(RDS), "R data file"),
        (lambda good: b"\n<!DOCTYPE html><p>Sign in", "web page"),
        (lambda good: b"version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        (lambda good: b"PK\3\4 and no more", "is truncated"),
        (lambda good: pickle.dumps(good), "Python pickle"),
        (lambda good: pyarrow.compress(good, "zstd", asbytes=True), "zstd. Unpack"),
        (lambda good: b"%%MatrixMarket matrix coordinate", "Matrix Market"),
        (lambda good: b"$FL2@(#) IBM SPSS", "SPSS"),
        (lambda good: tarfile.TarInfo("cells.h5ad").tobuf() + bytes(512), "tar archive"),
        (lambda good: b"ARROW1 and no more", "is damaged"),
        (lambda good: b"PAR1 and no more", "is damaged"),
    ],
)
def test_a_spoiled_file(h5ad, step, spoil, message):
    path = Path(h5ad(donor=["D1"]))
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(DataError, match=rf"cells\.h5ad .*{message}"):
        step(resolve_inputs(path), ["donor"])


@pytest.mark.parametrize(
    ("member", "kind"),
    [("matrix", "10x"), ("col_attrs", "loom"), ("meta.data", "h5Seurat"), ("x", "Convert")],
)
def test_other_hdf5_files_and_plain_folders(tmp_path, member, kind):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file[f"{member}/barcodes"] = [b"AAAC"]
    with pytest.raises(DataError, match=f"not an AnnData file.*{kind}"):
        read_cells(resolve_inputs(tmp_path / "other.h5"), ["donor"])
    with pytest.raises(DataError, match="is a folder"):
        read_cells(resolve_inputs(tmp_path), ["donor"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.zarr.zip", "a.xlsx", "a.csv.gz", "a.csv.xz"])
def test_damage_to_an_archive_is_refused_or_harmless(tmp_path, rows, name):
    table = pd.DataFrame({"donor": list("aabbcc") * 20}).rename(index=str)
    path = tmp_path / name
    if name == "a.zarr.zip":
        ad.AnnData(obs=table).write_zarr(tmp_path / "store")
        shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path / "store")
    else:
        (table.to_excel if name == "a.xlsx" else table.to_csv)(path)
    good, refused = path.read_bytes(), 0
    for start in range(0, len(good), len(good) // 25):
        path.write_bytes(good[:start] + b"\xaa" * 8 + good[start + 8 :])
        try:
            assert rows(read_cells(resolve_inputs(path), ["donor"])) == [("a", 40), ("b", 40), ("c", 40)]
        except DataError:
            refused += 1
    assert refused
