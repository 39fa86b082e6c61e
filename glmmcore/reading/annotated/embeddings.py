"""A sample of a file's own UMAP, for the report to draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.reading.annotated.mudata import Modalities
from glmmcore.reading.annotated.obsm import open_obsm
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
        with open_obsm(source) as members:
            # A MuData's own comes before any modality's.
            keys = [key for name in NAMES for key in members if key.rpartition(":")[2].lower() == name]
            umap = min((members[key] for key in keys), key=lambda umap: bool(umap.modality), default=None)
            if umap is None or umap.shape[1] < 2:
                continue
            obs = umap.obs
            stored_cells = len(obs.own if isinstance(obs, Modalities) else obs)
            if not len(obs) or (umap.modality is None and umap.shape[0] != stored_cells):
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
            points = umap.read()[rows, :2].astype(float)
        # The rows stay shuffled, so that no label is always drawn on top.
        frame = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "label": label[rows]})
        frame = frame[np.isfinite(points).all(axis=1)].reset_index(drop=True)
        frame.attrs["file"] = source.name
        return frame
    return None
