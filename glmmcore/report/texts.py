"""The text files of a run: the two paragraphs, and the summary that the terminal shows at its end."""

from pathlib import Path

from glmmcore.abundance.analysis import Analysis
from glmmcore.files import StrPath, write_text
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import cautions
from glmmcore.report.prose.methods import methods_paragraph
from glmmcore.report.prose.references import with_references
from glmmcore.report.prose.results import results_paragraph


def write_texts(analysis: Analysis, folder: StrPath) -> None:
    """Write results.txt, methods.txt and summary.txt."""
    findings = Findings(analysis)
    write_text(Path(folder, "results.txt"), results_paragraph(findings) + "\n")
    write_text(Path(folder, "methods.txt"), with_references(methods_paragraph(findings)) + "\n")
    write_text(Path(folder, "summary.txt"), summary(findings))


def summary(findings: Findings) -> str:
    """Return the results paragraph, and then the list "Before you submit" if it has any items."""
    analysis = findings.analysis
    warnings = [f"Warning: {warning}" for warning in analysis.study_warnings + analysis.name_warnings]
    lines = [results_paragraph(findings)]
    if items := warnings + cautions(findings):
        lines += ["", "Before you submit", *(f"- {item}" for item in items), ""]
    return "".join(f"{_printable(line)}\n" for line in lines)


def _printable(line: str) -> str:
    """Return the line with a space for each control code, so that no label can send one to a terminal."""
    return "".join(character if character.isprintable() else " " for character in line)
