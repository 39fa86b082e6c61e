"""`glmmcore plan`: how many donors the next study needs, and whether more cells would do instead."""

from collections.abc import Sequence
from pathlib import Path

from glmmcore.abundance.planning.pilot import read_pilot
from glmmcore.abundance.planning.power import power_table, settings_of, warn_of_doubts
from glmmcore.abundance.results import load
from glmmcore.commands.interview import wrapped
from glmmcore.files import write_csv
from glmmcore.report.figures.plans import write_plan_figure
from glmmcore.report.prose.plans import plan_text
from glmmcore.runner import guards, ownership
from glmmcore.version import __version__

DEEPER = 4  # times as many cells are tried, and as few


def plan(
    results: str,
    donors: Sequence[int],
    odds_ratio: float,
    cells: int | None,
    outcomes: Sequence[str] | None = None,
) -> None:
    folder = Path(results)
    guards.check_finished(folder)
    ownership.check_writer(folder, "plan")
    analysis = load(results)
    pilot = read_pilot(analysis, outcomes)
    sizes = settings_of(pilot, donors, odds_ratio, cells)
    warn_of_doubts(pilot)
    middle, depth, ratio = sizes[(len(sizes) - 1) // 2]
    depths = [(middle, each, ratio) for each in (max(depth // DEEPER, 1), depth * DEEPER)]
    table = power_table(pilot, sizes + depths)
    by_donors = table[table["cells"] == depth]
    by_cells = table[table["donors"] == middle].sort_values("cells", kind="stable")

    settings = {"donors": list(donors), "odds_ratio": odds_ratio, "cells": cells, "outcomes": outcomes}
    with ownership.publishing(folder, "plan", {"version": __version__, "plan": settings}) as draft:
        write_csv(draft / "plan/plan.csv", table)
        write_plan_figure(analysis, by_donors, by_cells, pilot, draft / "plan/plan")
        guards.check_finished(folder)  # a run may have begun meanwhile
    opening, powers, *closing = plan_text(pilot, by_donors, by_cells, analysis.study.simulated)
    # A label must not bring control codes to a terminal.
    text = "\n\n".join([wrapped(opening, ""), powers, *(wrapped(each, "") for each in closing)])
    print("".join(each if each.isprintable() or each == "\n" else " " for each in text))
    print(f"\nWrote {folder / 'plan/plan.csv'}, and the figure {folder / 'plan/plan.pdf'}.")
