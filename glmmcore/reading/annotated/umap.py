"""Read a random sample of the points of an input's own UMAP, for the report to draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.reading.annotated.mudata import MuDataColumns
from glmmcore.reading.annotated.obsm import ObsmEntry, open_obsm
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.labels import Labels, read_labels
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import Column, Columns, constant_column, strip_decimal_zeros

MAX_POINTS = 20_000  # a rule of thumb: enough to show the clusters, and few enough to keep the report small
UMAP_KEYS = ("x_umap", "umap")  # in lower case, as scanpy and Seurat name it


def read_umap(sources: Sequence[Source], cell_type: str, labels: Labels | None = None) -> pd.DataFrame | None:
    """The columns x, y and label for a sample of cells, or None if no local input has a UMAP and cell types.

    Only the first such input is used, since two files' UMAPs share no axes. Its name is in `attrs["file"]`.
    """
    for source in sources:
        if source.is_remote or not is_anndata(source):
            continue
        with open_obsm(source) as entries:
            umap = _find_umap(entries)
            if umap is None or not _is_drawable(umap):
                continue
            cell_labels = _cell_labels(source, umap.obs, cell_type, labels)
            if cell_labels is None:
                continue
            n_cells = len(umap.obs)
            # The rows stay shuffled, so that no label is always drawn on top.
            rows = np.random.default_rng(0).choice(n_cells, min(n_cells, MAX_POINTS), replace=False)
            points = umap.read()[rows, :2].astype(float)
        frame = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "label": cell_labels[rows]})
        frame = frame[np.isfinite(points).all(axis=1)].reset_index(drop=True)
        frame.attrs["file"] = source.name
        return frame
    return None


def _find_umap(entries: dict[str, ObsmEntry]) -> ObsmEntry | None:
    """The entry that is named like a UMAP. A MuData's own comes before any modality's."""
    umaps = []
    for name in UMAP_KEYS:
        umaps += [entry for key, entry in entries.items() if key.rpartition(":")[2].lower() == name]
    return min(umaps, key=lambda umap: bool(umap.modality), default=None)


def _is_drawable(umap: ObsmEntry) -> bool:
    """Whether it has at least two dimensions and, unless it is a modality's, a row for each row of `obs`."""
    n_rows, n_dimensions = umap.shape
    if n_dimensions < 2 or not len(umap.obs):
        return False
    stored_obs = umap.obs.shared_obs if isinstance(umap.obs, MuDataColumns) else umap.obs
    return umap.modality is not None or n_rows == len(stored_obs)


def _cell_labels(source: Source, obs: Columns, cell_type: str, labels: Labels | None) -> Column | None:
    """Each cell's type, from marker labelling, the config or `obs`. None if none of them gives it."""
    if labels is not None:
        return read_labels(labels, source, len(obs))
    if cell_type in source.columns:
        return constant_column(source.columns[cell_type], len(obs))
    if cell_type in obs.names:
        return strip_decimal_zeros(obs.read(cell_type))
    return None
