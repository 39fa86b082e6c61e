"""The config's `filters`: which cells they leave out, and why."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare import columns
from glmmcore.errors import nearest
from glmmcore.reading.text import spelling


def rejected(
    rule: Config, column: pd.Series, unknown: np.ndarray, donors: pd.Series
) -> Iterator[tuple[np.ndarray, str]]:
    """For each condition of one filter, the rows that fail it and the reason to record."""
    name = rule["column"]
    if "keep" in rule:
        keep = spelling.require(rule["keep"], _values(column), "A filter", name)
        yield ~column.isin(keep).to_numpy(), f"filter: {name} is not {' or '.join(keep)}"
    for typed in rule.get("drop", []):
        if (value := spelling.find(typed, _values(column))) is not None:
            yield (column == value).to_numpy(), f"filter: {name} is {value}"
    if "min" in rule or "max" in rule:
        remedy = "A filter with min or max needs numbers: correct it, or add it to `missing`."
        numbers = columns.as_numbers(column.mask(unknown), donors, remedy)
        yield np.isnan(numbers), f"filter: {name} is not known"
        if "min" in rule:
            yield numbers < rule["min"], f"filter: {name} is below {rule['min']}"
        if "max" in rule:
            yield numbers > rule["max"], f"filter: {name} is above {rule['max']}"


def idle(rule: Config, column: pd.Series) -> list[str]:
    """Warnings for values to drop that never occur: a clean file has none, but so has a mistyped name."""
    return [
        f"The filter that drops {typed!r} did nothing: no cell has that {rule['column']!r}. "
        f"Nearest: {nearest(typed, _values(column))}."
        for typed in rule.get("drop", [])
        if spelling.find(typed, _values(column)) is None
    ]


def _values(column: pd.Series) -> list[str]:
    return list(columns.require_text(column, "filtered by keep or drop").cat.categories)
