"""Join a sheet of covariates to the cells, naming whoever is in only one of the two."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.reading.cells import frame_columns
from glmmcore.abundance.reading.sources import resolve_table
from glmmcore.abundance.reading.tables import Table, has_column, read_table, table_header
from glmmcore.abundance.reading.tally import Cells
from glmmcore.abundance.reading.values import NUMBER, ColumnBuilder, fold, listed, whole_numbers_alike
from glmmcore.errors import DataError

NAMED = 50  # donors in one message


def join_donor_table(
    cells: Cells, sheet: object, donor: str, columns: Sequence[str], sample: str | None = None
) -> Cells:
    """Add `columns` from a file or DataFrame with a row a donor or, if it has `sample`, a row a sample."""
    columns = [name for name in columns if name not in (donor, sample)]
    name, table = _read(sheet, donor, sample, columns)
    notes, warnings = list(table.notes), list(table.warnings)
    rows = pd.DataFrame({each: _text(table.frame[each]) for each in table.frame})
    if unnamed := int(rows[donor].isna().sum()):
        warnings.append(f"{name}: {unnamed:,} of its rows have no {donor!r} and were not used.")
        rows = rows[rows[donor].notna()]
    rows[donor] = _spelled_as(cells.table[donor], rows[donor], name, notes)
    keys = [donor]
    if sample is not None and sample in rows and _conflicts(rows, keys, columns):
        rows[sample] = _spelled_as(cells.table[sample], rows[sample], name, notes)
        keys.append(sample)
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
    places = {key: i for i, key in enumerate(in_sheet)}
    place = np.array([places.get(key, -1) for key in in_cells])
    warnings += _unmatched([key for key in in_cells if key[0]], in_sheet, name, len(keys) > 1)
    joined = {}
    for each in columns:
        values = np.array([*rows[each], None], dtype=object)[place]
        joined[each] = ColumnBuilder(f"Column {each!r} of {name}").add(values).finish()[group]
        if any(each in file["columns"] for file in cells.files):
            notes.append(f"{each!r} is in both the cells and {name}, whose values were used.")
    return replace(
        cells,
        table=cells.table.assign(**joined),
        notes=(*cells.notes, *notes),
        warnings=(*cells.warnings, *warnings),
    )


def _read(sheet: object, donor: str, sample: str | None, columns: list[str]) -> tuple[str, Table]:
    names = [donor, *columns]
    if isinstance(sheet, pd.DataFrame):
        frame = sheet.reset_index() if donor in sheet.index.names and donor not in sheet.columns else sheet
        names += [sample] if sample is not None and sample in frame.columns else []
        return "donor_table", Table(pd.DataFrame(frame_columns(frame, names, "donor_table")), ())
    source = resolve_table(sheet)
    names += [sample] if sample is not None and has_column(table_header(source, names), sample) else []
    return source.name, read_table(source, names)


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


def _conflicts(rows: pd.DataFrame, keys: list[str], columns: list[str]) -> list[str]:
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
