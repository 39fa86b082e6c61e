"""Panels of the most significant genes: each sample's counts per million, by a comparison's covariates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import DONOR, LABEL, Covariate
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.levels import axis_and_line_covariates
from glmmcore.report import numbers
from glmmcore.report.figures.layout import axis_levels
from glmmcore.report.figures.lettering import fit_text
from glmmcore.report.figures.plots.common import jitter, set_number_ticks
from glmmcore.report.figures.plots.level_axis import level_labels
from glmmcore.report.figures.style import BLUE, PALE, colours_of

PLOT_HEIGHT = 1.55  # inches, with its title


class GenePanels:
    """Draws panels along a comparison's covariate. An interaction's second covariate gives the colours."""

    def __init__(self, analysis: Analysis, comparison: Comparison, width: float) -> None:
        assert analysis.gene_results
        self._analysis = analysis
        self._width = width
        results = analysis.gene_results
        self._points = results.points
        self._samples = results.samples

        covariates = [side.covariate for side in comparison.sides]
        interaction = axis_and_line_covariates(covariates)
        self._along = interaction[0] if interaction else covariates[0]
        self._by = interaction[1] if interaction else None
        self._levels = axis_levels(self._along)
        self._labels = None
        if self._levels:
            self._labels = level_labels(
                [analysis.names(level) for level in self._levels], width / len(self._levels)
            )

    @property
    def height(self) -> float:
        return PLOT_HEIGHT + (self._labels.height if self._labels else 0.25)

    def draw(self, gene: Any, ax: Axes, has_y_label: bool) -> None:
        """Draw one gene in one cell type. `gene` is a row of `Analysis.genes`.

        A line joins each donor's samples, if the covariate on the x axis varies within donors.
        """
        points = self._points[self._points["gene"] == gene.gene]
        is_of_type = (self._samples[LABEL].iloc[points["row"]] == gene.cell_type).to_numpy()
        samples = self._samples.iloc[points["row"][is_of_type]]
        values = points["cpm"].to_numpy()[is_of_type]
        positions = self._positions(samples)
        if self._along.varies_by != "donor":
            for rows in samples.groupby(DONOR, observed=True).indices.values():
                rows = rows[np.argsort(positions[rows])]
                ax.plot(positions[rows], values[rows], color=PALE, linewidth=0.6, zorder=1)
        ax.scatter(positions, values, s=9, c=self._colours(samples), linewidths=0, zorder=2, clip_on=False)
        _set_scale(ax, values)

        names = self._analysis.names
        if self._labels:
            self._labels.put_on(ax)
            ax.set_xlim(-0.5, len(self._levels) - 0.5)
        else:
            set_number_ticks(ax, positions, 4)
            unit = f" ({self._along.unit})" if self._along.unit else ""
            ax.set_xlabel(fit_text(names.of_covariate(self._along) + unit, self._width, 7))
        if has_y_label:
            ax.set_ylabel("Counts per million")
        evidence = numbers.stated("q", gene.q_value, self._analysis.fdr)
        lines = [f"{gene.gene} ({evidence})", names(gene.cell_type)]
        ax.set_title("\n".join(fit_text(line, self._width + 0.1, 6.5) for line in lines), size=6.5)

    def _positions(self, samples: pd.DataFrame) -> np.ndarray:
        """Return each sample's x: its value of a number, or a jittered place within its group."""
        values = self._along.in_users_terms(samples)
        if not self._levels:
            return values.to_numpy(dtype=float)
        positions = pd.Index(self._levels).get_indexer(values.astype(str))
        shifts = 0.4 * jitter(samples[DONOR].cat.codes.to_numpy())
        if self._by is None:
            return positions + shifts
        strip_count = len(self._by.levels)
        strip = pd.Index(self._by.shown_levels).get_indexer(samples[self._by.column].astype(str))
        return positions + 0.8 * (strip - (strip_count - 1) / 2 + shifts) / strip_count

    def _colours(self, samples: pd.DataFrame) -> list[str]:
        coloured: Covariate = self._by or self._along
        if not coloured.levels:
            return [BLUE] * len(samples)
        colours = colours_of(coloured)
        return [colours[level] for level in samples[coloured.column]]

    def add_legend(self, figure: Figure) -> None:
        if self._by:
            names = self._analysis.names
            handles = [
                Line2D([], [], marker="o", linestyle="", color=colour, label=fit_text(names(level), 1.2, 7))
                for level, colour in colours_of(self._by).items()
            ]
            figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 5))


def _set_scale(ax: Axes, values: np.ndarray) -> None:
    """Set a log axis with a place for 0 if the positive values span 20-fold or more, or else a linear one."""
    least_positive = values[values > 0].min()
    if values.max() < 20 * least_positive:
        ax.set_ylim(0, 1.05 * values.max())
        ax.yaxis.set_major_locator(MaxNLocator(4))
    else:
        powers = np.arange(np.floor(np.log10(least_positive)), np.log10(1.3 * values.max()))
        ax.set_yscale("symlog", linthresh=10 ** powers[0], linscale=0.5)
        ax.set_yticks([0, *10**powers])
        ax.set_ylim(0 if values.min() == 0 else 10 ** powers[0], 1.3 * values.max())
        ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    ax.tick_params(axis="y", labelsize=6)
