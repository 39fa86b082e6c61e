"""Cell-type abundance: from cells to one mixed model an outcome."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.abundance.api import analyse
    from glmmcore.abundance.planning.power import plan
    from glmmcore.abundance.results import load
    from glmmcore.abundance.stability import leave_one_out

__all__ = ["Analysis", "analyse", "leave_one_out", "load", "plan"]
_MODULE_BY_NAME = {
    "Analysis": "analysis",
    "analyse": "api",
    "leave_one_out": "stability",
    "load": "results",
    "plan": "planning.power",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use.

    Every rule of the workflow is a new process, and most need neither pandas nor the fitting engine at once.
    """
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)
