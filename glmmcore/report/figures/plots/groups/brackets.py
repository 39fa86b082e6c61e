"""The q-values over a panel of groups, each on a bracket between the two groups that it compares.

They stand above the axes, in tiers of a fixed height, so they cover no point on any scale.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN
from matplotlib.transforms import ScaledTranslation

from glmmcore.report.figures.lettering import width_of
from glmmcore.report.figures.style import GREY

FONT_SIZE = 5.5  # points
TIER = 0.14  # inches: the height of a bracket with a line of text
GAP = 0.05  # inches: the least between two brackets side by side


class Bracket(NamedTuple):
    """A q-value, and the two groups that it compares."""

    text: str
    ends: tuple[float, float] | None = None  # as fractions of the panel's width; none for the text alone
    is_significant: bool = True


class Placed(NamedTuple):
    """A bracket with its place over the panel."""

    bracket: Bracket
    middle: float  # of its text, as a fraction of the panel's width
    tiers: range  # the rows that it takes, from 0 just over the axes; one for each line of its text


def stacked(brackets: Sequence[Bracket], inches: float) -> list[Placed]:
    """Return each bracket in the lowest free place over a panel of so many inches. Short ones go first."""
    placed = []
    taken: list[tuple[int, float, float]] = []  # a tier, and a start and an end in it
    for bracket in sorted(brackets, key=_length_and_start):
        left, right = bracket.ends or (0.0, 1.0)
        half_text = min(width_of(bracket.text, FONT_SIZE) / inches, 1) / 2
        middle = min(max((left + right) / 2, half_text), 1 - half_text)
        start = min(left, middle - half_text)
        end = max(right, middle + half_text) + GAP / inches
        blocked = {tier for tier, other_start, other_end in taken if start < other_end and other_start < end}
        lines = bracket.text.count("\n") + 1
        choices = (range(lowest, lowest + lines) for lowest in itertools.count())
        tiers = next(tiers for tiers in choices if blocked.isdisjoint(tiers))
        taken += [(tier, start, end) for tier in tiers]
        placed.append(Placed(bracket, middle, tiers))
    return placed


def stack_height(stack: Sequence[Placed]) -> float:
    """Return the inches that these brackets take."""
    return TIER * max((placed.tiers.stop for placed in stack), default=0)


def draw_brackets(ax: Axes, stack: Sequence[Placed]) -> None:
    """Draw the brackets over the axes. A q-value that is not significant is grey, and has no bar."""
    for bracket, middle, tiers in stack:
        bar_height = TIER * tiers.start + 0.04
        if bracket.ends:
            line = Line2D(bracket.ends, [1, 1], color="black", linewidth=0.5, clip_on=False, in_layout=False)
            line.set(marker=TICKDOWN, markersize=1.8, markeredgewidth=0.5)
            line.set_transform(ax.transAxes + ScaledTranslation(0, bar_height, ax.figure.dpi_scale_trans))
            ax.add_artist(line)
        ax.text(
            middle,
            1,
            bracket.text,
            transform=ax.transAxes + ScaledTranslation(0, bar_height + 0.012, ax.figure.dpi_scale_trans),
            ha="center",
            va="bottom",
            size=FONT_SIZE,
            color="black" if bracket.is_significant else GREY,
        )


def _length_and_start(bracket: Bracket) -> tuple[float, float]:
    left, right = bracket.ends or (0.0, 1.0)
    return round(right - left, 6), left
