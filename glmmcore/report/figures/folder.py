"""Writes the folder of figures, each as PDF and PNG, and those of the whole study as SVG too.

A figure's `stem` is its path without the suffix. Lengths are in inches.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from glmmcore.abundance.analysis import Analysis
from glmmcore.files import StrPath
from glmmcore.parallel import in_processes
from glmmcore.report.figures import layout, plots, style
from glmmcore.report.figures.fonts import small_fonts
from glmmcore.report.figures.layout import View
from glmmcore.report.figures.lettering import height_of
from glmmcore.report.figures.plots import samples, states
from glmmcore.report.figures.plots.common import (
    TITLE_SIZE,
    rows_height,
    show_message,
    title_height,
    wrapped_title,
)
from glmmcore.report.figures.plots.composition import composition_size
from glmmcore.report.figures.plots.forest import ForestFigure
from glmmcore.report.figures.plots.groups.figure import GroupsFigure
from glmmcore.report.figures.plots.lineages import lineages_size
from glmmcore.report.figures.plots.overview import overview_size
from glmmcore.report.figures.plots.shares import labels_height
from glmmcore.report.figures.plots.subgroups import SubgroupFigure

Task = Callable[[], None]  # writes one figure


def write_figures(analysis: Analysis, folder: StrPath, processes: int = 1) -> None:
    """Write the figures of the cell types: those of the whole study, and those of single types."""
    folder = Path(folder)
    for subfolder in ("outcomes", "more_groups", "lineages"):
        (folder / subfolder).mkdir(parents=True, exist_ok=True)
    with small_fonts():
        tasks = _whole_study_tasks(analysis, folder) + _single_type_tasks(analysis, folder / "outcomes")
        in_processes(lambda task: task(), tasks, processes)


def write_state_figures(analysis: Analysis, folder: Path, processes: int = 1) -> None:
    """Write the figures of the neighbourhoods: maps of the cells, and each region's share by group."""
    folder.mkdir(parents=True, exist_ok=True)
    with small_fonts():
        tasks: list[Task] = []
        for stem, term in layout.map_figures(analysis).items():
            tasks.append(partial(_write_map, analysis, term, folder / f"map_{stem}"))
            if analysis.study.has_labels:
                tasks.append(partial(_write_effects_by_label, analysis, term, folder / f"labels_{stem}"))
        if analysis.states and analysis.states.fitted:
            region_fits = analysis.states.fitted
            for name, (view, page) in layout.region_figures(region_fits).items():
                tasks.append(partial(_write_groups, region_fits, view, page, folder / name))
        in_processes(lambda task: task(), tasks, processes)


def _whole_study_tasks(analysis: Analysis, folder: Path) -> list[Task]:
    """Return a task for each figure of all the types. The slowest come first, so processes end together."""
    tasks: list[Task] = [
        partial(_write_groups, analysis, view, page, folder / name)
        for name, (view, page) in layout.group_figures(analysis).items()
    ]
    tasks += [
        partial(_write_composition, analysis, folder / "composition"),
        partial(_write_forest, analysis, folder / "forest"),
        partial(_write_overview, analysis, folder / "overview"),
        partial(_write_samples, analysis, folder / "samples"),
    ]
    if analysis.study.by:
        tasks.append(partial(_write_subgroups, analysis, folder / "subgroups"))
    for name, term in layout.tree_figures(analysis).items():
        tasks.append(partial(_write_tree, analysis, term, folder / name))
    if analysis.nodes and analysis.study.lineages and (view := layout.main_view(analysis)):
        tasks.append(partial(_write_lineage_groups, analysis.nodes, view, folder / "lineages" / "groups"))
    if not analysis.study.covariates:
        tasks.append(partial(_write_no_groups, folder / "groups"))
    return tasks


def _single_type_tasks(analysis: Analysis, folder: Path) -> list[Task]:
    """Return the tasks that draw one type's shares against each covariate, and its donor effects."""
    stems = layout.file_stems([outcome.name for outcome in analysis.outcomes])
    tasks: list[Task] = []
    for outcome in sorted(layout.outcomes_with_figures(analysis), key=stems.__getitem__):
        if analysis.study.covariates:
            tasks.append(partial(_write_shares, analysis, outcome, folder / f"{stems[outcome]}_shares"))
        if outcome in analysis.fitted:
            tasks.append(partial(_write_donors, analysis, outcome, folder / f"{stems[outcome]}_donors"))
    return tasks


# The figures of the whole study


def _save(drawing: GroupsFigure | ForestFigure | SubgroupFigure, stem: Path) -> None:
    with style.figure(stem, *drawing.size, svg=True) as figure:
        drawing.draw(figure)


def _write_groups(analysis: Analysis, view: View, page: int, stem: Path) -> None:
    pages = layout.group_pages(analysis, view)
    title_ending = f", page {page} of {len(pages)}" if len(pages) > 1 else ""
    _save(GroupsFigure(analysis, view, pages[page - 1], title_ending), stem)


def _write_lineage_groups(nodes: Analysis, view: View, stem: Path) -> None:
    """Write the figure of groups with each lineage and type as a share of its parent. It gets one page."""
    pages = layout.group_pages(nodes, view)
    title_ending = f": the first {len(pages[0])} lineages and types" if len(pages) > 1 else ""
    _save(GroupsFigure(nodes, view, pages[0], title_ending), stem)


def _write_no_groups(stem: Path) -> None:
    with style.figure(stem, height=0.6, svg=True) as figure:
        show_message(figure.subplots(), "The model has no covariates.")


def _write_subgroups(analysis: Analysis, stem: Path) -> None:
    drawing = SubgroupFigure(analysis)
    if drawing.rows:
        _save(drawing, stem)


def _write_tree(analysis: Analysis, term: str, stem: Path) -> None:
    with style.figure(stem, *lineages_size(analysis, term), svg=True) as figure:
        plots.plot_lineages(analysis, term, figure.subplots())


def _write_samples(analysis: Analysis, stem: Path) -> None:
    with style.figure(stem, *samples.samples_size(analysis), svg=True) as figure:
        plots.plot_samples(analysis, figure.subplots())


def _write_composition(analysis: Analysis, stem: Path) -> None:
    with style.figure(stem, *composition_size(analysis), svg=True) as figure:
        plots.plot_composition(analysis, figure.subplots())


def _write_overview(analysis: Analysis, stem: Path) -> None:
    with style.figure(stem, *overview_size(analysis), svg=True) as figure:
        plots.plot_overview(analysis, figure.subplots())


def _write_forest(analysis: Analysis, stem: Path) -> None:
    """Write a panel of all outcomes for each comparison; or for a single outcome, one panel of them all."""
    comparisons = layout.odds_ratio_comparisons(analysis)
    if len(analysis.outcomes) > 1 and comparisons:
        _save(ForestFigure(analysis), stem)
        return
    outcome = analysis.outcomes[0].name
    width = style.figure_width(analysis.config)
    title = title_height(analysis.study, analysis.names(outcome), width - 0.2)
    with style.figure(stem, width, rows_height(len(comparisons)) + title + 0.55, svg=True) as figure:
        plots.plot_forest(analysis, outcome, ax=figure.subplots())


def _write_map(analysis: Analysis, term: str, stem: Path) -> None:
    with style.figure(stem, *states.map_size(analysis, term), svg=True) as figure:
        plots.plot_neighbourhoods(analysis, term, figure.subplots())


def _write_effects_by_label(analysis: Analysis, term: str, stem: Path) -> None:
    with style.figure(stem, *states.by_label_size(analysis, term), svg=True) as figure:
        states.plot_by_label(analysis, term, figure.subplots())


# The figures of one type


def _write_shares(analysis: Analysis, outcome: str, stem: Path) -> None:
    """Write a panel of the outcome's shares against each covariate, two to a row."""
    covariates = analysis.study.covariates
    across = min(len(covariates), 2)
    width = style.figure_width(analysis.config)
    title = wrapped_title(analysis.study, analysis.names(outcome), width - 0.2)
    height = height_of(title, TITLE_SIZE) + 0.15
    for start in range(0, len(covariates), across):
        row = covariates[start : start + across]
        height += 1.7 + max(labels_height(analysis, covariate, width / len(row)) for covariate in row)
    with style.figure(stem, width, height) as figure:
        for covariate, ax in zip(covariates, _add_panels(figure, len(covariates), across), strict=True):
            plots.plot_shares(analysis, covariate.column, outcome, ax)
        _join_panels(figure, title, across)


def _write_donors(analysis: Analysis, outcome: str, stem: Path) -> None:
    """Write the outcome's donor effects in order, beside their normal quantile plot."""
    width = style.figure_width(analysis.config)
    title = wrapped_title(analysis.study, analysis.names(outcome), width - 0.2)
    with style.figure(stem, width, height_of(title, TITLE_SIZE) + 1.95) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        plots.plot_donor_effects(analysis, outcome, left)
        plots.plot_quantiles(analysis, outcome, right)
        _join_panels(figure, title, 2)


def _add_panels(figure: Figure, count: int, across: int) -> list[Axes]:
    """Return so many new panels, of which the last takes the rest of its row."""
    grid = figure.add_gridspec(math.ceil(count / across), across)
    panels = [figure.add_subplot(grid[index]) for index in range(count - 1)]
    return [*panels, figure.add_subplot(grid[count - 1 :])]


def _join_panels(figure: Figure, title: str, across: int) -> None:
    """Replace the panels' titles by one, and keep y labels only on the left.

    If no text is slanted or wrapped, `_set_margins` takes the place of matplotlib's slower layout.
    """
    figure.suptitle(title)
    for index, ax in enumerate(figure.axes):
        ax.set_title("")
        if index % across:
            ax.set_ylabel("")
    tick_labels = [label for ax in figure.axes for label in ax.xaxis.get_majorticklabels()]
    texts = [title, *(label.get_text() for label in tick_labels), *(ax.get_xlabel() for ax in figure.axes)]
    has_slanted_text = any(label.get_rotation() for label in tick_labels)
    has_wrapped_text = any("\n" in text for text in texts)
    if not has_slanted_text and not has_wrapped_text:
        _set_margins(figure, across)


def _set_margins(figure: Figure, across: int) -> None:
    """Set the margins by counting letters, which will do where all text is on single, horizontal lines.

    matplotlib's own layout measures the text, and that takes as long as drawing it.
    """
    width, height = figure.get_size_inches()
    down = math.ceil(len(figure.axes) / across)
    tick_labels = [label.get_text() for ax in figure.axes for label in ax.yaxis.get_majorticklabels()]
    ticks_width = 0.12 + 0.066 * max(map(len, tick_labels), default=0)
    below = 0.4  # the room under each row of panels
    above = 0.24  # the room over the first row, for the title
    between = ticks_width if figure.axes[-1].yaxis.get_majorticklabels() else 0.1

    figure.set_layout_engine(None)
    inches = figure.dpi_scale_trans
    for ax in figure.axes:
        ax.xaxis.set_label_coords(0.5, 0, ax.transAxes + ScaledTranslation(0, -0.22, inches))
        ax.yaxis.set_label_coords(0, 0.5, ax.transAxes + ScaledTranslation(-ticks_width, 0, inches))
    # matplotlib takes the gaps between panels as fractions of one panel's size.
    panels_width = width - ticks_width - 0.27 - between * (across - 1)
    panels_height = height - above - below * down
    figure.subplots_adjust(
        left=(ticks_width + 0.17) / width,
        right=1 - 0.1 / width,
        bottom=below / height,
        top=1 - above / height,
        wspace=between * across / panels_width,
        hspace=below * down / panels_height,
    )
