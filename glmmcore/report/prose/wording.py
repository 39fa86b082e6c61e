"""What a sentence calls a covariate, a group and a list of cell types."""

import re
from collections.abc import Sequence

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import Covariate
from glmmcore.reading.text.spelling import joined

# What the text calls the standard errors, for each value of the config's `errors`.
STANDARD_ERROR_NAMES = {"auto": "robust", "robust": "robust", "calibrated": "calibrated"}
# A rule of thumb: a level of at most so many letters, such as `NR`, does not say what was measured.
LONGEST_ABBREVIATION = 3
_YES_OR_NO = {"yes", "no", "true", "false", "y", "n"}


def capitalised(text: str) -> str:
    """Return the text as it opens a sentence. A name such as `pDC` or `γδ` keeps its case."""
    opens_with_plain_word = re.match(r"[a-z]+(?![\w+])", text)
    return text[0].upper() + text[1:] if opens_with_plain_word else text


def joined_cell_types(names: Sequence[str], most: int = 1000) -> str:
    """Return a list of types that says `cells` only once, if it can: `B, NK and T cells`.

    If two or more lie beyond the first `most`, those are only counted.
    """
    is_cut_short = len(names) > most + 1
    if is_cut_short or not all(name.endswith(" cells") for name in names):
        return joined(names, most)
    return f"{joined([name.removesuffix(' cells') for name in names])} cells"


def factor_name(analysis: Analysis, covariates: Sequence[Covariate]) -> str:
    """Return the name of a covariate, or of the interaction of several."""
    names = joined([analysis.names.of_covariate(covariate) for covariate in covariates])
    return f"the interaction of {names}" if len(covariates) > 1 else names


def has_abbreviated_levels(analysis: Analysis, covariate: Covariate) -> bool:
    """Whether its levels are so short that a reader needs the covariate's name beside them."""
    return all(len(analysis.names(level)) <= LONGEST_ABBREVIATION for level in covariate.levels)


def level_name(analysis: Analysis, covariate: Covariate, level: str) -> str:
    """Return a level's name, after its covariate's if it means nothing alone: `stage II`, `smoker = yes`."""
    name = analysis.names(level)
    if level in analysis.names.configured:
        return name
    covariate_name = analysis.names.of_covariate(covariate)
    levels = set(map(str.lower, covariate.levels))
    if levels <= _YES_OR_NO:
        return f"{covariate_name} = {name}"
    needs_covariate = (
        levels == {"positive", "negative"}
        or any(not text[0].isalpha() for text in levels)
        or all(re.fullmatch(r"[ivx]+|[a-z]\d*", text) for text in levels)  # Roman numerals, or `a` or `t1`
        or (has_abbreviated_levels(analysis, covariate) and len(analysis.study.question_covariates) > 1)
    )
    return f"{covariate_name} {name}" if needs_covariate else name


def groups_name(
    analysis: Analysis, covariate: Covariate, levels: Sequence[str], sizes: Sequence[str] = ()
) -> str:
    """Return `the mild group`, `the mild and control groups` or `the tumour samples`.

    Any `sizes` follow their levels in brackets. No noun is added to names that have one, as `arm B` does.
    """
    names = [level_name(analysis, covariate, level) for level in levels]
    names_with_sizes = [f"{name} ({size})" for name, size in zip(names, sizes, strict=False)]
    listing = joined(names_with_sizes or names)

    is_of_donors = covariate.varies_by == "donor"
    if is_of_donors and all(re.match(r"(group|arm|cohort)\b", name, re.IGNORECASE) for name in names):
        return listing
    if all(re.search(r"\b(group|arm|cohort|samples|cells|donors|patients)$", name) for name in names):
        return f"the {listing}"
    if not is_of_donors:
        return f"the {listing} {covariate.varies_by}s"
    return f"the {listing} {'groups' if len(levels) > 1 else 'group'}"


def term_names(analysis: Analysis) -> dict[str, str]:
    """Return a fuller name for each term that an interaction makes conditional: `age, where sex is F`."""
    conditions = {comparison.term: comparison.where(analysis.names) for comparison in analysis.terms}
    for term in analysis.regressors.terms:
        if term.is_of_curve:
            conditions[term.name] = conditions[term.factor]
    return {name: f"{name}, where {condition}" for name, condition in conditions.items() if condition}
