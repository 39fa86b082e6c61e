"""The columns of the data that a config names, by their roles."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

Config = dict[str, Any]

NO_LABELS = "[no labels]"  # stands for the `cell_type` column, where the cells have no types
# The keys that each name a column which can have no other part in the model.
EXCLUSIVE_ROLES = ("donor", "cell_type", "count")


def donor_columns(config: Config) -> list[str]:
    """The columns that together name a donor."""
    donor = config.get("donor") or []
    return [donor] if isinstance(donor, str) else donor


def sample_columns(config: Config) -> list[str]:
    """The columns that together name a donor's sample."""
    sample = config.get("sample") or []
    return [sample] if isinstance(sample, str) else sample


def covariate_columns(config: Config) -> list[str]:
    """The covariates' columns, in a config whose covariates are already spelled out as mappings."""
    return [covariate["column"] for covariate in config["covariates"]]


def name_column(config: Config) -> str | None:
    """The column that `name_pattern` is applied to, or None if the pattern creates every id column.

    It is the first column of `sample`, or else of `donor`, that is not one of the pattern's named groups.
    """
    pattern_groups = re.compile(config["name_pattern"]).groupindex
    for column in (*sample_columns(config), *donor_columns(config)):
        if column not in pattern_groups:
            return column
    return None


def duplicates(values: Iterable[Any]) -> list[Any]:
    """The values that occur more than once, in the order of their first occurrence."""
    return [value for value, count in Counter(values).items() if count > 1]
