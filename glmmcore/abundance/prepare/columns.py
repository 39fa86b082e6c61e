"""Gives one column of the cells as text or as numbers, whichever way it was stored."""

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import fold, listed
from glmmcore.values import R_MISSING_SPELLINGS


def is_text(column: pd.Series) -> bool:
    """Whether the column is categorical. The reader leaves only a continuous one as floats."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def values_of(column: pd.Series) -> list[str]:
    """The values that occur in a categorical column, in their natural order."""
    return list(column.cat.remove_unused_categories().cat.categories)


def require_text(column: pd.Series, role: str) -> pd.Series:
    """The column itself. A continuous one is refused, as unfit to be `role`, such as "a batch"."""
    if not is_text(column):
        raise DataError(
            f"{column.name!r} holds {column.nunique():,} different numbers, so it cannot be {role}. "
            "Check that it is the column you meant."
        )
    return column


def as_numbers(column: pd.Series, donors: pd.Series, remedy: str) -> np.ndarray:
    """The column as floats, NaN where missing. A value that is no number is refused with its donor."""
    if is_text(column):
        # A missing value has the code −1, which picks the None at the end.
        number_of_code = np.array([*map(spelling.number, column.cat.categories), None], dtype=float)
        numbers = number_of_code[column.cat.codes.to_numpy()]
    else:
        numbers = column.to_numpy(dtype=float)
    is_invalid = column.notna().to_numpy() & ~np.isfinite(numbers)
    if is_invalid.any():
        first = int(is_invalid.argmax())
        others = column[is_invalid].unique()[1:]
        also = f" Nor {'is' if len(others) == 1 else 'are'} {listed(others)}." if len(others) else ""
        raise DataError(
            f"{column.name!r} is {str(column.iloc[first])!r} for donor {donors.iloc[first]!r}, "
            f"which is not a number.{also} {remedy}"
        )
    return numbers


def unknown_values(column: pd.Series, missing: list[str]) -> list[str] | list[float]:
    """The values that mean "not known": those of `missing`, in any letter case, and R's missing integer.

    For a categorical column they are among its categories. For a continuous one they are all of those that
    are numbers, whether or not they occur.
    """
    missing = [*missing, *R_MISSING_SPELLINGS]
    if not is_text(column):
        return [number for number in map(spelling.number, missing) if number is not None]
    values = list(column.cat.categories)
    matches = {spelling.find(typed, values) for typed in missing}
    in_any_case = {fold(typed) for typed in missing}
    return [value for value in values if value in matches or fold(value) in in_any_case]


def missing_among_numbers(column: pd.Series, unknown: list) -> list[str]:
    """Values such as `NA` in a column that otherwise holds numbers, where they can only mean a gap."""
    if not is_text(column):
        return []
    values = [value for value in column.cat.categories if value not in unknown]
    words = [value for value in values if spelling.number(value) is None]
    has_numbers = len(words) < len(values)
    return words if has_numbers and all(fold(word) in spelling.NOT_A_NUMBER for word in words) else []
