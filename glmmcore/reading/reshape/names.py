"""Split and join names: take a covariate out of a sample's name, such as the group in `Salm_1`."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.reshape.tally import Cells
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, recode

# Patterns for the pieces of a name such as P1_T0: what lies between its fields, and one field.
SEPARATOR = r"[_\-. ]"
FIELD = r"[^_\-. ]+"

_STEM_AND_LAST_WORD = re.compile(r"(?P<stem>.*?[^\s|_,:])[\s|_,:]+(?P<last_word>\w+)")


def as_group(column: str) -> str:
    """A column's name made valid for a group of a regular expression: `Flow_ID` for `Flow ID`."""
    return re.sub(r"\W|^(?=\d)", "_", column)


def split_names(cells: Cells, column: str, pattern: str, wanted: Collection[str]) -> Cells:
    """The cells with a new column for each wanted group of `pattern`, the config's `name_pattern`.

    The pattern must match the whole of every value of `column`.
    """
    names = pd.Categorical(cells.table[column])
    regex = re.compile(pattern)
    matches = {str(name): regex.fullmatch(str(name)) for name in names.categories}
    unmatched = [name for name, match in matches.items() if match is None]
    if unmatched:
        raise DataError(
            f"`name_pattern` does not match {listed(unmatched, 5)} of {column!r}. "
            "It must match the whole of every name."
        )
    new_columns = {}
    notes = list(cells.notes)
    for group in wanted:
        values = [match[as_group(group)] or None for match in matches.values() if match]
        new_columns[group] = recode(names.codes, values)
        levels = listed(new_columns[group].categories)
        notes.append(f"{group!r} was taken from the names in {column!r}: {levels}.")
    return replace(cells, table=cells.table.assign(**new_columns), notes=tuple(notes))


def without_shared_ending(names: Sequence[str]) -> list[str]:
    """The names without their last word, if all share it and it means "count": `CD3+ | Count` gives `CD3+`.

    Otherwise the names are returned unchanged. Cytometry software exports its gates with such endings.
    """
    matches = [_STEM_AND_LAST_WORD.fullmatch(name) for name in names]
    last_words = {match["last_word"] if match else "" for match in matches}
    if len(last_words) > 1 or not vocabulary.matching_names(last_words, vocabulary.COUNT[:1]):
        return list(names)
    return [match["stem"] for match in matches if match]


def combine_columns(frame: pd.DataFrame) -> pd.Categorical:
    """The interaction of the columns, with levels such as "D1, tumour". Missing where any of them is."""
    codes = frame.groupby(list(frame), observed=True).ngroup().fillna(-1).to_numpy(dtype=np.intp)
    distinct_codes, first_rows = np.unique(codes, return_index=True)
    levels = []
    for values in frame.iloc[first_rows[distinct_codes >= 0]].astype(str).to_numpy():
        # A value with the separator in it is quoted, so that two combinations never share a name.
        levels.append(", ".join(repr(value) if ", " in value else value for value in values))
    return recode(codes, levels)
