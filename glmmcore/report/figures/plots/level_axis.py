"""The names of groups under a panel: flat where they fit, and otherwise slanted or upright."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from glmmcore.report.figures.lettering import fitted, height_of, lines_of, widest_word, width_of

SIZE = 6  # points
MOST_LINES = 3
SLANT = 45  # degrees
# Inches: between two flat names; how far a slanted one may reach left of the panel; and the longest names.
GAP, OVERHANG, LONGEST_SLANTED, LONGEST_UPRIGHT = 0.035, 0.3, 0.85, 4.5


class LevelLabels(NamedTuple):
    texts: list[str]
    rotation: int

    @property
    def height(self) -> float:
        """The inches that they take under the axis."""
        angle = math.radians(self.rotation)
        return max(
            width_of(text, SIZE) * math.sin(angle) + height_of(text, SIZE) * math.cos(angle)
            for text in self.texts
        )

    def put_on(self, ax: Axes) -> None:
        """Label the places 0, 1, … of the x axis."""
        ax.set_xticks(range(len(self.texts)), self.texts, size=SIZE)
        if self.rotation:
            for label in ax.get_xticklabels():
                label.set(rotation=self.rotation, ha="right", va="center", rotation_mode="anchor")
            ax.tick_params(axis="x", pad=3 if self.rotation == SLANT else 1.5)


def fits_flat(text: str, slot: float, most_lines: int = MOST_LINES) -> bool:
    """Whether this text can stand under a level that is so many inches wide, with no word broken."""
    return widest_word(text, SIZE) <= slot - GAP and len(lines_of(text, slot - GAP, SIZE)) <= most_lines


def level_labels(names: Sequence[str], slot: float) -> LevelLabels:
    """The most readable labels that do not touch, for levels that stand so many inches apart."""
    if all(fits_flat(name, slot) for name in names):
        return LevelLabels([fitted(name, slot - GAP, SIZE, MOST_LINES) for name in names], 0)
    if _fit_slanted(names, slot):
        return LevelLabels([fitted(name, math.inf, SIZE) for name in names], SLANT)
    return _upright(names, slot)


def _upright(names: Sequence[str], slot: float) -> LevelLabels:
    """Labels that read upwards, on as many lines as keep them short and apart."""
    most_lines = min(max(int((slot - 2 * GAP) / height_of("", SIZE)), 1), MOST_LINES)
    length = max(LONGEST_SLANTED, *(widest_word(name, SIZE) for name in names))
    while length < LONGEST_UPRIGHT and any(len(lines_of(name, length, SIZE)) > most_lines for name in names):
        length += 0.05
    return LevelLabels([fitted(name, min(length, LONGEST_UPRIGHT), SIZE, most_lines) for name in names], 90)


def _fit_slanted(names: Sequence[str], slot: float) -> bool:
    angle = math.radians(SLANT)
    widths = [width_of(name, SIZE) for name in names]
    overhang = max(width * math.cos(angle) - (place + 0.5) * slot for place, width in enumerate(widths))
    are_apart = slot * math.sin(angle) >= height_of("", SIZE)
    return are_apart and max(widths) <= LONGEST_SLANTED and overhang <= OVERHANG
