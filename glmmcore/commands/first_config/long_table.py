"""Guesses the roles in a table that has a row for each cell, or for each sample's count of one cell type.

A margin is a factor that indexes a table of counts, such as its samples or its cell types.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_LABELS, MAX_LEVELS
from glmmcore.abundance.neighbourhoods.cells import FEWEST_CELLS
from glmmcore.commands.first_config import roles_by_values, samples
from glmmcore.commands.first_config.columns import (
    SURE_CELL_TYPE_NAMES,
    is_condition,
    is_constant_within,
    n_combinations,
)
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.errors import DataError
from glmmcore.reading.reshape import shape
from glmmcore.reading.reshape.count_columns import has_numbers, holds_counts, no_counts_error
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, numbers_of
from glmmcore.reading.text.vocabulary import is_called, matching_names

R_MARGIN_NAME = r"var\d"  # as R's table() names its margins


def draft_of_long_table(inputs: Inputs, flags: Flags, interview: Interview) -> Draft:
    """A draft with a donor, any sample, the cell type if there is one, and any column of counts."""
    frame = inputs.frame
    categorical = [
        name
        for name in frame.select_dtypes("category")
        if frame[name].nunique() > 1 and not _is_measurement(frame[name])
    ]
    repeated = [name for name in categorical if frame[name].nunique() < len(frame)]
    factors = _factors(frame, repeated, inputs.is_table)
    count = flags.count or (_count_by_name(frame, factors) if inputs.is_table else None)
    is_of_counts = bool(count) or (inputs.is_table and _has_unnamed_count(frame, factors))
    if count:
        frame = _without_zero_counts(frame, count)

    # The columns that are still without a role, and those of them in which some value recurs.
    free = [name for name in categorical if name not in (count, *flags.columns)]
    grouping = [name for name in free if name in repeated]
    ids = matching_names(grouping, vocabulary.IDS)
    if not is_of_counts:
        ids = [name for name in ids if is_called(name, vocabulary.PERSON) or not samples.is_well(frame, name)]
    donor = flags.donor or (ids[0] if ids else flags.sample)
    labels = [
        name
        for name in matching_names(free, vocabulary.CELL_TYPE)
        if frame[name].nunique() <= MAX_LABELS and name != donor and not is_condition(frame[name])
    ]

    if is_of_counts:  # where no name says which they are, the cell types and the donors are two margins
        margins = [name for name in _margins(frame, factors) if name in free]
        if not flags.cell_type and not any(name in margins for name in labels):
            possible = [name for name in margins if name not in ids]
            labels += sorted(possible, key=lambda name: -_cell_type_score(frame, name, count))[:1]
        possible = [name for name in margins if name not in labels]
        if donor is None and possible:
            donor = max(possible, key=lambda name: (not is_condition(frame[name]), frame[name].nunique()))
    if donor is None:
        donor = roles_by_values.donor_column(
            frame, [name for name in grouping if name not in labels], interview
        )
    named_samples = (
        name for name in matching_names(free, vocabulary.SAMPLE) if samples.is_sample(frame, donor, name)
    )
    sample = flags.sample or next(named_samples, donor)
    draft = Draft(frame, donor, [sample] if sample != donor else [], count=count)

    varying = [name for name in grouping if not draft.is_sample_level(name)]
    draft = _with_cell_type(draft, labels, varying, inputs, flags, interview)
    if counted := _as_pseudobulk(draft, inputs, flags) or _with_count_by_values(draft, inputs, flags):
        return counted
    if flags.donor is None and flags.sample is None and not is_called(donor, vocabulary.PERSON):
        return roles_by_values.with_hashtags(draft, varying, interview)
    return draft


def _is_measurement(column: pd.Series) -> bool:
    """Whether the column holds numbers that seldom recur, or many distinct numbers that are not counts.

    Such a column is not guessed as an id or a label, whatever its name.
    """
    if not has_numbers(column):
        return False
    n_seen_once = (column.value_counts() == 1).sum()
    return n_seen_once > len(column) / 3 or (column.nunique() > MAX_LEVELS and not holds_counts(column))


def _factors(frame: pd.DataFrame, names: list[str], is_table: bool) -> list[str]:
    """Those of the columns that name something, and are no amounts: text, and numbers that serve as ids."""
    id_names = (*vocabulary.IDS, *vocabulary.CELL_TYPE, R_MARGIN_NAME)
    factors = [name for name in names if is_called(name, id_names) or not has_numbers(frame[name])]
    if is_table:
        factors += [name for name in names if name not in factors and _is_numbered_margin(frame, name)]
    return factors


def _is_numbered_margin(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column of whole numbers is a margin, such as numbered clusters or mice.

    Each of its values must have the same number of rows, as in a complete table.
    """
    column = frame[name]
    if is_called(name, (*vocabulary.TRAIT, *vocabulary.COUNT)) or other_statistics([name]):
        return False
    if not holds_counts(column) or column.value_counts().nunique() > 1:
        return False
    # A sample's total has as many rows for each value too, but it is the sum of another column.
    numbers = pd.DataFrame({header: numbers_of(frame[header].values) for header in frame})
    sums = numbers.groupby(name).transform("sum")
    return not sums.eq(numbers[name], axis=0).all().any()


def _count_by_name(frame: pd.DataFrame, factors: list[str]) -> str | None:
    """A column of whole numbers that is named as a count, if the factors leave only a few rows a group.

    In a table of single cells, `counts` would be molecules.
    """
    named = matching_names(factors, (*vocabulary.IDS, *vocabulary.CELL_TYPE, *vocabulary.CONDITION_COLUMNS))
    if matching_names(named, vocabulary.IDS) and matching_names(named, SURE_CELL_TYPE_NAMES):
        keys = named
        most_rows_a_group = 5.0  # further columns may split a sample's cells of one type
    else:
        keys = factors
        most_rows_a_group = 1.5
    if not keys or n_combinations(frame, keys) <= len(frame) / most_rows_a_group:
        return None
    # A count differs from type to type, and a sample's total does not.
    sample_keys = [key for key in keys if not is_called(key, vocabulary.CELL_TYPE)]
    for name in matching_names(frame, vocabulary.COUNT):
        if holds_counts(frame[name]) and not any(
            is_constant_within(frame, [key], name) for key in sample_keys
        ):
            return name
    return None


def _has_unnamed_count(frame: pd.DataFrame, factors: list[str]) -> bool:
    """Whether the factors tell every row apart, and some other column could be its amount of cells."""
    if len(factors) < 2 or frame.duplicated(factors).any():
        return False
    counts, shares = shape.abundance_columns(frame, factors)
    # An age is determined by one factor, and an amount of cells is not.
    return any(
        not any(is_constant_within(frame, [factor], name) for factor in factors)
        for name in (*counts, *shares)
    )


def _without_zero_counts(frame: pd.DataFrame, count: str) -> pd.DataFrame:
    """The rows that have cells. A table of three margins has a 0 for each combination that does not exist."""
    return frame[numbers_of(frame[count].values) != 0]


def _margins(frame: pd.DataFrame, factors: list[str]) -> list[str]:
    """The factors that index a table of counts: those that no finer margin determines.

    A sample determines its group, so the group is no margin.
    """
    margins: list[str] = []
    for name in sorted(factors, key=lambda name: -frame[name].nunique()):
        if not any(is_constant_within(frame, [margin], name) for margin in margins):
            margins.append(name)
    return margins


def _cell_type_score(frame: pd.DataFrame, name: str, count: str | None) -> float:
    """How like cell types a margin is: by its values and, less, by its share of the log counts' variance."""
    score = vocabulary.likeness_to_cell_types(list(frame[name].cat.categories))
    if count is None:
        return score
    logs = pd.Series(np.log1p(np.abs(numbers_of(frame[count].values))), frame.index)
    variance_between = logs.groupby(frame[name], observed=True).transform("mean").var()
    return score + 0.25 * variance_between / (logs.var() or 1)


def _with_cell_type(
    draft: Draft, labels: list[str], varying: list[str], inputs: Inputs, flags: Flags, interview: Interview
) -> Draft:
    """The draft with its column of cell types, or else with the embedding that is tested in their place.

    `labels` are the candidates so far, and `varying` are the columns that vary within samples.
    """
    # A cell type varies within samples. Sorted libraries have one type each, so there the name must be sure.
    labels = [name for name in labels if name in varying or is_called(name, SURE_CELL_TYPE_NAMES)]
    labels.sort(key=lambda name: name not in varying)
    embedding = inputs.embedding if len(draft.frame) >= FEWEST_CELLS and not draft.count else None
    are_optional = inputs.has_expression or embedding is not None
    if flags.cell_type is None:
        labels = roles_by_values.label_columns(draft, labels, varying, are_optional, interview)
    cell_type = flags.cell_type or (labels[0] if labels else None)
    if cell_type is None and not are_optional:
        raise DataError(
            "No column reads like labels of cell types, and there is no expression to label cells by. "
            f"Choose one with --cell-type, from: {listed(inputs.frame, 100)}. Neighbourhoods need no labels, "
            f"but {FEWEST_CELLS} cells and an embedding, such as the columns PC1 to PC20."
        )
    return replace(
        draft,
        cell_type=cell_type,
        other_cell_types=[name for name in labels if name != cell_type],
        embedding=None if cell_type else embedding,
    )


def _as_pseudobulk(draft: Draft, inputs: Inputs, flags: Flags) -> Draft | None:
    """The draft as pseudobulk, if there are raw counts of genes, and one row for each sample and type."""
    if draft.cell_type is None or not inputs.raw_counts:
        return None
    keys = [*draft.id_columns, draft.cell_type]
    if draft.frame.duplicated(keys).any():
        return None
    counts, _ = shape.abundance_columns(draft.frame, [*keys, *flags.columns])
    counts_of_cells = (name for name in counts if "cell" in name.lower())  # any others count molecules
    return replace(draft, count=draft.count or next(counts_of_cells, None), is_pseudobulk=True)


def _with_count_by_values(draft: Draft, inputs: Inputs, flags: Flags) -> Draft | None:
    """The draft with a column of counts, if it has none, yet its rows are too even to be single cells."""
    frame = draft.frame
    if draft.count is not None or draft.cell_type is None or not inputs.is_table:
        return None
    n_rows = shape.rows_of_each_type(frame, np.ones(len(frame)), draft.id_columns, draft.cell_type)
    if not (shape.has_one_row_of_each(n_rows) or shape.is_too_even(n_rows)):
        return None
    used = [*draft.id_columns, draft.cell_type, *flags.columns]
    counts, shares = shape.abundance_columns(frame, used, draft.id_columns)
    if len(shares) > 1 and all(is_constant_within(frame, [draft.cell_type], name) for name in counts):
        raise no_counts_error(frame, inputs.name)  # a wide table of shares, whose rows are samples
    count = roles_by_values.count_column(frame, counts)
    if not count:
        return None
    other_cell_types = [name for name in draft.other_cell_types if name != count]
    return replace(
        draft, count=count, frame=_without_zero_counts(frame, count), other_cell_types=other_cell_types
    )
