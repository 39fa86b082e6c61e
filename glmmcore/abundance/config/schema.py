"""Giving each value the type that the schema asks for, and saying in one line what does not fit."""

import copy
import math
import os
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import yaml

from glmmcore.errors import ConfigError, nearest
from glmmcore.files import PIPELINE

Schema = dict[str, Any]

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KINDS = {
    "string": "text",
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "array": "a list",
    "object": "a mapping such as {key: value}",
}


@cache
def config_schema() -> Schema:
    schema, simulation = (
        yaml.safe_load((PIPELINE / "workflow/schemas" / name).read_text(encoding="utf-8"))
        for name in ("config.schema.yaml", "simulation.schema.yaml")
    )
    schema["properties"]["simulation"] = simulation
    return schema


def conform(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config typed, with its defaults, and valid by the schema."""
    from jsonschema import Draft202012Validator

    typed = _typed(config, config_schema(), ())
    for error in Draft202012Validator(config_schema()).iter_errors(typed):
        raise ConfigError(f"Config: {_where(error.absolute_path)} {_complaint(error)}.")
    return typed


def _typed(value: Any, schema: Schema, path: tuple[str | int, ...]) -> Any:
    kinds = _kinds(schema)
    if isinstance(value, Mapping) and "array" in kinds and "object" not in kinds:
        value = [value]
    if isinstance(value, Mapping):
        return _typed_mapping(value, schema, path)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_typed(item, schema.get("items", {}), (*path, at)) for at, item in enumerate(value)]
    if "array" in kinds and "string" not in kinds and not {"integer", "number"} & set(kinds):
        return _typed([value], schema, path)
    return _typed_scalar(value, kinds)


def _typed_mapping(value: Mapping[Any, Any], schema: Schema, path: tuple[str | int, ...]) -> dict[str, Any]:
    known, others = schema.get("properties", {}), schema.get("additionalProperties", {})
    typed = {key: each["default"] for key, each in known.items() if "default" in each}
    typed = copy.deepcopy(typed)
    for key, item in value.items():
        name = _typed_scalar(key, ["string"])
        if name not in known and others is False:
            inside = f" in {_where(path)}" if path else ""
            raise ConfigError(f"Config: unknown key {name!r}{inside}. Nearest: {nearest(name, known)}.")
        if name not in known:
            typed[name] = _typed(item, others if isinstance(others, dict) else {}, (*path, name))
        elif item is not None:
            typed[name] = _typed(item, known[name], (*path, name))
    return typed


def _typed_scalar(value: Any, kinds: list[str]) -> Any:
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if "boolean" in kinds and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if "integer" in kinds or "number" in kinds:
        for parse in (int, float):
            try:
                number = parse(text)
            except ValueError:
                continue
            if isinstance(number, int) or math.isfinite(number):
                return int(number) if number == int(number) and "number" not in kinds else number
    return text


def _kinds(schema: Schema) -> list[str]:
    kinds = schema.get("type", [])
    return [kinds] if isinstance(kinds, str) else kinds


def _where(path: Iterable[str | int]) -> str:
    parts = [f"entry {part + 1}" if isinstance(part, int) else f"`{part}`" for part in path]
    return " of ".join(reversed(parts))


def _complaint(error: Any) -> str:
    found, wanted = error.instance, error.validator_value
    match error.validator:
        case "type":
            kinds = " or ".join(_KINDS[kind] for kind in _kinds(error.schema) if kind in _KINDS)
            return f"must be {kinds}, not {'empty' if found is None else repr(found)}"
        case "enum":
            return f"cannot be {found!r}. Nearest: {nearest(found, wanted)}"
        case "required":
            return "needs " + " and ".join(f"`{key}`" for key in wanted if key not in found)
        case "minimum":
            return f"must be at least {wanted}, not {found}"
        case "exclusiveMinimum":
            return f"must be above {wanted}, not {found}"
        case "maximum":
            return f"must be at most {wanted}, not {found}"
        case "minLength" | "minItems" | "minProperties":
            return "is empty" if wanted == 1 else f"must be a list of at least {wanted}, not {found}"
        case "uniqueItems":
            return f"lists {next(each for each in found if found.count(each) > 1)!r} twice"
        case "maxProperties":
            return f"may have {wanted} key, not {len(found)}"
    return f"is not valid: {error.message}"
