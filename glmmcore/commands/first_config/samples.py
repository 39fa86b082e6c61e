"""Finds the columns that tell a donor's samples apart.

A sample holds many cells, and determines other columns: they are constant within it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.replication import looks_like_samples
from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.study import COUNT, DONOR, LABEL, group_codes
from glmmcore.commands.first_config.columns import (
    MOST_LEVELS,
    describe_values,
    is_condition,
    is_constant_within,
    n_combinations,
)
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.reshape.libraries import is_another_labelling
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.vocabulary import is_called

CELL_PROPERTY_NAMES = (".*(cell|doublet|phase|qc|cnv|malig|predict).*",)
FEWEST_CELLS = 20  # in the mean group, for the groups to read as samples by their size
MOST_POOLED = 3  # samples of one donor whose cells are mixed, where no labels can show that they are samples
# Rows are in blocks if their value changes at most this fraction as often as it would in shuffled rows.
MOST_CHANGES = 0.2


def is_sample(frame: pd.DataFrame, donor: str, name: str) -> bool:
    """Whether a column that is named like a sample really splits the donors into samples.

    It may name a plate's wells instead, which are many, hold few cells, and recur in every donor.
    """
    n_samples = n_combinations(frame, [donor, name])
    if is_constant_within(frame, [donor], name) or n_samples > len(frame) / 2:
        return False
    return (
        n_samples <= MOST_LEVELS * frame[donor].nunique()
        or is_constant_within(frame, [name], donor)
        or len(frame) / n_samples >= FEWEST_CELLS
        or _fixes_others(frame, [donor], name)
    )


def is_well(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column of a table of cells has many values, of few cells each, and determines no other."""
    has_many_small_groups = frame[name].nunique() > max(MOST_LEVELS, len(frame) / FEWEST_CELLS)
    return has_many_small_groups and not _fixes_others(frame, [], name)


def sample_by_values(draft: Draft) -> list[str]:
    """A list of the coarsest column that reads as samples by its values. It is empty if none does.

    Such a column is nested in the donors, has many cells for each value, lies in blocks of rows, and
    determines some column that the donor does not.
    """
    frame = draft.frame
    candidates = [
        name
        for name in frame.select_dtypes("category")
        if name not in draft.reserved
        and frame[draft.donor].nunique() < frame[name].nunique() <= len(frame) / FEWEST_CELLS
        and frame[name].notna().all()
        and is_constant_within(frame, [name], draft.donor)
        and not repeats_cell_type(draft, name)
        and _is_in_blocks(frame, draft.id_columns, name)
        and _fixes_others(frame, draft.id_columns, name)
    ]
    return sorted(candidates, key=lambda name: frame[name].nunique())[:1]


def splitting_columns(draft: Draft, inputs: Inputs, flags: Flags, interview: Interview) -> list[str]:
    """Further columns, such as a visit or a tissue, that split the draft's samples into the true ones."""
    frame = draft.frame
    taken = {*draft.id_columns, *draft.reserved}
    varying = [
        name
        for name in frame.select_dtypes("category")
        if name not in taken and not draft.is_sample_level(name)
    ]
    # The columns that the user wants in the model, and those that read like a condition of samples.
    requested = [name for name in varying if name in (flags.compare, *flags.adjust)]
    likely = [
        name
        for name in varying
        if _reads_as_question(frame[name])
        and not is_called(name, CELL_PROPERTY_NAMES)
        and frame[name].nunique() <= MAX_LEVELS
    ]

    if inputs.cell_types:
        candidates = sorted(
            varying, key=lambda name: (name not in requested, name not in likely, name == inputs.row_names)
        )
    elif draft.count and draft.cell_type:
        candidates = [name for name in varying if _may_split_counts(draft, draft.cell_type, name)]
        candidates.sort(key=lambda name: (name not in requested, name not in likely, frame[name].nunique()))
    else:
        candidates = [name for name in requested if frame[name].nunique() <= MOST_LEVELS]
        if not draft.sample:
            others = [name for name in varying if name not in (*candidates, *flags.batch)]
            candidates = _sample_columns_of_cells(draft, candidates, others, likely, interview)

    chosen: list[str] = []
    for name in candidates:
        keys = [*draft.id_columns, *chosen]
        # Once each sample has one row of each type, any other column only describes those rows.
        if draft.count and draft.cell_type and not frame.duplicated([*keys, draft.cell_type]).any():
            break
        if not is_constant_within(frame, keys, name):
            chosen.append(name)
    return chosen


def _may_split_counts(draft: Draft, cell_type: str, name: str) -> bool:
    """Whether a column of a long table of counts could tell samples apart.

    A share or a finer type would tell the rows apart too, but would leave each sample one type.
    """
    frame = draft.frame
    return (
        not is_constant_within(frame, [cell_type], name)
        and not is_constant_within(frame, [name], cell_type)
        and group_codes(frame, [*draft.id_columns, name]).max() < len(frame) / 1.5
    )


def _sample_columns_of_cells(
    draft: Draft, requested: list[str], others: list[str], likely: list[str], interview: Interview
) -> list[str]:
    """The columns of a table of cells that describe samples: the requested ones, and some of the `others`.

    Those that are also `likely` read like conditions, but may still be properties of single cells.
    """
    frame = draft.frame
    likely = [name for name in likely if name in others]
    chosen = [*requested, *(name for name in likely if _is_in_blocks(frame, draft.id_columns, name))]
    if not chosen:
        by_values = [name for name in others if _looks_like_paired_condition(draft, name)]
        chosen = sorted(by_values, key=lambda name: frame[name].nunique())[:1]

    # The rest change from cell to cell. So do the samples of one donor that were tagged and pooled.
    for name in likely:
        if is_constant_within(frame, [*draft.id_columns, *chosen], name):
            continue
        is_labelling = repeats_cell_type(draft, name)
        if is_condition(frame[name]) and not is_labelling:
            chosen.append(name)
            continue
        of_samples = {"of samples: each donor gave several, which it tells apart": [*chosen, name]}
        of_cells = {"of single cells, and no part of the design": chosen}
        if not chosen and not is_labelling and _may_be_pooled_samples(draft, name):
            options = of_samples | of_cells
        else:
            options = of_cells | of_samples
        question = (
            f"{name!r} ({describe_values(frame[name])}) changes from cell to cell. What is it a property of?"
        )
        chosen = interview.choose(question, options)
    return chosen


def _looks_like_paired_condition(draft: Draft, name: str) -> bool:
    """Whether the column has a few values of text, many donors have several, and each is a block of rows."""
    frame = draft.frame
    column = frame[name]
    if column.nunique() > MOST_LEVELS or column.isna().any() or has_numbers(column):
        return False
    if is_called(name, (*vocabulary.BATCH, *vocabulary.TRAIT, *CELL_PROPERTY_NAMES)):
        return False
    values_per_donor = column.groupby(group_codes(frame, draft.id_columns)).nunique()
    donors_per_value = frame[draft.donor].groupby(column, observed=True).nunique()
    return (
        (values_per_donor > 1).mean() > 1 / 3
        and donors_per_value.median() > 1
        and len(frame) / values_per_donor.sum() >= FEWEST_CELLS
        and _is_in_blocks(frame, draft.id_columns, name)
        and not repeats_cell_type(draft, name)
    )


def _may_be_pooled_samples(draft: Draft, name: str) -> bool:
    """Whether a column that changes from cell to cell is likelier to mark samples than single cells."""
    frame = draft.frame
    questions = [
        column
        for column in frame.select_dtypes("category")
        if column not in draft.reserved and frame[column].nunique() > 1 and _reads_as_question(frame[column])
    ]
    # A file that goes donor by donor would have its samples in blocks too. Then this column is taken for
    # samples only if the study has no other question.
    if _is_in_blocks(frame, [], draft.donor) and any(map(draft.is_sample_level, questions)):
        return False
    if draft.cell_type is None:  # then many values are likelier to be the cells' states
        return frame[name].nunique() <= MOST_POOLED
    donors = group_codes(frame, draft.id_columns)
    cells = pd.DataFrame({DONOR: donors, LABEL: frame[draft.cell_type], name: frame[name], COUNT: 1}).dropna()
    is_too_small_to_tell = len(cells) < FEWEST_CELLS * n_combinations(cells, [DONOR, name])
    return is_too_small_to_tell or looks_like_samples(cells, name, is_numeric=False)


def _reads_as_question(column: pd.Series) -> bool:
    return is_condition(column) or is_called(str(column.name), vocabulary.CONDITION_COLUMNS)


def _fixes_others(frame: pd.DataFrame, keys: Sequence[str], name: str) -> bool:
    """Whether the column and the keys determine some coarser column that the keys alone do not."""
    n_values = frame[name].nunique()
    return any(
        1 < frame[column].nunique() < n_values
        and is_constant_within(frame, [*keys, name], column)
        and not (keys and is_constant_within(frame, keys, column))
        for column in frame.select_dtypes("category")
    )


def _is_in_blocks(frame: pd.DataFrame, keys: Sequence[str], name: str) -> bool:
    """Whether, within each combination of the keys, a value's rows lie together, as a library's do."""
    groups = group_codes(frame, list(keys)) if keys else np.zeros(len(frame), dtype=int)
    subgroups = group_codes(frame, [*keys, name])
    by_group = np.argsort(groups, kind="stable")
    # Changes of value from one row to the next, not counting those from one group to the next.
    n_changes = np.count_nonzero(np.diff(subgroups[by_group])) - groups.max()
    if_shuffled = np.sum(1 - np.bincount(subgroups)[subgroups] / np.bincount(groups)[groups])
    fewest_possible = subgroups.max() - groups.max()
    return bool(n_changes <= max(MOST_CHANGES * if_shuffled, fewest_possible))


def repeats_cell_type(draft: Draft, name: str) -> bool:
    """Whether the column is another labelling of the cells: it nearly predicts their type, or the reverse."""
    if draft.cell_type is None:
        return False
    codes = pd.factorize(draft.frame[name], use_na_sentinel=False)[0]
    labels = pd.factorize(draft.frame[draft.cell_type], use_na_sentinel=False)[0]
    return is_another_labelling(codes, labels)
