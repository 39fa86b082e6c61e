"""What a finding can be tried against: the unused columns, and the parts of the samples' names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import DONOR, SAMPLE, Study, unit_columns
from glmmcore.reading.text.values import natural_key

# These have no backslash, so that a pattern made of them reads the same in YAML and in Python.
SEPARATOR, FIELD, LETTERS = "[-_. ]", "[^-_. ]+", "[^-_. 0-9]+"
ORDINALS = ("first", "second", "third", "fourth", "fifth")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column that could be added to the covariates."""

    column: str  # its name as a covariate
    values: pd.Series  # for each sample: floats or categories, missing where it is not known
    # Only for a part of names: the column of those, which part it is in words, and what takes it out.
    names: str = ""
    part: str = ""
    pattern: str = ""
    twins: tuple[str, ...] = ()  # other columns that make the same groups


def candidates_of(study: Study, samples: pd.DataFrame) -> list[Candidate]:
    """The distinct candidates, with their values for these samples. A column comes before a part of names."""
    table = samples.merge(study.unused, how="left", on=unit_columns(samples))
    ids = unit_columns(table)
    found = [Candidate(name, table[name]) for name in sorted(table.columns.drop(ids))]
    column = "name_part"
    while column in table or column in study.cells:
        column += "_"
    for role, key in (("sample", SAMPLE), ("donor", DONOR)):
        if len(study.columns(role)) == 1:
            found += _parts(table[key].astype(str), study.names[role], column)

    distinct: dict[bytes, Candidate] = {}
    for candidate in filter(_could_be_fitted, found):
        values = candidate.values
        key_of_values = (pd.factorize(values)[0] if is_text(values) else values.to_numpy()).tobytes()
        first = distinct.setdefault(key_of_values, candidate)
        if first is not candidate and not candidate.part:
            distinct[key_of_values] = replace(first, twins=(*first.twins, candidate.column))
    return list(distinct.values())


def _could_be_fitted(candidate: Candidate) -> bool:
    """Not a constant, nor an id, nor a column that most samples lack."""
    values = candidate.values
    most = min(MAX_LEVELS, values.count() / 2) if is_text(values) else np.inf
    return 1 < values.nunique() <= most and values.count() > len(values) / 2


def _parts(names: pd.Series, of_column: str, column: str) -> Iterator[Candidate]:
    """Each part that every name has, such as `Atlas` or `P3` in `Atlas_P3`, and the letters that start it."""
    starts = {ordinal: f"{FIELD}{SEPARATOR}+" * place for place, ordinal in enumerate(ORDINALS)}
    for ordinal, start in (starts | {"last": f".*{SEPARATOR}"}).items():
        whole = f"{start}(?P<{column}>{FIELD})" + ("" if ordinal == "last" else ".*")
        letters = f"{start}(?P<{column}>{LETTERS}).*"
        of_letters = f"start of the {ordinal} part" if start else "start"
        for part, pattern in ((f"{ordinal} part", whole), (of_letters, letters)):
            matches = [re.fullmatch(pattern, name) for name in names]
            if all(matches):
                values = [match[column] for match in matches if match]
                levels = sorted(set(values), key=natural_key)
                yield Candidate(column, pd.Series(pd.Categorical(values, levels)), of_column, part, pattern)
