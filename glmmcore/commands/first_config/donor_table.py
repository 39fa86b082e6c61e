"""Joins the sheet of --donor-table to the inputs, before it is known which columns hold the ids."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.commands.first_config.flags import Flags
from glmmcore.errors import DataError
from glmmcore.reading.contents import read_columns
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.reshape.donors import id_column
from glmmcore.reading.reshape.names import FIELD, SEPARATOR, as_group
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import ROW_NAMES, fold, listed, strip_decimal_zeros

MOST_SKIPPED_FIELDS = 3  # between an id and the nearer end of the name that holds it


class IdsInNames(NamedTuple):
    """Where the sheet's ids lie inside longer names of the inputs, as 7 does in `A1 gut 7.fcs`."""

    name_column: str  # of the inputs
    id_column: str  # of the sheet
    pattern: str  # the config's `name_pattern` that takes the id from a name


class JoinedSheet(NamedTuple):
    frame: pd.DataFrame  # the inputs, with the sheet's columns
    orders: dict[str, list[str]]  # the categories that the sheet declares, by column
    row_names: str | None  # the sheet's name for the inputs' row names, if it was joined on those
    ids_in_names: IdsInNames | None


def join_sheet(frame: pd.DataFrame, cell_types: list[str], source: Source, flags: Flags) -> JoinedSheet:
    """The inputs' frame with the sheet joined, on the two columns that have the most values in common."""
    table = read_columns(source, expected=[*flags.columns, *vocabulary.matching_names(frame, vocabulary.IDS)])
    sheet = pd.DataFrame({name: strip_decimal_zeros(column.values) for name, column in table.frame.items()})
    metadata = frame.drop(columns=cell_types)

    ids_in_names = None
    if keys := _best_matching_columns(metadata, sheet, id_column(source, table.header), flags):
        input_key, sheet_key = keys
    else:
        ids_in_names = _find_ids_in_names(metadata, sheet, source.name)
        input_key = sheet_key = ids_in_names.id_column
        ids = frame[ids_in_names.name_column].astype(str).str.extract(f"^{ids_in_names.pattern}$").iloc[:, 0]
        frame = frame.assign(**{input_key: pd.Categorical(ids)})

    # Row −1 is none. A missing id has the code −1 too, which picks the −1 at the end.
    row_of_id = {fold(str(value)): row for row, value in enumerate(sheet[sheet_key])}
    row_of_code = np.array(
        [*(row_of_id.get(fold(value), -1) for value in frame[input_key].cat.categories), -1]
    )
    sheet_rows = row_of_code[frame[input_key].cat.codes]
    added = {}
    for name in sheet.select_dtypes("category"):
        is_input_id = name in frame and vocabulary.is_called(name, vocabulary.IDS)
        if name not in (sheet_key, input_key, ROW_NAMES) and not is_input_id:
            added[name] = sheet[name].values.take(sheet_rows, allow_fill=True).remove_unused_categories()
    row_names = sheet_key if input_key == ROW_NAMES and sheet_key != ROW_NAMES else None
    return JoinedSheet(frame.assign(**added), table.orders, row_names, ids_in_names)


def _best_matching_columns(
    metadata: pd.DataFrame, sheet: pd.DataFrame, default_id: str | None, flags: Flags
) -> tuple[str, str] | None:
    """The column of the inputs and the column of the sheet to join on. None if no pair shares a value.

    A pair must have one name, or have the sheet's default column of ids, or be row names and a column of ids.
    """
    sheet_ids = {*vocabulary.matching_names(sheet, vocabulary.IDS), *flags.columns, default_id}
    n_shared = {}
    for sheet_key in sheet:
        for input_key in metadata:
            are_row_names_and_ids = input_key == ROW_NAMES and sheet_key in sheet_ids
            if fold(input_key) == fold(sheet_key) or sheet_key == default_id or are_row_names_and_ids:
                shared = _folded_values(metadata[input_key]) & _folded_values(sheet[sheet_key])
                n_shared[input_key, sheet_key] = len(shared)
    if not any(n_shared.values()):
        return None
    return max(n_shared, key=lambda pair: n_shared[pair])


def _folded_values(column: pd.Series) -> set[str]:
    return {fold(str(value)) for value in column.dropna().unique()}


def _find_ids_in_names(metadata: pd.DataFrame, sheet: pd.DataFrame, sheet_name: str) -> IdsInNames:
    """The way to take ids from the inputs' names that matches most of the sheet's. It raises if none does."""
    scores = {}
    for sheet_key in sheet:
        if not sheet[sheet_key].is_unique or sheet_key in (*metadata, ROW_NAMES):
            continue
        ids = set(sheet[sheet_key].dropna().astype(str).map(fold))
        for name_column in metadata.select_dtypes("category"):
            names = metadata[name_column].cat.categories
            if not len(ids) / 2 < len(names) <= 2 * len(ids) or has_numbers(metadata[name_column]):
                continue
            for pattern in _patterns_for_one_field(as_group(sheet_key)):
                fields = [match[1] for name in names if (match := re.fullmatch(pattern, name))]
                hits = [fold(field) for field in fields if fold(field) in ids]
                # Each id once: the numbers of replicates would match a sheet's row numbers too.
                if len(fields) == len(names) and len(set(hits)) == len(hits) > len(names) / 2:
                    scores[IdsInNames(name_column, sheet_key, pattern)] = (len(hits), -len(set(fields)))
    if not scores:
        columns = [name for name in metadata if name != ROW_NAMES]
        raise DataError(
            f"No column of {sheet_name} matches the input's donors or samples. Give its column of ids the "
            f"name that it has in the input, which has {listed(columns)}."
        )
    return max(scores, key=lambda way: scores[way])


def _patterns_for_one_field(group_name: str) -> Iterator[str]:
    """Regular expressions that each capture one field of a name, counted from its start and then its end."""
    field = f"(?P<{group_name}>{FIELD})"
    for n_skipped in range(MOST_SKIPPED_FIELDS + 1):
        yield f"(?:{FIELD}{SEPARATOR}+){{{n_skipped}}}{field}(?:{SEPARATOR}.*)?"
    for n_skipped in range(MOST_SKIPPED_FIELDS + 1):
        yield f"(?:.*{SEPARATOR})?{field}(?:{SEPARATOR}+{FIELD}){{{n_skipped}}}"
