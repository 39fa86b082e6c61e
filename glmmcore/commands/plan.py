"""`glmmcore plan`: how many donors the next study needs, and whether more cells would do instead."""

from collections.abc import Sequence
from pathlib import Path

from glmmcore.abundance.planning.pilot import read_pilot
from glmmcore.abundance.planning.power import designs_to_simulate, power_table, warn_of_imprecise_variances
from glmmcore.abundance.results import load
from glmmcore.commands.terminal import printable, wrapped
from glmmcore.files import write_csv
from glmmcore.report.figures.plans import write_plan_figure
from glmmcore.report.prose.plans import plan_text
from glmmcore.runner import guards, ownership
from glmmcore.version import __version__

# The cells of a sample are also multiplied and divided by this. It is a rule of thumb, for a visible change.
DEPTH_FACTOR = 4


def plan(
    results: str,
    donors: Sequence[int],
    odds_ratio: float,
    cells: int | None,
    outcomes: Sequence[str] | None = None,
) -> None:
    """Simulate the power of larger studies, write it under `results`, and print it.

    The finished run in `results` is the pilot. The other arguments are the command's options.
    """
    folder = Path(results)
    guards.check_finished(folder)
    ownership.check_writer(folder, "plan")
    analysis = load(results)
    pilot = read_pilot(analysis, outcomes)
    # A scenario is a number of donors, a depth in cells, and an odds ratio.
    scenarios = designs_to_simulate(pilot, donors, odds_ratio, cells)
    warn_of_imprecise_variances(pilot)
    middle_donors, depth, ratio = scenarios[(len(scenarios) - 1) // 2]
    other_depths = (max(depth // DEPTH_FACTOR, 1), depth * DEPTH_FACTOR)
    table = power_table(pilot, scenarios + [(middle_donors, n_cells, ratio) for n_cells in other_depths])
    by_donors = table[table["cells"] == depth]
    by_cells = table[table["donors"] == middle_donors].sort_values("cells", kind="stable")

    settings = {"donors": list(donors), "odds_ratio": odds_ratio, "cells": cells, "outcomes": outcomes}
    with ownership.publishing(folder, "plan", {"version": __version__, "plan": settings}) as draft:
        write_csv(draft / "plan/plan.csv", table)
        write_plan_figure(analysis, by_donors, by_cells, pilot, draft / "plan/plan")
        guards.check_finished(folder)  # a run may have begun meanwhile

    opening, powers, *closing = plan_text(pilot, by_donors, by_cells, analysis.study.simulated)
    powers = "\n".join(map(printable, powers.split("\n")))  # a table, whose lines must not be wrapped
    print("\n\n".join([wrapped(opening), powers, *map(wrapped, closing)]))
    print(f"\nWrote {folder / 'plan/plan.csv'}, and the figure {folder / 'plan/plan.pdf'}.")
