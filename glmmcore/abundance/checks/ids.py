"""Checks of the donors: ids that are used twice or name no one, and donors that are in no test."""

import re
from collections.abc import Sequence

import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.lines import config_line
from glmmcore.abundance.study import COUNT, Doubt, Study
from glmmcore.reading.text import spelling, vocabulary
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import fold, listed

# Rules of thumb for when a plain word stands out among numbered ids. Looser ones would doubt real names.
FEWEST_NUMBERED = 4  # ids with a number
MOST_UNNUMBERED = 3  # ids without one
LONGEST_INITIALS = 4  # letters; a word no longer than this may be a person's initials


def check_reused_ids(study: Study, libraries: Libraries, rows: pd.DataFrame, settings: Config) -> list[Doubt]:
    """A doubt for the first column, used or not, by which one donor has two sexes or two genotypes."""
    donor = study.names["donor"]
    columns_with_donors = [(rows[name], rows[donor]) for name in settings["covariates"]]
    columns_with_donors += [(column, libraries.donors) for _, column in libraries.unused.items()]
    unassigned = unassigned_ids(list(libraries.donors.cat.categories))
    for column, donors in columns_with_donors:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        name = str(column.name)
        levels = [
            level for level in column.cat.categories if level and fold(level) not in spelling.LOOKS_MISSING
        ]
        if not vocabulary.is_sex_or_genotype(name, levels):
            continue
        is_known = column.isin(levels) & ~donors.isin(unassigned)
        levels_by_donor = column[is_known].astype(str).groupby(donors[is_known], observed=True).unique()
        reused = levels_by_donor[levels_by_donor.map(len) > 1]
        if len(reused):
            evidence = (
                f"{len(reused):,} of the {len(levels_by_donor):,} ids in {donor!r} have more than one "
                f"{name!r}: {reused.index[0]!r} is {' and '.join(map(repr, reused.iloc[0][:3]))}."
            )
            advice = (
                "An individual has only one, yet each id was taken as one donor. If the ids were used again "
                f"for other individuals, set {config_line('donor', [*study.columns('donor'), name])}. "
                "If one of the values is a typo, correct it."
            )
            return [Doubt(kinds.REUSED_ID, name, evidence, advice)]
    return []


def unassigned_ids(ids: Sequence[str]) -> list[str]:
    """The ids that seem to name no one: `Doublet` and the like, and a few plain words among numbered ids."""
    suspects = vocabulary.matching_names(ids, vocabulary.UNASSIGNED_IDS)
    unnumbered = [name for name in ids if not re.search(r"\d", name)]
    n_numbered = len(ids) - len(unnumbered)
    if len(unnumbered) <= MOST_UNNUMBERED and n_numbered >= max(FEWEST_NUMBERED, 2 * len(unnumbered)):
        # Initials are ids, and a control may well have no number.
        suspects += [
            name
            for name in unnumbered
            if len(name) > LONGEST_INITIALS and not vocabulary.control_levels([name], surely=True)
        ]
    return list(dict.fromkeys(suspects))


def check_unassigned_ids(study: Study, rows: pd.DataFrame, settings: Config) -> list[Doubt]:
    """A doubt for each column of ids, and each covariate, that has a value such as `Doublet`."""
    roles = dict.fromkeys(study.columns("sample"), "a sample")
    roles |= dict.fromkeys(study.columns("donor"), "a donor")
    roles |= dict.fromkeys(settings["covariates"], "a level")
    doubts = []
    for name, role in roles.items():
        if not isinstance(rows[name].dtype, pd.CategoricalDtype):
            continue
        values = list(rows[name].cat.remove_unused_categories().cat.categories)
        # In a covariate, `Negative` may be a test's result. Only beside a value such as `Doublet` is it taken
        # to mean a cell without a hashtag.
        all_but_negative = vocabulary.UNASSIGNED_IDS[:-1]
        if role == "a level" and not vocabulary.matching_names(values, all_but_negative):
            continue
        if role == "a donor":
            unassigned = unassigned_ids(values)
        else:
            unassigned = vocabulary.matching_names(values, vocabulary.UNASSIGNED_IDS)
        if unassigned and len(values) - len(unassigned) > 1:
            n_cells = rows.loc[rows[name].isin(unassigned), COUNT].sum()
            verb = "each count" if len(unassigned) > 1 else "counts"
            evidence = (
                f"{listed(unassigned)} in {name!r} ({counted(n_cells, 'cell')}) {verb} as {role}, but may be "
                "doublets, or cells that could not be assigned."
            )
            advice = f"If so, set {config_line('filters', [{'column': name, 'drop': unassigned}])}."
            doubts.append(Doubt(kinds.UNASSIGNED_ID, name, evidence, advice, unassigned))
    return doubts


def check_lost_donors(study: Study, lost_donors: dict[str, list[str]], settings: Config) -> list[Doubt]:
    """A doubt for each covariate or batch that is unknown for the donors which `lost_donors` lists."""
    doubts = []
    for name, donors in lost_donors.items():
        if not donors:
            continue
        key = "batch" if name in settings["batch"] else "covariates"
        removal = "" if settings["covariates"] == [name] else f", or remove {name!r} from `{key}`"
        evidence = (
            f"{name!r} is not known for {len(donors):,} of {len(study.donors):,} donors "
            f"({listed(donors, 6)})."
        )
        advice = f"{_were_left_out(donors)} To keep every donor, fill in the gaps{removal}."
        doubts.append(Doubt(kinds.LOST_DONORS, name, evidence, advice, donors))
    return doubts


def check_empty_donors(study: Study) -> list[Doubt]:
    """A doubt that names the donors whose counts are all 0, since no tally of lost cells would show them."""
    donors = study.donors
    empty = list(donors.loc[~donors["kept"] & (donors["cells"] == 0), "donor"])
    if not empty:
        return []
    evidence = f"Every count is 0 for {len(empty):,} of {len(donors):,} donors ({listed(empty, 20)})."
    advice = (
        f"{_were_left_out(empty)} If the counts are of only some cells, add the count of all cells, and "
        "name it in `parents`."
    )
    return [Doubt(kinds.EMPTY_DONORS, study.names["donor"], evidence, advice, empty)]


def _were_left_out(donors: list[str]) -> str:
    return f"{'They were' if len(donors) > 1 else 'That donor was'} left out of every test."


def check_columns_of_types(study: Study, rows: pd.DataFrame, settings: Config) -> list[Doubt]:
    """A doubt for each covariate or batch that has one value in each cell type, as a lineage has.

    Such a column predicts the outcome perfectly, and leaves nothing for the model to explain.
    """
    label = study.names["cell_type"]
    doubts = []
    for key in ("covariates", "batch"):
        for name in settings[key]:
            if rows[name].nunique() > 1 and rows.groupby(label, observed=True)[name].nunique().max() == 1:
                evidence = (
                    f"Each of the {rows[label].nunique():,} cell types has one value of {name!r}, so that "
                    "column describes types and not samples."
                )
                advice = f"Few types can be fitted beside it, and those badly. Remove {name!r} from `{key}`."
                doubts.append(Doubt(kinds.DESCRIBES_TYPES, name, evidence, advice))
    return doubts
