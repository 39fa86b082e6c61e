"""Read Parquet and Feather, and a folder of Parquet parts as Spark, DuckDB and pyarrow write one."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow
from pyarrow import dataset

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import parquet_parts

_MISSING_PARTITION_VALUE = "__HIVE_DEFAULT_PARTITION__"


class _File(NamedTuple):
    """One file of a table."""

    path: Path
    contents: dataset.Dataset
    partition_values: dict[str, str | None]  # the columns that the names of its folders give


class ArrowTable:
    """A table in one file or in a folder of them. `names` has every column that any of the files has."""

    def __init__(self, location: str, file_format: str) -> None:
        root = Path(location)
        paths = parquet_parts(root) if root.is_dir() else [root]
        # Each file is opened with its own schema, since a column's type may differ in a file where it has
        # few categories, or only nulls.
        self._files = [
            _File(path, dataset.dataset(path, format=file_format), _partition_values(path, root))
            for path in paths
        ]
        self.names = list(self._files[0].contents.schema.names)
        seen = set(self.names)
        for file in self._files:
            for name in (*file.contents.schema.names, *file.partition_values):
                if name not in seen:
                    seen.add(name)
                    self.names.append(name)

    def chunks(self, positions: Sequence[int]) -> Iterator[list[Any]]:
        """For each batch of rows, the values of the columns at these positions in `names`."""
        names = [self.names[position] for position in positions]
        for file in self._files:
            yield from _read_batches(file, names)


def _read_batches(file: _File, names: list[str]) -> Iterator[list[Any]]:
    """For each batch of one file's rows, the values of the named columns."""
    types = {field.name: field.type for field in file.contents.schema}
    stored = {name: types[name] for name in names if name in types}
    for name in names:
        if name not in stored and name not in file.partition_values:
            raise DataError(f"{file.path} lacks the column {name!r}, which other parts have.")
        if name in stored and pyarrow.types.is_nested(stored[name]):
            raise DataError(f"Column {name!r} of {file.path} does not hold one plain value a row.")
    for batch in file.contents.to_batches(columns=list(stored), use_threads=False, batch_readahead=1):
        columns = []
        for name in names:
            if name in stored:
                columns.append(batch[name].to_pandas(integer_object_nulls=True).values)
            else:
                columns.append(np.full(batch.num_rows, file.partition_values[name], dtype=object))
        yield columns


def _partition_values(path: Path, root: Path) -> dict[str, str | None]:
    """The values that folders such as `donor=007` give to a file's rows. They stay text, zeros and all."""
    values = {}
    for folder in path.relative_to(root).parts[:-1]:
        if "=" in folder:
            name, value = folder.split("=", 1)
            values[unquote(name)] = None if value == _MISSING_PARTITION_VALUE else unquote(value)
    return values
