"""The config's `filters`: which cells they leave out, and why. A `rule` is one of them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare import columns
from glmmcore.abundance.study import Doubt
from glmmcore.errors import closest_names
from glmmcore.reading.text import spelling


def failures(
    rule: Config, column: pd.Series, unknown_values: list, donors: pd.Series
) -> Iterator[tuple[np.ndarray, str]]:
    """For each condition of one filter, a mask of the rows that fail it, and the reason to record."""
    name = rule["column"]
    if "keep" in rule:
        keep = spelling.require(rule["keep"], _categories(column), "A filter", name)
        yield ~column.isin(keep).to_numpy(), f"filter: {name} is not {' or '.join(keep)}"
    for typed in rule.get("drop", []):
        value = spelling.find(typed, _categories(column))
        if value is not None:
            yield (column == value).to_numpy(), f"filter: {name} is {value}"
    if "min" in rule or "max" in rule:
        remedy = "A filter with min or max needs numbers: correct it, or add it to `missing`."
        numbers = columns.as_numbers(column.mask(column.isin(unknown_values)), donors, remedy)
        yield np.isnan(numbers), f"filter: {name} is not known"
        if "min" in rule:
            yield numbers < rule["min"], f"filter: {name} is below {rule['min']}"
        if "max" in rule:
            yield numbers > rule["max"], f"filter: {name} is above {rule['max']}"


def check_values_occur(rule: Config, column: pd.Series) -> list[Doubt]:
    """A doubt for each value to drop that never occurs. The file may be clean, or the value mistyped."""
    name = rule["column"]
    doubts = []
    for typed in rule.get("drop", []):
        values = _categories(column)
        if spelling.find(typed, values) is None:
            evidence = f"The filter that drops {typed!r} did nothing: no cell has that {name!r}."
            doubts.append(
                Doubt(kinds.UNMATCHED_FILTER, name, evidence, f"Nearest: {closest_names(typed, values)}.")
            )
    return doubts


def _categories(column: pd.Series) -> list[str]:
    return list(columns.require_text(column, "filtered by keep or drop").cat.categories)
