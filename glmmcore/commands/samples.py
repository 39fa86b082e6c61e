"""Which columns tell a donor's samples apart. A sample holds many cells, and fixes other columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.replication import looks_like_samples
from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.study import COUNT, DONOR, LABEL, group_codes
from glmmcore.commands.draft import MOST_LEVELS, Draft, examples, is_condition, is_constant
from glmmcore.commands.interview import Interview
from glmmcore.commands.survey import Given, Survey
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.reshape.libraries import is_another_labelling
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.vocabulary import is_called

OF_CELLS = (".*(cell|doublet|phase|qc|cnv|malig|predict).*",)
MANY_CELLS = 20
MOST_POOLED = 3
TOGETHER = 0.2  # of the changes of value, from row to row, that shuffled cells would have


def is_sample(frame: pd.DataFrame, donor: str, name: str) -> bool:
    """Whether a column that is called a sample is one. A plate's wells are many, and recur in every donor."""
    samples = _count(frame, [donor, name])
    if is_constant(frame, [donor], name) or samples > len(frame) / 2:
        return False
    return (
        samples <= MOST_LEVELS * frame[donor].nunique()
        or is_constant(frame, [name], donor)
        or len(frame) / samples >= MANY_CELLS
        or _fixes_others(frame, [donor], name)
    )


def is_well(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column of a table of cells has many values, each of few cells, that fix no other column."""
    values = frame[name].nunique()
    return values > max(MOST_LEVELS, len(frame) / MANY_CELLS) and not _fixes_others(frame, [], name)


def unnamed_sample(draft: Draft) -> list[str]:
    """The coarsest column, if any, that cuts donors into large samples and fixes what sets them apart."""
    frame = draft.frame
    names = [
        name
        for name in frame.select_dtypes("category")
        if name not in draft.taken
        and frame[draft.donor].nunique() < frame[name].nunique() <= len(frame) / MANY_CELLS
        and frame[name].notna().all()
        and is_constant(frame, [name], draft.donor)
        and not _is_labelling(draft, name)
        and _lies_together(frame, draft.unit, name)
        and _fixes_others(frame, draft.unit, name)
    ]
    return sorted(names, key=lambda name: frame[name].nunique())[:1]


def pairings(draft: Draft, found: Survey, given: Given, interview: Interview) -> list[str]:
    """The columns with one value for each of a donor's samples, where no column names those samples."""
    frame = draft.frame
    cell_type = draft.cell_type
    taken = {*draft.unit, *draft.taken}
    asked = [name for name in (given.compare, *given.adjust) if name is not None]
    varying = [
        name
        for name in frame.select_dtypes("category")
        if name not in taken and not is_constant(frame, draft.unit, name)
    ]
    likely = [name for name in varying if _reads_as_question(frame[name])]
    likely = [
        name for name in likely if not is_called(name, OF_CELLS) and frame[name].nunique() <= MAX_LEVELS
    ]
    if found.cell_types:
        candidates = sorted(
            varying, key=lambda name: (name not in asked, name not in likely, name == found.row_names)
        )
    elif draft.count and cell_type:
        # A share or a finer type would tell the rows apart too, but would leave each sample one type.
        candidates = [
            name
            for name in sorted(
                varying, key=lambda name: (name not in asked, name not in likely, frame[name].nunique())
            )
            if not is_constant(frame, [cell_type], name)
            and not is_constant(frame, [name], cell_type)
            and group_codes(frame, [*draft.unit, name]).max() < len(frame) / 1.5
        ]
    else:
        candidates = [name for name in varying if name in asked and frame[name].nunique() <= MOST_LEVELS]
        if not draft.sample:
            others = [name for name in varying if name not in (*candidates, *given.batch)]
            candidates = _of_cells(draft, candidates, others, likely, interview)
    chosen: list[str] = []
    for name in candidates:
        # Once each sample has one row of each type, any other column only describes those rows.
        if draft.count and cell_type and not frame.duplicated([*draft.unit, *chosen, cell_type]).any():
            break
        if not is_constant(frame, [*draft.unit, *chosen], name):
            chosen.append(name)
    return chosen


def _of_cells(
    draft: Draft, asked: list[str], others: list[str], likely: list[str], interview: Interview
) -> list[str]:
    """The columns of a table of cells that describe samples. The `likely` ones only read as if they did."""
    frame = draft.frame
    likely = [name for name in likely if name in others]
    chosen = [*asked, *(name for name in likely if _lies_together(frame, draft.unit, name))]
    if not chosen:
        unnamed = [name for name in others if _is_unnamed_pairing(draft, name)]
        chosen = sorted(unnamed, key=lambda name: frame[name].nunique())[:1]
    for name in likely:
        if is_constant(frame, [*draft.unit, *chosen], name):
            continue
        # Its cells are mixed with one another. So are those of samples that were tagged and pooled.
        is_labelling = _is_labelling(draft, name)
        if is_condition(frame[name]) and not is_labelling:
            chosen.append(name)
            continue
        of_samples = {"of samples: each donor gave several, which it tells apart": [*chosen, name]}
        of_cells = {"of single cells, and no part of the design": chosen}
        is_likelier = not chosen and not is_labelling and _may_be_pooled(draft, name)
        chosen = interview.choose(
            f"{name!r} ({examples(frame[name])}) changes from cell to cell. What is it a trait of?",
            of_samples | of_cells if is_likelier else of_cells | of_samples,
        )
    return chosen


def _is_unnamed_pairing(draft: Draft, name: str) -> bool:
    """Whether it has a few words, several in many donors, and each marks a block of a donor's cells."""
    frame = draft.frame
    column = frame[name]
    if column.nunique() > MOST_LEVELS or column.isna().any() or has_numbers(column):
        return False
    if is_called(name, (*vocabulary.BATCH, *vocabulary.TRAIT, *OF_CELLS)):
        return False
    values_a_donor = column.groupby(group_codes(frame, draft.unit)).nunique()
    donors_a_value = frame[draft.donor].groupby(column, observed=True).nunique()
    return (
        (values_a_donor > 1).mean() > 1 / 3
        and donors_a_value.median() > 1
        and len(frame) / values_a_donor.sum() >= MANY_CELLS
        and _lies_together(frame, draft.unit, name)
        and not _is_labelling(draft, name)
    )


def _may_be_pooled(draft: Draft, name: str) -> bool:
    """Whether a column whose cells are mixed is likelier to mark samples than single cells."""
    frame = draft.frame
    unit = draft.unit
    others = [other for other in frame.select_dtypes("category") if other not in draft.taken]
    questions = [other for other in others if frame[other].nunique() > 1 and _reads_as_question(frame[other])]
    # Where the file goes donor by donor, it has shown its samples. A name then only fills a gap.
    if _lies_together(frame, [], draft.donor) and any(is_constant(frame, unit, other) for other in questions):
        return False
    if draft.cell_type is None:  # then many values are likelier to be the cells' states
        return frame[name].nunique() <= MOST_POOLED
    cells = pd.DataFrame(
        {DONOR: group_codes(frame, unit), LABEL: frame[draft.cell_type], name: frame[name], COUNT: 1}
    ).dropna()
    is_small = len(cells) < MANY_CELLS * _count(cells, [DONOR, name])  # too small to tell
    return is_small or looks_like_samples(cells, name, is_numeric=False)


def _reads_as_question(column: pd.Series) -> bool:
    return is_condition(column) or is_called(str(column.name), vocabulary.QUESTION)


def _count(frame: pd.DataFrame, names: list[str]) -> int:
    """The number of combinations that occur."""
    return int(group_codes(frame, names).max()) + 1


def _fixes_others(frame: pd.DataFrame, unit: Sequence[str], name: str) -> bool:
    """Whether it fixes some coarser column that the unit alone does not."""
    values = frame[name].nunique()
    return any(
        1 < frame[other].nunique() < values
        and is_constant(frame, [*unit, name], other)
        and not (unit and is_constant(frame, unit, other))
        for other in frame.select_dtypes("category")
    )


def _lies_together(frame: pd.DataFrame, unit: Sequence[str], name: str) -> bool:
    """Whether, among the cells of one unit, those of each value come in blocks, as a library's do."""
    units = group_codes(frame, list(unit)) if unit else np.zeros(len(frame), dtype=int)
    parts = group_codes(frame, [*unit, name])
    order = np.argsort(units, kind="stable")
    changes = np.count_nonzero(np.diff(parts[order])) - units.max()
    by_chance = np.sum(1 - np.bincount(parts)[parts] / np.bincount(units)[units])
    return bool(changes <= max(TOGETHER * by_chance, parts.max() - units.max()))


def _is_labelling(draft: Draft, name: str) -> bool:
    if draft.cell_type is None:
        return False
    codes = (pd.factorize(draft.frame[key], use_na_sentinel=False)[0] for key in (name, draft.cell_type))
    return is_another_labelling(*codes)
