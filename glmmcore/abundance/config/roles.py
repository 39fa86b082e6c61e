"""Checks that a config gives each column one role, and that its keys describe one shape of table.

A fault raises `ConfigError`.
"""

import re
from typing import Any

from glmmcore.abundance.config.columns import (
    EXCLUSIVE_ROLES,
    Config,
    covariate_columns,
    donor_columns,
    duplicates,
    name_column,
    sample_columns,
)
from glmmcore.errors import ConfigError

MAX_GATE_DEPTH = 100  # the most levels of gates in `parents`; a real gating hierarchy is far shallower


def check_distinct_roles(config: Config) -> None:
    """Refuse a column that is named twice among the covariates, the ids, the labels and the counts."""
    covariates = covariate_columns(config)
    if repeated := duplicates(covariates):
        raise ConfigError(f"Config: the covariate {repeated[0]!r} is listed twice.")
    for role in EXCLUSIVE_ROLES:
        if config.get(role) in covariates:
            raise ConfigError(
                f"Config: {config[role]!r} is the `{role}` column, so it cannot be a covariate."
            )

    # A sample may be named by its donor's columns and more.
    donors = donor_columns(config)
    uses = [("donor", column) for column in donors]
    uses += [("sample", column) for column in sample_columns(config) if column not in donors]
    uses += [(role, config[role]) for role in ("cell_type", "count") if role in config]
    if repeated := duplicates(column for _, column in uses):
        keys = " and ".join(f"`{role}`" for role, column in uses if column == repeated[0])
        raise ConfigError(f"Config: {keys} name the same column, {repeated[0]!r}.")


def check_wide_table(config: Config) -> None:
    """Check `cell_types`, which names the columns of a table that has a column of counts for each type."""
    if "cell_types" not in config:
        return
    for key in ("count", "markers"):
        if key in config:
            raise ConfigError(f"Config: `cell_types` names the counts of a wide table, so remove `{key}`.")
    in_use = [*donor_columns(config), *sample_columns(config), *config["batch"], *covariate_columns(config)]
    for column in config["cell_types"]:
        if column in in_use:
            raise ConfigError(f"Config: {column!r} is in `cell_types`, and has another role too. Remove one.")


def check_parents(config: Config) -> None:
    """Check `parents`, which maps each cytometry gate to the gate that contains it. It must be a tree."""
    parents = config.get("parents", {})
    if parents and "cell_types" not in config and "count" not in config:
        raise ConfigError(
            "Config: `parents` is for a table of counts, in which a gate's count includes its children's. "
            "Where each row is one cell, remove it, and use `among` in `outcomes`."
        )
    for gate in parents:
        path = [gate]  # towards the root
        while path[-1] in parents:
            parent = parents[path[-1]]
            if parent in path:
                raise ConfigError(
                    f"Config: `parents` puts {parent!r} inside itself. Remove one of its entries."
                )
            path.append(parent)
            if len(path) > MAX_GATE_DEPTH:
                raise ConfigError(f"Config: `parents` puts {gate!r} more than {MAX_GATE_DEPTH} gates deep.")


def check_name_pattern(config: Config) -> None:
    """Check `name_pattern`, a regular expression whose named groups make new columns from an id."""
    if "name_pattern" not in config:
        return
    try:
        groups = re.compile(config["name_pattern"]).groupindex
    except (re.error, OverflowError, RecursionError) as error:
        raise ConfigError(f"Config: `name_pattern` is not a regular expression: {error}.") from None
    if not groups:
        raise ConfigError(r"Config: `name_pattern` needs a named group, as in '(?P<condition>.+)_\d+'.")
    if "donor" in config and name_column(config) is None:
        raise ConfigError(f"Config: `name_pattern` makes {config['donor']!r}, so set `sample` to the names.")


def check_batch(config: Config) -> None:
    """Refuse a column of `batch` that is already in the model in another role."""
    role_of = {str(config[role]): f"the `{role}` column" for role in EXCLUSIVE_ROLES if role in config}
    role_of |= dict.fromkeys(covariate_columns(config), "a covariate")
    for column in config["batch"]:
        if column in role_of:
            raise ConfigError(
                f"Config: {column!r} is {role_of[column]}, so it cannot be in `batch` too. Remove one."
            )


def check_lineages(config: Config) -> None:
    """Check `lineages`, which names columns of labels that are coarser than the cell types."""
    if not config["lineages"]:
        return
    if "parents" in config or "cell_types" in config:
        raise ConfigError(
            "Config: `lineages` names columns of coarser labels, which gates and wide tables do not have. "
            "Remove it. For nested counts, `parents` gives the tree."
        )
    columns_by_role: dict[str, list[Any]] = {
        "the `cell_type` column, which is the finest level already": [config.get("cell_type")],
        "a column of donors or samples": [*donor_columns(config), *sample_columns(config)],
        "the `count` column": [config.get("count")],
        "a covariate or a batch": [*covariate_columns(config), *config["batch"]],
    }
    for role, columns in columns_by_role.items():
        for column in config["lineages"]:
            if column in columns:
                raise ConfigError(f"Config: {column!r} is {role}. Remove it from `lineages`.")
