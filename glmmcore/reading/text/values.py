"""One spelling for each value, and columns built from chunks in bounded memory."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from glmmcore.errors import DataError

MAX_LEVELS = 50_000
NUMBER = re.compile(r"[+-]?(\d+(?:\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
ROW_NAMES = "[row names]"  # what a first column with no name is called
NOT_A_NUMBER = ("NA", "NaN", "nan", "N/A", "#N/A")

Column: TypeAlias = pd.Categorical | np.ndarray
"""Text with missing values or, for a measurement with more than MAX_LEVELS values, floats."""


class Columns(Protocol):
    """A table that is read a column at a time."""

    names: list[str]

    def __len__(self) -> int: ...
    def read(self, name: str) -> Column: ...
    def categories(self, name: str) -> list[str]:
        """In the order in which they are stored. A column of plain values has none."""


class TooManyValues(DataError):
    """A column of text with a value for nearly every cell."""


def spell(value: object) -> str | None:
    """A value as text, or None if it is missing. Stored 1 and 1.0 are "1"; text stays as typed."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return str(value) if value.strip() else None
    if pd.isna(value) is True:
        return None
    if isinstance(value, float | np.floating) and abs(float(value)) < 2**53 and float(value).is_integer():
        return str(int(value))
    return str(value)


def natural_key(text: str) -> tuple[Any, ...]:
    """Sorts numbers by value, then text with D2 before D10."""
    if NUMBER.fullmatch(text):
        return 0, float(text), text
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text


def fold(text: str) -> str:
    """What is left of a name when letter case and spacing are ignored."""
    return " ".join(text.split()).casefold()


def listed(values: Iterable[object], most: int = 10) -> str:
    names = [repr(str(each)) for each in values]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def hashed(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """A 64-bit number for each text."""
    hashes = [pd.util.hash_array(chunk, categorize=False) for chunk in chunks]
    return np.concatenate([np.empty(0, dtype=np.uint64), *hashes])


def recode(codes: np.ndarray, levels: Sequence[str | None]) -> pd.Categorical:
    """`levels[codes]` with equal levels merged, unused ones dropped and the rest in natural order."""
    used = np.zeros(len(levels) + 1, dtype=bool)
    used[codes] = True
    kept = {level for level, seen in zip(levels, used, strict=False) if seen and level is not None}
    position: dict[str | None, int] = {each: i for i, each in enumerate(sorted(kept, key=natural_key))}
    lookup = np.array([*(position.get(level, -1) for level in levels), -1], dtype=np.int32)
    return pd.Categorical.from_codes(lookup[codes], list(position))


def whole_numbers_alike(column: Column) -> Column:
    """Read "1.0" as "1" where no value has a fraction: one gap makes pandas write ids that way.

    Subcluster labels such as "1.0", "1.1" and "1.10" are left alone.
    """
    if not isinstance(column, pd.Categorical):
        return column
    levels = [re.sub(r"^(-?(0|[1-9]\d*))\.0+$", r"\1", level) for level in column.categories]
    if any("." in level and NUMBER.fullmatch(level) for level in levels):
        return column
    return recode(column.codes, levels)


def numbers_of(column: Column) -> np.ndarray:
    """As floats, with NaN for a gap and for text."""
    if not isinstance(column, pd.Categorical):
        return np.array(column, dtype=float)
    levels = [float(each) if NUMBER.fullmatch(each) else np.nan for each in column.categories]
    numbers = np.array([*levels, np.nan])
    return np.where(np.isfinite(numbers), numbers, np.nan)[column.codes]


def category_order(values: Any) -> list[str]:
    return [str(spell(each)) for each in values.categories] if isinstance(values, pd.Categorical) else []


def equal_numbers(column: Column) -> list[str]:
    """Values kept apart that may be one number written in two ways, such as "007" and "7"."""
    levels = set(column.categories) if isinstance(column, pd.Categorical) else set()
    padded = filter(None, (re.fullmatch(r"0*(\d+)(\.0+)?", level) for level in sorted(levels)))
    return [f"{each[0]!r} and {each[1]!r}" for each in padded if each[1] != each[0] and each[1] in levels]


class ColumnBuilder:
    """Gathers one column chunk by chunk, and stops at once if it turns out to hold barcodes."""

    def __init__(self, where: str, respell: Callable[[list[str]], Sequence[str | None]] = list) -> None:
        self._where = where
        self._respell = respell  # sees all the distinct values together
        self._levels: dict[str, int] = {}
        self._parts: list[np.ndarray] = []
        self._continuous = False

    def add(self, values: Any) -> "ColumnBuilder":
        if self._continuous and values.dtype.kind == "f":
            self._parts.append(np.asarray(values, dtype=float))
            return self
        codes, distinct = _factorize(values)
        if not self._continuous and len(distinct) <= MAX_LEVELS:
            texts = map(spell, distinct)
            lookup = [-1 if t is None else self._levels.setdefault(t, len(self._levels)) for t in texts]
            if len(self._levels) <= MAX_LEVELS:
                self._parts.append(np.array([*lookup, -1], dtype=np.int32)[codes])
                return self
        numbers = self._numbers(distinct)
        if not self._continuous:
            earlier = self._numbers(np.array(list(self._levels), dtype=object))
            self._parts = [earlier[part] for part in self._parts]
            self._continuous = True
        self._parts.append(numbers[codes])
        return self

    def finish(self) -> Column:
        values = np.concatenate(self._parts) if self._parts else np.empty(0, dtype=np.int32)
        self._parts = []
        return values if self._continuous else recode(values, self._respell(list(self._levels)))

    def _numbers(self, distinct: np.ndarray) -> np.ndarray:
        """The values as floats, and a last NaN for the code -1."""
        if distinct.dtype.kind in "iuf":
            return np.append(distinct.astype(float), np.nan)
        texts = self._respell([spell(each) or "" for each in distinct])
        numbers = np.full(len(texts) + 1, np.nan)
        for i, text in enumerate(texts):
            if text and NUMBER.fullmatch(text):
                numbers[i] = float(text)
            elif text and text not in NOT_A_NUMBER:
                raise TooManyValues(
                    f"{self._where} has more than {MAX_LEVELS:,} distinct values, and {text!r} among them is "
                    "not a number. If they are cell barcodes, choose a column that groups cells."
                )
        return numbers


def _factorize(values: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(values, pd.Categorical):
        return values.codes, np.asarray(values.categories)
    if isinstance(values, np.ndarray):
        if members := (values.dtype.metadata or {}).get("enum"):
            return _enum_members(values, members)
        if values.dtype.kind in "SUT":
            values = values.astype(object)
        elif not values.dtype.isnative or values.dtype == np.float16:
            values = values.astype(np.promote_types(values.dtype, "f4" if values.dtype.kind == "f" else "?"))
    codes, distinct = pd.factorize(values)
    return codes, np.asarray(distinct)


def _enum_members(values: np.ndarray, members: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """An HDF5 enum by its members' names. R writes a logical as FALSE, TRUE and NA."""
    meanings = {"NA": None, "TRUE": True, "FALSE": False}
    names = {number: meanings.get(name, name) for name, number in members.items()}
    codes, numbers = pd.factorize(values)
    return codes, np.array([names.get(int(number)) for number in numbers], dtype=object)
