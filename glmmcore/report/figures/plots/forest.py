"""Forest plots: odds ratios with their intervals. Lengths are in inches."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.errors import DataError, closest_names
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import FOREST_PANELS, odds_ratio_comparisons, results_of
from glmmcore.report.figures.lettering import fit_text, height_of, width_of
from glmmcore.report.figures.plots.common import (
    TITLE_SIZE,
    available_width,
    label_rows,
    row_labels_width,
    rows_height,
    show_message,
    title_height,
    why_no_odds_ratios,
    wrapped_title,
)

# An axis holds log odds ratios up to this size, and a margin. An interval that leaves it ends in an arrow.
LARGEST_LOG_RATIO = np.log(1e4)
MOST_TICKS = 6  # leaves room for their labels
NAMES_FRACTION = 0.55  # the most of a single panel's width that the rows' names take
TITLE_FRACTION = 0.88  # the most of that width that its title takes


def plot_forest(
    analysis: Analysis,
    outcome: str | None = None,
    term: str | None = None,
    ax: Axes | None = None,
    order: str | None = None,
) -> Axes:
    """Odds ratios with their 95% intervals. Filled points are significant.

    A numeric covariate's odds ratio is for a round step, such as 10 years. Neither `outcome` nor `term` is
    needed if the analysis has only one outcome, or the question has only one odds ratio.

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
    asked = odds_ratio_comparisons(analysis)
    known = _comparisons_by_name(analysis)
    for name in (term, order):
        if name is not None and name not in known:
            raise DataError(
                f"There is no term {name!r} with an odds ratio. Nearest: {closest_names(name, known)}."
            )
    if term is not None and outcome is not None:
        raise DataError("Give `outcome` or `term`, not both.")
    if term is None and outcome is None and len(analysis.outcomes) > 1 and len(asked) == 1:
        [term] = asked

    if term is None:
        name = analysis.outcome(outcome).name
        title = analysis.names(name)
        rows = pd.DataFrame([results_of(analysis, comparison).loc[name] for comparison in asked.values()])
        names = [comparison.label_with(analysis.names) for comparison in asked.values()]
    else:
        title = known[term].label_with(analysis.names)
        rows = results_of(analysis, known[term]).loc[outcomes_by_odds_ratio(analysis, known[order or term])]
        names = [analysis.names(name) for name in rows.index]

    width = style.figure_width(analysis.config)
    height = rows_height(len(rows)) + title_height(analysis.study, title, TITLE_FRACTION * width) + 0.55
    with style.axes(ax, width, height) as ax:
        # The caller's style may have larger letters than ours, and a margin on the right.
        room = TITLE_FRACTION * available_width(ax) * TITLE_SIZE / float(ax.title.get_fontsize())
        ax.set_title(wrapped_title(analysis.study, title, room), loc="right")
        if rows.empty:
            return show_message(ax, why_no_odds_ratios(analysis))
        label_rows(ax, names, NAMES_FRACTION * available_width(ax))
        draw_ratios(ax, rows, analysis.fdr, axis_limits([rows]))
        set_ratio_ticks(
            ax, available_width(ax) - row_labels_width(names, NAMES_FRACTION * available_width(ax)) - 0.2
        )
        return ax


def _comparisons_by_name(analysis: Analysis) -> dict[str, Comparison]:
    """Return every comparison that has an odds ratio, by label and by term. The question's own prevail."""
    asked = odds_ratio_comparisons(analysis)
    by_label = {comparison.label: comparison for comparison in asked.values()}
    by_term = {comparison.term: comparison for comparison in analysis.terms if not comparison.is_curve}
    return by_label | by_term | asked


class ForestFigure:
    """The figure with a panel for each comparison of the question, and a row for each outcome.

    The rows are sorted by their odds ratios in the comparison that has the most significant results.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        asked = list(odds_ratio_comparisons(analysis).values())
        self.comparisons = asked[:FOREST_PANELS]
        self.across = min(len(self.comparisons), 3)
        self.down = math.ceil(len(self.comparisons) / self.across)
        self.width = style.WIDE if self.across > 1 else style.figure_width(analysis.config)
        self.title = f"Filled points have q < {analysis.fdr:g}"
        if len(asked) > FOREST_PANELS:
            self.title += f": the first {FOREST_PANELS} of {len(asked)} comparisons"

        self.outcomes = outcomes_by_odds_ratio(analysis, max(self.comparisons, key=self._significant_count))
        self.names = [analysis.names(outcome) for outcome in self.outcomes]
        self.names_width = NAMES_FRACTION * self.width if self.across == 1 else 2.4
        panels_width = self.width - row_labels_width(self.names, self.names_width) - 0.1
        self.panel_width = panels_width / self.across - 0.15
        self.panel_titles = [
            fit_text(comparison.label_with(analysis.names), self.panel_width, size=7, most_lines=8)
            for comparison in self.comparisons
        ]

    def _significant_count(self, comparison: Comparison) -> int:
        return int((results_of(self.analysis, comparison)["q_value"] < self.analysis.fdr).sum())

    @property
    def size(self) -> tuple[float, float]:
        row_height = (
            rows_height(len(self.outcomes)) + max(height_of(label, 7) for label in self.panel_titles) + 0.6
        )
        return self.width, row_height * self.down + title_height(
            self.analysis.study, self.title, self.width - 0.2
        )

    def draw(self, figure: Figure) -> None:
        """Draw the panels. The outcomes are named only beside the first of each row."""
        grid = figure.add_gridspec(self.down, self.across)
        for index, (comparison, label) in enumerate(zip(self.comparisons, self.panel_titles, strict=True)):
            ax = figure.add_subplot(grid[index])
            ax.set_title(label, loc="center", size=7)
            label_rows(ax, self.names, self.names_width)
            if index % self.across:
                ax.set_yticks([])
            rows = results_of(self.analysis, comparison).loc[self.outcomes]
            draw_ratios(ax, rows, self.analysis.fdr, axis_limits([rows]))
            set_ratio_ticks(ax, self.panel_width)
        figure.suptitle(wrapped_title(self.analysis.study, self.title, self.width - 0.2))


def outcomes_by_odds_ratio(analysis: Analysis, comparison: Comparison) -> list[str]:
    """Return the outcomes, from the largest odds ratio to the smallest."""
    estimates = results_of(analysis, comparison)["estimate"]
    return list(estimates.sort_values(ascending=False, kind="stable").index)


def axis_limits(tables: Sequence[pd.DataFrame]) -> tuple[float, float]:
    """Return the ends, in log odds, of an axis that holds these rows' intervals and an odds ratio of 1.

    A value beyond LARGEST_LOG_RATIO stretches it no further, and an infinite one only widens its margins.
    """
    values = pd.concat(tables)[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    finite = np.clip(np.append(values[np.isfinite(values)], 0), -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    margin = (0.3 if np.isinf(values).any() else 0.06) * (np.ptp(finite) or 1)
    return finite.min() - margin, finite.max() + margin


def draw_ratios(ax: Axes, rows: pd.DataFrame, fdr: float, limits: tuple[float, float]) -> None:
    """Draw each row's odds ratio and interval, on an axis with these ends in log odds."""
    log_ratios = rows[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    log_estimate, log_lower, log_upper = log_ratios.T
    left, right = limits
    inset = 0.025 * (right - left)  # keeps an arrow inside the axes
    estimate, lower, upper = np.exp(np.clip(log_ratios, left + inset, right - inset)).T
    y = np.arange(len(rows))
    is_significant = (rows["q_value"] < fdr).to_numpy()

    ax.set(xscale="log", xlim=np.exp([left, right]), xlabel="Odds ratio (95% CI)")
    ax.axvline(1, color=style.GREY, linewidth=0.6, linestyle="--")
    if len(rows) > 12:  # faint lines lead the eye from a name to its point
        ax.hlines(y, *np.exp([left, right]), color="#EEEEEE", linewidth=0.4, zorder=0)
    looks = ((~is_significant, style.BLUE, "white"), (is_significant, style.VERMILION, style.VERMILION))
    for is_chosen, colour, fill in looks:
        ax.hlines(y[is_chosen], lower[is_chosen], upper[is_chosen], color=colour)
        has_point = is_chosen & (log_estimate > left) & (log_estimate < right)
        ax.plot(estimate[has_point], y[has_point], "o", color=colour, markerfacecolor=fill)
        for end, is_cut, arrow in ((lower, log_lower < left, "<"), (upper, log_upper > right, ">")):
            has_arrow = is_chosen & is_cut
            ax.plot(end[has_arrow], y[has_arrow], arrow, color=colour, markerfacecolor=fill)
    for row in y[np.isnan(log_ratios).all(axis=1)]:
        ax.text(
            0.02, row, "no result", color=style.GREY, size=6, va="center", transform=ax.get_yaxis_transform()
        )


def set_ratio_ticks(ax: Axes, inches: float) -> None:
    """Mark round odds ratios, as many as have room on an axis so long."""
    ax.xaxis.set_major_locator(FixedLocator(_ticks(*ax.get_xlim(), inches)))
    ax.xaxis.set_minor_locator(FixedLocator([10.0**power for power in range(-4, 5)]))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", bottom=True, length=2.5)
    ax.xaxis.set_major_formatter("{x:.10g}")


def _ticks(low: float, high: float, inches: float = style.COLUMN) -> list[float]:
    """Return the finest series of round ratios whose labels do not touch."""
    choices: list[np.ndarray] = []
    if high / low < 2.5:  # so narrow a range is nearly linear
        locators = [MaxNLocator(most, steps=[1, 2, 5, 10]) for most in (4, 3, 2)]
        choices += [np.array(locator.tick_values(low, high)) for locator in locators]
    # The ticks within a decade, and the number of decades from one such run to the next.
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
