"""The report's HTML page. This module gathers the values that `templates/abundance.html` shows.

That template includes one for each part of the page, and they all see all of the values.
"""

import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
import yaml
from markupsafe import Markup, escape

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.composition import OUTLIER_DISTANCE
from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import BORDERLINE, SIGNIFICANCE
from glmmcore.abundance.prepare.stand_in import atlas_donors, printed_estimates
from glmmcore.abundance.study import (
    COUNT,
    DONOR,
    OVERLAP,
    SAMPLE,
    Covariate,
    Study,
    batch_column,
    unit_columns,
)
from glmmcore.files import StrPath
from glmmcore.reading.sources import without_secrets
from glmmcore.reading.text.spelling import counted, joined
from glmmcore.report.figures import layout
from glmmcore.report.findings import Finding, Findings
from glmmcore.report.page.genes import genes_section
from glmmcore.report.page.outcomes import outcome_sections, outcomes_of_nodes
from glmmcore.report.page.render import TEMPLATES, write_page
from glmmcore.report.page.strip import strip_plot
from glmmcore.report.prose import cautions, results, states, wording
from glmmcore.report.prose.methods import methods_paragraph, standard_errors_sentence
from glmmcore.report.prose.references import references
from glmmcore.report.prose.sentences import Sentences, statistics

LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "snakemake")  # whose versions the page gives
# The labels of the terms in the table of Gao, Mo and Lyu. Its one other row is the donor variance.
PAPER_TERMS = {
    "Intercept": "intercept",
    "donor_age": "age, per SD",
    "parity": "parity",
    "brca_status[T.BRCA1]": "BRCA1",
    "brca_status[T.BRCA2]": "BRCA2",
}
MISSING_SORTS_AS = 2  # above any p-value, so that rows without one come last

Values = dict[str, Any]  # by their names in the templates


def write_page_of(
    analysis: Analysis,
    figures: StrPath,
    path: StrPath,
    spread: pd.DataFrame | None = None,
    processes: int = 1,
) -> None:
    """Write the page, given the folder of its figures.

    `spread` is the workflow's table of how the estimates vary over subsamples. Without it the page is taken
    to be a notebook's, which has no folder of results, and so it names no other file.
    """
    findings = Findings(analysis)
    write_page(
        path,
        TEMPLATES / "abundance.html",
        processes,
        has_folder=spread is not None,
        sections=outcome_sections(findings, spread),
        genes=genes_section(analysis, Path(figures)),
        **_about_the_analysis(analysis),
        **_paragraphs(findings),
        **_names(analysis),
        **_functions(findings),
        **_result_tables(findings),
        **_figures(analysis, Path(figures)),
        **_cohort(analysis.study),
    )


def _about_the_analysis(analysis: Analysis) -> Values:
    """Return the settings and thresholds that the page's text quotes, or that decide what it shows."""
    return {
        "study": analysis.study,
        "states": analysis.states,
        "has_shares": analysis.has_shares,
        "slopes": analysis.slopes,
        "subsample": analysis.config.get("subsample"),
        "significance": SIGNIFICANCE,
        "fdr": analysis.fdr,
        "borderline_q": BORDERLINE * analysis.fdr,
        "se_setting": analysis.errors,
        "se_name": wording.STANDARD_ERROR_NAMES[analysis.errors],
        "outlier_count": int(analysis.samples["outlier"].sum()),
        "outlier_distance": OUTLIER_DISTANCE,
        "software": {"Python": python_version()} | {name: version(name) for name in LIBRARIES},
        "config": _config_text(analysis.config),
    }


def _paragraphs(findings: Findings) -> Values:
    """Return the page's title, and the paragraphs, warnings and cautions."""
    analysis = findings.analysis
    methods = methods_paragraph(findings)
    return {
        "page_title": results.page_title(findings),
        "results": results.results_paragraph(findings),
        "methods": methods,
        "references": references(methods),
        "warnings": list(map(_backticks_as_code, analysis.study_warnings + analysis.name_warnings)),
        "cautions": list(map(_backticks_as_code, cautions.cautions(findings))),
        "fit_warnings": list(map(_backticks_as_code, analysis.fit_warnings)),
        "standard_errors_sentence": standard_errors_sentence(analysis),
        "refits_note": cautions.refits_note(findings),
    }


def _names(analysis: Analysis) -> Values:
    """Return the look-ups from a name in the tables to its words, its comparison or its place on the page."""
    stems = layout.file_stems([outcome.name for outcome in analysis.outcomes])
    node_stems = {node: stems[outcome] for node, outcome in outcomes_of_nodes(analysis).items()}
    return {
        "factor_names": _factor_names(analysis),
        "term_names": wording.term_names(analysis),
        "terms": {comparison.term: comparison for comparison in analysis.terms},
        "question_terms": {comparison.term: comparison for comparison in analysis.question},
        "stems": stems,  # of each outcome's files, and the id of its section
        "section_ids": stems | node_stems,
    }


def _functions(findings: Findings) -> Values:
    """Return the functions that the templates call."""
    analysis = findings.analysis
    writer = Sentences(analysis)
    return {
        "sentence_of": writer.of_finding,
        "label_of": writer.label,
        "name_of": analysis.names,
        "type_names": lambda labels: [analysis.names.of_type(label) for label in labels],
        "statistics": statistics,
        "stability": lambda finding: cautions.stability(finding, findings.donors),
        "joined": joined,
        "comparison_of_map": analysis.of_states,
        "strip_plot": lambda outcome: strip_plot(analysis, outcome),
        "remarks_heading": lambda rows: ["Remarks"] if any(row.reason for row in rows) else [],
    }


def _result_tables(findings: Findings) -> Values:
    """Return the rows of each table of results."""
    analysis = findings.analysis
    joint_tests = analysis.tests.sort_values(["q_value", "p_value"], kind="stable")
    subgroups = sorted(
        findings.of_subgroups,
        key=lambda finding: np.nan_to_num(finding.p_heterogeneity, nan=MISSING_SORTS_AS),
    )
    return {
        "findings": findings,
        "odds_ratios": _by_evidence(findings.of_types) if analysis.has_shares else [],
        "lineages": _by_evidence(findings.of_lineages),
        "fold_changes": _by_evidence(findings.fold_changes.values()),
        "adjusted_for": _by_evidence(findings.adjusted_for),
        "subgroups": subgroups,
        "overall": list(analysis.overall.itertuples()),
        "groups": list(analysis.groups.itertuples()),
        "joint_tests": list(joint_tests.itertuples()),
        "regions": states.regions_with_findings(analysis),
        "paper_table": _paper_table(analysis),
    }


def _figures(analysis: Analysis, folder: Path) -> Values:
    """Return the folder of the figures, and which figures it holds."""
    region_fits = analysis.states.fitted if analysis.states else None
    return {
        "figures": folder,
        "group_figures": [(name, view) for name, (view, _) in layout.group_figures(analysis).items()],
        "tree_figures": layout.tree_figures(analysis),
        "map_figures": layout.map_figures(analysis),
        "region_figures": layout.region_figures(region_fits) if region_fits else {},
        "outcomes_with_figures": layout.outcomes_with_figures(analysis),
        "forest_panels": layout.FOREST_PANELS,
    }


def _cohort(study: Study) -> Values:
    """Return who was analysed and who was left out, and how the covariates were coded."""
    is_kept = study.donors["kept"]
    dropped_donors = study.donors[~is_kept]
    # Cells whose donor stayed, or that have no donor.
    dropped_cells = study.exclusions[~study.exclusions["donor"].isin(dropped_donors["donor"])]
    return {
        "has_samples": SAMPLE in study.cells,
        "gates_overlap": OVERLAP in study.cells,
        "has_atlas_donors": set(study.donors["donor"]) <= set(atlas_donors()["donor_id"]),
        "smallest_donor_cells": study.donors.loc[is_kept, "cells_used"].min(),
        "dropped_donors": list(dropped_donors.itertuples()),
        "dropped_cells": list(dropped_cells.itertuples()),
        "covariates": [(covariate, _level_sizes(study, covariate)) for covariate in study.covariates],
        "batch_counts": {name: study.cells[batch_column(name)].nunique() for name in study.batches},
        "notes": list(map(_backticks_as_code, study.notes)),
    }


def _backticks_as_code(message: str) -> Markup:
    """Return a message as escaped HTML, with whatever it has between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))


def _config_text(config: Config) -> str:
    """Return the config as YAML, without any secrets, and with `(a table)` in place of a DataFrame."""
    shown = {key: "(a table)" if isinstance(value, pd.DataFrame) else value for key, value in config.items()}
    if "outcomes" in shown:
        shown["outcomes"] = [entry or "all" for entry in config["outcomes"]]
    return yaml.safe_dump(
        without_secrets(shown), sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _factor_names(analysis: Analysis) -> dict[str, str]:
    """Return the words for each covariate and interaction, by its name in the tables."""
    names = {
        covariate.column: analysis.names.of_covariate(covariate) for covariate in analysis.study.covariates
    }
    for columns in analysis.interactions:
        names[":".join(columns)] = " × ".join(names[column] for column in columns)
    return names


def _by_evidence(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings sorted by q-value, and then by p-value."""
    return sorted(
        findings,
        key=lambda finding: np.nan_to_num([finding.q_value, finding.p_value], nan=MISSING_SORTS_AS).tolist(),
    )


def _level_sizes(study: Study, covariate: Covariate) -> dict[str, str]:
    """Return, in words, how many donors, samples or cells each level has. A number has no levels."""
    if not covariate.levels:
        return {}
    cells = study.cells
    unit = covariate.varies_by
    if unit == "cell":
        sizes = cells.groupby(covariate.column, observed=False)[COUNT].sum()
    else:
        units = cells.drop_duplicates([DONOR] if unit == "donor" else unit_columns(cells))
        sizes = units[covariate.column].value_counts(sort=False)
    return {level: counted(size, unit) for level, size in sizes.items()}


def _paper_table(analysis: Analysis) -> dict[str, dict[str, Any]] | None:
    """Return the table that Gao, Mo and Lyu print, by term, if this is their model on their donors."""
    study = analysis.study
    printed = printed_estimates()
    atlas = atlas_donors()
    complete_donors = atlas.loc[(atlas != "unknown").all(axis=1), "donor_id"]
    paper_covariates = {"donor_age": "standardised", "parity": "numeric", "brca_status": "categorical"}
    is_paper_model = (
        [(outcome.labels, outcome.base_values) for outcome in analysis.outcomes] == [(["Immune"], [])]
        and set(analysis.estimates["term"]) - set(analysis.contrasts) == set(printed.index)
        and {covariate.column: covariate.type for covariate in study.covariates} == paper_covariates
        and set(study.donors.loc[study.donors["kept"], "donor"]) == set(complete_donors)
    )
    if not is_paper_model:
        return None
    labels = [PAPER_TERMS.get(term, "donor variance") for term in printed.index]
    return printed.assign(label=labels).to_dict("index")
