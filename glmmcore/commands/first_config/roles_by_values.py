"""Finds the donor, the labels and the count by how their values vary, where no column's name tells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_LABELS
from glmmcore.abundance.study import group_codes
from glmmcore.commands.first_config.columns import (
    MOST_LEVELS,
    column_options,
    describe_values,
    fraction_known,
    is_condition,
    is_constant_within,
    known_values,
)
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.interview import Interview
from glmmcore.commands.first_config.samples import repeats_cell_type
from glmmcore.errors import DataError, closest_names
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import numbers_of
from glmmcore.reading.text.vocabulary import is_called, likeness_to_cell_types, matching_names

FEWEST_DONORS = 4  # for a column to read as donors by the number of its values
FEWEST_CELLS = 5  # of the mean donor, or the mean cluster
# On the scale of `likeness_to_cell_types`, from 1 for cell types to −1 for numbered samples.
SURELY = 0.7
PERHAPS = 0.3


def donor_column(frame: pd.DataFrame, names: list[str], interview: Interview) -> str:
    """The one of these columns that names the donors. The interview chooses among several.

    A donor has many cells, and determines other columns, such as the group. A cell type determines its
    lineage too, which is why the values must not read like cell types. A DataError asks for --donor if no
    column will do, or if several hold only numbers and the user cannot be asked.
    """
    names = [name for name in names if frame[name].nunique() <= len(frame) / FEWEST_CELLS]
    type_scores = {
        name: likeness_to_cell_types(known_values(frame[name]))
        for name in names
        if len(known_values(frame[name])) >= FEWEST_DONORS and not is_called(name, vocabulary.TRAIT)
    }
    candidates = [
        name for name, score in type_scores.items() if score < PERHAPS and _fixes_another(frame, name, names)
    ]
    if not candidates:
        candidates = [name for name, score in type_scores.items() if score < -SURELY]
    if not candidates:
        candidates = _ids_of_conditions(frame, names)

    # Text before numbers, and sample-like values first. Then the coarsest, since samples of one donor must
    # not pass for several donors.
    candidates.sort(
        key=lambda name: (
            has_numbers(frame[name]),
            type_scores.get(name, 0) > -PERHAPS,
            frame[name].nunique(),
        )
    )
    is_blind_guess = len(candidates) > 1 and has_numbers(frame[candidates[0]]) and not interview.can_ask
    if not candidates or is_blind_guess:
        raise DataError(
            "No column with two or more values reads like a donor. "
            f"Choose one with --donor. Nearest: {closest_names('donor', candidates or names, 8)}."
        )
    return interview.choose("Which column names the donors?", column_options(frame, candidates))


def _fixes_another(frame: pd.DataFrame, name: str, names: list[str]) -> bool:
    """Whether a coarser one of the `names` is constant within this column's values, doublets aside."""
    unassigned = matching_names(known_values(frame[name]), vocabulary.UNASSIGNED_IDS)
    rows = frame[~frame[name].isin(unassigned)]
    coarser = [column for column in names if 1 < rows[column].nunique() < rows[name].nunique()]
    return any(is_constant_within(rows, [name], column) for column in coarser)


def _ids_of_conditions(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """The columns of sample-like ids that have one id for each level of a condition.

    That is how the donors look where they are too few to be told by their number.
    """
    conditions = [name for name in frame.select_dtypes("category") if is_condition(frame[name])]

    def repeats_a_condition(name: str) -> bool:
        return any(
            is_constant_within(frame, [name], condition) and is_constant_within(frame, [condition], name)
            for condition in conditions
        )

    return [
        name
        for name in names
        if name not in conditions
        and repeats_a_condition(name)
        and likeness_to_cell_types(known_values(frame[name])) < -SURELY
    ]


def with_donor_of_pairs(draft: Draft, flags: Flags) -> Draft:
    """The draft with a new donor, if a column groups its donors as a paired design's donors would.

    The old donors become the samples. Such a column has three or more small groups, and there is a condition
    of which no group has the same level twice.
    """
    names = [
        name
        for name in draft.frame.select_dtypes("category")
        if name not in draft.cell_types and draft.is_sample_level(name)
    ]
    samples = draft.frame[names].drop_duplicates(draft.donor)
    conditions = [
        name for name in names if name != draft.donor and 1 < samples[name].nunique() <= MOST_LEVELS
    ]
    for name in names:
        if name in draft.reserved or name in flags.columns or has_numbers(samples[name]):
            continue
        if is_called(name, (*vocabulary.CONDITION_COLUMNS, *vocabulary.TRAIT)) or is_condition(samples[name]):
            continue
        n_groups = samples[name].nunique()
        if not 3 <= n_groups <= len(samples) / 1.5:
            continue
        for condition in conditions:
            if samples[condition].nunique() < n_groups and not samples.duplicated([name, condition]).any():
                return replace(draft, donor=name, sample=[draft.donor])
    return draft


def with_hashtags(draft: Draft, varying: list[str], interview: Interview) -> Draft:
    """The draft with a column of hashtags as its donor, if its donors look like pools of several.

    `varying` are the columns that vary within the draft's samples.
    """
    frame = draft.frame
    name = next((name for name in varying if name not in draft.reserved and _is_hashtag(draft, name)), None)
    if name is None:
        return draft
    pool = draft.donor
    by_hashtag = replace(draft, donor=name)
    is_assigned = ~frame[name].isin(matching_names(known_values(frame[name]), vocabulary.UNASSIGNED_IDS))
    if is_constant_within(frame[is_assigned], [name], pool):
        options = {f"the donor, and {pool!r} is a pool of several": by_hashtag}
    else:
        reused = replace(by_hashtag, donor_qualifiers=[pool])
        options = {
            f"the donor within each {pool!r}, as a hashtag that is used again": reused,
            f"the donor, the same in every {pool!r}": replace(by_hashtag, sample=[pool]),
        }
    options[f"not the donor, which is {pool!r}"] = draft
    return interview.choose(f"What is {name!r} ({describe_values(frame[name])})?", options)


def _is_hashtag(draft: Draft, name: str) -> bool:
    """Whether a column has doublets and two or more other values, and is no labelling of cell types."""
    values = known_values(draft.frame[name])
    has_doublets = bool(matching_names(values, vocabulary.UNASSIGNED_IDS[:1]))
    n_assigned = len(values) - len(matching_names(values, vocabulary.UNASSIGNED_IDS))
    if not has_doublets or n_assigned < 2:
        return False
    return likeness_to_cell_types(values) <= 0 and not repeats_cell_type(draft, name)


def label_columns(
    draft: Draft, by_name: list[str], varying: list[str], are_optional: bool, interview: Interview
) -> list[str]:
    """The columns that could hold the cell types, the likeliest first.

    `by_name` are named as such, and `varying` are not constant in a sample. Where labels `are_optional`,
    since there is expression or an embedding, weak evidence is not enough.
    """
    frame = draft.frame
    unnamed = [
        name
        for name in varying
        if name not in by_name
        and frame[name].nunique() <= MAX_LABELS
        and not is_constant_within(frame, [name], draft.donor)  # such a column names samples
    ]
    type_scores = {name: likeness_to_cell_types(known_values(frame[name]) or ["0"]) for name in unnamed}
    by_values = [name for name in unnamed if type_scores[name] > SURELY]
    numbered_clusters = [
        name for name in matching_names(by_name, vocabulary.CELL_TYPE[-1:]) if has_numbers(frame[name])
    ]
    candidates = [name for name in by_name if name not in numbered_clusters] + by_values + numbered_clusters

    if candidates:
        mostly_unknown = {name for name in candidates if fraction_known(frame[name]) < 0.5}
        candidates.sort(key=lambda name: name in mostly_unknown)
        is_unclear = candidates[0] in by_values and len(set(by_values) - mostly_unknown) > 1
    else:
        candidates = [name for name in unnamed if _is_clustering(frame[name], must_be_by_size=are_optional)]
        texts = [name for name in unnamed if not has_numbers(frame[name])]
        if not are_optional and (len(texts) == 1 or interview.can_ask):
            candidates += [name for name in texts if type_scores[name] >= 0 and not _is_position(frame, name)]
        is_unclear = bool(candidates)
    if is_unclear:
        chosen = interview.choose("Which column holds the cell types?", column_options(frame, candidates))
        candidates.sort(key=lambda name: name != chosen)
    return candidates


def _is_clustering(column: pd.Series, must_be_by_size: bool) -> bool:
    """Whether the column reads as clusters: three or more, numbered from 0 or 1 without a gap.

    With `must_be_by_size` they must also mostly decrease in size, as those of Seurat and scanpy do.
    """
    numbers = numbers_of(column.values)
    values, sizes = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if len(values) < 3 or values[0] not in (0, 1) or (np.diff(values) != 1).any():
        return False
    if is_called(str(column.name), vocabulary.TRAIT) or sizes.mean() < FEWEST_CELLS:
        return False
    return not must_be_by_size or bool((np.diff(sizes) <= 0).mean() > 0.75)


def _is_position(frame: pd.DataFrame, name: str) -> bool:
    """Whether the column and a coarse one tell nearly every cell apart, as a well and its plate do."""
    coarse = [column for column in frame if column != name and frame[column].nunique() < len(frame) / 10]
    return any(group_codes(frame, [name, column]).max() > 0.9 * len(frame) for column in coarse)


def count_column(frame: pd.DataFrame, names: list[str]) -> str | None:
    """The first of these columns of whole numbers, unless it is the remainder of a total.

    Where it and another add up to a third column, the smaller of the two is taken for the type's count.
    """
    if not names:
        return None
    numbers = {
        name: np.nan_to_num(numbers_of(frame[name].values)) for name in frame if has_numbers(frame[name])
    }
    first = names[0]
    for second in names[1:]:
        total = numbers[first] + numbers[second]
        if any((total == column).all() for column in numbers.values()):
            return min(first, second, key=lambda name: numbers[name].sum())
    return first
