"""The folder of tables: CSV with every digit, LaTeX for a manuscript, and a workbook for its supplement."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.store import FORMAT
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath, write_csv, write_text
from glmmcore.report.export import latex
from glmmcore.report.prose import numbers
from glmmcore.report.prose.cautions import stability
from glmmcore.report.prose.findings import Findings
from glmmcore.report.prose.methods import errors_sentence
from glmmcore.report.prose.sentences import Sentences
from glmmcore.report.prose.wording import ERROR_NAMES, term_names
from glmmcore.version import __version__

# What each table holds, for the workbook's first sheet.
CONTENTS = {
    "comparisons": "The answer to the question: an odds ratio, p and q for each comparison and cell type.",
    "findings": "The question's clear and borderline changes, as odds ratios in round units and in words.",
    "overall": "Whether composition differs at all: among all cells, and within each lineage.",
    "lineages": "Each lineage, type or gate as a share of its parent, in log odds.",
    "estimates": "Each term of each cell type in log odds, with its error, 95% interval, p and q.",
    "groups": "Each type's mean share over the samples of a level, and the model's share with its interval.",
    "pairs": "Every pair of levels in log odds. The q-values are over all of a covariate's pairs and types.",
    "tests": "One test of all the levels of a factor, or all the terms of a curve, together.",
    "fold_changes": "Each cell type's natural-log fold change against the typical type.",
    "without_donor": "The estimates, p-values and q-values refitted without one donor.",
    "samples": "Each sample's distance from its group's composition, and whether it is an outlier.",
    "effects": "Each donor's random effect, in log odds.",
    "influence": "The donors that move each term most, by an approximation.",
    "donors": "Every donor that was read, and whether it was kept.",
    "exclusions": "The cells that were left out, and why.",
    "covariates": "How each covariate enters the model.",
    "subsample": "The spread of the estimates over subsamples, if cells were subsampled.",
}
OF_STATES = {
    "regions": "Connected sets of cells that changed in one direction, found without labels.",
    "neighbourhoods": "Each neighbourhood of similar cells in log odds, with its 95% interval, p and q.",
}


def _tables(findings: Findings) -> dict[str, pd.DataFrame]:
    analysis, study = findings.analysis, findings.analysis.study
    tables = {name: getattr(analysis, name) for name in CONTENTS if hasattr(analysis, name)}
    exclusions = study.exclusions[["donor", "sample", "reason", "cells"]]
    return tables | {
        "findings": _findings(findings),
        "exclusions": exclusions if study.has_total else exclusions.assign(cells=float("nan")),
        "covariates": _covariates(study),
    }


def _findings(findings: Findings) -> pd.DataFrame:
    if findings.analysis.names.given:  # a table keeps the data's own labels
        findings = Findings(findings.analysis.with_config({}))
    say = Sentences(findings.analysis)
    verdicts = {
        "clear": findings.leading + findings.others,
        "made room": findings.followers,
        "borderline": findings.borderline,
    }
    rows = [
        (
            *(finding.outcome, finding.comparison.term, finding.table, finding.comparison.label, verdict),
            *np.exp([finding.estimate, finding.lower, finding.upper]),
            *(finding.p_value, finding.q_value),
            *(stability(finding, findings.donors, "clear"), say.of_finding(finding)),
        )
        for verdict, of_verdict in verdicts.items()
        for finding in of_verdict
    ]
    columns = "outcome term table comparison verdict ratio lower upper p_value q_value donors sentence"
    return pd.DataFrame(rows, columns=columns.split())


def write_supplement(analysis: Analysis, spread: pd.DataFrame, path: StrPath) -> None:
    from glmmcore.report.export.workbook import write_workbook

    study = analysis.study
    notes = [("Warning", each) for each in analysis.warnings]
    if study.simulated:
        notes.append(("Note", "The cell labels are simulated."))
    if study.marker_based:
        notes.append(("Note", "The cell labels are marker-based."))
    notes += [("Errors", errors_sentence(analysis)), ("Made by", f"glmmcore {__version__}")]
    states = {name: getattr(analysis, name) for name in OF_STATES if analysis.states}
    notes = [*((name, OF_STATES[name]) for name in states), *notes]
    contents = pd.DataFrame([*CONTENTS.items(), *notes], columns=["sheet", "content"])
    write_workbook({"contents": contents, **_tables(Findings(analysis)), "subsample": spread, **states}, path)


def write_tables(analysis: Analysis, folder: StrPath) -> None:
    study, findings = analysis.study, Findings(analysis)
    for name, table in _tables(findings).items():
        write_csv(Path(folder, f"{name}.csv"), table)
    remark = " The cell labels are simulated." if study.simulated else ""
    remark += " The cell labels are marker-based." if study.marker_based else ""
    write_text(Path(folder, "estimates.tex"), _estimates(analysis, remark))
    write_text(Path(folder, "odds_ratios.tex"), _odds_ratios(analysis, remark))
    write_text(Path(folder, "cohort.tex"), _cohort(study, remark))
    record = {"format": FORMAT, "glmmcore": __version__, "simulated": study.simulated}
    record |= {"marker_based": study.marker_based, "errors": analysis.errors, "warnings": analysis.warnings}
    write_text(Path(folder, "record.json"), json.dumps(record, indent=1, ensure_ascii=False) + "\n")


def _covariates(study: Study) -> pd.DataFrame:
    rows = [
        {"covariate": each.column, "type": each.type, "varies_by": each.varies_by, "over": each.over}
        | ({"reference": each.levels[0]} if each.levels else {"centre": each.centre, "scale": each.scale})
        for each in study.covariates
    ]
    columns = ["covariate", "type", "varies_by", "centre", "scale", "over", "reference"]
    return pd.DataFrame(rows, columns=columns)


def _estimates(analysis: Analysis, remark: str) -> str:
    """The paper's table. Its three errors exist for one grouping level only."""
    name = ERROR_NAMES[analysis.errors]
    columns = {"estimate": "Estimate", "se": rf"SE$_{{\mathrm{{{name[:3]}}}}}$"}
    caption = f"REML estimates in log odds. {columns['se']} is the {name} standard error."
    if analysis.estimates["se_normal"].notna().any():
        columns |= {"se_empirical": "SE", "se_corrected": "SE$_C$", "se_normal": "SE$_N$"}
        caption += " SE, SE$_C$ and SE$_N$ are the empirical, corrected and normal errors of Gao, Mo and Lyu."
    names = term_names(analysis)
    rows = [
        [
            latex.escape(row["outcome"]),
            latex.escape(names.get(row["term"], row["term"])),
            *(_text(numbers.fixed(row[each])) for each in columns),
        ]
        for row in analysis.estimates.to_dict("records")
    ]
    return latex.table(
        ["Outcome", "Term", *columns.values()], rows, "ll" + "r" * len(columns), caption + remark
    )


def _odds_ratios(analysis: Analysis, remark: str) -> str:
    """The table of comparisons, without the columns that would say the same in every row."""
    table = analysis.comparisons
    with np.errstate(divide="ignore"):
        logs = np.log(table[["odds_ratio", "lower", "upper"]].to_numpy())
    names = {
        "Outcome": table["outcome"],
        "Share of": table["parent"].replace("", "all cells"),
        "Comparison": table["comparison"],
        "Subgroup": table["subgroup"].replace("", "all"),
    }
    values = {
        "Odds ratio": [
            numbers.odds_ratio(estimate, upper - lower) for estimate, lower, upper in logs.tolist()
        ],
        r"95\% interval": [numbers.odds_interval(lower, upper) for _, lower, upper in logs.tolist()],
        "$p$": [numbers.p_value(value) for value in table["p_value"]],
        "$q$": [numbers.p_value(value, analysis.fdr) for value in table["q_value"]],
        "$p$ for heterogeneity": [numbers.p_value(value) for value in table["p_heterogeneity"]],
    }
    caption = "Odds ratios. The $q$-values are Benjamini--Hochberg's, for each comparison across outcomes."
    if len(analysis.outcomes) == 1 and table["outcome"].nunique() <= 1:
        caption = f"Odds ratios for {latex.escape(analysis.outcomes[0].name)}."
        del names["Outcome"], values["$q$"]
    if not analysis.study.lineages:
        del names["Share of"]
    if not analysis.study.by:
        del names["Subgroup"], values["$p$ for heterogeneity"]
    columns = [
        *(map(latex.escape, texts) for texts in names.values()),
        *(map(_text, texts) for texts in values.values()),
    ]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return latex.table([*names, *values], rows, "l" * len(names) + "r" * len(values), caption + remark)


def _cohort(study: Study, remark: str) -> str:
    columns = ["donors", "samples"] if study.names["sample"] else ["donors"]
    if study.has_total:
        columns.append("cells")
    rows = [
        [latex.escape(stage["stage"]), *(f"{stage[each]:,}" for each in columns)] for stage in study.stages
    ]
    header = ["Step", *map(str.capitalize, columns)]
    return latex.table(header, rows, "l" + "r" * len(columns), "The cohort at each step." + remark)


def _text(number: str) -> str:
    return latex.escape(number).replace(numbers.MISSING, "--")
