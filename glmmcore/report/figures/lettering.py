"""A user's text in a figure: how much room it takes, and how it is fitted into less.

Sizes are in points, and lengths in inches.
"""

import functools
import re
from pathlib import Path

import matplotlib
from fontTools.ttLib import TTFont

POINT = 1 / 72
LEADING = 1.25  # from one line to the next, in the size of the letters


@functools.cache
def _letter_widths() -> dict[str, float]:
    """Each letter's width at size 1 in matplotlib's own font, which is wider than Arial or Helvetica."""
    with TTFont(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")) as font:
        metrics = font["hmtx"]
        units = font["head"].unitsPerEm
        return {chr(code): metrics[glyph][0] / units for code, glyph in font.getBestCmap().items()}


def width_of(text: str, size: float) -> float:
    """The width of the longest line."""
    widths = _letter_widths()
    lines = text.replace(r"\$", "$").split("\n")
    return max(sum(widths.get(letter, 1.0) for letter in line) for line in lines) * size * POINT


def height_of(text: str, size: float) -> float:
    """The height of all the lines."""
    return (text.count("\n") + 1) * size * LEADING * POINT


def _words(text: str) -> list[str]:
    """The pieces between which a line may end, each with the space that follows it."""
    # SVG cannot hold a control character.
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    # A number is not parted from the sign before it, as in `n = 12`.
    return re.split(r"(?<= )(?<![=<] )(?![=<] )|(?<=[^\W\d]{3}[/-])(?=[^\W\d])", " ".join(printable.split()))


def widest_word(text: str, size: float) -> float:
    """The width of the narrowest line that breaks no word."""
    return max(width_of(word.rstrip(), size) for word in _words(text))


def lines_of(text: str, inches: float, size: float) -> list[str]:
    """The text in lines of this width. A word is broken only if it is longer than a line."""
    lines = [""]
    for word in _words(text):
        is_too_long = width_of(word.rstrip(), size) > inches
        for piece in word if is_too_long else [word]:
            if lines[-1] and width_of((lines[-1] + piece).rstrip(), size) > inches and piece != " ":
                lines.append("")
            lines[-1] += piece
    return lines


def fitted(text: str, inches: float, size: float, most_lines: int = 1) -> str:
    """The text on the lines that it needs, never to be read as mathematics.

    If it needs more than `most_lines`, the last of them is cut in its middle.
    """
    lines = lines_of(text, inches, size)
    if len(lines) > most_lines:
        lines[most_lines - 1 :] = [_cut("".join(lines[most_lines - 1 :]), inches, size)]
    return "\n".join(line.rstrip() for line in lines).replace("$", r"\$")


def _cut(text: str, inches: float, size: float) -> str:
    for kept in range(min(len(text), 400) // 2, 0, -1):
        shorter = f"{text[:kept]}…{text[-kept:]}"
        if width_of(shorter, size) <= inches:
            return shorter
    return "…"
