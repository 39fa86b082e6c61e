"""Finding the donor, the labels and the count by how they vary, where no name gives them away."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_LABELS
from glmmcore.abundance.study import group_codes
from glmmcore.commands.draft import Draft, by_name, examples, is_condition, is_constant, known_values
from glmmcore.commands.interview import Interview
from glmmcore.errors import DataError, nearest
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.reshape.libraries import is_another_labelling
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import numbers_of
from glmmcore.reading.text.vocabulary import is_called, likeness_to_cell_types, ranked

FEWEST_DONORS, FEWEST_CELLS = 4, 5  # cells for each donor, or for each label
SURELY_TYPES, MAYBE_TYPES = 0.7, 0.3  # by `likeness_to_cell_types`


def donor_column(frame: pd.DataFrame, names: list[str], interview: Interview) -> str:
    """A donor has many cells, and fixes other columns, such as the group. So does a label, by its lineage."""
    names = [name for name in names if frame[name].nunique() <= len(frame) / FEWEST_CELLS]

    def fixes_others(name: str) -> bool:
        rows = frame[~frame[name].isin(ranked(known_values(frame[name]), vocabulary.NOBODY))]
        coarser = [each for each in names if 1 < rows[each].nunique() < rows[name].nunique()]
        return any(is_constant(rows, [name], each) for each in coarser)

    likeness = {
        name: likeness_to_cell_types(known_values(frame[name]))
        for name in names
        if len(known_values(frame[name])) >= FEWEST_DONORS and not is_called(name, vocabulary.TRAIT)
    }
    likely = [name for name, each in likeness.items() if each < MAYBE_TYPES and fixes_others(name)]
    likely = likely or [name for name, each in likeness.items() if each < -SURELY_TYPES]
    # With too few donors to tell them by their number, they are what repeats a column of groups.
    groups = [name for name in frame.select_dtypes("category") if is_condition(frame[name])]
    likely = likely or [
        name
        for name in names
        if name not in groups
        and any(is_constant(frame, [name], group) and is_constant(frame, [group], name) for group in groups)
        and likeness_to_cell_types(known_values(frame[name])) < -SURELY_TYPES
    ]
    # The coarsest, since samples of one donor must not pass for several.
    likely.sort(
        key=lambda name: (
            has_numbers(frame[name]),
            likeness.get(name, 0) > -MAYBE_TYPES,
            frame[name].nunique(),
        )
    )
    if not likely or (len(likely) > 1 and has_numbers(frame[likely[0]]) and not interview.can_ask):
        raise DataError(
            "No column with two or more values reads like a donor. "
            f"Choose one with --donor. Nearest: {nearest('donor', likely or names, 8)}."
        )
    return interview.choose("Which column names the donors?", by_name(frame, likely))


def label_columns(
    draft: Draft, named: list[str], varying: list[str], are_optional: bool, interview: Interview
) -> list[str]:
    """The likeliest first. `named` are so by their names, and `varying` are not constant in a sample.

    Where labels `are_optional`, since there is expression or an embedding, no mere guess is made.
    """
    frame = draft.frame
    others = [name for name in varying if name not in named and frame[name].nunique() <= MAX_LABELS]
    others = [name for name in others if not is_constant(frame, [name], draft.donor)]  # those name samples
    likeness = {name: likeness_to_cell_types(known_values(frame[name]) or ["0"]) for name in others}
    by_values = [name for name in others if likeness[name] > SURELY_TYPES]
    clusters = ranked(named, vocabulary.CELL_TYPE[-1:])
    clusters = [name for name in clusters if has_numbers(frame[name])]
    found = [*(name for name in named if name not in clusters), *by_values, *clusters]
    gappy = [name for name in found if frame[name].isin(known_values(frame[name])).mean() < 0.5]
    found.sort(key=gappy.__contains__)
    if found:
        is_unclear = found[0] in by_values and len({*by_values} - {*gappy}) > 1
    else:
        found = [name for name in others if _is_clustering(frame[name], are_optional)]
        texts = [name for name in others if not has_numbers(frame[name])]
        if not are_optional and (len(texts) == 1 or interview.can_ask):
            found += [name for name in texts if likeness[name] >= 0 and not _is_position(frame, name)]
        is_unclear = True
    if found and is_unclear:
        first = interview.choose("Which column holds the cell types?", by_name(frame, found))
        found.sort(key=lambda name: name != first)
    return found


def _is_clustering(column: pd.Series, must_be_ordered: bool) -> bool:
    """Clusters are numbered without a gap, and Seurat and scanpy begin with the largest."""
    numbers = numbers_of(column.values)
    values, sizes = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if len(values) < 3 or values[0] not in (0, 1) or (np.diff(values) != 1).any():
        return False
    if is_called(str(column.name), vocabulary.TRAIT) or sizes.mean() < FEWEST_CELLS:
        return False
    return not must_be_ordered or bool((np.diff(sizes) <= 0).mean() > 0.75)


def _is_position(frame: pd.DataFrame, name: str) -> bool:
    """Such as a plate's wells: with some other coarse column, it tells nearly every cell apart."""
    coarse = [each for each in frame if each != name and frame[each].nunique() < len(frame) / 10]
    return any(group_codes(frame, [name, each]).max() > 0.9 * len(frame) for each in coarse)


def count_column(frame: pd.DataFrame, names: list[str]) -> str | None:
    """The first, unless it is what a total leaves of another: a type is the smaller part, on the whole."""
    numbers = {
        name: np.nan_to_num(numbers_of(frame[name].values)) for name in frame if has_numbers(frame[name])
    }
    for name in names[1:]:
        whole = numbers[names[0]] + numbers[name]
        if any((whole == each).all() for each in numbers.values()):
            return min(names[0], name, key=lambda each: numbers[each].sum())
    return next(iter(names), None)


def with_hashtags(draft: Draft, varying: list[str], interview: Interview) -> Draft:
    """A column that has doublets among its values, and is no labelling, splits each pool into its donors."""
    frame = draft.frame
    for name in (name for name in varying if name not in draft.taken):
        values = known_values(frame[name])
        odd = ranked(values, vocabulary.NOBODY)
        if not ranked(odd, vocabulary.NOBODY[:1]) or len(values) - len(odd) < 2:
            continue
        codes = [
            pd.factorize(frame[each], use_na_sentinel=False)[0] for each in (name, draft.cell_type or name)
        ]
        if likeness_to_cell_types(values) > 0 or (draft.cell_type and is_another_labelling(*codes)):
            continue
        tagged = replace(draft, donor=name)
        readings = {f"the donor, and {draft.donor!r} is a pool of several": tagged}
        if not is_constant(frame[~frame[name].isin(odd)], [name], draft.donor):
            readings = {
                f"the donor within each {draft.donor!r}, as a hashtag that is used again": replace(
                    tagged, donor_with=[draft.donor]
                ),
                f"the donor, the same in every {draft.donor!r}": replace(tagged, sample=[draft.donor]),
            }
        readings[f"not the donor, which is {draft.donor!r}"] = draft
        return interview.choose(f"What is {name!r} ({examples(frame[name])})?", readings)
    return draft
