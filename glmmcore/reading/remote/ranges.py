"""A file on a web server, read piece by piece with range requests."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import requests
from tqdm import tqdm

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import is_hdf5, refuse_other_formats
from glmmcore.reading.remote.cellxgene import find_dataset
from glmmcore.reading.remote.web import get
from glmmcore.reading.sources import Source

BLOCK = 32 * 1024  # HDF5 asks for a few bytes at a time, mostly close together
BLOCKS_A_REQUEST = 128
BLOCKS_KEPT = 2048


class RemoteFile(io.RawIOBase):
    """Every answer must describe the same file as the first one did, or the read stops."""

    size: int
    version: str | None

    def __init__(self, session: requests.Session, address: str, name: str, progress: tqdm) -> None:
        self._session, self._address, self._name, self._progress = session, address, name, progress
        self._blocks: dict[int, bytes] = {}
        self._position = 0
        self._identity: tuple[int, str | None] | None = None
        self._fetch(0, 1)
        assert self._identity is not None
        self.size, self.version = self._identity
        if not is_hdf5(self._blocks[0]):
            refuse_other_formats(name, self._blocks[0])
            raise DataError(f"{name} is not an h5ad file. Other formats must be downloaded first.")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(target), self.size)
        while self._position < stop:
            block, offset = divmod(self._position, BLOCK)
            if block not in self._blocks:
                self._fetch(*self._gap(block, (stop - 1) // BLOCK + 1))
            piece = self._blocks[block][offset : offset + stop - self._position]
            target[self._position - start : self._position - start + len(piece)] = piece
            self._position += len(piece)
        return self._position - start

    def _gap(self, block: int, wanted: int) -> tuple[int, int]:
        """The blocks to fetch. Text is read in small pieces all over one region, so a busy one gets more."""
        around = range(block - BLOCKS_A_REQUEST, block + BLOCKS_A_REQUEST)
        reach = min(sum(each in self._blocks for each in around) // 2, BLOCKS_A_REQUEST // 2)
        low = max(block - reach, 0)
        high = min(max(wanted, block + reach), low + BLOCKS_A_REQUEST, (self.size - 1) // BLOCK + 1)
        first = next((each + 1 for each in range(block, low - 1, -1) if each in self._blocks), low)
        return first, next((each for each in range(block, high) if each in self._blocks), high)

    def _fetch(self, first: int, stop: int) -> None:
        start, end = first * BLOCK, stop * BLOCK
        headers = {"Range": f"bytes={start}-{end - 1}", "Accept-Encoding": "identity"}
        data = get(self._session, self._address, self._name, partial(self._body, start, end), headers)
        self._progress.update(len(data))
        for block in range(first, stop):
            self._blocks[block] = data[(block - first) * BLOCK : (block - first + 1) * BLOCK]
        while len(self._blocks) > BLOCKS_KEPT:
            del self._blocks[next(iter(self._blocks))]

    def _body(self, start: int, end: int, response: requests.Response) -> bytes:
        if response.status_code == 416:  # the range starts past the file's end
            raise self._changed() if self._identity else DataError(f"{self._name} is empty.")
        sent = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", response.headers.get("Content-Range", ""))
        if (
            response.status_code != 206
            or not sent
            or (int(sent[1]), int(sent[2]) + 1)
            != (
                start,
                min(end, int(sent[3])),
            )
        ):
            raise DataError(
                f"The server of {self._name} does not answer range requests, so the file cannot be read in "
                "part. Download it (`curl -L -o atlas.h5ad ADDRESS`) and set `input: atlas.h5ad`."
            )
        identity = int(sent[3]), response.headers.get("ETag") or response.headers.get("Last-Modified")
        self._identity = self._identity or identity
        if identity != self._identity:
            raise self._changed()
        if len(response.content) != int(sent[2]) + 1 - start:
            raise requests.ConnectionError
        return response.content

    def _changed(self) -> DataError:
        return DataError(f"{self._name} changed on the server while it was being read. Run again.")


@contextmanager
def open_remote(source: Source) -> Iterator[RemoteFile]:
    # The total is not known: HDF5 finds out what it needs as it goes.
    with (
        requests.Session() as session,
        tqdm(desc=f"Reading {source.name}", unit="B", unit_scale=True, mininterval=1) as progress,
    ):
        address, version = source.location, None
        if source.dataset is not None:
            address, version = find_dataset(session, source.location, source.dataset)
        with RemoteFile(session, address, source.name, progress) as file:
            file.version = version or file.version
            yield file
