"""Samples that were sorted into different sets of cell types, as by two panels of antibodies."""

import pandas as pd

from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.lines import line
from glmmcore.abundance.study import Doubt
from glmmcore.reading.text.values import listed

PANELS = "panels"
MOST_PANELS = 10
MOST_SHARED = 0.2  # of the types. One, such as `Other`, may always be


def check_panels(libraries: Libraries, settings: Config) -> list[Doubt]:
    """A doubt for the first column, used or not, whose values have hardly a cell type in common."""
    is_present = libraries.counts > 0
    for name, column in [*libraries.used.items(), *libraries.unused.items()]:
        sizes = column.value_counts()
        sizes = sizes[sizes > 0]
        if not 1 < len(sizes) <= MOST_PANELS or sizes.min() < 2 or "" in sizes.index:
            continue
        presence = is_present.groupby(column, observed=True).mean()
        is_shared = (presence > 0).sum() > 1
        # A type that few samples have would be in one panel alone by chance.
        typical = (presence.loc[:, ~is_shared] > 0.5).sum(axis=1)
        if is_shared.sum() <= max(1, MOST_SHARED * len(is_shared)) and typical.min() > 1:
            return [_doubt(str(name), presence, list(is_shared.index[is_shared]), settings)]
    return []


def _doubt(name: str, presence: pd.DataFrame, shared: list[str], settings: Config) -> Doubt:
    panels = list(map(str, presence.index))
    but = f" but {listed(shared, 3)}" if shared else ""
    advice = "Their shares cannot be compared, and neither the figure nor the test of all cells means much."
    if settings["adds_all_types"]:
        outcomes = [{"among": {name: [panel]}} for panel in panels]
        advice += f" To test each type as a share of its own panel, set {line('outcomes', outcomes)}."
    return Doubt(
        PANELS,
        name,
        f"The {len(panels)} values of {name!r} ({listed(panels, 4)}) share no cell type{but}, like separate "
        "panels of antibodies or sorted fractions.",
        f"{advice} To analyse one alone, set {line('filters', [{'column': name, 'keep': panels[:1]}])}.",
        panels,
    )
