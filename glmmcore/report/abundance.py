"""The abundance report: what its template is given."""

from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.outcomes import Outcome
from glmmcore.abundance.prepare.stand_in import atlas_donors, printed_estimates
from glmmcore.abundance.study import COUNT, DONOR, SAMPLE, Covariate, Study, batch_column, unit_columns
from glmmcore.files import StrPath
from glmmcore.reading.sources import Source, is_address
from glmmcore.report.layout import FOREST_PANELS, outcome_stems
from glmmcore.report.methods import errors_sentence, methods_paragraph
from glmmcore.report.page import TEMPLATES, write_page
from glmmcore.report.wording import ERROR_NAMES, LEVEL, finding, term_labels

# The page opens with at most this many sentences.
HEADLINES = 10


def write_report(
    analysis: Analysis, spread: pd.DataFrame, config: Config, figures: StrPath, path: StrPath
) -> None:
    study, labels = analysis.study, term_labels(analysis)
    ratios = analysis.estimates[analysis.estimates["term"].isin(list(labels))]
    stems = outcome_stems([outcome.name for outcome in analysis.outcomes])
    sections = [_section(analysis, outcome, spread) for outcome in analysis.outcomes]
    changed = {key for key, row in analysis._fold_change_of.items() if row.q_value < LEVEL}
    ratios = ratios.assign(
        changed=[key in changed for key in zip(ratios["outcome"], ratios["term"], strict=True)]
    )
    headlines = ratios
    if len(stems) > 1 and len(ratios) > HEADLINES:
        headlines = ratios[(ratios["q_value"] < LEVEL) | ratios["changed"]]
        headlines = headlines.sort_values(["changed", "p_value"], ascending=[False, True], kind="stable")
        # Each term's strongest first, so that one dominant term does not crowd out the others.
        ranks = headlines.groupby("term").cumcount().sort_values(kind="stable")
        headlines = headlines[headlines.index.isin(ranks.index[:HEADLINES])]
    write_page(
        path,
        TEMPLATES / "abundance.html",
        study=study,
        warnings=analysis.warnings,
        errors=errors_sentence(analysis),
        error_name=ERROR_NAMES[analysis.errors],
        fold_changes=list(analysis.fold_changes.itertuples()),
        nested=SAMPLE in study.cells,
        smallest=study.donors.loc[study.donors["kept"], "cells_used"].min(),
        labels=labels,
        level=LEVEL,
        stems=stems,
        sections=sections,
        headlines=[(row, finding(analysis, row)) for row in headlines.itertuples()],
        remarks=lambda rows: ["Remarks"] if any(row.reason for row in rows) else [],
        tally=_tally(ratios, labels),
        ratios=list(ratios.itertuples()),
        tests=list(analysis.tests.itertuples()),
        top_donor={(row.outcome, row.term): row for row in analysis.influence[::-1].itertuples()},
        coding=[(covariate, _groups(study, covariate)) for covariate in study.covariates],
        batches={name: study.cells[batch_column(name)].nunique() for name in study.batches},
        slopes=analysis.slopes,
        dropped=list(study.donors[~study.donors["kept"]].itertuples()),
        trimmed=list(_trimmed(study).itertuples()),
        printed=_printed(analysis),
        forest_panels=FOREST_PANELS,
        figures=Path(figures),
        draw=config.get("subsample"),
        methods=methods_paragraph(analysis, config),
        config=yaml.safe_dump(
            _without_secrets(config | {"outcomes": [each or "all" for each in config["outcomes"]]}),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
        ),
    )


def _section(analysis: Analysis, outcome: Outcome, spread: pd.DataFrame) -> dict[str, Any]:
    estimates, influence, spread = (
        table[table["outcome"] == outcome.name] for table in (analysis.estimates, analysis.influence, spread)
    )
    events, others = analysis.regressors.count(outcome)
    ratios = estimates[estimates["term"].isin(analysis.effect_names)]
    return {
        "outcome": outcome,
        "cells": events.sum(),
        "base": events.sum() + others.sum(),
        "donors": analysis.regressors.rows.loc[events > 0, DONOR].nunique(),
        "failure": None if outcome.name in analysis.fitted else estimates["reason"].iloc[0],
        "found": (ratios["q_value"] < LEVEL).sum(),
        "findings": [(row, finding(analysis, row)) for row in ratios.itertuples()],
        "estimates": list(estimates.itertuples()),
        "has_paper_errors": estimates["se_normal"].notna().any(),
        "influence": list(influence.merge(estimates[["term", "estimate", "se"]], on="term").itertuples()),
        "spread": list(spread.merge(estimates[["term", "estimate", "se"]], on="term").itertuples()),
    }


def _tally(ratios: pd.DataFrame, labels: dict[str, str]) -> list[dict[str, Any]]:
    tally = []
    for term, rows in ratios.groupby("term", sort=False):
        clear = rows[rows["q_value"] < LEVEL]
        counts = {"higher": (clear["estimate"] > 0).sum(), "lower": (clear["estimate"] < 0).sum()}
        counts |= {"changed": rows["changed"].sum(), "only_share": (~clear["changed"]).sum()}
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


def _without_secrets(value: Any) -> Any:
    """An address may carry a password or a signature, and the page is made to be passed on."""
    if isinstance(value, dict):
        return {key: _without_secrets(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_without_secrets(each) for each in value]
    return Source(value).name if isinstance(value, str) and is_address(value) else value
