"""Where in the embedding the cells change, and in which labels."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.errors import DataError, nearest
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import state_terms
from glmmcore.report.figures.plots.common import colour_limit, heading, jitter, label_rows, rows_height
from glmmcore.report.figures.plots.forest import ratio_ticks
from glmmcore.report.prose.comparisons import label_of

MAP_SIZE = style.COLUMN, 3.6
MOST_NUMBERED = 12  # regions


def _points(analysis: Analysis, term: str | None) -> tuple[pd.DataFrame, Comparison]:
    """The cells that are drawn, with their effect for a round step."""
    if analysis.states is None:
        raise DataError("The analysis has no neighbourhoods to draw. Set `neighbourhoods` in its config.")
    known = state_terms(analysis)
    if (term := term or known[0]) not in known:
        raise DataError(f"The question has no term {term!r}. Nearest: {nearest(term, known)}.")
    cells = analysis.cell_effects
    points = analysis.states.points
    comparison = analysis.of_states(term)
    own = cells[cells["term"] == term].iloc[points["row"]]
    return points.assign(
        effect=comparison.scale * own["estimate"].to_numpy(), region=own["region"].to_numpy()
    ), comparison


def _axis_name(comparison: Comparison) -> str:
    return "Largest odds ratio along the curve" if comparison.is_curve else "Local odds ratio"


def plot_neighbourhoods(analysis: Analysis, term: str | None = None, ax: Axes | None = None) -> Axes:
    """A map of up to 20,000 cells, coloured by their local effect. Those in no region are pale.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` or `load` returned, for a study with `neighbourhoods`.
    term
        As `cell_effects` spells it. By default, the first of the question.
    ax
        Axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.abundance import analyse
    >>> from glmmcore.examples import simulated_cells
    >>> from glmmcore.report import plot_neighbourhoods
    >>> result = analyse(simulated_cells(), donor="donor", covariates="group", neighbourhoods=True)
    >>> ax = plot_neighbourhoods(result)
    """
    points, comparison = _points(analysis, term)
    limit = colour_limit(np.nan_to_num(points["effect"].abs().quantile(0.99)))
    scale = ScalarMappable(Normalize(-limit, limit), colormaps["coolwarm"].with_extremes(bad=style.PALE))
    points = points.sort_values("region", key=lambda names: names != "", kind="stable")  # regions on top
    colours, is_outside = (
        np.array(scale.to_rgba(points["effect"].to_numpy())),
        (points["region"] == "").to_numpy(),
    )
    colours[is_outside, :3] = 0.3 * colours[is_outside, :3] + 0.7 * 0.87
    with style.axes(ax, *MAP_SIZE) as ax:
        size = np.clip(15_000 / len(points), 1, 6)
        ax.scatter(points["x"], points["y"], size, colours, linewidths=0, rasterized=True)
        middles = points[points["region"] != ""].groupby("region")[["x", "y"]].median()
        for name in [each for each in analysis.regions["region"] if each in middles.index][:MOST_NUMBERED]:
            outline = [withStroke(linewidth=2, foreground="white")]
            ax.text(
                middles["x"][name],
                middles["y"][name],
                name.split()[-1],
                ha="center",
                va="center",
                weight="bold",
                path_effects=outline,
            )
        name = style.plain(points["map"].iloc[0] or "The embedding's main axis")
        ax.set(xticks=[], yticks=[], xlabel=f"{name} 1", ylabel=f"{name} 2")
        ax.set_title(style.wrapped(heading(analysis.study, label_of(comparison)), 56, 3))
        bar = ax.figure.colorbar(scale, ax=ax, location="bottom", extend="both", shrink=0.6, pad=0.02)
        bar.set_ticks([-limit, 0, limit], labels=[f"{np.exp(each):.3g}" for each in (-limit, 0, limit)])
        bar.set_label(f"{_axis_name(comparison)} (pale: in no region)", size=6)
        return ax


def by_label_size(analysis: Analysis) -> tuple[float, float]:
    assert analysis.states
    return style.COLUMN, rows_height(analysis.states.points["label"].nunique()) + 1.0


def plot_by_label(analysis: Analysis, term: str, ax: Axes) -> None:
    points, comparison = _points(analysis, term)
    order = points.groupby("label", observed=True)["effect"].median().sort_values(ascending=False).index
    rows = pd.Index(list(order)).get_indexer(points["label"]) + 0.7 * jitter(np.arange(len(points)))
    is_found = (points["region"] != "").to_numpy()
    higher = "In a region" if comparison.is_curve else "In a region: higher"
    sides = {
        "In no region": (~is_found, "#BBBBBB"),
        "In a region: lower": (is_found & (points["effect"] < 0), style.BLUE),
        higher: (is_found & (points["effect"] > 0), style.VERMILION),
    }
    for name, (own, colour) in sides.items():
        if own.any():
            ax.scatter(
                np.exp(points["effect"][own]),
                rows[own],
                1.5,
                colour,
                linewidths=0,
                rasterized=True,
                label=name,
            )
    ax.axvline(1, color=style.GREY, linewidth=0.6, linestyle="--")
    ax.set(xscale="log", xlabel=f"{_axis_name(comparison)} of each cell")
    ratio_ticks(ax)
    label_rows(ax, [style.plain(in_words(each), 30) for each in order])
    ax.figure.suptitle(style.wrapped(heading(analysis.study, label_of(comparison)), 56, 3))
    ax.figure.legend(loc="outside lower center", ncols=3, fontsize=6, markerscale=3, handletextpad=0.1)
