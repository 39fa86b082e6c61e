"""The legend under the figure of groups. Lengths are in inches."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from glmmcore.abundance.analysis import Analysis
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import View
from glmmcore.report.figures.lettering import fit_text, height_of, width_of
from glmmcore.report.figures.plots.groups.panel import colouring_covariate
from glmmcore.report.figures.plots.groups.q_values import q_value_notes
from glmmcore.report.figures.plots.groups.x_labels import group_sizes, have_same_samples

FONT_SIZE = 6  # points

Entry = tuple[Line2D, str]  # a handle and its text


class Legend:
    """The legend of a figure of this `width`. It gives the groups' sizes unless `axis_shows_sizes`."""

    def __init__(
        self,
        analysis: Analysis,
        view: View,
        panels: dict[str, pd.DataFrame],
        axis_shows_sizes: bool,
        width: float,
    ) -> None:
        entries = _sample_entries(analysis, view, panels, axis_shows_sizes)
        if view.along.varies_by != "donor":
            entries.append((Line2D([], [], color=style.GREY, linewidth=0.5), "A donor"))
        marker = "D" if view.along.shown_levels else ""
        model = Line2D([], [], color="black", marker=marker, markersize=2, linewidth=0.7)
        entries.append((model, "Model, with 95% CI"))
        entries += [(_blank(), note) for note in q_value_notes(analysis, view)]

        self._handles = [handle for handle, _ in entries]
        self._texts = [fit_text(text, width - 0.5, FONT_SIZE, 4) for _, text in entries]
        column_width = max(width_of(text, FONT_SIZE) for text in self._texts) + 0.28
        self._columns = max(1, int((width - 0.1) / column_width))

    @property
    def height(self) -> float:
        heights = sorted((height_of(text, FONT_SIZE) + 0.02 for text in self._texts), reverse=True)
        return sum(heights[:: self._columns])

    def draw(self, figure: Figure) -> None:
        figure.legend(
            self._handles,
            self._texts,
            loc="outside lower center",
            ncols=self._columns,
            fontsize=FONT_SIZE,
            labelspacing=0.25,
        )


def _sample_entries(
    analysis: Analysis, view: View, panels: dict[str, pd.DataFrame], axis_shows_sizes: bool
) -> list[Entry]:
    """Return the entries that say what the points are, how many they are, and what their colours mean."""
    levels = view.along.shown_levels
    colouring = colouring_covariate(analysis, view)
    points = next(iter(panels.values()))
    entries = []
    if levels and have_same_samples(panels) and not axis_shows_sizes:
        colours = style.colours_of(view.along)
        for level, sizes in zip(levels, group_sizes(points, levels), strict=True):
            handle = _blank() if view.by else _point(colours[level])
            entries.append((handle, f"{analysis.names(level)} ({' from '.join(sizes)})"))
    elif levels and not colouring:
        note = "" if axis_shows_sizes else " (counted on the axis)"
        entries.append((_point(style.GREY), f"A sample{note}"))
    elif not colouring:
        note = f" (n = {len(points.index.unique())})" if have_same_samples(panels) else ""
        entries.append((_point(style.BLUE), f"A sample{note}"))
    if colouring:
        colours = style.colours_of(colouring)
        entries += [(_point(colour), analysis.names(level)) for level, colour in colours.items()]
    return entries


def _point(colour: str) -> Line2D:
    return Line2D([], [], marker="o", linestyle="", color=colour, markersize=3)


def _blank() -> Line2D:
    return Line2D([], [], linestyle="")
