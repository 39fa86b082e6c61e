"""Draws the inside of one panel: each sample's share, a line for each donor, and the model's fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.special import expit

from glmmcore.abundance.analysis import BY, Analysis
from glmmcore.abundance.composition import grouping_covariate
from glmmcore.abundance.study import DONOR, Covariate
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import View, is_linear_scale
from glmmcore.report.figures.plots.common import jitter
from glmmcore.report.figures.plots.groups.share_axis import linear_axis, logit_axis

FIT_OFFSET = 0.3  # how far the model's share stands right of the middle of a strip of points, in strip widths


class _Fit(NamedTuple):
    """The model's shares along the x axis. An interaction has one for each level of the view's `by`."""

    x: np.ndarray
    percentages: np.ndarray  # three rows: the estimate, and its lower and upper limits
    colour: str


def colouring_covariate(analysis: Analysis, view: View) -> Covariate | None:
    """Return the covariate that colours the points, if it is another than the one on the x axis.

    That is an interaction's second covariate; or along a number, the donors' group if the question has one.
    """
    if view.by:
        return view.by
    group = None if view.along.shown_levels else grouping_covariate(analysis.study)
    if group is None or group.varies_by != "donor" or group not in analysis.study.question_covariates:
        return None
    return group if len(group.levels) <= len(style.GROUPS) else None


def draw_panel(ax: Axes, analysis: Analysis, view: View, outcome: str, points: pd.DataFrame) -> None:
    """Set the axis of percentages, and draw one outcome's points and fit."""
    points = points.assign(percent=100 * points["events"] / points["cells"])
    fits = _fits(analysis, view, outcome)
    observed = points["percent"].to_numpy()
    modelled = np.hstack([fit.percentages for fit in fits])
    if is_linear_scale(analysis.config):
        y_limits = linear_axis(ax, observed, modelled)
    else:
        y_limits = logit_axis(ax, observed, modelled, points["cells"].median())
    colours = _point_colours(analysis, view, points)
    if view.along.shown_levels:
        _draw_by_level(ax, view, points, colours, fits, y_limits)
    else:
        _draw_along_number(ax, view, points, colours, fits, y_limits)


def _fits(analysis: Analysis, view: View, outcome: str) -> list[_Fit]:
    """Return the model's one line in black, or for an interaction a coloured line for each level."""
    curve = analysis.curve(outcome, view.name)
    lines = [(curve, "black")]
    if view.by:
        lines = [
            (curve[curve["level"] == level], colour) for level, colour in style.colours_of(view.by).items()
        ]
    along = view.along
    fits = []
    for rows, colour in lines:
        x = rows["at"].to_numpy()
        if along.shown_levels:  # from the model's order of the levels to the figure's
            x = np.array([along.shown_levels.index(along.levels[int(code)]) for code in x])
        log_odds = rows[["estimate", "lower", "upper"]].to_numpy().T
        fits.append(_Fit(x, 100 * expit(log_odds), colour))
    return fits


def _point_colours(analysis: Analysis, view: View, points: pd.DataFrame) -> np.ndarray:
    """Return each point's colour: by `colouring_covariate`, or else by its level on the x axis, or blue."""
    colouring = colouring_covariate(analysis, view)
    if view.by:
        levels = points.index.get_level_values(BY)
    elif colouring:
        donor_levels = analysis.study.cells.groupby(DONOR, observed=True)[colouring.column].first()
        levels = donor_levels[points.index.get_level_values(0)]
    elif view.along.shown_levels:
        levels = points["value"]
    else:
        return np.full(len(points), style.BLUE)
    colours = style.colours_of(colouring or view.along)
    return np.array([colours.get(level) for level in levels])


def _donor_jitter(points: pd.DataFrame) -> np.ndarray:
    """Return a shift from −½ to ½ for each point. All of a donor's points have the same one."""
    donor_codes, _ = pd.factorize(points.index.get_level_values(0))
    return jitter(donor_codes)


def _draw_by_level(
    ax: Axes,
    view: View,
    points: pd.DataFrame,
    colours: np.ndarray,
    fits: list[_Fit],
    y_limits: tuple[float, float],
) -> None:
    """Draw a strip of points for each group, and beside it the model's share with its interval."""
    strip_width = 0.9 / len(fits) if view.by else 1.0
    strip_offsets = (np.arange(len(fits)) - (len(fits) - 1) / 2) * strip_width
    x = pd.Index(view.along.shown_levels).get_indexer(points["value"]).astype(float)
    if view.by:
        x += strip_offsets[pd.Index(view.by.shown_levels).get_indexer(points.index.get_level_values(BY))]
    x += strip_width * (0.36 * _donor_jitter(points) - 0.08)
    _draw_donor_lines(ax, points, x, colours if view.by else None)
    _draw_points(ax, x, points["percent"].to_numpy(), colours)
    for fit, offset in zip(fits, strip_offsets, strict=True):
        _draw_estimates(ax, fit.x + offset + FIT_OFFSET * strip_width, fit.percentages, y_limits)


def _draw_estimates(ax: Axes, x: np.ndarray, percentages: np.ndarray, y_limits: tuple[float, float]) -> None:
    """Draw each estimate as a diamond on its interval. An interval that is cut short ends in a triangle."""
    estimate, lower, upper = percentages
    bottom, top = y_limits
    ax.vlines(x, np.maximum(lower, bottom), np.minimum(upper, top), "black", linewidth=0.7, zorder=3)
    ax.plot(x, estimate, "D", color="black", markersize=2, zorder=4)
    for limit, is_cut, marker in ((bottom, lower < bottom - 1e-9, "v"), (top, upper > top + 1e-9, "^")):
        if is_cut.any():
            ax.plot(x[is_cut], [limit] * is_cut.sum(), f"k{marker}", ms=2.2, mfc="white", mew=0.5, zorder=4)


def _draw_along_number(
    ax: Axes,
    view: View,
    points: pd.DataFrame,
    colours: np.ndarray,
    fits: list[_Fit],
    y_limits: tuple[float, float],
) -> None:
    """Draw the points at their values, under each fitted curve and its confidence band."""
    values = points["value"].to_numpy()
    x = values + 0.3 * _donor_jitter(points) if view.along.is_trend else values
    _draw_donor_lines(ax, points.assign(value=values.round(9)), x, colours)
    _draw_points(ax, x, points["percent"].to_numpy(), colours)
    for fit in fits:
        estimate, lower, upper = fit.percentages
        lower, upper = np.clip([lower, upper], *y_limits)
        ax.plot(fit.x, estimate, color=fit.colour, linewidth=1, zorder=4)
        ax.fill_between(fit.x, lower, upper, color=fit.colour, alpha=0.15, linewidth=0, zorder=3)


def _draw_donor_lines(ax: Axes, points: pd.DataFrame, x: np.ndarray, colours: np.ndarray | None) -> None:
    """Join each donor's samples, in the points' `colours` or else in grey.

    Several samples of a donor at one value are joined at their mean.
    """
    table = pd.DataFrame({"line": points.index.get_level_values(0), "value": points["value"].to_numpy()})
    table = table.assign(x=x, y=points["percent"].to_numpy(), point=range(len(x)))
    if BY in points.index.names:  # a donor then has a line in each of its levels
        table["line"] = table.groupby(["line", points.index.get_level_values(BY)], observed=True).ngroup()
    vertices = table.groupby(["line", "value"], observed=True).agg(
        {"x": "mean", "y": "mean", "point": "first"}
    )

    # Each line is an array with the columns x, y and point.
    line_starts = np.flatnonzero(np.diff(vertices.index.codes[0])) + 1
    lines = np.split(vertices.to_numpy(), line_starts)
    lines = [line[line[:, 0].argsort()] for line in lines if len(line) > 1]
    collection = LineCollection(
        [line[:, :2] for line in lines],
        colors=style.GREY if colours is None else [colours[int(line[0, 2])] for line in lines],
        linewidths=0.35,
        alpha=0.45 if len(lines) < 25 else 0.22,
        zorder=1,
    )
    ax.add_collection(collection, autolim=False)


def _draw_points(ax: Axes, x: np.ndarray, y: np.ndarray, colours: np.ndarray) -> None:
    """Draw the samples, smaller the more they are. One call for each colour is much faster than a scatter."""
    size = 1.0
    if len(x) < 40:
        size = 2.6
    elif len(x) < 300:
        size = 1.7
    for colour in dict.fromkeys(colours):
        rows = colours == colour
        ax.plot(x[rows], y[rows], "o", color=colour, markersize=size, markeredgewidth=0, alpha=0.85, zorder=2)
