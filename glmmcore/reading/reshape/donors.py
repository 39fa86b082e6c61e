"""Join the config's `donor_table`, a sheet of covariates, to the cells, and report ids that do not match."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.contents import column_names, input_has_column, missing_column_error, read_columns
from glmmcore.reading.formats.tables import describe_column, row_name_column
from glmmcore.reading.glance import glance
from glmmcore.reading.reshape.libraries import library_columns
from glmmcore.reading.reshape.tally import LIBRARY, Cells
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import NUMBER, ColumnBuilder, as_text, fold, listed, strip_decimal_zeros

# How many are named in one message, to keep it readable.
MAX_IDS_LISTED = 50
MAX_CONFLICTS_LISTED = 10


def sheet_ids(sheet: Source, header: Sequence[str], ids: Sequence[str]) -> list[str]:
    """Those of the cells' id columns that the sheet has too.

    The list may be empty, and the sheet is then joined on its `id_column`. A sheet with neither is refused.
    """
    shared = [name for name in ids if input_has_column(sheet, header, name)]
    if not shared and id_column(sheet, header) is None:
        raise missing_column_error(sheet, ids[0], header)
    return shared


def id_column(sheet: Source, header: Sequence[str]) -> str | None:
    """The sheet's row names, or else its first column, if that can serve as its ids. Otherwise None.

    Text must be unique. Numbers could match the cells' ids by accident, so they serve only as the row names
    of a sheet with no column named like an id, and only if they do not simply count its rows.
    """
    row_names = row_name_column(header)
    column = row_names or header[0]
    values = read_columns(sheet, [column], header).frame[column].dropna().astype(str)
    if not values.str.isdigit().all():
        return column if values.is_unique else None
    if row_names is None or vocabulary.matching_names(header, vocabulary.IDS) or values.empty:
        return None
    are_consecutive = (np.diff(values.astype(float)) == 1).all()
    are_row_numbers = are_consecutive and values.isin(["0", "1"]).any()
    return None if are_row_numbers else column


def join_donor_table(
    cells: Cells, sheet: Source, ids: Sequence[str], columns: Sequence[str], has_donors: bool = True
) -> Cells:
    """The cells with `columns` added from a sheet that has a row for each donor or for each sample.

    `ids` are the cells' donor column and their sample column, or whichever of the two they have.
    `has_donors` says whether the first of them is a donor column.
    """
    header = column_names(sheet, [*ids, *columns])
    shared_ids = sheet_ids(sheet, header, ids)
    table = read_columns(sheet, [*(shared_ids or [str(id_column(sheet, header))]), *columns], header)
    notes = [*cells.notes, *table.notes]
    warnings = [*cells.warnings, *table.warnings]
    rows = pd.DataFrame({name: _as_objects(table.frame[name]) for name in table.frame})

    if not shared_ids:
        stand_in = rows.columns[0]
        best_id = _best_matching_id(cells, ids, rows[stand_in])
        rows[best_id] = rows[stand_in]
        shared_ids = [best_id]
        notes.append(f"{sheet.name}: took {describe_column(stand_in, header)} as {best_id!r}.")

    # Join on the first id alone, unless its rows differ and the second id may tell them apart.
    first_id = shared_ids[0]
    n_without_id = int(rows[first_id].isna().sum())
    if n_without_id:
        warnings.append(f"{sheet.name}: {n_without_id:,} of its rows have no {first_id!r} and were not used.")
        rows = rows[rows[first_id].notna()]
    rows[first_id] = _match_spelling(rows[first_id], cells.table[first_id], sheet.name, notes)
    keys = [first_id]
    if len(shared_ids) > 1 and _conflicts(rows, keys, columns):
        second_id = shared_ids[1]
        rows[second_id] = _match_spelling(rows[second_id], cells.table[second_id], sheet.name, notes)
        keys = shared_ids
    _refuse_conflicts(rows, keys, columns, sheet.name)
    rows = rows.drop_duplicates(keys)

    # Match the few distinct keys, and not the many rows of cells.
    key_codes, cell_keys = _factorize_keys(cells.table, keys)
    sheet_keys = _key_tuples(rows[keys])
    row_of_key = {key: row for row, key in enumerate(sheet_keys)}
    sheet_rows = np.array([row_of_key.get(key, -1) for key in cell_keys])
    by_sample = keys != ids[:1] or not has_donors
    warnings += _unmatched_warnings([key for key in cell_keys if key[0]], sheet_keys, sheet.name, by_sample)

    new_columns = {}
    for name in columns:
        values = np.array([*rows[name], None], dtype=object)[sheet_rows]  # the row -1 gives None
        new_columns[name] = ColumnBuilder(f"Column {name!r} of {sheet.name}").add(values).finish()[key_codes]
        if any(name in file["columns"] for file in cells.files):
            notes.append(f"{name!r} is in both the cells and {sheet.name}, whose values were used.")
    return replace(
        cells, table=cells.table.assign(**new_columns), notes=tuple(notes), warnings=tuple(warnings)
    )


def _as_objects(column: pd.Series) -> pd.Series:
    """The column as plain values in place of categories, with "1.0" read as "1" as it is in the cells."""
    return pd.Series(np.asarray(strip_decimal_zeros(column.values), dtype=object), dtype=object)


def _best_matching_id(cells: Cells, ids: Sequence[str], sheet_values: pd.Series) -> str:
    """The cells' id column that has the most values in common with a column of the sheet."""
    in_sheet = set(map(fold, sheet_values.dropna()))

    def n_shared(name: str) -> int:
        return len(in_sheet & {fold(str(value)) for value in cells.table[name].unique()})

    return max(ids, key=n_shared)


def _match_spelling(in_sheet: pd.Series, in_cells: pd.Series, sheet_name: str, notes: list[str]) -> pd.Series:
    """The sheet's ids, spelled as in the cells where just one of those differs only in case or spacing.

    Any such change is added to `notes`.
    """
    cell_ids = set(in_cells.dropna().unique())
    by_folded_id = defaultdict(list)
    for cell_id in cell_ids:
        by_folded_id[fold(str(cell_id))].append(cell_id)
    changes = {}
    for sheet_id in sorted(set(in_sheet.dropna()) - cell_ids):
        matches = by_folded_id[fold(str(sheet_id))]
        if len(matches) == 1:
            changes[sheet_id] = matches[0]
    if changes:
        notes.append(
            f"{sheet_name}: matched {listed(changes)} to {listed(changes.values())}, "
            "ignoring case and spaces."
        )
    return pd.Series([changes.get(value, value) for value in in_sheet], index=in_sheet.index, dtype=object)


def _conflicts(rows: pd.DataFrame, keys: list[str], columns: Sequence[str]) -> list[str]:
    """A phrase for each key and column in which the sheet's rows disagree. 45 and 45.0 agree."""
    conflicts = []
    repeated = rows[rows.duplicated(keys, keep=False)].fillna("")
    for key, group in repeated.groupby(keys):
        for column in columns:
            distinct = {
                float(value) if NUMBER.fullmatch(str(value)) else value: value for value in group[column]
            }
            if len(distinct) > 1:
                conflicts.append(f"{'/'.join(key)!r} has {column} {listed(distinct.values(), 4)}")
    return conflicts


def _refuse_conflicts(rows: pd.DataFrame, keys: list[str], columns: Sequence[str], sheet_name: str) -> None:
    conflicts = _conflicts(rows, keys, columns)
    if conflicts:
        shown = "; ".join(conflicts[:MAX_CONFLICTS_LISTED])
        if len(conflicts) > MAX_CONFLICTS_LISTED:
            shown += f", and {len(conflicts) - MAX_CONFLICTS_LISTED} more"
        raise DataError(f"{sheet_name} has rows that disagree: {shown}. Keep one of each.")


def _factorize_keys(frame: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, list[tuple]]:
    """A code for each row's combination of the key columns, and the combination that each code stands for."""
    codes = frame.groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    _, first_rows = np.unique(codes, return_index=True)
    return codes, _key_tuples(frame[keys].iloc[first_rows].astype(object))


def _key_tuples(ids: pd.DataFrame) -> list[tuple]:
    """Each row as a tuple, with empty text for a missing id."""
    return list(ids.fillna("").itertuples(index=False))


def _unmatched_warnings(
    cell_keys: list[tuple], sheet_keys: list[tuple], sheet_name: str, by_sample: bool
) -> list[str]:
    """Warnings that name the ids that are only in the cells or only in the sheet. Some id must be in both."""
    cell_ids = dict.fromkeys("/".join(map(str, key)) for key in cell_keys)
    row_ids = dict.fromkeys("/".join(map(str, key)) for key in sheet_keys)
    only_in_cells = [name for name in cell_ids if name not in row_ids]
    only_in_sheet = [name for name in row_ids if name not in cell_ids]
    units = "Samples" if by_sample else "Donors"
    hint = ""
    if {name.lstrip("0") for name in only_in_cells} & {name.lstrip("0") for name in only_in_sheet}:
        hint = " Some differ only in leading zeros, which spreadsheets drop: format that column as text."
    if len(only_in_cells) == len(cell_ids):
        raise DataError(
            f"{units} in {sheet_name} ({listed(only_in_sheet, 3)}) match none in the cells "
            f"({listed(only_in_cells, 3)}).{hint}"
        )
    warnings = []
    if only_in_cells:
        names = listed(only_in_cells, MAX_IDS_LISTED)
        warnings.append(f"{units} with cells but no row in {sheet_name}: {names}.{hint}")
    if only_in_sheet:
        names = listed(only_in_sheet, MAX_IDS_LISTED)
        warnings.append(f"{units} with a row in {sheet_name} but no cells: {names}.")
    return warnings


def describe_by_sheet(cells: Cells, sheet: Source, ids: Sequence[str]) -> Cells:
    """The cells with all the sheet's columns added to `libraries`, for the checks of unused columns.

    Ids that do not match are not refused here. A column is left out if two of the sheet's rows with the same
    ids disagree in it.
    """
    header = column_names(sheet, ids)
    columns = dict(glance(sheet, header, is_wanted=bool, step=1))
    by_folded_name = {fold(name): name for name in columns}
    # The sheet's column for each of the cells' id columns that it has.
    join_on = [(name, by_folded_name[fold(name)]) for name in ids if fold(name) in by_folded_name]
    if not join_on:
        join_on = [(ids[-1], row_name_column(header) or header[0])]
    if not len(cells.libraries) or any(sheet_column not in columns for _, sheet_column in join_on):
        return cells

    sheet_keys = _folded_keys(columns[sheet_column] for _, sheet_column in join_on)
    code_of_key = {key: code for code, key in enumerate(dict.fromkeys(sheet_keys))}
    by_key = library_columns(columns, np.array([code_of_key[key] for key in sheet_keys]))

    first_rows = cells.table.drop_duplicates(LIBRARY)
    library_keys = _folded_keys(first_rows[name] for name, _ in join_on)
    by_library = by_key.reindex([code_of_key.get(key, -1) for key in library_keys]).set_axis(
        first_rows[LIBRARY]
    )
    new_columns = by_library.reindex(cells.libraries.index).fillna("")
    return replace(cells, libraries=cells.libraries.assign(**new_columns))


def _folded_keys(id_columns: Iterable[Iterable[object]]) -> list[tuple[str, ...]]:
    """Each row's ids, in a form that ignores case, spacing and a final ".0"."""
    rows = zip(*id_columns, strict=True)
    return [tuple(fold(as_text(value) or "").removesuffix(".0") for value in row) for row in rows]
