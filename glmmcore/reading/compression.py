"""Files that are compressed as a whole, with gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
from pathlib import Path
from types import ModuleType
from typing import IO

_MODULE_BY_SIGNATURE = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_SIGNATURE_BYTES = max(map(len, _MODULE_BY_SIGNATURE))


def compression_module(head: bytes) -> ModuleType | None:
    """The module whose `open` decompresses a file that starts with these bytes, or None."""
    for signature, module in _MODULE_BY_SIGNATURE.items():
        if head.startswith(signature):
            return module
    return None


def open_decompressed(location: str) -> IO[bytes]:
    """The file as a stream of bytes, decompressed if it is compressed."""
    path = Path(location)
    with path.open("rb") as file:
        module = compression_module(file.read(_SIGNATURE_BYTES))
    return module.open(path) if module else path.open("rb")
