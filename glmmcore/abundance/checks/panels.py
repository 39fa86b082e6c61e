"""The check for samples that were sorted into different sets of cell types, as by two antibody panels."""

import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.lines import config_line
from glmmcore.abundance.study import Doubt
from glmmcore.reading.text.values import listed

# Rules of thumb. Higher values would find more panels, and take more ordinary groups for panels.
MOST_PANELS = 10  # values of one column
MOST_SHARED = 0.2  # the fraction of the types that panels may share. One, such as `Other`, is always allowed


def check_panels(libraries: Libraries, settings: Config) -> list[Doubt]:
    """A doubt for the first column, used or not, whose values have hardly a cell type in common."""
    is_present = libraries.counts > 0
    for name, column in [*libraries.used.items(), *libraries.unused.items()]:
        sizes = column.value_counts()
        sizes = sizes[sizes > 0]
        if not 1 < len(sizes) <= MOST_PANELS or sizes.min() < 2 or "" in sizes.index:
            continue
        # For each value and type, the fraction of the libraries that have the type.
        prevalence = is_present.groupby(column, observed=True).mean()
        is_shared = (prevalence > 0).sum() > 1
        # Only common types count, since a rare one would be in one panel alone by chance.
        n_exclusive_types = (prevalence.loc[:, ~is_shared] > 0.5).sum(axis=1)
        if is_shared.sum() <= max(1, MOST_SHARED * len(is_shared)) and n_exclusive_types.min() > 1:
            return [_panels_doubt(str(name), prevalence.index, list(is_shared.index[is_shared]), settings)]
    return []


def _panels_doubt(name: str, values: pd.Index, shared_types: list[str], settings: Config) -> Doubt:
    """The doubt that says that these values of a column are panels."""
    panels = list(map(str, values))
    exceptions = f" but {listed(shared_types, 3)}" if shared_types else ""
    evidence = (
        f"The {len(panels)} values of {name!r} ({listed(panels, 4)}) share no cell type{exceptions}, like "
        "separate panels of antibodies or sorted fractions."
    )
    advice = "Their shares cannot be compared, and neither the figure nor the test of all cells means much."
    if settings["adds_all_types"]:
        outcomes = [{"among": {name: [panel]}} for panel in panels]
        advice += f" To test each type as a share of its own panel, set {config_line('outcomes', outcomes)}."
    advice += f" To analyse one alone, set {config_line('filters', [{'column': name, 'keep': panels[:1]}])}."
    return Doubt(kinds.PANELS, name, evidence, advice, panels)
