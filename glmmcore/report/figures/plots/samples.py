"""The samples by their composition, with the outliers named."""

import pandas as pd
from matplotlib.axes import Axes

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.composition import grouping_covariate
from glmmcore.report.figures import style
from glmmcore.report.figures.lettering import fit_text, height_of, width_of
from glmmcore.report.figures.plots.common import (
    available_width,
    show_message,
    why_no_composition,
    with_labels_note,
)

MOST_NAMED = 12  # donors with outliers; about as many names as fit beside the plot
MARKERS = "os^DvPX<>p"  # one for each of style.GROUPS


def samples_size(analysis: Analysis) -> tuple[float, float]:
    width = style.figure_width(analysis.config)
    names, columns = _legend(analysis, width)
    return width, 2.3 + 0.27 * width + sum(height_of(name, 6) + 0.04 for name in names) / columns


def _group_colours(analysis: Analysis) -> dict[str, str]:
    """Return each group's colour, or nothing if there are no groups or more than we have colours."""
    covariate = grouping_covariate(analysis.study)
    return style.colours_of(covariate) if covariate and len(covariate.levels) <= len(style.GROUPS) else {}


def _legend(analysis: Analysis, inches: float) -> tuple[list[str], int]:
    """Return the groups' names, and in how many columns they stand over a plot of this width."""
    room = inches - 1.1  # the axis, and the names of outliers
    names = [fit_text(analysis.names(level), room - 0.25, 6, 3) for level in _group_colours(analysis)]
    longest = max((width_of(name, 6) for name in names), default=0)
    return names, max(1, int(room / (longest + 0.28)))


def plot_samples(analysis: Analysis, ax: Axes | None = None) -> Axes:
    """The first two principal components of the square roots of each sample's shares. Outliers are ringed.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` returned.
    ax
        Axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_samples
    >>> ax = plot_samples(simulated_analysis())
    """
    samples = analysis.samples
    covariate = grouping_covariate(analysis.study)
    colours = _group_colours(analysis)
    with style.axes(ax, *samples_size(analysis)) as ax:
        if not analysis.study.has_total:
            return show_message(ax, why_no_composition(analysis.study))
        groups = [samples[samples["group"] == level] for level in colours] or [samples]
        size = 14 if len(samples) < 150 else 5
        handles = [
            ax.scatter(rows["x"], rows["y"], size, colour, marker=marker, linewidths=0, alpha=0.85)
            for rows, colour, marker in zip(groups, colours.values() or style.GROUPS, MARKERS, strict=False)
        ]
        outliers = samples[samples["outlier"]].sort_values("distance", ascending=False)
        ax.scatter(outliers["x"], outliers["y"], 55, "none", edgecolors="black", linewidths=0.6)
        _name_outliers(ax, outliers)
        ax.set(
            xlabel=with_labels_note(analysis.study, "Composition, first component"), ylabel="Second component"
        )
        ax.set_aspect("equal", "datalim")
        ax.margins(0.08)
        if covariate and colours:
            names, columns = _legend(analysis, available_width(ax))
            ax.legend(
                handles,
                names,
                title=fit_text(analysis.names.of_covariate(covariate), available_width(ax) - 1.1, 7, 2),
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
                ncols=columns,
                fontsize=6,
            )
        return ax


def _name_outliers(ax: Axes, outliers: pd.DataFrame) -> None:
    """Name the donors of the first outliers in a column beside the plot, where they cover nothing."""
    donors = outliers.drop_duplicates("donor")[:MOST_NAMED]
    for row, donor in enumerate(donors.sort_values("y")["donor"]):
        for index, sample in enumerate(outliers[outliers["donor"] == donor].itertuples()):
            ax.annotate(
                "" if index else fit_text(donor, 0.9, 6),  # a donor's further samples get only a line
                (sample.x, sample.y),
                (1.02, 0.5 + 0.07 * (row - (len(donors) - 1) / 2)),
                textcoords="axes fraction",
                va="center",
                size=6,
                arrowprops={"arrowstyle": "-", "linewidth": 0.3, "shrinkB": 4, "relpos": (0, 0.5)},
            )
