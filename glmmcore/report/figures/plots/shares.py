"""Each sample's share of an outcome against a covariate, with the fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import Covariate
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import axis_levels, is_linear_scale
from glmmcore.report.figures.lettering import fit_text, width_of
from glmmcore.report.figures.plots.common import (
    available_width,
    jitter,
    proportion_label,
    set_number_ticks,
    show_message,
    wrapped_title,
)
from glmmcore.report.figures.plots.level_axis import LevelLabels, level_labels

Y_AXIS_WIDTH = 0.7  # inches, with its tick labels and title
FIT_OFFSET = 0.36  # how far a group's fitted share stands to the right of its points, in levels


def plot_shares(
    analysis: Analysis, covariate: str, outcome: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each sample's share of an outcome against a covariate, with the fitted share of a typical donor.

    The axis is linear or in log odds, as `figures.scale` says. A share of 0 or 1 is drawn as a triangle.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
    covariate
        The column to draw them against.
    outcome
        The name of an outcome. It may be left out where there is only one.
    ax
        Axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_shares
    >>> ax = plot_shares(simulated_analysis(), "group", "B")
    """
    along = analysis.covariate(covariate)
    chosen = analysis.outcome(outcome)
    points = analysis.shares(chosen, along)
    width = style.figure_width(analysis.config)
    with style.axes(ax, width, 2.3 + labels_height(analysis, along, width)) as ax:
        ax.set_title(
            wrapped_title(analysis.study, analysis.names(chosen.name), available_width(ax) - Y_AXIS_WIDTH)
        )
        if points.empty:
            return show_message(ax, "No cells")
        events = points["events"].to_numpy()
        cells = points["cells"].to_numpy()
        curve = analysis.curve(chosen.name, along)
        log_odds = curve["estimate"].to_numpy()
        modelled = _share(log_odds[np.isfinite(log_odds)])
        if is_linear_scale(analysis.config):
            shares = events / cells
            edges = _linear_axis(ax, np.append(shares, modelled))
        else:
            # A share of 0 has no log odds, so it is drawn where half a cell would be.
            shares = np.clip(events, 0.5, cells - 0.5) / cells
            edges = _logit_axis(ax, np.append(shares, modelled.clip(1e-8, 1 - 1e-8)))

        if along.levels:
            positions = np.array([along.shown_levels.index(level) for level in along.levels])
            x = positions[points["value"].cat.codes] + 0.5 * jitter(np.arange(len(points)))
            colours = np.array([*map(style.colours_of(along).get, points["value"])])
            _draw_group_fits(ax, curve, positions, edges)
        else:
            x = points["value"].to_numpy()
            colours = np.full(len(points), style.BLUE)
            _draw_curve(ax, curve)
            set_number_ticks(ax, x, 4)
        if labels := _level_labels(analysis, along, available_width(ax)):
            labels.put_on(ax)
            ax.set_xlim(-0.5, len(labels.texts) - 0.45)
        _draw_samples(ax, x, shares, colours, is_zero=events == 0, is_one=events == cells)

        y_title = proportion_label(analysis.names, chosen)
        ax.set_xlabel(
            fit_text(analysis.names.of_covariate(along), available_width(ax) - Y_AXIS_WIDTH + 0.2, 7, 3)
        )
        ax.set_ylabel(fit_text(y_title, 1.5, 7) if width_of(y_title, 7) <= 1.5 else "Proportion")
        return ax


def _draw_group_fits(ax: Axes, curve: pd.DataFrame, positions: np.ndarray, edges: np.ndarray) -> None:
    """Draw each group's fitted share and interval. `positions` has each level's place on the x axis."""
    x = positions[curve["at"].to_numpy().astype(int)] + FIT_OFFSET
    estimate, lower, upper = curve[["estimate", "lower", "upper"]].to_numpy().T
    # A group with no cells of the type has its fit at the edge of the axis.
    estimate = np.where(np.isinf(estimate), np.clip(estimate, *edges), estimate)
    ax.vlines(x, _share(lower), _share(upper), color="black", linewidth=0.8, zorder=3)
    ax.plot(x, _share(estimate), "D", color="black", markersize=3, zorder=3)


def _draw_curve(ax: Axes, curve: pd.DataFrame) -> None:
    x = curve["at"].to_numpy()
    estimate, lower, upper = curve[["estimate", "lower", "upper"]].to_numpy().T
    ax.plot(x, _share(estimate), color="black", zorder=3)
    ax.fill_between(x, _share(lower), _share(upper), color="black", alpha=0.15, linewidth=0)


def _draw_samples(
    ax: Axes, x: np.ndarray, shares: np.ndarray, colours: np.ndarray, is_zero: np.ndarray, is_one: np.ndarray
) -> None:
    """Draw each sample as a circle, or as a triangle if its share is 0 or 1."""
    size = 3 if len(x) < 200 else 1.6
    for has_marker, marker in ((~is_zero & ~is_one, "o"), (is_zero, "v"), (is_one, "^")):
        for colour in dict.fromkeys(colours):
            rows = has_marker & (colours == colour)
            ax.plot(
                x[rows], shares[rows], marker, color=colour, alpha=0.65, markersize=size, markeredgewidth=0
            )


def labels_height(analysis: Analysis, covariate: Covariate, inches: float) -> float:
    """Return the inches under the axis that a covariate's levels take, in a plot of this width."""
    labels = _level_labels(analysis, covariate, inches)
    return labels.height if labels else 0.1


def _level_labels(analysis: Analysis, covariate: Covariate, inches: float) -> LevelLabels | None:
    levels = axis_levels(covariate)
    names = [analysis.names(level) for level in levels]
    return level_labels(names, (inches - Y_AXIS_WIDTH) / len(names)) if names else None


def _share(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(log_odds, -30, 30)))


def _linear_axis(ax: Axes, shares: np.ndarray) -> np.ndarray:
    """Set an axis from 0 marked in percent, and return the log odds of 0 and 1."""
    top = shares.max() or 0.01
    ticks = [tick for tick in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, top) if tick <= 1.06 * top]
    ax.set_yticks(ticks, [f"{100 * tick:.8g}%" for tick in ticks])
    ax.set_ylim(-0.04 * top, 1.06 * top)
    return np.array([-np.inf, np.inf])


def _logit_axis(ax: Axes, shares: np.ndarray) -> np.ndarray:
    """Set a log-odds axis marked in percent, and return the log odds just inside its ends."""
    log_odds = np.log(shares / (1 - shares))
    span = np.ptp(log_odds) or 1
    ends = np.array([log_odds.min(), log_odds.max()])
    outwards = np.array([-span, span])
    low, high = _share(ends + 0.06 * outwards)
    steps = [1, 2, 5]  # the ticks within a decade
    if span > 6:
        steps = [1]
    elif span > 3.5:
        steps = [1, 3]
    small = [step * 10.0**power for power in range(-9, 0) for step in steps if step * 10.0**power < 0.5]
    ticks = [tick for tick in [*small, 0.5, *(1 - tick for tick in small)] if low <= tick <= high]
    if len(ticks) < 3:
        ticks = [tick for tick in MaxNLocator(4).tick_values(low, high) if low <= tick <= high]
    ax.set(yscale="logit", ylim=(low, high))
    ax.set_yticks(ticks, [f"{100 * tick:.8g}%" for tick in ticks])
    ax.yaxis.set_minor_locator(NullLocator())
    return ends + 0.04 * outwards
