"""Read the cell types that marker labelling assigned: a Parquet file with a row for each cell, in order."""

from pathlib import Path

from glmmcore.errors import DataError
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import Column, ColumnBuilder

Labels = tuple[str, str | Path]  # the name to give the column of labels, and the Parquet file


def read_labels(labels: Labels, source: Source, n_cells: int) -> Column:
    """The label of each of one input's cells. A file that labels another number of cells is refused."""
    from pyarrow.parquet import read_table

    column_name, path = labels
    rows = read_table(
        path, columns=["label"], filters=[("file", "==", source.name)], read_dictionary=["label"]
    )
    if len(rows) != n_cells:
        raise DataError(
            f"{path} labels {len(rows):,} cells of {source.name}, which has {n_cells:,}. Delete it."
        )
    return ColumnBuilder(f"Column {column_name!r}").add(rows["label"].to_pandas().values).finish()
