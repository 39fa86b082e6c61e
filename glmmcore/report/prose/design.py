"""The sentence on what was compared, and the counts of cell types that both paragraphs give."""

import math
from collections.abc import Iterable

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import DONOR, SAMPLE, Covariate, unit_columns
from glmmcore.reading.text.spelling import counted, joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding, Findings
from glmmcore.report.prose.wording import factor_name, groups_name, has_abbreviated_levels

# Rules of thumb that keep the sentence short.
MOST_GROUPS = 6  # that are listed with their sizes
MOST_COVARIATES = 6  # that are named


def design_sentence(findings: Findings) -> str:
    """Return the results' sentence on what was compared, in which donors, and what was adjusted for."""
    analysis = findings.analysis
    study = analysis.study
    subject = what_was_tested(findings)
    if not study.question_covariates:
        return f"We estimated {subject} in {_cohort_size(analysis)}, and compared no groups."

    first = study.question_covariates[0]
    has_few_groups = 0 < len(first.levels) <= MOST_GROUPS and first.varies_by != "cell"
    if len(study.question_covariates) == 1 and has_few_groups:
        text = f"We compared {subject} {_between_groups(analysis, first)}"
    else:
        factors = sorted(analysis.regressors.question_factors.values(), key=len)  # interactions last
        names = joined([factor_name(analysis, factor) for factor in factors], MOST_COVARIATES)
        text = f"We related {subject} to {names} in {_cohort_size(analysis)}"
        if is_paired(analysis):
            text += ", paired by donor"

    adjusted_for = [
        analysis.names.of_covariate(covariate)
        for covariate in study.covariates
        if covariate not in study.question_covariates
    ]
    adjusted_for += map(analysis.names, study.batches)
    if adjusted_for:
        text += f", adjusting for {joined(adjusted_for, MOST_COVARIATES)}"
    return f"{text}."


def what_was_tested(findings: Findings) -> str:
    """Return the response in words, as in `the proportions of 11 cell types`."""
    analysis = findings.analysis
    if analysis.is_of_genes_alone:
        return "gene expression"
    if not analysis.study.has_labels:
        return "the abundance of cell states"
    if findings.is_of_one_type:
        return f"the proportion of {findings.name_of(analysis.outcomes[0])}"
    lineages, types = count_lineages_and_types(analysis, findings.tested)
    types = types or len(analysis.fitted) or len(analysis.outcomes)  # a study may have no test, or no fit
    if lineages:
        within = f"(and of {counted(types, 'cell type')} within them)"
        return f"the proportions of {counted(lineages, 'lineage')} {within}"
    if analysis.study.gates and analysis.is_of_parents:
        return f"the proportions of {counted(types, 'gated population')} within their parent gates"
    return f"the proportions of {counted(types, 'cell type')}"


def count_lineages_and_types(analysis: Analysis, findings: Iterable[Finding]) -> tuple[int, int]:
    """Return how many lineages, and how many types or gates, these findings are about."""
    outcomes = {finding.outcome for finding in findings}
    if not (analysis.nodes and analysis.study.lineages):
        return 0, len(outcomes)
    label_counts = [len(node.labels) for node in analysis.nodes.outcomes if node.name in outcomes]
    types = label_counts.count(1)  # a node of one label is a type
    return len(label_counts) - types, types


def is_paired(analysis: Analysis) -> bool:
    """Whether the question compares groups of samples that come from the same donors."""
    return any(
        covariate.levels and covariate.varies_by == "sample"
        for covariate in analysis.study.question_covariates
    )


def _cohort_size(analysis: Analysis) -> str:
    """Return `24 samples from 12 donors`, or `12 donors`."""
    analysed = analysis.study.stages[-1]
    samples = f"{counted(analysed['samples'], 'sample')} from " if SAMPLE in analysis.study.cells else ""
    return samples + counted(analysed["donors"], "donor")


def _between_groups(analysis: Analysis, covariate: Covariate) -> str:
    """Return `between` and the groups with their sizes, the reference last.

    If the groups' names are abbreviations, it opens with the covariate's: `by response, between the R …`.
    """
    reference = covariate.levels[0]
    levels = [level for level in reversed(covariate.shown_levels) if level != reference] + [reference]
    if covariate.varies_by == "sample":
        text = f"between {_paired_groups(analysis, covariate, levels)}"
    else:
        text = f"between {_donor_groups(analysis, covariate, levels)}"
    name = analysis.names.of_covariate(covariate)
    groups_have_name = name in groups_name(analysis, covariate, [reference])
    if has_abbreviated_levels(analysis, covariate) and not groups_have_name:
        return f"by {name}, {text}"
    return text


def _donor_groups(analysis: Analysis, covariate: Covariate, levels: list[str]) -> str:
    """Return words such as `the severe (39 donors), mild (18) and control (20) groups`."""
    donor_counts = analysis.study.cells.drop_duplicates(DONOR)[covariate.column].value_counts()
    if len(levels) == 2:
        return " and ".join(
            f"{groups_name(analysis, covariate, [level])} ({counted(donor_counts[level], 'donor')})"
            for level in levels
        )
    sizes = [counted(donor_counts[levels[0]], "donor"), *(f"{donor_counts[level]:,}" for level in levels[1:])]
    return groups_name(analysis, covariate, levels, sizes)


def _paired_groups(analysis: Analysis, covariate: Covariate, levels: list[str]) -> str:
    """Return words such as `tumour and normal samples from 12 donors (10 complete pairs)`."""
    samples = analysis.study.cells.drop_duplicates(unit_columns(analysis.study.cells))
    levels_per_donor = samples.groupby(DONOR, observed=True)[covariate.column].nunique()
    paired_donors = int((levels_per_donor > 1).sum())
    donors = levels_per_donor.size
    sizes = [f"n = {(samples[covariate.column] == level).sum():,}" for level in levels]
    if len(levels) == 2:
        pairing = counted(paired_donors, "complete pair")
        if paired_donors >= math.ceil(donors / 2):  # the number of pairs then says enough
            sizes = []
    elif paired_donors == donors:
        pairing = "paired by donor"
    else:
        pairing = f"{numbers.spelled(paired_donors)} with paired samples"
    groups = groups_name(analysis, covariate, levels, sizes).removeprefix("the ")
    return f"{groups} from {counted(donors, 'donor')} ({pairing})"
