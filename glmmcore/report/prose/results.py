"""The answer to the study's question: a paragraph for a manuscript, and the lines with which a run ends."""

import itertools
from typing import NamedTuple

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.levels import along_and_by
from glmmcore.report.prose import sentences as say
from glmmcore.report.prose import wording
from glmmcore.report.prose.comparisons import capitalised
from glmmcore.report.prose.findings import Findings
from glmmcore.report.prose.sentences import MOST_NAMED
from glmmcore.report.prose.states import states_sentences
from glmmcore.report.prose.subgroups import of_subgroups
from glmmcore.report.prose.wording import joined

MOST_WORDS = 250
MOST_SPELLED = 4  # findings that get their numbers


def results_paragraph(findings: Findings) -> str:
    """The fullest that fits. What is not spelled out is counted."""
    for spelled, named in [*itertools.product(range(MOST_SPELLED, 1, -1), (MOST_NAMED, 2)), (1, 1), (0, 1)]:
        paragraph = " ".join(filter(None, _sentences(findings, spelled, named)))
        if len(paragraph.split()) <= MOST_WORDS:
            break
    return paragraph


def _sentences(findings: Findings, spelled: int, named: int) -> list[str]:
    analysis, shown = findings.analysis, findings.leading[:spelled]
    simulated = "The cell labels behind these results are simulated." if analysis.study.simulated else ""
    if not analysis.study.has_labels:
        return [simulated, say.design(analysis), *states_sentences(analysis, spelled)]
    return [
        simulated,
        say.design(analysis, max(2 * named, say.MOST_SIZED)),
        say.overall(analysis, named),
        say.of_no_interaction(findings),
        *say.changes(shown),
        say.remainder(findings, len(shown), named),
        *say.unclear(findings, named),
        of_subgroups(findings, named),
        say.of_typical(findings, shown, named),
        say.of_donors(findings, named),
        say.of_outliers(analysis, named),
        *states_sentences(analysis, min(spelled, 1)),
    ]


class Answer(NamedTuple):
    opening: str
    comparison: str  # that the changes have in common, if they do
    changes: list[str]
    closing: list[str]


def question(analysis: Analysis) -> str:
    asked = analysis.regressors.asked
    if not asked:
        return "Cell-type abundance"
    what = say.subject(analysis) if len(analysis.outcomes) == 1 else "cell-type abundance"
    if drawn := along_and_by(next(iter(asked.values()))):
        return f"Does the effect of {drawn[0].name} on {what} depend on {drawn[1].name}?"
    return f"Does {what} depend on {joined([each.name for each in analysis.study.asked], 6, word='or')}?"


def answer(findings: Findings, spelled: int) -> Answer:
    """For the top of the page, and for the terminal."""
    analysis, shown = findings.analysis, findings.leading[:spelled]
    if not analysis.study.has_labels:
        opening, *changes = states_sentences(analysis, spelled)
        return Answer(opening, "", changes, [])
    closing = [
        say.remainder(findings, len(shown)),
        *say.unclear(findings),
        of_subgroups(findings, MOST_NAMED),
        say.of_typical(findings, shown, MOST_NAMED),
        say.of_donors(findings),
        say.of_outliers(analysis, MOST_NAMED),
        *states_sentences(analysis, 1),
    ]
    comparison, changes = "", list(map(wording.sentence, shown))
    if len(shown) > 1 and len(set(map(wording.opening, shown))) == 1:
        comparison = f"{wording.opening(shown[0])}:"
        changes = [f"{capitalised(wording.clause(each))}." for each in shown]
    opening = f"{say.overall(analysis)} {say.of_no_interaction(findings)}".strip()
    return Answer(opening, comparison, changes, list(filter(None, closing)))


def summary(findings: Findings) -> str:
    """What a run ends by saying."""
    study, (opening, comparison, changes, closing) = findings.analysis.study, answer(findings, MOST_SPELLED)
    lines = [
        "The cell labels are simulated." if study.simulated else "",
        say.design(findings.analysis),
        opening,
        comparison,
        *(f"  {each}" for each in changes),
        *closing,
        *(f"Warning: {each}" for each in findings.analysis.study_warnings),
    ]
    # A label must not bring control codes to a terminal.
    return "".join(
        "".join(each if each.isprintable() else " " for each in line) + "\n" for line in lines if line
    )
