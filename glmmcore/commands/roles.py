"""Guess the donor, sample, cell type and count, from the columns' names and from how they vary."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.ids import unassigned_ids
from glmmcore.abundance.checks.totals import is_denominator
from glmmcore.abundance.limits import MAX_LABELS, MAX_LEVELS
from glmmcore.abundance.neighbourhoods.cells import FEWEST_CELLS
from glmmcore.abundance.study import group_codes
from glmmcore.commands import samples, unnamed
from glmmcore.commands.draft import MOST_LEVELS, Draft, is_condition, is_constant, known_values
from glmmcore.commands.interview import Interview
from glmmcore.commands.mending import nobody_readings
from glmmcore.commands.sample_names import with_names_split
from glmmcore.commands.survey import Given, Survey
from glmmcore.errors import DataError, nearest
from glmmcore.reading.formats.tables import TOTAL
from glmmcore.reading.reshape import shape
from glmmcore.reading.reshape.count_columns import has_numbers, holds_counts, no_counts
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, numbers_of
from glmmcore.reading.text.vocabulary import is_called, ranked

UNNAMED = r"var\d"  # as R's table() names its margins


def guess_roles(found: Survey, given: Given, interview: Interview) -> Draft:
    for name in given.names:
        if name not in found.frame and name not in (
            given.compare,
            given.cell_type if found.cell_types else None,
        ):
            raise no_column(name, found.frame)
    draft = _of_wide(found, given) if found.cell_types else _of_long(found, given, interview)
    for name in filter(None, [*draft.unit, draft.cell_type] if draft.count else []):
        totals = list(filter(TOTAL.fullmatch, draft.frame[name].cat.categories))
        if totals and not (name == draft.cell_type and _is_denominator(draft, totals)):
            draft = draft.filtered(name, "drop", totals)
    if odd := unassigned_ids(known_values(draft.frame[draft.donor])):
        draft = interview.choose(*nobody_readings(draft, draft.donor, odd))
    if found.key_pattern:  # the run takes the sheet's ids from the column of names, so that must have a role
        is_used = found.names in draft.unit
        draft = replace(
            draft, name_pattern=found.key_pattern, sample=draft.sample if is_used else [str(found.names)]
        )
    draft = with_names_split(draft, found, given, interview)
    if given.compare is not None and given.compare not in draft.frame:
        raise no_column(given.compare, draft.frame)
    if given.donor is None and not is_called(draft.donor, vocabulary.PERSON) and not draft.sample:
        draft = _with_unnamed_donor(draft, given)
    if given.sample is None:
        if not (draft.sample or draft.count or draft.cell_types):
            draft = replace(draft, sample=samples.unnamed_sample(draft))
        draft = replace(draft, sample=draft.sample + samples.pairings(draft, found, given, interview))
    return draft


def _is_denominator(draft: Draft, totals: list[str]) -> bool:
    """Whether a long table's rows of totals hold far more cells than its other rows, and must stay."""
    frame = draft.frame
    cells = pd.Series(numbers_of(frame[draft.count].values), frame.index)
    counts = cells.groupby([frame[name] for name in (*draft.unit, draft.cell_type)], observed=True).sum()
    counts = counts.unstack(fill_value=0)
    if len(totals) > 1 or totals[0] not in counts:
        return False
    return is_denominator(counts[totals[0]].to_numpy(), counts.drop(columns=totals))


def no_column(name: str, frame: pd.DataFrame) -> DataError:
    return DataError(f"No column {name!r} groups the cells. Nearest: {nearest(name, frame)}.")


def _of_wide(found: Survey, given: Given) -> Draft:
    frame = found.frame
    taken = {*found.cell_types, *given.names, found.key}
    free = [name for name in frame if name not in taken and frame[name].nunique() > 1]
    own = [name for name in free if name != found.row_names]
    distinct = [name for name in own if frame[name].is_unique and not has_numbers(frame[name])]
    ids = [*ranked(own, vocabulary.IDS), *distinct, *(name for name in free if name == found.row_names)]
    donor = given.donor or next(iter(ids), given.sample)
    if donor is None:
        raise DataError(f"No column names the samples. Choose one with --donor, from: {', '.join(own)}.")
    # Row numbers tell the samples apart too, but a covariate that does so says more.
    finer = [name for name in ids if not is_constant(frame, [donor], name) and not _counts_rows(frame[name])]
    sample = given.sample or next(iter(finer), donor)
    return Draft(frame, donor, [sample] if sample != donor else [], cell_types=found.cell_types)


def _of_long(found: Survey, given: Given, interview: Interview) -> Draft:
    frame = found.frame
    free = [name for name in frame.select_dtypes("category") if frame[name].nunique() > 1]
    free = [name for name in free if not _is_measurement(frame[name])]
    repeated = [name for name in free if frame[name].nunique() < len(frame)]
    named = (*vocabulary.IDS, *vocabulary.CELL_TYPE, UNNAMED)
    labels = [name for name in repeated if is_called(name, named) or not has_numbers(frame[name])]
    if found.is_table:
        labels += [name for name in repeated if name not in labels and _is_numbered_margin(frame, name)]
    count = given.count or (_count_by_name(frame, labels) if found.is_table else None)
    is_summary = bool(count) or (
        found.is_table
        and len(labels) > 1
        and not frame.duplicated(labels).any()
        # An age is fixed by one column, and an amount of cells is not.
        and any(
            not any(is_constant(frame, [label], name) for label in labels)
            for names in shape.amounts(frame, labels)
            for name in names
        )
    )
    if count:  # a table of three margins has a row of 0 for each combination that does not exist
        frame = frame[numbers_of(frame[count].values) != 0]
    axes = _axes(frame, labels) if is_summary else []

    free = [name for name in free if name not in (count, *given.names)]
    ids = ranked([name for name in free if name in repeated], vocabulary.IDS)
    if not is_summary:
        ids = [name for name in ids if is_called(name, vocabulary.PERSON) or not samples.is_well(frame, name)]
    donor = given.donor or next(iter(ids), given.sample)
    types = [name for name in ranked(free, vocabulary.CELL_TYPE) if frame[name].nunique() <= MAX_LABELS]
    types = [name for name in types if name != donor and not is_condition(frame[name])]
    if axes and not given.cell_type and not any(name in axes for name in types):
        others = [name for name in axes if name in free and name not in ids]
        types += sorted(others, key=lambda name: -_likeness(frame, name, count))[:1]
    if donor is None:
        others = [name for name in axes if name in free and name not in types]
        donor = max(
            others, key=lambda name: (not is_condition(frame[name]), frame[name].nunique()), default=None
        )
    if donor is None:
        donor = unnamed.donor_column(
            frame, [name for name in free if name in repeated and name not in types], interview
        )
    finer = (name for name in ranked(free, vocabulary.SAMPLE) if samples.is_sample(frame, donor, name))
    sample = given.sample or next(finer, donor)
    draft = Draft(frame, donor, [sample] if sample != donor else [], count=count)

    # A cell type varies within samples. Sorted libraries have one type each, but most do not.
    varying = [name for name in free if name in repeated and not is_constant(frame, draft.unit, name)]
    types = [name for name in types if name in varying or is_called(name, vocabulary.CELL_TYPE[:3])]
    types.sort(key=lambda name: name not in varying)
    embedding = found.embedding if len(frame) >= FEWEST_CELLS and not count else None
    needs_labels = not found.has_expression and embedding is None
    if given.cell_type is None:
        types = unnamed.label_columns(draft, types, varying, not needs_labels, interview)
    cell_type = given.cell_type or next(iter(types), None)
    if cell_type is None and needs_labels:
        raise DataError(
            "No column reads like labels of cell types, and there is no expression to label cells by. "
            f"Choose one with --cell-type, from: {listed(found.frame, 100)}. Neighbourhoods need no labels, "
            f"but {FEWEST_CELLS} cells and an embedding, such as the columns PC1 to PC20."
        )
    draft = replace(
        draft,
        cell_type=cell_type,
        other_cell_types=[name for name in types if name != cell_type],
        embedding=None if cell_type else embedding,
    )
    if cell_type is not None and found.raw_counts and not frame.duplicated([*draft.unit, cell_type]).any():
        amounts, _ = shape.amounts(frame, [*draft.unit, cell_type, *given.names])
        # Other whole numbers of a sum count its molecules.
        of_cells = (name for name in amounts if "cell" in name.lower())
        return replace(draft, count=count or next(of_cells, None), is_of_sums=True)
    if count is None and cell_type is not None and found.is_table:
        sizes = shape.rows_of_each_type(frame, np.ones(len(frame)), draft.unit, cell_type)
        if shape.has_one_row_of_each(sizes) or shape.is_too_even(sizes):
            amounts, shares = shape.amounts(frame, [*draft.unit, cell_type, *given.names], draft.unit)
            if len(shares) > 1 and all(is_constant(frame, [cell_type], name) for name in amounts):
                raise no_counts(frame, found.name)  # a wide table of shares, whose rows are samples
            if count := unnamed.count_column(frame, amounts):
                return replace(
                    draft,
                    count=count,
                    frame=frame[numbers_of(frame[count].values) != 0],
                    other_cell_types=[name for name in draft.other_cell_types if name != count],
                )
    if given.donor is None and given.sample is None and not is_called(donor, vocabulary.PERSON):
        return unnamed.with_hashtags(draft, varying, interview)
    return draft


def _is_measurement(column: pd.Series) -> bool:
    """Many fractions, or numbers that seldom recur, whatever the name: `cells_per_patient` is no patient."""
    if not has_numbers(column):
        return False
    sizes = column.value_counts()
    return (sizes == 1).sum() > len(column) / 3 or (
        column.nunique() > MAX_LEVELS and not holds_counts(column)
    )


def _is_numbered_margin(frame: pd.DataFrame, name: str) -> bool:
    """Numbered clusters or mice in a full table: each number has as many rows. So has a sample's total."""
    column = frame[name]
    is_named = is_called(name, (*vocabulary.TRAIT, *vocabulary.COUNT)) or other_statistics([name])
    if is_named or not holds_counts(column) or column.value_counts().nunique() > 1:
        return False
    numbers = pd.DataFrame({each: numbers_of(frame[each].values) for each in frame})
    return not numbers.groupby(name).transform("sum").eq(numbers[name], axis=0).all().any()


def _count_by_name(frame: pd.DataFrame, labels: list[str]) -> str | None:
    """A column of whole numbers so named, where the others leave about one row a group.

    In a table of single cells, `counts` would be molecules.
    """
    known = ranked(labels, (*vocabulary.IDS, *vocabulary.CELL_TYPE, *vocabulary.QUESTION))
    keys = known if ranked(known, vocabulary.IDS) and ranked(known, vocabulary.CELL_TYPE[:3]) else labels
    if not keys or group_codes(frame, keys).max() + 1 <= len(frame) / (5 if keys is known else 1.5):
        return None
    counts = [name for name in ranked(frame, vocabulary.COUNT) if holds_counts(frame[name])]
    # A count differs from type to type, and a sample's total does not.
    return next((name for name in counts if not any(_is_total(frame, key, name) for key in keys)), None)


def _is_total(frame: pd.DataFrame, key: str, name: str) -> bool:
    return not is_called(key, vocabulary.CELL_TYPE) and is_constant(frame, [key], name)


def _axes(frame: pd.DataFrame, labels: list[str]) -> list[str]:
    """The columns that span a table of counts: those that no other fixes, as a sample does its group."""
    axes: list[str] = []
    for name in sorted(labels, key=lambda name: -frame[name].nunique()):
        if not any(is_constant(frame, [axis], name) for axis in axes):
            axes.append(name)
    return axes


def _likeness(frame: pd.DataFrame, name: str, count: str | None) -> float:
    """To a column of cell types, by its values and, less, by how much of the counts' spread it explains."""
    likeness = vocabulary.likeness_to_cell_types(list(frame[name].cat.categories))
    if count is None:
        return likeness
    logs = pd.Series(np.log1p(np.abs(numbers_of(frame[count].values))), frame.index)
    return likeness + 0.25 * logs.groupby(frame[name], observed=True).transform("mean").var() / (
        logs.var() or 1
    )


def _counts_rows(column: pd.Series) -> bool:
    return bool((np.diff(numbers_of(column.values)) == 1).all())


def _with_unnamed_donor(draft: Draft, given: Given) -> Draft:
    """A column of many small groups of samples, each with one sample of a condition, names their donors."""
    taken = {*draft.taken, *given.names}
    names = [
        name
        for name in draft.frame.select_dtypes("category")
        if name not in draft.cell_types and is_constant(draft.frame, draft.unit, name)
    ]
    rows = draft.frame[names].drop_duplicates(draft.donor)
    conditions = [name for name in names if name != draft.donor and 1 < rows[name].nunique() <= MOST_LEVELS]
    for name in names:
        levels = rows[name].nunique()
        has_meaning = is_called(name, (*vocabulary.QUESTION, *vocabulary.TRAIT)) or is_condition(rows[name])
        if name in taken or has_meaning or has_numbers(rows[name]) or not 3 <= levels <= len(rows) / 1.5:
            continue
        fewer = [condition for condition in conditions if rows[condition].nunique() < levels]
        if any(not rows.duplicated([name, condition]).any() for condition in fewer):
            return replace(draft, donor=name, sample=[draft.donor])
    return draft
