"""Parquet and Feather, and a folder of Parquet parts as Spark, DuckDB and pyarrow write one."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow
from pyarrow import dataset

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import parquet_parts

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class ArrowTable:
    def __init__(self, location: str, file_format: str) -> None:
        root = Path(location)
        paths = parquet_parts(root) if root.is_dir() else [root]
        # Each part by its own schema: they differ where one has few categories, or only gaps.
        self._parts = [(path, dataset.dataset(path, format=file_format), _keys(path, root)) for path in paths]
        self.names = list(self._parts[0][1].schema.names)
        first = set(self.names)
        self.names += dict.fromkeys(
            name for _, part, keys in self._parts for name in (*part.schema.names, *keys) if name not in first
        )

    def chunks(self, positions: Sequence[int]) -> Iterator[list[Any]]:
        names = [self.names[position] for position in positions]
        for path, part, keys in self._parts:
            kinds = {field.name: field.type for field in part.schema}
            stored = {name: kinds[name] for name in names if name in kinds}
            for name in names:
                if name not in stored and name not in keys:
                    raise DataError(f"{path} lacks the column {name!r}, which other parts have.")
                if name in stored and pyarrow.types.is_nested(stored[name]):
                    raise DataError(f"Column {name!r} of {path} does not hold one plain value a row.")
            for batch in part.to_batches(columns=list(stored), use_threads=False, batch_readahead=1):
                yield [
                    batch[name].to_pandas(integer_object_nulls=True).values
                    if name in stored
                    else np.full(batch.num_rows, keys[name], dtype=object)
                    for name in names
                ]


def _keys(path: Path, root: Path) -> dict[str, str | None]:
    """Folders such as `donor=007` hold a column's value, which stays text."""
    pairs = (folder.split("=", 1) for folder in path.relative_to(root).parts[:-1] if "=" in folder)
    return {unquote(name): None if value == _NO_VALUE else unquote(value) for name, value in pairs}
