"""The look of every figure: a journal's widths, and colours that colour-blind readers can tell apart."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from glmmcore.abundance.config import Config
from glmmcore.abundance.study import Covariate
from glmmcore.files import StrPath, atomic
from glmmcore.report.figures.fonts import use_whole_fonts
from glmmcore.report.figures.layout import is_double_width

COLUMN = 3.5  # inches: one column of a journal
WIDE = 7.2  # two columns
DPI = 300

# Okabe and Ito's colours.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
# Paul Tol's "muted" set, for cell types.
CATEGORIES = (
    "#332288",
    "#DDCC77",
    "#CC6677",
    "#88CCEE",
    "#117733",
    "#882255",
    "#44AA99",
    "#999933",
    "#AA4499",
)
# For the levels of a covariate.
GROUPS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "#332288", "#999933", "#882255", "#44AA99")
GREY = "#666666"
LIGHT_GREY = "#BBBBBB"  # for what has no result, or is not significant
PALE = "#DDDDDD"

STYLE: dict[Any, Any] = {
    "font.size": 7,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # which spares a search for the title's place
    "figure.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "legend.frameon": False,
    "legend.handlelength": 1.2,
    "legend.columnspacing": 1.2,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "text.usetex": False,
    "pdf.fonttype": 42,  # Journals ask for text that can be edited.
    "svg.fonttype": "none",
    "svg.hashsalt": "glmmcore",
}
# Without dates, the same results make the same files.
SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 2}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


@contextmanager
def figure(stem: StrPath, width: float = COLUMN, height: float = 2.4, svg: bool = False) -> Iterator[Figure]:
    """Yield a figure to draw on, and then save it as STEM.png and STEM.pdf, and if asked as STEM.svg."""
    with matplotlib.rc_context(STYLE):
        drawing = Figure(figsize=(width, height), layout="constrained")
        yield drawing
        _pin_empty_axis_labels(drawing)
        for suffix in ("png", "pdf", "svg") if svg else ("png", "pdf"):
            if suffix == "svg":
                use_whole_fonts(drawing)
            with atomic(Path(f"{stem}.{suffix}")) as draft:
                drawing.savefig(draft, dpi=DPI, **SAVE_OPTIONS[suffix])
            drawing.set_layout_engine(None)  # the first format's layout serves the others


def _pin_empty_axis_labels(drawing: Figure) -> None:
    """Fix the place of each empty axis label, or matplotlib measures all the tick labels to find it one."""
    for ax in drawing.axes:
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.label.get_text():
                axis.set_label_coords(0.5, 0.5)


@contextmanager
def axes(ax: Axes | None, width: float, height: float) -> Iterator[Axes]:
    """Yield the caller's axes, in the caller's style; or without any, new ones of this size in our style."""
    if ax is not None:
        yield ax
        return
    from matplotlib import pyplot

    with matplotlib.rc_context(STYLE):
        yield pyplot.subplots(figsize=(width, height), dpi=150, layout="constrained")[1]


def figure_width(config: Config) -> float:
    """Return the inches that the config's `figures.width` asks for."""
    return WIDE if is_double_width(config) else COLUMN


def colours_of(covariate: Covariate) -> dict[str, str]:
    """Return a colour for each level, in their order: the config's, or else an unused one of ours."""
    taken = set(map(to_hex, covariate.colours.values()))
    free = itertools.cycle([colour for colour in GROUPS if to_hex(colour) not in taken] or GROUPS)
    return {level: covariate.colours.get(level) or next(free) for level in covariate.shown_levels}
