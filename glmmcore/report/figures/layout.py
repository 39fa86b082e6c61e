"""What the page and the figures agree on. The page does without matplotlib."""

import math
import re

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.study import Covariate

# With several outcomes, the forest plot has a panel a term, up to this many.
FOREST_PANELS = 8
ROWS_OF_PANELS = 5  # on a page of the figure of groups


def outcome_stems(names: list[str]) -> dict[str, str]:
    """A safe file name for each outcome or covariate. The number keeps `CD4+ T` and `CD4- T` apart."""
    width = len(str(len(names)))
    return {
        name: f"{at:0{width}}_{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')[:60] or 'outcome'}"
        for at, name in enumerate(names, start=1)
    }


def with_own_figures(analysis: Analysis, each_type: str) -> set[str]:
    """The outcomes that the config's `figures.each_type` asks for."""
    everything = {outcome.name for outcome in analysis.outcomes}
    return {"all": everything, "findings": set(analysis.findings["outcome"]), "none": set()}[each_type]


def question(analysis: Analysis) -> Covariate | None:
    """The covariate of the main figure: the first, passing over numbers of donors such as age."""
    covariates = analysis.study.covariates
    return next(
        iter([each for each in covariates if each.levels or each.varies_by != "donor"] or covariates), None
    )


def q_values(analysis: Analysis, covariate: Covariate) -> dict[str, dict[str | None, float]]:
    """By outcome, and by level against the reference; a number has the level None.

    Beside an interaction a term holds at one value of the others, so the averaged pairs stand in for it.
    """
    if covariate.levels and any(covariate.column in each for each in analysis.interactions):
        rows = analysis.pairs[
            (analysis.pairs["covariate"] == covariate.column)
            & (analysis.pairs["against"] == covariate.levels[0])
        ]
        levels = list(rows["level"])
    else:
        level_of = {
            name: term.parts[0][1]
            for name, term in analysis.term_of.items()
            if term.columns == {covariate.column}
        }
        rows = analysis.estimates[analysis.estimates["term"].isin(list(level_of))]
        levels = [level_of[term] for term in rows["term"]]
    found: dict[str, dict[str | None, float]] = {}
    for outcome, level, q_value in zip(rows["outcome"], levels, rows["q_value"], strict=True):
        if not math.isnan(q_value):
            found.setdefault(outcome, {})[level] = q_value
    return found


def panels_across(covariate: Covariate) -> int:
    levels = len(covariate.levels)
    return 4 if levels <= 3 else 3 if levels <= 6 else 2 if levels <= 16 else 1


def group_pages(analysis: Analysis, covariate: Covariate) -> list[list[str]]:
    """The outcomes on each page: the findings by their evidence, and then the rest in their own order."""
    least = {name: min(each.values()) for name, each in q_values(analysis, covariate).items()}
    names = sorted(
        (each.name for each in analysis.outcomes), key=lambda name: min(least.get(name, 1.0), SIGNIFICANCE)
    )
    size = ROWS_OF_PANELS * panels_across(covariate)
    return [names[start : start + size] for start in range(0, len(names), size)]


def group_figures(analysis: Analysis) -> dict[str, tuple[Covariate, int]]:
    """By file name: every page for the question, of which `groups` is the first, and one for each other."""
    main, covariates, figures = question(analysis), analysis.study.covariates, {}
    stems = outcome_stems([each.column for each in covariates])
    for covariate in sorted(covariates, key=lambda each: each is not main):
        for page in range(1, len(group_pages(analysis, covariate)) + 1 if covariate is main else 2):
            is_main = covariate is main and page == 1
            figures["groups" if is_main else f"more_groups/{stems[covariate.column]}_{page}"] = (
                covariate,
                page,
            )
    return figures
