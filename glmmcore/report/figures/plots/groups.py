"""The figure that papers print: every cell type by group, or along a number."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import expit

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.composition import grouping
from glmmcore.abundance.study import DONOR, Covariate
from glmmcore.errors import DataError
from glmmcore.reading.text.spelling import counted
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import group_pages, panels_across, q_values, question
from glmmcore.report.figures.plots.common import heading, jitter, say_empty
from glmmcore.report.prose import numbers

MOST_WRITTEN = 4  # levels, above which a star stands for each q < 0.05
BESIDE = 0.3  # how far the model's share stands to the right of its level


def plot_groups(
    analysis: Analysis,
    covariate: str | None = None,
    outcomes: Sequence[str] | None = None,
    page: int = 1,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each cell type: its share in every sample, with the model's share and 95% interval.

    A donor's samples are joined. The types with findings come first, and many types take several pages.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
    covariate
        The column to draw them by. By default, the first that is not a number of donors, such as age.
    outcomes
        The names of the outcomes to draw, in place of a page.
    page
        Which page to draw, from 1.
    figure
        A figure to draw on. By default, a new one is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_groups
    >>> plot_groups(simulated_analysis(), "group").axes[0].get_title("left")
    'B'
    """
    coded = question(analysis) if covariate is None else analysis.covariate(covariate)
    if coded is None:
        raise DataError("The analysis has no covariates, so there are no groups to draw.")
    pages, which = group_pages(analysis, coded), ""
    if outcomes is not None:
        names = [
            analysis.outcome(name).name for name in ([outcomes] if isinstance(outcomes, str) else outcomes)
        ]
    elif page in range(1, len(pages) + 1):
        names, which = pages[page - 1], f", page {page} of {len(pages)}" * (len(pages) > 1)
    else:
        raise DataError(f"page={page!r} must be from 1 to {len(pages)}.")
    if not names:
        raise DataError("Name at least one outcome.")
    with rc_context(style.STYLE):
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=groups_size(coded, len(names)), dpi=150, layout="constrained")
        _draw(figure, analysis, coded, names)
        figure.suptitle(heading(analysis.study, style.plain(f"By {coded.name}{which}")))
    return figure


def _label_lines(covariate: Covariate, across: int) -> tuple[list[str], bool]:
    """The levels' names, and whether they are too long to stand side by side."""
    names = [style.plain(level, 24) for level in covariate.levels]
    inches = (_width(covariate, across) / across - 0.4) / max(len(names), 1)
    return names, max([*map(len, names), 8]) * 0.052 > inches


def _across(covariate: Covariate, panels: int) -> int:
    """As few as keep the number of rows, so that the last row is not nearly empty."""
    return math.ceil(panels / math.ceil(panels / panels_across(covariate)))


def _width(covariate: Covariate, across: int) -> float:
    return max(style.WIDE * across / panels_across(covariate), style.COLUMN)


def groups_size(covariate: Covariate, panels: int) -> tuple[float, float]:
    across = _across(covariate, panels)
    names, is_turned = _label_lines(covariate, across)
    below = 0.036 * (max(map(len, names)) + 9) if names and is_turned else 0.3
    return _width(covariate, across), (1.3 if panels > 1 else 1.9) * math.ceil(panels / across) + below + 0.7


def _draw(figure: Figure, analysis: Analysis, covariate: Covariate, names: list[str]) -> None:
    across, q_of = _across(covariate, len(names)), q_values(analysis, covariate)
    grid, colouring = figure.add_gridspec(math.ceil(len(names) / across), across), grouping(analysis.study)
    if covariate.levels or not (
        colouring and colouring.varies_by == "donor" and len(colouring.levels) <= len(style.GROUPS)
    ):
        colouring = None
    level_of = (
        colouring and analysis.study.cells.groupby(DONOR, observed=True)[colouring.column].first().cat.codes
    )
    same_base = len({analysis.outcome(name).base for name in names}) == 1
    # Against a reference or within a parent, types can have different samples, and so each its own n.
    panels = {name: analysis.shares(analysis.outcome(name), covariate) for name in names}
    has_one_n = len({tuple(each.index) for each in panels.values()}) == 1
    for at, (name, points) in enumerate(panels.items()):
        ax = figure.add_subplot(grid[at])
        ax.set_title(
            textwrap.fill(style.plain(name, 60), int(_width(covariate, across) / across * 14)), size=7
        )
        if points.empty:
            say_empty(ax, "No cells")
            continue
        points = points.assign(share=100 * points["events"] / points["cells"])
        curve = analysis.curve(name, covariate)
        fit = 100 * expit(curve[["estimate", "lower", "upper"]].to_numpy().T)
        top = _share_axis(ax, points["share"].max(), fit)
        is_lowest = at + across >= len(names) or not has_one_n
        if covariate.levels:
            _by_level(ax, points, curve["at"].to_numpy(), fit, top)
            _label_levels(ax, covariate, points, across, is_lowest)
        else:
            _along_number(ax, points, curve["at"].to_numpy(), fit, level_of)
            ax.set_xlabel(style.plain(covariate.name, 24) if is_lowest else "")
        _write_q_values(ax, covariate, q_of.get(name, {}), "q" if len(analysis.outcomes) > 1 else "p")
    base = analysis.outcome(names[0]).base
    figure.supylabel(
        style.plain(f"Share of {base} (%)") if same_base and len(base) < 30 else "Share (%)", size=7
    )
    _legend(figure, analysis, covariate, colouring, len(panels[names[0]].index.unique()))


def _share_axis(ax: Axes, highest: float, fit: np.ndarray) -> float:
    """A wide interval may stretch the axis a little, but must not flatten the samples."""
    highest = max(np.nanmax([highest, *fit[0]]), 0) or np.nanmax([0, *fit[2]]) or 1.0
    top = min(np.nanmax([highest, *fit[2]]), 1.4 * highest)
    ax.set_ylim(-0.05 * top, 1.22 * top)
    ax.set_yticks(
        [
            each
            for each in MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(0, top)
            if each <= min(1.1 * top, 100)
        ]
    )
    ax.yaxis.set_major_formatter("{x:.10g}")
    ax.spines["left"].set_bounds(0, min(1.1 * top, 100))
    ax.tick_params(labelsize=6)
    return top


def _join_donors(ax: Axes, points: pd.DataFrame, x: np.ndarray, colours: np.ndarray | None = None) -> None:
    """Several samples of a donor at one value are joined at their mean."""
    table = pd.DataFrame(
        {
            "donor": points.index.get_level_values(0),
            "value": points["value"].to_numpy(),
            "x": x,
            "y": points["share"].to_numpy(),
        }
    )
    means = (
        table.assign(row=range(len(x)))
        .groupby(["donor", "value"], observed=True)
        .agg({"x": "mean", "y": "mean", "row": "first"})
    )
    lines = [
        each
        for each in np.split(means.to_numpy(), np.flatnonzero(np.diff(means.index.codes[0])) + 1)
        if len(each) > 1
    ]
    own = style.GREY if colours is None else [colours[int(each[0, 2])] for each in lines]
    alpha = 0.45 if len(lines) < 25 else 0.22
    ax.add_collection(
        LineCollection([each[:, :2] for each in lines], colors=own, linewidths=0.4, alpha=alpha, zorder=1),
        autolim=False,
    )


def _points(ax: Axes, x: np.ndarray, points: pd.DataFrame, colours: np.ndarray) -> None:
    size = 3 if len(x) < 40 else 2 if len(x) < 300 else 1.2
    for colour in dict.fromkeys(colours):  # points of one colour are drawn much faster
        own = x[colours == colour], points["share"].to_numpy()[colours == colour]
        ax.plot(*own, "o", color=colour, markersize=size, markeredgewidth=0, alpha=0.85, zorder=2)


def _by_level(ax: Axes, points: pd.DataFrame, at: np.ndarray, fit: np.ndarray, top: float) -> None:
    codes = points["value"].cat.codes.to_numpy()
    x = codes - 0.08 + 0.36 * jitter(pd.factorize(points.index.get_level_values(0))[0])
    _join_donors(ax, points, x)
    _points(ax, x, points, np.array(style.GROUPS)[codes % len(style.GROUPS)])
    ax.vlines(at + BESIDE, fit[1], np.minimum(fit[2], top), color="black", linewidth=0.8, zorder=3)
    ax.plot(at + BESIDE, fit[0], "D", color="black", markersize=2.6, zorder=4)
    ax.plot(
        (at + BESIDE)[fit[2] > top],
        np.full(np.sum(fit[2] > top), top),
        marker="^",
        linestyle="",
        color="black",
        markersize=2.2,
        markerfacecolor="white",
        markeredgewidth=0.6,
        zorder=4,
    )


def _along_number(
    ax: Axes, points: pd.DataFrame, at: np.ndarray, fit: np.ndarray, level_of: pd.Series | None
) -> None:
    x, donors = points["value"].to_numpy(), points.index.get_level_values(0)
    colours = np.full(len(x), style.BLUE) if level_of is None else np.array(style.GROUPS)[level_of[donors]]
    _join_donors(ax, points.assign(value=x.round(9)), x, colours)
    _points(ax, x, points, colours)
    ax.plot(at, fit[0], color="black", linewidth=1, zorder=4)
    ax.fill_between(
        at,
        fit[1],
        np.minimum(fit[2], ax.get_ylim()[1] / 1.16),
        color="black",
        alpha=0.13,
        linewidth=0,
        zorder=3,
    )
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=bool(np.allclose(x, x.round()))))


def _label_levels(ax: Axes, covariate: Covariate, points: pd.DataFrame, across: int, is_shown: bool) -> None:
    (names, is_turned), sizes = _label_lines(covariate, across), points["value"].value_counts(sort=False)
    # Repeated samples are not independent, so their donors are counted too.
    donors = points.reset_index().groupby("value", observed=False)[DONOR].nunique()
    is_repeated, labels = (sizes > donors).any(), []
    for name, size, count in zip(names, sizes, donors, strict=True):
        parts = [f"n = {size}", *[counted(count, "donor")] * bool(is_repeated)]
        labels.append(f"{name} ({', '.join(parts)})" if is_turned else "\n".join([name, *parts]))
    turn: dict[str, Any] = (
        {"rotation": 45 if len(names) < 15 else 90, "ha": "right", "va": "center", "rotation_mode": "anchor"}
        if is_turned
        else {}
    )
    ax.set_xticks(range(len(names)), labels if is_shown else [""] * len(names), **turn)
    ax.set_xlim(-0.5, len(names) - 0.45)


def _write_q_values(ax: Axes, covariate: Covariate, q_of: dict[str | None, float], letter: str) -> None:
    for level, q_value in q_of.items():
        is_clear, text = q_value < SIGNIFICANCE, numbers.p_value(q_value, digits=1)
        text = f"{letter} {text}" if text[0] == "<" else f"{letter} = {text}"
        if len(covariate.levels) > MOST_WRITTEN:
            text = "*" * is_clear
        x = 0.5 if level is None else (covariate.levels.index(level) + 0.5) / (len(covariate.levels) + 0.05)
        look: dict[str, Any] = {"weight": "bold", "color": "black"} if is_clear else {"color": style.GREY}
        ax.text(
            x, 1, text, transform=ax.transAxes, ha="center", va="top", size=8 if text == "*" else 5.5, **look
        )


def _legend(
    figure: Figure, analysis: Analysis, covariate: Covariate, colouring: Covariate | None, samples: int
) -> None:
    def point(colour: str) -> Line2D:
        return Line2D([], [], marker="o", linestyle="", color=colour, markersize=3)

    entries = [(point(style.GREY), "A sample" if covariate.levels else f"A sample (n = {samples})")]
    if colouring:
        entries += [
            (point(colour), style.plain(level, 24))
            for level, colour in zip(colouring.levels, style.GROUPS, strict=False)
        ]
    if covariate.varies_by != "donor":
        entries.append((Line2D([], [], color=style.GREY, linewidth=0.5), "A donor"))
    entries.append(
        (
            Line2D(
                [], [], color="black", marker="D" if covariate.levels else "", markersize=2.6, linewidth=0.8
            ),
            "Model, with 95% interval",
        )
    )
    if covariate.levels:
        letter, reference = "q" if len(analysis.outcomes) > 1 else "p", style.plain(covariate.levels[0], 24)
        text = f"* {letter} < {SIGNIFICANCE}" if len(covariate.levels) > MOST_WRITTEN else f"{letter} is"
        entries.append((Line2D([], [], linestyle=""), f"{text} against {reference}"))
    columns = 2 if figure.get_figwidth() < 5 else 5
    figure.legend(*zip(*entries, strict=True), loc="outside lower center", ncols=columns, fontsize=6)
