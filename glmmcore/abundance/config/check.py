"""`check_config`: completes a config, and makes the checks that the schema cannot, as they span several keys.

The checks of the covariates are in `covariates.py`, and those of the columns' roles in `roles.py`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from glmmcore.abundance.config import covariates, roles
from glmmcore.abundance.config.columns import NO_LABELS, Config
from glmmcore.abundance.config.schema import conform
from glmmcore.errors import ConfigError

REQUIRED = ("input", "donor", "cell_type")


def check_config(given: Mapping[str, Any], required: Iterable[str] = REQUIRED) -> Config:
    """The config with its defaults, and each covariate and outcome spelled out as a mapping.

    The first fault that is found raises `ConfigError`.
    """
    config = conform(given)
    only_simulates = "simulation" in config and not any(key in config for key in REQUIRED)
    if "cell_types" in config:  # a wide table is made long, with its types in a column of this name
        config.setdefault("cell_type", "cell_type")
    _complete_neighbourhoods(config)
    _complete_genes(config)
    if not only_simulates:
        _check_required(config, required)
    _expand_shorthands(config)
    covariates.add_subgroup_covariate(config)

    roles.check_distinct_roles(config)
    roles.check_wide_table(config)
    roles.check_parents(config)
    roles.check_name_pattern(config)
    covariates.check_interactions(config)
    roles.check_batch(config)
    covariates.check_slopes(config)
    roles.check_lineages(config)
    config["question"] = covariates.question_columns(config)
    covariates.check_compare_is_in_question(config)
    _check_filters(config)
    _check_contrasts(config)
    return config


def _complete_optional_analysis(config: Config, key: str) -> bool:
    """Whether the config asks for the optional analysis `key`, which is `neighbourhoods` or `genes`.

    A value of True is replaced by the mapping of its defaults, and a key whose value is False is removed.
    Asking for the analysis without any covariates raises `ConfigError`.
    """
    if config.get(key, False) is False:
        config.pop(key, None)
        return False
    if config[key] is True:
        config[key] = conform({key: {}})[key]  # its defaults
    if not config["covariates"]:
        raise ConfigError(f"Config: `{key}` needs `covariates`, or there is nothing to test them for.")
    return True


def _complete_neighbourhoods(config: Config) -> None:
    """Complete and check `neighbourhoods`. They need a row for each cell, but no labels."""
    if not _complete_optional_analysis(config, "neighbourhoods"):
        return
    for key in ("count", "cell_types", "parents"):
        if key in config:
            raise ConfigError(
                f"Config: `neighbourhoods` needs a row for each cell, but `{key}` is for a table of counts. "
                "Remove one."
            )
    if config.get("markers", False) is False:
        config.setdefault("cell_type", NO_LABELS)  # every cell then has the same label


def _complete_genes(config: Config) -> None:
    """Complete and check `genes`. They need expression, which a table of cell counts lacks."""
    if not _complete_optional_analysis(config, "genes"):
        return
    for key in ("cell_types", "parents"):
        if key in config:
            raise ConfigError(
                f"Config: `genes` needs expression, but `{key}` is for a table of cell counts. Remove one. "
                "To test the genes of some types only, write `genes: {cell_types: [...]}`."
            )


def _check_required(config: Config, required: Iterable[str]) -> None:
    missing = [key for key in required if key not in config]
    if not missing:
        return
    keys = " and ".join(f"`{key}`" for key in missing)
    message = f"Config: {keys} must be set."
    if "cell_type" in missing:
        message += " For a table with a column for each type, set `cell_types` instead: a list, or all."
    raise ConfigError(message)


def _expand_shorthands(config: Config) -> None:
    """Give one form to each value that can be written in several."""
    for key in ("donor", "sample"):
        if isinstance(config.get(key), list) and len(config[key]) == 1:
            config[key] = config[key][0]
    config["covariates"] = [covariates.expand_covariate(entry) for entry in config["covariates"]]
    config["outcomes"] = [_expand_outcome(entry) for entry in config["outcomes"]]
    if config.get("markers") is False:
        del config["markers"]


def _expand_outcome(entry: str | Config) -> Config:
    """An entry of `outcomes` as a mapping. One without `labels` stands for an outcome for every label."""
    if isinstance(entry, str):
        return {} if entry == "all" else {"labels": [entry]}
    if "among" in entry and "reference" in entry:
        raise ConfigError("Config: an outcome may have `among` or `reference`, not both.")
    if "name" in entry and "labels" not in entry:
        raise ConfigError(f"Config: the outcome {entry['name']!r} needs `labels`.")
    return entry


def _check_filters(config: Config) -> None:
    """Refuse a filter that names a column and gives no condition on it."""
    for rule in config["filters"]:
        if set(rule) == {"column"}:
            raise ConfigError(f"Config: the filter on {rule['column']!r} needs keep, drop, min or max.")


def _check_contrasts(config: Config) -> None:
    """Refuse a contrast whose weights are all zero."""
    for name, weights in config["contrasts"].items():
        if not any(weights.values()):
            raise ConfigError(f"Config: every weight of the contrast {name!r} is 0.")
