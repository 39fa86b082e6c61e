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
from glmmcore.report.figures.layout import is_double

COLUMN, WIDE = 3.5, 7.2  # inches: one column of a journal, and two
DPI = 300

# Okabe and Ito's colours, and Paul Tol's "muted" set for many categories.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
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
GROUPS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "#332288", "#999933", "#882255", "#44AA99")
GREY, PALE = "#666666", "#DDDDDD"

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
SAVING: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 2}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


@contextmanager
def figure(stem: StrPath, width: float = COLUMN, height: float = 2.4, svg: bool = False) -> Iterator[Figure]:
    """A figure to draw on, which is then saved as STEM.png and STEM.pdf, and if asked as STEM.svg."""
    with matplotlib.rc_context(STYLE):
        drawing = Figure(figsize=(width, height), layout="constrained")
        yield drawing
        for axis in (each for ax in drawing.axes for each in (ax.xaxis, ax.yaxis)):
            if not axis.label.get_text():
                axis.set_label_coords(0.5, 0.5)  # or all its ticks' labels are measured, to place nothing
        for suffix in list(SAVING)[: 2 + svg]:
            if suffix == "svg":
                use_whole_fonts(drawing)
            with atomic(Path(f"{stem}.{suffix}")) as draft:
                drawing.savefig(draft, dpi=DPI, **SAVING[suffix])
            drawing.set_layout_engine(None)  # it is laid out once


@contextmanager
def axes(given: Axes | None, width: float, height: float) -> Iterator[Axes]:
    """The caller's axes, in the caller's style, or new ones in ours."""
    if given is not None:
        yield given
        return
    from matplotlib import pyplot

    with matplotlib.rc_context(STYLE):
        yield pyplot.subplots(figsize=(width, height), dpi=150, layout="constrained")[1]


def figure_width(config: Config) -> float:
    """The inches that the config's `figures.width` asks for."""
    return WIDE if is_double(config) else COLUMN


def colours_of(covariate: Covariate) -> dict[str, str]:
    """For its levels, in their order: the config's colours, and for the rest ours that it has not taken."""
    taken = set(map(to_hex, covariate.colours.values()))
    free = itertools.cycle([each for each in GROUPS if to_hex(each) not in taken] or GROUPS)
    return {level: covariate.colours.get(level) or next(free) for level in covariate.shown_levels}
