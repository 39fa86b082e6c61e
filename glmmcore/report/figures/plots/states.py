"""Plots of the neighbourhoods' results: each cell's local effect on a map, and by the cell's label."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from scipy import ndimage

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.errors import DataError, closest_names
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import map_terms
from glmmcore.report.figures.lettering import fit_text
from glmmcore.report.figures.plots.common import (
    available_width,
    colour_limit,
    jitter,
    label_rows,
    rows_height,
    title_height,
    wrapped_title,
)
from glmmcore.report.figures.plots.forest import set_ratio_ticks

MOST_NUMBERED = 12  # regions; a rule of thumb, since more numbers would hide the map
OUTLINED_FRACTION = 0.9  # the least fraction of a region's drawn cells that its outline holds
GRID = 200  # squares along each side of the map, for the outlines


def _drawn_cells(analysis: Analysis, term: str | None) -> tuple[pd.DataFrame, Comparison]:
    """Return the cells to draw, each with its `region` and `effect` for a round step; and the comparison."""
    if analysis.states is None:
        raise DataError("The analysis has no neighbourhoods to draw. Set `neighbourhoods` in its config.")
    known = map_terms(analysis)
    term = term or known[0]
    if term not in known:
        raise DataError(f"The question has no term {term!r}. Nearest: {closest_names(term, known)}.")
    cells = analysis.cell_effects
    points = analysis.states.points
    comparison = analysis.of_states(term)
    rows = cells[cells["term"] == term].iloc[points["row"]]
    effects = comparison.scale * rows["estimate"].to_numpy()
    return points.assign(effect=effects, region=rows["region"].to_numpy()), comparison


def _axis_name(comparison: Comparison) -> str:
    return "Largest odds ratio along the curve" if comparison.is_curve else "Local odds ratio"


def map_size(analysis: Analysis, term: str) -> tuple[float, float]:
    width = style.figure_width(analysis.config)
    title = title_height(analysis.study, analysis.of_states(term).label_with(analysis.names), width - 0.4)
    return width, 0.75 * width + title + 0.85


def plot_neighbourhoods(analysis: Analysis, term: str | None = None, ax: Axes | None = None) -> Axes:
    """A map of up to 20,000 cells, coloured by their local effect. Those in no region are pale.

    A region's outline holds at least nine in ten of its drawn cells, where they lie densest on the map.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` or `load` returned, for a study with `neighbourhoods`.
    term
        As `cell_effects` spells it. By default, the question's first that has a region, or else its first.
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
    points, comparison = _drawn_cells(analysis, term)
    limit = colour_limit(np.nan_to_num(points["effect"].abs().quantile(0.99)))
    scale = ScalarMappable(Normalize(-limit, limit), colormaps["coolwarm"].with_extremes(bad=style.PALE))
    points = points.sort_values("region", key=lambda names: names != "", kind="stable")  # regions on top
    colours = np.array(scale.to_rgba(points["effect"].to_numpy()))
    is_outside = (points["region"] == "").to_numpy()
    colours[is_outside, :3] = 0.3 * colours[is_outside, :3] + 0.7 * 0.87  # faded towards pale grey
    with style.axes(ax, *map_size(analysis, comparison.term)) as ax:
        size = np.clip(15_000 / len(points), 1, 6) * available_width(ax) / style.COLUMN
        ax.scatter(points["x"], points["y"], size, colours, linewidths=0, rasterized=True)
        drawn = set(points["region"])
        regions = [name for name in analysis.regions["region"] if name in drawn]
        for rank, region in enumerate(regions):
            _outline(ax, points, region, is_numbered=rank < MOST_NUMBERED)
        name = fit_text(points["map"].iloc[0] or "The embedding's main axis", 2, 7)
        ax.set(xticks=[], yticks=[], xlabel=f"{name} 1", ylabel=f"{name} 2")
        ax.set_title(
            wrapped_title(analysis.study, comparison.label_with(analysis.names), available_width(ax) - 0.4)
        )
        shrink = min(2.1 / available_width(ax), 1)
        bar = ax.figure.colorbar(scale, ax=ax, location="bottom", extend="both", shrink=shrink, pad=0.02)
        bar.set_ticks([-limit, 0, limit], labels=[f"{np.exp(tick):.3g}" for tick in (-limit, 0, limit)])
        bar.set_label(f"{_axis_name(comparison)} (pale: in no region)", size=6)
        return ax


def _outline(ax: Axes, points: pd.DataFrame, region: str, is_numbered: bool) -> None:
    """Draw a contour of the density of a region's cells, and put its number in each of its larger parts."""
    coordinates = points[["x", "y"]].to_numpy(dtype=float)
    has_coordinates = np.isfinite(coordinates).all(axis=1)
    is_inside = has_coordinates & (points["region"] == region).to_numpy()
    if not is_inside.any():
        return
    # The margin lets a contour close around cells at the map's edge.
    spans = np.ptp(coordinates[has_coordinates], axis=0)
    spans[spans == 0] = 1
    corner = coordinates[has_coordinates].min(axis=0) - 0.1 * spans
    square_size = 1.2 * spans / GRID
    columns, rows = ((coordinates[is_inside] - corner) // square_size).astype(int).T
    counts = np.zeros((GRID, GRID))
    np.add.at(counts, (rows, columns), 1)
    # Few cells need more smoothing, or each would get a ring of its own.
    density = ndimage.gaussian_filter(counts, np.clip(120 / np.sqrt(is_inside.sum()), 3, 7), mode="constant")
    x, y = (corner + square_size * (np.arange(GRID)[:, None] + 0.5)).T
    level = min(np.quantile(density[rows, columns], 1 - OUTLINED_FRACTION), 0.5 * density.max())
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.contour(x, y, density, [level], colors="black", linewidths=0.6)
    ax.set(**limits)
    if not is_numbered:
        return
    parts, _ = ndimage.label(density >= level)
    sizes = np.bincount(parts[rows, columns])[1:]
    depth = ndimage.distance_transform_edt(parts > 0)  # a number stands as far from the outline as it can
    halo = [withStroke(linewidth=2, foreground="white")]
    for part_number in 1 + np.flatnonzero(sizes >= 0.1 * sizes.max()):
        row, column = ndimage.maximum_position(depth, parts, part_number)
        ax.text(
            x[column], y[row], region.split()[-1], ha="center", va="center", weight="bold", path_effects=halo
        )


def by_label_size(analysis: Analysis, term: str) -> tuple[float, float]:
    assert analysis.states
    width = style.figure_width(analysis.config)
    title = title_height(analysis.study, analysis.of_states(term).label_with(analysis.names), width - 0.2)
    return width, rows_height(analysis.states.points["label"].nunique()) + title + 0.86


def plot_by_label(analysis: Analysis, term: str, ax: Axes) -> None:
    """Draw each cell's local odds ratio, in a row for each label. The largest median comes first."""
    points, comparison = _drawn_cells(analysis, term)
    order = points.groupby("label", observed=True)["effect"].median().sort_values(ascending=False).index
    rows = pd.Index(list(order)).get_indexer(points["label"]) + 0.7 * jitter(np.arange(len(points)))
    is_in_region = (points["region"] != "").to_numpy()
    higher_label = "In a region" if comparison.is_curve else "In a region: higher"
    kinds = {
        "In no region": (~is_in_region, style.LIGHT_GREY),
        "In a region: lower": (is_in_region & (points["effect"] < 0), style.BLUE),
        higher_label: (is_in_region & (points["effect"] > 0), style.VERMILION),
    }
    for name, (is_drawn, colour) in kinds.items():
        if is_drawn.any():
            ax.scatter(
                np.exp(points["effect"][is_drawn]),
                rows[is_drawn],
                1.5,
                colour,
                linewidths=0,
                rasterized=True,
                label=name,
            )
    ax.axvline(1, color=style.GREY, linewidth=0.6, linestyle="--")
    ax.set(xscale="log", xlabel=f"{_axis_name(comparison)} of each cell")
    set_ratio_ticks(ax, 0.5 * available_width(ax))
    label_rows(ax, [analysis.names(label) for label in order], 0.42 * available_width(ax))
    ax.figure.suptitle(
        wrapped_title(analysis.study, comparison.label_with(analysis.names), available_width(ax) - 0.2)
    )
    ax.figure.legend(loc="outside lower center", ncols=3, fontsize=6, markerscale=3, handletextpad=0.1)
