"""The donor effects: what the covariates leave unexplained."""

from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.report.figures import style
from glmmcore.report.figures.plots.common import available_width, show_message, wrapped_title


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
        effects = _prepare_axes(analysis, outcome, ax)
        if effects is not None:
            rank = np.arange(1, len(effects) + 1)
            half_width = 1.96 * effects["se"]
            ax.axhline(0, color=style.GREY, linewidth=0.6, linestyle="--")
            ax.vlines(
                rank,
                effects["effect"] - half_width,
                effects["effect"] + half_width,
                color=style.SKY,
                linewidth=0.6,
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
        effects = _prepare_axes(analysis, outcome, ax)
        if effects is not None:
            effect = effects["effect"].to_numpy()
            quantiles = np.array(
                [NormalDist().inv_cdf((rank + 0.5) / len(effect)) for rank in range(len(effect))]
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


def _prepare_axes(analysis: Analysis, outcome: str | None, ax: Axes) -> pd.DataFrame | None:
    """Label the axes, and return the donor effects in rising order. If there are none, say why instead."""
    name = analysis.outcome(outcome).name
    ax.set_title(wrapped_title(analysis.study, analysis.names(name), available_width(ax) - 0.6))
    effects = analysis.effects[analysis.effects["outcome"] == name].sort_values("effect")
    if not effects["effect"].any():
        show_message(ax, "Not fitted" if effects.empty else "No variation\nbetween donors")
        return None
    ax.set_ylabel("Donor effect (log odds)")
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return effects
