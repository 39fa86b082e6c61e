"""Tell what a file is from its first bytes, whatever its name says."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from types import ModuleType

from glmmcore.errors import DataError, GLMMError
from glmmcore.reading.r import advice
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source

HDF5 = b"\x89HDF\r\n\x1a\n"
HEAD_BYTES = 4096
ZARR_MARKS = (".zgroup", "zarr.json")
ARROW_FORMATS = {b"PAR1": "parquet", b"ARROW1": "feather"}
COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# What h5py, zarr, pyarrow, openpyxl and the unpackers raise for a damaged file.
FAULTS = (
    *(OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)
# How saveRDS starts a file, and then how save does: portable, native or as text, in versions 2 and 3.
R_MARKS = (
    *(b"X\n\0\0\0", b"B\n\2\0", b"B\n\3\0", b"A\n2\n", b"A\n3\n", b"A\r\n2\r\n", b"A\r\n3\r\n"),
    *(b"RDX2\n", b"RDX3\n", b"RDB2\n", b"RDB3\n", b"RDA2\n", b"RDA3\n"),
)
QS_FORMATS: dict[bytes, advice.Container] = {b"\x0b\x0e\x0a\x0c": "qs", b"\x0b\x0e\x0a\xc1": "qs2"}
OTHER_FORMATS = {
    R_MARKS: "an R data file, which can be read only on this machine. Download it, and give its path",
    (b"\xd0\xcf\x11\xe0",): "an old (.xls) or password-protected Excel file. Save it as plain .xlsx or CSV",
    (b"\x28\xb5\x2f\xfd",): "compressed as a whole with zstd. Unpack it first, with `zstd -d`",
    (b"7z\xbc\xaf", b"Rar!"): "a 7z or RAR archive. Unpack it first",
    tuple(QS_FORMATS): "an R qs file. In R, read it and save it again with saveRDS",
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): (
        "a Python pickle, which could run code. Load it yourself, and save it as h5ad or Parquet"
    ),
    (b"\x93NUMPY",): "a NumPy array, which has no names for its rows or columns. Save a table as CSV",
    (b"%%MatrixMarket",): "a Matrix Market file, which has no donors or labels. Save the cells as h5ad",
    (b"FEA1",): "in the first Feather format, of before 2020. Save it again, as Feather or Parquet",
    (b"SQLite format",): "an SQLite database. Export its table as CSV",
    (b"$FL2", b"$FL3"): "an SPSS file. Export it as CSV",
    (b"<stata_dta>",): "a Stata file. Export it as CSV",
    (bytes(12) + b"\xc2\xea\x81\x60",): "a SAS file. Export it as CSV",
    (b"MATLAB ",): "a MATLAB file. Export its table as CSV",
    (b"FCS2.", b"FCS3."): "a flow cytometry (FCS) file. Gate it, and save the counts as CSV",
    (b"%PDF",): "a PDF. Copy its table into a spreadsheet",
    (b'{"', b'[{"', b"{\n", b"[\n"): "JSON. Save its table as CSV",
    (b"version https://git-lfs",): "a Git LFS pointer, not the data. Run `git lfs pull`",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page, not the data. Download the file again",
}
OTHER_FOLDERS = {
    "matrix.mtx*": "a 10x matrix, which has no donors or cell types. Label the cells and save them as h5ad",
    "__tiledb_group.tdb": "a TileDB-SOMA store. Export it with tiledbsoma.io.to_h5ad",
    "_delta_log": "a Delta table, which keeps outdated parts too. Export it as one Parquet file",
}


def detect_format(location: str) -> str:
    """One of h5ad, zarr, xlsx, parquet, feather, r and text. Anything else is refused with its cause."""
    path = Path(location)
    if path.is_dir():
        if any((path / mark).exists() for mark in ZARR_MARKS):
            return "zarr"
        for pattern, meaning in OTHER_FOLDERS.items():
            if any(path.glob(pattern)):
                raise DataError(f"{location} is {meaning}.")
        if parquet_parts(path):
            return "parquet"
        raise DataError(
            f"{location} is a folder, but not zarr or Parquet. For its files, give {path / '*.h5ad'}."
        )
    with plain_faults(location):
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if head.startswith(b"PK\3\4"):
            return _zip_format(location)
        if packer := compression(head):
            with packer.open(path) as file:
                head = file.read(HEAD_BYTES)
    binary = (
        "h5ad"
        if is_hdf5(head)
        else next((kind for mark, kind in ARROW_FORMATS.items() if head.startswith(mark)), None)
    )
    if binary and packer:
        raise DataError(f"{location} is a compressed {binary} file. Unpack it first.")
    if binary:
        return binary
    if head.startswith(R_MARKS):
        return "r"
    if package := QS_FORMATS.get(head[:4]):
        line = advice.save_as_rds(location, package)
        raise DataError(f"{location} is an R {package} file. In R, this line saves it as .rds: {line}")
    refuse_other_formats(location, head)
    if head[257:262] == b"ustar":
        raise DataError(f"{location} is a tar archive. Unpack it first.")
    if path.suffix.lower() in (".h5ad", ".h5mu", ".h5"):
        raise DataError(f"{location} is not an HDF5 file, as an h5ad file must be. Check where it came from.")
    if path.suffix.lower() in (".rds", ".rda", ".rdata") and b"\0" in head:
        raise DataError(f"{location} does not start as an R data file does. Copy or download it again.")
    return "text"


def is_r_file(source: Source) -> bool:
    """Whether it is one of R's files, which cannot be asked even for its header without a long parse."""
    return source.data is None and not source.is_remote and detect_format(source.location) == "r"


def is_anndata(source: Source) -> bool:
    """Whether it is read as an AnnData, as a Seurat object is too, and not as a table."""
    if source.data is not None:
        return hasattr(type(source.data), "obs")
    if is_r_file(source):
        return copy_of(source).is_annotated
    return source.is_remote or detect_format(source.location) in ("h5ad", "zarr")


def parquet_parts(folder: Path) -> list[Path]:
    """All its files, if they are Parquet. As with Spark, names that start with _ or . are no part."""
    files = sorted(
        each
        for each in folder.rglob("*")
        if each.is_file() and not any(name.startswith((".", "_")) for name in each.relative_to(folder).parts)
    )
    others = [each for each in files if _first_bytes(each) != b"PAR1"]
    if others and len(others) < len(files):
        raise DataError(
            f"{others[0]} lies among Parquet parts, and is not Parquet. Move it, or copy it again."
        )
    return [] if others else files


def _first_bytes(path: Path) -> bytes:
    with plain_faults(str(path)), path.open("rb") as file:
        return file.read(4)


def is_hdf5(head: bytes) -> bool:
    # A user block may come first, as in the files that MuData and some R packages write.
    return any(head.startswith(HDF5, offset) for offset in (0, 512, 1024, 2048))


def compression(head: bytes) -> ModuleType | None:
    """The module whose `open` unpacks a file that starts so, or None."""
    return next((module for mark, module in COMPRESSIONS.items() if head.startswith(mark)), None)


def refuse_other_formats(name: str, head: bytes) -> None:
    if not head:
        raise DataError(f"{name} is empty. Copy or download it again.")
    for marks, meaning in OTHER_FORMATS.items():
        if head.lstrip().startswith(marks):
            raise DataError(f"{name} is {meaning}.")


@contextmanager
def plain_faults(name: str) -> Iterator[None]:
    """Put a library's failure to read a file in plain words."""
    try:
        yield
    except GLMMError:
        raise
    except FAULTS as error:
        raise _unreadable(name, error) from error


def _unreadable(name: str, error: BaseException) -> DataError:
    if isinstance(error, PermissionError | FileNotFoundError):
        return DataError(f"Cannot open {name}: {error.strerror}.")
    if isinstance(error, BlockingIOError):
        return DataError(f"Another program is writing to {name}. Close it there and run again.")
    if isinstance(error, EOFError) or "truncated file" in str(error):
        return DataError(f"{name} is truncated: it ends before its data does. Copy or download it again.")
    detail = " ".join(str(error).split())[:200]
    return DataError(f"{name} is damaged or incomplete ({detail}). Copy or download it again.")


def zarr_root(location: str) -> str | None:
    """Where in a zip archive the zarr store starts: zipping a folder adds a level."""
    with zipfile.ZipFile(location) as archive:
        groups = [each.parent for each in map(PurePosixPath, archive.namelist()) if each.name in ZARR_MARKS]
    return "/".join(min(groups, key=lambda each: len(each.parts)).parts) if groups else None


def _zip_format(location: str) -> str:
    if not zipfile.is_zipfile(location):
        raise EOFError
    with zipfile.ZipFile(location) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return "xlsx"
        if "content.xml" in archive.namelist():
            raise DataError(f"{location} is an OpenDocument spreadsheet (.ods). Save it as xlsx or CSV.")
    if zarr_root(location) is None:
        raise DataError(f"{location} is neither zipped zarr nor xlsx. Unpack it, or save it as xlsx or CSV.")
    return "zarr"
