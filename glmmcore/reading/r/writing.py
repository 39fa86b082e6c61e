"""Write the parts of an R object as an h5ad file, for the readers in `annotated/`.

Columns and embeddings are numbered, with their names listed apart as anndata 0.14 does it, so that any text
can be a name.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from glmmcore.reading.r.assays import Assay

_COMPRESSION = {"compression": "lzf", "shuffle": True}


def write_h5ad(path: Path, obs: pd.DataFrame, embeddings: dict[str, np.ndarray], assay: Assay | None) -> None:
    """Write the cells' table, their embeddings and, if there is an assay, its genes and values."""
    with h5py.File(path, "w") as file:
        _write_frame(file.create_group("obs"), obs)
        _write_frame(file.create_group("var"), pd.DataFrame() if assay is None else assay.genes)
        obsm = file.create_group("obsm")
        obsm.attrs["encoding-version"] = "0.2.0"
        _write_array(obsm, "keys", list(embeddings))
        for position, coordinates in enumerate(embeddings.values()):
            obsm[f"item_{position}"] = coordinates
        if assay is None:
            return
        matrix = file.create_group("X")
        matrix.attrs.update({"encoding-type": "csr_matrix", "shape": assay.values.shape})
        for array_name in ("data", "indices", "indptr"):
            matrix.create_dataset(array_name, data=getattr(assay.values, array_name), **_COMPRESSION)
        if assay.are_counts:
            file["layers/counts"] = matrix  # a link, and not a copy


def _write_frame(group: h5py.Group, frame: pd.DataFrame) -> None:
    """Write a data frame, with its index as the last column. Unnamed rows are numbered from 1, as in R."""
    index = (frame.index + 1).astype(str) if isinstance(frame.index, pd.RangeIndex) else frame.index
    group.attrs.update(
        {"encoding-type": "dataframe", "encoding-version": "0.3.0", "df:index": frame.shape[1]}
    )
    _write_array(group, "columns", [*frame.columns, ""])
    columns = [column.values for _, column in frame.items()]
    for position, values in enumerate([*columns, index]):
        key = f"column_{position}"
        if isinstance(values, pd.Categorical):
            group[f"{key}/codes"] = values.codes
            _write_array(group, f"{key}/categories", values.categories)
        else:
            _write_array(group, key, values)


def _write_array(group: h5py.Group, key: str, values: Any) -> None:
    """Write numbers or text. Missing text is written as empty text, which the readers take as missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        group[key] = values
    else:
        texts = np.array([text if isinstance(text, str) else "" for text in values], dtype=object)
        group.create_dataset(key, data=texts, dtype=h5py.string_dtype())
