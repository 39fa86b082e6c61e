"""Join a sheet of covariates to the cells, naming whoever is in only one of the two."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.contents import column_names, holds, missing_column, read_columns
from glmmcore.reading.formats.tables import row_name_column
from glmmcore.reading.glance import glance
from glmmcore.reading.reshape.libraries import described
from glmmcore.reading.reshape.tally import LIBRARY, Cells
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import NUMBER, ColumnBuilder, fold, listed, spell, whole_numbers_alike

NAMED = 50  # donors in one message


def sheet_ids(sheet: Source, header: Sequence[str], ids: Sequence[str]) -> list[str]:
    """Those of the cells' id columns that the sheet has. With none, it is joined on its `id_column`."""
    found = [name for name in ids if holds(sheet, header, name)]
    if not found and id_column(sheet, header) is None:
        raise missing_column(sheet, ids[0], header)
    return found


def id_column(sheet: Source, header: Sequence[str]) -> str | None:
    """Its row names, or else its first column, if they name each row. Numbers could match by accident."""
    column = row_name_column(header) or header[0]
    names = read_columns(sheet, [column], header).frame[column].dropna().astype(str)
    if not names.str.isdigit().all():
        return column if names.is_unique else None
    counts_rows = (
        (np.diff(names.astype(float), prepend=float(names.iloc[0]) - 1) == 1).all() if len(names) else True
    )
    is_alone = column == row_name_column(header) and not vocabulary.ranked(header, vocabulary.IDS)
    return (
        column if is_alone and not (counts_rows and (names.isin(["0", "1"]).any() or names.empty)) else None
    )


def join_donor_table(
    cells: Cells, sheet: Source, ids: Sequence[str], columns: Sequence[str], has_donors: bool = True
) -> Cells:
    """Add `columns` from a sheet with a row a donor or a row a sample.

    `ids` are the cells' donor column and their sample column, or whichever of the two they have.
    """
    name, header = sheet.name, column_names(sheet, [*ids, *columns])
    found = sheet_ids(sheet, header, ids)
    table = read_columns(sheet, [*(found or [str(id_column(sheet, header))]), *columns], header)
    notes, warnings = list(table.notes), list(table.warnings)
    rows = pd.DataFrame({each: _text(table.frame[each]) for each in table.frame})
    if not found:
        column = rows.columns[0]
        names = set(map(fold, rows[column].dropna()))
        found = [
            max(ids, key=lambda each: len(names & {fold(str(own)) for own in cells.table[each].unique()}))
        ]
        rows[found[0]] = rows[column]
        what = "the row names" if column == row_name_column(header) else f"column {column!r}"
        notes.append(f"{name}: took {what} as {found[0]!r}.")
    keys = found[:1]
    if unnamed := int(rows[keys[0]].isna().sum()):
        warnings.append(f"{name}: {unnamed:,} of its rows have no {keys[0]!r} and were not used.")
        rows = rows[rows[keys[0]].notna()]
    rows[keys[0]] = _spelled_as(cells.table[keys[0]], rows[keys[0]], name, notes)
    if len(found) > 1 and _conflicts(rows, keys, columns):
        rows[found[1]] = _spelled_as(cells.table[found[1]], rows[found[1]], name, notes)
        keys = found
    if conflicts := _conflicts(rows, keys, columns):
        more = f", and {len(conflicts) - 10} more" if len(conflicts) > 10 else ""
        raise DataError(
            f"{name} has rows that disagree: {'; '.join(conflicts[:10])}{more}. Keep one of each."
        )
    rows = rows.drop_duplicates(keys)

    # Match the few distinct donors, not the many rows of cells.
    group = cells.table.groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    known = cells.table[keys].iloc[np.unique(group, return_index=True)[1]].astype(object)
    in_cells, in_sheet = (list(each[keys].fillna("").itertuples(index=False)) for each in (known, rows))
    positions = {key: i for i, key in enumerate(in_sheet)}
    position = np.array([positions.get(key, -1) for key in in_cells])
    warnings += _unmatched(
        [key for key in in_cells if key[0]], in_sheet, name, keys != ids[:1] or not has_donors
    )
    joined = {}
    for each in columns:
        values = np.array([*rows[each], None], dtype=object)[position]
        joined[each] = ColumnBuilder(f"Column {each!r} of {name}").add(values).finish()[group]
        if any(each in file["columns"] for file in cells.files):
            notes.append(f"{each!r} is in both the cells and {name}, whose values were used.")
    return replace(
        cells,
        table=cells.table.assign(**joined),
        notes=(*cells.notes, *notes),
        warnings=(*cells.warnings, *warnings),
    )


def describe_by_sheet(cells: Cells, sheet: Source, ids: Sequence[str]) -> Cells:
    """Give the libraries the sheet's columns too, for the checks, but for those in which rows disagree."""
    header = column_names(sheet, ids)
    columns = dict(glance(sheet, header, bool, 1))
    spelled = {fold(name): name for name in columns}
    pairs = [(name, spelled[fold(name)]) for name in ids if fold(name) in spelled]
    pairs = pairs or [(ids[-1], row_name_column(header) or header[0])]
    if not len(cells.libraries) or any(other not in columns for _, other in pairs):
        return cells

    def keys(columns: Iterable[Iterable[object]]) -> list[tuple[str, ...]]:
        rows = zip(*columns, strict=True)
        return [tuple(fold(spell(each) or "").removesuffix(".0") for each in row) for row in rows]

    theirs, firsts = keys(columns[other] for _, other in pairs), cells.table.drop_duplicates(LIBRARY)
    number = {key: at for at, key in enumerate(dict.fromkeys(theirs))}
    found = described(columns, np.array([number[key] for key in theirs]))
    rows = [number.get(key, -1) for key in keys(firsts[own] for own, _ in pairs)]
    found = found.reindex(rows).set_axis(firsts[LIBRARY]).reindex(cells.libraries.index).fillna("")
    return replace(cells, libraries=cells.libraries.assign(**found))


def _text(column: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(whole_numbers_alike(column.values), dtype=object), dtype=object)


def _spelled_as(ours: pd.Series, theirs: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """The sheet's ids in the cells' spelling, where only case or spacing differs and just one id fits."""
    known, typed = set(ours.dropna().unique()), set(theirs.dropna())
    alike: dict[str, list[str]] = {}
    for each in known:
        alike.setdefault(fold(str(each)), []).append(each)
    fits = {each: alike.get(fold(str(each)), []) for each in sorted(typed - known)}
    changes = {each: found[0] for each, found in fits.items() if len(found) == 1}
    if changes:
        notes.append(
            f"{name}: matched {listed(changes)} to {listed(changes.values())}, ignoring case and spaces."
        )
    return pd.Series([changes.get(each, each) for each in theirs], index=theirs.index, dtype=object)


def _conflicts(rows: pd.DataFrame, keys: list[str], columns: Sequence[str]) -> list[str]:
    found = []
    for key, group in rows[rows.duplicated(keys, keep=False)].fillna("").groupby(keys):
        for column in columns:
            values = {float(v) if NUMBER.fullmatch(str(v)) else v: v for v in group[column]}
            if len(values) > 1:
                found.append(f"{'/'.join(key)!r} has {column} {listed(values.values(), 4)}")
    return found


def _unmatched(in_cells: list[tuple], in_sheet: list[tuple], name: str, by_sample: bool) -> list[str]:
    ours, theirs = (dict.fromkeys("/".join(map(str, key)) for key in keys) for keys in (in_cells, in_sheet))
    only_cells = [each for each in ours if each not in theirs]
    only_sheet = [each for each in theirs if each not in ours]
    who = "Samples" if by_sample else "Donors"
    hint = ""
    if {each.lstrip("0") for each in only_cells} & {each.lstrip("0") for each in only_sheet}:
        hint = " Some differ only in leading zeros, which spreadsheets drop: format that column as text."
    if len(only_cells) == len(ours):
        theirs_are, ours_are = listed(only_sheet, 3), listed(only_cells, 3)
        raise DataError(f"{who} in {name} ({theirs_are}) match none in the cells ({ours_are}).{hint}")
    messages = []
    if only_cells:
        messages.append(f"{who} with cells but no row in {name}: {listed(only_cells, NAMED)}.{hint}")
    if only_sheet:
        messages.append(f"{who} with a row in {name} but no cells: {listed(only_sheet, NAMED)}.")
    return messages
