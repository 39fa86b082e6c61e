"""Power against donors, and against cells."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.limits import POWER
from glmmcore.abundance.planning.pilot import Pilot
from glmmcore.files import StrPath
from glmmcore.report.figures import style
from glmmcore.report.figures.lettering import fitted
from glmmcore.report.figures.plots.common import title_of

MOST_NAMED = 3 * len(style.CATEGORIES)


def write_plan_figure(
    analysis: Analysis, by_donors: pd.DataFrame, by_cells: pd.DataFrame, pilot: Pilot, stem: StrPath
) -> None:
    names = list(
        by_donors.dropna(subset="power").groupby("outcome")["power"].mean().sort_values(ascending=False).index
    )
    looks = [(colour, line) for line in ("-", "--", ":") for colour in style.CATEGORIES]
    is_named, first = len(names) <= MOST_NAMED, by_donors.iloc[0]
    of_names = dict(zip(names, looks if is_named else [(style.GREY, "-")] * len(names), strict=False))
    if is_named and all(name in analysis.study.colours for name in names):
        of_names = {name: (analysis.study.colours[name], line) for name, (_, line) in of_names.items()}
    legend = 0.125 * len(names) + 0.3 if is_named else 0.0
    with style.figure(stem, style.WIDE, max(2.8, legend), svg=True) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        _draw(left, by_donors, "donors", of_names)
        _draw(right, by_cells, "cells", of_names)
        unit = "donors" if pilot.is_paired else "donors a group"
        left.set(
            xlabel=unit.capitalize(),
            ylabel="Power (± Monte Carlo error)",
            title=f"With {first['cells']:,} cells a sample",
        )
        right.set(xlabel="Cells in the median sample", title=f"With {by_cells['donors'].iloc[0]} {unit}")
        worded = {comparison.label: comparison.worded(analysis.names) for comparison in analysis.question}
        label = worded.get(pilot.comparison) or analysis.names(pilot.comparison)
        planned = f" ({label})" if label else ""
        title = f"Simulated power for an odds ratio of {first['odds_ratio']:g}{planned}, by cell type"
        figure.suptitle(title_of(analysis.study, title, style.WIDE - 0.2))
        if is_named:
            handles = [each[0] for each in left.containers]
            labels = [fitted(analysis.names(name), 1.8, 6) for name in names]
            figure.legend(
                handles, labels, loc="outside right center", fontsize=6, handlelength=2, labelspacing=0.3
            )


def _draw(ax: Axes, table: pd.DataFrame, along: str, looks: dict[str, tuple[str, str]]) -> None:
    for name, (colour, line) in looks.items():
        own = table[table["outcome"] == name]
        ax.errorbar(own[along], own["power"], own["error"], color=colour, ls=line, lw=0.8, marker="o", ms=2)
    ax.axhline(POWER, color=style.GREY, linewidth=0.5, linestyle="--", zorder=0)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    ax.set_xticks(sorted(table[along].unique()), [f"{each:,}" for each in sorted(table[along].unique())])
    ax.xaxis.set_minor_locator(NullLocator())
