"""The cautions of the list "Before you submit", and the notes on leave-one-out refits.

The cautions are advice to the author, and are not meant to be pasted into a paper.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.limits import FEWEST_HIDDEN
from glmmcore.abundance.testing.reasons import TOO_FEW_CELLS
from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding, Findings
from glmmcore.report.prose.genes import gene_cautions
from glmmcore.report.prose.sentences import Sentences
from glmmcore.report.prose.wording import joined_cell_types

# Rules of thumb that keep a caution to a few lines. Whatever is beyond them is counted, and not named.
MOST_TYPES = 8  # in one list
MOST_LISTS = 6  # of types, in one caution
MOST_NAMED = 3  # donors, samples, regions or siblings


def cautions(findings: Findings) -> list[str]:
    """Return the cautions that apply. Each names its types, and says what to do."""
    analysis = findings.analysis
    texts = []
    if analysis.has_shares:
        texts = [
            _explained_by_other_types(findings),
            _no_typical_type(findings),
            _only_among_all_cells(findings),
            _lost_without_a_donor(findings),
            _no_donor_left_out(findings),
            _hidden_by_a_donor(findings),
            _outliers(analysis),
            _untested_types(findings),
        ]
    texts += [_overstated_regions(analysis), *gene_cautions(analysis)]
    return list(filter(None, texts))


# What the tables and the page say about leaving out donors


def stability(finding: Finding, donors: int, word: str = "significant") -> str:
    """Return what the refits say of a finding, such as `significant without any one donor`.

    `donors` is how many the study has, and `word` is what the caller's table calls a significant finding.
    Nothing is claimed of a donor who was neither left out nor screened, that is, shown by an approximation
    to be unable to change the finding.
    """
    if finding.overturning_refits:
        worst_q = finding.overturning_refits[0].q_value
        evidence = "no test is left"
        if not math.isnan(worst_q):
            evidence = numbers.stated(finding.p_or_q, worst_q, finding.fdr)
        if len(finding.overturning_refits) > 1:
            evidence = f"at worst, {evidence}"
        return f"not {word} without {_decisive_donors(finding)} ({evidence})"
    if finding.refit_count == donors:
        return f"{word} without any one donor"
    if finding.is_screened:
        return f"{word} without any one donor ({how_screened(finding.refit_count)})"
    if finding.refit_count:
        return f"{word} without each donor that was tried ({finding.refit_count:,} of {donors:,})"
    return ""


def refits_note(findings: Findings) -> str:
    """Return what was done to see whether a finding rests on one donor, for the page and the workbook."""
    analysis = findings.analysis
    if analysis.leave_one_out == "none":
        return "The tests were not repeated with single donors left out."
    refitted = analysis.without_donor["donor"].nunique()
    which_donors = f"{refitted:,} of the {findings.donors:,} donors"
    refits = f"The tests were repeated with one donor left out at a time, for {which_donors}."
    if not analysis.is_screened or refitted == findings.donors:
        return refits if refitted else ""
    screen = "Each donor's effect on the tests was approximated, with a wide margin."
    if not refitted:
        return f"{screen} None came close to changing a finding, so no test was repeated."
    return f"{screen} {refits} The others did not come close to changing a finding."


def how_screened(refitted: int) -> str:
    """Return what a claim about every donor rests on, where only so many were really left out."""
    return f"{refitted:,} by refitting, the rest by approximation" if refitted else "by approximation"


def _decisive_donors(finding: Finding) -> str:
    """Return, in words, the donors without any one of whom a finding is no longer significant."""
    donors = [loss.donor for loss in finding.overturning_refits]
    if len(donors) > MOST_NAMED:
        return f"donor {donors[0]} or any one of {len(donors) - 1} others"
    return f"donor {joined(donors, word='or')}"


# The cautions. Each function returns its text, or nothing if it does not apply.


def _explained_by_other_types(findings: Findings) -> str:
    """Return the caution on differences that a sibling's change, or the typical type's, may explain."""

    def about_siblings(finding: Finding) -> str:
        siblings = [findings.analysis.names.of_type(name) for name in finding.opposite_siblings]
        return f"opposite to the change in {joined(siblings, MOST_NAMED)}" if siblings else ""

    doubtful = [
        finding for finding in findings.significant if finding.opposite_siblings or finding.may_reflect_others
    ]
    if not doubtful:
        return ""
    return (
        "Proportions add up to 100%, so these differences may only reflect changes in other types: "
        f"{_list_types(findings, doubtful, about_siblings)}. Do not describe them as more or fewer cells "
        "without absolute counts."
    )


def _no_typical_type(findings: Findings) -> str:
    doubtful = [finding for finding in findings.significant if finding.has_no_typical_type]
    if not doubtful:
        return ""
    return (
        "So many types differ that none is a stable baseline, and any of these differences may only reflect "
        f"the others: {_list_types(findings, doubtful)}. "
        "Describe them as differences in proportion, or name a type that you know to be stable as the "
        "`reference` of the `outcomes`."
    )


def _only_among_all_cells(findings: Findings) -> str:
    if not (findings.of_lineages and findings.significant_on_other_scale):
        return ""
    return (
        "These types differ as a proportion of all cells, though not within their lineage, and nor does the "
        f"lineage itself: {_list_types(findings, findings.significant_on_other_scale)}. "
        "If you report them, say of which cells they are a proportion."
    )


def _lost_without_a_donor(findings: Findings) -> str:
    def about_donors(finding: Finding) -> str:
        without = f"without {_decisive_donors(finding)}"
        is_untestable = all(math.isnan(refit.q_value) for refit in finding.overturning_refits)
        return f"cannot be tested {without}" if is_untestable else without

    fragile = [finding for finding in findings.significant if finding.overturning_refits]
    if not fragile:
        return ""
    types = _list_types(findings, fragile, about_donors)
    return (
        f"These differences are no longer significant when one donor is left out: {types}. Present them as "
        "tentative."
    )


def _no_donor_left_out(findings: Findings) -> str:
    if findings.analysis.leave_one_out != "none" or not findings.significant:
        return ""
    return (
        "No donor was left out, so it is not known whether a difference rests on one of them. Set "
        "`leave_one_out: needed` to find out."
    )


def _hidden_by_a_donor(findings: Findings) -> str:
    """Return the caution on the donor without whom the most further results would be significant.

    It applies only if those are at least FEWEST_HIDDEN, and at least as many as are significant already.
    """
    analysis = findings.analysis
    # A node that is also an outcome is refitted under the outcome's name.
    refit_names = analysis.twins if findings.of_lineages else {}
    not_significant = {
        (finding.table, finding.comparison.term, refit_names.get(finding.outcome, finding.outcome)): finding
        for finding in findings.tested
        if not finding.is_significant
    }
    refits = analysis.without_donor
    gained_without = defaultdict(list)
    for refit in refits[refits["q_value"] < analysis.fdr].itertuples():
        if finding := not_significant.get((refit.table, refit.term, refit.outcome)):
            gained_without[refit.donor].append(finding)
    if not gained_without:
        return ""

    donor = max(gained_without, key=lambda name: len(gained_without[name]))
    gained = gained_without[donor]
    if len(gained) < max(len(findings.significant), FEWEST_HIDDEN):
        return ""
    return (
        f"Without donor {donor}, these would be significant too: {_list_types(findings, gained)}. Check "
        "that donor's samples, but leave them out only if you find a fault."
    )


def _outliers(analysis: Analysis) -> str:
    """Return the caution on outlying samples, each with the cell type in which it stands out."""
    samples = analysis.samples
    outliers = samples[samples["outlier"]].sort_values("distance", ascending=False)
    if outliers.empty:
        return ""
    descriptions = [
        f"{_sample_name(samples, sample)} ({numbers.share(sample.share)} "
        f"{analysis.names.of_type(sample.cell_type)}, against a median of "
        f"{numbers.share(sample.usual_share)})"
        for sample in outliers.itertuples()
    ]
    if len(outliers) > 1:
        opening = "These samples are outliers, and were kept"
    else:
        opening = "This sample is an outlier, and was kept"
    return (
        f"{opening}: {joined(descriptions, MOST_NAMED)}. If you know of a technical fault in a sample, leave "
        "it out with `filters` and report both results. Do not leave one out only because it is unusual."
    )


def _untested_types(findings: Findings) -> str:
    """Return the caution on types too rare for any test, and on any others that lack a result."""
    rows = findings.analysis.comparison_rows
    has_too_few_cells = rows["codes"].str.split().map(lambda codes: TOO_FEW_CELLS in codes)
    tested_outcomes = {finding.outcome for finding in findings.of_types if finding.is_tested}
    rare_outcomes = set(rows.loc[has_too_few_cells, "outcome"]) - tested_outcomes
    untested = [finding for finding in findings.of_types if not finding.is_tested]
    rare_names = dict.fromkeys(finding.full_name for finding in untested if finding.outcome in rare_outcomes)
    failed = [finding for finding in untested if finding.outcome not in rare_outcomes]

    sentences = []
    if rare_names:
        sentences.append(
            f"There were too few cells to test {joined_cell_types(list(rare_names), MOST_TYPES)}."
        )
    if failed:
        sentences.append(
            f"There is no result for {_list_types(findings, failed)}; the table of comparisons says why."
        )
    if sentences:
        sentences.append("Report them as not tested, or pool related types with `labels` in `outcomes`.")
    return " ".join(sentences)


def _overstated_regions(analysis: Analysis) -> str:
    """Return the caution on regions, which are picked for their effects, and on any that one donor drives."""
    regions = analysis.regions
    if regions.empty:
        return ""
    names = joined(list(regions["region"]), MOST_NAMED, "other region")
    text = (
        f"The differences in {names} are likely to be overstated, since regions are picked for their "
        "effects. Keep the sentence of the methods that says so."
    )
    driven = [f"{row.region} (donor {row.driven_by})" for row in regions.itertuples() if row.driven_by]
    if driven:
        text += f" One donor drives {joined(driven, MOST_NAMED)}: present that as tentative."
    return text


def _list_types(
    findings: Findings, chosen: Iterable[Finding], remark: Callable[[Finding], str] = lambda _: ""
) -> str:
    """Return the types of the chosen findings, as in `B and T cells (mild vs control); NK cells (…)`.

    The brackets have the parent, the comparison if the study has several, and any remark. Types whose
    brackets are the same share one list.
    """
    writer = Sentences(findings.analysis)
    has_several_comparisons = len(findings.analysis.question) > 1
    types_by_note = defaultdict(list)
    for finding in chosen:
        parent = f"within {finding.parent}" if finding.parent else ""
        label = writer.label(finding.comparison) if has_several_comparisons else ""
        note = ", ".join(filter(None, [parent, label, remark(finding)]))
        types_by_note[note].append(finding.name)

    lists: list[str] = []
    unnamed_count = 0
    for note, types in types_by_note.items():
        if len(lists) < MOST_LISTS:
            names = joined_cell_types(types, MOST_TYPES)
            lists.append(f"{names} ({note})" if note else names)
        else:
            unnamed_count += len(types)
    if unnamed_count:
        lists.append(f"and {numbers.spelled(unnamed_count)} more")
    return "; ".join(lists)


def _sample_name(samples: pd.DataFrame, sample: Any) -> str:
    """Return the name of a row of `samples`, with its donor if another sample has the same name."""
    if not sample.sample:
        return sample.donor
    is_unique = (samples["sample"] == sample.sample).sum() == 1
    return sample.sample if is_unique else f"{sample.sample} of donor {sample.donor}"
