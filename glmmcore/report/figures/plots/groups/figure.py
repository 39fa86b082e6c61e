"""Lays out one page of the figure of groups. Lengths are in inches, and font sizes in points."""

import math
from collections.abc import Sequence

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.units import unit_of
from glmmcore.errors import DataError
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import View, group_pages, is_linear_scale, main_view, page_shape
from glmmcore.report.figures.lettering import POINT, fit_text, height_of, widest_word, width_of
from glmmcore.report.figures.plots.common import (
    proportion_label,
    set_number_ticks,
    show_message,
    title_height,
    wrapped_title,
)
from glmmcore.report.figures.plots.groups.brackets import draw_brackets, stack_height, stacked
from glmmcore.report.figures.plots.groups.legend import Legend
from glmmcore.report.figures.plots.groups.panel import draw_panel
from glmmcore.report.figures.plots.groups.q_values import q_value_brackets
from glmmcore.report.figures.plots.groups.x_labels import have_same_samples, size_labels, x_labels
from glmmcore.report.figures.plots.level_axis import LevelLabels

# Rules of thumb, which trade the size of the figure against the room that its text has.
MOST_LEVELS_IN_COLUMN = 16  # more make the figure two columns wide
TALLEST_REPEATED_LABELS = 0.37  # taller names of groups stand only under the lowest panels
PANEL_TITLE_SIZES = (6.5, 6, 5.5)  # the largest that breaks no word of a title, or else the smallest


def plot_groups(
    analysis: Analysis,
    covariate: str | None = None,
    outcomes: Sequence[str] | None = None,
    page: int = 1,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each cell type: its share in every sample, with the model's share and 95% interval.

    A donor's samples are joined, and each significant comparison of two groups has a bracket with its
    q-value. The types with findings come first, and many types take several pages. The analysis's `names`,
    `figures.scale` and `figures.width` are followed.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` or `load` returned. Pass its `nodes` to draw the lineages.
    covariate
        The column to draw them by. By default, the question, which may be an interaction.
    outcomes
        The names of the outcomes to draw, in place of a page.
    page
        Which page to draw, from 1.
    figure
        A figure to draw on, which needs ``layout="constrained"``. By default, a new one is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_groups
    >>> plot_groups(simulated_analysis(), "group").axes[0].get_title("left")
    'B'
    """
    view = main_view(analysis) if covariate is None else View(covariate, analysis.covariate(covariate))
    if view is None:
        raise DataError("The analysis has no covariates, so there are no groups to draw.")
    pages = group_pages(analysis, view)
    title_ending = ""
    if outcomes is not None:
        requested = [outcomes] if isinstance(outcomes, str) else outcomes
        names = [analysis.outcome(name).name for name in requested]
    elif page in range(1, len(pages) + 1):
        names = pages[page - 1]
        if len(pages) > 1:
            title_ending = f", page {page} of {len(pages)}"
    else:
        raise DataError(f"page={page!r} must be from 1 to {len(pages)}.")
    if not names:
        raise DataError("Name at least one outcome.")

    with rc_context(style.STYLE):
        width = figure.bbox.width / figure.dpi if figure else None
        drawing = GroupsFigure(analysis, view, names, title_ending, width)
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=drawing.size, dpi=150, layout="constrained")
        drawing.draw(figure)
    return figure


class GroupsFigure:
    """One page of the figure. It works out its `size` before there is a figure to `draw` on.

    `width` takes the place of the one that the config asks for.
    """

    def __init__(
        self,
        analysis: Analysis,
        view: View,
        outcomes: list[str],
        title_ending: str = "",
        width: float | None = None,
    ) -> None:
        self.analysis = analysis
        self.view = view
        self.levels = view.along.shown_levels
        self.panels = {
            name: analysis.shares(analysis.outcome(name), view.along, view.by) for name in outcomes
        }
        covariates = [
            analysis.names.of_covariate(covariate) for covariate in (view.along, view.by) if covariate
        ]
        self.title = f"By {' and '.join(covariates)}{title_ending}"

        # As few across as keep the number of rows, so that the last row is not nearly empty.
        _, most_across = page_shape(analysis, view)
        self.down = math.ceil(len(outcomes) / most_across)
        self.across = math.ceil(len(outcomes) / self.down)
        drawn = list(self.panels)
        self.rows = [drawn[start : start + self.across] for start in range(0, len(drawn), self.across)]
        self.lowest_panels = drawn[-self.across :]  # those with no panel under them

        is_crowded = len(self.levels) > MOST_LEVELS_IN_COLUMN
        self.width = width or (style.WIDE if is_crowded else style.figure_width(analysis.config))
        self.panel_width = max((self.width - 0.2) / self.across - 0.35, 0.3)
        widest = max(widest_word(analysis.names(name), 1) for name in outcomes)
        fitting_sizes = (size for size in PANEL_TITLE_SIZES if size * widest <= self.panel_width)
        self.panel_title_size = next(fitting_sizes, PANEL_TITLE_SIZES[-1])

        self.x_labels = x_labels(analysis.names, view, self.panels, self.panel_width)
        self.legend = Legend(analysis, view, self.panels, self.x_labels.show_sizes, self.width)
        brackets = q_value_brackets(analysis, view, outcomes, self.panel_width)
        # A panel with long numbers on its axis is narrower than the usual one.
        self.brackets = {name: stacked(brackets[name], self.panel_width - 0.08) for name in outcomes}

    @property
    def size(self) -> tuple[float, float]:
        """The width and height, with room for all that stands over and under the panels."""
        height = title_height(self.analysis.study, self.title, self.width - 0.2) + 0.3
        for row in self.rows:
            titles = max(height_of(self._panel_title(outcome), self.panel_title_size) for outcome in row)
            labels = max(map(self._height_under, row))
            height += titles + self._brackets_height(row) + self._panel_height() + labels + 0.16
        return self.width, height + self.legend.height

    def draw(self, figure: Figure) -> None:
        """Draw the panels, the titles and the legend."""
        grid = figure.add_gridspec(self.down, self.across)
        for row_index, row in enumerate(self.rows):
            title_pad = 3 + self._brackets_height(row) / POINT
            for column_index, outcome in enumerate(row):
                ax = figure.add_subplot(grid[row_index, column_index])
                ax.set_title(self._panel_title(outcome), size=self.panel_title_size, pad=title_pad)
                self._draw_outcome(ax, outcome)
        figure.supylabel(self._y_title(figure.bbox.height / figure.dpi), size=7)
        figure.suptitle(wrapped_title(self.analysis.study, self.title, self.width - 0.2))
        self.legend.draw(figure)

    def _draw_outcome(self, ax: Axes, outcome: str) -> None:
        """Draw one panel, with its labels and brackets."""
        points = self.panels[outcome]
        if points.empty:
            show_message(ax, "No cells")
            return
        draw_panel(ax, self.analysis, self.view, outcome, points)
        if labels := self._labels_under(outcome):
            labels.put_on(ax)
            ax.set_xlim(-0.5, len(labels.texts) - 0.5)
        else:
            set_number_ticks(ax, points["value"].to_numpy(), 3)
        if self._has_x_title(outcome):
            ax.set_xlabel(self._x_title(), size=6, labelpad=2)
        draw_brackets(ax, self.brackets[outcome])

    # The text around the panels

    def _panel_title(self, outcome: str) -> str:
        return fit_text(self.analysis.names(outcome), self.panel_width, self.panel_title_size, 5)

    def _labels_under(self, outcome: str) -> LevelLabels | None:
        """Return a panel's tick labels, or None along a plain number.

        Tall names of groups stand only in a row that has a panel with none under it. The other rows get
        blank labels, or the groups' sizes if those differ between panels.
        """
        labels = self.x_labels.by_outcome.get(outcome)
        row_ends_a_column = any(outcome in row and row[-1] in self.lowest_panels for row in self.rows)
        if labels is None or row_ends_a_column or labels.height <= TALLEST_REPEATED_LABELS:
            return labels
        if self.view.by or not self.levels or have_same_samples(self.panels):
            return LevelLabels([""] * len(labels.texts), 0)
        return size_labels(self.panels[outcome], self.levels, self.panel_width)

    def _has_x_title(self, outcome: str) -> bool:
        return not self.levels and outcome in self.lowest_panels

    def _x_title(self) -> str:
        """Return a numeric covariate's name, with its unit unless the name has it."""
        along = self.view.along
        name = self.analysis.names.of_covariate(along)
        unit = "" if unit_of(along) in name.lower() else f" ({unit_of(along)})"
        return fit_text(name + unit, self.panel_width + 0.1, 6, 4)

    def _y_title(self, figure_height: float) -> str:
        """Return the title of all the y axes. It says what they are proportions of, if that fits."""
        analysis = self.analysis
        unit = "%" if is_linear_scale(analysis.config) else "%, log-odds scale"
        names = {proportion_label(analysis.names, analysis.outcome(outcome)) for outcome in self.panels}
        name = "Proportion"
        if len(names) == 1:
            name = names.pop()
        elif all(outcome.node for outcome in analysis.outcomes):
            name = "Proportion of its parent"
        if width_of(f"{name} ({unit})", 7) > figure_height - 0.1:
            name = "Proportion"
        return fit_text(f"{name} ({unit})", figure_height, 7)

    # Heights

    def _panel_height(self) -> float:
        if self.down > 2:
            height = 0.62
        elif len(self.panels) > 1:
            height = 1.0
        else:
            height = 1.5
        return height * 1.3 if self.width > style.COLUMN else height

    def _brackets_height(self, row: list[str]) -> float:
        return max(stack_height(self.brackets[outcome]) for outcome in row)

    def _height_under(self, outcome: str) -> float:
        labels = self._labels_under(outcome)
        height = labels.height if labels else 0.1
        if self._has_x_title(outcome):
            height += height_of(self._x_title(), 6)
        return height
