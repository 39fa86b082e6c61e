"""A file on a web server, read piece by piece with HTTP range requests, so that h5py can open it."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from typing import Any

import requests
from tqdm import tqdm

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import is_hdf5, refuse_unsupported_formats
from glmmcore.reading.remote.cellxgene import find_dataset
from glmmcore.reading.remote.web import get_with_retries
from glmmcore.reading.sources import Source

# HDF5 asks for a few bytes at a time, mostly close together, so whole blocks are fetched and cached.
# The sizes are rules of thumb. Larger ones mean fewer requests, but more unused bytes and more memory.
BLOCK_BYTES = 32 * 1024
MAX_BLOCKS_PER_REQUEST = 128  # 4 MiB
MAX_CACHED_BLOCKS = 2048  # 64 MiB


class RemoteFile(io.RawIOBase):
    """A remote HDF5 file as a read-only file object.

    Every response must give the same size and version as the first, or else the file has changed and
    reading stops.
    """

    size: int
    version: str | None  # the server's ETag or Last-Modified, if it gives either

    def __init__(self, session: requests.Session, url: str, name: str, progress: tqdm) -> None:
        self._session = session
        self._url = url
        self._name = name
        self._progress = progress
        self._cache: dict[int, bytes] = {}  # by the number of the block, the oldest first
        self._position = 0
        self._size_and_version: tuple[int, str | None] | None = None
        self._fetch(0, 1)
        assert self._size_and_version is not None
        self.size, self.version = self._size_and_version
        if not is_hdf5(self._cache[0]):
            refuse_unsupported_formats(name, self._cache[0])
            raise DataError(f"{name} is not an h5ad file. Other formats must be downloaded first.")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer from the current position, fetching what is not cached. Returns the byte count."""
        target = memoryview(buffer).cast("B")
        start = self._position
        stop = min(start + len(target), self.size)
        while self._position < stop:
            block, offset = divmod(self._position, BLOCK_BYTES)
            if block not in self._cache:
                self._fetch(*self._blocks_to_fetch(block, _blocks_for(stop)))
            piece = self._cache[block][offset : offset + stop - self._position]
            n_filled = self._position - start
            target[n_filled : n_filled + len(piece)] = piece
            self._position += len(piece)
        return self._position - start

    def _blocks_to_fetch(self, block: int, needed_stop: int) -> tuple[int, int]:
        """The start and stop of a run of uncached blocks around `block`, if possible up to `needed_stop`.

        HDF5 reads strings in small pieces from all over one region. So the more of the nearby blocks have
        been needed already, the further the run reaches on both sides.
        """
        nearby = range(block - MAX_BLOCKS_PER_REQUEST, block + MAX_BLOCKS_PER_REQUEST)
        n_cached_nearby = sum(neighbour in self._cache for neighbour in nearby)
        read_ahead = min(n_cached_nearby // 2, MAX_BLOCKS_PER_REQUEST // 2)
        lower = max(block - read_ahead, 0)
        upper = min(
            max(needed_stop, block + read_ahead), lower + MAX_BLOCKS_PER_REQUEST, _blocks_for(self.size)
        )
        start = block
        while start > lower and start - 1 not in self._cache:
            start -= 1
        stop = block
        while stop < upper and stop not in self._cache:
            stop += 1
        return start, stop

    def _fetch(self, start_block: int, stop_block: int) -> None:
        """Fetch a run of blocks into the cache in one request, and drop the oldest if it is then too full."""
        start, stop = start_block * BLOCK_BYTES, stop_block * BLOCK_BYTES
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        read = partial(self._checked_body, start, stop)
        data = get_with_retries(self._session, self._url, self._name, read, headers)
        self._progress.update(len(data))
        for block in range(start_block, stop_block):
            offset = (block - start_block) * BLOCK_BYTES
            self._cache[block] = data[offset : offset + BLOCK_BYTES]
        while len(self._cache) > MAX_CACHED_BLOCKS:
            del self._cache[next(iter(self._cache))]

    def _checked_body(self, start: int, stop: int, response: requests.Response) -> bytes:
        """The response's body, once its headers show that it is the requested bytes of the same file."""
        if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # it starts past the end
            raise self._changed_error() if self._size_and_version else DataError(f"{self._name} is empty.")
        size = _file_size_if_range_matches(response, start, stop)
        if size is None:
            raise DataError(
                f"The server of {self._name} does not answer range requests, so the file cannot be read in "
                "part. Download it (`curl -L -o atlas.h5ad ADDRESS`) and set `input: atlas.h5ad`."
            )
        version = response.headers.get("ETag") or response.headers.get("Last-Modified")
        if self._size_and_version is None:
            self._size_and_version = (size, version)
        elif self._size_and_version != (size, version):
            raise self._changed_error()
        if len(response.content) != min(stop, size) - start:
            raise requests.ConnectionError  # cut short, so it is tried again
        return response.content

    def _changed_error(self) -> DataError:
        return DataError(f"{self._name} changed on the server while it was being read. Run again.")


def _blocks_for(n_bytes: int) -> int:
    """The number of blocks that hold the first `n_bytes` of a file."""
    return (n_bytes - 1) // BLOCK_BYTES + 1


def _file_size_if_range_matches(response: requests.Response, start: int, stop: int) -> int | None:
    """The size of the whole file, or None unless the server is sending just the bytes that were asked for."""
    content_range = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", response.headers.get("Content-Range", ""))
    if response.status_code != HTTPStatus.PARTIAL_CONTENT or not content_range:
        return None
    first_byte, last_byte, size = map(int, content_range.groups())
    return size if first_byte == start and last_byte + 1 == min(stop, size) else None


@contextmanager
def open_remote(source: Source) -> Iterator[RemoteFile]:
    """Open a URL or a CELLxGENE dataset, with a progress line that shows the bytes fetched."""
    # The progress line has no total, since HDF5 finds out what it needs as it goes.
    with (
        requests.Session() as session,
        tqdm(desc=f"Reading {source.name}", unit="B", unit_scale=True, mininterval=1) as progress,
    ):
        url = source.location
        dataset_version = None
        if source.dataset is not None:
            url, dataset_version = find_dataset(session, source.location, source.dataset)
        with RemoteFile(session, url, source.name, progress) as file:
            file.version = dataset_version or file.version
            yield file
