"""Open the table of cells of an AnnData, a MuData or a DataFrame, whether it is in a file or in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from glmmcore.reading.annotated.mudata import Modality, MuDataColumns
from glmmcore.reading.memory import FrameColumns, memory_file_info
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import Columns


@contextmanager
def open_columns(source: Source) -> Iterator[tuple[Columns, dict[str, Any]]]:
    """The cells' columns, and what the report says of the file. For a table file, see `open_table`."""
    if source.data is not None:
        yield _columns_in_memory(source.data, source.name), memory_file_info()
        return

    from glmmcore.reading.annotated.obs import stored_columns  # these two import h5py
    from glmmcore.reading.annotated.stores import open_store

    with open_store(source) as store:
        yield stored_columns(store), store.file_info


def _columns_in_memory(data: Any, name: str) -> Columns:
    if isinstance(data, pd.DataFrame):
        return FrameColumns(data, name, has_row_names=True)
    if not hasattr(data, "mod"):
        return FrameColumns(data.obs, name)
    modalities = {
        key: Modality(FrameColumns(anndata.obs, name), data.obsmap.get(key))
        for key, anndata in data.mod.items()
    }
    return MuDataColumns(FrameColumns(data.obs, name), modalities, name)
