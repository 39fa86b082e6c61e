"""Coverage, bias, the two rates and the quantile plots."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullLocator, PercentFormatter
from scipy.special import ndtri

from glmmcore.inference.intervals.wald import CONFIDENCE
from glmmcore.report.figures import style
from glmmcore.simulation.coverage import Summary
from glmmcore.simulation.replicates import KINDS, ML_KINDS

PARAMETERS = {
    "intercept": "Intercept",
    "between": "Between coefficient",
    "within": "Within coefficient",
    "variance": "Variance σ²",
    "dispersion": "Dispersion φ",
}
_KINDS = {"normal": "normal (SE$_N$)", "empirical": "empirical (SE)", "corrected": "corrected (SE$_C$)"}
_LOOKS = list(zip([style.ORANGE, style.GREEN, style.BLUE, style.PURPLE, style.GREY], "o^sDv", strict=True))


def _present(table: pd.DataFrame) -> list[str]:
    return [name for name in PARAMETERS if (table["parameter"] == name).any()]


def _by_size(table: pd.DataFrame) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
    return [
        (
            rows,
            {
                "label": f"$m_L$ = {size}",
                "color": _LOOKS[at % 5][0],
                "marker": _LOOKS[at % 5][1],
                "markersize": 2.5,
            },
        )
        for at, (size, rows) in enumerate(table.groupby("m_L"))
    ]


def _clusters_axis(axes: Any, values: pd.Series) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks := sorted(values.unique()), map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())


def _legend(figure: Any, axes: Any) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=8)


def coverage_figure(coverage: pd.DataFrame, stem: Path) -> None:
    names, kinds = _present(coverage), [kind for kind in KINDS if (coverage["se"] == kind).any()]
    with style.figure(stem, style.WIDE, 0.7 + 1.15 * len(names)) as figure:
        panels = figure.subplots(len(names), len(kinds), sharex=True, sharey="row", squeeze=False)
        for row, name in zip(panels, names, strict=True):
            for axes, kind in zip(row, kinds, strict=True):
                cells = coverage[(coverage["parameter"] == name) & (coverage["se"] == kind)]
                if cells.empty:
                    continue
                spread = cells.groupby("g")["coverage"].agg(["min", "max"])
                axes.fill_between(
                    spread.index,
                    spread["min"],
                    spread["max"],
                    color=style.PALE,
                    linewidth=0,
                    label="all settings",
                )
                axes.axhline(CONFIDENCE, color="black", linewidth=0.6, linestyle="--")
                for rows, look in _by_size(cells):
                    axes.plot(rows.groupby("g")["coverage"].mean(), linewidth=0.9, **look)
                _clusters_axis(axes, cells["g"])
            row[0].set_ylabel(PARAMETERS[name])
            row[0].set_ylim(min(0.9, row[0].get_ylim()[0]), 1.0)
        for top, bottom, kind in zip(panels[0], panels[-1], kinds, strict=True):
            top.set_title(f"{'ML' if kind in ML_KINDS else 'REML'}\n{_KINDS.get(kind, kind)}")
            bottom.set_xlabel("Clusters, g")
        figure.suptitle("Coverage of 95% intervals in simulated data: mean over models, and range")
        _legend(figure, panels[0, 0])


def bias_figure(estimates: pd.DataFrame, stem: Path) -> None:
    names = [name for name in _present(estimates) if name in ("variance", "dispersion")]
    estimates = estimates.assign(relative=estimates["bias"] / estimates["truth"])
    with style.figure(stem, style.COLUMN, 0.7 + 1.35 * len(names)) as figure:
        panels = figure.subplots(len(names), 2, sharex=True, sharey="row", squeeze=False)
        for row, name in zip(panels, names, strict=True):
            for axes, method in zip(row, ("ml", "reml"), strict=True):
                cells = estimates[(estimates["parameter"] == name) & (estimates["method"] == method)]
                axes.axhline(0, color="black", linewidth=0.6, linestyle="--")
                for rows, look in _by_size(cells):
                    axes.plot(rows.groupby("g")["relative"].mean(), **look)
                axes.set_title(method.upper())
                axes.yaxis.set_major_formatter(PercentFormatter(1))
                _clusters_axis(axes, cells["g"])
            row[0].set_ylabel(f"Bias of {PARAMETERS[name].lower()}")
        for axes in panels[-1]:
            axes.set_xlabel("Clusters, g")
        figure.suptitle("Relative bias in simulated data, mean over models")
        _legend(figure, panels[0, 0])


def rates_figure(estimates: pd.DataFrame, stem: Path) -> None:
    """A parameter learnt at rate √g falls on one line against g, whatever m_L is; likewise √n."""
    names = _present(estimates)[1:]
    estimates = estimates[(estimates["method"] == "reml") & (estimates["sd"] > 0)]
    logs = estimates.assign(log=np.log(estimates["sd"]))
    logs["log"] -= logs.groupby(["table", "parameter"])["log"].transform("mean")
    with style.figure(stem, style.WIDE, 3.8) as figure:
        panels = figure.subplots(2, len(names), sharey=True, squeeze=False)
        for row, (column, label) in zip(
            panels, {"g": "Clusters, g", "expected_rows": "Rows, n"}.items(), strict=True
        ):
            for axes, name in zip(row, names, strict=True):
                if (cells := logs[logs["parameter"] == name]).empty:
                    continue
                for rows, look in _by_size(cells):
                    axes.loglog(np.exp(rows.groupby(column)["log"].mean()), **look)
                ends, middle = (
                    cells[column].agg(["min", "max"]).to_numpy(),
                    np.exp(np.log(cells[column]).mean()),
                )
                axes.plot(ends, np.sqrt(middle / ends), "k--", linewidth=0.6, label="slope −½")
                axes.set(xlabel=label, title=PARAMETERS[name] if column == "g" else "")
                if column == "g":
                    _clusters_axis(axes, cells["g"])
                else:
                    axes.xaxis.set_minor_locator(NullLocator())
            row[0].set_ylabel("Relative SD of estimate")
            row[0].set_yticks(ticks := [0.25, 0.5, 1, 2, 4], map(str, ticks))
            row[0].yaxis.set_minor_locator(NullLocator())
        figure.suptitle("The two rates, √g and √n, in REML fits to simulated data")
        _legend(figure, panels[0, 0])


def quantile_figure(quantiles: pd.DataFrame, stem: Path) -> None:
    names, sizes = _present(quantiles), sorted(set(zip(quantiles["g"], quantiles["m_L"], strict=True)))
    with style.figure(stem, style.WIDE, 2.2) as figure:
        panels = figure.subplots(1, max(len(names), 1), sharex=True, sharey=True, squeeze=False)[0]
        for axes, name in zip(panels, names, strict=False):
            axes.axline((0, 0), slope=1, color="black", linewidth=0.6, linestyle="--")
            for (g, size), (colour, marker) in zip(
                dict.fromkeys([sizes[0], sizes[-1]]), _LOOKS[::2], strict=False
            ):
                rows = quantiles[
                    (quantiles["parameter"] == name) & (quantiles["g"] == g) & (quantiles["m_L"] == size)
                ]
                axes.plot(
                    ndtri(rows["share"]),
                    rows["quantile"],
                    marker,
                    color=colour,
                    markersize=1.8,
                    label=f"g = {g}, $m_L$ = {size}",
                )
            axes.set(title=PARAMETERS[name], xlabel="Normal quantile")
        panels[0].set_ylabel("Standardised estimate")
        figure.suptitle("ML estimates over the paper's errors, in simulated data (σ² and φ on the log scale)")
        _legend(figure, panels[0])


def write_figures(summary: Summary, folder: Path) -> None:
    coverage_figure(summary.coverage, folder / "coverage")
    bias_figure(summary.estimates, folder / "bias")
    rates_figure(summary.estimates, folder / "rates")
    if len(summary.quantiles):
        quantile_figure(summary.quantiles, folder / "quantiles")
