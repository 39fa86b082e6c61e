"""The sentence on whether the effects differ between the subgroups of the config's `by`."""

import math

import numpy as np

from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding, Findings
from glmmcore.report.prose.sentences import Sentences, ratio_name
from glmmcore.report.prose.wording import level_name

MOST_NAMED = 3  # further types; a rule of thumb that keeps the sentence short


def subgroups_sentence(findings: Findings) -> str:
    """Return the most significant difference between subgroups with its odds ratios, and the rest by name."""
    analysis = findings.analysis
    p_values = [
        finding.p_heterogeneity for finding in findings.tested if not math.isnan(finding.p_heterogeneity)
    ]
    if not p_values:
        return ""
    by_name = analysis.names.of_covariate(analysis.covariate(analysis.study.by))
    heterogeneous = _heterogeneous_findings(findings)
    if not heterogeneous:
        qualifier = ", after adjusting for multiple testing" if min(p_values) < analysis.fdr else ""
        return f"No difference varied significantly with {by_name}{qualifier}."

    first = heterogeneous[0]
    text = f"The {'difference in' if first.is_of_levels else 'effect on'} {first.full_name}"
    if len(analysis.question) > 1:
        text += f" ({Sentences(analysis).label(first.comparison)})"
    text += f" {_how_it_varies(findings, first, by_name)}."
    _, *other_names = dict.fromkeys(finding.full_name for finding in heterogeneous)
    if other_names:
        text += f" There was heterogeneity for {joined(other_names, MOST_NAMED)} too."
    return text


def _heterogeneous_findings(findings: Findings) -> list[Finding]:
    """Return the whole study's findings whose subgroups differ significantly, the strongest evidence first.

    The p-values for heterogeneity are adjusted over the outcomes of each comparison.
    """
    from glmmcore.abundance.testing.compare import q_values  # it brings in the whole library

    heterogeneous = []
    for comparison in findings.analysis.question:
        tested = [finding for finding in findings.tested if finding.comparison.key == comparison.key]
        adjusted = q_values(np.array([finding.p_heterogeneity for finding in tested]))
        heterogeneous += [
            finding for finding, q_value in zip(tested, adjusted, strict=True) if q_value < finding.fdr
        ]
    return sorted(heterogeneous, key=lambda finding: finding.p_heterogeneity)


def _how_it_varies(findings: Findings, whole_study: Finding, by_name: str) -> str:
    """Return `was larger in … than in …` for two subgroups that point one way, and otherwise their range."""
    analysis = findings.analysis
    evidence = numbers.stated("p for heterogeneity", whole_study.p_heterogeneity)
    subgroups = [
        finding for finding in findings.subgroups_of(whole_study) if not math.isnan(finding.estimate)
    ]
    if len(subgroups) < 2 or not all(math.isfinite(finding.estimate) for finding in subgroups):
        return f"varied with {by_name} ({evidence})"

    def name_and_ratio(finding: Finding) -> tuple[str, str]:
        name = level_name(analysis, analysis.covariate(analysis.study.by), finding.subgroup)
        return name, numbers.odds_ratio(finding.estimate, finding.upper - finding.lower)

    are_two_alike = len(subgroups) == 2 and subgroups[0].direction == subgroups[1].direction
    subgroups.sort(key=lambda finding: -abs(finding.estimate) if are_two_alike else finding.estimate)
    first_name, first_ratio = name_and_ratio(subgroups[0])
    last_name, last_ratio = name_and_ratio(subgroups[-1])
    labelled_ratio = f"{ratio_name(whole_study)} {first_ratio} {whole_study.comparison.step}".strip()
    first = f"the {first_name} subgroup ({labelled_ratio})"
    last = f"the {last_name} subgroup ({last_ratio}; {evidence})"
    if are_two_alike:
        return f"was larger in {first} than in {last}"
    return f"varied with {by_name}, from {first} to {last}"
