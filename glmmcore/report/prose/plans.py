"""The text of `glmmcore plan`: the simulated power of the next study, and how many donors it needs.

Its tables have a row for each outcome and simulated size, with the `power` and its Monte Carlo `error`.
`by_donors` varies the number of donors, and `by_cells` the number of cells in a sample.
"""

import math

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.limits import POWER, SIGNIFICANCE
from glmmcore.abundance.planning.pilot import Pilot
from glmmcore.reading.text.spelling import counted, in_words, joined

# A rule of thumb: a lower power says too little to extrapolate from, so the size is then only a lower bound.
LEAST_POWER = 0.1


def plan_text(pilot: Pilot, by_donors: pd.DataFrame, by_cells: pd.DataFrame, is_simulated: bool) -> list[str]:
    """Return four paragraphs: what was simulated, the table of powers, what limits them, and failed fits."""
    return [
        _opening(pilot, by_donors.iloc[0], is_simulated),
        _power_table(pilot, by_donors),
        _donors_or_cells(pilot, by_cells, by_donors["cells"].iloc[0]),
        _failed_fits(pd.concat([by_donors, by_cells])),
    ]


def donors_needed(rows: pd.DataFrame, types: int, fdr: float = SIGNIFICANCE) -> str:
    """Return, in words, how many donors give one outcome a power of POWER, from its rows of `by_donors`.

    The normal quantile of the power is about linear in the square root of the size, so it is interpolated on
    those scales. Beyond the largest size it is extrapolated, and marked with a star. That takes the quantile
    at no donors to be minus the two-sided critical value at the level `fdr` / `types`, which the smallest of
    so many p-values must pass.
    """
    sizes = rows["donors"].to_numpy()
    powers = rows["power"].to_numpy()
    if powers[-1] < POWER:
        critical_value = -special.ndtri(fdr / 2 / types)
        z_reached = special.ndtri(max(powers[-1], LEAST_POWER))
        growth = ((critical_value + special.ndtri(POWER)) / (critical_value + z_reached)) ** 2
        size = float(f"{sizes[-1] * growth:.2g}")
        return f"{'over' if powers[-1] < LEAST_POWER else 'about'} {max(size, sizes[-1] + 1):.0f}*"
    if (powers >= POWER).all():
        return f"{sizes[0]} or fewer"
    last_too_small = np.flatnonzero(powers < POWER)[-1]
    neighbours = [last_too_small, last_too_small + 1]
    quantiles = special.ndtri(np.clip(powers[neighbours], 0.005, 0.995))  # those of 0 and 1 are infinite
    root_size = np.interp(special.ndtri(POWER), quantiles, np.sqrt(sizes[neighbours]))
    return f"about {math.ceil(root_size**2 - 1e-9)}"  # rounding error must not add a donor


def _opening(pilot: Pilot, settings: pd.Series, is_simulated: bool) -> str:
    """Return the paragraph on what was simulated. `settings` is any row of `by_donors`."""
    design = "There are two groups of donors"
    if pilot.is_paired:
        design = f"Each donor gives {counted(pilot.samples, 'sample')} to each group"
    elif pilot.samples > 1:
        design += f", and each donor gives {pilot.samples} samples"
    comparison = f"The comparison is {in_words(pilot.comparison)}. " if pilot.comparison else ""
    type_count = len(pilot.outcomes)
    types = "the one type that is tested" if type_count == 1 else f"one of {type_count} types"
    simulated = ", whose labels are simulated" if is_simulated else ""
    return (
        f"{comparison}The table has the power to find an odds ratio of {settings['odds_ratio']:g} in {types} "
        f"at q < {pilot.fdr:g}, from {settings['studies']} simulated studies of each size. {design}, with "
        f"{settings['cells']:,} cells in the median sample. The variation between samples is taken from the "
        f"pilot's {pilot.donors} donors{simulated}. Each power is given ± its Monte Carlo error."
    )


def _power_table(pilot: Pilot, by_donors: pd.DataFrame) -> str:
    """Return a plain-text table of each type's power at each size, and of the donors that it needs."""
    unit = "donors" if pilot.is_paired else "a group"
    sizes = [f"{size} {unit}" for size in by_donors["donors"].unique()]
    header = ["Cell type", *sizes, f"Donors for {POWER:.0%}"]
    body = [_table_row(pilot, str(name), rows) for name, rows in by_donors.groupby("outcome", sort=False)]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *body]]
    if any("*" in row[-1] for row in body):
        lines.append("* Extrapolated, and likely too few. Give such a size to --donors to simulate it.")
    return "\n".join(lines)


def _table_row(pilot: Pilot, outcome: str, rows: pd.DataFrame) -> list[str]:
    powers = [
        f"{row.power:.2f} ± {max(row.error, 0.01):.2f}" if row.power >= 0 else "–"
        for row in rows.itertuples()
    ]
    if not rows["power"].count():
        return [outcome, *powers, "no plan"]
    needed = donors_needed(rows, len(pilot.outcomes), pilot.fdr)
    if rows["reason"].iloc[0]:
        needed += " (rough)"
    return [outcome, *powers, needed]


def _donors_or_cells(pilot: Pilot, by_cells: pd.DataFrame, cells: int) -> str:
    """Return which types need more donors and which more cells, for samples of so many `cells`.

    Cells are the limit where sampling them adds more variance than the donors do.
    """
    powers = by_cells.pivot(index="outcome", columns="cells", values="power").loc[pilot.outcomes]
    most_cells = powers.columns.max()
    is_limited_by_cells = pilot.sampling_variance * pilot.cells / cells > pilot.unit_variance
    is_limited_by_donors = ~is_limited_by_cells

    def gain_from_more_cells(is_included: np.ndarray) -> str:
        power_now = powers[cells][is_included].mean()
        power_with_more = powers[most_cells][is_included].mean()
        return (
            f"at {by_cells['donors'].iloc[0]} donors, the mean power is {power_now:.2f}, and with "
            f"{most_cells:,} cells a sample it would be {power_with_more:.2f}"
        )

    sentences = []
    if count := int(is_limited_by_donors.sum()):
        types = "every type" if count == len(powers) else counted(count, "type")
        sentences.append(f"Donors are the limit for {types}: {gain_from_more_cells(is_limited_by_donors)}.")
    if is_limited_by_cells.any():
        types = joined([in_words(name) for name in powers.index[is_limited_by_cells]], 5)
        sentences.append(f"Cells are the limit for {types}: {gain_from_more_cells(is_limited_by_cells)}.")
    return " ".join(sentences)


def _failed_fits(rows: pd.DataFrame) -> str:
    """Return the sentence on simulated fits that gave no test. A size that is in both tables counts once."""
    rows = rows.drop_duplicates(["outcome", "donors", "cells"]).dropna(subset="power")
    failed = int(rows["failed"].sum())
    if not failed:
        return "Every simulated fit gave a test."
    return (
        f"{failed:,} of the {rows['studies'].sum():,} simulated fits gave no test, as when a type is too "
        "rare, and count as misses."
    )
