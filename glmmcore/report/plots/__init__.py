"""The report's plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from glmmcore.report.plots.composition import plot_composition
from glmmcore.report.plots.donors import plot_donor_effects, plot_quantiles
from glmmcore.report.plots.forest import plot_forest
from glmmcore.report.plots.overview import plot_overview
from glmmcore.report.plots.shares import plot_shares

__all__ = [
    "plot_composition",
    "plot_donor_effects",
    "plot_forest",
    "plot_overview",
    "plot_quantiles",
    "plot_shares",
]
