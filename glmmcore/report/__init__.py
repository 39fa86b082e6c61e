"""The paragraphs, figures and page of an Analysis. The plot functions draw with matplotlib."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from glmmcore.report.figures.plots import (
        plot_composition,
        plot_donor_effects,
        plot_forest,
        plot_groups,
        plot_lineages,
        plot_neighbourhoods,
        plot_overview,
        plot_quantiles,
        plot_samples,
        plot_shares,
    )
    from glmmcore.report.notebook import methods_text, results_text, write_report

__all__ = [
    "methods_text",
    "plot_composition",
    "plot_donor_effects",
    "plot_forest",
    "plot_groups",
    "plot_lineages",
    "plot_neighbourhoods",
    "plot_overview",
    "plot_quantiles",
    "plot_samples",
    "plot_shares",
    "results_text",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Import a public function when it is first used, so that writing tables does not load matplotlib."""
    if name in __all__:
        module = "figures.plots" if name.startswith("plot_") else "notebook"
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
