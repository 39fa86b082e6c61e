"""Parse an R file into the tree of its values. Any code in it is parsed as data, and is never run."""

import warnings

import rdata

from glmmcore.reading.compression import open_decompressed
from glmmcore.reading.r import limits
from glmmcore.reading.r.stream import prepare_for_parser
from glmmcore.reading.r.values import RValue
from glmmcore.reading.read_errors import explain_read_errors

CHUNK_BYTES = 2**24  # that are decompressed at a time, while the size is measured


class TooLarge(Exception):
    """A file is too large to parse. The text says which limit it passes."""


def is_workspace(location: str) -> bool:
    """Whether `save` wrote the file, so that it holds named objects, and not `saveRDS`."""
    with explain_read_errors(location), open_decompressed(location) as stream:
        return stream.read(2) == b"RD"


def parse(location: str) -> RValue:
    """The file's one object or, for a workspace, the list of its objects."""
    usable_memory = limits.usable_memory()
    with explain_read_errors(location):
        size = _unpacked_size(location, usable_memory)
        with open_decompressed(location) as stream:
            content = stream.read(size)
    max_objects = (usable_memory - limits.MEMORY_PER_BYTE * size) // limits.MEMORY_PER_OBJECT
    content = prepare_for_parser(content, max_objects)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's extension
        # `RValue` expands a compact sequence only if it is needed.
        parsed = rdata.parser.parse_data(content, expand_altrep=False)
    return RValue(parsed.object, parsed.extra.encoding)


def _unpacked_size(location: str, usable_memory: int) -> int:
    """The file's size once decompressed. Raises TooLarge as soon as that passes a limit.

    Nothing is kept meanwhile, since a small file may unpack to a huge one.
    """
    size = 0
    with open_decompressed(location) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            size += len(chunk)
            if size > limits.MAX_UNPACKED_BYTES:
                gigabytes = limits.MAX_UNPACKED_BYTES / limits.GIGABYTE
                raise TooLarge(f"it unpacks to more than the limit of {gigabytes:g} GB")
            if limits.MEMORY_PER_BYTE * size > usable_memory:
                gigabytes = usable_memory / limits.GIGABYTE
                raise TooLarge(f"it needs more than the {gigabytes:.1f} GB of memory to spare")
    return size
