"""A forest plot of the subgroups of `by`, beside the whole study's."""

from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import DONOR
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.reading.text.spelling import counted
from glmmcore.report import numbers
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import FOREST_PANELS, odds_ratio_comparisons, results_of, subgroups_of
from glmmcore.report.figures.lettering import fit_text, height_of
from glmmcore.report.figures.plots.common import (
    MOST_LABELLED_ROWS,
    label_rows,
    row_labels_width,
    rows_height,
    title_height,
    wrapped_title,
)
from glmmcore.report.figures.plots.forest import (
    axis_limits,
    draw_ratios,
    outcomes_by_odds_ratio,
    set_ratio_ticks,
)

MOST_ACROSS = 4  # subgroups; any more take further rows of panels
# Rules of thumb, in inches.
NAMES_WIDTH = 2.2  # the most that the outcomes' names take
P_COLUMN_WIDTH = 0.5  # the column of p-values
NARROWEST_PANEL = 0.5  # narrower panels make the figure two columns wide
WHOLE_STUDY = ""  # as the table of comparisons names its subgroup


class _Row(NamedTuple):
    """A row of panels."""

    comparison: Comparison
    subgroups: list[str]  # the whole study first


class SubgroupFigure:
    """The figure, with a row of panels for each comparison. `rows` is empty if none has subgroups."""

    def __init__(self, analysis: Analysis) -> None:
        # With lineages, each node is drawn as a share of its parent, as the results paragraph gives it.
        self.analysis = analysis.nodes if analysis.nodes and analysis.study.lineages else analysis
        rows = []
        for comparison in odds_ratio_comparisons(self.analysis).values():
            levels = subgroups_of(self.analysis, comparison)
            starts = range(0, len(levels), MOST_ACROSS)
            rows += [
                _Row(comparison, [WHOLE_STUDY, *levels[start : start + MOST_ACROSS]]) for start in starts
            ]
        self.rows = rows[:FOREST_PANELS]
        self.note = f"Filled points have {self.analysis.letter} < {analysis.fdr:g}"
        if len(rows) > FOREST_PANELS:
            self.note += f". These are the first {FOREST_PANELS} of {len(rows)} rows of panels"

        names = [self.analysis.names(outcome.name) for outcome in self.analysis.outcomes]
        text_width = row_labels_width(names, NAMES_WIDTH) + P_COLUMN_WIDTH + 0.15
        self.across = max((len(row.subgroups) for row in self.rows), default=1)
        self.width = style.figure_width(analysis.config)
        if (self.width - text_width) / self.across - 0.1 < NARROWEST_PANEL:
            self.width = style.WIDE
        self.panel_width = (self.width - text_width) / self.across - 0.1

    def _title(self, row: _Row) -> str:
        names = self.analysis.names
        by = self.analysis.covariate(self.analysis.study.by)
        return f"{row.comparison.label_with(names)}, by {names.of_covariate(by)}"

    def _panel_title(self, subgroup: str) -> str:
        study = self.analysis.study
        cells = study.cells[study.cells[study.by] == subgroup] if subgroup else study.cells
        name = self.analysis.names(subgroup) if subgroup else "All"
        return f"{fit_text(name, self.panel_width, 6.5, 6)}\n{counted(cells[DONOR].nunique(), 'donor')}"

    def _height(self, row: _Row) -> float:
        titles = max(height_of(self._panel_title(subgroup), 6.5) for subgroup in row.subgroups)
        row_title = title_height(self.analysis.study, self._title(row), self.width - 0.2)
        return row_title + titles + rows_height(len(self.analysis.outcomes)) + 0.6

    @property
    def size(self) -> tuple[float, float]:
        return self.width, sum(map(self._height, self.rows))

    def draw(self, figure: Figure) -> None:
        heights = [self._height(row) for row in self.rows]
        subfigures = figure.subfigures(len(self.rows), squeeze=False, height_ratios=heights)
        for row, subfigure in zip(self.rows, subfigures.flat, strict=True):
            self._draw_row(row, subfigure)

    def _draw_row(self, row: _Row, subfigure: SubFigure) -> None:
        """Draw a panel for each subgroup, all on one scale, and then the p-values for heterogeneity."""
        analysis = self.analysis
        outcomes = outcomes_by_odds_ratio(analysis, row.comparison)
        tables = {
            subgroup: results_of(analysis, row.comparison, subgroup).loc[outcomes]
            for subgroup in (WHOLE_STUDY, *subgroups_of(analysis, row.comparison))
        }
        limits = axis_limits(list(tables.values()))
        names = [analysis.names(outcome) for outcome in outcomes]
        grid = subfigure.add_gridspec(
            1, self.across + 1, width_ratios=[*[self.panel_width] * self.across, P_COLUMN_WIDTH]
        )
        for index, subgroup in enumerate(row.subgroups):
            ax = subfigure.add_subplot(grid[index])
            ax.set_title(self._panel_title(subgroup), loc="center", size=6.5)
            label_rows(ax, names, NAMES_WIDTH)
            if index:
                ax.set_yticks([])
            draw_ratios(ax, tables[subgroup], analysis.fdr, limits)
            set_ratio_ticks(ax, self.panel_width)
            ax.set_xlabel("")
        if len(outcomes) <= MOST_LABELLED_ROWS:
            p_values = list(tables[WHOLE_STUDY]["p_heterogeneity"])
            _write_p_values(subfigure.add_subplot(grid[len(row.subgroups)]), p_values)
        subfigure.suptitle(wrapped_title(analysis.study, self._title(row), self.width - 0.2))
        subfigure.supxlabel(f"Odds ratio (95% CI). {self.note}", size=7)


def _write_p_values(ax: Axes, p_values: list[float]) -> None:
    ax.set_title("p for\nhetero-\ngeneity", loc="center", size=6.5)
    for index, p_value in enumerate(p_values):
        ax.text(0.5, index, numbers.p_value(p_value), size=6, ha="center", va="center", in_layout=False)
    ax.set_ylim(len(p_values) - 0.5, -0.5)
    ax.set_axis_off()
