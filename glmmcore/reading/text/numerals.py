"""Numbers as spreadsheets write them in different countries: 1,5 and 1.234,5 and 1 234."""

import re
from collections.abc import Iterable, Sequence

from glmmcore.errors import DataError


def _pattern(mark: str, separators: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<separator>[{separators}])\d{{3}}((?P=separator)\d{{3}})*)"
    return re.compile(rf"[+−-]?({whole}([{mark}]\d+)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


SPACES = " '’\u00a0\u202f\u2009"
WRITTEN_WITH = {".": _pattern(".", "," + SPACES), ",": _pattern(",", "." + SPACES)}


class UnclearNumber(DataError):
    """A number such as 1,234, with nothing to show which reading is meant."""


def decimal_marks(values: Iterable[str]) -> set[str]:
    """The marks that some value can only be read with: "," for 1,5 but nothing for 1,234."""
    readings = ([mark for mark, form in WRITTEN_WITH.items() if form.fullmatch(each)] for each in values)
    return {marks[0] for marks in readings if len(marks) == 1}


def mark_of_counts(values: Iterable[str]) -> str | None:
    """The only decimal mark that makes all the numbers whole: "." for 1,134, and none for 2,000."""
    marks = {".", ","}
    for each in values:
        for mark, form in WRITTEN_WITH.items():
            if form.fullmatch(each) and each.partition(mark)[2].strip("0"):
                marks.discard(mark)
    return marks.pop() if len(marks) == 1 else None


def plain_numbers(values: Sequence[str], where: str, declared: str | None, likely: str | None) -> list[str]:
    """A column's values, with its numbers in Python's spelling. Other text is left as it is.

    The decimal mark is the `declared` one, else the one that the column proves, else the `likely` one.
    """
    numbers = [each for each in values if any(form.fullmatch(each) for form in WRITTEN_WITH.values())]
    proven = decimal_marks(numbers)
    if len(numbers) < len(values) / 4 and not declared:  # labels, some of which look like numbers
        return list(values)
    if len(proven) == 2 and not declared:
        point, comma = (next(n for n in numbers if decimal_marks([n]) == {mark}) for mark in ".,")
        raise DataError(f"{where} mixes decimal marks, as in {point!r} and {comma!r}. Use one throughout.")
    mark = declared or next(iter(proven), likely)
    if mark is None and (unclear := next((n for n in numbers if "," in n or "." in n), None)):
        raise UnclearNumber(
            f"{where} has {unclear!r}, which may be a fraction or thousands. "
            'Give the file\'s decimal mark, as in {path: ..., decimal: ","}.'
        )
    mark = mark or "."
    spelling = {**dict.fromkeys(".," + SPACES), mark: ".", "−": "-"}
    table = str.maketrans(spelling)
    return [each.translate(table) if WRITTEN_WITH[mark].fullmatch(each) else each for each in values]
