"""The input's own UMAP, drawn by label."""

from pathlib import Path

from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.inputs import find_sources
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath, atomic
from glmmcore.reading.annotated.embeddings import read_umap


def write_umap(
    settings: Config, files: list[str], labelled: list[str], study: StrPath, folder: StrPath
) -> None:
    """Leaves the folder empty where no local file has a UMAP."""
    labels = (settings["cell_type"], labelled[0]) if labelled else None
    points = read_umap(find_sources(settings, files), settings["cell_type"], labels)
    with atomic(folder) as draft:
        draft.mkdir()
        if points is not None:
            from glmmcore.report.figures import style
            from glmmcore.report.figures.plots.composition import plot_umap

            with style.figure(draft / "umap", height=4) as figure:
                plot_umap(Study.load(study), points, figure.subplots())
                source = style.plain(Path(points.attrs["file"]).name, 36)
                figure.suptitle(f"{len(points):,} cells of {source}")
