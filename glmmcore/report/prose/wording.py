"""What a sentence calls a covariate, a group and a list of things."""

import re
from collections.abc import Sequence

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import Covariate
from glmmcore.reading.text.spelling import joined

ERROR_NAMES = {"auto": "robust", "robust": "robust", "calibrated": "calibrated"}
LONGEST_CODE = 3  # letters of a level such as `NR`, which says nothing of what was measured
_ANSWERS = {"yes", "no", "true", "false", "y", "n"}


def capitalised(text: str) -> str:
    """The text as it opens a sentence. A name such as `pDC` or `γδ` keeps its case."""
    return text[0].upper() + text[1:] if re.match(r"[a-z]+(?![\w+])", text) else text


def joined_cells(names: Sequence[str], most: int = 1000) -> str:
    """Names of types as in a sentence: `B, NK and T cells`."""
    if len(names) > most + 1 or not all(name.endswith(" cells") for name in names):
        return joined(names, most)
    return f"{joined([name.removesuffix(' cells') for name in names])} cells"


def factor_name(analysis: Analysis, covariates: Sequence[Covariate]) -> str:
    """The name of a covariate, or of the interaction of several."""
    names = joined([analysis.names.of_covariate(covariate) for covariate in covariates])
    return f"the interaction of {names}" if len(covariates) > 1 else names


def has_codes(analysis: Analysis, covariate: Covariate) -> bool:
    """Whether its levels are abbreviations, beside which a reader needs the covariate's name."""
    return all(len(analysis.names(level)) <= LONGEST_CODE for level in covariate.levels)


def level_name(analysis: Analysis, covariate: Covariate, level: str) -> str:
    """A level's name, after its covariate's where it means nothing alone, as `4`, `II` or `yes` do."""
    name = analysis.names(level)
    if level in analysis.names.given:
        return name
    levels = {level.lower() for level in covariate.levels}
    if levels <= _ANSWERS:
        return f"{analysis.names.of_covariate(covariate)} = {name}"
    needs_covariate = (
        levels == {"positive", "negative"}
        or any(not level[0].isalpha() for level in levels)
        or all(re.fullmatch(r"[ivx]+|[a-z]\d*", level) for level in levels)
        or (has_codes(analysis, covariate) and len(analysis.study.asked) > 1)
    )
    return f"{analysis.names.of_covariate(covariate)} {name}" if needs_covariate else name


def groups_name(
    analysis: Analysis, covariate: Covariate, levels: Sequence[str], sizes: Sequence[str] = ()
) -> str:
    """`the mild group`, `the mild and control groups` or `the tumour samples`, with any sizes in brackets."""
    names = [level_name(analysis, covariate, level) for level in levels]
    sized = [f"{name} ({size})" for name, size in zip(names, sizes, strict=False)] or names
    if covariate.varies_by != "donor":
        noun = f"{covariate.varies_by}s"
    elif all(re.match(r"(group|arm|cohort)\b", name, re.IGNORECASE) for name in names):
        return joined(sized)
    else:
        noun = "groups" if len(levels) > 1 else "group"
    has_noun = all(re.search(r"\b(group|arm|cohort|samples|cells|donors|patients)$", name) for name in names)
    return f"the {joined(sized)}" if has_noun else f"the {joined(sized)} {noun}"


def term_names(analysis: Analysis) -> dict[str, str]:
    """For each term that holds at one value of other covariates only, its name with those values."""
    conditions = {comparison.term: comparison.where(analysis.names) for comparison in analysis.terms}
    for term in analysis.regressors.terms:
        if term.is_of_curve:
            conditions[term.name] = conditions[term.factor]
    return {name: f"{name}, where {condition}" for name, condition in conditions.items() if condition}
