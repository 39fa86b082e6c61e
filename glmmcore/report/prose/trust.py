"""Which samples are unusual, and which donors hide findings, in words."""

from typing import Any

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.reading.text.spelling import counted, in_words
from glmmcore.report.prose import numbers
from glmmcore.report.prose.findings import Findings


def outliers(analysis: Analysis) -> list[Any]:
    """Rows of `Analysis.samples`, the furthest first."""
    samples = analysis.samples
    return list(samples[samples["outlier"]].sort_values("distance", ascending=False).itertuples())


def sample_name(analysis: Analysis, sample: Any) -> str:
    """With its donor only where the sample's own name does not tell it from others."""
    if not sample.sample:
        return sample.donor
    is_unique = (analysis.samples["sample"] == sample.sample).sum() == 1
    return sample.sample if is_unique else f"{sample.sample} of donor {sample.donor}"


def every_donor_was_dropped(findings: Findings) -> bool:
    return findings.analysis.without_donor["donor"].nunique() == findings.donors


def _found_without(findings: Findings) -> tuple[int, pd.Series]:
    """The question's clear changes with every donor, and without each."""
    refits = findings.analysis.without_donor
    # A node that is also an outcome is refitted under the outcome's name.
    names = findings.analysis.twins if findings.of_lineages else {}
    shown = findings.of_lineages or findings.of_types
    asked = {(each.table, each.comparison.term, names.get(each.outcome, each.outcome)) for each in shown}
    keys = pd.MultiIndex.from_frame(refits[["table", "term", "outcome"]])
    refits = refits[keys.isin(asked) & every_donor_was_dropped(findings)] if asked else refits[:0]
    before = sum(each.is_clear for each in findings.asked)
    return before, (refits["q_value"] < findings.analysis.fdr).groupby(refits["donor"]).sum()


def _without(donor: str, before: int, after: int) -> str:
    if after == before:
        return ""
    return f"Without donor {donor}, the clear changes would go from {before} to {after}."


def outlier_sentences(findings: Findings) -> list[str]:
    """One for each donor, about its furthest sample."""
    analysis, (before, after), sentences = findings.analysis, _found_without(findings), []
    by_donor: dict[str, list[Any]] = {}
    for sample in outliers(analysis):
        by_donor.setdefault(sample.donor, []).append(sample)
    for donor, (sample, *more) in by_donor.items():
        fellows = f"the other {in_words(sample.group)} samples" if sample.group else "the other samples"
        also = f" The donor has {counted(len(more), 'more such sample')}." if more else ""
        sentences.append(
            f"Sample {sample_name(analysis, sample)} is an outlier: it lies {sample.distance:.1f} times as "
            f"far from {fellows} as is typical. Most of all, {in_words(sample.cell_type)} is "
            f"{numbers.share(sample.share)} of its cells, against a median of "
            f"{numbers.share(sample.usual_share)}.{also} {_without(donor, before, after.get(donor, before))}"
        )
    return [each.strip() for each in sentences]


def hiding(findings: Findings) -> list[str]:
    """Of donors, other than outliers, without whom there would be twice the findings, and three more."""
    (before, after), named = _found_without(findings), {each.donor for each in outliers(findings.analysis)}
    found = after[after >= max(2 * before, before + 3)].sort_values(ascending=False)
    return [_without(str(donor), before, count) for donor, count in found.items() if donor not in named]
