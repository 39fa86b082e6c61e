"""Match the values that a config names to those of a column, warn of likely typos, and format phrases."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from glmmcore.errors import ConfigError, closest_names
from glmmcore.reading.text.values import NUMBER, fold, listed

_BOOLEANS = {"true": True, "yes": True, "false": False, "no": False}

# What R, pandas and spreadsheets write in place of a missing number.
NOT_A_NUMBER = frozenset({"na", "nan", "n/a", "#n/a", "<na>"})
# Labels that probably mean "not known". They are kept as real values, with a warning.
LOOKS_MISSING = NOT_A_NUMBER | {"none", "null", "unknown", "missing", "not reported", "not available", "?"}


def number(text: str) -> float | None:
    """The text as a finite number, or None if it is not one."""
    value = float(text) if NUMBER.fullmatch(text.strip()) else math.nan
    return value if math.isfinite(value) else None


def find(typed: str, values: Sequence[str]) -> str | None:
    """The one of a column's values that the user means by `typed`, or None.

    That is the same text, or else the only value that is the same integer or boolean: `1.0` finds `1`, and
    `yes` finds `True`. But `1.10` does not find `1.1`, and `007` does not find `7`, since as labels
    they may well differ.
    """
    if typed in values:
        return typed
    equivalent = [value for value in values if _canonical(value) == _canonical(typed)]
    return equivalent[0] if len(equivalent) == 1 else None


def _canonical(text: str) -> str | bool:
    """The boolean that the text stands for, or else the text with `1.0` shortened to `1`."""
    return _BOOLEANS.get(text.lower(), re.sub(r"^(-?\d+)\.0+$", r"\1", text))


def require(typed: Iterable[str], values: Sequence[str], setting: str, column: str) -> list[str]:
    """The distinct values of a column that the user means by `typed`. One that `find` misses is refused.

    `setting` is the part of the config that names them, for the message.
    """
    matched = []
    for text in typed:
        value = find(text, values)
        if value is None:
            raise ConfigError(
                f"{setting} names {text!r}, which is not a value of {column!r}. "
                f"Nearest: {closest_names(text, values)}."
            )
        matched.append(value)
    return list(dict.fromkeys(matched))


def spelling_warnings(
    column: str, values: Iterable[str], remedy: str, if_unknown: str = "add it to `missing`"
) -> list[str]:
    """Warnings about values that differ only in case or spacing, or that seem to mean "not known".

    `remedy` is the advice for the first kind, and `if_unknown` for the second.
    """
    variants = defaultdict(list)
    for value in values:
        lower_case = unicodedata.normalize("NFKC", value).casefold()
        key = "".join(lower_case.split()).rstrip(".")
        variants[key].append(value)
    messages = [
        f"The values {listed(group)} of {column!r} differ only in case or spacing, and are kept apart. "
        f"If they are one, {remedy}."
        for group in variants.values()
        if len(group) > 1
    ]
    maybe_missing = [value for group in variants.values() for value in group if fold(value) in LOOKS_MISSING]
    if maybe_missing:
        messages.append(
            f"{column!r} holds {listed(maybe_missing)}, taken here as a real value. "
            f'If it means "not known", {if_unknown}.'
        )
    return messages


def in_words(name: str) -> str:
    """A column's name with spaces for the underscores between its words: "days postpartum"."""
    return re.sub(r"(?<=[^\s_#$])_(?=[^\W_])", " ", name)


def counted(amount: int, noun: str) -> str:
    """The number with its noun, singular or plural: "1 donor", "1,200 cells"."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def joined(items: Sequence[str], most: int = 1000, noun: str = "other", word: str = "and") -> str:
    """The items as a phrase: "a, b and c", or with `most=1`, "a and 2 others".

    A single item beyond `most` is still named, since counting it would be no shorter.
    """
    if len(items) > most + 1:
        items = [*items[:most], counted(len(items) - most, noun)]
    all_but_last = ", ".join(items[:-1])
    return f" {word} ".join(filter(None, [all_but_last, *items[-1:]]))
