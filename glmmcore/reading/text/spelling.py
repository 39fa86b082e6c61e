"""Matching what a config says to what a column holds, and spotting values that look alike."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from glmmcore.errors import ConfigError, nearest
from glmmcore.reading.text.values import NUMBER, fold, listed

_TRUTH = {"true": True, "yes": True, "false": False, "no": False}

# What R, pandas and spreadsheets write in place of a missing number.
NOT_A_NUMBER = frozenset({"na", "nan", "n/a", "#n/a", "<na>"})
LOOKS_MISSING = NOT_A_NUMBER | {"none", "null", "unknown", "missing", "not reported", "not available", "?"}


def number(text: str) -> float | None:
    """The finite number that this text spells, if any."""
    value = float(text) if NUMBER.fullmatch(text.strip()) else math.nan
    return value if math.isfinite(value) else None


def find(typed: str, values: Sequence[str]) -> str | None:
    """The value meant by `typed`: itself, or else the only one that is the same whole number or truth value.

    `1.10` is not `1.1`, nor `007` `7`: as labels they may well differ.
    """
    if typed in values:
        return typed
    same = [value for value in values if _meaning(value) == _meaning(typed)]
    return same[0] if len(same) == 1 else None


def _meaning(text: str) -> str | bool:
    return _TRUTH.get(text.lower(), re.sub(r"^(-?\d+)\.0+$", r"\1", text))


def require(typed: Iterable[str], values: Sequence[str], asker: str, column: str) -> list[str]:
    """The values meant by each of `typed`, all of which must exist."""
    found = []
    for each in typed:
        value = find(each, values)
        if value is None:
            raise ConfigError(
                f"{asker} names {each!r}, which is not a value of {column!r}. "
                f"Nearest: {nearest(each, values)}."
            )
        found.append(value)
    return list(dict.fromkeys(found))


def spelling_warnings(
    column: str, values: Iterable[str], remedy: str, if_unknown: str = "add it to `missing`"
) -> list[str]:
    """Warnings on values that differ only in case or spacing, or that seem to mean "not known"."""
    alike = defaultdict(list)
    for value in values:
        alike["".join(unicodedata.normalize("NFKC", value).casefold().split()).rstrip(".")].append(value)
    messages = [
        f"The values {listed(group)} of {column!r} differ only in case or spacing, and are kept apart. "
        f"If they are one, {remedy}."
        for group in alike.values()
        if len(group) > 1
    ]
    suspects = [value for group in alike.values() for value in group if fold(value) in LOOKS_MISSING]
    if suspects:
        messages.append(
            f"{column!r} holds {listed(suspects)}, taken here as a real value. "
            f'If it means "not known", {if_unknown}.'
        )
    return messages


def in_words(name: str) -> str:
    """`days_postpartum` as a sentence has it."""
    return re.sub(r"(?<=[^\s_#$])_(?=[^\W_])", " ", name)


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def joined(items: Sequence[str], most: int = 1000, noun: str = "other", word: str = "and") -> str:
    """The items as in a sentence. Those beyond `most` are counted, if they are several."""
    shown = [*items[:most], counted(len(items) - most, noun)] if len(items) > most + 1 else items
    return f" {word} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
