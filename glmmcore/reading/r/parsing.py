"""From an R file to the tree of its values. Code in it is parsed as data, and is never run."""

import warnings
from pathlib import Path
from typing import IO

import rdata

from glmmcore.reading.formats.detection import HEAD_BYTES, compression, plain_faults
from glmmcore.reading.r import limits
from glmmcore.reading.r.stream import prepared
from glmmcore.reading.r.values import Value

CHUNK_BYTES = 2**24


class TooLarge(Exception):
    """Its text says which limit a file passes."""


def is_workspace(location: str) -> bool:
    """Whether `save` wrote the file, so that it holds named objects, and not `saveRDS`."""
    with plain_faults(location), _unpacked(location) as stream:
        return stream.read(2) == b"RD"


def parse(location: str) -> Value:
    """The file's one object or, for a workspace, the list of its objects."""
    usable = limits.usable_memory()
    with plain_faults(location):
        size = _checked_size(location, usable)
        with _unpacked(location) as stream:
            content = stream.read(size)
    content = prepared(content, (usable - limits.BYTES_A_BYTE * size) // limits.BYTES_AN_OBJECT)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's extension
        # A compact sequence is expanded only if it is needed.
        parsed = rdata.parser.parse_data(content, expand_altrep=False)
    return Value(parsed.object, parsed.extra.encoding)


def _checked_size(location: str, usable: int) -> int:
    """The unpacked size, found without keeping anything: a small file may unpack to a huge one."""
    size = 0
    with _unpacked(location) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            size += len(chunk)
            if size > limits.MOST_UNPACKED:
                raise TooLarge(
                    f"it unpacks to more than the limit of {limits.MOST_UNPACKED / limits.GIGABYTE:g} GB"
                )
            if limits.BYTES_A_BYTE * size > usable:
                raise TooLarge(f"it needs more than the {usable / limits.GIGABYTE:.1f} GB of memory to spare")
    return size


def _unpacked(location: str) -> IO[bytes]:
    with Path(location).open("rb") as file:
        packer = compression(file.read(HEAD_BYTES))
    return packer.open(location) if packer else Path(location).open("rb")
