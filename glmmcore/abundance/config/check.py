"""Loading a config, and the checks that span several of its keys."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from glmmcore.abundance.config.schema import conform
from glmmcore.abundance.config.text import read_file, read_override
from glmmcore.errors import ConfigError, nearest
from glmmcore.files import StrPath

Config = dict[str, Any]

REQUIRED = ("input", "donor", "cell_type")


def load_config(paths: Iterable[StrPath], overrides: Iterable[str] = ()) -> Config:
    """The checked config of these files and `key=value` arguments; later ones win."""
    merged: Config = {}
    for layer in [*map(read_file, paths), *map(read_override, overrides)]:
        merged = _merge(merged, layer)
    return check_config(merged)


def _merge(base: Config, layer: Config) -> Config:
    merged = dict(base)
    for key, value in layer.items():
        both_mappings = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_mappings else value
    return merged


def check_config(given: Mapping[str, Any], required: Iterable[str] = REQUIRED) -> Config:
    """The config with its defaults, and each covariate and outcome spelled out as a mapping."""
    config = conform(given)
    only_simulates = "simulation" in config and not any(key in config for key in REQUIRED)
    lacking = [f"`{key}`" for key in required if key not in config]
    if lacking and not only_simulates:
        raise ConfigError(f"Config: {' and '.join(lacking)} must be set.")
    config["covariates"] = [_covariate(entry) for entry in config["covariates"]]
    config["outcomes"] = [_outcome(entry) for entry in config["outcomes"]]
    if config.get("markers") is False:
        del config["markers"]
    _check_roles(config)
    _check_interactions(config)
    for rule in config["filters"]:
        if set(rule) == {"column"}:
            raise ConfigError(f"Config: the filter on {rule['column']!r} needs keep, drop, min or max.")
    for name, weights in config["contrasts"].items():
        if not any(weights.values()):
            raise ConfigError(f"Config: every weight of the contrast {name!r} is 0.")
    return config


def _covariate(entry: str | Config) -> Config:
    covariate: Config = {"column": entry} if isinstance(entry, str) else dict(entry)
    column = covariate["column"]
    for key, kind in (("reference", "categorical"), ("merge", "categorical"), ("over", "standardised")):
        if key in covariate and covariate.setdefault("type", kind) != kind:
            raise ConfigError(
                f"Config: the covariate {column!r} is {covariate['type']}, but `{key}` is for type {kind}."
            )
    for level in _repeated(level for levels in covariate.get("merge", {}).values() for level in levels):
        raise ConfigError(f"Config: `merge` of the covariate {column!r} lists {level!r} twice.")
    return covariate


def _outcome(entry: str | Config) -> Config:
    """An outcome without `labels` stands for one outcome a label."""
    if isinstance(entry, str):
        return {} if entry == "all" else {"labels": [entry]}
    if "among" in entry and "reference" in entry:
        raise ConfigError("Config: an outcome may have `among` or `reference`, not both.")
    if "name" in entry and "labels" not in entry:
        raise ConfigError(f"Config: the outcome {entry['name']!r} needs `labels`.")
    return entry


def _check_roles(config: Config) -> None:
    covariates = [covariate["column"] for covariate in config["covariates"]]
    for column in _repeated(covariates):
        raise ConfigError(f"Config: the covariate {column!r} is listed twice.")
    for role in ("donor", "cell_type", "count"):
        if config.get(role) in covariates:
            raise ConfigError(
                f"Config: {config[role]!r} is the `{role}` column, so it cannot be a covariate."
            )
    roles = {role: config[role] for role in ("donor", "sample", "cell_type", "count") if role in config}
    if roles.get("sample") == roles.get("donor"):
        roles.pop("sample", None)
    for column in _repeated(roles.values()):
        both = " and ".join(f"`{role}`" for role in roles if roles[role] == column)
        raise ConfigError(f"Config: {both} name the same column, {column!r}.")


def _check_interactions(config: Config) -> None:
    covariates = [covariate["column"] for covariate in config["covariates"]]
    stated = [frozenset(columns) for columns in config["interactions"]]
    if _repeated(stated):
        raise ConfigError("Config: `interactions` lists the same covariates twice.")
    for columns in config["interactions"]:
        for column in columns:
            if column not in covariates:
                raise ConfigError(
                    f"Config: `interactions` names {column!r}, which is not in `covariates`. "
                    f"Nearest: {nearest(column, covariates)}."
                )
            rest = [other for other in columns if other != column]
            if len(rest) > 1 and frozenset(rest) not in stated:
                raise ConfigError(f"Config: the interaction {columns} needs {rest} in `interactions` too.")


def _repeated(values: Iterable[Any]) -> list[Any]:
    return [value for value, times in Counter(values).items() if times > 1]
