"""What the plots share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import Covariate, Study
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.figures.style import GREY, plain, wrapped

# Inches for a labelled row, and the most rows that get a label each.
ROW, MOST_ROWS = 0.115, 150
NO_TOTAL = "The gates overlap, so they do not add up to a composition."


def heading(study: Study, text: str) -> str:
    """A title that says so where the labels are not a study's own."""
    if study.simulated:
        return f"{text} (simulated cell labels)"
    return f"{text} (marker-based labels)" if study.marker_based else text


def no_ratios(analysis: Analysis) -> str:
    return "A curve has no one odds ratio." if analysis.study.covariates else "The model has no covariates."


def colour_limit(size: float) -> float:
    """The log of the round odds ratio that is nearest to this log, for the ends of a colour bar."""
    limits = np.log([2, 5, 10, 20, 50, 100])
    return float(limits[np.abs(limits - size).argmin()])


def jitter(numbers: np.ndarray) -> np.ndarray:
    """From −½ to ½, evenly and without chance: steps of the golden ratio."""
    return (numbers * (5**0.5 - 1) / 2 + 0.5) % 1 - 0.5


def mark_number(ax: Axes, covariate: Covariate, values: np.ndarray, most: int) -> None:
    """Put at most so many round ticks along a number, or a trend's levels at their steps."""
    if covariate.is_trend:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        room = max(int(18 * inches / len(covariate.order)), 4)
        levels = [in_words(level) for level in covariate.order]
        if all(len(word) <= room for level in levels for word in level.split()):
            ax.set_xticks(range(len(levels)), [wrapped(level, room, 3) for level in levels])
        else:
            labels = [plain(level, 16) for level in levels]
            ax.set_xticks(range(len(levels)), labels, rotation=40, ha="right", rotation_mode="anchor")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(most, integer=bool(np.allclose(values, values.round()))))


def say_empty(ax: Axes, why: str) -> Axes:
    ax.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Rows 0, 1, ... from the top down."""
    shown = labels if len(labels) <= MOST_ROWS else []
    ax.set_yticks(range(len(shown)), shown)
    if len(shown) > 25:
        ax.tick_params(axis="y", labelsize=6)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def rows_height(rows: int) -> float:
    return rows * max(ROW, min(0.26, 2.4 / max(rows, 1))) if rows <= MOST_ROWS else 5
