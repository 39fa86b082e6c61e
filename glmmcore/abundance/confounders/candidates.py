"""What a finding can be tried against: the unused columns, and the parts of the samples' names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import DONOR, SAMPLE, Study, unit_columns
from glmmcore.reading.text.values import recode

# These have no backslash, so that a pattern made of them reads the same in YAML and in Python.
SEPARATOR, FIELD, LETTERS = "[-_. ]", "[^-_. ]+", "[^-_. 0-9]+"
ORDINALS = ("first", "second", "third", "fourth", "fifth")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column that could be added to the covariates."""

    column: str  # its name as a covariate
    values: pd.Series  # for each sample: floats or categories, missing where it is not known
    # Only for a part of names: the column of those, which part it is in words, and any new pattern for it.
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
            names = table[key].astype(str).rename(study.names[role])
            if names.name == pattern_column(study):
                found += _spare_groups(study, names)
            found += _parts(names, column)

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


def pattern_column(study: Study) -> str:
    """The column that a `name_pattern` takes apart, or would."""
    made = re.compile(study.names.get("name_pattern", "")).groupindex
    return next(name for name in (*study.columns("sample"), *study.columns("donor")) if name not in made)


def _spare_groups(study: Study, names: pd.Series) -> Iterator[Candidate]:
    """The parts that the config's own `name_pattern` takes out, and that are no covariates."""
    pattern = study.names.get("name_pattern", "")
    for group in re.compile(pattern).groupindex:
        if group not in study.cells and (values := _extracted(names, pattern, group)) is not None:
            yield Candidate(group, values, str(names.name), f"part {group!r}")


def _parts(names: pd.Series, column: str) -> Iterator[Candidate]:
    """Each part that every name has, such as `Atlas` or `P3` in `Atlas_P3`, and the letters that start it."""
    starts = {ordinal: f"{FIELD}{SEPARATOR}+" * place for place, ordinal in enumerate(ORDINALS)}
    for ordinal, start in (starts | {"last": f".*{SEPARATOR}"}).items():
        whole = f"{start}(?P<{column}>{FIELD})" + ("" if ordinal == "last" else ".*")
        letters = f"{start}(?P<{column}>{LETTERS}).*"
        of_letters = f"start of the {ordinal} part" if start else "start"
        for part, pattern in ((f"{ordinal} part", whole), (of_letters, letters)):
            if (values := _extracted(names, pattern, column)) is not None:
                yield Candidate(column, values, str(names.name), part, pattern)


def _extracted(names: pd.Series, pattern: str, group: str) -> pd.Series | None:
    """One group of a pattern in each name, or None unless every name matches."""
    matches = [match for name in names if (match := re.fullmatch(pattern, name))]
    if len(matches) < len(names):
        return None
    return pd.Series(recode(np.arange(len(names)), [match[group] or None for match in matches]))
