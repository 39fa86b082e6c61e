"""Each sample's cell types as a stacked bar, the UMAP of the cells, and the colours of the types in both."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Patch

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.composition import grouping_covariate, sample_counts, sample_groups
from glmmcore.abundance.names import Names
from glmmcore.abundance.study import COUNT, DONOR, LABEL, Study
from glmmcore.report.figures import style
from glmmcore.report.figures.lettering import fit_text, height_of, width_of
from glmmcore.report.figures.plots.common import (
    available_width,
    label_rows,
    rows_height,
    show_message,
    why_no_composition,
    with_labels_note,
)

MOST_GROUPS = 12  # with more, their names would overlap
SHADES = (0.0, 0.55, -0.4, 0.78, 0.28, -0.65)  # of each colour: towards white, or below 0 towards black


def composition_size(analysis: Analysis) -> tuple[float, float]:
    """Return the figure's size in inches. Many types need a second column for their names."""
    if not analysis.study.has_total:
        return style.COLUMN, 0.6
    colours, rest = palette(analysis.study)
    width = style.WIDE if len(colours) > len(style.CATEGORIES) + 1 else style.figure_width(analysis.config)
    bars = rows_height(analysis.study.stages[-1]["samples"])
    return width, bars + legend_height(_legend_entries(analysis.names, colours, rest), width) + 0.6


def plot_composition(analysis: Analysis, ax: Axes | None = None) -> Axes:
    """Each sample's cell types as a stacked bar, with the samples of each group together.

    A type keeps any colour that the input gave it. If more than 55 types have none, the commonest 54 get
    one, and the rest are pooled.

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
    >>> from glmmcore.report import plot_composition
    >>> ax = plot_composition(simulated_analysis())
    """
    study = analysis.study
    if not study.has_total:
        with style.axes(ax, *composition_size(analysis)) as ax:
            return show_message(ax, why_no_composition(analysis.study))
    colours, rest = palette(study)
    counts = sample_counts(study)
    commonest = next(iter(colours))
    shares = counts.div(counts.sum(axis=1), axis=0)[list(colours)].sort_values(commonest, ascending=False)
    groups = sample_groups(study)
    shows_groups = groups is not None and len(groups.cat.categories) <= MOST_GROUPS
    with style.axes(ax, *composition_size(analysis)) as ax:
        if groups is not None and (covariate := grouping_covariate(study)):
            groups = groups[shares.index].cat.reorder_categories(covariate.shown_levels)
            groups = groups.sort_values(kind="stable")
            shares = shares.loc[groups.index]
            if shows_groups:
                _label_groups(ax, groups, style.colours_of(covariate), analysis.names)
        edges = np.arange(len(shares) + 1) - 0.5
        _draw_bars(ax, shares, edges, colours)
        label_rows(ax, _sample_labels(shares, groups if shows_groups else None), 0.3 * available_width(ax))
        if len(ax.get_yticks()):
            ax.hlines(edges, 0, 1, color="white", linewidth=0.5)
        else:
            ax.set_ylabel(f"{len(shares):,} samples")
        ax.set(xlim=(0, 1), xlabel=with_labels_note(study, "Proportion of the sample's cells"))
        ax.xaxis.set_major_formatter("{x:.0%}")
        _draw_legend(ax, _legend_entries(analysis.names, colours, rest))
        return ax


def _draw_bars(ax: Axes, shares: pd.DataFrame, edges: np.ndarray, colours: dict[str, str]) -> None:
    """Draw each type as one stepped band across all the bars. The pooled types fill the rest."""
    ends = [*shares.cumsum(axis=1).to_numpy().T, np.ones(len(shares))]
    start = np.zeros(len(shares))
    for end, colour in zip(ends, [*colours.values(), style.PALE], strict=True):
        ax.stairs(end, edges, baseline=start, orientation="horizontal", fill=True, color=colour, linewidth=0)
        start = end


def _sample_labels(shares: pd.DataFrame, shown_groups: pd.Series | None) -> list[str]:
    """Return the shortest labels that tell the bars apart: the donors, the samples, or both."""
    ids = shares.index.to_frame().astype(str)
    # A group's name mostly tells a donor's samples apart.
    if shown_groups is not None and not ids.assign(group=shown_groups).duplicated([DONOR, "group"]).any():
        return list(ids[DONOR])
    if ids.iloc[:, -1].is_unique:
        return list(ids.iloc[:, -1])
    return list(ids.agg(", ".join, axis=1))


def umap_legend(study: Study, names: Names, points: pd.DataFrame) -> list[tuple[str, str]]:
    """Return the UMAP's names, each with its colour."""
    colours = _umap_colours(study)
    return _legend_entries(
        names, colours, None if points["label"].isin(colours).all() else "other or no label"
    )


def plot_umap(study: Study, names: Names, points: pd.DataFrame, ax: Axes) -> Axes:
    """Draw the cells, coloured by label. `points` has x, y and label, as the reader gives them."""
    colours = list(points["label"].astype(object).map(_umap_colours(study)).fillna(style.PALE))
    size = 1.5 * available_width(ax) / style.COLUMN
    ax.scatter(points["x"], points["y"], s=size, c=colours, linewidths=0, rasterized=True)
    ax.set(xticks=[], yticks=[], xlabel=with_labels_note(study, "UMAP 1"), ylabel="UMAP 2")
    _draw_legend(ax, umap_legend(study, names, points))
    return ax


def _umap_colours(study: Study) -> dict[str, str]:
    # Only two shades of each colour are used, since finer ones cannot be told apart in small points.
    return palette(study, SHADES[:2])[0]


def palette(study: Study, shades: Sequence[float] = SHADES) -> tuple[dict[str, str], str | None]:
    """Return a colour for each label, the commonest first, and a name for any labels that are left without.

    A label keeps the colour that the input gave it.
    """
    totals = study.cells.groupby(LABEL, observed=True)[COUNT].sum()
    labels = list(totals[totals > 0].sort_values(ascending=False, kind="stable").index)
    uncoloured = [label for label in labels if label not in study.colours]
    ours = [_shaded(colour, shade) for shade in shades for colour in style.CATEGORIES]
    free = [colour for colour in ours if colour not in study.colours.values()]
    if len(uncoloured) == len(free) + 1 and shades == SHADES:  # one last type is named, and not pooled
        free.append(style.PALE)
    assigned = study.colours | dict(zip(uncoloured, free, strict=False))
    colours = {label: assigned[label] for label in labels if label in assigned}
    pooled_count = len(labels) - len(colours)
    return colours, f"{pooled_count} rarer types" if pooled_count else None


def _shaded(colour: str, shade: float) -> str:
    red, green, blue = np.array(to_rgb(colour)) * (1 - abs(shade)) + max(shade, 0)
    return to_hex((red, green, blue))


def _label_groups(ax: Axes, groups: pd.Series, colours: dict[str, str], names: Names) -> None:
    """Draw lines between the groups of bars, and each group's colour and name to their right."""
    sizes = groups.value_counts(sort=False)
    ends = sizes.cumsum().to_numpy() - 0.5
    ax.hlines(ends[:-1], 0, 1.06, color="black", linewidth=0.8, zorder=3, clip_on=False)
    ax.vlines([1.015] * len(ends), ends - sizes, ends, list(colours.values()), linewidth=3, clip_on=False)
    for level, middle in zip(sizes.index, ends - sizes.to_numpy() / 2, strict=True):
        ax.text(
            1.04,
            middle,
            fit_text(names(level), 0.27 * available_width(ax), 6, 4),
            size=6,
            va="center",
            transform=ax.get_yaxis_transform(),
        )


def _legend_entries(names: Names, colours: dict[str, str], rest: str | None) -> list[tuple[str, str]]:
    entries = [(names(label), colour) for label, colour in colours.items()]
    return [*entries, (rest, style.PALE)] if rest else entries


def legend_height(entries: list[tuple[str, str]], inches: float) -> float:
    """Return the inches that a legend takes over a plot of this width."""
    texts, columns = _legend_layout(entries, inches)
    return max(height_of(text, 6) + 0.03 for text in texts) * math.ceil(len(texts) / columns) + 0.1


def _draw_legend(ax: Axes, entries: list[tuple[str, str]]) -> None:
    texts, columns = _legend_layout(entries, available_width(ax))
    handles = [Patch(color=colour) for _, colour in entries]
    ax.legend(handles, texts, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, fontsize=6)


def _legend_layout(entries: list[tuple[str, str]], inches: float) -> tuple[list[str], int]:
    """Return the legend's texts, and its number of columns."""
    room = 0.8 * inches - 0.4  # it is centred on the axes, which have labels beside them
    texts = [fit_text(name, 2.1, 6, 2) for name, _ in entries]
    return texts, max(1, int(room / (max(width_of(text, 6) for text in texts) + 0.27)))
