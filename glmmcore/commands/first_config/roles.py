"""Guesses the donor, sample, cell type and count, from the columns' names and from how they vary."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.ids import unassigned_ids
from glmmcore.abundance.checks.totals import is_denominator
from glmmcore.commands.first_config import samples
from glmmcore.commands.first_config.columns import is_constant_within, known_values
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.commands.first_config.long_table import draft_of_long_table
from glmmcore.commands.first_config.revisions import ask_about_unassigned
from glmmcore.commands.first_config.roles_by_values import with_donor_of_pairs
from glmmcore.commands.first_config.sample_names import with_names_split
from glmmcore.errors import DataError, closest_names
from glmmcore.reading.formats.tables import TOTAL
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import numbers_of
from glmmcore.reading.text.vocabulary import is_called, matching_names


def guess_roles(inputs: Inputs, flags: Flags, interview: Interview) -> Draft:
    """A first draft, with the user's own choice for each role that a flag names."""
    # The question may yet come from the samples' names, and a transposed table has lost its column of types.
    may_be_absent = [flags.compare, flags.cell_type] if inputs.cell_types else [flags.compare]
    for name in flags.columns:
        if name not in may_be_absent:
            _require_column(name, inputs.frame)

    if inputs.cell_types:
        draft = _draft_of_wide_table(inputs, flags)
    else:
        draft = draft_of_long_table(inputs, flags, interview)
    if draft.count:
        draft = _without_rows_of_totals(draft)
    if unassigned := unassigned_ids(known_values(draft.frame[draft.donor])):
        draft = interview.choose(*ask_about_unassigned(draft, draft.donor, unassigned))
    if inputs.ids_in_names:
        draft = replace(draft, name_pattern=inputs.ids_in_names.pattern)
        # The run takes the sheet's ids from the column of names, so that column must have a role.
        if inputs.ids_in_names.name_column not in draft.id_columns:
            draft = replace(draft, sample=[inputs.ids_in_names.name_column])
    draft = with_names_split(draft, inputs, flags, interview)
    if flags.compare is not None:
        _require_column(flags.compare, draft.frame)

    if flags.donor is None and not is_called(draft.donor, vocabulary.PERSON) and not draft.sample:
        draft = with_donor_of_pairs(draft, flags)
    if flags.sample is None:
        if not (draft.sample or draft.count or draft.cell_types):
            draft = replace(draft, sample=samples.sample_by_values(draft))
        draft = replace(
            draft, sample=draft.sample + samples.splitting_columns(draft, inputs, flags, interview)
        )
    return draft


def _require_column(name: str, frame: pd.DataFrame) -> None:
    if name not in frame:
        raise DataError(f"No column {name!r} groups the cells. Nearest: {closest_names(name, frame)}.")


def _draft_of_wide_table(inputs: Inputs, flags: Flags) -> Draft:
    """The draft of a table with a row for each sample, in which only the ids are left to guess."""
    frame = inputs.frame
    taken = {*inputs.cell_types, *flags.columns, inputs.sheet_id}
    free = [name for name in frame if name not in taken and frame[name].nunique() > 1]
    columns = [name for name in free if name != inputs.row_names]
    # The likeliest ids first: by their names, then any text that differs in every row, then the row names.
    ids = matching_names(columns, vocabulary.IDS)
    ids += [name for name in columns if frame[name].is_unique and not has_numbers(frame[name])]
    ids += [name for name in free if name == inputs.row_names]

    donor = flags.donor or (ids[0] if ids else flags.sample)
    if donor is None:
        raise DataError(f"No column names the samples. Choose one with --donor, from: {', '.join(columns)}.")
    # Row numbers tell the samples apart too, but a covariate that does so says more.
    finer_ids = [
        name
        for name in ids
        if not is_constant_within(frame, [donor], name) and not _is_row_number(frame[name])
    ]
    sample = flags.sample or (finer_ids[0] if finer_ids else donor)
    return Draft(frame, donor, [sample] if sample != donor else [], cell_types=inputs.cell_types)


def _is_row_number(column: pd.Series) -> bool:
    return bool((np.diff(numbers_of(column.values)) == 1).all())


def _without_rows_of_totals(draft: Draft) -> Draft:
    """The draft of a long table of counts, with a filter for any donor, sample or type called `Total`."""
    for name in filter(None, [*draft.id_columns, draft.cell_type]):
        totals = list(filter(TOTAL.fullmatch, draft.frame[name].cat.categories))
        if totals and not (name == draft.cell_type and _total_is_denominator(draft, totals)):
            draft = draft.with_filter(name, "drop", totals)
    return draft


def _total_is_denominator(draft: Draft, totals: list[str]) -> bool:
    """Whether a long table's rows of totals are too far from the sum of the other types to be dropped."""
    frame = draft.frame
    n_cells = pd.Series(numbers_of(frame[draft.count].values), frame.index)
    keys = [frame[name] for name in (*draft.id_columns, draft.cell_type)]
    counts = n_cells.groupby(keys, observed=True).sum().unstack(fill_value=0)
    if len(totals) > 1 or totals[0] not in counts:
        return False
    return is_denominator(counts[totals[0]].to_numpy(), counts.drop(columns=totals))
