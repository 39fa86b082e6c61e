"""The names of groups under a panel: flat where they fit, and otherwise slanted or upright.

A `level_width` is the distance in inches from one group to the next.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from glmmcore.report.figures.lettering import fit_text, height_of, lines_of, widest_word, width_of

FONT_SIZE = 6  # points
MOST_LINES = 3
SLANT = 45  # degrees
# Rules of thumb, in inches.
GAP = 0.035  # between two flat names
OVERHANG = 0.3  # how far a slanted name may reach to the left of the panel
LONGEST_SLANTED = 0.85  # longer names stand upright
LONGEST_UPRIGHT = 4.5  # longer names are shortened


class LevelLabels(NamedTuple):
    """The tick labels of an x axis of groups."""

    texts: list[str]
    rotation: int  # degrees

    @property
    def height(self) -> float:
        """The inches that they take under the axis."""
        angle = math.radians(self.rotation)
        return max(
            width_of(text, FONT_SIZE) * math.sin(angle) + height_of(text, FONT_SIZE) * math.cos(angle)
            for text in self.texts
        )

    def put_on(self, ax: Axes) -> None:
        """Label the places 0, 1, … of the x axis."""
        ax.set_xticks(range(len(self.texts)), self.texts, size=FONT_SIZE)
        if self.rotation:
            for label in ax.get_xticklabels():
                label.set(rotation=self.rotation, ha="right", va="center", rotation_mode="anchor")
            ax.tick_params(axis="x", pad=3 if self.rotation == SLANT else 1.5)


def fits_flat(text: str, level_width: float, most_lines: int = MOST_LINES) -> bool:
    """Whether this text can stand under a level that is so many inches wide, with no word broken."""
    return (
        widest_word(text, FONT_SIZE) <= level_width - GAP
        and len(lines_of(text, level_width - GAP, FONT_SIZE)) <= most_lines
    )


def level_labels(names: Sequence[str], level_width: float) -> LevelLabels:
    """Return the most readable labels that do not touch."""
    if all(fits_flat(name, level_width) for name in names):
        return LevelLabels([fit_text(name, level_width - GAP, FONT_SIZE, MOST_LINES) for name in names], 0)
    if _fit_slanted(names, level_width):
        return LevelLabels([fit_text(name, math.inf, FONT_SIZE) for name in names], SLANT)
    return _upright(names, level_width)


def _upright(names: Sequence[str], level_width: float) -> LevelLabels:
    """Return labels that read upwards, on as many lines as keep them short and apart."""
    most_lines = min(max(int((level_width - 2 * GAP) / height_of("", FONT_SIZE)), 1), MOST_LINES)
    length = max(LONGEST_SLANTED, *(widest_word(name, FONT_SIZE) for name in names))
    while length < LONGEST_UPRIGHT and any(
        len(lines_of(name, length, FONT_SIZE)) > most_lines for name in names
    ):
        length += 0.05
    return LevelLabels(
        [fit_text(name, min(length, LONGEST_UPRIGHT), FONT_SIZE, most_lines) for name in names], 90
    )


def _fit_slanted(names: Sequence[str], level_width: float) -> bool:
    """Whether the names are short enough to be slanted, and far enough apart."""
    angle = math.radians(SLANT)
    widths = [width_of(name, FONT_SIZE) for name in names]
    overhang = max(
        width * math.cos(angle) - (index + 0.5) * level_width for index, width in enumerate(widths)
    )
    are_apart = level_width * math.sin(angle) >= height_of("", FONT_SIZE)
    return are_apart and max(widths) <= LONGEST_SLANTED and overhang <= OVERHANG
