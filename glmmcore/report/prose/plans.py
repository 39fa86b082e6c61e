"""A plan for the next study, in words."""

import math

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.limits import POWER, SIGNIFICANCE
from glmmcore.abundance.planning.pilot import Pilot
from glmmcore.reading.text.spelling import counted, in_words, joined

LEAST_POWER = 0.1  # to extrapolate from


def donors_needed(rows: pd.DataFrame, types: int, fdr: float = SIGNIFICANCE) -> str:
    """The normal quantile of the power goes with the root of the size.

    That also carries it beyond the largest size, from the cutoff that the best of so many types must pass.
    """
    sizes, powers = rows["donors"].to_numpy(), rows["power"].to_numpy()
    if powers[-1] < POWER:
        cutoff = -special.ndtri(fdr / 2 / types)
        reached = special.ndtri(max(powers[-1], LEAST_POWER))
        size = float(f"{sizes[-1] * ((cutoff + special.ndtri(POWER)) / (cutoff + reached)) ** 2:.2g}")
        return f"{'over' if powers[-1] < LEAST_POWER else 'about'} {max(size, sizes[-1] + 1):.0f}*"
    if (powers >= POWER).all():
        return f"{sizes[0]} or fewer"
    pair = np.flatnonzero(powers < POWER)[-1] + np.arange(2)
    quantiles = special.ndtri(np.clip(powers[pair], 0.005, 0.995))
    return f"about {math.ceil(np.interp(special.ndtri(POWER), quantiles, np.sqrt(sizes[pair])) ** 2 - 1e-9)}"


def plan_text(pilot: Pilot, by_donors: pd.DataFrame, by_cells: pd.DataFrame, is_simulated: bool) -> list[str]:
    """Paragraphs, and a table that is one of them."""
    first = by_donors.iloc[0]
    design = "There are two groups of donors"
    if pilot.is_paired:
        design = f"Each donor gives {counted(pilot.samples, 'sample')} to each group"
    elif pilot.samples > 1:
        design += f", and each donor gives {pilot.samples} samples"
    planned = f"The comparison is {in_words(pilot.comparison)}. " if pilot.comparison else ""
    types = (
        "the one type that is tested" if len(pilot.outcomes) == 1 else f"one of {len(pilot.outcomes)} types"
    )
    simulated = ", whose labels are simulated" if is_simulated else ""
    opening = (
        f"{planned}The table has the power to find an odds ratio of {first['odds_ratio']:g} in {types} at "
        f"q < {pilot.fdr:g}, from "
        f"{first['studies']} simulated studies of each size. {design}, with {first['cells']:,} cells in the "
        f"median sample. The spreads are those of the pilot's {pilot.donors} donors{simulated}. Each power "
        "has its Monte Carlo error."
    )
    noun, rows = "donors" if pilot.is_paired else "a group", []
    for name, own in by_donors.groupby("outcome", sort=False):
        powers = [
            f"{row.power:.2f} ± {max(row.error, 0.01):.2f}" if row.power >= 0 else "–"
            for row in own.itertuples()
        ]
        needed = donors_needed(own, len(pilot.outcomes), pilot.fdr) if own["power"].count() else "no plan"
        if own["power"].count() and own["reason"].iloc[0]:
            needed += " (rough)"
        rows.append([str(name), *powers, needed])
    header = [
        "Cell type",
        *(f"{each} {noun}" for each in by_donors["donors"].unique()),
        f"Donors for {POWER:.0%}",
    ]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    table = "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows])
    if any("*" in row[-1] for row in rows):
        table += "\n* Extrapolated, and likely too few. Give such a size to --donors to simulate it."
    every = (
        pd.concat([by_donors, by_cells])
        .drop_duplicates(["outcome", "donors", "cells"])
        .dropna(subset="power")
    )
    failed, tests = int(every["failed"].sum()), every["studies"].sum()
    failures = (
        f"{failed:,} of the {tests:,} simulated fits gave no test, as when a type is too rare, and count "
        "as misses."
    )
    return [
        opening,
        table,
        _limit(pilot, by_cells, first["cells"]),
        failures if failed else "Every simulated fit gave a test.",
    ]


def _limit(pilot: Pilot, by_cells: pd.DataFrame, cells: int) -> str:
    """Cells are the limit where drawing them adds more variance than donors do."""
    powers = by_cells.pivot(index="outcome", columns="cells", values="power").loc[pilot.outcomes]
    is_of_cells, most = pilot.sampling * pilot.cells / cells > pilot.spread, powers.columns.max()

    def gain(chosen: np.ndarray) -> str:
        before, after = (powers[each][chosen].mean() for each in (cells, most))
        return (
            f"at {by_cells['donors'].iloc[0]} donors, the mean power is {before:.2f}, and with {most:,} "
            f"cells a sample it would be {after:.2f}"
        )

    sentences = []
    if count := int((~is_of_cells).sum()):
        which = "every type" if count == len(powers) else counted(count, "type")
        sentences.append(f"Donors are the limit for {which}: {gain(~is_of_cells)}.")
    if is_of_cells.any():
        names = joined([in_words(each) for each in powers.index[is_of_cells]], 5)
        sentences.append(f"Cells are the limit for {names}: {gain(is_of_cells)}.")
    return " ".join(sentences)
