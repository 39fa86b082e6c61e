"""A fit as JSON: its formula, settings, rows and estimates. Reading it runs no code."""

import json
import math
from pathlib import Path
from typing import Any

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
OPENING = f'{{"format": "{FORMAT}"'.encode()
# The arguments of `fit` in each format version. A file gets the lowest that holds its own, so that an older
# release reads what it can and refuses the rest.
ARGUMENTS: dict[int, tuple[str, ...]] = {1: ("formula", "family", "method", "nodes")}
ARGUMENTS[2] = (*ARGUMENTS[1], "link", "weights", "allow_aliased")


def _labels(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "name": _plain(index.name)}
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_labels(index.get_level_values(level)) for level in range(index.nlevels)]}
    if isinstance(index, pd.DatetimeIndex):
        return {"times": [time.isoformat() for time in index], "name": _plain(index.name)}
    return {"values": [_plain(value) for value in index.tolist()], "name": _plain(index.name)}


def _plain(value: Any) -> Any:
    is_plain = (
        value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    )
    return value if is_plain else str(value)


def _index(stored: dict[str, Any]) -> pd.Index:
    if "range" in stored:
        return pd.RangeIndex(*stored["range"], name=stored["name"])
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([_index(level) for level in stored["levels"]])
    if "times" in stored:
        return pd.DatetimeIndex(stored["times"], name=stored["name"])
    return pd.Index(stored["values"], name=stored["name"])


def _stored(column: Column) -> dict[str, Any]:
    if isinstance(column, Factor):
        return {"codes": column.codes.tolist(), "levels": _labels(column.levels)}
    return {"type": column.dtype.name, "values": column.tolist()}


def _column(stored: dict[str, Any]) -> Any:
    if "codes" in stored:
        return pd.Categorical.from_codes(stored["codes"], _index(stored["levels"]))
    return np.array(stored["values"], dtype=stored["type"])


def _arguments(model: FittedModel) -> dict[str, Any]:
    """Those of `fit`. The second version's are left out where they are all as by default."""
    family, settings = model.estimate.design.family, model.estimate.settings
    arguments: dict[str, Any] = {
        "formula": model.terms.formula.text,
        "family": family.name,
        "method": settings.method,
        "nodes": settings.nodes,
    }
    if family is not family_named(family.name) or model.weights is not None or settings.allow_aliased:
        arguments |= {
            "link": family.link.name,
            "weights": model.weights,
            "allow_aliased": settings.allow_aliased,
        }
    return arguments


def write(path: str | Path, model: FittedModel) -> None:
    arguments, frame = _arguments(model), model.frame
    estimates = zip(model.names, parameter_values(model.estimate), strict=True)
    content = {
        "format": FORMAT,
        "format_version": min(
            version for version, names in ARGUMENTS.items() if set(arguments) <= set(names)
        ),
        "glmmcore": __version__,
        "model": arguments,
        "estimates": {name: _plain(float(value)) for name, value in estimates},  # JSON has no infinity
        "loglik": _plain(model.estimate.loglik),
        "index": _labels(frame.index),
        "columns": {name: _stored(column) for name, column in frame.columns.items()},
    }
    check_replaceable(path, OPENING)
    write_text(Path(path), json.dumps(content, allow_nan=False))


def read(path: str | Path) -> tuple[dict[str, Any], dict[str, float], pd.DataFrame]:
    """The arguments of `fit`, the saved estimates, and the data."""
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != FORMAT:
            raise KeyError("format")
        if (version := content["format_version"]) in ARGUMENTS:
            columns = {name: _column(stored) for name, stored in content["columns"].items()}
            estimates = {name: float(value) for name, value in content["estimates"].items()}
            model = {name: content["model"][name] for name in ARGUMENTS[version]}
            return model, estimates, pd.DataFrame(columns, index=_index(content["index"]))
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is not a fit that glmmcore saved, or it is damaged.") from None
    raise DataError(
        f"{path} has format version {version}, and this glmmcore reads up to {max(ARGUMENTS)}. "
        "Upgrade glmmcore."
    )
