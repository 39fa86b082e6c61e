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


def _as_typed(message: str) -> str:
    """numpy spells 99 as np.int64(99), also inside a tuple or in what another library says."""
    return _NUMPY_SCALAR.sub(lambda found: found[1] or found[2], message)


class GLMMError(ValueError):
    """Bad input. The message names the cause and the fix."""

    def __str__(self) -> str:
        return _as_typed(super().__str__())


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
        return _as_typed(super().__str__())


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


_reasons: ContextVar[list[Reason] | None] = ContextVar("reasons", default=None)


@contextmanager
def as_reasons() -> Iterator[list[Reason]]:
    """For a fit that is one of many: what it would warn of is listed, to stand beside its numbers."""
    reasons: list[Reason] = []
    token = _reasons.set(reasons)
    try:
        yield reasons
    finally:
        _reasons.reset(token)


def warn(message: str, category: type[GLMMWarning], code: str) -> None:
    """Warn at the caller's own line, however deep inside the package its cause lies."""
    if (reasons := _reasons.get()) is not None:
        reasons.append(Reason(code, _as_typed(message)))
        return
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("glmmcore."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(category(message, code), stacklevel=depth)


def nearest(name: object, valid: Iterable[object], most: int = 3) -> str:
    """The valid names closest to a mistyped one, quoted for a message."""
    names = [str(each) for each in valid]
    typed = str(name).casefold()
    names.sort(key=lambda each: -difflib.SequenceMatcher(None, typed, each.casefold()).ratio())
    return ", ".join(repr(each) for each in names[:most]) or "none"
