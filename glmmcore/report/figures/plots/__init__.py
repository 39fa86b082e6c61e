"""The report's plots. Each draws on what it is given, or on a new figure."""

from glmmcore.report.figures.plots.composition import plot_composition as plot_composition
from glmmcore.report.figures.plots.donors import plot_donor_effects as plot_donor_effects
from glmmcore.report.figures.plots.donors import plot_quantiles as plot_quantiles
from glmmcore.report.figures.plots.forest import plot_forest as plot_forest
from glmmcore.report.figures.plots.groups.figure import plot_groups as plot_groups
from glmmcore.report.figures.plots.lineages import plot_lineages as plot_lineages
from glmmcore.report.figures.plots.overview import plot_overview as plot_overview
from glmmcore.report.figures.plots.samples import plot_samples as plot_samples
from glmmcore.report.figures.plots.shares import plot_shares as plot_shares
from glmmcore.report.figures.plots.states import plot_neighbourhoods as plot_neighbourhoods
