"""A small picture of one outcome's shares by sample, as SVG inside the page. It needs no matplotlib."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.counts_table import covariate_headings
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import two_means
from glmmcore.abundance.testing.units import unit_of
from glmmcore.report.figures.layout import main_view, outcome_stems

# In pixels: the plot's size, the margins around it, and the room for a level and for a letter.
WIDTH = 300
HEIGHT = 130
LEFT = 62
TOP = 44
RIGHT = 20
LEAST_SLOT = 22
LETTER = 7
SLANT = 40  # degrees, of names that do not fit under their groups
GOLDEN = (5**0.5 - 1) / 2  # steps of this size spread points evenly, and without chance


class Axis(NamedTuple):
    """A linear scale from values to pixels."""

    low: float
    high: float
    start: float
    end: float
    ticks: dict[float, str]

    def pixel(self, value: float) -> int:
        return round(self.start + (self.end - self.start) * (value - self.low) / (self.high - self.low))


def strip_plot(analysis: Analysis, outcome_name: str) -> Markup:
    """An SVG of each sample's share against the question's first covariate, with the model's shares in black.

    It is empty where no sample has cells to take a share of. For a lineage, pass the analysis's `nodes`.
    """
    outcome = analysis.outcome(outcome_name)
    covariate = _first_covariate(analysis)
    points = _points(analysis, outcome.name, covariate)
    if points.empty:
        return Markup()
    fitted = _fitted_shares(analysis, outcome.name, covariate) if covariate else {}
    levels = [analysis.names(level) for level in _levels(covariate)] if covariate else ["all samples"]
    places = points["place"].to_numpy(dtype=float)
    if levels:
        x = _level_axis(levels)
        places = places + 0.5 * ((points.groupby("place").cumcount().to_numpy() * GOLDEN + 0.5) % 1 - 0.5)
    else:
        x = _number_axis(np.array([*places, *fitted]))
    y = _share_axis(max([points["share"].max(), *fitted.values()]))

    name = analysis.names(outcome.name)
    along = _axis_title(analysis, covariate) if covariate else ""
    base = f"Share of {analysis.names(outcome.base.removesuffix(' cells'))} cells"
    heading = f"{name} (simulated cell labels)" if analysis.study.simulated else name
    key = f"{base}; the model's in black" if fitted else base
    description = f"{heading}. {base} in each sample" + (f", by {along}." if along else ".")
    bottom = round(y.start) + 40 + _slanted_height(x)
    parts = [
        Markup('<title>{}</title><rect width="100%" height="100%" fill="#fff"/>').format(description),
        _text(4, 14, heading, "start"),
        _text(4, 30, key, "start"),
        _axes(x, y),
        _dots(x, y, places, points["share"].to_numpy()),
        _model_marks(x, y, fitted, is_by_level=bool(covariate and covariate.levels)),
        _text(round((x.start + x.end) / 2), bottom - 6, along, "middle"),
    ]
    width = max(round(x.end) + RIGHT, LETTER * len(heading), LETTER * len(key))
    stem = outcome_stems([other.name for other in analysis.outcomes])[outcome.name]
    return Markup(
        '<svg role="img" width="{0}" height="{1}" viewBox="0 0 {0} {1}" font-family="Arial, sans-serif" '
        'font-size="12" data-file="{2}_samples.svg">{3}</svg>'
    ).format(width, bottom, stem, Markup().join(parts))


def _first_covariate(analysis: Analysis) -> Covariate | None:
    """The question's first covariate. Where the config names no question, that of the main figure."""
    if analysis.study.question:
        return analysis.study.asked[0]
    view = main_view(analysis)
    return view.along if view else None


def _levels(covariate: Covariate) -> list[str]:
    return covariate.order if covariate.is_trend else covariate.shown_levels


def _axis_title(analysis: Analysis, covariate: Covariate) -> str:
    name = analysis.names.of_covariate(covariate)
    unit = "" if covariate.levels else unit_of(covariate)
    return f"{name} ({unit})" if unit not in name else name


def _points(analysis: Analysis, outcome: str, covariate: Covariate | None) -> pd.DataFrame:
    """Each sample's `share`, and its `place` along the axis: a number, or the position of its level."""
    rows = analysis.counts[analysis.counts["outcome"] == outcome]
    places = rows[covariate_headings(analysis.study)[covariate.column]] if covariate else 0
    points = rows[["donor", "sample", "cells", "total"]].assign(place=places)
    if covariate and (levels := _levels(covariate)):
        # A long trend that varies within samples is binned, and a bin stands at the middle of its levels.
        positions = {level: position for position, level in enumerate(levels)}
        for label in set(points["place"]) - set(levels):
            inside = [at for at, level in enumerate(levels) if f" + {level} + " in f" + {label} + "]
            positions[label] = (inside[0] + inside[-1]) // 2
        points["place"] = points["place"].map(positions)
    # Another covariate of the question may have divided a sample.
    points = points.groupby(["donor", "sample", "place"], as_index=False).sum()
    return points.assign(share=points["cells"] / points["total"])


def _fitted_shares(analysis: Analysis, outcome: str, covariate: Covariate) -> dict[float, float]:
    """By place along the axis, the model's shares in the whole study's comparisons of this covariate."""
    rows = analysis.comparison_rows
    rows = rows[(rows["outcome"] == outcome) & (rows["subgroup"] == "")]
    fitted: dict[float, float] = {}
    for row in rows.itertuples():
        comparison = analysis.question[row.comparison]
        if comparison.factor != covariate.column or comparison.is_curve:
            continue
        _, level, against = comparison.sides[0]
        places: list[float]
        if level is not None and against is not None:
            places = [covariate.shown_levels.index(against), covariate.shown_levels.index(level)]
        else:
            means = two_means(analysis.regressors, comparison)
            coded = [mean.contrasts[0].at[covariate.column][None] for mean in means]
            places = [covariate.centre + covariate.scale * value for value in coded]
        shares = zip(places, (row.share_reference, row.share), strict=True)
        fitted |= {place: share for place, share in shares if not math.isnan(share)}
    return fitted


def _round_step(span: float) -> float:
    """The least of 1, 2, 5, 10 and so on that divides a span into at most four parts."""
    power = 10.0 ** math.floor(math.log10(span / 4))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= span / 4)


def _share_axis(highest: float) -> Axis:
    highest = highest or 0.01
    step = _round_step(highest)
    values = [step * count for count in range(math.ceil(round(highest / step, 9)) + 1)]
    ticks = {value: f"{np.format_float_positional(round(100 * value, 10), trim='-')}%" for value in values}
    return Axis(0, values[-1], TOP + HEIGHT, TOP, ticks)


def _number_axis(values: np.ndarray) -> Axis:
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    low = values.min() - margin
    high = values.max() + margin
    step = _round_step(high - low)
    ticks = [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(low, high, LEFT, LEFT + WIDTH, {tick: f"{tick:.10g}".replace("-", "−") for tick in ticks})


def _level_axis(names: list[str]) -> Axis:
    width = max(WIDTH, LEAST_SLOT * len(names))
    axis = Axis(-0.5, len(names) - 0.5, LEFT, LEFT + width, dict(enumerate(names)))
    if not _slanted_height(axis):
        return axis
    reach = LETTER * math.cos(math.radians(SLANT))
    overhang = max(0, *(reach * len(name) - axis.pixel(place) for place, name in axis.ticks.items()))
    return axis._replace(start=axis.start + round(overhang), end=axis.end + round(overhang))


def _slanted_height(axis: Axis) -> int:
    """The further height that an axis's labels take when slanted, or 0 if they fit side by side."""
    longest = LETTER * max(map(len, axis.ticks.values()))
    if longest * len(axis.ticks) <= axis.end - axis.start:
        return 0
    return round(longest * math.sin(math.radians(SLANT)))


def _text(x: int, y: int, text: str, anchor: str, is_slanted: bool = False) -> Markup:
    slant = Markup(' transform="rotate(-{} {} {})"').format(SLANT, x, y) if is_slanted else ""
    return Markup('<text x="{}" y="{}" text-anchor="{}"{}>{}</text>').format(x, y, anchor, slant, text)


def _axes(x: Axis, y: Axis) -> Markup:
    grid = "".join(f"M{x.start} {y.pixel(share)}H{x.end}" for share in y.ticks)
    ticks = "".join(f"M{x.pixel(place)} {y.start}v4" for place in x.ticks)
    is_slanted = _slanted_height(x) > 0
    anchor = "end" if is_slanted else "middle"
    parts = [
        Markup('<path d="{}" stroke="#ddd"/><path d="{}" stroke="#555"/>').format(grid, ticks),
        *(_text(round(x.start) - 6, y.pixel(share) + 4, text, "end") for share, text in y.ticks.items()),
        *(
            _text(x.pixel(place), round(y.start) + 17, text, anchor, is_slanted)
            for place, text in x.ticks.items()
        ),
    ]
    return Markup().join(parts)


def _dots(x: Axis, y: Axis, places: np.ndarray, shares: np.ndarray) -> Markup:
    """All the points as one path of round dots, which takes a quarter of the bytes that circles would."""
    dots = "".join(
        f"M{x.pixel(place)} {y.pixel(share)}h0" for place, share in zip(places, shares, strict=True)
    )
    return Markup(
        '<path class="samples" d="{}" stroke="#0072b2" stroke-opacity=".7" stroke-width="{}" '
        'stroke-linecap="round"/>'
    ).format(dots, 5 if len(places) < 150 else 3)


def _model_marks(x: Axis, y: Axis, fitted: dict[float, float], is_by_level: bool) -> Markup:
    """A bar across each group, or a line over one step of a number."""
    if is_by_level:
        path = "".join(
            f"M{x.pixel(place - 0.35)} {y.pixel(share)}H{x.pixel(place + 0.35)}"
            for place, share in fitted.items()
        )
    else:
        path = "M" + "L".join(f"{x.pixel(place)} {y.pixel(share)}" for place, share in fitted.items())
    mark = Markup('<path class="model" d="{}" fill="none" stroke="#000" stroke-width="2.5"/>')
    return mark.format(path) if fitted else Markup()
