"""A sample of a file's own UMAP, for the report to draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.reading.annotated.mudata import Modalities
from glmmcore.reading.annotated.obs import CHUNK_ROWS, stored_columns
from glmmcore.reading.annotated.stores import is_array, open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.labels import Labels, read_labels
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import recode, spell, whole_numbers_alike

MAX_POINTS = 20_000
NAMES = ("x_umap", "umap")


def read_umap(sources: Sequence[Source], cell_type: str, labels: Labels | None = None) -> pd.DataFrame | None:
    """Columns x, y and label, from the first local file with a UMAP: two files' UMAPs share no axes."""
    for source in sources:
        if source.is_remote or not is_anndata(source):
            continue
        with open_store(source) as store:
            obs = stored_columns(store)
            arrays = {name.lower(): node for name, node in store.members("obsm").items() if is_array(node)}
            umap = next((arrays[name] for name in NAMES if name in arrays), None)
            if umap is None or len(umap.shape) != 2 or umap.shape[1] < 2:
                continue
            is_kept = obs.is_kept if isinstance(obs, Modalities) else np.ones(len(obs), dtype=bool)
            if umap.shape[0] != len(is_kept) or not is_kept.any():
                continue
            if labels is not None:
                label = read_labels(labels, source, len(obs))
            elif cell_type in source.columns:
                label = recode(np.zeros(len(obs), dtype=np.int8), [spell(source.columns[cell_type])])
            elif cell_type in obs.names:
                label = whole_numbers_alike(obs.read(cell_type))
            else:
                continue
            rows = np.random.default_rng(0).choice(len(obs), min(len(obs), MAX_POINTS), replace=False)
            points, stored = np.empty((len(rows), 2)), np.flatnonzero(is_kept)[rows]
            for start in range(0, len(is_kept), CHUNK_ROWS):
                inside = stored // CHUNK_ROWS == start // CHUNK_ROWS
                points[inside] = umap[start : start + CHUNK_ROWS][stored[inside] - start, :2]
        # The rows stay shuffled, so that no label is always drawn on top.
        frame = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "label": label[rows]})
        frame = frame[np.isfinite(points).all(axis=1)].reset_index(drop=True)
        frame.attrs["file"] = source.name
        return frame
    return None
