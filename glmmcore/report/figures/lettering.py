"""Measures text without drawing it, and wraps or shortens it to fit a width.

Font sizes are in points, and lengths in inches.
"""

import functools
import re
from pathlib import Path

import matplotlib
from fontTools.ttLib import TTFont

POINT = 1 / 72  # inches
LINE_SPACING = 1.25  # from one line to the next, as a multiple of the font size


@functools.cache
def _letter_widths() -> dict[str, float]:
    """Return each letter's width at size 1 in matplotlib's own font. Arial and Helvetica are narrower."""
    with TTFont(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")) as font:
        metrics = font["hmtx"]
        units = font["head"].unitsPerEm
        return {chr(code): metrics[glyph][0] / units for code, glyph in font.getBestCmap().items()}


def width_of(text: str, size: float) -> float:
    """Return the width of the longest line."""
    widths = _letter_widths()
    lines = text.replace(r"\$", "$").split("\n")
    return max(sum(widths.get(letter, 1.0) for letter in line) for line in lines) * size * POINT


def height_of(text: str, size: float) -> float:
    """Return the height of all the lines."""
    return (text.count("\n") + 1) * size * LINE_SPACING * POINT


def _words(text: str) -> list[str]:
    """Return the pieces between which a line may end, each with the space that follows it."""
    # SVG cannot hold a control character.
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    after_space = r"(?<= )(?<![=<] )(?![=<] )"  # but not beside the sign in `n = 12` or `q < 0.05`
    after_hyphen_or_slash = r"(?<=[^\W\d]{3}[/-])(?=[^\W\d])"  # that joins two words
    return re.split(f"{after_space}|{after_hyphen_or_slash}", " ".join(printable.split()))


def widest_word(text: str, size: float) -> float:
    """Return the width of the narrowest line that breaks no word."""
    return max(width_of(word.rstrip(), size) for word in _words(text))


def lines_of(text: str, inches: float, size: float) -> list[str]:
    """Return the text in lines of this width. A word is broken only if it is longer than a line."""
    lines = [""]
    for word in _words(text):
        is_too_long = width_of(word.rstrip(), size) > inches
        pieces = list(word) if is_too_long else [word]
        for piece in pieces:
            if lines[-1] and width_of((lines[-1] + piece).rstrip(), size) > inches and piece != " ":
                lines.append("")
            lines[-1] += piece
    return lines


def fit_text(text: str, inches: float, size: float, most_lines: int = 1) -> str:
    """Return the text wrapped to this width, with `$` escaped so that matplotlib reads no mathematics.

    If it needs more than `most_lines`, the last of them is shortened in its middle.
    """
    lines = lines_of(text, inches, size)
    if len(lines) > most_lines:
        overflow = "".join(lines[most_lines - 1 :])
        lines[most_lines - 1 :] = [_shorten(overflow, inches, size)]
    return "\n".join(line.rstrip() for line in lines).replace("$", r"\$")


def _shorten(text: str, inches: float, size: float) -> str:
    """Return as much of the text's start and end as fits this width, with an ellipsis between them."""
    most_letters = min(len(text), 400)  # no figure has room for more
    for end_length in range(most_letters // 2, 0, -1):
        shorter = f"{text[:end_length]}…{text[-end_length:]}"
        if width_of(shorter, size) <= inches:
            return shorter
    return "…"
