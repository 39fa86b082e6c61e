"""What the page and the figures agree on. The page does without matplotlib."""

import math
import re
from typing import NamedTuple

import pandas as pd
from scipy.special import expit

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.schema import config_schema
from glmmcore.abundance.limits import BORDERLINE
from glmmcore.abundance.study import Covariate, Study
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.levels import along_and_by
from glmmcore.abundance.testing.outcomes import ALL_CELLS, Outcome

# With several outcomes, the forest plot has a panel a term, up to this many.
FOREST_PANELS = 8
# In the figure of groups: the panels side by side in two columns of a journal, by how many stand in one.
ACROSS_DOUBLE = {1: 2, 2: 4, 3: 5}
MANY_PAIRS = 10  # more brackets than this need a wide panel, and a tall one


def outcome_stems(names: list[str]) -> dict[str, str]:
    """A safe file name for each outcome or covariate. The number keeps `CD4+ T` and `CD4- T` apart."""
    width = len(str(len(names)))
    return {
        name: f"{at:0{width}}_{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')[:60] or 'outcome'}"
        for at, name in enumerate(names, start=1)
    }


def figure_setting(config: Config, key: str) -> str:
    """A value of the config's `figures`, or its default."""
    default = config_schema()["properties"]["figures"]["properties"][key]["default"]
    return config.get("figures", {}).get(key, default)


def is_double(config: Config) -> bool:
    return figure_setting(config, "width") == "double"


def is_linear(config: Config) -> bool:
    return figure_setting(config, "scale") == "linear"


def with_own_figures(analysis: Analysis) -> set[str]:
    """The outcomes that the config's `figures.each_type` asks for."""
    everything = {outcome.name for outcome in analysis.outcomes}
    rows = analysis.comparison_rows
    found = {*analysis.findings["outcome"], *rows.loc[rows["q_value"] < analysis.fdr, "outcome"]}
    choices = {"all": everything, "findings": found, "none": set()}
    return choices[figure_setting(analysis.config, "each_type")]


class View(NamedTuple):
    """What a figure of groups is drawn by."""

    name: str  # of the covariate or interaction
    along: Covariate
    by: Covariate | None = None


def main_view(analysis: Analysis) -> View | None:
    for name, covariates in list(analysis.regressors.asked.items())[:1]:
        drawn = along_and_by(covariates)
        if drawn and name in set(analysis.curves["covariate"]):  # a release kept no such curves
            return View(name, *drawn)
    return _main_covariate(analysis.study)


def _main_covariate(study: Study) -> View | None:
    """The question's first. Where the config names none, numbers of donors, such as age, are passed over."""
    likely = [each for each in study.asked if study.question or each.levels or each.varies_by != "donor"]
    return next((View(each.column, each) for each in likely or study.asked), None)


def odds_ratios(analysis: Analysis) -> dict[str, Comparison]:
    """The question's comparisons that have an odds ratio, as a curve has not, by their terms."""
    return {comparison.term: comparison for comparison in analysis.question if not comparison.is_curve}


def rows_of(analysis: Analysis, comparison: Comparison, subgroup: str = "") -> pd.DataFrame:
    """By outcome: the estimate and limits for a round step, in log odds, and the q-value.

    A comparison of the question has its rows of `comparisons`. Any other is a term that was adjusted for.
    """
    keys = [asked.key for asked in analysis.question]
    if comparison.key in keys:
        rows = analysis.comparison_rows
        rows = rows[(rows["comparison"] == keys.index(comparison.key)) & (rows["subgroup"] == subgroup)]
    else:
        rows = analysis.effect_rows[analysis.effect_rows["term"] == comparison.term]
    rows = rows.set_index("outcome")
    return rows.assign(**{name: comparison.scale * rows[name] for name in ("estimate", "lower", "upper")})


def subgroups_of(analysis: Analysis, comparison: Comparison) -> list[str]:
    """The levels of `by` within which a comparison of the question was made."""
    levels = analysis.covariate(analysis.study.by).shown_levels if analysis.study.by else []
    return [level for level in levels if not rows_of(analysis, comparison, level).empty]


def comparisons_in(analysis: Analysis, view: View) -> list[Comparison]:
    """Those that a figure of groups shows. A term that holds at one value of another covariate is not one."""
    asked = [comparison for comparison in analysis.question if comparison.factor == view.name]
    return asked or [term for term in analysis.terms if term.factor == view.name and not term.held]


def q_values(analysis: Analysis, view: View) -> dict[str, dict[Comparison, float]]:
    """By outcome, the q-value of each of a view's comparisons that has one."""
    found: dict[str, dict[Comparison, float]] = {}
    for comparison in comparisons_in(analysis, view):
        for name, q_value in rows_of(analysis, comparison)["q_value"].dropna().items():
            found.setdefault(name, {})[comparison] = q_value
    return found


def page_shape(analysis: Analysis, view: View) -> tuple[int, int]:
    """The most rows of panels on a page of the figure of groups, and the most panels in a row."""
    levels = len(view.along.levels)
    strips = levels * (len(view.by.levels) if view.by else 1)
    pairs = len(view.along.pairs)
    across = 1 if strips > 8 or pairs > MANY_PAIRS else 2 if strips > 3 else 3
    down = 6 if across == 2 and levels < 7 else 5
    if pairs > 3:  # whose brackets take the room of some rows
        down = 2 if pairs > MANY_PAIRS else 4
    return down, ACROSS_DOUBLE[across] if is_double(analysis.config) else across


def group_pages(analysis: Analysis, view: View) -> list[list[str]]:
    """The outcomes on each page: the findings in the order of the paragraph, and then the rest."""
    least = {name: min(each.values()) for name, each in q_values(analysis, view).items()}
    curves = analysis.curves[analysis.curves["covariate"] == view.name]
    roots = (expit(curves["estimate"]) ** 0.5).groupby(curves["outcome"])
    sizes = (roots.max() - roots.min()).fillna(0)

    def rank(outcome: Outcome) -> tuple[float, float]:
        q_value = least.get(outcome.name, 1.0)
        if q_value >= analysis.fdr:
            return min(q_value, BORDERLINE * analysis.fdr), 0
        is_lineage = outcome.parent == ALL_CELLS and len(outcome.labels) > 1
        return -1 if is_lineage else 0, -sizes.get(outcome.name, 0)

    names = [outcome.name for outcome in sorted(analysis.outcomes, key=rank)]
    size = math.prod(page_shape(analysis, view))
    return [names[start : start + size] for start in range(0, len(names), size)]


def group_figures(analysis: Analysis) -> dict[str, tuple[View, int]]:
    """By file name: every page for the question, of which `groups` is the first, and one for each other."""
    main, covariates = main_view(analysis), analysis.study.covariates
    if main is None:
        return {}
    stems = outcome_stems([each.column for each in covariates])
    views, figures = {main.name: main} | {each.column: View(each.column, each) for each in covariates}, {}
    for name, view in views.items():
        is_whole = view in (main, _main_covariate(analysis.study))
        for page in range(1, len(group_pages(analysis, view)) + 1 if is_whole else 2):
            is_first = view == main and page == 1
            stem = "groups" if is_first else f"more_groups/{stems.get(name, 'interaction')}_{page}"
            figures[stem] = view, page
    return figures


def tree_terms(analysis: Analysis) -> list[str]:
    """The question's comparisons, in its order."""
    return [comparison.term for comparison in analysis.question]


def tree_figures(analysis: Analysis) -> dict[str, str]:
    """By file name, the term that each tree is coloured by."""
    terms = [] if analysis.lineages.empty else tree_terms(analysis)[:FOREST_PANELS]
    return {f"lineages/tree_{stem}": term for term, stem in outcome_stems(terms).items()}


def state_terms(analysis: Analysis) -> list[str]:
    """Those that were traced back to cells. Any with a region come first."""
    traced, found = set(analysis.cell_effects["term"].unique()), set(analysis.regions["term"])
    terms = [term for term in tree_terms(analysis) if term in traced]
    return sorted(terms, key=lambda term: term not in found)


def state_figures(analysis: Analysis) -> dict[str, str]:
    """By the end of its files' names, each term that is mapped."""
    return {stem: term for term, stem in outcome_stems(state_terms(analysis)[:FOREST_PANELS]).items()}


def region_figures(regions: Analysis) -> dict[str, tuple[View, int]]:
    return {f"regions_{at}": each for at, each in enumerate(group_figures(regions).values(), 1)}
