"""Writes the folder of tables: CSV to 12 digits, LaTeX for a manuscript, and a supplementary workbook."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.store import FORMAT
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath, write_csv, write_text
from glmmcore.report import numbers
from glmmcore.report.export import latex
from glmmcore.report.export.descriptions import SHEETS, column_descriptions
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import refits_note, stability
from glmmcore.report.prose.sentences import Sentences
from glmmcore.report.prose.wording import STANDARD_ERROR_NAMES, term_names
from glmmcore.version import __version__

# The tables that are written just as the analysis holds them.
ANALYSIS_TABLES = (
    *("comparisons", "counts", "overall", "lineages", "estimates", "groups", "pairs", "tests"),
    *("fold_changes", "without_donor", "samples", "effects", "influence", "donors"),
)
# Round limits on two sheets of the workbook. More rows would take longer to write than all its other sheets.
MAX_REFIT_ROWS = 5_000
MAX_GENE_ROWS = 20_000


def write_tables(analysis: Analysis, folder: StrPath) -> None:
    """Write the CSV and LaTeX tables, and a record.json that says what made them."""
    study = analysis.study
    for name, table in _csv_tables(Findings(analysis)).items():
        write_csv(Path(folder, f"{name}.csv"), table)

    caption_ending = f" {_label_caution(study)}".rstrip()
    write_text(Path(folder, "estimates.tex"), _latex_estimates(analysis, caption_ending))
    write_text(Path(folder, "odds_ratios.tex"), _latex_odds_ratios(analysis, caption_ending))
    write_text(Path(folder, "cohort.tex"), _latex_cohort(study, caption_ending))

    record = {
        "format": FORMAT,
        "glmmcore": __version__,
        "simulated": study.simulated,
        "marker_based": study.marker_based,
        "errors": analysis.errors,
        "warnings": analysis.warnings,
    }
    write_text(Path(folder, "record.json"), json.dumps(record, indent=1, ensure_ascii=False) + "\n")


def _csv_tables(findings: Findings) -> dict[str, pd.DataFrame]:
    """Each table that gets a CSV file, by name."""
    analysis = findings.analysis
    study = analysis.study
    tables = {name: getattr(analysis, name) for name in ANALYSIS_TABLES}
    exclusions = study.exclusions[["donor", "sample", "reason", "cells"]]
    return tables | {
        "findings": _findings_table(findings),
        "exclusions": exclusions if study.has_total else exclusions.assign(cells=float("nan")),
        "covariates": _covariates_table(study),
    }


def _findings_table(findings: Findings) -> pd.DataFrame:
    """A row for each significant or borderline finding, with its ratio and its sentence."""
    if findings.analysis.names.configured:  # a table keeps the data's own labels
        findings = Findings(findings.analysis.with_config({}))
    sentences = Sentences(findings.analysis)
    findings_by_verdict = {
        "clear": findings.leading + findings.significant_on_other_scale,
        "made room": findings.explained_by_siblings,
        "borderline": findings.borderline,
    }
    rows = []
    for verdict, with_verdict in findings_by_verdict.items():
        for finding in with_verdict:
            ratio, lower, upper = np.exp([finding.estimate, finding.lower, finding.upper])
            rows.append(
                {
                    "outcome": finding.outcome,
                    "term": finding.comparison.term,
                    "table": finding.table,
                    "comparison": finding.comparison.label,
                    "verdict": verdict,
                    "ratio": ratio,
                    "lower": lower,
                    "upper": upper,
                    "p_value": finding.p_value,
                    "q_value": finding.q_value,
                    "donors": stability(finding, findings.donors, "clear"),
                    "sentence": sentences.of_finding(finding),
                }
            )
    columns = "outcome term table comparison verdict ratio lower upper p_value q_value donors sentence"
    return pd.DataFrame(rows, columns=columns.split())


def _covariates_table(study: Study) -> pd.DataFrame:
    """A row for each covariate, with its reference level, or else its centre and scale."""
    rows = []
    for covariate in study.covariates:
        row: dict[str, object] = {
            "covariate": covariate.column,
            "type": covariate.type,
            "varies_by": covariate.varies_by,
            "over": covariate.over,
        }
        if covariate.levels:
            row["reference"] = covariate.levels[0]
        else:
            row |= {"centre": covariate.centre, "scale": covariate.scale}
        rows.append(row)
    columns = ["covariate", "type", "varies_by", "centre", "scale", "over", "reference"]
    return pd.DataFrame(rows, columns=columns)


def _label_caution(study: Study) -> str:
    """What to say of cell labels that are simulated or come from markers. It is empty for a study's own."""
    sentences = []
    if study.simulated:
        sentences.append("The cell labels are simulated.")
    if study.marker_based:
        sentences.append("The cell labels are marker-based.")
    return " ".join(sentences)


def _comparisons_with_display_names(analysis: Analysis) -> pd.DataFrame:
    """The table `comparisons`, with the names that the text and the figures use."""
    table = analysis.comparisons
    labels = {comparison.label: comparison.label_with(analysis.names) for comparison in analysis.question}
    renamed = {column: table[column].map(analysis.names) for column in ("subgroup", "outcome", "parent")}
    return table.assign(comparison=table["comparison"].map(labels), **renamed)


def write_supplement(analysis: Analysis, spread: pd.DataFrame, path: StrPath) -> None:
    """Write the workbook: each table that has rows, with what its sheets and columns mean.

    `spread` is the table of the estimates over the seeds of a subsample.
    """
    from glmmcore.report.export.workbook import write_workbook

    findings = Findings(analysis)
    tables = _workbook_tables(findings, spread)
    headings = {name: list(table) for name, table in tables.items()}
    headings |= {"contents": ["sheet", "content"], "columns": ["sheet", "column", "description"]}
    sheets = [name for name in SHEETS if name in headings]

    contents = [(name, SHEETS[name]) for name in sheets] + _workbook_notes(findings)
    columns = []
    for name in sheets:
        descriptions = column_descriptions(name, analysis.study)
        columns += [(name, heading, descriptions.get(heading, "")) for heading in headings[name]]
    tables["contents"] = pd.DataFrame(contents, columns=headings["contents"])
    tables["columns"] = pd.DataFrame(columns, columns=headings["columns"])
    write_workbook({name: tables[name] for name in sheets}, path)


def _workbook_tables(findings: Findings, spread: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The tables of results that get a sheet: those that have rows, but not too many."""
    analysis = findings.analysis
    tables = _csv_tables(findings)
    if len(analysis.without_donor) > MAX_REFIT_ROWS:
        del tables["without_donor"]
    tables["comparisons"] = (
        _comparisons_with_display_names(analysis) if analysis.has_shares else pd.DataFrame()
    )
    tables["subsample"] = spread

    significant_genes = analysis.genes[analysis.genes["q_value"] < analysis.fdr]
    if len(significant_genes) <= MAX_GENE_ROWS:
        tables["genes"] = significant_genes
    tables["gene_summary"] = analysis.gene_summary

    tables["regions"] = analysis.regions
    tables["neighbourhoods"] = analysis.neighbourhoods
    region_analysis = analysis.states.fitted if analysis.states else None
    if region_analysis:
        tables["counts"] = pd.concat([analysis.counts, region_analysis.counts], ignore_index=True)
        if not analysis.study.has_labels:
            tables["comparisons"] = _comparisons_with_display_names(region_analysis)

    if caution := _label_caution(analysis.study):  # a reader may never look beyond the first sheet
        tables["comparisons"]["note"] = caution
    return {name: table for name, table in tables.items() if len(table)}


def _workbook_notes(findings: Findings) -> list[tuple[str, str]]:
    """The rows that follow the list of sheets in `contents`: each note's kind, and its text."""
    analysis = findings.analysis
    notes = [("Warning", warning) for warning in analysis.warnings]
    if caution := _label_caution(analysis.study):
        notes.append(("Note", caution))
    for label, name in analysis.names.configured.items():
        notes.append(("Name", f"What the other sheets call {label!r} is {name!r} in comparisons."))
    if text := refits_note(findings):
        rows = len(analysis.without_donor)
        if rows > MAX_REFIT_ROWS:
            text += (
                f" The {rows:,} rows of the refits are too many for a sheet, and are in without_donor.csv."
            )
        notes.append(("Refits", text))
    if analysis.gene_results:
        are_too_many = analysis.gene_summary["significant"].sum() > MAX_GENE_ROWS
        opening = "The significant genes are too many for a sheet. " if are_too_many else ""
        notes.append(("Genes", f"{opening}Every gene, significant or not, is in genes.csv."))
    se_name = STANDARD_ERROR_NAMES[analysis.errors]
    notes.append(("Errors", f"The intervals and tests use {se_name} standard errors: see the methods."))
    notes.append(("Made by", f"glmmcore {__version__}"))
    return notes


def _latex_estimates(analysis: Analysis, caption_ending: str) -> str:
    """The estimates as in the table of Gao, Mo and Lyu, with their three standard errors if those exist.

    They exist only for a model with one grouping level.
    """
    se_name = STANDARD_ERROR_NAMES[analysis.errors]
    headings = {"estimate": "Estimate", "se": rf"SE$_{{\mathrm{{{se_name[:3]}}}}}$"}
    caption = f"REML estimates in log odds. {headings['se']} is the {se_name} standard error."
    if analysis.estimates["se_normal"].notna().any():
        headings |= {"se_empirical": "SE", "se_corrected": "SE$_C$", "se_normal": "SE$_N$"}
        caption += " SE, SE$_C$ and SE$_N$ are the empirical, corrected and normal errors of Gao, Mo and Lyu."

    terms = term_names(analysis)
    rows = []
    for row in analysis.estimates.to_dict("records"):
        outcome = latex.escape(analysis.names(row["outcome"]))
        term = latex.escape(terms.get(row["term"], row["term"]))
        values = [_escape_number(numbers.fixed(row[column])) for column in headings]
        rows.append([outcome, term, *values])
    header = ["Outcome", "Term", *headings.values()]
    return latex.table(header, rows, "ll" + "r" * len(headings), caption + caption_ending)


def _latex_odds_ratios(analysis: Analysis, caption_ending: str) -> str:
    """The table of comparisons, as LaTeX.

    The columns of parents and subgroups are left out if the study has none, and those of outcomes and
    q-values if it has only one outcome.
    """
    table = _comparisons_with_display_names(analysis)
    with np.errstate(divide="ignore"):
        log_ratios = np.log(table[["odds_ratio", "lower", "upper"]].to_numpy()).tolist()
    text_columns = {
        "Outcome": table["outcome"],
        "Share of": table["parent"].replace("", "all cells"),
        "Comparison": table["comparison"],
        "Subgroup": table["subgroup"].replace("", "all"),
    }
    number_columns = {
        "Odds ratio": [numbers.odds_ratio(estimate, upper - lower) for estimate, lower, upper in log_ratios],
        r"95\% interval": [numbers.odds_interval(lower, upper) for _, lower, upper in log_ratios],
        "$p$": [numbers.p_value(value) for value in table["p_value"]],
        "$q$": [numbers.p_value(value, analysis.fdr) for value in table["q_value"]],
        "$p$ for heterogeneity": [numbers.p_value(value) for value in table["p_heterogeneity"]],
    }
    caption = "Odds ratios. The $q$-values are Benjamini--Hochberg's, for each comparison across outcomes."
    if len(analysis.outcomes) == 1 and table["outcome"].nunique() <= 1:
        caption = f"Odds ratios for {latex.escape(analysis.names(analysis.outcomes[0].name))}."
        del text_columns["Outcome"]
        del number_columns["$q$"]
    if not analysis.study.lineages:
        del text_columns["Share of"]
    if not analysis.study.by:
        del text_columns["Subgroup"]
        del number_columns["$p$ for heterogeneity"]

    columns = [[latex.escape(text) for text in column] for column in text_columns.values()]
    columns += [[_escape_number(text) for text in column] for column in number_columns.values()]
    rows = list(zip(*columns, strict=True))
    align = "l" * len(text_columns) + "r" * len(number_columns)
    return latex.table([*text_columns, *number_columns], rows, align, caption + caption_ending)


def _latex_cohort(study: Study, caption_ending: str) -> str:
    """The donors, samples and cells that are left after each step of preparation."""
    columns = ["donors", "samples"] if study.names["sample"] else ["donors"]
    if study.has_total:
        columns.append("cells")
    rows = []
    for stage in study.stages:
        counts = [f"{stage[column]:,}" for column in columns]
        rows.append([latex.escape(stage["stage"]), *counts])
    header = ["Step", *map(str.capitalize, columns)]
    return latex.table(header, rows, "l" + "r" * len(columns), "The cohort at each step." + caption_ending)


def _escape_number(text: str) -> str:
    """A formatted number as LaTeX, with a dash for a missing one."""
    return latex.escape(text).replace(numbers.MISSING, "--")
