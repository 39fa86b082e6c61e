"""Columns that exist only inside a sample's name, such as the group in `Salm_1`."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.reshape.tally import Cells
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, recode

SEPARATOR, FIELD = r"[_\-. ]", r"[^_\-. ]+"  # of a name such as P1_T0


def as_group(column: str) -> str:
    """A column's name as a regular expression's group may be called: `Flow_ID` for `Flow ID`."""
    return re.sub(r"\W|^(?=\d)", "_", column)


def split_names(cells: Cells, column: str, pattern: str, wanted: Collection[str]) -> Cells:
    """Add the wanted groups of a regular expression that each value of `column` must match whole."""
    names, form = pd.Categorical(cells.table[column]), re.compile(pattern)
    matches = {str(name): form.fullmatch(str(name)) for name in names.categories}
    if unmatched := [name for name, match in matches.items() if match is None]:
        raise DataError(
            f"`name_pattern` does not match {listed(unmatched, 5)} of {column!r}. "
            "It must match the whole of every name."
        )
    parts, notes = {}, []
    for group in wanted:
        values = [match[as_group(group)] or None for match in matches.values() if match]
        parts[group] = recode(names.codes, values)
        notes.append(f"{group!r} was taken from the names in {column!r}: {listed(parts[group].categories)}.")
    return replace(cells, table=cells.table.assign(**parts), notes=(*cells.notes, *notes))


def without_shared_ending(names: Sequence[str]) -> list[str]:
    """Gates' names less the word that an export adds to all of them, as in `CD3+ | Count`."""
    parts = [re.fullmatch(r"(.*?[^\s|_,:])[\s|_,:]+(\w+)", name) for name in names]
    endings = {part[2] if part else "" for part in parts}
    if len(endings) > 1 or not vocabulary.ranked(endings, vocabulary.COUNT[:1]):
        return list(names)
    return [part[1] for part in parts if part]


def combined(frame: pd.DataFrame) -> pd.Categorical:
    """One name for each combination of the columns' values, missing where any of them is."""
    groups = frame.groupby(list(frame), observed=True).ngroup().fillna(-1).to_numpy(dtype=np.intp)
    codes, first_rows = np.unique(groups, return_index=True)
    rows = frame.iloc[first_rows[codes >= 0]].astype(str).to_numpy()
    # Quoted where a value has the separator in it, so that two combinations never share a name.
    return recode(groups, [", ".join(repr(each) if ", " in each else each for each in row) for row in rows])
