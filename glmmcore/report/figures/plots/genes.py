"""How many genes differ in each type, and the volcano plot of one type."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.ticker import FuncFormatter, MaxNLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.report.figures.lettering import fit_text, height_of, width_of
from glmmcore.report.figures.plots.common import available_width, label_rows
from glmmcore.report.figures.style import BLUE, GREY, LIGHT_GREY, VERMILION
from glmmcore.report.gene_pages import GeneTest

NAMED_GENES = 10  # at most, in a volcano plot
NAME_SIZE = 6  # points


def draw_counts(analysis: Analysis, test: GeneTest, ax: Axes) -> None:
    """Draw each type's numbers of significant genes: those with lower expression left, and higher right.

    A curve has no direction, so each type then has one bar.
    """
    summary = test.summary
    rows = np.arange(len(summary))
    directions = {"lower": (-1, BLUE), "higher": (1, VERMILION)}
    if test.comparison.is_curve:
        directions = {"significant": (1, GREY)}
    is_tested = summary["tested"].to_numpy() > 0
    for name, (sign, colour) in directions.items():
        counts = summary[name].to_numpy()
        ax.barh(rows, sign * counts, height=0.7, color=colour, label=name.capitalize())
        for row, count in zip(rows[is_tested], counts[is_tested], strict=True):
            alignment = "left" if sign > 0 else "right"
            _annotate(ax, f"{count:,}", (sign * count, row), (2 * sign, 0), ha=alignment, va="center")
    for row in rows[~is_tested]:
        _annotate(ax, "not tested", (0, row), (2, 0), ha="left", va="center", color=GREY)

    x_limit = 1.3 * max(summary[list(directions)].to_numpy().max(), 3)
    ax.set_xlim(-x_limit if len(directions) > 1 else 0, x_limit)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, symmetric=len(directions) > 1))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):,.0f}"))
    ax.set_xlabel(f"Genes with q < {analysis.fdr:g}")
    label_rows(ax, [analysis.names(name) for name in summary["cell_type"]], 0.4 * available_width(ax))
    if len(directions) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)


def draw_volcano(analysis: Analysis, rows: pd.DataFrame, ax: Axes) -> None:
    """Draw one type's volcano plot. `rows` are its tested genes in one comparison, sorted by p-value."""
    changes = rows["log2_fold_change"].to_numpy()
    minus_log_p = -np.log10(np.maximum(rows["p_value"].to_numpy(), 1e-300))
    is_significant = (rows["q_value"] < analysis.fdr).to_numpy()
    for is_drawn, colour in (
        (~is_significant, LIGHT_GREY),
        (is_significant & (changes < 0), BLUE),
        (is_significant & (changes > 0), VERMILION),
    ):
        # Thousands of points as shapes would make a PDF slow to open.
        ax.plot(changes[is_drawn], minus_log_p[is_drawn], "o", ms=2, mew=0, color=colour, rasterized=True)
    x_limit = 1.15 * max(np.nanmax(np.abs(changes), initial=0), 1e-3)
    ax.set(xlim=(-x_limit, x_limit), ylim=(0, 1.12 * max(minus_log_p.max(), 3)))
    ax.set(xlabel="log₂ fold change", ylabel="−log₁₀ p")
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    inches = available_width(ax) - 0.55
    name = fit_text(analysis.names(rows["cell_type"].iloc[0]), inches, 8)
    ax.set_title(f"{name}\n{is_significant.sum():,} of {len(rows):,} genes with q < {analysis.fdr:g}", size=7)
    _name_genes(ax, rows["gene"].to_numpy()[is_significant], changes, minus_log_p, inches)


def _name_genes(
    ax: Axes, names: np.ndarray, changes: np.ndarray, minus_log_p: np.ndarray, inches: float
) -> None:
    """Name up to NAMED_GENES genes above their points, skipping any whose name would touch another's.

    `names` are those of the significant genes, which come first in `changes` and `minus_log_p`.
    """
    x_limit = ax.get_xlim()[1]
    units_per_inch = 2 * x_limit / inches
    line_height = height_of("", NAME_SIZE) * ax.get_ylim()[1] / (0.75 * inches)
    named: list[tuple[float, float, float]] = []  # each name's middle, height and half width
    for name, change, gene_y in zip(names[: 3 * NAMED_GENES], changes, minus_log_p, strict=False):
        text = fit_text(name, inches / 2, NAME_SIZE)
        half_width = units_per_inch * (width_of(text, NAME_SIZE) / 2 + 0.02)
        middle = float(np.clip(change, half_width - x_limit, x_limit - half_width))
        is_free = all(
            abs(middle - x) > half_width + its_half_width or abs(gene_y - y) > line_height
            for x, y, its_half_width in named
        )
        if is_free and len(named) < NAMED_GENES:
            named.append((middle, gene_y, half_width))
            label = _annotate(ax, text, (middle, gene_y), (0, 1.5), ha="center", va="bottom", style="italic")
            label.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0})


def _annotate(
    ax: Axes, text: str, point: tuple[float, float], offset: tuple[float, float], **options: Any
) -> Annotation:
    """Write small text at an `offset` in points from a point of the data, and return it."""
    return ax.annotate(text, point, offset, textcoords="offset points", size=NAME_SIZE, **options)
