"""Guess each column's role from its name and from how it varies between and within donors."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcore.abundance import spelling
from glmmcore.abundance.limits import MAX_LABELS
from glmmcore.abundance.reading.cells import COUNT_NAMES
from glmmcore.abundance.reading.tables import has_column
from glmmcore.abundance.study import group_codes
from glmmcore.errors import DataError, nearest

# Patterns for a name in lower case without punctuation, the best first.
_ID = "s?(id|uuid|name|no|number|code)?"
SAMPLE_NAMES = (f"(bio)?sample{_ID}", f"(specimen|biopsy|library|origident){_ID}")
DONOR_NAMES = (
    f"donor{_ID}",
    f"(patient|individual|ind|subject|participant|person|mouse|animal){_ID}",
    f".*(donor|patient|individual|subject){_ID}",
    *SAMPLE_NAMES,
)
CELL_TYPE_NAMES = (
    "celltypes?",
    "(?!.*ontology).*celltype.*",
    ".*(annot|label|lineage|compartment|population).*|level\\d|type|class|subclass",
    ".*(cluster|leiden|louvain).*|ident",
)
COVARIATE_NAMES = (
    ".*(disease|diagnosis|condition|status|treatment|genotype|stim).*|group|tissue",
    "(donor|patient)?(age|sex|gender|parity|bmi)(years)?",
)
MOST_LEVELS = 10


@dataclass(frozen=True)
class Roles:
    donor: str
    sample: str | None
    cell_type: str | None
    count: str | None
    other_cell_types: list[str]
    covariates: list[str]  # every column that describes donors or samples, the likeliest first


def guess_roles(cells: pd.DataFrame, is_table: bool, donor: str | None, cell_type: str | None) -> Roles:
    """`cells` holds the columns that have text levels."""
    for given in (donor, cell_type):
        if given is not None and given not in cells:
            raise DataError(f"No column {given!r} groups the cells. Nearest: {nearest(given, cells)}.")
    levels = {name: len(cells[name].cat.categories) for name in cells}
    count = _count(cells) if is_table else None
    free = [name for name in cells if levels[name] > 1 and name not in (count, donor, cell_type)]
    donor = donor or next(iter(ranked(free, DONOR_NAMES)), None)
    if donor is None:
        raise DataError(
            "No column with two or more values is named like a donor. "
            f"Choose one with --donor. Nearest: {nearest('donor', free, 8)}."
        )
    within = [name for name in free if not _constant(cells, [donor], name)]
    most_samples = len(cells) / 2
    sample = next((name for name in ranked(within, SAMPLE_NAMES) if levels[name] <= most_samples), None)
    unit = [donor, *filter(None, [sample])]
    describing = [name for name in free if name not in unit and _constant(cells, unit, name)]
    types = [name for name in ranked(free, CELL_TYPE_NAMES) if levels[name] <= MAX_LABELS]
    types.sort(key=describing.__contains__)  # sorted libraries have one type a sample, but most do not
    cell_type = cell_type or next(iter(types), None)
    usable = [name for name in describing if name not in types and _could_be_covariate(cells[name])]
    covariates = list(dict.fromkeys([*ranked(usable, COVARIATE_NAMES), *usable]))
    return Roles(donor, sample, cell_type, count, [name for name in types if name != cell_type], covariates)


def ranked(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    plain = {name: re.sub("[^a-z0-9]", "", name.lower()) for name in names}
    return list(dict.fromkeys(name for each in patterns for name in plain if re.fullmatch(each, plain[name])))


def unknown_spellings(column: pd.Series) -> list[str]:
    """The values that can only mean "not known". `None` may be a treatment, so it is not among them."""
    return [each for each in column.cat.categories if each.casefold() in spelling.LOOKS_MISSING - {"none"}]


def known_values(column: pd.Series) -> list[str]:
    unknown = unknown_spellings(column)
    return [each for each in column.cat.categories if each not in unknown]


def is_quantity(column: pd.Series) -> bool:
    values = known_values(column)
    return len(values) > 2 and all(spelling.number(each) is not None for each in values)


def _could_be_covariate(column: pd.Series) -> bool:
    return is_quantity(column) or 2 <= len(known_values(column)) <= MOST_LEVELS


def _constant(cells: pd.DataFrame, unit: list[str], name: str) -> bool:
    groups, codes = group_codes(cells, unit), cells[name].cat.codes.to_numpy()
    one_of_each = np.empty(groups.max() + 1, dtype=codes.dtype)
    one_of_each[groups] = codes
    return bool(((one_of_each[groups] == codes) | cells[unit[0]].isna()).all())


def _count(cells: pd.DataFrame) -> str | None:
    """A column of whole numbers so named, where the other columns leave about one row a group.

    In a table of single cells, `counts` would be molecules.
    """
    for name in cells:
        if has_column(COUNT_NAMES, name) and all(each.isdigit() for each in cells[name].cat.categories):
            others = [each for each in cells if each != name and cells[each].nunique() <= len(cells) / 2]
            others = [
                each for each in others if ranked([each], DONOR_NAMES + CELL_TYPE_NAMES + COVARIATE_NAMES)
            ]
            if others and group_codes(cells, others).max() + 1 > len(cells) / 5:
                return name
    return None
