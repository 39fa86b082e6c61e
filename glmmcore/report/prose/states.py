"""The neighbourhoods' regions, in words."""

import math
from dataclasses import replace
from typing import Any

from glmmcore.abundance.analysis import Analysis
from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding, Findings

MOST_GENES = 2


def described_regions(analysis: Analysis) -> list[tuple[Any, Finding]]:
    """Each row of `regions` with its finding: the largest change first, and those that one donor drives last.

    A finding has no interval, which would be too narrow for a region that was picked for its effect.
    """
    if not analysis.states or not analysis.states.fitted:
        return []
    findings = Findings(analysis.states.fitted).of_types
    by_region = {(finding.outcome, finding.comparison.term): finding for finding in findings}
    pairs = []
    for row in analysis.regions.itertuples():
        finding = by_region[row.region, row.term]
        named = replace(finding, name=f"cells in {row.region}", description=_described(analysis, row))
        pairs.append((row, replace(named, lower=math.nan, upper=math.nan)))
    return sorted(pairs, key=lambda pair: (bool(pair[0].driven_by), -pair[1].size))


def region_findings(analysis: Analysis) -> list[Finding]:
    return [finding for _, finding in described_regions(analysis)]


def _described(analysis: Analysis, region: Any) -> str:
    """Its commonest label and its marker genes, where it has them."""
    parts = []
    if region.labels:
        label, _, share = region.labels.partition("%), ")[0].removesuffix("%)").rpartition(" (")
        parts.append(f"{share}% {analysis.names.of_type(label)}")
    if region.markers:
        parts.append(f"marked by {joined(region.markers.split(', ')[:MOST_GENES])}")
    return ", ".join(parts)


def regions_sentence(analysis: Analysis) -> str:
    """How many regions differ, how many cells they hold, and how many of them one donor drives."""
    if analysis.states is None:
        return ""
    opening = "In a label-free test of cell neighbourhoods,"
    regions = analysis.regions
    if regions.empty:
        is_tested = analysis.neighbourhoods["p_value"].count()
        return f"{opening} no region {'differed significantly' if is_tested else 'could be tested'}."
    cells = analysis.cell_effects
    share = (cells["region"] != "").to_numpy().reshape(cells["term"].nunique(), -1).any(axis=0).mean()
    count = numbers.spelled_with(len(regions), "region")
    text = f"{opening} {count} holding {numbers.share(share)} of the cells differed (q < {analysis.fdr:g})"
    if driven := int((regions["driven_by"] != "").sum()):
        text += f"; {numbers.spelled(driven) if len(regions) > 1 else 'it'} depended on a single donor"
    return f"{text}."


def states_methods(analysis: Analysis) -> list[str]:
    if (states := analysis.states) is None:
        return []
    count = analysis.neighbourhoods["neighbourhood"].nunique()
    sizes = joined([f"{size:,}" for size in states.sizes])
    sentences = [
        f"Cell states were tested without labels, after Milo (Dann et al. 2022), in {states.embedding}. We "
        f"drew {count:,} overlapping neighbourhoods of about {sizes} cells (seed {states.seed}), giving no "
        "sample more weight than the median one. Each neighbourhood's proportion of all cells was fitted by "
        "that model, and tested against both no change and the median neighbourhood's change.",
    ]
    if analysis.errors != "calibrated":
        sentences.append(
            "Its robust variance had a floor: one below the model's own was raised to the geometric mean of "
            "the two."
        )
    sentences += [
        "The p-values were adjusted over all sizes together, with equal weight for each size (Benjamini and "
        f"Hochberg 1997). A region is a connected set of cells in neighbourhoods with q < {analysis.fdr:g}, "
        "whose local effects have one sign and are at least half of the strongest there. Each region's "
        "q-value was then found as if no other region's neighbourhoods were discoveries. From the third "
        "region on, the k-th smallest was divided by k/2, and none was left below that of its best "
        "neighbourhood. Regions were picked for their effects, so their sizes of effect are likely to be too "
        "large.",
    ]
    if any(analysis.regions["markers"]):
        sentences.append(
            "Marker genes are those with the largest standardised differences in expression, and were not "
            "tested."
        )
    if analysis.config.get("subsample"):
        sentences.append("The neighbourhoods used every cell, with no subsample.")
    return sentences
