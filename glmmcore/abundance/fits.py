"""From a prepared study to its `Analysis`. Start at `fit_study`."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.columns import as_table
from glmmcore.abundance.comparisons_table import with_rows_of_outcomes
from glmmcore.abundance.composition_tests import CompositionTests
from glmmcore.abundance.config import Config
from glmmcore.abundance.confounders.refits import confounder_warnings
from glmmcore.abundance.remarks import distinct_codes
from glmmcore.abundance.study import Study
from glmmcore.abundance.subgroups import Subgroups
from glmmcore.abundance.tabulate import Tables
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.outcomes import Outcome, resolve_outcomes, tree_outcomes
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.errors import ConfigError
from glmmcore.reading.text.values import listed


def fit_study(study: Study, settings: Config, threads: int = 1, processes: int = 1) -> Analysis:
    """The analysis of the user's outcomes, of the tree's nodes, and of the compositions that they make.

    `settings` are the keys of the config that bear on the fits. The check for confounders and the tests of
    compositions are skipped if the study has no covariates, or no numbers of cells.
    """
    outcomes = resolve_outcomes(study, settings["outcomes"])
    nodes = tree_outcomes(study)
    model = study_model(study, settings, threads)
    asked = question(model.regressors, settings["contrasts"])
    subgroups = Subgroups(study, model, asked, settings) if study.by else None

    analysis = fit_outcomes(study, model, outcomes, settings, subgroups, processes)
    if nodes == outcomes:  # as gates are, by default
        analysis = replace(analysis, nodes=analysis)
    elif nodes:
        node_analysis = fit_outcomes(study, model, nodes, settings, subgroups, processes)
        analysis = replace(analysis, nodes=with_rows_of_outcomes(node_analysis, analysis))
    if not (study.covariates and study.has_cell_counts):
        return analysis

    warnings = confounder_warnings(analysis, model, processes)
    analysis = replace(analysis, design_warnings=[*warnings, *analysis.design_warnings])

    comparisons = [*terms(model.regressors, settings["contrasts"]), *asked]
    composition_tests = CompositionTests(study, model, outcomes, nodes, comparisons, processes)
    analysis = replace(analysis, overall=composition_tests.overall())
    analysis = _with_fold_changes(analysis, composition_tests)
    if analysis.nodes:
        analysis = _with_followers(analysis, analysis.nodes, composition_tests)
    return analysis


def study_model(study: Study, settings: Config, threads: int = 1) -> Model:
    """The model that the settings ask for. One that no outcome could be fitted with is refused."""
    Regressors(study, settings["interactions"]).check()
    model = Model(study, settings["interactions"], settings["slopes"], settings["errors"], threads)
    for name, count in Counter([*model.names.values(), *settings["contrasts"]]).items():
        if count > 1:
            raise ConfigError(
                f"Two terms or contrasts would be called {name!r}. Rename a column or contrast."
            )
    return model


def fit_outcomes(
    study: Study,
    model: Model,
    outcomes: list[Outcome],
    settings: Config,
    subgroups: Subgroups | None = None,
    processes: int = 1,
) -> Analysis:
    """The analysis of these outcomes, whose variances are moderated and p-values adjusted together."""
    tables = Tables(model, outcomes, settings["contrasts"], processes)
    rows = tables.comparisons().assign(subgroup="", p_heterogeneity=np.nan)
    if subgroups:
        rows = subgroups.add_to(rows, CellCounts(model, outcomes), processes)
    estimates, estimate_codes = tables.estimates()
    return Analysis(
        study,
        outcomes,
        settings["interactions"],
        settings["contrasts"],
        estimates=estimates,
        tests=tables.tests(),
        effects=tables.effects(),
        influence=tables.influence(),
        curves=tables.curves(),
        groups=tables.groups(),
        pairs=tables.pairs(),
        comparison_rows=_named_table(rows.assign(made_room_for=""), outcomes, "comparison_rows"),
        errors=settings["errors"],
        fdr=settings["fdr"],
        leave_one_out=settings["leave_one_out"],
        design_warnings=subgroups.warnings() if subgroups else [],
        reason_codes=sorted(estimate_codes | distinct_codes(rows["codes"])),
        slopes=settings["slopes"],
        uses_laplace=bool(tables.details.uses_laplace.any()),
        is_widened=bool(tables.details.is_widened.any()),
    )


def _named_table(rows: pd.DataFrame, outcomes: Sequence[Outcome], table_name: str) -> pd.DataFrame:
    """The rows as the table of that name, with each outcome's name in place of its position."""
    return as_table(rows.assign(outcome=[outcomes[index].name for index in rows["outcome"]]), table_name)


def _with_fold_changes(analysis: Analysis, composition_tests: CompositionTests) -> Analysis:
    """The analysis with the fold changes of its terms and its question, and any warning about them."""
    term_rows = composition_tests.fold_changes(analysis.terms)
    term_rows["term"] = [analysis.terms[position].term for position in term_rows["comparison"]]
    question_rows = composition_tests.fold_changes(analysis.question)
    warnings = []
    if labels := _labels_without_majority(question_rows, analysis.question):
        warnings.append(
            f"Fold changes assume that most cell types do not change. For {listed(labels)}, the data "
            "speak against that: no clear majority of the types move together. Read them only as "
            "changes of one type against another, or name a type that you know to be stable as the "
            "`reference` of the `outcomes`."
        )
    return replace(
        analysis,
        fold_changes=_named_table(term_rows, analysis.outcomes, "fold_changes"),
        comparison_folds=_named_table(question_rows, analysis.outcomes, "comparison_folds"),
        fit_warnings=warnings,
        reason_codes=sorted({*analysis.reason_codes, *distinct_codes(term_rows["codes"])}),
    )


def _labels_without_majority(fold_rows: pd.DataFrame, comparisons: Sequence[Comparison]) -> list[str]:
    """The labels of the comparisons in which no clear majority of the types move together."""
    return [
        comparisons[position].label
        for position, rows in fold_rows.groupby("comparison")
        if reasons.NO_MAJORITY.code in distinct_codes(rows["codes"])
    ]


def _with_followers(analysis: Analysis, nodes: Analysis, composition_tests: CompositionTests) -> Analysis:
    """The analysis, with each node marked whose change may only reflect a sibling's.

    The marks for the model's terms go in `followers`, and those for the question in the nodes' own rows.
    """
    followers = []
    significant_rows = nodes.effect_rows[nodes.effect_rows["q_value"] < analysis.fdr]
    for term in analysis.terms:
        significant_nodes = set(significant_rows.loc[significant_rows["term"] == term.term, "outcome"])
        for name, leaders in composition_tests.followers(term, significant_nodes).items():
            followers.append([name, term.term, *leaders])

    rows = nodes.comparison_rows.copy()
    for position, comparison in enumerate(analysis.question):
        in_comparison = (rows["comparison"] == position) & (rows["subgroup"] == "")
        significant_nodes = set(rows.loc[in_comparison & (rows["q_value"] < analysis.fdr), "outcome"])
        for name, leaders in composition_tests.followers(comparison, significant_nodes).items():
            rows.loc[in_comparison & (rows["outcome"] == name), "made_room_for"] = json.dumps(leaders)
    return replace(analysis, followers=followers, nodes=replace(nodes, comparison_rows=rows))
