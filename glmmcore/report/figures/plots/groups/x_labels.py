"""The text under the panels: the groups' names, and their sizes as fully as there is room for."""

from typing import NamedTuple

import pandas as pd

from glmmcore.abundance.names import Names
from glmmcore.abundance.study import DONOR
from glmmcore.reading.text.spelling import counted
from glmmcore.report.figures.layout import View
from glmmcore.report.figures.plots.level_axis import LevelLabels, fits_flat, level_labels


class XLabels(NamedTuple):
    """The tick labels of a page's panels."""

    by_outcome: dict[str, LevelLabels]  # empty along a plain number, whose ticks are matplotlib's
    show_sizes: bool = False  # in full, as `n = 12`. Otherwise the legend must say what the sizes are


def x_labels(names: Names, view: View, panels: dict[str, pd.DataFrame], panel_width: float) -> XLabels:
    """Return the labels for panels of so many inches, given each outcome's points."""
    along = view.along
    if along.is_trend:
        labels = level_labels([names(level) for level in along.order], panel_width / len(along.order))
        return XLabels(dict.fromkeys(panels, labels))
    levels = along.shown_levels
    if not levels:
        return XLabels({})

    level_width = panel_width / len(levels)
    level_names = [names(level) for level in levels]
    names_alone = level_labels(level_names, level_width)
    if view.by:
        return XLabels(dict.fromkeys(panels, names_alone))

    sizes = {outcome: group_sizes(points, levels) for outcome, points in panels.items()}
    size_lines = {line for of_panel in sizes.values() for of_level in of_panel for line in of_level}
    if not names_alone.rotation and all(fits_flat(line, level_width, 1) for line in size_lines):
        return XLabels({outcome: _with_lines(names_alone, sizes[outcome]) for outcome in panels}, True)
    if have_same_samples(panels):
        return XLabels(dict.fromkeys(panels, names_alone))

    # The legend cannot give sizes that differ between panels, so each panel gets bare counts.
    by_outcome = {}
    for outcome, points in panels.items():
        counts = _sample_counts(points, levels)
        if names_alone.rotation:
            texts = [f"{name} ({count})" for name, count in zip(level_names, counts, strict=True)]
            by_outcome[outcome] = level_labels(texts, level_width)
        else:
            by_outcome[outcome] = _with_lines(names_alone, [[count] for count in counts])
    return XLabels(by_outcome)


def size_labels(points: pd.DataFrame, levels: list[str], panel_width: float) -> LevelLabels:
    """Return labels with the groups' sizes and without their names: `n = 12` if that fits, or else `12`."""
    level_width = panel_width / len(levels)
    counts = _sample_counts(points, levels)
    texts = [f"n = {count}" for count in counts]
    do_fit = all(fits_flat(text, level_width, 1) for text in texts)
    return level_labels(texts if do_fit else counts, level_width)


def have_same_samples(panels: dict[str, pd.DataFrame]) -> bool:
    """Whether all panels have the same samples. Against a reference type or within a parent, they may not."""
    return len({tuple(points.index) for points in panels.values()}) == 1


def group_sizes(points: pd.DataFrame, levels: list[str]) -> list[list[str]]:
    """Return each level's size as lines of text: its samples, and its donors if any give several."""
    samples = points["value"].value_counts()
    donors = points.reset_index().groupby("value", observed=False)[DONOR].nunique()
    if (samples[levels] > donors[levels]).any():
        return [[f"n = {samples[level]}", counted(donors[level], "donor")] for level in levels]
    return [[f"n = {samples[level]}"] for level in levels]


def _sample_counts(points: pd.DataFrame, levels: list[str]) -> list[str]:
    return [str(count) for count in points["value"].value_counts()[levels]]


def _with_lines(labels: LevelLabels, further_lines: list[list[str]]) -> LevelLabels:
    """Return horizontal labels, each with these further lines under it."""
    texts = ["\n".join([text, *lines]) for text, lines in zip(labels.texts, further_lines, strict=True)]
    return LevelLabels(texts, 0)
