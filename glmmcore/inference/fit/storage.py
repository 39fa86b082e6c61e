"""Saves a fit as JSON, with its formula, settings, rows and estimates, and reads it back.

Reading runs no code. `load` fits the model again from the rows, and uses the saved estimates only as a check.
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.families import family_named
from glmmcore.files import check_replaceable, write_text
from glmmcore.formula.frame import Column, Factor
from glmmcore.inference.fit.model import FittedModel
from glmmcore.inference.resampling import parameter_values
from glmmcore.version import __version__

FORMAT = "glmmcore.fit"
FIRST_BYTES = f'{{"format": "{FORMAT}"'.encode()  # only a file that starts with these may be overwritten

# The arguments of `fit` that each format version holds. A file is written in the lowest version that holds
# all its arguments, so that a release which knows only version 1 reads what it can and refuses the rest.
ARGUMENTS_BY_VERSION: dict[int, tuple[str, ...]] = {
    1: ("formula", "family", "method", "nodes"),
    2: ("formula", "family", "method", "nodes", "link", "weights", "allow_aliased"),
}


class SavedFit(NamedTuple):
    """The contents of a saved fit's file."""

    arguments: dict[str, Any]  # of `fit`, other than the data
    estimates: dict[str, float]  # by the parameter's name
    data: pd.DataFrame


def write(path: str | Path, model: FittedModel) -> None:
    """Write the fit to this file, which must be new or hold an earlier saved fit."""
    arguments = _fit_arguments(model)
    versions = [version for version, names in ARGUMENTS_BY_VERSION.items() if set(arguments) <= set(names)]
    estimates = zip(model.names, parameter_values(model.estimate), strict=True)
    content = {
        "format": FORMAT,
        "format_version": min(versions),
        "glmmcore": __version__,
        "model": arguments,
        "estimates": {name: _encode_value(float(value)) for name, value in estimates},
        "loglik": _encode_value(model.estimate.loglik),
        "index": _encode_index(model.frame.index),
        "columns": {name: _encode_column(column) for name, column in model.frame.columns.items()},
    }
    check_replaceable(path, FIRST_BYTES)
    write_text(Path(path), json.dumps(content, allow_nan=False))


def read(path: str | Path) -> SavedFit:
    """The contents of a saved fit, or a DataError if the file is unreadable, damaged or of a later format."""
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != FORMAT:
            raise KeyError("format")
        version = content["format_version"]
        if version in ARGUMENTS_BY_VERSION:
            columns = {name: _decode_column(stored) for name, stored in content["columns"].items()}
            return SavedFit(
                arguments={name: content["model"][name] for name in ARGUMENTS_BY_VERSION[version]},
                estimates={name: float(value) for name, value in content["estimates"].items()},
                data=pd.DataFrame(columns, index=_decode_index(content["index"])),
            )
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is not a fit that glmmcore saved, or it is damaged.") from None
    raise DataError(
        f"{path} has format version {version}, and this glmmcore reads up to {max(ARGUMENTS_BY_VERSION)}. "
        "Upgrade glmmcore."
    )


def _fit_arguments(model: FittedModel) -> dict[str, Any]:
    """The arguments of `fit` that gave this model, other than the data.

    `link`, `weights` and `allow_aliased` need format version 2, so they are left out if all are defaults.
    """
    family = model.estimate.design.family
    settings = model.estimate.settings
    arguments: dict[str, Any] = {
        "formula": model.terms.formula.text,
        "family": family.name,
        "method": settings.method,
        "nodes": settings.nodes,
    }
    has_default_link = family is family_named(family.name)
    if not has_default_link or model.weights_column is not None or settings.allow_aliased:
        arguments["link"] = family.link.name
        arguments["weights"] = model.weights_column
        arguments["allow_aliased"] = settings.allow_aliased
    return arguments


def _encode_value(value: Any) -> Any:
    """The value itself if JSON can hold it, and else its text. JSON has no infinity or NaN."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return str(value)


def _encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_encode_index(index.get_level_values(level)) for level in range(index.nlevels)]}
    name = _encode_value(index.name)
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "name": name}
    if isinstance(index, pd.DatetimeIndex):
        return {"times": [time.isoformat() for time in index], "name": name}
    return {"values": [_encode_value(value) for value in index.tolist()], "name": name}


def _decode_index(stored: dict[str, Any]) -> pd.Index:
    if "range" in stored:
        return pd.RangeIndex(*stored["range"], name=stored["name"])
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([_decode_index(level) for level in stored["levels"]])
    if "times" in stored:
        return _decode_times(stored["times"], stored["name"])
    return pd.Index(stored["values"], name=stored["name"])


def _decode_times(texts: list[str], name: str | None) -> pd.Index:
    """The times as an index, each with the offset from UTC that it was saved with.

    Summer and winter times of one zone differ in that offset, and a DatetimeIndex can hold only one.
    """
    times = [pd.Timestamp(text) for text in texts]
    offsets = {time.utcoffset() for time in times if pd.notna(time)}
    if len(offsets) > 1:
        return pd.Index(times, dtype=object, name=name)
    return pd.DatetimeIndex(times, name=name)


def _encode_column(column: Column) -> dict[str, Any]:
    if isinstance(column, Factor):
        return {"codes": column.codes.tolist(), "levels": _encode_index(column.levels)}
    return {"type": column.dtype.name, "values": column.tolist()}


def _decode_column(stored: dict[str, Any]) -> Any:
    if "codes" in stored:
        return pd.Categorical.from_codes(stored["codes"], _decode_index(stored["levels"]))
    return np.array(stored["values"], dtype=stored["type"])
