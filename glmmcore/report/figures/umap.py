"""The input's own UMAP, drawn by label."""

from pathlib import Path

from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.inputs import find_sources
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath
from glmmcore.reading.annotated.embeddings import read_umap


def write_umap(
    settings: Config, files: list[str], labelled: list[str], study: StrPath, folder: StrPath
) -> None:
    """Draws nothing where no local file has a UMAP."""
    labels = (settings["cell_type"], labelled[0]) if labelled else None
    points = read_umap(find_sources(settings, files), settings["cell_type"], labels)
    if points is not None:
        from glmmcore.report.figures import style
        from glmmcore.report.figures.plots.composition import plot_umap

        with style.figure(Path(folder, "umap"), height=4) as figure:
            plot_umap(Study.load(study), points, figure.subplots())
            source = style.plain(Path(points.attrs["file"]).name, 36)
            figure.suptitle(f"{len(points):,} cells of {source}")
