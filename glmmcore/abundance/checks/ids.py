"""Ids that are used twice, labels that are nobody, and donors that a covariate costs."""

import re
from collections.abc import Iterator, Sequence

import pandas as pd

from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.lines import line
from glmmcore.abundance.study import COUNT, Doubt, Study
from glmmcore.reading.text import spelling, vocabulary
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import fold, listed

REUSED, NOBODY, LOST, OF_TYPES = "reused", "nobody", "lost", "of-types"
EMPTY = "empty"
FEWEST_NUMBERED, MOST_UNNUMBERED = 4, 3


def check_reused(study: Study, libraries: Libraries, rows: pd.DataFrame, settings: Config) -> Iterator[Doubt]:
    donor = study.names["donor"]
    columns = [(rows[name], rows[donor]) for name in settings["covariates"]]
    columns += [(column, libraries.donors) for _, column in libraries.unused.items()]
    nobody = nobodies(list(libraries.donors.cat.categories))
    for column, donors in columns:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        known = [each for each in column.cat.categories if each and fold(each) not in spelling.LOOKS_MISSING]
        if not vocabulary.is_inborn(str(column.name), known):
            continue
        counts = column.isin(known) & ~donors.isin(nobody)
        values = column[counts].astype(str).groupby(donors[counts], observed=True).unique()
        if len(twice := values[values.map(len) > 1]):
            name = str(column.name)
            yield Doubt(
                REUSED,
                name,
                f"{len(twice):,} of the {len(values):,} ids in {donor!r} have more than one {name!r}: "
                f"{twice.index[0]!r} is {' and '.join(map(repr, twice.iloc[0][:3]))}.",
                "An individual has only one, yet each id was taken as one donor. If the ids were used again "
                f"for other individuals, set {line('donor', [*study.columns('donor'), name])}. If one of the "
                "values is a slip, correct it.",
            )
            return


def nobodies(values: Sequence[str]) -> list[str]:
    """Ids that name no one: by their words, or as the few plain words among ids that all have a number."""
    plain = [each for each in values if not re.search(r"\d", each)]
    numbered = len(values) - len(plain)
    is_odd = len(plain) <= MOST_UNNUMBERED and numbered >= max(FEWEST_NUMBERED, 2 * len(plain))
    # Initials are ids, and a control may well have no number.
    odd = [each for each in plain if is_odd and len(each) > 4 and not vocabulary.control_levels([each], True)]
    return list(dict.fromkeys([*vocabulary.ranked(values, vocabulary.NOBODY), *odd]))


def check_nobody(study: Study, rows: pd.DataFrame, settings: Config) -> Iterator[Doubt]:
    roles = dict.fromkeys(study.columns("sample"), "a sample") | dict.fromkeys(
        study.columns("donor"), "a donor"
    )
    roles |= dict.fromkeys(settings["covariates"], "a level")
    for name, role in roles.items():
        if not isinstance(rows[name].dtype, pd.CategoricalDtype):
            continue
        values = list(rows[name].cat.remove_unused_categories().cat.categories)
        # Negative is a fair level of a test's result. Beside doublets, it is a hashtag's.
        if role == "a level" and not vocabulary.ranked(values, vocabulary.NOBODY[:-1]):
            continue
        found = nobodies(values) if role == "a donor" else vocabulary.ranked(values, vocabulary.NOBODY)
        if found and (len(found) < len(values) - 1):
            cells = rows.loc[rows[name].isin(found), COUNT].sum()
            yield Doubt(
                NOBODY,
                name,
                f"{listed(found)} in {name!r} ({counted(cells, 'cell')}) "
                f"{'each count' if len(found) > 1 else 'counts'} as {role}, but may be nobody: doublets, or "
                "cells that could not be assigned.",
                f"If so, set {line('filters', [{'column': name, 'drop': found}])}.",
                found,
            )


def check_losses(study: Study, lost: dict[str, list[str]], settings: Config) -> Iterator[Doubt]:
    """`lost` has, for each covariate and batch, the donors in none of whose cells it is known."""
    for name, names in lost.items():
        if names:
            key = "batch" if name in settings["batch"] else "covariates"
            removal = "" if settings["covariates"] == [name] else f", or remove {name!r} from `{key}`"
            yield Doubt(
                LOST,
                name,
                f"{name!r} is not known for {len(names):,} of {len(study.donors):,} donors "
                f"({listed(names, 6)}).",
                f"{'They were' if len(names) > 1 else 'That donor was'} left out of every test. To keep "
                f"every donor, fill in the gaps{removal}.",
                names,
            )


def check_empty(study: Study) -> Iterator[Doubt]:
    """A doubt that names the donors whose counts are all 0, since no tally of lost cells would show them."""
    donors = study.donors
    if names := list(donors.loc[~donors["kept"] & (donors["cells"] == 0), "donor"]):
        yield Doubt(
            EMPTY,
            study.names["donor"],
            f"Every count is 0 for {len(names):,} of {len(donors):,} donors ({listed(names, 20)}).",
            f"{'They were' if len(names) > 1 else 'That donor was'} left out of every test. If the counts "
            "are of only some cells, add the count of all cells, and name it in `parents`.",
            names,
        )


def check_of_types(study: Study, rows: pd.DataFrame, settings: Config) -> Iterator[Doubt]:
    """A column that the label fixes, as it does a lineage, leaves nothing for the model to explain."""
    label = study.names["cell_type"]
    for key in ("covariates", "batch"):
        for name in settings[key]:
            if rows[name].nunique() > 1 and rows.groupby(label, observed=True)[name].nunique().max() == 1:
                yield Doubt(
                    OF_TYPES,
                    name,
                    f"Each of the {rows[label].nunique():,} cell types has one value of {name!r}, so that "
                    "column describes types and not samples.",
                    f"Few types can be fitted beside it, and those badly. Remove {name!r} from `{key}`.",
                )
