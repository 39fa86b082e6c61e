"""Each sample's share of an outcome against a covariate, with the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import Covariate
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import is_linear
from glmmcore.report.figures.lettering import fitted, width_of
from glmmcore.report.figures.plots.common import (
    jitter,
    mark_number,
    proportion_of,
    room_of,
    say_empty,
    title_of,
)
from glmmcore.report.figures.plots.level_axis import LevelLabels, level_labels

BESIDE = 0.7  # inches: the axis of shares, with its name


def plot_shares(
    analysis: Analysis, covariate: str, outcome: str | None = None, ax: Axes | None = None
) -> Axes:
    """Shares on the scale of `figures.scale`, and a typical donor's fit. A share of 0 or 1 is a triangle.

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
    coded, chosen = analysis.covariate(covariate), analysis.outcome(outcome)
    points = analysis.shares(chosen, coded)
    width = style.figure_width(analysis.config)
    with style.axes(ax, width, 2.3 + labels_height(analysis, coded, width)) as ax:
        ax.set_title(title_of(analysis.study, analysis.names(chosen.name), room_of(ax) - BESIDE))
        if points.empty:
            return say_empty(ax, "No cells")
        events, cells = points["events"].to_numpy(), points["cells"].to_numpy()
        curve = analysis.curve(chosen.name, coded)
        at, (fit, lower, upper) = curve["at"].to_numpy(), curve[["estimate", "lower", "upper"]].to_numpy().T
        modelled = _share(fit[np.isfinite(fit)])
        if is_linear(analysis.config):
            share = events / cells
            edges = _linear_axis(ax, np.append(share, modelled))
        else:
            # A share of 0 has no log odds, so it is drawn where half a cell would be.
            share = np.clip(events, 0.5, cells - 0.5) / cells
            edges = _logit_axis(ax, np.append(share, modelled.clip(1e-8, 1 - 1e-8)))
        if coded.levels:
            places = np.array([coded.shown_levels.index(each) for each in coded.levels])
            at, x = (
                places[at.astype(int)],
                places[points["value"].cat.codes] + 0.5 * jitter(np.arange(len(points))),
            )
            colours = np.array([*map(style.colours_of(coded).get, points["value"])])
            # A group with no cells of the type has its fit at the edge of the axis.
            fit = np.where(np.isinf(fit), np.clip(fit, *edges), fit)
            ax.vlines(at + 0.36, _share(lower), _share(upper), color="black", linewidth=0.8, zorder=3)
            ax.plot(at + 0.36, _share(fit), "D", color="black", markersize=3, zorder=3)
        else:
            x, colours = points["value"].to_numpy(), np.full(len(points), style.BLUE)
            ax.plot(at, _share(fit), color="black", zorder=3)
            ax.fill_between(at, _share(lower), _share(upper), color="black", alpha=0.15, linewidth=0)
            mark_number(ax, x, 4)
        if labels := _level_labels(analysis, coded, room_of(ax)):
            labels.put_on(ax)
            ax.set_xlim(-0.5, len(labels.texts) - 0.45)
        size = 3 if len(points) < 200 else 1.6
        for rows, marker in (
            ((events > 0) & (events < cells), "o"),
            (events == 0, "v"),
            (events == cells, "^"),
        ):
            for colour in dict.fromkeys(colours):
                own = rows & (colours == colour)
                ax.plot(
                    x[own], share[own], marker, color=colour, alpha=0.65, markersize=size, markeredgewidth=0
                )
        of_what = proportion_of(analysis.names, chosen)
        ax.set_xlabel(fitted(analysis.names.of_covariate(coded), room_of(ax) - BESIDE + 0.2, 7, 3))
        ax.set_ylabel(fitted(of_what, 1.5, 7) if width_of(of_what, 7) <= 1.5 else "Proportion")
        return ax


def labels_height(analysis: Analysis, covariate: Covariate, inches: float) -> float:
    """The inches under the axis that a covariate's levels take, in a plot of this width."""
    labels = _level_labels(analysis, covariate, inches)
    return labels.height if labels else 0.1


def _level_labels(analysis: Analysis, covariate: Covariate, inches: float) -> LevelLabels | None:
    levels = covariate.order if covariate.is_trend else covariate.shown_levels
    names = [analysis.names(level) for level in levels]
    return level_labels(names, (inches - BESIDE) / len(names)) if names else None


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
    ends, outwards = np.array([log_odds.min(), log_odds.max()]), np.array([-span, span])
    low, high = _share(ends + 0.06 * outwards)
    steps = [1] if span > 6 else [1, 3] if span > 3.5 else [1, 2, 5]
    small = [step * 10.0**power for power in range(-9, 0) for step in steps if step * 10.0**power < 0.5]
    ticks = [each for each in [*small, 0.5, *(1 - each for each in small)] if low <= each <= high]
    if len(ticks) < 3:
        ticks = [each for each in MaxNLocator(4).tick_values(low, high) if low <= each <= high]
    ax.set(yscale="logit", ylim=(low, high))
    ax.set_yticks(ticks, [f"{100 * each:.8g}%" for each in ticks])
    ax.yaxis.set_minor_locator(NullLocator())
    return ends + 0.04 * outwards
