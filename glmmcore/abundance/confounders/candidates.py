"""The possible confounders of a finding: the unused columns, and the parts of the samples' names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import DONOR, SAMPLE, Study, unit_columns
from glmmcore.reading.text.values import recode

# Regular expressions for the pieces of a name such as `Atlas_P3`. They have no backslash, so that a pattern
# made of them reads the same in YAML and in Python.
SEPARATOR = "[-_. ]"
FIELD = "[^-_. ]+"
LETTERS = "[^-_. 0-9]+"
ORDINALS = ("first", "second", "third", "fourth", "fifth")  # the parts that are tried, besides the last


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column that could be added to the covariates."""

    column: str  # its name as a covariate
    values: pd.Series  # for each sample: floats or categories, missing where it is not known
    equivalent_columns: tuple[str, ...] = ()  # other columns that divide the samples in the same way

    # These are set only for a part of the names.
    id_column: str = ""  # the column that holds those names
    name_part: str = ""  # which part it is, in words such as "first part"
    pattern: str = ""  # a `name_pattern` that would extract it; empty if the config's own already does


def find_candidates(study: Study, samples: pd.DataFrame) -> list[Candidate]:
    """The distinct candidates, with their values for these samples. Columns come before parts of names."""
    table = samples.merge(study.unused, how="left", on=unit_columns(samples))
    unused_columns = sorted(table.columns.drop(unit_columns(table)))
    candidates = [Candidate(column, table[column]) for column in unused_columns]

    new_column = "name_part"
    while new_column in table or new_column in study.cells:
        new_column += "_"
    for role, key in (("sample", SAMPLE), ("donor", DONOR)):
        if len(study.columns(role)) == 1:  # an id of several columns has no one name to take apart
            names = table[key].astype(str).rename(study.names[role])
            if names.name == pattern_column(study):
                candidates += _unused_pattern_groups(study, names)
            candidates += _name_parts(names, new_column)
    return _without_duplicates([candidate for candidate in candidates if _could_be_fitted(candidate.values)])


def _could_be_fitted(values: pd.Series) -> bool:
    """Whether these values could be a covariate: not constant, and known for over half of the samples.

    Text must also have at most `MAX_LEVELS` levels, and two samples for each on average, which rules out an
    id.
    """
    known_count = values.count()
    max_distinct = min(MAX_LEVELS, known_count / 2) if is_text(values) else np.inf
    return 1 < values.nunique() <= max_distinct and known_count > len(values) / 2


def _without_duplicates(candidates: list[Candidate]) -> list[Candidate]:
    """The first of each set of candidates that have the same numbers, or make the same groups.

    The candidate that is kept lists the others as its `equivalent_columns`, except for parts of names.
    """
    distinct: dict[bytes, Candidate] = {}
    for candidate in candidates:
        values = candidate.values
        key = (pd.factorize(values)[0] if is_text(values) else values.to_numpy()).tobytes()
        if key not in distinct:
            distinct[key] = candidate
        elif not candidate.name_part:
            first = distinct[key]
            distinct[key] = replace(first, equivalent_columns=(*first.equivalent_columns, candidate.column))
    return list(distinct.values())


def pattern_column(study: Study) -> str:
    """The column that `name_pattern` is applied to, or would be if the config had one.

    It is the first column of the samples' ids, or else of the donors', that the pattern does not itself
    create.
    """
    pattern_groups = re.compile(study.names.get("name_pattern", "")).groupindex
    id_columns = (*study.columns("sample"), *study.columns("donor"))
    return next(column for column in id_columns if column not in pattern_groups)


def _unused_pattern_groups(study: Study, names: pd.Series) -> Iterator[Candidate]:
    """The parts that the config's own `name_pattern` extracts, and that the study does not use."""
    pattern = study.names.get("name_pattern", "")
    for group in re.compile(pattern).groupindex:
        if group in study.cells:
            continue
        values = _extract_group(names, pattern, group)
        if values is not None:
            yield Candidate(group, values, id_column=str(names.name), name_part=f"part {group!r}")


def _name_parts(names: pd.Series, column: str) -> Iterator[Candidate]:
    """Each part that every name has, such as `Atlas` or `P3` in `Atlas_P3`, and the letters that start it."""
    for name_part, pattern in _part_patterns(column):
        values = _extract_group(names, pattern, column)
        if values is not None:
            yield Candidate(column, values, id_column=str(names.name), name_part=name_part, pattern=pattern)


def _part_patterns(group: str) -> Iterator[tuple[str, str]]:
    """Each part of a name to try: its description, and a pattern that captures it as the named `group`."""
    prefixes = {ordinal: f"{FIELD}{SEPARATOR}+" * index for index, ordinal in enumerate(ORDINALS)}
    prefixes["last"] = f".*{SEPARATOR}"
    for ordinal, prefix in prefixes.items():
        suffix = "" if ordinal == "last" else ".*"
        yield f"{ordinal} part", f"{prefix}(?P<{group}>{FIELD}){suffix}"
        description = "start" if ordinal == "first" else f"start of the {ordinal} part"
        yield description, f"{prefix}(?P<{group}>{LETTERS}).*"


def _extract_group(names: pd.Series, pattern: str, group: str) -> pd.Series | None:
    """One group of a pattern in each name, as categories; or None unless every name matches."""
    parts = []
    for name in names:
        match = re.fullmatch(pattern, name)
        if match is None:
            return None
        parts.append(match[group] or None)
    return pd.Series(recode(np.arange(len(names)), parts))
