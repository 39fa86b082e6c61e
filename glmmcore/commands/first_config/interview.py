"""Chooses between readings of the data: by asking at a terminal, and otherwise by taking the likeliest."""

import sys
from collections.abc import Mapping
from typing import TypeVar

from glmmcore.commands.terminal import wrapped

Option = TypeVar("Option")
MOST_OPTIONS = 9  # so that an answer is one digit


class Interview:
    """The questions of one call of `init`. With `yes`, or without a terminal, none is asked."""

    def __init__(self, yes: bool) -> None:
        self.can_ask = not yes and all(
            stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout)
        )
        self.assumptions: list[str] = []  # the questions that nobody answered, each with what was assumed

    def choose(self, question: str, options: Mapping[str, Option]) -> Option:
        """One of the options, which are keyed by their descriptions and have the likeliest first."""
        descriptions = list(options)[:MOST_OPTIONS]
        if len(descriptions) == 1:
            return options[descriptions[0]]
        answer = self._ask(question, descriptions) if self.can_ask else None
        if answer is not None:
            return options[answer]
        alternatives = "; or ".join(descriptions[1:4])
        self.assumptions.append(f"{question} Assumed: {descriptions[0]}. Or else: {alternatives}.")
        return options[descriptions[0]]

    def _ask(self, question: str, descriptions: list[str]) -> str | None:
        """The description that the user picks. None if the input has ended, after which nothing is asked."""
        print(f"\n{wrapped(question)}")
        by_number = {str(number): text for number, text in enumerate(descriptions, 1)}
        for number, text in by_number.items():
            print(wrapped(text, f"  {number}. "))
        while True:
            try:
                typed = input(f"Type a number from 1 to {len(descriptions)}, or just Enter for 1: ")
            except EOFError:
                print()
                self.can_ask = False
                return None
            number = typed.strip(" .") or "1"
            if number in by_number:
                return by_number[number]
