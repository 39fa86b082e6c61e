"""Odds ratios with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from glmmcore.abundance.analysis import Analysis
from glmmcore.errors import DataError, nearest
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import odds_ratios, rows_of
from glmmcore.report.figures.plots.common import heading, label_rows, no_ratios, rows_height, say_empty
from glmmcore.report.prose.comparisons import label_of

# An interval that runs past this log odds ratio ends in an arrow.
WIDEST = np.log(1e4)
MOST_TICKS = 6  # leaves room for their labels


def plot_forest(
    analysis: Analysis,
    outcome: str | None = None,
    term: str | None = None,
    ax: Axes | None = None,
    order: str | None = None,
) -> Axes:
    """Odds ratios with their 95% intervals. Filled points are findings. A number's are for a round step.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
    outcome
        Draw each of the question's comparisons of this outcome.
    term
        Or draw this term, as the estimates spell it, for every outcome. A term of the question is drawn as
        `comparisons` has it, and may be given by its label there.
    ax
        Axes to draw on. By default, a new figure is made.
    order
        The term by whose odds ratios the outcomes are sorted. By default, `term`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_forest
    >>> ax = plot_forest(simulated_analysis(), term="group[T.treated]")
    """
    asked = odds_ratios(analysis)
    known = {one.term: one for one in analysis.terms if not one.is_curve} | asked
    known = {comparison.label: comparison for comparison in asked.values()} | known
    for name in {term, order} - {None, *known}:
        raise DataError(f"There is no term {name!r} with an odds ratio. Nearest: {nearest(name, known)}.")
    if term is not None and outcome is not None:
        raise DataError("Give `outcome` or `term`, not both.")
    if term is None and outcome is None and len(analysis.outcomes) > 1 and len(asked) == 1:
        [term] = asked
    if term is None:
        title = analysis.outcome(outcome).name
        rows = pd.DataFrame([rows_of(analysis, comparison).loc[title] for comparison in asked.values()])
        names = [style.plain(label_of(comparison), 72) for comparison in asked.values()]
        if len(names) <= 10:
            names = [_on_two_lines(name) for name in names]
    else:
        title = label_of(known[term])
        estimates = rows_of(analysis, known[order or term])["estimate"]
        rows = rows_of(analysis, known[term]).loc[estimates.sort_values(ascending=False, kind="stable").index]
        names = [style.plain(in_words(name), 36) for name in rows.index]
    with style.axes(ax, style.COLUMN, rows_height(len(rows)) + 0.7) as ax:
        ax.set_title(style.wrapped(heading(analysis.study, title), 56, 3), loc="right")
        if rows.empty:
            return say_empty(ax, no_ratios(analysis))
        label_rows(ax, names)
        _draw(ax, rows, analysis.fdr)
        return ax


def _on_two_lines(label: str) -> str:
    joint = next((joint for joint in (" × ", ": ", ", ") if joint in label), " vs ")
    return label.replace(joint, f"{joint.rstrip()}\n", 1) if len(label) > 24 else label


def _draw(ax: Axes, rows: pd.DataFrame, fdr: float) -> None:
    values = rows[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    finite = np.clip(np.append(values[np.isfinite(values)], 0), -WIDEST, WIDEST)
    margin = (0.3 if np.isinf(values).any() else 0.06) * (np.ptp(finite) or 1)
    left, right = finite.min() - margin, finite.max() + margin
    inset = 0.025 * (right - left)
    estimate, lower, upper = np.exp(np.clip(values, left + inset, right - inset)).T
    at, clear = np.arange(len(rows)), (rows["q_value"] < fdr).to_numpy()
    ax.set(xscale="log", xlim=np.exp([left, right]), xlabel="Odds ratio (95% interval)")
    ax.axvline(1, color=style.GREY, linewidth=0.6, linestyle="--")
    if len(rows) > 12:
        ax.hlines(at, *np.exp([left, right]), color="#EEEEEE", linewidth=0.4, zorder=0)
    for chosen, colour, face in ((~clear, style.BLUE, "white"), (clear, style.VERMILION, style.VERMILION)):
        ax.hlines(at[chosen], lower[chosen], upper[chosen], color=colour)
        inside = chosen & (values[:, 0] > left) & (values[:, 0] < right)
        ax.plot(estimate[inside], at[inside], "o", color=colour, markerfacecolor=face)
        for end, beyond, arrow in ((lower, values[:, 1] < left, "<"), (upper, values[:, 2] > right, ">")):
            ax.plot(end[chosen & beyond], at[chosen & beyond], arrow, color=colour, markerfacecolor=face)
    for row in at[np.isnan(values).all(axis=1)]:
        ax.text(
            0.02, row, "no result", color=style.GREY, size=6, va="center", transform=ax.get_yaxis_transform()
        )
    ratio_ticks(ax)


def ratio_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(FixedLocator(_ticks(*ax.get_xlim())))
    ax.xaxis.set_minor_locator(FixedLocator([10.0**power for power in range(-4, 5)]))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", bottom=True, length=2.5)
    ax.xaxis.set_major_formatter("{x:.10g}")


def _ticks(low: float, high: float) -> list[float]:
    """The finest series that fits."""
    if high / low < 2.5:
        return [tick for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high) if tick > 0]
    for steps, stride in (((1, 1.5, 2, 3, 5, 7), 1), ((1, 2, 5), 1), ((1, 3), 1), ((1,), 1), ((1,), 2)):
        series = (step * 10.0**power for power in range(-4, 5, stride) for step in steps)
        if len(ticks := [tick for tick in series if low <= tick <= high]) <= MOST_TICKS:
            break
    return ticks
