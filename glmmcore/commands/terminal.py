"""Formats text for a terminal, and removes any control codes that a user's labels bring."""

import shutil
import sys
import textwrap


def printable(text: str) -> str:
    """The text with a space in place of each control code, line breaks included."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def wrapped(text: str, label: str = "") -> str:
    """The text after its label, wrapped to the terminal with a hanging indent. A pipe gets one line."""
    width = shutil.get_terminal_size().columns - 1 if sys.stdout.isatty() else sys.maxsize
    return textwrap.fill(
        printable(text),
        max(width, 40),
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )
