"""A small picture of one outcome's shares by sample, as SVG inside the page. It needs no matplotlib."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.counts_table import covariate_headings
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import compared_means
from glmmcore.abundance.testing.units import unit_of
from glmmcore.report.figures.layout import axis_levels, file_stems, main_view

# The layout, in pixels.
WIDTH = 300  # of the plot, without its margins
HEIGHT = 130
LEFT_MARGIN = 62
TOP_MARGIN = 44
RIGHT_MARGIN = 20
LEAST_LEVEL_WIDTH = 22
LETTER_WIDTH = 7  # a rough figure for the 12-pixel font

SLANT = 40  # degrees, of names that do not fit under their groups
GOLDEN_RATIO = (5**0.5 - 1) / 2  # steps of this size, modulo 1, spread points evenly with no random numbers


class Axis(NamedTuple):
    """A linear scale from values to pixels."""

    low: float  # the values at its ends
    high: float
    start: float  # the pixels at its ends
    end: float
    ticks: dict[float, str]  # each label, by its value

    def pixel(self, value: float) -> int:
        return round(self.start + (self.end - self.start) * (value - self.low) / (self.high - self.low))


def strip_plot(analysis: Analysis, outcome_name: str) -> Markup:
    """Return an SVG of each sample's share against the question's first covariate, with the fit in black.

    It is empty where no sample has cells to take a share of. For a lineage, pass the analysis's `nodes`.
    """
    outcome = analysis.outcome(outcome_name)
    covariate = _first_covariate(analysis)
    points = _sample_points(analysis, outcome.name, covariate)
    if points.empty:
        return Markup()
    fitted = _fitted_shares(analysis, outcome.name, covariate) if covariate else {}

    levels = [analysis.names(level) for level in axis_levels(covariate)] if covariate else ["all samples"]
    positions = points["position"].to_numpy(dtype=float)
    if levels:
        x_axis = _level_axis(levels)
        rank_in_level = points.groupby("position").cumcount().to_numpy()
        jitter = (rank_in_level * GOLDEN_RATIO + 0.5) % 1 - 0.5
        positions = positions + 0.5 * jitter
    else:
        x_axis = _number_axis(np.array([*positions, *fitted]))
    y_axis = _share_axis(max([points["share"].max(), *fitted.values()]))

    name = analysis.names(outcome.name)
    x_title = _axis_title(analysis, covariate) if covariate else ""
    y_title = f"Share of {analysis.names(outcome.base.removesuffix(' cells'))} cells"
    heading = f"{name} (simulated cell labels)" if analysis.study.simulated else name
    subheading = f"{y_title}; the model's in black" if fitted else y_title
    description = f"{heading}. {y_title} in each sample" + (f", by {x_title}." if x_title else ".")

    width = max(round(x_axis.end) + RIGHT_MARGIN, LETTER_WIDTH * len(heading), LETTER_WIDTH * len(subheading))
    height = round(y_axis.start) + 40 + _slanted_height(x_axis)
    elements = [
        Markup('<title>{}</title><rect width="100%" height="100%" fill="#fff"/>').format(description),
        _text(4, 14, heading, "start"),
        _text(4, 30, subheading, "start"),
        _grid_and_ticks(x_axis, y_axis),
        _dots(x_axis, y_axis, positions, points["share"].to_numpy()),
        _model_marks(x_axis, y_axis, fitted, is_by_level=bool(covariate and covariate.levels)),
        _text(round((x_axis.start + x_axis.end) / 2), height - 6, x_title, "middle"),
    ]
    stems = file_stems([outcome.name for outcome in analysis.outcomes])
    return Markup(
        '<svg role="img" width="{0}" height="{1}" viewBox="0 0 {0} {1}" font-family="Arial, sans-serif" '
        'font-size="12" data-file="{2}_samples.svg">{3}</svg>'
    ).format(width, height, stems[outcome.name], Markup().join(elements))


# What is drawn


def _first_covariate(analysis: Analysis) -> Covariate | None:
    """Return the question's first covariate. Where the config names no question, that of the main figure."""
    if analysis.study.question:
        return analysis.study.question_covariates[0]
    view = main_view(analysis)
    return view.along if view else None


def _axis_title(analysis: Analysis, covariate: Covariate) -> str:
    name = analysis.names.of_covariate(covariate)
    unit = "" if covariate.levels else unit_of(covariate)
    return f"{name} ({unit})" if unit not in name else name


def _sample_points(analysis: Analysis, outcome: str, covariate: Covariate | None) -> pd.DataFrame:
    """Return each sample's `share`, and its `position` along the axis: a number, or its level's index."""
    rows = analysis.counts[analysis.counts["outcome"] == outcome]
    values = rows[covariate_headings(analysis.study)[covariate.column]] if covariate else 0
    points = rows[["donor", "sample", "cells", "total"]].assign(position=values)
    if covariate and (levels := axis_levels(covariate)):
        positions = {level: index for index, level in enumerate(levels)}
        # A long trend that varies within samples is binned, as "I + II". A bin stands at its middle level.
        for bin_label in set(points["position"]) - set(levels):
            inside = [index for index, level in enumerate(levels) if f" + {level} + " in f" + {bin_label} + "]
            positions[bin_label] = (inside[0] + inside[-1]) // 2
        points["position"] = points["position"].map(positions)
    # Another covariate of the question may have divided a sample.
    points = points.groupby(["donor", "sample", "position"], as_index=False).sum()
    return points.assign(share=points["cells"] / points["total"])


def _fitted_shares(analysis: Analysis, outcome: str, covariate: Covariate) -> dict[float, float]:
    """Return the model's shares in the whole study's comparisons of this covariate, by position."""
    rows = analysis.comparison_rows
    rows = rows[(rows["outcome"] == outcome) & (rows["subgroup"] == "")]
    fitted: dict[float, float] = {}
    for row in rows.itertuples():
        comparison = analysis.question[row.comparison]
        if comparison.factor != covariate.column or comparison.is_curve:
            continue
        _, level, reference = comparison.sides[0]
        positions: list[float]
        if level is not None and reference is not None:
            positions = [covariate.shown_levels.index(reference), covariate.shown_levels.index(level)]
        else:  # a number's two shares lie one round step apart
            means = compared_means(analysis.regressors, comparison)
            coded_values = [mean.contrasts[0].at[covariate.column][None] for mean in means]
            positions = [covariate.centre + covariate.scale * value for value in coded_values]
        for position, share in zip(positions, (row.share_reference, row.share), strict=True):
            if not math.isnan(share):
                fitted[position] = share
    return fitted


# The axes


def _round_step(span: float) -> float:
    """Return the least step of 1, 2 or 5 times a power of ten that covers a span in four steps."""
    power = 10.0 ** math.floor(math.log10(span / 4))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= span / 4)


def _share_axis(highest: float) -> Axis:
    """Return the vertical axis, from 0% to the first round percentage that holds the highest share."""
    highest = highest or 0.01
    step = _round_step(highest)
    step_count = math.ceil(round(highest / step, 9))
    values = [step * index for index in range(step_count + 1)]
    ticks = {value: f"{np.format_float_positional(round(100 * value, 10), trim='-')}%" for value in values}
    return Axis(0, values[-1], TOP_MARGIN + HEIGHT, TOP_MARGIN, ticks)


def _number_axis(values: np.ndarray) -> Axis:
    """Return a horizontal axis that holds these values, with round ticks."""
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    low = values.min() - margin
    high = values.max() + margin
    step = _round_step(high - low)
    tick_values = [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    ticks = {value: f"{value:.10g}".replace("-", "−") for value in tick_values}
    return Axis(low, high, LEFT_MARGIN, LEFT_MARGIN + WIDTH, ticks)


def _level_axis(names: list[str]) -> Axis:
    """Return a horizontal axis of levels, moved to the right if a slanted name would leave the picture."""
    width = max(WIDTH, LEAST_LEVEL_WIDTH * len(names))
    axis = Axis(-0.5, len(names) - 0.5, LEFT_MARGIN, LEFT_MARGIN + width, dict(enumerate(names)))
    if not _slanted_height(axis):
        return axis
    slanted_letter_width = LETTER_WIDTH * math.cos(math.radians(SLANT))
    overhangs = [slanted_letter_width * len(name) - axis.pixel(index) for index, name in enumerate(names)]
    shift = round(max(0, *overhangs))
    return axis._replace(start=axis.start + shift, end=axis.end + shift)


def _slanted_height(axis: Axis) -> int:
    """Return the further height that an axis's labels take when slanted, or 0 if they fit side by side."""
    longest = LETTER_WIDTH * max(map(len, axis.ticks.values()))
    if longest * len(axis.ticks) <= axis.end - axis.start:
        return 0
    return round(longest * math.sin(math.radians(SLANT)))


# The elements of the SVG. In a path, M moves to a point, L draws to one, and H, h and v draw straight lines.


def _text(x: int, y: int, text: str, anchor: str, is_slanted: bool = False) -> Markup:
    slant = Markup(' transform="rotate(-{} {} {})"').format(SLANT, x, y) if is_slanted else ""
    return Markup('<text x="{}" y="{}" text-anchor="{}"{}>{}</text>').format(x, y, anchor, slant, text)


def _grid_and_ticks(x_axis: Axis, y_axis: Axis) -> Markup:
    """Return the horizontal grid lines, the ticks under the plot, and the labels of both."""
    grid = "".join(f"M{x_axis.start} {y_axis.pixel(share)}H{x_axis.end}" for share in y_axis.ticks)
    ticks = "".join(f"M{x_axis.pixel(position)} {y_axis.start}v4" for position in x_axis.ticks)
    elements = [Markup('<path d="{}" stroke="#ddd"/><path d="{}" stroke="#555"/>').format(grid, ticks)]
    for share, label in y_axis.ticks.items():
        elements.append(_text(round(x_axis.start) - 6, y_axis.pixel(share) + 4, label, "end"))
    is_slanted = _slanted_height(x_axis) > 0
    anchor = "end" if is_slanted else "middle"
    for position, label in x_axis.ticks.items():
        elements.append(_text(x_axis.pixel(position), round(y_axis.start) + 17, label, anchor, is_slanted))
    return Markup().join(elements)


def _dots(x_axis: Axis, y_axis: Axis, positions: np.ndarray, shares: np.ndarray) -> Markup:
    """Return all the points as one path of round dots, which takes a quarter of the bytes of circles."""
    dots = "".join(
        f"M{x_axis.pixel(position)} {y_axis.pixel(share)}h0"
        for position, share in zip(positions, shares, strict=True)
    )
    diameter = 5 if len(positions) < 150 else 3
    return Markup(
        '<path class="samples" d="{}" stroke="#0072b2" stroke-opacity=".7" stroke-width="{}" '
        'stroke-linecap="round"/>'
    ).format(dots, diameter)


def _model_marks(x_axis: Axis, y_axis: Axis, fitted: dict[float, float], is_by_level: bool) -> Markup:
    """Return the fitted shares as a bar across each group, or as a line over one step of a number."""
    if not fitted:
        return Markup()
    if is_by_level:
        path = "".join(
            f"M{x_axis.pixel(position - 0.35)} {y_axis.pixel(share)}H{x_axis.pixel(position + 0.35)}"
            for position, share in fitted.items()
        )
    else:
        ends = [f"{x_axis.pixel(position)} {y_axis.pixel(share)}" for position, share in fitted.items()]
        path = "M" + "L".join(ends)
    return Markup('<path class="model" d="{}" fill="none" stroke="#000" stroke-width="2.5"/>').format(path)
