"""Choosing between two readings of a file: by asking at a terminal, and else by taking the likelier."""

import shutil
import sys
import textwrap
from collections.abc import Mapping
from typing import TypeVar

Reading = TypeVar("Reading")
MOST_CHOICES = 9


class Interview:
    def __init__(self, yes: bool) -> None:
        self.can_ask = not yes and all(each is not None and each.isatty() for each in (sys.stdin, sys.stdout))
        self.doubts: list[str] = []  # the questions that nobody answered, each with what was assumed

    def choose(self, question: str, readings: Mapping[str, Reading]) -> Reading:
        """`readings` are in words, the likeliest first."""
        words = list(readings)[:MOST_CHOICES]
        if len(words) > 1 and self.can_ask and (answer := self._ask(question, words)) is not None:
            return readings[words[answer]]
        if len(words) > 1:
            self.doubts.append(f"{question} Assumed: {words[0]}. Or else: {'; or '.join(words[1:4])}.")
        return readings[words[0]]

    def _ask(self, question: str, words: list[str]) -> int | None:
        print(f"\n{wrapped(question)}")
        numbers = [str(at + 1) for at in range(len(words))]
        for number, text in zip(numbers, words, strict=True):
            print(wrapped(text, f"  {number}. "))
        while True:
            try:
                typed = (
                    input(f"Type a number from 1 to {len(words)}, or just Enter for 1: ").strip(" .") or "1"
                )
            except EOFError:
                print()
                self.can_ask = False
                return None
            if typed in numbers:
                return numbers.index(typed)


def wrapped(text: str, label: str = "") -> str:
    """For a terminal, to which a user's text must bring no control codes. A pipe gets one line."""
    width = shutil.get_terminal_size().columns - 1 if sys.stdout.isatty() else sys.maxsize
    text = "".join(each if each.isprintable() else " " for each in text)
    return textwrap.fill(
        text,
        max(width, 40),
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )
