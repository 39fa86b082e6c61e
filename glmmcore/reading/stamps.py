"""A fingerprint of each input, which changes when the input does, so that outdated results are noticed."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from glmmcore.files import file_digest
from glmmcore.reading.read_errors import explain_read_errors
from glmmcore.reading.sources import Source

# The limit over all inputs. Every call of Snakemake hashes them again, and this takes about half a second.
MAX_HASHED_BYTES = 256 * 2**20
# The folders of a zarr store that can have millions of chunks. The pairwise ones are never read.
EXPRESSION_FOLDERS = ("X", "layers", "raw")
PAIRWISE_FOLDERS = ("obsp", "varp")


def stamps(sources: Sequence[Source], with_expression: bool = False) -> dict[str, str]:
    """Each input's fingerprint, by its name.

    That is a digest of its content, for the smallest inputs up to MAX_HASHED_BYTES in all. For the others it
    is a digest of their files' sizes and times, and for a remote one just its URL. The expression in a zarr
    folder counts only `with_expression`.
    """
    fingerprints = {source.name: source.name for source in sources}
    local = {source.name: Path(source.location) for source in sources if not source.is_remote}
    files = {name: sorted(_files_to_read(path, with_expression)) for name, path in local.items()}
    sizes = {name: sum(file.stat().st_size for file in files[name]) for name in local}
    total_bytes = 0
    for name in sorted(local, key=sizes.__getitem__):
        total_bytes += sizes[name]
        with explain_read_errors(name):
            fingerprints[name] = _fingerprint(local[name], files[name], total_bytes <= MAX_HASHED_BYTES)
    return fingerprints


def _fingerprint(root: Path, files: list[Path], by_content: bool) -> str:
    """A digest of the files' paths within `root`, and of their content or else their sizes and times."""
    digest = hashlib.sha256()
    for file in files:
        stat = file.stat()
        state = file_digest(file) if by_content else f"{stat.st_size}:{stat.st_mtime_ns}"
        digest.update(os.fsencode(f"{file.relative_to(root)}:{state}\n"))
    return f"{'content' if by_content else 'size and time'} {digest.hexdigest()}"


def _files_to_read(path: Path, with_expression: bool) -> Iterator[Path]:
    """The file itself, or those files in a folder that the analysis may read."""
    if path.is_file():
        yield path
    elif path.is_dir():
        unread = PAIRWISE_FOLDERS if with_expression else PAIRWISE_FOLDERS + EXPRESSION_FOLDERS
        is_store = (path / "obs").is_dir()  # an AnnData, a MuData or one of its modalities
        for child in path.iterdir():
            if not (is_store and child.name in unread):
                yield from _files_to_read(child, with_expression)
