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
from glmmcore.report.figures.layout import FOREST_PANELS, odds_ratios, rows_of, subgroups_of
from glmmcore.report.figures.lettering import fitted, height_of
from glmmcore.report.figures.plots.common import (
    MOST_ROWS,
    label_rows,
    row_labels_width,
    rows_height,
    title_height,
    title_of,
)
from glmmcore.report.figures.plots.forest import by_size, draw_ratios, limits_of, ratio_ticks

MOST_ACROSS = 4  # subgroups; any more take further rows of panels
# Inches: the most for the outcomes' names, the column of p-values, and the least for a panel.
NAMES_ROOM, P_COLUMN, NARROWEST = 2.2, 0.5, 0.5
WHOLE = ""  # as the table of comparisons names its subgroup


class _Row(NamedTuple):
    """A row of panels."""

    comparison: Comparison
    subgroups: list[str]  # the whole study first


class SubgroupForests:
    """The figure. It has no `rows` if no odds ratio has subgroups."""

    def __init__(self, analysis: Analysis) -> None:
        # With lineages, the paragraph tells of each node as a share of its parent.
        self.analysis = analysis.nodes if analysis.nodes and analysis.study.lineages else analysis
        rows = []
        for comparison in odds_ratios(self.analysis).values():
            levels = subgroups_of(self.analysis, comparison)
            starts = range(0, len(levels), MOST_ACROSS)
            rows += [_Row(comparison, [WHOLE, *levels[start : start + MOST_ACROSS]]) for start in starts]
        self.rows = rows[:FOREST_PANELS]
        self.note = f"Filled points have {self.analysis.letter} < {analysis.fdr:g}"
        if len(rows) > FOREST_PANELS:
            self.note += f". These are the first {FOREST_PANELS} of {len(rows)} rows of panels"

        names = [self.analysis.names(outcome.name) for outcome in self.analysis.outcomes]
        beside = row_labels_width(names, NAMES_ROOM) + P_COLUMN + 0.15
        self.across = max((len(row.subgroups) for row in self.rows), default=1)
        self.width = style.figure_width(analysis.config)
        if (self.width - beside) / self.across - 0.1 < NARROWEST:
            self.width = style.WIDE
        self.inches = (self.width - beside) / self.across - 0.1

    def _title(self, row: _Row) -> str:
        names = self.analysis.names
        by = self.analysis.covariate(self.analysis.study.by)
        return f"{row.comparison.worded(names)}, by {names.of_covariate(by)}"

    def _panel_title(self, subgroup: str) -> str:
        study = self.analysis.study
        cells = study.cells[study.cells[study.by] == subgroup] if subgroup else study.cells
        name = self.analysis.names(subgroup) if subgroup else "All"
        return f"{fitted(name, self.inches, 6.5, 6)}\n{counted(cells[DONOR].nunique(), 'donor')}"

    def _height(self, row: _Row) -> float:
        titles = max(height_of(self._panel_title(subgroup), 6.5) for subgroup in row.subgroups)
        heading = title_height(self.analysis.study, self._title(row), self.width - 0.2)
        return heading + titles + rows_height(len(self.analysis.outcomes)) + 0.6

    @property
    def size(self) -> tuple[float, float]:
        return self.width, sum(map(self._height, self.rows))

    def draw(self, figure: Figure) -> None:
        heights = [self._height(row) for row in self.rows]
        parts = figure.subfigures(len(self.rows), squeeze=False, height_ratios=heights)
        for row, part in zip(self.rows, parts.flat, strict=True):
            self._draw_row(row, part)

    def _draw_row(self, row: _Row, part: SubFigure) -> None:
        analysis = self.analysis
        outcomes = by_size(analysis, row.comparison)
        tables = {
            subgroup: rows_of(analysis, row.comparison, subgroup).loc[outcomes]
            for subgroup in (WHOLE, *subgroups_of(analysis, row.comparison))
        }
        limits = limits_of(list(tables.values()))
        names = [analysis.names(outcome) for outcome in outcomes]
        grid = part.add_gridspec(1, self.across + 1, width_ratios=[*[self.inches] * self.across, P_COLUMN])
        for place, subgroup in enumerate(row.subgroups):
            ax = part.add_subplot(grid[place])
            ax.set_title(self._panel_title(subgroup), loc="center", size=6.5)
            label_rows(ax, names, NAMES_ROOM)
            if place:
                ax.set_yticks([])
            draw_ratios(ax, tables[subgroup], analysis.fdr, limits)
            ratio_ticks(ax, self.inches)
            ax.set_xlabel("")
        if len(outcomes) <= MOST_ROWS:
            p_values = list(tables[WHOLE]["p_heterogeneity"])
            _write_p_values(part.add_subplot(grid[len(row.subgroups)]), p_values)
        part.suptitle(title_of(analysis.study, self._title(row), self.width - 0.2))
        part.supxlabel(f"Odds ratio (95% CI). {self.note}", size=7)


def _write_p_values(ax: Axes, p_values: list[float]) -> None:
    ax.set_title("p for\nhetero-\ngeneity", loc="center", size=6.5)
    for place, p_value in enumerate(p_values):
        ax.text(0.5, place, numbers.p_value(p_value), size=6, ha="center", va="center", in_layout=False)
    ax.set_ylim(len(p_values) - 0.5, -0.5)
    ax.set_axis_off()
