"""Each sample's share of an outcome against a covariate, with the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.figures import style
from glmmcore.report.figures.plots.common import heading, jitter, mark_number, say_empty


def plot_shares(
    analysis: Analysis, covariate: str, outcome: str | None = None, ax: Axes | None = None
) -> Axes:
    """Shares on a log-odds scale, and the fit for a typical donor. A share of 0 or 1 is a triangle.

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
    with style.axes(ax, style.COLUMN, 2.4) as ax:
        ax.set_title(heading(analysis.study, style.plain(chosen.name)))
        if points.empty:
            return say_empty(ax, "No cells")
        events, cells = points["events"].to_numpy(), points["cells"].to_numpy()
        # A share of 0 has no log odds, so it is drawn where half a cell would be.
        share = np.clip(events, 0.5, cells - 0.5) / cells
        curve = analysis.curve(chosen.name, coded)
        at, (fit, lower, upper) = curve["at"].to_numpy(), curve[["estimate", "lower", "upper"]].to_numpy().T
        edges = _share_axis(ax, np.append(share, _share(fit[np.isfinite(fit)]).clip(1e-8, 1 - 1e-8)))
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
            _label_levels(ax, coded.shown_levels)
        else:
            x, colours = points["value"].to_numpy(), np.full(len(points), style.BLUE)
            ax.plot(at, _share(fit), color="black", zorder=3)
            ax.fill_between(at, _share(lower), _share(upper), color="black", alpha=0.15, linewidth=0)
            mark_number(ax, coded, x, 4)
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
        of_what = f"Share of {chosen.base}" if len(chosen.base) <= 20 else "Share"
        ax.set(xlabel=style.plain(coded.name, 28), ylabel=style.plain(of_what))
        return ax


def _share(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(log_odds, -30, 30)))


def _share_axis(ax: Axes, shares: np.ndarray) -> np.ndarray:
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


def _label_levels(ax: Axes, levels: list[str]) -> None:
    names = [style.plain(in_words(level), 18) for level in levels]
    ax.set_xticks(range(len(names)), names)
    inches = ax.bbox.width / ax.figure.dpi
    if len(names) * max(map(len, names)) > 14 * inches:
        for label in ax.get_xticklabels():
            label.set(rotation=35 if len(names) < 8 else 90, ha="right", va="center", rotation_mode="anchor")
    ax.set_xlim(-0.6, len(names) - 0.4)
