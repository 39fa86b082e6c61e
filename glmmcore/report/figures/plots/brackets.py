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

SIZE = 5.5  # points
TIER, GAP = 0.14, 0.05  # inches: the height of a bracket with a line of text, and the least between two


class Bracket(NamedTuple):
    text: str
    ends: tuple[float, float] | None = None  # as shares of the panel's width; none for the text alone
    is_significant: bool = True


class Placed(NamedTuple):
    bracket: Bracket
    middle: float  # of its text, as a share of the panel's width
    tiers: range  # one for each line of its text


def stacked(brackets: Sequence[Bracket], inches: float) -> list[Placed]:
    """Each bracket in the lowest free place over a panel that is at least so wide. Short ones go first."""
    placed = []
    taken: list[tuple[int, float, float]] = []
    for bracket in sorted(brackets, key=_length):
        left, right = bracket.ends or (0.0, 1.0)
        half = min(width_of(bracket.text, SIZE) / inches, 1) / 2
        middle = min(max((left + right) / 2, half), 1 - half)
        start = min(left, middle - half)
        end = max(right, middle + half) + GAP / inches
        blocked = {tier for tier, other_start, other_end in taken if start < other_end and other_start < end}
        lines = bracket.text.count("\n") + 1
        choices = (range(lowest, lowest + lines) for lowest in itertools.count())
        tiers = next(tiers for tiers in choices if blocked.isdisjoint(tiers))
        taken += [(tier, start, end) for tier in tiers]
        placed.append(Placed(bracket, middle, tiers))
    return placed


def stack_height(stack: Sequence[Placed]) -> float:
    """The inches that these brackets take."""
    return TIER * max((placed.tiers.stop for placed in stack), default=0)


def draw_brackets(ax: Axes, stack: Sequence[Placed]) -> None:
    for bracket, middle, tiers in stack:
        bar = TIER * tiers.start + 0.04
        if bracket.ends:
            line = Line2D(bracket.ends, [1, 1], color="black", linewidth=0.5, clip_on=False, in_layout=False)
            line.set(marker=TICKDOWN, markersize=1.8, markeredgewidth=0.5)
            line.set_transform(ax.transAxes + ScaledTranslation(0, bar, ax.figure.dpi_scale_trans))
            ax.add_artist(line)
        ax.text(
            *(middle, 1, bracket.text),
            transform=ax.transAxes + ScaledTranslation(0, bar + 0.012, ax.figure.dpi_scale_trans),
            ha="center",
            va="bottom",
            size=SIZE,
            color="black" if bracket.is_significant else GREY,
        )


def _length(bracket: Bracket) -> tuple[float, float]:
    left, right = bracket.ends or (0.0, 1.0)
    return round(right - left, 6), left
