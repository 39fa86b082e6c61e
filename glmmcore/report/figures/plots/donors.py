"""The donor effects: what the covariates leave unexplained."""

from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.report.figures import style
from glmmcore.report.figures.plots.common import room_of, say_empty, title_of


def plot_donor_effects(analysis: Analysis, outcome: str | None = None, ax: Axes | None = None) -> Axes:
    """Each donor's effect in log odds with its 95% interval, in rising order.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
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
    >>> from glmmcore.report import plot_donor_effects
    >>> ax = plot_donor_effects(simulated_analysis(), "B")
    """
    with style.axes(ax, style.figure_width(analysis.config), 2.4) as ax:
        effects = _effects(analysis, outcome, ax)
        if effects is not None:
            rank, reach = np.arange(1, len(effects) + 1), 1.96 * effects["se"]
            ax.axhline(0, color=style.GREY, linewidth=0.6, linestyle="--")
            ax.vlines(
                rank, effects["effect"] - reach, effects["effect"] + reach, color=style.SKY, linewidth=0.6
            )
            ax.plot(rank, effects["effect"], "o", color=style.BLUE, markersize=2, markeredgewidth=0)
            ax.set_xlabel("Donors, in order")
            ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        return ax


def plot_quantiles(analysis: Analysis, outcome: str | None = None, ax: Axes | None = None) -> Axes:
    """The donor effects against normal quantiles, with the line of their mean and standard deviation.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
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
    >>> from glmmcore.report import plot_quantiles
    >>> ax = plot_quantiles(simulated_analysis(), "B")
    """
    with style.axes(ax, style.figure_width(analysis.config), 2.4) as ax:
        effects = _effects(analysis, outcome, ax)
        if effects is not None:
            effect = effects["effect"].to_numpy()
            quantiles = np.array(
                [NormalDist().inv_cdf((at + 0.5) / len(effect)) for at in range(len(effect))]
            )
            ax.plot(
                quantiles,
                effect.mean() + effect.std(ddof=1) * quantiles,
                color=style.VERMILION,
                linewidth=0.8,
            )
            ax.plot(quantiles, effect, "o", color=style.BLUE, markersize=2.5, markeredgewidth=0)
            ax.set_xlabel("Normal quantile")
        return ax


def _effects(analysis: Analysis, outcome: str | None, ax: Axes) -> pd.DataFrame | None:
    name = analysis.outcome(outcome).name
    ax.set_title(title_of(analysis.study, analysis.names(name), room_of(ax) - 0.6))
    effects = analysis.effects[analysis.effects["outcome"] == name].sort_values("effect")
    if not effects["effect"].any():
        say_empty(ax, "Not fitted" if effects.empty else "No variation\nbetween donors")
        return None
    ax.set_ylabel("Donor effect (log odds)")
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return effects
