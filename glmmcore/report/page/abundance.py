"""The abundance report: what its template is given."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import SIGNIFICANCE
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
from glmmcore.files import StrPath, write_text
from glmmcore.reading.sources import without_secrets
from glmmcore.reading.text.spelling import counted
from glmmcore.report.figures.layout import (
    FOREST_PANELS,
    group_figures,
    group_pages,
    outcome_stems,
    region_figures,
    state_figures,
    tree_figures,
    with_own_figures,
)
from glmmcore.report.page.render import TEMPLATES, write_page
from glmmcore.report.prose import results, sentences, states, trust, wording
from glmmcore.report.prose.comparisons import label_of, term_names
from glmmcore.report.prose.findings import Finding, Findings
from glmmcore.report.prose.methods import errors_sentence, methods_paragraph, references

HEADLINES = 3  # findings at the top of the page


def write_texts(analysis: Analysis, config: Config, folder: StrPath) -> None:
    """The two paragraphs, and the lines with which a run ends."""
    findings = Findings(analysis)
    methods = methods_paragraph(findings, config)
    write_text(Path(folder, "results.txt"), results.results_paragraph(findings) + "\n")
    write_text(Path(folder, "methods.txt"), "\n\n".join([methods, *references(methods)]) + "\n")
    write_text(Path(folder, "summary.txt"), results.summary(findings))


def write_report(
    analysis: Analysis,
    spread: pd.DataFrame,
    config: Config,
    figures: StrPath,
    path: StrPath,
    processes: int = 1,
) -> None:
    study, findings = analysis.study, Findings(analysis)
    methods = methods_paragraph(findings, config)
    write_page(
        path,
        TEMPLATES / "abundance.html",
        processes,
        study=study,
        question=results.question(analysis),
        design=sentences.design(analysis),
        answer=results.answer(findings, HEADLINES),
        findings=findings,
        words=wording,
        fit_warnings=analysis.fit_warnings,
        errors=errors_sentence(analysis),
        errors_key=analysis.errors,
        error_name=wording.ERROR_NAMES[analysis.errors],
        fold_changes=_in_order(findings.fold_changes.values()),
        nested=SAMPLE in study.cells,
        is_of_parents=analysis.is_of_parents,
        overlap=OVERLAP in study.cells,
        smallest=study.donors.loc[study.donors["kept"], "cells_used"].min(),
        level=SIGNIFICANCE,
        fdr=analysis.fdr,
        label_of=label_of,
        term_names=term_names(analysis),
        terms={term.term: term for term in analysis.terms},
        asked={comparison.term: comparison for comparison in analysis.question},
        of_states=analysis.of_states,
        stems=outcome_stems([outcome.name for outcome in analysis.outcomes]),
        drawn=with_own_figures(analysis.with_config(config)),
        sections=_sections(findings, spread),
        outliers=trust.outlier_sentences(findings),
        hiding=trust.hiding(findings),
        of_donors=sentences.of_donors(findings),
        results=results.results_paragraph(findings),
        group_figures=[
            (name, *each, len(group_pages(analysis, each[0])))
            for name, each in group_figures(analysis).items()
        ],
        trees=tree_figures(analysis),
        warnings=analysis.study_warnings,
        states=analysis.states,
        maps=state_figures(analysis),
        regions=[
            (row, finding, states.region_sentence(row, finding))
            for row, finding in states.described_regions(analysis)
        ],
        region_figures=region_figures(analysis.states.fitted)
        if analysis.states and analysis.states.fitted
        else {},
        overall=list(analysis.overall.itertuples()),
        lineages=_in_order(findings.of_lineages),
        groups=list(analysis.groups.itertuples()),
        names={each.column: each.name for each in study.covariates}
        | {
            ":".join(each): " × ".join(analysis.covariate(name).name for name in each)
            for each in analysis.interactions
        },
        remarks=lambda rows: ["Remarks"] if any(row.reason for row in rows) else [],
        ratios=_in_order(findings.of_types) if study.has_labels else [],
        adjusted_for=_in_order(findings.adjusted_for),
        subgroups=sorted(findings.of_subgroups, key=lambda row: np.nan_to_num(row.p_heterogeneity, nan=2)),
        tests=list(_by_evidence(analysis.tests).itertuples()),
        coding=[(covariate, _groups(study, covariate)) for covariate in study.covariates],
        batches={name: study.cells[batch_column(name)].nunique() for name in study.batches},
        slopes=analysis.slopes,
        dropped=list(study.donors[~study.donors["kept"]].itertuples()),
        trimmed=list(_trimmed(study).itertuples()),
        printed=_printed(analysis),
        has_atlas_donors=set(study.donors["donor"]) <= set(atlas_donors()["donor_id"]),
        forest_panels=FOREST_PANELS,
        figures=Path(figures),
        draw=config.get("subsample"),
        methods=methods,
        references=references(methods),
        config=yaml.safe_dump(
            without_secrets(config | {"outcomes": [each or "all" for each in config["outcomes"]]}),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
        ),
    )


def _in_order(findings: Iterable[Finding]) -> list[Finding]:
    """The strongest evidence first."""
    return sorted(findings, key=lambda each: np.nan_to_num([each.q_value, each.p_value], nan=2).tolist())


def _by_evidence(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["q_value", "p_value"], kind="stable")


def _by_outcome(table: pd.DataFrame) -> dict[str, list[Any]]:
    rows = defaultdict(list)
    for row in table.itertuples():
        rows[row.outcome].append(row)
    return rows


def _sections(findings: Findings, spread: pd.DataFrame) -> list[dict[str, Any]]:
    analysis, asked = findings.analysis, defaultdict(list)
    for each in findings.of_types:
        asked[each.outcome].append(each)
    values, sections = analysis.estimates[["outcome", "term", "estimate", "se"]], []
    influences, spreads = (
        _by_outcome(each.merge(values, on=["outcome", "term"])) for each in (analysis.influence, spread)
    )
    estimates, donors = _by_outcome(analysis.estimates), analysis.regressors.rows[DONOR]
    for outcome in analysis.outcomes:
        rows, (events, others) = estimates[outcome.name], analysis.regressors.count(outcome)
        section = {
            "outcome": outcome,
            "cells": events.sum(),
            "base": events.sum() + others.sum(),
            "donors": donors[events > 0].nunique(),
            "failure": None if outcome.name in analysis.fitted else rows[0].reason,
            "found": sum(each.is_clear for each in asked[outcome.name]),
            "findings": asked[outcome.name],
            "estimates": rows,
            "has_paper_errors": not all(math.isnan(row.se_normal) for row in rows),
            "influence": influences[outcome.name],
            "spread": spreads[outcome.name],
        }
        sections.append(section)
    return sections


def _groups(study: Study, covariate: Covariate) -> dict[str, str]:
    """How many donors, samples or cells stand behind each level."""
    if not covariate.levels:
        return {}
    cells, unit = study.cells, covariate.varies_by
    if unit == "cell":
        sizes = cells.groupby(covariate.column, observed=False)[COUNT].sum()
    else:
        sizes = cells.drop_duplicates([DONOR] if unit == "donor" else unit_columns(cells))[covariate.column]
        sizes = sizes.value_counts(sort=False)
    return {level: counted(size, unit) for level, size in sizes.items()}


def _trimmed(study: Study) -> pd.DataFrame:
    """Cells that were left out although their donor stayed, or that have no donor."""
    gone = study.donors.loc[~study.donors["kept"], "donor"]
    return study.exclusions[~study.exclusions["donor"].isin(gone)]


def _printed(analysis: Analysis) -> dict[str, dict[str, float]] | None:
    """The paper's table, where this is the paper's model on the paper's donors."""
    printed, atlas, study = printed_estimates(), atlas_donors(), analysis.study
    complete = atlas.loc[(atlas != "unknown").all(axis=1), "donor_id"]
    same = (
        [(outcome.labels, outcome.base_values) for outcome in analysis.outcomes] == [(["Immune"], [])]
        and set(analysis.estimates["term"]) - set(analysis.contrasts) == set(printed.index)
        and {each.column: each.type for each in study.covariates}
        == {"donor_age": "standardised", "parity": "numeric", "brca_status": "categorical"}
        and set(study.donors.loc[study.donors["kept"], "donor"]) == set(complete)
    )
    return printed.to_dict("index") if same else None
