"""The neighbourhoods' regions, in words."""

from typing import Any

from glmmcore.abundance.analysis import Analysis
from glmmcore.reading.text.spelling import counted
from glmmcore.report.prose import numbers, wording
from glmmcore.report.prose.comparisons import capitalised
from glmmcore.report.prose.findings import Finding, Findings, type_name
from glmmcore.report.prose.wording import joined

MOST_GENES = 3


def described_regions(analysis: Analysis) -> list[tuple[Any, Finding]]:
    """Each row of `regions` with its finding: the largest change first, and one donor's last."""
    if not analysis.states or not analysis.states.fitted:
        return []
    found = {(each.outcome, each.comparison.term): each for each in Findings(analysis.states.fitted).of_types}
    pairs = [(row, found[row.region, row.term]) for row in analysis.regions.itertuples()]
    return sorted(pairs, key=lambda pair: (bool(pair[0].driven_by), -pair[1].size))


def region_sentence(row: Any, finding: Finding) -> str:
    """It has no interval, which would be too narrow for a region that was picked for its effect."""
    what = [counted(row.cells, "cell")]
    if row.labels:
        label, _, share = row.labels.partition("%), ")[0].removesuffix("%)").rpartition(" (")
        what.append(f"{share}% {type_name(label)}")
    if row.markers:
        what.append(f"marked by {joined(row.markers.split(', ')[:MOST_GENES])}")
    # With "of", since a level may be called "region 1" too.
    subject = f"of {finding.name}"
    text = wording.sentence(finding.without_interval()).replace(subject, f"{subject} ({', '.join(what)})", 1)
    return f"{text[:-1]}, but donor {row.driven_by} drives this." if row.driven_by else text


def states_sentences(analysis: Analysis, spelled: int) -> list[str]:
    if analysis.states is None:
        return []
    regions = described_regions(analysis)
    opening = "Tested without labels, in neighbourhoods of similar cells,"
    if not regions:
        is_tested = analysis.neighbourhoods["p_value"].count()
        return [f"{opening} {'no region changed clearly' if is_tested else 'the cells gave no result'}."]
    cells, driven = analysis.cell_effects, sum(bool(row.driven_by) for row, _ in regions[spelled:])
    share = (cells["region"] != "").to_numpy().reshape(cells["term"].nunique(), -1).any(axis=0).mean()
    count = numbers.spelled_with(len(regions), "region")
    sentences, last = [f"{opening} {count} with {numbers.share(share)} of the cells changed clearly."], ""
    for row, finding in regions[:spelled]:
        text, own = region_sentence(row, finding), wording.opening(finding)
        sentences.append(capitalised(text.removeprefix(f"{own}, ")) if own == last else text)
        last = own
    if driven:
        rest = "other regions" if spelled else "regions"
        sentences.append(f"In {numbers.spelled(driven)} of the {rest}, one donor drives the change.")
    return sentences


def states_methods(analysis: Analysis) -> list[str]:
    if (states := analysis.states) is None:
        return []
    count = analysis.neighbourhoods["neighbourhood"].nunique()
    sizes = joined([f"{each:,}" for each in states.sizes])
    sentences = [
        f"Cell states were tested without labels, after Milo (Dann et al. 2022), in {states.embedding}. We "
        f"drew {count:,} overlapping neighbourhoods of about {sizes} cells (seed {states.seed}), giving no "
        "sample more weight than the median one. Each neighbourhood's share of all cells was fitted by that "
        "model, and tested against both no change and the median neighbourhood's change.",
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
    return sentences
