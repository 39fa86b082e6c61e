"""Every error and warning that glmmcore raises on purpose."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_NUMPY_SCALAR = re.compile(
    r"""\bnp\.(?:(?:u?int\d+|float\d+|str_)\(('[^']*'|"[^"]*"|[\w.+-]+)\)|(True|False)_)"""
)


def _without_numpy_types(message: str) -> str:
    """The message with 99 for np.int64(99), as numpy prints it in a tuple or in another library's text."""
    return _NUMPY_SCALAR.sub(lambda match: match[1] or match[2], message)


class GLMMError(ValueError):
    """Bad input. The message names the cause and the fix."""

    def __str__(self) -> str:
        return _without_numpy_types(super().__str__())


class FormulaError(GLMMError):
    """The formula cannot be read, or states a model that glmmcore does not fit."""


class DataError(GLMMError):
    """A file, column or value cannot be used."""


class DesignError(GLMMError):
    """The data cannot identify the model's parameters."""


class ConfigError(GLMMError):
    """The workflow's config is not valid."""


class GLMMWarning(UserWarning):
    """A result came back, with a caution. `code` names its kind, so that no program need read the message."""

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code

    def __str__(self) -> str:
        return _without_numpy_types(super().__str__())


class DataWarning(GLMMWarning):
    """Something in the data was dropped or looks wrong."""


class ConvergenceWarning(GLMMWarning):
    """The optimiser or the quadrature stopped short of its tolerance."""


class SeparationWarning(GLMMWarning):
    """A coefficient has no finite estimate."""


class InferenceWarning(GLMMWarning):
    """A standard error, interval or test is undefined or unreliable for this fit."""


class Reason(NamedTuple):
    """Why a number is missing, or a caution about it. Logic reads the code, and people the text."""

    code: str
    text: str


# The list that `warn` fills in place of warning, inside `as_reasons`.
_collected_reasons: ContextVar[list[Reason] | None] = ContextVar("reasons", default=None)


@contextmanager
def as_reasons() -> Iterator[list[Reason]]:
    """Collect the block's warnings in the list that this yields, and do not issue them.

    For a fit that is one of many, they belong beside its numbers in a table.
    """
    reasons: list[Reason] = []
    token = _collected_reasons.set(reasons)
    try:
        yield reasons
    finally:
        _collected_reasons.reset(token)


def warn(message: str, category: type[GLMMWarning], code: str) -> None:
    """Issue a warning that points at the first calling line outside glmmcore.

    Inside `as_reasons`, it is added to that list instead.
    """
    reasons = _collected_reasons.get()
    if reasons is not None:
        reasons.append(Reason(code, _without_numpy_types(message)))
        return
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("glmmcore."):
        frame = frame.f_back
        depth += 1
    warnings.warn(category(message, code), stacklevel=depth)


def closest_names(name: object, valid: Iterable[object], most: int = 3) -> str:
    """The valid names closest to a mistyped one, quoted for a message."""
    typed = str(name).casefold()

    def similarity(candidate: str) -> float:
        return difflib.SequenceMatcher(None, typed, candidate.casefold()).ratio()

    closest = sorted(map(str, valid), key=similarity, reverse=True)[:most]
    return ", ".join(map(repr, closest)) or "none"
