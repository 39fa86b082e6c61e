"""Text for each input that changes when the input does, so that old results never pass for current ones."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from glmmcore.files import file_digest
from glmmcore.reading.formats.detection import plain_faults
from glmmcore.reading.sources import Source

# Bytes, over all inputs. Every call of Snakemake hashes them again, and this many take about half a second.
MOST_HASHED = 256 * 2**20
# The parts of a zarr store that can have millions of chunks. Those of pairs are never read.
EXPRESSION = ("X", "layers", "raw")
OF_PAIRS = ("obsp", "varp")


def stamps(sources: Sequence[Source], with_expression: bool = False) -> dict[str, str]:
    """By each input's name, a digest of its content, or of its files' sizes and times if it is too large.

    The smallest inputs are hashed first. A remote one is known by its address alone.
    """
    found = {source.name: source.name for source in sources}
    local = {source.name: Path(source.location) for source in sources if not source.is_remote}
    files = {name: sorted(_files(path, with_expression)) for name, path in local.items()}
    sizes = {name: sum(file.stat().st_size for file in files[name]) for name in local}
    hashed = 0
    for name in sorted(local, key=sizes.__getitem__):
        hashed += sizes[name]
        digest = hashlib.sha256()
        with plain_faults(name):
            for file in files[name]:
                stat = file.stat()
                state = file_digest(file) if hashed <= MOST_HASHED else f"{stat.st_size}:{stat.st_mtime_ns}"
                digest.update(os.fsencode(f"{file.relative_to(local[name])}:{state}\n"))
        found[name] = f"{'content' if hashed <= MOST_HASHED else 'size and time'} {digest.hexdigest()}"
    return found


def _files(path: Path, with_expression: bool) -> Iterator[Path]:
    """The file itself, or those of a folder that may be read."""
    if path.is_file():
        yield path
    elif path.is_dir():
        unread = OF_PAIRS if with_expression else OF_PAIRS + EXPRESSION
        is_store = (path / "obs").is_dir()  # the whole, or one modality of it
        for child in path.iterdir():
            if not (is_store and child.name in unread):
                yield from _files(child, with_expression)
