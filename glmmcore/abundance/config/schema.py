"""Giving each value the type that the schema asks for, and saying in one line what does not fit."""

import contextlib
import copy
import math
import os
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import yaml

from glmmcore.errors import ConfigError, closest_names
from glmmcore.files import PIPELINE

Schema = dict[str, Any]
KeyPath = tuple[str | int, ...]  # the keys and the positions in lists that lead to a value

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_TYPE_DESCRIPTIONS = {
    "string": "text",
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "array": "a list",
    "object": "a mapping such as {key: value}",
}


@cache
def config_schema() -> Schema:
    """The JSON Schema of a config, with that of its `simulation` key inside it."""
    schema = _read_schema("config.schema.yaml")
    schema["properties"]["simulation"] = _read_schema("simulation.schema.yaml")
    return schema


def _read_schema(name: str) -> Schema:
    return yaml.safe_load((PIPELINE / "workflow/schemas" / name).read_text(encoding="utf-8"))


def conform(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with the schema's types and defaults. The first value that does not fit raises an error."""
    from jsonschema import Draft202012Validator

    coerced = _coerce(config, config_schema(), ())
    error = next(Draft202012Validator(config_schema()).iter_errors(coerced), None)
    if error is not None:
        raise ConfigError(f"Config: {_describe_path(error.absolute_path)} {_describe_error(error)}.")
    return coerced


def _coerce(value: Any, schema: Schema, path: KeyPath) -> Any:
    """The value in the type that its schema asks for, as far as it can be. Validation reports the rest.

    Where a list is expected, a single entry stands for a list of it.
    """
    types = _allowed_types(schema)
    if isinstance(value, Mapping) and "array" in types and "object" not in types:
        value = [value]
    if isinstance(value, Mapping):
        return _coerce_mapping(value, schema, path)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        entry_schema = schema.get("items", {})
        return [_coerce(entry, entry_schema, (*path, index)) for index, entry in enumerate(value)]
    allows_scalar = any(name in types for name in ("string", "integer", "number"))
    if "array" in types and not allows_scalar:
        return _coerce([value], schema, path)
    return _coerce_scalar(value, types)


def _coerce_mapping(mapping: Mapping[Any, Any], schema: Schema, path: KeyPath) -> dict[str, Any]:
    """The mapping with its defaults, and each value coerced. A known key with no value counts as unset.

    An unknown key raises `ConfigError` where the schema allows no others.
    """
    properties = schema.get("properties", {})
    additional = schema.get("additionalProperties", {})  # a schema for any other key, or False to refuse one
    defaults = {key: rules["default"] for key, rules in properties.items() if "default" in rules}
    coerced = copy.deepcopy(defaults)
    for raw_key, value in mapping.items():
        key = _coerce_scalar(raw_key, ["string"])
        if key in properties:
            if value is not None:
                coerced[key] = _coerce(value, properties[key], (*path, key))
        elif additional is False:
            inside = f" in {_describe_path(path)}" if path else ""
            raise ConfigError(
                f"Config: unknown key {key!r}{inside}. Nearest: {closest_names(key, properties)}."
            )
        else:
            coerced[key] = _coerce(value, additional if isinstance(additional, dict) else {}, (*path, key))
    return coerced


def _coerce_scalar(value: Any, types: list[str]) -> Any:
    """The value as a boolean or a number, if it spells one and the `types` allow that; otherwise as text."""
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if "boolean" in types and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    number = _finite_number(text) if "integer" in types or "number" in types else None
    if number is None:
        return text
    if "number" not in types and number == int(number):  # as for 1e3
        return int(number)
    return number


def _finite_number(text: str) -> int | float | None:
    """The number that the text spells, or None if it spells none that is finite."""
    with contextlib.suppress(ValueError):
        return int(text)
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _allowed_types(schema: Schema) -> list[str]:
    types = schema.get("type", [])
    return [types] if isinstance(types, str) else types


def _describe_path(path: Iterable[str | int]) -> str:
    """A value's place in words, such as "`type` of entry 2 of `covariates`"."""
    steps = [f"entry {step + 1}" if isinstance(step, int) else f"`{step}`" for step in path]
    return " of ".join(reversed(steps))


def _describe_error(error: Any) -> str:
    """What is wrong with a value, from jsonschema's `ValidationError`, as words to follow its place."""
    value = error.instance
    expected = error.validator_value
    match error.validator:
        case "type":
            types = [name for name in _allowed_types(error.schema) if name in _TYPE_DESCRIPTIONS]
            allowed = " or ".join(_TYPE_DESCRIPTIONS[name] for name in types)
            return f"must be {allowed}, not {'empty' if value is None else repr(value)}"
        case "enum":
            return f"cannot be {value!r}. Nearest: {closest_names(value, expected)}"
        case "required":
            return "needs " + " and ".join(f"`{key}`" for key in expected if key not in value)
        case "minimum":
            return f"must be at least {expected}, not {value}"
        case "exclusiveMinimum":
            return f"must be above {expected}, not {value}"
        case "maximum":
            return f"must be at most {expected}, not {value}"
        case "minLength" | "minItems" | "minProperties":
            return "is empty" if expected == 1 else f"must be a list of at least {expected}, not {value}"
        case "uniqueItems":
            repeated = next(entry for entry in value if value.count(entry) > 1)
            return f"lists {repeated!r} twice"
        case "maxProperties":
            return f"may have {expected} key, not {len(value)}"
    return f"is not valid: {error.message}"
