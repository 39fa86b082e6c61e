"""The one place that decides whether a doubt stops the run, gives a warning, or is only noted."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import Doubt, Study
from glmmcore.errors import DataError

# The results would surely be wrong, or there could be none.
STOPPING = {
    kinds.NOT_SINGLE_CELLS,
    kinds.PERCENTAGES,
    kinds.TOO_FEW_DONORS,
    kinds.ONE_CELL_A_SAMPLE,
    kinds.CHILD_EXCEEDS_PARENT,
    kinds.CROSSED_LINEAGES,
    kinds.CONSTANT_COVARIATE,
    kinds.CONSTANT_IN_SUBGROUPS,
    kinds.TOO_MANY_BATCHES,
    kinds.UNREPLICATED,
    kinds.NOTHING_TO_TEST,
}
# Worth recording, but most likely as the user meant it. Every other kind gives a warning.
NOTED = {
    kinds.EXACTLY_100_CELLS,
    kinds.OVERLAPPING_GATES,
    kinds.UNKNOWN_LINEAGE,
    kinds.CELL_LEVEL_COVARIATE,
    kinds.REDUNDANT_BATCH,
}


class Messages(NamedTuple):
    """The texts of the doubts that let the run go on, each list in the doubts' order."""

    notes: list[str]
    warnings: list[str]


def triage(
    doubts: Iterable[Doubt], adds_all_types: bool = True, declared_missing: Collection[str] = ()
) -> Messages:
    """The doubts' texts as notes and warnings. The first doubt that stops the run is raised as a DataError.

    A doubt that `is_sure` of cells counted twice stops the run only with `adds_all_types`, which says that
    some outcome's denominator is the sum of all the types.
    Lost donors are only noted for the columns of `declared_missing`, whose gaps the config's `missing` lists.
    """
    messages = Messages(notes=[], warnings=[])
    for doubt in doubts:
        if doubt.kind in STOPPING or (doubt.is_sure and adds_all_types):
            raise DataError(doubt.text)
        if doubt.kind in NOTED or (doubt.kind == kinds.LOST_DONORS and doubt.column in declared_missing):
            messages.notes.append(doubt.text)
        else:
            messages.warnings.append(doubt.text)
    return messages


def report_doubts(study: Study, doubts: Iterable[Doubt]) -> Study:
    """The study with the doubts among its notes and warnings, unless one of them stops the run."""
    messages = triage(doubts)
    return study.with_messages(messages.notes, messages.warnings)
