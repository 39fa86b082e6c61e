"""The input's own UMAP, drawn by label."""

from pathlib import Path

from glmmcore.abundance.config import Config
from glmmcore.abundance.names import Names
from glmmcore.abundance.prepare.inputs import find_sources
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath
from glmmcore.reading.annotated.umap import read_umap


def write_umap(
    settings: Config, files: list[str], labelled: list[str], study: StrPath, folder: StrPath
) -> None:
    """Write the UMAP of the input's cells into `folder`, or nothing if no local file has one.

    `settings` are the config's keys for reading and for figures. `labelled` has the file of marker-based
    labels, if there is one, and `study` is the folder of the prepared study.
    """
    labels = (settings["cell_type"], labelled[0]) if labelled else None
    points = read_umap(find_sources(settings, files), settings["cell_type"], labels)
    if points is None:
        return
    # matplotlib is loaded only if there is something to draw.
    from glmmcore.report.figures import style
    from glmmcore.report.figures.lettering import fit_text
    from glmmcore.report.figures.plots.composition import legend_height, plot_umap, umap_legend

    prepared = Study.load(study)
    names = Names(prepared, settings.get("names", {}))
    width = style.figure_width(settings)
    height = 0.8 * width + legend_height(umap_legend(prepared, names, points), width) + 0.5
    title = f"{len(points):,} cells of {Path(points.attrs['file']).name}"
    with style.figure(Path(folder, "umap"), width, height) as figure:
        plot_umap(prepared, names, points, figure.subplots())
        figure.suptitle(fit_text(title, width - 0.2, 8))
