"""Which figures an analysis gets, what their files are called, and which results each shows.

Both the figures and the HTML page need this, and the page does without matplotlib. The "figure of groups" is
the main one, with a panel for each cell type (`plots/groups/`). The effect of a numeric covariate is given
for a "round step" of it, such as 10 years.
"""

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
from glmmcore.abundance.testing.levels import axis_and_line_covariates
from glmmcore.abundance.testing.outcomes import ALL_CELLS, Outcome

# Rules of thumb, which keep a figure legible on one printed page.
FOREST_PANELS = 8  # the most comparisons in a forest plot, and the most trees, maps and rows of subgroups
# Maps the panels in a row of the figure of groups at a journal's single width to those at its double width.
ACROSS_IN_TWO_COLUMNS = {1: 2, 2: 4, 3: 5}
MANY_PAIRS = 10  # more brackets than this need a wide panel, and a tall one


class View(NamedTuple):
    """The covariates by which a figure of groups is drawn."""

    name: str  # of the covariate or interaction
    along: Covariate  # on the x axis
    by: Covariate | None = None  # of an interaction: each of its levels has a colour and a fit of its own


def file_stems(names: list[str]) -> dict[str, str]:
    """Return a safe file name for each of these names. Its number keeps `CD4+ T` and `CD4- T` apart."""
    digits = len(str(len(names)))
    stems = {}
    for number, name in enumerate(names, start=1):
        safe_name = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60]
        stems[name] = f"{number:0{digits}}_{safe_name or 'outcome'}"
    return stems


def axis_levels(covariate: Covariate) -> list[str]:
    """Return the levels that label a covariate's axis, in their order. A plain number has none."""
    return covariate.order if covariate.is_trend else covariate.shown_levels


# The config's `figures`


def _figure_setting(config: Config, key: str) -> str:
    default = config_schema()["properties"]["figures"]["properties"][key]["default"]
    return config.get("figures", {}).get(key, default)


def is_double_width(config: Config) -> bool:
    return _figure_setting(config, "width") == "double"


def is_linear_scale(config: Config) -> bool:
    return _figure_setting(config, "scale") == "linear"


def outcomes_with_figures(analysis: Analysis) -> set[str]:
    """Return the outcomes that get figures of their own, as the config's `figures.each_type` asks.

    Unless that is `all` or `none`, they are those with a significant effect, comparison or fold change.
    """
    setting = _figure_setting(analysis.config, "each_type")
    if setting == "all":
        return {outcome.name for outcome in analysis.outcomes}
    if setting == "none":
        return set()
    rows = analysis.comparison_rows
    return {*analysis.findings["outcome"], *rows.loc[rows["q_value"] < analysis.fdr, "outcome"]}


# The results that figures show


def odds_ratio_comparisons(analysis: Analysis) -> dict[str, Comparison]:
    """Return the question's comparisons that have an odds ratio, by their terms. A curve has none."""
    return {comparison.term: comparison for comparison in analysis.question if not comparison.is_curve}


def results_of(analysis: Analysis, comparison: Comparison, subgroup: str = "") -> pd.DataFrame:
    """Return a comparison's rows by outcome, with the estimate and limits in log odds for a round step.

    A comparison of the question has its rows of `comparisons`, for this `subgroup` or else the whole study.
    Any other is one of the model's own terms, whose rows are always of the whole study.
    """
    question_keys = [asked.key for asked in analysis.question]
    if comparison.key in question_keys:
        rows = analysis.comparison_rows
        position = question_keys.index(comparison.key)
        rows = rows[(rows["comparison"] == position) & (rows["subgroup"] == subgroup)]
    else:
        rows = analysis.effect_rows[analysis.effect_rows["term"] == comparison.term]
    rows = rows.set_index("outcome")
    scaled = {column: comparison.scale * rows[column] for column in ("estimate", "lower", "upper")}
    return rows.assign(**scaled)


def subgroups_of(analysis: Analysis, comparison: Comparison) -> list[str]:
    """Return the levels of the config's `by` within which a comparison of the question was made."""
    levels = analysis.covariate(analysis.study.by).shown_levels if analysis.study.by else []
    return [level for level in levels if not results_of(analysis, comparison, level).empty]


def comparisons_in(analysis: Analysis, view: View) -> list[Comparison]:
    """Return the comparisons whose q-values a figure of groups shows.

    They are the question's, or else the covariate's own terms. A term that holds only at one value of another
    covariate is left out, since the figure is of all the samples.
    """
    asked = [comparison for comparison in analysis.question if comparison.factor == view.name]
    return asked or [
        term for term in analysis.terms if term.factor == view.name and not term.held_at_in_words
    ]


def q_values_in(analysis: Analysis, view: View) -> dict[str, dict[Comparison, float]]:
    """Return, by outcome, the q-value of each of a view's comparisons that has one."""
    q_values: dict[str, dict[Comparison, float]] = {}
    for comparison in comparisons_in(analysis, view):
        for outcome, q_value in results_of(analysis, comparison)["q_value"].dropna().items():
            q_values.setdefault(outcome, {})[comparison] = q_value
    return q_values


# The figures of groups


def main_view(analysis: Analysis) -> View | None:
    """Return the view of the main figure: the question's interaction, or else its first covariate."""
    factors = analysis.regressors.question_factors
    if factors:
        name, covariates = next(iter(factors.items()))
        interaction = axis_and_line_covariates(covariates)
        # A folder of an earlier release has no curves for an interaction.
        if interaction and name in set(analysis.curves["covariate"]):
            return View(name, *interaction)
    return _main_covariate_view(analysis.study)


def _main_covariate_view(study: Study) -> View | None:
    """Return the view of the question's first covariate.

    Where the config names no question, a numeric covariate of donors, such as age, is passed over if there
    is any other kind of covariate.
    """
    preferred = [
        covariate
        for covariate in study.question_covariates
        if study.question or covariate.levels or covariate.varies_by != "donor"
    ]
    candidates = preferred or study.question_covariates
    return View(candidates[0].column, candidates[0]) if candidates else None


def page_shape(analysis: Analysis, view: View) -> tuple[int, int]:
    """Return the most rows of panels on a page of the figure of groups, and the most panels in a row."""
    levels = len(view.along.levels)
    strips = levels * (len(view.by.levels) if view.by else 1)  # of points, in a panel
    pairs = len(view.along.pairs)

    if strips > 8 or pairs > MANY_PAIRS:
        across = 1
    elif strips > 3:
        across = 2
    else:
        across = 3

    # The brackets of many pairs take the room of some rows.
    if pairs > MANY_PAIRS:
        down = 2
    elif pairs > 3:
        down = 4
    else:
        down = 6 if across == 2 and levels < 7 else 5
    return down, ACROSS_IN_TWO_COLUMNS[across] if is_double_width(analysis.config) else across


def group_pages(analysis: Analysis, view: View) -> list[list[str]]:
    """Return the outcomes on each page of the figure of groups.

    The significant ones come first, as in the paragraph: lineages, and then the largest changes. The nearly
    significant ones follow by their q-values, and then the rest in their own order.
    """
    q_values = q_values_in(analysis, view)
    smallest_q = {outcome: min(by_comparison.values()) for outcome, by_comparison in q_values.items()}
    curves = analysis.curves[analysis.curves["covariate"] == view.name]
    root_shares = (expit(curves["estimate"]) ** 0.5).groupby(curves["outcome"])
    effect_sizes = (root_shares.max() - root_shares.min()).fillna(0)  # as in `Finding.effect_size`

    def rank(outcome: Outcome) -> tuple[float, float]:
        q_value = smallest_q.get(outcome.name, 1.0)
        if q_value >= analysis.fdr:
            return min(q_value, BORDERLINE * analysis.fdr), 0
        is_lineage = outcome.parent == ALL_CELLS and len(outcome.labels) > 1
        return -1 if is_lineage else 0, -effect_sizes.get(outcome.name, 0)

    names = [outcome.name for outcome in sorted(analysis.outcomes, key=rank)]
    per_page = math.prod(page_shape(analysis, view))
    return [names[start : start + per_page] for start in range(0, len(names), per_page)]


def group_figures(analysis: Analysis) -> dict[str, tuple[View, int]]:
    """Return the view and the page of each figure of groups, by file name.

    The question gets all of its pages, of which `groups` is the first. Any other covariate gets only one.
    """
    main = main_view(analysis)
    if main is None:
        return {}
    covariates = analysis.study.covariates
    stems = file_stems([covariate.column for covariate in covariates])
    views = {main.name: main}
    views |= {covariate.column: View(covariate.column, covariate) for covariate in covariates}

    figures = {}
    for name, view in views.items():
        is_of_question = view in (main, _main_covariate_view(analysis.study))
        page_count = len(group_pages(analysis, view)) if is_of_question else 1
        for page in range(1, page_count + 1):
            is_first = view == main and page == 1
            stem = "groups" if is_first else f"more_groups/{stems.get(name, 'interaction')}_{page}"
            figures[stem] = view, page
    return figures


def region_figures(region_fits: Analysis) -> dict[str, tuple[View, int]]:
    """Return the view and the page of each figure of the regions' shares by group, by file name.

    `region_fits` is the analysis that fits each region of neighbourhoods as if it were a cell type.
    """
    figures = group_figures(region_fits).values()
    return {f"regions_{number}": figure for number, figure in enumerate(figures, start=1)}


# Trees of lineages, and maps of neighbourhoods


def question_terms(analysis: Analysis) -> list[str]:
    return [comparison.term for comparison in analysis.question]


def tree_figures(analysis: Analysis) -> dict[str, str]:
    """Return the term that each tree is coloured by, by file name."""
    terms = [] if analysis.lineages.empty else question_terms(analysis)[:FOREST_PANELS]
    return {f"lineages/tree_{stem}": term for term, stem in file_stems(terms).items()}


def map_terms(analysis: Analysis) -> list[str]:
    """Return the question's terms that have an effect for each cell. Those with a region come first."""
    with_cell_effects = set(analysis.cell_effects["term"].unique())
    with_regions = set(analysis.regions["term"])
    terms = [term for term in question_terms(analysis) if term in with_cell_effects]
    return sorted(terms, key=lambda term: term not in with_regions)


def map_figures(analysis: Analysis) -> dict[str, str]:
    """Return each term that is mapped, by the end of its files' names."""
    return {stem: term for term, stem in file_stems(map_terms(analysis)[:FOREST_PANELS]).items()}
