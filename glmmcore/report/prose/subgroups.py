"""Whether the subgroups of `by` differ, in words."""

import math

import numpy as np

from glmmcore.abundance.testing.compare import q_values
from glmmcore.report.prose import numbers
from glmmcore.report.prose.comparisons import level_name, where_of
from glmmcore.report.prose.findings import Finding, Findings
from glmmcore.report.prose.wording import joined


def varying(findings: Findings) -> list[Finding]:
    """The whole study's rows whose subgroups clearly differ, allowing for the number of outcomes."""
    found = []
    for comparison in findings.analysis.question:
        rows = [finding for finding in findings.asked if finding.comparison.key == comparison.key]
        adjusted = q_values(np.array([finding.p_heterogeneity for finding in rows]))
        found += [finding for finding, q_value in zip(rows, adjusted, strict=True) if q_value < finding.fdr]
    return sorted(found, key=lambda finding: finding.p_heterogeneity)


def of_subgroups(findings: Findings, named: int) -> str:
    """The clearest difference between subgroups with their odds ratios, and the others by name."""
    analysis = findings.analysis
    tested = [finding for finding in findings.asked if not math.isnan(finding.p_heterogeneity)]
    if not tested:
        return ""
    by = analysis.covariate(analysis.study.by)
    if not (found := varying(findings)):
        allowing = ", allowing for the number tested" if analysis.letter == "q" else ""
        return f"No change clearly varied with {by.name}{allowing}."
    first, *rest = found
    ratios = [
        f"{numbers.odds_ratio(row.estimate, row.upper - row.lower)} in {level_name(by, row.subgroup)}"
        for row in findings.subgroups_of(first)
        if not math.isnan(row.estimate)
    ]
    kind = "ratio of odds ratios" if len(first.comparison.sides) > 1 else "odds ratio"
    sizes = (
        f"{' '.join(filter(None, [kind, first.comparison.step, joined(ratios, named)]))}; " if ratios else ""
    )
    evidence = numbers.stated("p for heterogeneity", first.p_heterogeneity)
    text = (
        f"The change in {first.name} {where_of(first.comparison)} varied with {by.name} ({sizes}{evidence})"
    )
    names = [name for name in dict.fromkeys(finding.name for finding in rest) if name != first.name]
    return f"{text}, as did changes in {joined(names, named)}." if names else f"{text}."
