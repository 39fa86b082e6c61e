"""Every effect on every cell type at a glance."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from glmmcore.abundance.analysis import Analysis
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import odds_ratios, rows_of
from glmmcore.report.figures.plots.common import heading, label_rows, no_ratios, rows_height, say_empty
from glmmcore.report.prose import numbers
from glmmcore.report.prose.comparisons import label_of


def overview_size(analysis: Analysis) -> tuple[float, float]:
    width = max(style.COLUMN, 2 + 0.2 * len(odds_ratios(analysis)))
    return width, max(rows_height(len(analysis.outcomes)), 1) + 1.9


def plot_overview(analysis: Analysis, ax: Axes | None = None) -> Axes:
    """Odds ratios as colours, outcomes by comparisons. A dot marks a finding; grey is no result.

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
    asked = odds_ratios(analysis).values()
    labels = [label_of(comparison) for comparison in asked]
    outcomes = [outcome.name for outcome in analysis.outcomes]
    with style.axes(ax, *overview_size(analysis)) as ax:
        ax.set_title(heading(analysis.study, f"Dots: q < {analysis.fdr:g}"), loc="right")
        if not labels:
            return say_empty(ax, no_ratios(analysis))
        tables = [rows_of(analysis, comparison).loc[outcomes] for comparison in asked]
        estimate = np.column_stack([rows["estimate"] for rows in tables])
        q_value = np.column_stack([rows["q_value"] for rows in tables])
        # A few huge effects must not leave all the others white.
        sizes = np.abs(estimate[np.isfinite(estimate)])
        limit = (np.quantile(sizes, 0.95) if sizes.size else 0) or 1
        colours = colormaps["RdBu_r"].with_extremes(bad="#BBBBBB")
        tiles = ax.pcolormesh(
            np.arange(len(labels) + 1) - 0.5,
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
        label_rows(ax, [style.plain(in_words(name), 32) for name in outcomes])
        ax.set_xticks(
            range(len(labels)), [style.wrapped(label, 32, 3) for label in labels], rotation=90, size=6
        )
        shrink = min(1, 1.5 / rows_height(len(outcomes)))
        bar = ax.figure.colorbar(
            tiles, ax=ax, label="Odds ratio", extend="both", shrink=shrink, anchor=(0, 1), aspect=12
        )
        bar.set_ticks([-limit, 0, limit], labels=[numbers.odds_ratio(-limit), "1", numbers.odds_ratio(limit)])
        return ax
