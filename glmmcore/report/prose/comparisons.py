"""A comparison as a sentence has it."""

import re

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import Comparison, Side
from glmmcore.abundance.testing.levels import along_and_by
from glmmcore.reading.text.spelling import in_words

SHORTEST_WORD = 4  # levels of fewer letters, such as yes and no, mean nothing without their covariate


def label_of(comparison: Comparison) -> str:
    """Its label for a figure or a page."""
    return in_words(comparison.label)


def term_names(analysis: Analysis) -> dict[str, str]:
    """For each term that holds at one value of other covariates only, its name with those values."""
    held = {comparison.term: comparison.held for comparison in analysis.terms}
    found = {term.name: held.get(term.factor, "") for term in analysis.regressors.terms if term.is_of_curve}
    return {name: f"{name}, where {where}" for name, where in (held | found).items() if where}


def opening_of(comparison: Comparison) -> str:
    """The words that open a sentence about it, such as `In severe, compared with control`."""
    sides = comparison.sides
    covariates = [side.covariate for side in sides]
    if len(sides) == 1:
        text = _of_side(sides[0])[0]
    elif (drawn := along_and_by(covariates)) and not comparison.is_curve:
        along, level, against = side = sides[covariates.index(drawn[0])]
        text = _of_side(side)[0]
        if level is not None and against is not None:
            text = f"From {level_name(along, against)} to {level_name(along, level)}"
    else:
        return capitalised(where_of(comparison))
    if comparison.averaged_over:
        text += f" and averaged over {' and '.join(partner.name for partner in comparison.averaged_over)}"
    return text + _condition(comparison)


def where_of(comparison: Comparison) -> str:
    """The words for it in the middle of a sentence, such as `in severe`."""
    if not comparison.sides:
        return f"in the contrast “{comparison.term}”{_condition(comparison)}"
    if len(comparison.sides) == 1:
        return _of_side(comparison.sides[0])[1] + _condition(comparison)
    # Two levels need no naming, since there is one way to compare them.
    words = [
        f"{covariate.name}: {in_words(level)} vs {in_words(against)}"
        if level is not None and against is not None and len(covariate.levels) > 2
        else covariate.name
        for covariate, level, against in comparison.sides
    ]
    return f"in the interaction of {' and '.join(words)}{_condition(comparison)}"


def _of_side(side: Side) -> tuple[str, str]:
    covariate, level, against = side
    if covariate.knots:
        return f"Over the range of {covariate.name}", f"with {covariate.name}"
    if level is None or against is None:
        return f"With increasing {covariate.name}", f"with increasing {covariate.name}"
    name = level_name(covariate, level)
    other = level_name(covariate, against)
    # Where other pairs than those with the reference are made, a level alone does not say which this is.
    return (
        f"In {name}, compared with {other}",
        f"in {name} against {other}" if covariate.pairs else f"in {name}",
    )


def _condition(comparison: Comparison) -> str:
    return f" where {in_words(comparison.held)}" if comparison.held else ""


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def level_name(covariate: Covariate, level: str) -> str:
    lengths = [len(re.findall(r"[^\W\d]", each)) for each in covariate.levels]
    is_code = max(lengths) < SHORTEST_WORD or min(lengths) < 2
    is_answer = {each.lower() for each in covariate.levels} in ({"true", "false"}, {"positive", "negative"})
    return f"{covariate.name} {in_words(level)}" if is_code or is_answer else in_words(level)
