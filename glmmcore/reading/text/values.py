"""The form in which every reader returns a column, and the helpers that put values into that form.

Whatever type a file stores, a value becomes text with one standard spelling, so that the integer 1 in one
file matches "1" in another. A column is then a pandas Categorical, built from chunks in bounded memory.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from glmmcore.errors import DataError

# The most distinct values in a column of text. A rule of thumb: it leaves room for the samples of a large
# study, and stops a column of cell barcodes before it fills the memory.
MAX_LEVELS = 50_000
NUMBER = re.compile(r"[+-]?(\d+(?:\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
ROW_NAMES = "[row names]"  # the name that we give to a first column that has none
_MISSING_NUMBERS = ("NA", "NaN", "nan", "N/A", "#N/A")

Column: TypeAlias = pd.Categorical | np.ndarray
"""A Categorical of text or, for a measurement with more than MAX_LEVELS values, an array of floats."""


class Columns(Protocol):
    """A table that is read a column at a time. Its length is its number of rows."""

    names: list[str]

    def __len__(self) -> int: ...
    def read(self, name: str) -> Column: ...
    def categories(self, name: str) -> list[str]:
        """A column's categories in their stored order. Empty if it is not stored as categorical."""


class TooManyValues(DataError):
    """A column of text has more than MAX_LEVELS distinct values, as one of cell barcodes does."""


def as_text(value: object) -> str | None:
    """A value as text, or None if it is missing or blank. The numbers 1 and 1.0 are "1"; text is kept."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return str(value) if value.strip() else None
    if pd.isna(value) is True:
        return None
    # From 2**53 on every float is whole, so being whole says nothing.
    if isinstance(value, float | np.floating) and abs(float(value)) < 2**53 and float(value).is_integer():
        return str(int(value))
    return str(value)


def natural_key(text: str) -> tuple[Any, ...]:
    """The key for natural sorting: numbers first and by value, then text with D2 before D10."""
    if NUMBER.fullmatch(text):
        return 0, float(text), text
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text


def fold(text: str) -> str:
    """The text in lower case with single spaces, for comparing names regardless of case and spacing."""
    return " ".join(text.split()).casefold()


def listed(values: Iterable[object], most: int = 10) -> str:
    """The first `most` values, quoted for a message: "'a', 'b' and 3 more"."""
    quoted = [repr(str(value)) for value in values]
    remainder = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + remainder


def hash_texts(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """A 64-bit hash of each text in the chunks, as one array."""
    hashes = [pd.util.hash_array(chunk, categorize=False) for chunk in chunks]
    return np.concatenate([np.empty(0, dtype=np.uint64), *hashes])


def recode(codes: np.ndarray, levels: Sequence[str | None]) -> pd.Categorical:
    """`levels[codes]` as a Categorical, with equal levels merged, unused ones dropped and the rest sorted.

    The code -1 and the level None both give a missing value.
    """
    is_used = np.zeros(len(levels) + 1, dtype=bool)  # the last entry takes the code -1
    is_used[codes] = True
    kept = {level for level, used in zip(levels, is_used, strict=False) if used and level is not None}
    categories = sorted(kept, key=natural_key)
    code_of_level: dict[str | None, int] = {level: code for code, level in enumerate(categories)}
    new_codes = np.array([*(code_of_level.get(level, -1) for level in levels), -1], dtype=np.int32)
    return pd.Categorical.from_codes(new_codes[codes], categories)


def constant_column(value: object, n_rows: int) -> pd.Categorical:
    """A column with the same value in every row."""
    return recode(np.zeros(n_rows, dtype=np.int8), [as_text(value)])


def strip_decimal_zeros(column: Column) -> Column:
    """The column with "1.0" read as "1", provided that none of its values has a fraction.

    pandas writes integer ids as 1.0 once one of them is missing. Subcluster labels such as "1.0", "1.1" and
    "1.10" are left alone.
    """
    if not isinstance(column, pd.Categorical):
        return column
    levels = [re.sub(r"^(-?(0|[1-9]\d*))\.0+$", r"\1", level) for level in column.categories]
    if any("." in level and NUMBER.fullmatch(level) for level in levels):
        return column
    return recode(column.codes, levels)


def numbers_of(column: Column) -> np.ndarray:
    """The column as a new array of floats, with NaN for a missing value and for text."""
    if not isinstance(column, pd.Categorical):
        return np.array(column, dtype=float)
    levels = [float(level) if NUMBER.fullmatch(level) else np.nan for level in column.categories]
    numbers = np.array([*levels, np.nan])  # the last entry takes the code -1
    return np.where(np.isfinite(numbers), numbers, np.nan)[column.codes]


def category_order(values: Any) -> list[str]:
    """The categories as text, in their order. Empty unless the values are a Categorical."""
    if not isinstance(values, pd.Categorical):
        return []
    return [str(as_text(category)) for category in values.categories]


def numbers_spelled_twice(column: Column) -> list[str]:
    """A phrase such as "'007' and '7'" for each pair of levels that may be one integer in two spellings."""
    levels = set(column.categories) if isinstance(column, pd.Categorical) else set()
    pairs = []
    for level in sorted(levels):
        match = re.fullmatch(r"0*(?P<integer>\d+)(\.0+)?", level)
        if match and match["integer"] != level and match["integer"] in levels:
            pairs.append(f"{level!r} and {match['integer']!r}")
    return pairs


class ColumnBuilder:
    """Builds one `Column` from chunks of values.

    It keeps integer codes until it has seen more than MAX_LEVELS distinct values, and floats from then on.
    If the values are then not numbers it raises TooManyValues, so barcodes are never read to their end.

    `where` names the column in messages. `clean` may rewrite the distinct values, which it gets all together.
    """

    def __init__(self, where: str, clean: Callable[[list[str]], Sequence[str | None]] = list) -> None:
        self._where = where
        self._clean = clean
        self._code_of_level: dict[str, int] = {}
        self._chunks: list[np.ndarray] = []  # of codes, or of floats once the column is continuous
        self._is_continuous = False

    def add(self, values: Any) -> "ColumnBuilder":
        """Append a chunk of values. Returns the builder, so that calls can be chained."""
        if self._is_continuous and values.dtype.kind == "f":
            self._chunks.append(np.asarray(values, dtype=float))
            return self
        codes, uniques = _factorize(values)
        if not self._is_continuous and len(uniques) <= MAX_LEVELS:
            column_codes = self._register_levels(uniques)
            if len(self._code_of_level) <= MAX_LEVELS:
                self._chunks.append(column_codes[codes])
                return self
        numbers = self._as_floats(uniques)
        if not self._is_continuous:
            self._make_continuous()
        self._chunks.append(numbers[codes])
        return self

    def finish(self) -> Column:
        """The whole column. The chunks are released."""
        values = np.concatenate(self._chunks) if self._chunks else np.empty(0, dtype=np.int32)
        self._chunks = []
        if self._is_continuous:
            return values
        return recode(values, self._clean(list(self._code_of_level)))

    def _register_levels(self, uniques: np.ndarray) -> np.ndarray:
        """The column's code for each distinct value, and a last -1. A new level gets a new code."""
        levels = self._code_of_level
        codes = [
            -1 if text is None else levels.setdefault(text, len(levels)) for text in map(as_text, uniques)
        ]
        return np.array([*codes, -1], dtype=np.int32)

    def _make_continuous(self) -> None:
        """Turn the codes of the chunks so far into floats."""
        level_values = self._as_floats(np.array(list(self._code_of_level), dtype=object))
        self._chunks = [level_values[codes] for codes in self._chunks]
        self._is_continuous = True

    def _as_floats(self, uniques: np.ndarray) -> np.ndarray:
        """The distinct values as floats, and a last NaN for the code -1. Text raises TooManyValues."""
        if uniques.dtype.kind in "iuf":
            return np.append(uniques.astype(float), np.nan)
        texts = self._clean([as_text(value) or "" for value in uniques])
        numbers = np.full(len(texts) + 1, np.nan)
        for position, text in enumerate(texts):
            if text and NUMBER.fullmatch(text):
                numbers[position] = float(text)
            elif text and text not in _MISSING_NUMBERS:
                raise TooManyValues(
                    f"{self._where} has more than {MAX_LEVELS:,} distinct values, and {text!r} among them is "
                    "not a number. If they are cell barcodes, choose a column that groups cells."
                )
        return numbers


def _factorize(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the distinct values, as from `pd.factorize`, for any type that a file may store."""
    if isinstance(values, pd.Categorical):
        return values.codes, np.asarray(values.categories)
    if isinstance(values, np.ndarray):
        enum_members = (values.dtype.metadata or {}).get("enum")
        if enum_members:
            return _factorize_enum(values, enum_members)
        # pandas cannot hash numpy's strings, a foreign byte order or half precision.
        if values.dtype.kind in "SUT":
            values = values.astype(object)
        elif not values.dtype.isnative or values.dtype == np.float16:
            narrowest = np.float32 if values.dtype.kind == "f" else np.bool_
            values = values.astype(np.promote_types(values.dtype, narrowest))
    codes, uniques = pd.factorize(values)
    return codes, np.asarray(uniques)


def _factorize_enum(values: np.ndarray, members: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """The codes of an HDF5 enum, and its members' names. R writes a logical as FALSE, TRUE and NA."""
    r_logicals = {"NA": None, "TRUE": True, "FALSE": False}
    names = {number: r_logicals.get(name, name) for name, number in members.items()}
    codes, numbers = pd.factorize(values)
    return codes, np.array([names.get(int(number)) for number in numbers], dtype=object)
