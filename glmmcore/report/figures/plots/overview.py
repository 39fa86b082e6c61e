"""A heat map of every comparison's odds ratio in every cell type. Lengths are in inches."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from glmmcore.abundance.analysis import Analysis
from glmmcore.report import numbers
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import odds_ratio_comparisons, results_of
from glmmcore.report.figures.plots.common import (
    available_width,
    label_rows,
    row_labels_width,
    rows_height,
    show_message,
    why_no_odds_ratios,
    with_labels_note,
)
from glmmcore.report.figures.plots.level_axis import LevelLabels, level_labels

NAMES_FRACTION = 0.48  # the most of the width that the types' names take
COLOUR_BAR_WIDTH = 0.95  # with its labels
NARROWEST_COLUMN = 0.14  # that still has room for an upright label


def overview_size(analysis: Analysis) -> tuple[float, float]:
    """Return the figure's size. Many comparisons need two columns of a journal, or even more."""
    width = style.figure_width(analysis.config)
    columns = len(odds_ratio_comparisons(analysis))
    if not columns:
        return width, 0.8
    if _tiles_width(analysis, width) < NARROWEST_COLUMN * columns:
        width = style.WIDE + max(NARROWEST_COLUMN * columns - _tiles_width(analysis, style.WIDE), 0)
    return width, max(rows_height(len(analysis.outcomes)), 1) + _column_labels(analysis, width).height + 0.5


def _names_width(inches: float) -> float:
    return NAMES_FRACTION * min(inches, style.WIDE)


def _tiles_width(analysis: Analysis, inches: float) -> float:
    names = [analysis.names(outcome.name) for outcome in analysis.outcomes]
    return inches - row_labels_width(names, _names_width(inches)) - COLOUR_BAR_WIDTH - 0.05 * inches


def _column_labels(analysis: Analysis, inches: float) -> LevelLabels:
    labels = [
        comparison.label_with(analysis.names) for comparison in odds_ratio_comparisons(analysis).values()
    ]
    return level_labels(labels, _tiles_width(analysis, inches) / len(labels))


def plot_overview(analysis: Analysis, ax: Axes | None = None) -> Axes:
    """A heat map of odds ratios, with a row for each outcome and a column for each comparison.

    A dot marks a significant result, and a grey tile has no result.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
    ax
        Axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_overview
    >>> ax = plot_overview(simulated_analysis())
    """
    asked = odds_ratio_comparisons(analysis).values()
    outcomes = [outcome.name for outcome in analysis.outcomes]
    with style.axes(ax, *overview_size(analysis)) as ax:
        ax.set_title(with_labels_note(analysis.study, f"Dots: q < {analysis.fdr:g}"), loc="right")
        if not asked:
            return show_message(ax, why_no_odds_ratios(analysis))
        tables = [results_of(analysis, comparison).loc[outcomes] for comparison in asked]
        estimate = np.column_stack([rows["estimate"] for rows in tables])
        q_value = np.column_stack([rows["q_value"] for rows in tables])
        # A few huge effects must not leave all the others white.
        magnitudes = np.abs(estimate[np.isfinite(estimate)])
        limit = (np.quantile(magnitudes, 0.95) if magnitudes.size else 0) or 1
        colours = colormaps["RdBu_r"].with_extremes(bad=style.LIGHT_GREY)
        tiles = ax.pcolormesh(
            np.arange(len(asked) + 1) - 0.5,
            np.arange(len(outcomes) + 1) - 0.5,
            np.clip(estimate, -limit, limit),
            cmap=colours,
            vmin=-limit,
            vmax=limit,
            edgecolors="white",
            linewidth=0.3,
        )
        rows, columns = np.nonzero(q_value < analysis.fdr)
        ax.plot(
            columns, rows, "o", color="black", markeredgecolor="white", markeredgewidth=0.6, markersize=3.5
        )
        label_rows(ax, [analysis.names(name) for name in outcomes], _names_width(available_width(ax)))
        _column_labels(analysis, available_width(ax)).put_on(ax)
        shrink = min(1, 1.5 / rows_height(len(outcomes)))
        bar = ax.figure.colorbar(
            tiles, ax=ax, label="Odds ratio", extend="both", shrink=shrink, anchor=(0, 1), aspect=12
        )
        bar.set_ticks([-limit, 0, limit], labels=[numbers.odds_ratio(-limit), "1", numbers.odds_ratio(limit)])
        return ax
