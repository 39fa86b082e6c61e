"""One column of the cell table as text or as numbers, whichever way it was stored."""

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import fold, listed
from glmmcore.values import R_MISSING_SPELLINGS


def is_text(column: pd.Series) -> bool:
    """False for a continuous column, which the reader leaves as floats."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def values_of(column: pd.Series) -> list[str]:
    """The values that occur, in their natural order."""
    return list(column.cat.remove_unused_categories().cat.categories)


def require_text(column: pd.Series, role: str) -> pd.Series:
    if not is_text(column):
        raise DataError(
            f"{column.name!r} holds {column.nunique():,} different numbers, so it cannot be {role}. "
            "Check that it is the column you meant."
        )
    return column


def as_numbers(column: pd.Series, donors: pd.Series, remedy: str) -> np.ndarray:
    """The column as floats, NaN where missing. A value that is no number is refused with its donor."""
    if is_text(column):
        by_code = np.array([*map(spelling.number, column.cat.categories), None], dtype=float)
        numbers = by_code[column.cat.codes.to_numpy()]
    else:
        numbers = column.to_numpy(dtype=float)
    stray = column.notna().to_numpy() & ~np.isfinite(numbers)
    if stray.any():
        first = int(stray.argmax())
        others = column[stray].unique()[1:]
        also = f" Nor {'is' if len(others) == 1 else 'are'} {listed(others)}." if len(others) else ""
        raise DataError(
            f"{column.name!r} is {str(column.iloc[first])!r} for donor {donors.iloc[first]!r}, "
            f"which is not a number.{also} {remedy}"
        )
    return numbers


def unknown_values(column: pd.Series, missing: list[str]) -> list[str] | list[float]:
    """The values that `missing` spells, in any letter case, and R's missing integer."""
    missing = [*missing, *R_MISSING_SPELLINGS]
    numbers = [value for value in map(spelling.number, missing) if value is not None]
    if not is_text(column):
        return numbers
    spellings = {fold(each) for each in missing}
    values = list(column.cat.categories)
    exact = {spelling.find(each, values) for each in missing}
    return [value for value in values if value in exact or fold(value) in spellings]


def not_numbers(column: pd.Series, unknown: list) -> list[str]:
    """`NA` and its like, where all else is numbers: there they can only mean a missing number."""
    values = [value for value in column.cat.categories if value not in unknown] if is_text(column) else []
    text = [value for value in values if spelling.number(value) is None]
    only_gaps = all(fold(value) in spelling.NOT_A_NUMBER for value in text)
    return text if only_gaps and len(text) < len(values) else []
