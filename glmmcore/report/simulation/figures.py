"""The figures of the simulation study: coverage, bias, rates of convergence and normal quantile plots.

A data set has g clusters of at least m_L rows, and n rows in all. σ² is the variance between clusters, and φ
the dispersion.
"""

from collections.abc import Iterator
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

PARAMETER_TITLES = {
    "intercept": "Intercept",
    "between": "Between coefficient",
    "within": "Within coefficient",
    "variance": "Variance σ²",
    "dispersion": "Dispersion φ",
}
# The paper's kinds of standard error, with its symbols for them.
_KIND_TITLES = {"normal": "normal (SE$_N$)", "empirical": "empirical (SE)", "corrected": "corrected (SE$_C$)"}
_COLOURS_AND_MARKERS = [
    (style.ORANGE, "o"),
    (style.GREEN, "^"),
    (style.BLUE, "s"),
    (style.PURPLE, "D"),
    (style.GREY, "v"),
]
_REFERENCE_LINE: dict[str, Any] = {"color": "black", "linewidth": 0.6, "linestyle": "--"}


def write_figures(summary: Summary, folder: Path) -> None:
    """Draw all the figures. The quantile plots exist only where the paper's standard errors do."""
    coverage_figure(summary.coverage, folder / "coverage")
    bias_figure(summary.estimates, folder / "bias")
    rates_figure(summary.estimates, folder / "rates")
    if len(summary.quantiles):
        quantile_figure(summary.quantiles, folder / "quantiles")


def coverage_figure(coverage: pd.DataFrame, stem: Path) -> None:
    """Draw coverage against g, with a panel for each parameter and kind of interval."""
    parameters = _parameters_in(coverage)
    kinds = [kind for kind in KINDS if (coverage["se"] == kind).any()]
    with style.figure(stem, style.WIDE, 0.7 + 1.15 * len(parameters)) as figure:
        panels = figure.subplots(len(parameters), len(kinds), sharex=True, sharey="row", squeeze=False)
        for row, parameter in zip(panels, parameters, strict=True):
            for axes, kind in zip(row, kinds, strict=True):
                entries = coverage[(coverage["parameter"] == parameter) & (coverage["se"] == kind)]
                if not entries.empty:
                    _coverage_panel(axes, entries)
            row[0].set_ylabel(PARAMETER_TITLES[parameter])
            row[0].set_ylim(min(0.9, row[0].get_ylim()[0]), 1.0)
        for top, bottom, kind in zip(panels[0], panels[-1], kinds, strict=True):
            method = "ML" if kind in ML_KINDS else "REML"
            top.set_title(f"{method}\n{_KIND_TITLES.get(kind, kind)}")
            bottom.set_xlabel("Clusters, g")
        figure.suptitle("Coverage of 95% intervals in simulated data: mean over models, and range")
        _add_legend(figure, panels[0, 0])


def _coverage_panel(axes: Any, entries: pd.DataFrame) -> None:
    """Draw the range of coverage over all settings, and its mean for each m_L."""
    ranges = entries.groupby("g")["coverage"].agg(["min", "max"])
    axes.fill_between(
        ranges.index, ranges["min"], ranges["max"], color=style.PALE, linewidth=0, label="all settings"
    )
    axes.axhline(CONFIDENCE, **_REFERENCE_LINE)
    for rows, line_style in _lines_by_cluster_size(entries):
        axes.plot(rows.groupby("g")["coverage"].mean(), linewidth=0.9, **line_style)
    _set_clusters_axis(axes, entries["g"])


def bias_figure(estimates: pd.DataFrame, stem: Path) -> None:
    """Draw the relative bias of the variance and the dispersion against g, for ML and for REML."""
    parameters = [name for name in _parameters_in(estimates) if name in ("variance", "dispersion")]
    estimates = estimates.assign(relative_bias=estimates["bias"] / estimates["truth"])
    with style.figure(stem, style.COLUMN, 0.7 + 1.35 * len(parameters)) as figure:
        panels = figure.subplots(len(parameters), 2, sharex=True, sharey="row", squeeze=False)
        for row, parameter in zip(panels, parameters, strict=True):
            for axes, method in zip(row, ("ml", "reml"), strict=True):
                entries = estimates[(estimates["parameter"] == parameter) & (estimates["method"] == method)]
                axes.axhline(0, **_REFERENCE_LINE)
                for rows, line_style in _lines_by_cluster_size(entries):
                    axes.plot(rows.groupby("g")["relative_bias"].mean(), **line_style)
                axes.set_title(method.upper())
                axes.yaxis.set_major_formatter(PercentFormatter(1))
                _set_clusters_axis(axes, entries["g"])
            row[0].set_ylabel(f"Bias of {PARAMETER_TITLES[parameter].lower()}")
        for axes in panels[-1]:
            axes.set_xlabel("Clusters, g")
        figure.suptitle("Relative bias in simulated data, mean over models")
        _add_legend(figure, panels[0, 0])


def rates_figure(estimates: pd.DataFrame, stem: Path) -> None:
    """Draw the standard deviation of each REML estimate but the intercept against g and n, on log scales.

    A parameter that converges at rate √g falls on one line against g, whatever m_L is; likewise for √n.
    """
    parameters = _parameters_in(estimates)[1:]  # without the intercept
    estimates = estimates[(estimates["method"] == "reml") & (estimates["sd"] > 0)]
    estimates = estimates.assign(log_sd=np.log(estimates["sd"]))
    # Relative to each model's geometric mean, so that models can be averaged.
    estimates["log_sd"] -= estimates.groupby(["table", "parameter"])["log_sd"].transform("mean")
    y_ticks = [0.25, 0.5, 1, 2, 4]
    with style.figure(stem, style.WIDE, 3.8) as figure:
        panels = figure.subplots(2, len(parameters), sharey=True, squeeze=False)
        for row, size_column in zip(panels, ("g", "expected_rows"), strict=True):
            for axes, parameter in zip(row, parameters, strict=True):
                entries = estimates[estimates["parameter"] == parameter]
                if not entries.empty:
                    _rate_panel(axes, entries, size_column, PARAMETER_TITLES[parameter])
            row[0].set_ylabel("Relative SD of estimate")
            row[0].set_yticks(y_ticks, map(str, y_ticks))
            row[0].yaxis.set_minor_locator(NullLocator())
        figure.suptitle("The two rates, √g and √n, in REML fits to simulated data")
        _add_legend(figure, panels[0, 0])


def _rate_panel(axes: Any, entries: pd.DataFrame, size_column: str, title: str) -> None:
    """Draw one parameter's relative standard deviation against g or n, with a line of slope −½."""
    for rows, line_style in _lines_by_cluster_size(entries):
        axes.loglog(np.exp(rows.groupby(size_column)["log_sd"].mean()), **line_style)
    ends = entries[size_column].agg(["min", "max"]).to_numpy()
    middle = np.exp(np.log(entries[size_column]).mean())
    axes.plot(ends, np.sqrt(middle / ends), label="slope −½", **_REFERENCE_LINE)
    if size_column == "g":
        axes.set(xlabel="Clusters, g", title=title)
        _set_clusters_axis(axes, entries["g"])
    else:
        axes.set(xlabel="Rows, n")
        axes.xaxis.set_minor_locator(NullLocator())


def quantile_figure(quantiles: pd.DataFrame, stem: Path) -> None:
    """Draw a normal quantile plot of each parameter's z-scores, in the smallest and the largest design."""
    parameters = _parameters_in(quantiles)
    sizes = sorted(set(zip(quantiles["g"], quantiles["m_L"], strict=True)))
    extreme_sizes = dict.fromkeys([sizes[0], sizes[-1]])  # which may be the same
    with style.figure(stem, style.WIDE, 2.2) as figure:
        panels = figure.subplots(1, max(len(parameters), 1), sharex=True, sharey=True, squeeze=False)[0]
        for axes, parameter in zip(panels, parameters, strict=False):
            axes.axline((0, 0), slope=1, **_REFERENCE_LINE)
            entries = quantiles[quantiles["parameter"] == parameter]
            for (g, m_L), (colour, marker) in zip(extreme_sizes, _COLOURS_AND_MARKERS[::2], strict=False):
                rows = entries[(entries["g"] == g) & (entries["m_L"] == m_L)]
                label = f"g = {g}, $m_L$ = {m_L}"
                axes.plot(
                    ndtri(rows["share"]), rows["quantile"], marker, color=colour, markersize=1.8, label=label
                )
            axes.set(title=PARAMETER_TITLES[parameter], xlabel="Normal quantile")
        panels[0].set_ylabel("Standardised estimate")
        figure.suptitle("ML estimates over the paper's errors, in simulated data (σ² and φ on the log scale)")
        _add_legend(figure, panels[0])


def _parameters_in(table: pd.DataFrame) -> list[str]:
    """The parameters that are drawn and that this table has, in the order of their panels."""
    return [name for name in PARAMETER_TITLES if (table["parameter"] == name).any()]


def _lines_by_cluster_size(table: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """For each m_L, its rows and the keywords that style its line."""
    for position, (m_L, rows) in enumerate(table.groupby("m_L")):
        colour, marker = _COLOURS_AND_MARKERS[position % len(_COLOURS_AND_MARKERS)]
        yield rows, {"label": f"$m_L$ = {m_L}", "color": colour, "marker": marker, "markersize": 2.5}


def _set_clusters_axis(axes: Any, cluster_counts: pd.Series) -> None:
    """Give the x axis a log scale, with a tick at each g that was simulated."""
    ticks = sorted(cluster_counts.unique())
    axes.set_xscale("log")
    axes.set_xticks(ticks, map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())


def _add_legend(figure: Any, axes: Any) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=8)
