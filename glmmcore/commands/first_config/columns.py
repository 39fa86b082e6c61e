"""Properties of a column that the guesses use. Any column that could group the cells is categorical."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.study import group_codes
from glmmcore.reading.text import spelling, vocabulary
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed
from glmmcore.values import R_MISSING_SPELLINGS

MOST_LEVELS = 10  # of a column of groups, such as conditions
SURE_CELL_TYPE_NAMES = vocabulary.CELL_TYPE[:3]  # such as `cell_type`, but not `label`, `type` or `cluster`


def is_constant_within(frame: pd.DataFrame, keys: Sequence[str], name: str) -> bool:
    """Whether the column has at most one value in each combination of the keys.

    Rows that lack the column, or the first key, do not count.
    """
    groups = group_codes(frame, list(keys))
    codes = pd.factorize(frame[name])[0]
    code_of_group = np.full(groups.max() + 1, -1)
    code_of_group[groups[codes >= 0]] = codes[codes >= 0]
    return bool(((code_of_group[groups] == codes) | (codes < 0) | frame[keys[0]].isna()).all())


def n_combinations(frame: pd.DataFrame, names: list[str]) -> int:
    """The number of combinations of these columns that occur."""
    return int(group_codes(frame, names).max()) + 1


def is_condition(column: pd.Series) -> bool:
    """Whether the column has a few groups with a control among them, and does not read as cell types."""
    levels = list(column.cat.categories)
    return (
        not vocabulary.is_called(str(column.name), SURE_CELL_TYPE_NAMES)
        and len(levels) <= MOST_LEVELS
        and bool(vocabulary.control_levels(levels, surely=True))
        and vocabulary.likeness_to_cell_types(levels) <= 0
    )


def is_quantity(column: pd.Series) -> bool:
    """Whether the column is continuous, or its known values are more than two numbers and nothing else."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = known_values(column)
    return len(values) > 2 and all(spelling.number(value) is not None for value in values)


def unknown_spellings(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """The values of these columns that can only mean "not known". Not `None`, which may be a treatment."""
    values = {
        value
        for _, column in frame[names].select_dtypes("category").items()
        for value in column.cat.categories
    }
    return sorted(value for value in values if value.casefold() in spelling.LOOKS_MISSING - {"none"})


def known_values(column: pd.Series) -> list[str]:
    """The values that occur, but for those that mean "not known"."""
    unknown = [*unknown_spellings(column.to_frame(), [str(column.name)]), *R_MISSING_SPELLINGS]
    return [value for value in column.cat.remove_unused_categories().cat.categories if value not in unknown]


def fraction_known(column: pd.Series) -> float:
    return column.isin(known_values(column)).mean()


def describe_values(column: pd.Series, as_range: bool = False) -> str:
    """A few words on the column for a user: its range, or its number of values and the first few."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return f"{column.min():g} to {column.max():g}"
    values = known_values(column)
    if as_range:
        return f"{values[0]} to {values[-1]}"
    return f"{counted(len(values), 'value')}: {listed(values, 4)}"


def column_options(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, str]:
    """These columns as the options of a question, each described by some of its values."""
    return {f"{name!r} ({describe_values(frame[name])})": name for name in names}
