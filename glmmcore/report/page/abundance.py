"""The abundance report: what its template is given."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.config import Config, settings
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
from glmmcore.report.figures.layout import (
    FOREST_PANELS,
    group_figures,
    group_pages,
    outcome_stems,
    with_own_figures,
)
from glmmcore.report.page.render import TEMPLATES, write_page
from glmmcore.report.prose.headlines import HEADLINES, by_evidence, headlines, odds_ratios
from glmmcore.report.prose.methods import errors_sentence, methods_paragraph, references
from glmmcore.report.prose.results import results_paragraph
from glmmcore.report.prose.shares import detectable, shares_behind
from glmmcore.report.prose.trust import Trust
from glmmcore.report.prose.wording import ERROR_NAMES, finding, term_labels


def write_report(
    analysis: Analysis,
    spread: pd.DataFrame,
    config: Config,
    figures: StrPath,
    path: StrPath,
    processes: int = 1,
) -> None:
    study, labels, ratios, trust = (
        analysis.study,
        term_labels(analysis),
        odds_ratios(analysis),
        Trust(analysis),
    )
    stems = outcome_stems([outcome.name for outcome in analysis.outcomes])
    sections = _sections(analysis, trust, spread)
    is_short = len(stems) == 1 or len(ratios) <= HEADLINES
    listed, left_off = (ratios, 0) if is_short else headlines(ratios, HEADLINES)
    methods = methods_paragraph(analysis, config, trust)
    # Elsewhere the one pair is a term of the model, and is listed already.
    with_pairs = {each.column for each in study.covariates if len(each.levels) > 2}.union(
        *analysis.interactions
    )
    write_page(
        path,
        TEMPLATES / "abundance.html",
        processes,
        study=study,
        warnings=analysis.warnings,
        errors=errors_sentence(analysis),
        errors_key=analysis.errors,
        error_name=ERROR_NAMES[analysis.errors],
        fold_changes=list(by_evidence(analysis.fold_changes).itertuples()),
        nested=SAMPLE in study.cells,
        is_of_parents=analysis.is_of_parents,
        overlap=OVERLAP in study.cells,
        smallest=study.donors.loc[study.donors["kept"], "cells_used"].min(),
        labels=labels,
        level=SIGNIFICANCE,
        stems=stems,
        drawn=with_own_figures(analysis, **settings.for_figures(config)),
        sections=sections,
        headlines=_sentences(analysis, trust, listed.itertuples()),
        left_off=left_off,
        trust=trust,
        results=results_paragraph(analysis, trust),
        shares_behind=lambda row: shares_behind(analysis, row.outcome, row.term),
        detectable=lambda row: math.nan if row.q_value < SIGNIFICANCE else detectable(row),
        group_figures=[
            (name, *each, len(group_pages(analysis, each[0])))
            for name, each in group_figures(analysis).items()
        ],
        groups=list(analysis.groups.itertuples()),
        pairs=list(by_evidence(analysis.pairs[analysis.pairs["covariate"].isin(with_pairs)]).itertuples()),
        names={each.column: each.name for each in study.covariates},
        remarks=lambda rows: ["Remarks"] if any(row.reason for row in rows) else [],
        tally=_tally(ratios, labels),
        ratios=list(ratios.itertuples()),
        tests=list(by_evidence(analysis.tests).itertuples()),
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


def _sentences(analysis: Analysis, trust: Trust, rows: Iterable[Any]) -> list[tuple[Any, str, str]]:
    return [(row, finding(analysis, row), trust.sentence(row)) for row in rows]


def _by_outcome(table: pd.DataFrame) -> dict[str, list[Any]]:
    rows = defaultdict(list)
    for row in table.itertuples():
        rows[row.outcome].append(row)
    return rows


def _sections(analysis: Analysis, trust: Trust, spread: pd.DataFrame) -> list[dict[str, Any]]:
    values, sections = analysis.estimates[["outcome", "term", "estimate", "se"]], []
    influences, spreads = (
        _by_outcome(each.merge(values, on=["outcome", "term"])) for each in (analysis.influence, spread)
    )
    estimates, donors = _by_outcome(analysis.estimates), analysis.regressors.rows[DONOR]
    for outcome in analysis.outcomes:
        rows, (events, others) = estimates[outcome.name], analysis.regressors.count(outcome)
        ratios = [row for row in rows if row.term in analysis.effect_names]
        section = {
            "outcome": outcome,
            "cells": events.sum(),
            "base": events.sum() + others.sum(),
            "donors": donors[events > 0].nunique(),
            "failure": None if outcome.name in analysis.fitted else rows[0].reason,
            "found": sum(row.q_value < SIGNIFICANCE for row in ratios),
            "findings": _sentences(analysis, trust, ratios),
            "estimates": rows,
            "has_paper_errors": not all(math.isnan(row.se_normal) for row in rows),
            "influence": influences[outcome.name],
            "spread": spreads[outcome.name],
        }
        sections.append(section)
    return sections


def _tally(ratios: pd.DataFrame, labels: dict[str, str]) -> list[dict[str, Any]]:
    tally = []
    for term in labels:
        rows = ratios[ratios["term"] == term]
        clear = rows[rows["q_value"] < SIGNIFICANCE]
        counts = {"higher": (clear["estimate"] > 0).sum(), "lower": (clear["estimate"] < 0).sum()}
        counts |= {"changed": rows["changed"].sum(), "only_share": (~clear["changed"]).sum()}
        counts["detectable"] = (
            pd.Series([detectable(row) for row in rows.itertuples()]).dropna().median()
            if rows["se"].count()
            else math.nan
        )
        tally.append(
            {"label": labels[term], "tested": rows["p_value"].count(), "found": len(clear), **counts}
        )
    return tally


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
    return {level: f"{size:,} {unit}{'s' * (size != 1)}" for level, size in sizes.items()}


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
