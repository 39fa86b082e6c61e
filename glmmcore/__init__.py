"""Generalized linear mixed models by REML, and cell-type abundance on top of them."""

import importlib
from typing import TYPE_CHECKING, Any

from glmmcore.errors import (
    ConfigError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DesignError,
    FormulaError,
    GLMMError,
    GLMMWarning,
    InferenceWarning,
    SeparationWarning,
)
from glmmcore.version import __version__

if TYPE_CHECKING:
    from glmmcore.inference.fit.fitting import fit, likelihood_ratio_test, load
    from glmmcore.inference.fit.result import Fit
    from glmmcore.many.result import ManyFits, fit_many

__all__ = [
    "ConfigError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DesignError",
    "Fit",
    "FormulaError",
    "GLMMError",
    "GLMMWarning",
    "InferenceWarning",
    "ManyFits",
    "SeparationWarning",
    "__version__",
    "fit",
    "fit_many",
    "likelihood_ratio_test",
    "load",
]
_SUBMODULES = ("abundance", "examples", "report")


def __getattr__(name: str) -> Any:
    """A public name, imported on first use, since most workflow steps never fit a model."""
    if name in _SUBMODULES:
        return importlib.import_module(f"glmmcore.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'glmmcore' has no attribute {name!r}")
    module = "many.result" if name in ("fit_many", "ManyFits") else "inference.fit.fitting"
    return getattr(importlib.import_module(f"glmmcore.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
