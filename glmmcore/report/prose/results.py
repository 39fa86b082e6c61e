"""The results paragraph, which has five main parts.

They are the design, the overall test, the largest differences with their numbers, the other differences, and
what happens when one donor is left out. Subgroups, regions of neighbourhoods and genes add sentences of their
own. docs/paragraphs.md describes its form.
"""

import itertools
from typing import NamedTuple

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.study import LABEL
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.levels import axis_and_line_covariates
from glmmcore.abundance.testing.outcomes import ALL_CELLS
from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding, Findings
from glmmcore.report.prose.cautions import how_screened
from glmmcore.report.prose.design import count_lineages_and_types, design_sentence, what_was_tested
from glmmcore.report.prose.genes import genes_sentence
from glmmcore.report.prose.sentences import Detail, Sentences, statistics
from glmmcore.report.prose.states import region_findings, regions_sentence
from glmmcore.report.prose.subgroups import subgroups_sentence
from glmmcore.report.prose.wording import capitalised, factor_name

# Choices of style, which keep the paragraph short enough to paste.
MOST_WORDS = 150
MOST_NAMED = 6  # types or covariates in one list; more are only counted
MOST_COMPARISONS = 3  # that get a count or a p-value each; more share one total
SEE_TABLE = "(Supplementary Table)"


class Verbosity(NamedTuple):
    """How much the paragraph spells out."""

    with_numbers: int  # how many findings get their numbers
    others: Detail | None  # how each comparison gives its other findings; None for one total of them all


# From the fullest to the shortest.
VERBOSITIES = [
    *(Verbosity(with_numbers, "names") for with_numbers in (3, 2, 1)),
    *(Verbosity(with_numbers, "count") for with_numbers in (3, 2)),
    *(Verbosity(with_numbers, None) for with_numbers in (3, 2, 1, 0)),
]


def results_paragraph(findings: Findings) -> str:
    """Return the fullest paragraph that fits in MOST_WORDS, or the shortest if none does.

    The findings that it does not spell out, it counts.
    """
    regions = region_findings(findings.analysis)
    for verbosity in VERBOSITIES:
        paragraph = " ".join(filter(None, _all_sentences(findings, regions, verbosity)))
        if len(paragraph.split()) <= MOST_WORDS:
            break
    return paragraph


def page_title(findings: Findings) -> str:
    """Return the study's question in words, such as `Does cell-type abundance depend on age?`."""
    analysis = findings.analysis
    factors = list(analysis.regressors.question_factors.values())
    if not factors:
        return "Cell-type abundance"
    if analysis.is_of_genes_alone:
        response = "gene expression"
    elif findings.is_of_one_type:
        response = what_was_tested(findings)
    else:
        response = "cell-type abundance"
    if interaction := axis_and_line_covariates(factors[0]):
        effect, modifier = map(analysis.names.of_covariate, interaction)
        return f"Does the effect of {effect} on {response} depend on {modifier}?"
    names = [analysis.names.of_covariate(covariate) for covariate in analysis.study.question_covariates]
    return f"Does {response} depend on {joined(names, MOST_NAMED, word='or')}?"


def _all_sentences(findings: Findings, regions: list[Finding], verbosity: Verbosity) -> list[str]:
    """Return the paragraph's sentences in order. One that does not apply is empty."""
    analysis = findings.analysis
    sentences = ["The cell labels are simulated."] if analysis.study.simulated else []
    sentences.append(design_sentence(findings))
    if analysis.has_shares:
        sentences += _cell_type_sentences(findings, verbosity)
        sentences += [subgroups_sentence(findings), _leave_one_out_sentence(findings)]
        sentences.append(regions_sentence(analysis))
        if regions and verbosity.with_numbers > 1:
            sentences.append(Sentences(analysis).of_significant(regions[:1], "numbers", earlier=[]))
    else:
        sentences.append(regions_sentence(analysis))
        sentences += _difference_sentences(findings, regions, verbosity, "region")
    sentences.append(genes_sentence(analysis))
    return sentences


def _cell_type_sentences(findings: Findings, verbosity: Verbosity) -> list[str]:
    """Return the sentences on the overall test, the differences, and the comparisons that have none."""
    if not findings.tested:
        return ["No comparison could be tested."] if findings.analysis.question else []
    if findings.is_of_one_type:
        return _single_type_sentences(findings, verbosity)
    overall = _overall_sentence(findings)
    if not findings.significant:
        return [overall, _strongest_evidence_sentence(findings)]

    differences = _difference_sentences(findings, findings.significant, verbosity, _type_noun(findings))
    significant_keys = {finding.comparison.key for finding in findings.significant}
    comparisons = {finding.comparison.key: finding.comparison for finding in findings.tested}
    null_comparisons = [comparison for key, comparison in comparisons.items() if key not in significant_keys]
    if not null_comparisons:
        return [overall, *differences]
    no_differences = _no_differences_sentence(findings, null_comparisons)
    # If the question is an interaction, then its absence is the answer, and comes first.
    if len(null_comparisons[0].sides) > 1:
        return [overall, no_differences, *differences]
    return [overall, *differences, no_differences]


def _type_noun(findings: Findings) -> str:
    return "population" if findings.analysis.study.tree else "type"


# The overall test


def _overall_sentence(findings: Findings) -> str:
    """Return the words on the test of overall composition, and on the number of types that differ."""
    analysis = findings.analysis
    factors = analysis.regressors.question_factors
    tests = analysis.overall[analysis.overall["within"] == ALL_CELLS].dropna(subset="p_value")
    is_of_groups = all(comparison.is_of_levels for comparison in analysis.question)
    differ = "differ" if is_of_groups else "vary"
    differed = "differed" if is_of_groups else "varied"
    threshold = f"(q < {analysis.fdr:g})"
    proportions = _significant_proportions(findings)
    single_type = f"single {_type_noun(findings)}"

    if len(tests) != 1 or len(factors) != 1:
        if proportions:
            where = " in at least one comparison" if len(factors) > 1 else ""
            about_types = f"The {proportions} differed{where} {threshold}."
        else:
            about_types = f"No {single_type} {differed} significantly."
        p_values = dict(zip(tests["covariate"], tests["p_value"], strict=True))
        return f"{_overall_of_several_factors(analysis, p_values)} {about_types}".strip()

    p_value = tests["p_value"].item()
    # The test is of every label, also where the outcomes are only some.
    label_count = analysis.study.cells[LABEL].nunique()
    has_more_labels = label_count > len(analysis.outcomes) and not analysis.study.tree
    scope = f"all {label_count} labels; " if has_more_labels else ""
    evidence = f"({scope}{numbers.stated('p', p_value)})"
    [covariates] = factors.values()
    with_factor = "" if is_of_groups else f" with {factor_name(analysis, covariates)}"
    if p_value < SIGNIFICANCE:
        opening = f"Overall composition {differed}{with_factor} {evidence}"
        if proportions:
            return f"{opening}, as did the {proportions} {threshold}."
        return f"{opening}, but no {single_type} did so significantly."
    if proportions:
        opening = f"Overall composition did not {differ} significantly{with_factor} {evidence}"
        return f"{opening}, but the {proportions} did {threshold}."
    return (
        f"Neither overall composition {evidence} nor any {single_type} {differed} significantly{with_factor}."
    )


def _significant_proportions(findings: Findings) -> str:
    """Return words such as `proportions of one lineage and three types`, or nothing if none differ."""
    lineages, types = count_lineages_and_types(findings.analysis, findings.significant)
    counts = []
    if lineages:
        counts.append(numbers.spelled_with(lineages, "lineage"))
    if types:
        counts.append(numbers.spelled_with(types, "population" if findings.analysis.study.gates else "type"))
    if not counts:
        return ""
    return f"proportion{'s' if lineages + types > 1 else ''} of {joined(counts)}"


def _overall_of_several_factors(analysis: Analysis, p_values: dict[str, float]) -> str:
    """Return the sentence on which factors overall composition varied with, given each one's p-value."""
    significant = []
    not_significant = []
    for factor, p_value in p_values.items():
        name = factor_name(analysis, analysis.regressors.question_factors[factor])
        text = f"{name} ({numbers.stated('p', p_value)})"
        if p_value < SIGNIFICANCE:
            significant.append(text)
        else:
            not_significant.append(text)

    varied_with = joined(significant, MOST_COMPARISONS)
    not_with = joined(not_significant, MOST_COMPARISONS, word="or")
    if varied_with and not_with:
        return f"Overall composition varied with {varied_with}, but not significantly with {not_with}."
    if varied_with:
        return f"Overall composition varied with {varied_with}."
    return f"Overall composition did not vary significantly with {not_with}." if not_with else ""


# The differences


def _single_type_sentences(findings: Findings, verbosity: Verbosity) -> list[str]:
    """Return the sentences of a study of one outcome, the significant comparisons first.

    The first `verbosity.with_numbers` get their numbers, significant or not. The rest are counted.
    """
    writer = Sentences(findings.analysis)
    significant_first = sorted(findings.tested, key=lambda finding: not finding.is_significant)
    sentences = []
    follows_null_result = False
    for finding in significant_first[: verbosity.with_numbers]:
        comparison = finding.comparison
        has_conditions = comparison.averaged_over or comparison.held_at
        if follows_null_result and not has_conditions:
            sentences.append(f"Nor did it {writer.differ_significantly(comparison)} ({statistics(finding)}).")
        else:
            sentences.append(writer.of_finding(finding))
        follows_null_result = not finding.is_significant

    if remaining := significant_first[verbosity.with_numbers :]:
        significant_count = sum(finding.is_significant for finding in remaining)
        sentences.append(
            f"Of {numbers.spelled_with(len(remaining), 'further comparison')}, "
            f"{numbers.spelled(significant_count) if significant_count else 'none'} "
            f"{'were' if significant_count > 1 else 'was'} significant {SEE_TABLE}."
        )
    return sentences


def _no_differences_sentence(findings: Findings, comparisons: list[Comparison]) -> str:
    """Return the sentence on the comparisons in which no type differs. More than two are only counted."""
    verb = "differed" if all(comparison.is_of_levels for comparison in comparisons) else "varied"
    if len(comparisons) > 2:
        total = numbers.spelled_with(len(findings.analysis.question), "comparison")
        where = f"in {numbers.spelled(len(comparisons))} of the {total}"
    else:
        where = " or ".join(map(Sentences(findings.analysis).between_or_with, comparisons))
    return f"No {_type_noun(findings)} {verb} significantly {where}."


def _difference_sentences(
    findings: Findings, significant: list[Finding], verbosity: Verbosity, noun: str
) -> list[str]:
    """Return each comparison's sentences: on its first findings with their numbers, and on the rest."""
    writer = Sentences(findings.analysis)
    with_numbers = significant[: verbosity.with_numbers]
    remaining = significant[verbosity.with_numbers :]
    detail = _detail_of_remaining(remaining, verbosity)

    sentences = []
    earlier: list[Finding] = []
    cites_table = None  # the index of the last sentence that gives findings without their numbers
    for key in dict.fromkeys(finding.comparison.key for finding in significant):
        its_first = [finding for finding in with_numbers if finding.comparison.key == key]
        for of_sentence in _split_into_sentences(findings, its_first):
            sentences.append(writer.of_significant(of_sentence, "numbers", earlier))
            earlier += of_sentence
        its_remaining = [finding for finding in remaining if finding.comparison.key == key]
        if detail and its_remaining:
            cites_table = len(sentences)
            sentences.append(writer.of_significant(its_remaining, detail, earlier, noun))

    if cites_table is not None:
        sentences[cites_table] = f"{sentences[cites_table].removesuffix('.')} {SEE_TABLE}."
    elif remaining:
        total = numbers.spelled_with(len(remaining), "further difference" if with_numbers else "difference")
        sentences.append(f"We found {total} {SEE_TABLE}.")
    return sentences


def _detail_of_remaining(remaining: list[Finding], verbosity: Verbosity) -> Detail | None:
    """Return how to give the findings that get no numbers: as `verbosity` says, unless they are too many."""
    if len({finding.comparison.key for finding in remaining}) > MOST_COMPARISONS:
        return None
    if verbosity.others and len({finding.outcome for finding in remaining}) > MOST_NAMED:
        return "count"
    return verbosity.others


def _split_into_sentences(findings: Findings, chosen: list[Finding]) -> list[list[Finding]]:
    """Return the chosen findings by sentence: one for each parent, from the top of the tree down.

    A type that is absent from a group has a sentence of its own.
    """
    parents = ["", *(finding.parent for finding in findings.tested)]

    def sentence_key(finding: Finding) -> tuple[int, str]:
        absent_type = finding.outcome if finding.absent_from is not None else ""
        return parents.index(finding.parent), absent_type

    return [list(group) for _, group in itertools.groupby(sorted(chosen, key=sentence_key), sentence_key)]


def _strongest_evidence_sentence(findings: Findings) -> str:
    finding = min(findings.tested, key=lambda finding: (finding.q_value, finding.p_value))
    claim = Sentences(findings.analysis).claim(finding)
    return f"The strongest evidence was for {claim} ({statistics(finding)})."


# Leaving out donors


def _leave_one_out_sentence(findings: Findings) -> str:
    """Return how many differences remain significant without one donor, or nothing if none was left out."""
    significant = findings.significant
    refitted = min((finding.refit_count for finding in significant), default=0)
    if refitted == findings.donors:
        when = "when any one donor was left out"
    elif significant and findings.analysis.is_screened:
        when = f"when any one donor was left out ({how_screened(refitted)})"
    elif refitted:
        when = f"when any one of the {refitted:,} most influential donors was left out"
    else:
        return ""

    total = len(significant)
    stable = sum(not finding.overturning_refits for finding in significant)
    if total == 1:
        predicate = "remained significant" if stable else "did not always remain significant"
        return f"This difference {predicate} {when}."
    if not stable:
        differences = f"each of the {numbers.spelled(total)} differences"
        return f"For {differences}, there was a donor without whom it was not significant."
    if stable == total:
        subject = "Both differences" if total == 2 else f"All {numbers.spelled(total)} differences"
    elif stable < len(numbers.NUMBER_WORDS):
        subject = capitalised(f"{numbers.spelled(stable)} of the {numbers.spelled(total)} differences")
    else:  # a sentence does not open with digits
        subject = f"Of the {total:,} differences, {stable:,}"
    return f"{subject} remained significant {when}."
