"""The file in which the marker stage hands over its labels: a row a cell, in each input's order."""

from pathlib import Path

from glmmcore.errors import DataError
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import Column, ColumnBuilder

Labels = tuple[str, str | Path]  # the name of the new column, and the Parquet file


def read_labels(labels: Labels, source: Source, cells: int) -> Column:
    from pyarrow.parquet import read_table

    name, path = labels
    rows = read_table(
        path, columns=["label"], filters=[("file", "==", source.name)], read_dictionary=["label"]
    )
    if len(rows) != cells:
        raise DataError(
            f"{path} labels {len(rows):,} cells of {source.name}, which has {cells:,}. Delete it."
        )
    return ColumnBuilder(f"Column {name!r}").add(rows["label"].to_pandas().values).finish()
