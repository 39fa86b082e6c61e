"""Write the parts of an R object as an h5ad file, for the readers in `annotated/`."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from glmmcore.reading.r.cells import Expression

_PACKED = {"compression": "lzf", "shuffle": True}


def write_h5ad(
    path: Path, obs: pd.DataFrame, embeddings: dict[str, np.ndarray], expression: Expression | None
) -> None:
    """Columns and embeddings are numbered, as anndata 0.14 does it, so that any text can be a name."""
    with h5py.File(path, "w") as file:
        _write_frame(file.create_group("obs"), obs)
        _write_frame(file.create_group("var"), pd.DataFrame() if expression is None else expression.genes)
        obsm = file.create_group("obsm")
        obsm.attrs["encoding-version"] = "0.2.0"
        _write_array(obsm, "keys", list(embeddings))
        for position, places in enumerate(embeddings.values()):
            obsm[f"item_{position}"] = places
        if expression is None:
            return
        matrix = file.create_group("X")
        matrix.attrs.update({"encoding-type": "csr_matrix", "shape": expression.values.shape})
        for part in ("data", "indices", "indptr"):
            matrix.create_dataset(part, data=getattr(expression.values, part), **_PACKED)
        if expression.are_counts:
            file["layers/counts"] = matrix  # a link


def _write_frame(group: h5py.Group, frame: pd.DataFrame) -> None:
    """The index is the last column. R numbers rows from 1."""
    index = (frame.index + 1).astype(str) if isinstance(frame.index, pd.RangeIndex) else frame.index
    group.attrs.update(
        {"encoding-type": "dataframe", "encoding-version": "0.3.0", "df:index": frame.shape[1]}
    )
    _write_array(group, "columns", [*frame.columns, ""])
    for position, values in enumerate([*(column.values for _, column in frame.items()), index]):
        name = f"column_{position}"
        if isinstance(values, pd.Categorical):
            group[f"{name}/codes"] = values.codes
            _write_array(group, f"{name}/categories", values.categories)
        else:
            _write_array(group, name, values)


def _write_array(group: h5py.Group, name: str, values: Any) -> None:
    """Missing text is written as empty text, which the readers take as missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        group[name] = values
    else:
        texts = np.array([text if isinstance(text, str) else "" for text in values], dtype=object)
        group.create_dataset(name, data=texts, dtype=h5py.string_dtype())
