"""Checks of the values that a column has: their spelling, the reference, and whether enough are left."""

import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import Doubt, Study
from glmmcore.reading.text import spelling
from glmmcore.reading.text.vocabulary import control_levels


def check_spelling(
    name: str, levels: list[str], if_alike: str, if_unknown: str = "add it to `missing`"
) -> list[Doubt]:
    """Doubts about levels that differ only in case or spacing, or that seem to mean "not known".

    The last two arguments say what the user should do in each case.
    """
    texts = spelling.spelling_warnings(name, levels, if_alike, if_unknown)
    return [Doubt(kinds.SPELLING, name, text, "") for text in texts]


def check_lost_levels(study: Study, name: str) -> list[Doubt]:
    """A doubt for each level of a covariate whose cells were all left out."""
    return [
        Doubt(
            kinds.LOST_LEVEL,
            name,
            f"The whole group {name} = {level} was left out ({why}).",
            "The results say nothing about it.",
        )
        for level, why in study.lost_levels[name].items()
    ]


def check_default_reference(name: str, levels: list[str]) -> list[Doubt]:
    """A doubt if some level reads as a control group, and the first level, the reference, does not."""
    controls = control_levels(levels, surely=True)
    if not controls or levels[0] in controls:
        return []
    evidence = (
        f"The levels of {name!r} are compared with {levels[0]!r}, which comes first in the alphabet, and "
        f"not with {controls[0]!r}."
    )
    return [Doubt(kinds.ODD_REFERENCE, name, evidence, "Give the covariate the `reference` that you mean.")]


def check_varies(study: Study, name: str, coded: pd.Series) -> list[Doubt]:
    """A doubt if a covariate has one value once it is `coded`. The study has it as the user wrote it."""
    if coded.nunique() >= 2:
        return []
    evidence = (
        f"Every cell that is kept has the same {name!r} ({study.cells[name].iloc[0]}), so it has no effect "
        "to estimate."
    )
    lost_levels = [doubt.text for doubt in check_lost_levels(study, name)]
    advice = " ".join([*lost_levels, "Remove it from `covariates`."])
    return [Doubt(kinds.CONSTANT_COVARIATE, name, evidence, advice)]


def check_varies_in_subgroups(study: Study) -> list[Doubt]:
    """A doubt for each covariate of the question that varies within no subgroup of `by`."""
    if not study.by:
        return []
    doubts = []
    for covariate in study.question_covariates:
        name = covariate.column
        if study.cells.groupby(study.by, observed=True)[name].nunique().max() < 2:
            evidence = (
                f"Each {study.by!r} has one value of {name!r}, so it cannot be compared within any, and its "
                "effect cannot be told from theirs."
            )
            doubts.append(Doubt(kinds.CONSTANT_IN_SUBGROUPS, name, evidence, "Remove `by`."))
    return doubts
