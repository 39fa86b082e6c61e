"""Titles, row labels and other parts that several plots share. Lengths are in inches."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.names import Names
from glmmcore.abundance.study import Study
from glmmcore.abundance.testing.outcomes import ALL_CELLS, Outcome
from glmmcore.report.figures.lettering import fit_text, height_of, width_of
from glmmcore.report.figures.style import GREY

ROW_HEIGHT = 0.115  # the least for a labelled row, which holds a line of 6-point text
MOST_LABELLED_ROWS = 150  # a rule of thumb: more would make a figure too tall, so they get no labels
TITLE_SIZE = 8  # points
MOST_TITLE_LINES = 6


def with_labels_note(study: Study, text: str) -> str:
    """Return the text with a note if the cell labels are simulated or marker-based."""
    if study.simulated:
        return f"{text} (simulated cell labels)"
    return f"{text} (marker-based labels)" if study.marker_based else text


def wrapped_title(study: Study, text: str, inches: float) -> str:
    """Return a title with any note on the labels, on as many lines of this width as it needs."""
    return fit_text(with_labels_note(study, text), inches, TITLE_SIZE, MOST_TITLE_LINES)


def title_height(study: Study, text: str, inches: float) -> float:
    return height_of(wrapped_title(study, text, inches), TITLE_SIZE)


def available_width(ax: Axes) -> float:
    """Return the width of the part of the figure that these axes have, with their labels."""
    cell = ax.get_subplotspec()
    fraction = len(cell.colspan) / cell.get_gridspec().ncols if cell else ax.get_position().width
    return fraction * ax.figure.bbox.width / ax.figure.dpi


def proportion_label(names: Names, outcome: Outcome) -> str:
    """Return the title of an axis of shares, as in `Proportion of all cells`."""
    if outcome.base == ALL_CELLS:
        return f"Proportion of {ALL_CELLS}"
    parent = names(outcome.base.removesuffix(" cells"))
    # An author's name for the parent may already say that these are cells, as `monocytes` does.
    return f"Proportion of {parent}" if parent.endswith("s") else f"Proportion of {parent} cells"


def why_no_composition(study: Study) -> str:
    """Return why a study has no composition to draw."""
    if not study.has_cell_counts:
        return "The input has no numbers of cells."
    return "The gates overlap, so they do not add up to a composition."


def why_no_odds_ratios(analysis: Analysis) -> str:
    return (
        "A curve has no single odds ratio." if analysis.study.covariates else "The model has no covariates."
    )


def colour_limit(log_ratio: float) -> float:
    """Return the log of the round odds ratio, from 2 to 100, nearest to this, for a colour bar's ends."""
    limits = np.log([2, 5, 10, 20, 50, 100])
    return float(limits[np.abs(limits - log_ratio).argmin()])


def jitter(numbers: np.ndarray) -> np.ndarray:
    """Return a shift from −½ to ½ for each whole number. Steps of the golden ratio spread them evenly."""
    return (numbers * (5**0.5 - 1) / 2 + 0.5) % 1 - 0.5


def set_number_ticks(ax: Axes, values: np.ndarray, most: int) -> None:
    """Put round ticks on a numeric x axis, with at most `most` steps. Whole `values` get whole ticks."""
    ax.xaxis.set_major_locator(MaxNLocator(most, integer=bool(np.allclose(values, values.round()))))


def show_message(ax: Axes, message: str) -> Axes:
    """Write why there is nothing to plot, in place of the axes, and return them."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def row_labels(names: Sequence[str], inches: float) -> tuple[list[str], float]:
    """Return the names wrapped to this width beside rows of `rows_height`, and their font size.

    There are no labels if the names are more than MOST_LABELLED_ROWS.
    """
    size = 7 if len(names) <= 25 and all(width_of(name, 7) <= inches for name in names) else 6
    if len(names) > MOST_LABELLED_ROWS:
        return [], size
    row_height = rows_height(len(names)) / max(len(names), 1)
    lines = max(int(row_height / height_of("", size)), 1)
    return [fit_text(name, inches, size, lines) for name in names], size


def row_labels_width(names: Sequence[str], inches: float) -> float:
    labels, size = row_labels(names, inches)
    return max((width_of(label, size) for label in labels), default=0)


def label_rows(ax: Axes, names: Sequence[str], inches: float) -> None:
    """Label the rows 0, 1, … from the top down, with names that take at most so many inches."""
    labels, size = row_labels(names, inches)
    ax.set_yticks(range(len(labels)), labels)
    if size < 7:
        ax.tick_params(axis="y", labelsize=size)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def rows_height(rows: int) -> float:
    """Return the height of a plot of so many rows. A few rows get more room each."""
    if rows > MOST_LABELLED_ROWS:
        return 5
    return rows * max(ROW_HEIGHT, min(0.26, 2.4 / max(rows, 1)))
