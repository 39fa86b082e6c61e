"""Power against donors, and against cells."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from glmmcore.abundance.limits import POWER
from glmmcore.abundance.planning.pilot import Pilot
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.figures import style
from glmmcore.report.figures.plots.common import heading

MOST_NAMED = 3 * len(style.CATEGORIES)


def write_plan_figure(
    study: Study, by_donors: pd.DataFrame, by_cells: pd.DataFrame, pilot: Pilot, stem: StrPath
) -> None:
    names = list(
        by_donors.dropna(subset="power").groupby("outcome")["power"].mean().sort_values(ascending=False).index
    )
    looks = [(colour, line) for line in ("-", "--", ":") for colour in style.CATEGORIES]
    is_named, first = len(names) <= MOST_NAMED, by_donors.iloc[0]
    of_names = dict(zip(names, looks if is_named else [(style.GREY, "-")] * len(names), strict=False))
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
        planned = f" ({style.plain(in_words(pilot.comparison))})" if pilot.comparison else ""
        title = f"Simulated power for an odds ratio of {first['odds_ratio']:g}{planned}, by cell type"
        figure.suptitle(heading(study, title))
        if is_named:
            handles = [each[0] for each in left.containers]
            labels = [style.plain(in_words(each), 32) for each in names]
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
