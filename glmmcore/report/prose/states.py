"""What the two paragraphs say of cell states: the test of neighbourhoods, and the regions that it finds.

A region is a connected set of cells whose neighbourhoods differ significantly in one direction.
"""

import math
from dataclasses import replace
from typing import Any

from glmmcore.abundance.analysis import Analysis
from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding, Findings

MOST_MARKERS = 2  # genes that describe a region in a sentence; the table has more


def regions_with_findings(analysis: Analysis) -> list[tuple[Any, Finding]]:
    """Return each row of `regions` with its finding: the largest first, and those that one donor drives last.

    A finding has no interval, which would be too narrow for a region that was picked for its effect.
    """
    if not analysis.states or not analysis.states.fitted:
        return []
    findings = Findings(analysis.states.fitted).of_types
    by_region = {(finding.outcome, finding.comparison.term): finding for finding in findings}
    pairs = []
    for row in analysis.regions.itertuples():
        finding = replace(
            by_region[row.region, row.term],
            name=f"cells in {row.region}",
            description=_description(analysis, row),
            lower=math.nan,
            upper=math.nan,
        )
        pairs.append((row, finding))
    return sorted(pairs, key=lambda pair: (bool(pair[0].driven_by), -pair[1].effect_size))


def region_findings(analysis: Analysis) -> list[Finding]:
    return [finding for _, finding in regions_with_findings(analysis)]


def _description(analysis: Analysis, region: Any) -> str:
    """Return a region's commonest label and first marker genes: `80% B cells, marked by CD27 and IGHA1`."""
    parts = []
    if region.labels:  # such as "B (80%), T (15%)"
        commonest = region.labels.partition("%), ")[0].removesuffix("%)")
        label, _, percent = commonest.rpartition(" (")
        parts.append(f"{percent}% {analysis.names.of_type(label)}")
    if region.markers:
        parts.append(f"marked by {joined(region.markers.split(', ')[:MOST_MARKERS])}")
    return ", ".join(parts)


def regions_sentence(analysis: Analysis) -> str:
    """Return how many regions differ, how many cells they hold, and how many of them one donor drives."""
    if analysis.states is None:
        return ""
    opening = "In a label-free test of cell neighbourhoods,"
    regions = analysis.regions
    if regions.empty:
        is_tested = analysis.neighbourhoods["p_value"].count()
        return f"{opening} no region {'differed significantly' if is_tested else 'could be tested'}."

    # The table lists all the cells once for each term.
    cell_effects = analysis.cell_effects
    is_in_region = (cell_effects["region"] != "").to_numpy().reshape(cell_effects["term"].nunique(), -1)
    share = is_in_region.any(axis=0).mean()
    count = numbers.spelled_with(len(regions), "region")
    text = f"{opening} {count} holding {numbers.share(share)} of the cells differed (q < {analysis.fdr:g})"
    if driven_count := int((regions["driven_by"] != "").sum()):
        text += f"; {numbers.spelled(driven_count) if len(regions) > 1 else 'it'} depended on a single donor"
    return f"{text}."


def neighbourhood_methods(analysis: Analysis) -> list[str]:
    """Return the sentences of the methods paragraph on neighbourhoods and regions, if the study has them."""
    states = analysis.states
    if states is None:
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
