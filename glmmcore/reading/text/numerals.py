"""Numbers as spreadsheets write them in different countries: 1,5 and 1.234,5 and 1 234.

A "decimal mark" is the point or the comma that comes before the fraction.
"""

import re
from collections.abc import Iterable, Sequence

from glmmcore.errors import DataError

# Besides the point and the comma, these may separate thousands: apostrophes, and spaces of several widths.
THOUSANDS_SEPARATORS = " '’\u00a0\u202f\u2009"


def _number_pattern(decimal_mark: str, separators: str) -> re.Pattern[str]:
    """The pattern of a number with this decimal mark. Its thousands may have any one of the separators."""
    integer = rf"(\d+|[1-9]\d{{0,2}}(?P<separator>[{separators}])\d{{3}}((?P=separator)\d{{3}})*)"
    fraction = rf"[{decimal_mark}]\d+"
    return re.compile(rf"[+−-]?({integer}({fraction})?|{fraction})([eE][+-]?\d+)?", re.ASCII)


PATTERN_BY_MARK = {
    ".": _number_pattern(".", "," + THOUSANDS_SEPARATORS),
    ",": _number_pattern(",", "." + THOUSANDS_SEPARATORS),
}


class AmbiguousNumber(DataError):
    """A number such as 1,234, with nothing to show whether it is a fraction or over a thousand."""


def decimal_marks(values: Iterable[str]) -> set[str]:
    """The decimal marks that the values prove: "," for 1,5 but nothing for 1,234, which fits both."""
    proven = set()
    for value in values:
        possible = [mark for mark, pattern in PATTERN_BY_MARK.items() if pattern.fullmatch(value)]
        if len(possible) == 1:
            proven.add(possible[0])
    return proven


def decimal_mark_of_counts(values: Iterable[str]) -> str | None:
    """The only decimal mark that makes all the numbers whole: "." for 1,134, and None for 2,000."""
    possible = {".", ","}
    for value in values:
        for mark, pattern in PATTERN_BY_MARK.items():
            if pattern.fullmatch(value) and value.partition(mark)[2].strip("0"):
                possible.discard(mark)
    return possible.pop() if len(possible) == 1 else None


def standardise_numbers(
    values: Sequence[str], where: str, declared_mark: str | None, likely_mark: str | None
) -> list[str]:
    """A column's values, with its numbers written as Python writes them. Other text is left as it is.

    The decimal mark is the one that the user declared, else the one that the column proves, else the
    likely one. Unless a mark was declared, a column in which under a quarter of the values are numbers is
    taken for labels, and returned unchanged. `where` names the column in messages.
    """
    patterns = PATTERN_BY_MARK.values()
    numbers = [value for value in values if any(pattern.fullmatch(value) for pattern in patterns)]
    if not declared_mark and len(numbers) < len(values) / 4:  # labels, some of which look like numbers
        return list(values)
    mark = declared_mark or _infer_decimal_mark(numbers, where, likely_mark)
    separators_removed = dict.fromkeys(".," + THOUSANDS_SEPARATORS)
    translation = str.maketrans({**separators_removed, mark: ".", "−": "-"})
    pattern = PATTERN_BY_MARK[mark]
    return [value.translate(translation) if pattern.fullmatch(value) else value for value in values]


def _infer_decimal_mark(numbers: list[str], where: str, likely_mark: str | None) -> str:
    """The mark that the numbers prove, or else the likely one. Mixed or ambiguous numbers are refused."""
    proven = decimal_marks(numbers)
    if len(proven) == 2:
        point = next(number for number in numbers if decimal_marks([number]) == {"."})
        comma = next(number for number in numbers if decimal_marks([number]) == {","})
        raise DataError(f"{where} mixes decimal marks, as in {point!r} and {comma!r}. Use one throughout.")
    if proven:
        return proven.pop()
    if likely_mark:
        return likely_mark
    for number in numbers:
        if "," in number or "." in number:
            raise AmbiguousNumber(
                f"{where} has {number!r}, which may be a fraction or thousands. "
                'Give the file\'s decimal mark, as in {path: ..., decimal: ","}.'
            )
    return "."
