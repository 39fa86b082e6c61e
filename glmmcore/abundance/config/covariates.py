"""Checks of a config's `covariates`, and of the keys that name them.

Those are `question` (the covariates that are tested, while the rest are only adjusted for), `by` (the column
whose groups are analysed apart), `interactions` and `slopes`. A fault raises `ConfigError`.
"""

import re
from typing import Any

from glmmcore.abundance.config.columns import EXCLUSIVE_ROLES, Config, covariate_columns, duplicates
from glmmcore.errors import ConfigError, closest_names

# The type that each of these keys of a covariate implies.
IMPLIED_TYPES = {
    "reference": "categorical",
    "merge": "categorical",
    "order": "categorical",
    "colours": "categorical",
    "compare": "categorical",
    "over": "standardised",
}
TREND_KEYS = ("merge", "order")  # the keys of `IMPLIED_TYPES` that a covariate of type trend may have too
HEX_COLOUR = r"#([0-9a-fA-F]{3}){1,2}"


def expand_covariate(entry: str | Config) -> Config:
    """An entry of `covariates` as a checked mapping, with the `type` that its other keys imply."""
    covariate: Config = {"column": entry} if isinstance(entry, str) else dict(entry)
    column = covariate["column"]
    is_trend = covariate.get("type") == "trend"
    if is_trend and len(covariate.get("order", [])) < 2:
        raise ConfigError(f"Config: the trend {column!r} needs `order`, with its levels from first to last.")
    if "compare" in covariate:
        covariate["compare"] = _expand_compare(column, covariate["compare"])

    for key, implied_type in IMPLIED_TYPES.items():
        if key not in covariate or (is_trend and key in TREND_KEYS):
            continue
        kind = covariate.setdefault("type", implied_type)
        if kind != implied_type:
            raise ConfigError(
                f"Config: the covariate {column!r} is {kind}, but `{key}` is for type {implied_type}."
            )

    merged_levels = [level for levels in covariate.get("merge", {}).values() for level in levels]
    if repeated := duplicates(merged_levels):
        raise ConfigError(f"Config: `merge` of the covariate {column!r} lists {repeated[0]!r} twice.")
    if "unit" in covariate:
        kind = covariate.setdefault("type", "numeric")
        if kind in ("categorical", "trend"):
            raise ConfigError(f"Config: the covariate {column!r} is {kind}, but `unit` is for a number.")
    for level, colour in covariate.get("colours", {}).items():
        _check_colour(colour, f"{level!r} of {column!r}")
    return covariate


def _expand_compare(column: str, compare: str | list[Any]) -> str | list[list[str]]:
    """A covariate's `compare`, as the word "all" or as a list of pairs. One pair may be given by itself."""
    if compare in ("all", ["all"]):
        return "all"
    is_one_pair = all(isinstance(level, str) for level in compare)
    pairs: Any = [compare] if is_one_pair else compare
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
            raise ConfigError(
                f"Config: `compare` of {column!r} takes all, or pairs of two different levels such as "
                f"[[severe, mild]], and not {pair!r}."
            )
    if repeated := duplicates(frozenset(pair) for pair in pairs):
        raise ConfigError(f"Config: `compare` of {column!r} lists the pair {sorted(repeated[0])} twice.")
    return list(pairs)


def _check_colour(colour: str | None, owner: str) -> None:
    """Refuse a colour that is neither a name that matplotlib knows nor a hex code.

    `owner` names the level and the covariate that have the colour, for the message.
    """
    from matplotlib.colors import get_named_colors_mapping  # slow to import, and seldom needed

    if colour is not None and (
        colour.lower() in get_named_colors_mapping() or re.fullmatch(HEX_COLOUR, colour)
    ):
        return
    fault = "is empty" if colour is None else f"cannot be {colour!r}"
    raise ConfigError(
        f"Config: the colour for {owner} {fault}. Give a name such as grey, or a code in quotes, "
        'such as "#d55e00".'
    )


def add_subgroup_covariate(config: Config) -> None:
    """Make the column of `by` a categorical covariate that is adjusted for, and no part of the question.

    An empty `question` becomes all the other covariates. A column that has another role is refused.
    """
    if "by" not in config:
        return
    by = config["by"]
    other_columns = [column for column in covariate_columns(config) if column != by]
    if not other_columns:
        raise ConfigError(f"Config: `by` needs a question to ask within each {by!r}. Add it to `covariates`.")
    if by in config["batch"]:
        raise ConfigError(f"Config: `by` already allows for {by!r}. Remove it from `batch`.")
    for role in EXCLUSIVE_ROLES:
        if config.get(role) == by:
            raise ConfigError(f"Config: {by!r} is the `{role}` column, so it cannot be `by`.")

    if by not in covariate_columns(config):
        config["covariates"].append({"column": by})
    covariate = config["covariates"][covariate_columns(config).index(by)]
    kind = covariate.setdefault("type", "categorical")
    if kind != "categorical":
        raise ConfigError(f"Config: `by` needs groups, but the covariate {by!r} is {kind}.")
    if by in question_columns(config):
        raise ConfigError(f"Config: {by!r} is `by`, so it cannot be in `question` too. Remove one.")
    config["question"] = config["question"] or other_columns


def question_columns(config: Config) -> list[str]:
    """The covariates that `question` names, each once. An interaction stands for the covariates in it."""
    covariates = covariate_columns(config)
    interactions = [set(columns) for columns in config["interactions"]]
    question = []
    for entry in config["question"]:
        if isinstance(entry, list):
            columns = entry
        elif entry in covariates:
            columns = [entry]
        else:
            columns = entry.split(":")  # an interaction, as the tables spell it
        for column in columns:
            _check_is_covariate(config, "question", column)
        if len(columns) > 1 and set(columns) not in interactions:
            raise ConfigError(
                f"Config: `question` names the interaction {columns}. Add it to `interactions`."
            )
        question += columns
    return list(dict.fromkeys(question))


def check_compare_is_in_question(config: Config) -> None:
    """Refuse `compare` on a covariate that is not tested. An empty `question` tests them all."""
    question = config["question"]
    for covariate in config["covariates"]:
        if "compare" in covariate and question and covariate["column"] not in question:
            raise ConfigError(
                f"Config: {covariate['column']!r} has `compare`, but is only adjusted for. "
                "Add it to `question`."
            )


def check_interactions(config: Config) -> None:
    """Refuse an interaction that is repeated, or that names a column which is not a covariate.

    An interaction of three or more covariates is also refused unless all its lower-order ones are listed.
    """
    interactions = [frozenset(columns) for columns in config["interactions"]]
    if duplicates(interactions):
        raise ConfigError("Config: `interactions` lists the same covariates twice.")
    for columns in config["interactions"]:
        for column in columns:
            _check_is_covariate(config, "interactions", column)
            lower_order = [kept for kept in columns if kept != column]
            if len(lower_order) > 1 and frozenset(lower_order) not in interactions:
                raise ConfigError(
                    f"Config: the interaction {columns} needs {lower_order} in `interactions` too."
                )


def check_slopes(config: Config) -> None:
    """Refuse a random slope in a column that is not a covariate."""
    for column in config["slopes"]:
        _check_is_covariate(config, "slopes", column)


def _check_is_covariate(config: Config, key: str, column: str) -> None:
    covariates = covariate_columns(config)
    if column not in covariates:
        raise ConfigError(
            f"Config: `{key}` names {column!r}, which is not in `covariates`. "
            f"Nearest: {closest_names(column, covariates)}."
        )
