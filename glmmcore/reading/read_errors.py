"""Turn the exceptions of the libraries that read files into messages that name the file and a remedy."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from glmmcore.errors import DataError, GLMMError

# What h5py, zarr, pyarrow, openpyxl and the decompressors raise for a damaged file.
_LIBRARY_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    RuntimeError,
    SyntaxError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


@contextmanager
def explain_read_errors(file_name: str) -> Iterator[None]:
    """Within the block, raise a library's failure to read the file again as a DataError."""
    try:
        yield
    except GLMMError:  # our own errors are ValueErrors too, and already explain themselves
        raise
    except _LIBRARY_ERRORS as error:
        raise DataError(_explanation(file_name, error)) from error


def _explanation(file_name: str, error: BaseException) -> str:
    if isinstance(error, PermissionError | FileNotFoundError):
        return f"Cannot open {file_name}: {error.strerror}."
    if isinstance(error, BlockingIOError):
        return f"Another program is writing to {file_name}. Close it there and run again."
    if isinstance(error, EOFError) or "truncated file" in str(error):
        return f"{file_name} is truncated: it ends before its data does. Copy or download it again."
    detail = " ".join(str(error).split())[:200]
    return f"{file_name} is damaged or incomplete ({detail}). Copy or download it again."
