"""Odds ratios with their intervals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.errors import DataError, nearest
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import FOREST_PANELS, odds_ratios, rows_of
from glmmcore.report.figures.lettering import fitted, height_of, width_of
from glmmcore.report.figures.plots.common import (
    TITLE_SIZE,
    label_rows,
    no_ratios,
    room_of,
    row_labels_width,
    rows_height,
    say_empty,
    title_height,
    title_of,
)

# An interval that runs past this log odds ratio ends in an arrow.
WIDEST = np.log(1e4)
MOST_TICKS = 6  # leaves room for their labels
NAMES_SHARE = 0.55  # of a single panel's width, at most
TITLE_SHARE = 0.88


def plot_forest(
    analysis: Analysis,
    outcome: str | None = None,
    term: str | None = None,
    ax: Axes | None = None,
    order: str | None = None,
) -> Axes:
    """Odds ratios with their 95% intervals. Filled points are findings. A number's are for a round step.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
    outcome
        Draw each of the question's comparisons of this outcome.
    term
        Or draw this term, as the estimates spell it, for every outcome. A term of the question is drawn as
        `comparisons` has it, and may be given by its label there.
    ax
        Axes to draw on. By default, a new figure is made.
    order
        The term by whose odds ratios the outcomes are sorted. By default, `term`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_forest
    >>> ax = plot_forest(simulated_analysis(), term="group[T.treated]")
    """
    asked = odds_ratios(analysis)
    known = {one.term: one for one in analysis.terms if not one.is_curve} | asked
    known = {comparison.label: comparison for comparison in asked.values()} | known
    for name in {term, order} - {None, *known}:
        raise DataError(f"There is no term {name!r} with an odds ratio. Nearest: {nearest(name, known)}.")
    if term is not None and outcome is not None:
        raise DataError("Give `outcome` or `term`, not both.")
    if term is None and outcome is None and len(analysis.outcomes) > 1 and len(asked) == 1:
        [term] = asked
    if term is None:
        name = analysis.outcome(outcome).name
        title = analysis.names(name)
        rows = pd.DataFrame([rows_of(analysis, comparison).loc[name] for comparison in asked.values()])
        names = [comparison.worded(analysis.names) for comparison in asked.values()]
    else:
        title = known[term].worded(analysis.names)
        rows = rows_of(analysis, known[term]).loc[by_size(analysis, known[order or term])]
        names = [analysis.names(name) for name in rows.index]
    width = style.figure_width(analysis.config)
    height = rows_height(len(rows)) + title_height(analysis.study, title, TITLE_SHARE * width) + 0.55
    with style.axes(ax, width, height) as ax:
        # The caller's style may have larger letters than ours, and a margin on the right.
        room = TITLE_SHARE * room_of(ax) * TITLE_SIZE / float(ax.title.get_fontsize())
        ax.set_title(title_of(analysis.study, title, room), loc="right")
        if rows.empty:
            return say_empty(ax, no_ratios(analysis))
        label_rows(ax, names, NAMES_SHARE * room_of(ax))
        draw_ratios(ax, rows, analysis.fdr, limits_of([rows]))
        ratio_ticks(ax, room_of(ax) - row_labels_width(names, NAMES_SHARE * room_of(ax)) - 0.2)
        return ax


class Forests:
    """The figure with a panel for each comparison of the question, and a row for each outcome."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        asked = list(odds_ratios(analysis).values())
        self.comparisons = asked[:FOREST_PANELS]
        self.across = min(len(self.comparisons), 3)
        self.down = math.ceil(len(self.comparisons) / self.across)
        self.width = style.WIDE if self.across > 1 else style.figure_width(analysis.config)
        self.title = f"Filled points have q < {analysis.fdr:g}"
        if len(asked) > FOREST_PANELS:
            self.title += f": the first {FOREST_PANELS} of {len(asked)} comparisons"

        self.outcomes = by_size(analysis, max(self.comparisons, key=self._findings))
        self.names = [analysis.names(outcome) for outcome in self.outcomes]
        self.names_room = NAMES_SHARE * self.width if self.across == 1 else 2.4
        self.inches = (self.width - row_labels_width(self.names, self.names_room) - 0.1) / self.across - 0.15
        self.labels = [fitted(one.worded(analysis.names), self.inches, 7, 8) for one in self.comparisons]

    def _findings(self, comparison: Comparison) -> int:
        return int((rows_of(self.analysis, comparison)["q_value"] < self.analysis.fdr).sum())

    @property
    def size(self) -> tuple[float, float]:
        row = rows_height(len(self.outcomes)) + max(height_of(label, 7) for label in self.labels) + 0.6
        return self.width, row * self.down + title_height(self.analysis.study, self.title, self.width - 0.2)

    def draw(self, figure: Figure) -> None:
        grid = figure.add_gridspec(self.down, self.across)
        for place, (comparison, label) in enumerate(zip(self.comparisons, self.labels, strict=True)):
            ax = figure.add_subplot(grid[place])
            ax.set_title(label, loc="center", size=7)
            label_rows(ax, self.names, self.names_room)
            if place % self.across:
                ax.set_yticks([])
            rows = rows_of(self.analysis, comparison).loc[self.outcomes]
            draw_ratios(ax, rows, self.analysis.fdr, limits_of([rows]))
            ratio_ticks(ax, self.inches)
        figure.suptitle(title_of(self.analysis.study, self.title, self.width - 0.2))


def by_size(analysis: Analysis, comparison: Comparison) -> list[str]:
    """The outcomes, from the largest odds ratio to the smallest."""
    estimates = rows_of(analysis, comparison)["estimate"]
    return list(estimates.sort_values(ascending=False, kind="stable").index)


def limits_of(tables: Sequence[pd.DataFrame]) -> tuple[float, float]:
    """The ends, in log odds, of an axis that holds these rows' intervals and an odds ratio of 1."""
    values = pd.concat(tables)[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    finite = np.clip(np.append(values[np.isfinite(values)], 0), -WIDEST, WIDEST)
    margin = (0.3 if np.isinf(values).any() else 0.06) * (np.ptp(finite) or 1)
    return finite.min() - margin, finite.max() + margin


def draw_ratios(ax: Axes, rows: pd.DataFrame, fdr: float, limits: tuple[float, float]) -> None:
    """Draw each row's odds ratio and interval, on an axis with these ends in log odds."""
    values = rows[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    left, right = limits
    inset = 0.025 * (right - left)
    estimate, lower, upper = np.exp(np.clip(values, left + inset, right - inset)).T
    at, clear = np.arange(len(rows)), (rows["q_value"] < fdr).to_numpy()
    ax.set(xscale="log", xlim=np.exp([left, right]), xlabel="Odds ratio (95% CI)")
    ax.axvline(1, color=style.GREY, linewidth=0.6, linestyle="--")
    if len(rows) > 12:
        ax.hlines(at, *np.exp([left, right]), color="#EEEEEE", linewidth=0.4, zorder=0)
    for chosen, colour, face in ((~clear, style.BLUE, "white"), (clear, style.VERMILION, style.VERMILION)):
        ax.hlines(at[chosen], lower[chosen], upper[chosen], color=colour)
        inside = chosen & (values[:, 0] > left) & (values[:, 0] < right)
        ax.plot(estimate[inside], at[inside], "o", color=colour, markerfacecolor=face)
        for end, beyond, arrow in ((lower, values[:, 1] < left, "<"), (upper, values[:, 2] > right, ">")):
            ax.plot(end[chosen & beyond], at[chosen & beyond], arrow, color=colour, markerfacecolor=face)
    for row in at[np.isnan(values).all(axis=1)]:
        ax.text(
            0.02, row, "no result", color=style.GREY, size=6, va="center", transform=ax.get_yaxis_transform()
        )


def ratio_ticks(ax: Axes, inches: float) -> None:
    """Mark round odds ratios, as many as have room on an axis so long."""
    ax.xaxis.set_major_locator(FixedLocator(_ticks(*ax.get_xlim(), inches)))
    ax.xaxis.set_minor_locator(FixedLocator([10.0**power for power in range(-4, 5)]))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", bottom=True, length=2.5)
    ax.xaxis.set_major_formatter("{x:.10g}")


def _ticks(low: float, high: float, inches: float = style.COLUMN) -> list[float]:
    """The finest series of round ratios whose labels do not touch."""
    choices: list[np.ndarray] = []
    if high / low < 2.5:
        locators = [MaxNLocator(most, steps=[1, 2, 5, 10]) for most in (4, 3, 2)]
        choices += [np.array(locator.tick_values(low, high)) for locator in locators]
    series = (((1, 1.5, 2, 3, 5, 7), 1), ((1, 2, 5), 1), ((1, 3), 1), ((1,), 1), ((1,), 2), ((1,), 4))
    choices += [
        np.array([step * 10.0**power for power in range(-4, 5, stride) for step in steps])
        for steps, stride in series
    ]
    for choice in choices:
        ticks = choice[(low <= choice) & (choice <= high)]
        widths = np.array([width_of(f"{tick:.10g}", 7) for tick in ticks])
        gaps = inches * np.diff(np.log(ticks)) / np.log(high / low) - (widths[1:] + widths[:-1]) / 2
        if len(ticks) <= MOST_TICKS and (gaps > 0.04).all():
            break
    return ticks.tolist()
