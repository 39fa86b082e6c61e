"""The figure of `glmmcore plan`: each type's power against the number of donors, and of cells."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.limits import POWER
from glmmcore.abundance.planning.pilot import Pilot
from glmmcore.files import StrPath
from glmmcore.report.figures import style
from glmmcore.report.figures.lettering import fit_text
from glmmcore.report.figures.plots.common import wrapped_title

LINE_STYLES = ("-", "--", ":")
MOST_IN_LEGEND = len(LINE_STYLES) * len(style.CATEGORIES)  # types that can each have a look of their own


def write_plan_figure(
    analysis: Analysis, by_donors: pd.DataFrame, by_cells: pd.DataFrame, pilot: Pilot, stem: StrPath
) -> None:
    """Write the figure, from the tables of power at each number of donors and of cells in a sample."""
    mean_powers = by_donors.dropna(subset="power").groupby("outcome")["power"].mean()
    outcomes = list(mean_powers.sort_values(ascending=False).index)
    looks = _colours_and_lines(analysis, outcomes)
    has_legend = len(outcomes) <= MOST_IN_LEGEND
    legend_height = 0.125 * len(outcomes) + 0.3 if has_legend else 0.0
    settings = by_donors.iloc[0]
    unit = "donors" if pilot.is_paired else "donors a group"

    with style.figure(stem, style.WIDE, max(2.8, legend_height), svg=True) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        _draw_powers(left, by_donors, "donors", looks)
        _draw_powers(right, by_cells, "cells", looks)
        left.set(
            xlabel=unit.capitalize(),
            ylabel="Power (± Monte Carlo error)",
            title=f"With {settings['cells']:,} cells a sample",
        )
        right.set(xlabel="Cells in the median sample", title=f"With {by_cells['donors'].iloc[0]} {unit}")
        title = _title(analysis, pilot, settings["odds_ratio"])
        figure.suptitle(wrapped_title(analysis.study, title, style.WIDE - 0.2))
        if has_legend:
            lines = [errorbar[0] for errorbar in left.containers]
            labels = [fit_text(analysis.names(outcome), 1.8, 6) for outcome in outcomes]
            figure.legend(
                lines, labels, loc="outside right center", fontsize=6, handlelength=2, labelspacing=0.3
            )


def _colours_and_lines(analysis: Analysis, outcomes: list[str]) -> dict[str, tuple[str, str]]:
    """Return each outcome's colour and line style. Too many to tell apart are all grey."""
    if len(outcomes) > MOST_IN_LEGEND:
        return dict.fromkeys(outcomes, (style.GREY, "-"))
    choices = [(colour, line) for line in LINE_STYLES for colour in style.CATEGORIES]
    looks = dict(zip(outcomes, choices, strict=False))
    input_colours = analysis.study.colours
    if all(outcome in input_colours for outcome in outcomes):
        return {outcome: (input_colours[outcome], line) for outcome, (_, line) in looks.items()}
    return looks


def _title(analysis: Analysis, pilot: Pilot, odds_ratio: float) -> str:
    labels = {comparison.label: comparison.label_with(analysis.names) for comparison in analysis.question}
    label = labels.get(pilot.comparison) or analysis.names(pilot.comparison)
    comparison = f" ({label})" if label else ""
    return f"Simulated power for an odds ratio of {odds_ratio:g}{comparison}, by cell type"


def _draw_powers(ax: Axes, table: pd.DataFrame, column: str, looks: dict[str, tuple[str, str]]) -> None:
    """Draw a line of power against this column for each outcome, and a dashed one at the power aimed for."""
    for outcome, (colour, line) in looks.items():
        rows = table[table["outcome"] == outcome]
        ax.errorbar(
            rows[column], rows["power"], rows["error"], color=colour, ls=line, lw=0.8, marker="o", ms=2
        )
    ax.axhline(POWER, color=style.GREY, linewidth=0.5, linestyle="--", zorder=0)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    sizes = sorted(table[column].unique())
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.xaxis.set_minor_locator(NullLocator())
