"""Detect a file's format from its signature, the first few bytes, whatever its extension says."""

import zipfile
from pathlib import Path, PurePosixPath

from glmmcore.errors import DataError
from glmmcore.reading.compression import compression_module
from glmmcore.reading.r import advice
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.read_errors import explain_read_errors
from glmmcore.reading.sources import Source

HEAD_BYTES = 4096  # how much of a file is looked at: enough to reach every signature below
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
ZIP_SIGNATURE = b"PK\3\4"
PARQUET_SIGNATURE = b"PAR1"
FEATHER_SIGNATURE = b"ARROW1"
ZARR_GROUP_FILES = (".zgroup", "zarr.json")  # of zarr 2 and zarr 3
# How saveRDS starts a file, and then how save does: portable, native or as text, in versions 2 and 3.
R_SIGNATURES = (
    *(b"X\n\0\0\0", b"B\n\2\0", b"B\n\3\0", b"A\n2\n", b"A\n3\n", b"A\r\n2\r\n", b"A\r\n3\r\n"),
    *(b"RDX2\n", b"RDX3\n", b"RDB2\n", b"RDB3\n", b"RDA2\n", b"RDA3\n"),
)
# The files of the R packages qs and qs2.
QS_SIGNATURES: dict[bytes, advice.RFormat] = {b"\x0b\x0e\x0a\x0c": "qs", b"\x0b\x0e\x0a\xc1": "qs2"}
# Files that we recognise but cannot read: their signatures, and what the message says that each is.
UNSUPPORTED_FILES = {
    R_SIGNATURES: "an R data file, which can be read only on this machine. Download it, and give its path",
    (b"\xd0\xcf\x11\xe0",): "an old (.xls) or password-protected Excel file. Save it as plain .xlsx or CSV",
    (b"\x28\xb5\x2f\xfd",): "compressed as a whole with zstd. Unpack it first, with `zstd -d`",
    (b"7z\xbc\xaf", b"Rar!"): "a 7z or RAR archive. Unpack it first",
    tuple(QS_SIGNATURES): "an R qs file. In R, read it and save it again with saveRDS",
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
# The same for folders, by a pattern for a file inside them.
UNSUPPORTED_FOLDERS = {
    "matrix.mtx*": "a 10x matrix, which has no donors or cell types. Label the cells and save them as h5ad",
    "__tiledb_group.tdb": "a TileDB-SOMA store. Export it with tiledbsoma.io.to_h5ad",
    "_delta_log": "a Delta table, which keeps outdated parts too. Export it as one Parquet file",
}


def detect_format(location: str) -> str:
    """One of "h5ad", "zarr", "xlsx", "parquet", "feather", "r" and "text". Anything else is refused.

    Every HDF5 file counts as "h5ad" here. Whether it holds an AnnData shows when it is opened.
    """
    path = Path(location)
    if path.is_dir():
        return _folder_format(location)
    with explain_read_errors(location):
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if head.startswith(ZIP_SIGNATURE):
            return _zip_format(location)
        compression = compression_module(head)
        if compression:
            with compression.open(path) as file:
                head = file.read(HEAD_BYTES)
    binary_format = _random_access_format(head)
    if binary_format and compression:
        raise DataError(f"{location} is a compressed {binary_format} file. Unpack it first.")
    if binary_format:
        return binary_format
    if head.startswith(R_SIGNATURES):
        return "r"
    _refuse_unless_text(location, head)
    return "text"


def _folder_format(location: str) -> str:
    """Either "zarr" or "parquet". Any other folder is refused."""
    folder = Path(location)
    if any((folder / name).exists() for name in ZARR_GROUP_FILES):
        return "zarr"
    for pattern, description in UNSUPPORTED_FOLDERS.items():
        if any(folder.glob(pattern)):
            raise DataError(f"{location} is {description}.")
    if parquet_parts(folder):
        return "parquet"
    raise DataError(
        f"{location} is a folder, but not zarr or Parquet. For its files, give {folder / '*.h5ad'}."
    )


def _zip_format(location: str) -> str:
    """Either "xlsx" or "zarr". Any other zip archive is refused."""
    if not zipfile.is_zipfile(location):  # it starts as one, so its index at the end has been cut off
        raise EOFError
    with zipfile.ZipFile(location) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return "xlsx"
        if "content.xml" in archive.namelist():
            raise DataError(f"{location} is an OpenDocument spreadsheet (.ods). Save it as xlsx or CSV.")
    if zarr_root(location) is None:
        raise DataError(f"{location} is neither zipped zarr nor xlsx. Unpack it, or save it as xlsx or CSV.")
    return "zarr"


def _random_access_format(head: bytes) -> str | None:
    """The format, if it is one of those that are read by seeking and so must not be compressed as a whole."""
    if is_hdf5(head):
        return "h5ad"
    if head.startswith(PARQUET_SIGNATURE):
        return "parquet"
    if head.startswith(FEATHER_SIGNATURE):
        return "feather"
    return None


def _refuse_unless_text(location: str, head: bytes) -> None:
    """Refuse a file whose signature or extension shows that it is not delimited text."""
    qs_format = QS_SIGNATURES.get(head[:4])
    if qs_format:
        r_code = advice.save_as_rds(location, qs_format)
        raise DataError(f"{location} is an R {qs_format} file. In R, this line saves it as .rds: {r_code}")
    refuse_unsupported_formats(location, head)
    if head[257:262] == b"ustar":
        raise DataError(f"{location} is a tar archive. Unpack it first.")
    extension = Path(location).suffix.lower()
    if extension in (".h5ad", ".h5mu", ".h5"):
        raise DataError(f"{location} is not an HDF5 file, as an h5ad file must be. Check where it came from.")
    if extension in (".rds", ".rda", ".rdata") and b"\0" in head:
        raise DataError(f"{location} does not start as an R data file does. Copy or download it again.")


def refuse_unsupported_formats(file_name: str, head: bytes) -> None:
    """Refuse an empty file, or one of UNSUPPORTED_FILES, saying what it is and how to convert it."""
    if not head:
        raise DataError(f"{file_name} is empty. Copy or download it again.")
    for signatures, description in UNSUPPORTED_FILES.items():
        if head.lstrip().startswith(signatures):
            raise DataError(f"{file_name} is {description}.")


def is_hdf5(head: bytes) -> bool:
    # A user block may come first, as in the files that MuData and some R packages write.
    return any(head.startswith(HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048))


def is_r_file(source: Source) -> bool:
    """Whether the input is a local .rds or .RData file, going by its signature. It is not parsed here."""
    return source.data is None and not source.is_remote and detect_format(source.location) == "r"


def is_anndata(source: Source) -> bool:
    """Whether the input is read as an AnnData, and not as a table.

    That includes MuData, Seurat and SingleCellExperiment objects, and every remote file.
    """
    if source.data is not None:
        return hasattr(type(source.data), "obs")
    if is_r_file(source):
        return copy_of(source).is_anndata
    return source.is_remote or detect_format(source.location) in ("h5ad", "zarr")


def is_table_file(source: Source) -> bool:
    """Whether the input is a file that holds a table, and neither an AnnData nor data in memory."""
    return source.data is None and not is_anndata(source)


def parquet_parts(folder: Path) -> list[Path]:
    """The folder's files if they are all Parquet, and an empty list if none is. A mixture is refused."""
    files = sorted(path for path in folder.rglob("*") if path.is_file() and not _is_hidden(path, folder))
    not_parquet = [path for path in files if not _is_parquet(path)]
    if not not_parquet:
        return files
    if len(not_parquet) < len(files):
        raise DataError(
            f"{not_parquet[0]} lies among Parquet parts, and is not Parquet. Move it, or copy it again."
        )
    return []


def _is_hidden(path: Path, folder: Path) -> bool:
    """Whether its name, or a subfolder's, starts with . or _. Spark keeps its own files under such names."""
    return any(name.startswith((".", "_")) for name in path.relative_to(folder).parts)


def _is_parquet(path: Path) -> bool:
    with explain_read_errors(str(path)), path.open("rb") as file:
        return file.read(len(PARQUET_SIGNATURE)) == PARQUET_SIGNATURE


def zarr_root(location: str) -> str | None:
    """The path of the zarr store inside a zip archive, or None. Zipping a folder puts it a level down."""
    with zipfile.ZipFile(location) as archive:
        members = [PurePosixPath(name) for name in archive.namelist()]
    groups = [member.parent.parts for member in members if member.name in ZARR_GROUP_FILES]
    if not groups:
        return None
    outermost = min(groups, key=len)
    return "/".join(outermost)
