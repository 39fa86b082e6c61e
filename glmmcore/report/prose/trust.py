"""Whether the findings rest on one donor, and which samples are unusual, in words."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.reading.text.spelling import counted
from glmmcore.report.prose import numbers

MOST_NAMED = 4


def joined(items: Sequence[str], most: int = 1000, noun: str = "other") -> str:
    """As in a sentence. Those beyond `most` are counted."""
    shown = [*items[:most], *([counted(len(items) - most, noun)] if len(items) > most else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def sample_name(sample: Any) -> str:
    """Of a row of `Analysis.samples`."""
    return f"{sample.donor} ({sample.sample})" if sample.sample else sample.donor


class Trust:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.donors = analysis, analysis.study.stages[-1]["donors"]
        self._refits = dict(list(analysis.without_donor.groupby(["outcome", "term", "table"])))
        of_shares = analysis.without_donor[analysis.without_donor["table"] == "estimates"]
        # Whether the whole analysis was done again without every donor.
        self.is_whole = (
            0 < len(of_shares) == self.donors * len(analysis.outcomes) * len(analysis.effect_names)
        )
        self._found_without = (of_shares["q_value"] < SIGNIFICANCE).groupby(of_shares["donor"]).sum()

    @cached_property
    def _tried(self) -> dict[tuple[str, str], int]:
        """How many donors each finding was refitted without."""
        keys = self.analysis.findings[["outcome", "term", "table"]].itertuples(index=False, name=None)
        return {key[:2]: len(self._refits[key]) for key in keys if key in self._refits}

    @cached_property
    def lost_without(self) -> dict[tuple[str, str], pd.DataFrame]:
        """For each finding that was refitted, the refits that no longer have it, the weakest first."""
        lost = {}
        for row in self.analysis.findings.itertuples():
            if (refits := self._refits.get((row.outcome, row.term, row.table))) is not None:
                holds = (refits["q_value"] < SIGNIFICANCE) & ~(refits["estimate"] * row.estimate < 0)
                lost[row.outcome, row.term] = refits[~holds].sort_values(
                    "q_value", ascending=False, na_position="first"
                )
        return lost

    def _held(self, row: Any) -> str:
        """A finding survives only if every donor was tried."""
        count = self._tried[row.outcome, row.term]
        if count == self.donors:
            return "survives dropping any one donor"
        return f"held without each donor that was tried ({count:,} of {self.donors:,})"

    def verdict(self, row: Any) -> str:
        """For a table."""
        if (lost := self.lost_without.get((row.outcome, row.term))) is None:
            return ""
        return (
            self._held(row)
            if lost.empty
            else f"lost without {joined(list(lost['donor']), 2).replace(' and ', ' or ')}"
        )

    def sentence(self, row: Any) -> str:
        if (lost := self.lost_without.get((row.outcome, row.term))) is None:
            return ""
        if lost.empty:
            return f"It {self._held(row)}."
        donors, worst = list(lost["donor"]), lost["q_value"].iloc[0]
        which = f"donor {donors[0]}" if len(donors) == 1 else f"any one of {joined(donors, MOST_NAMED)}"
        then = (
            "no test is left"
            if pd.isna(worst)
            else f"q {'rises to' if len(donors) == 1 else 'up to'} {numbers.p_value(worst)}"
        )
        return f"It does not survive dropping {which} ({then})."

    def tally(self) -> str:
        if not (count := len(self.lost_without)):
            return ""
        kept = sum(each.empty for each in self.lost_without.values())
        how = "each donor in turn"
        if (tried := max(self._tried.values())) < self.donors:
            how = (
                f"only the {tried:,} of {self.donors:,} donors who most supported the findings, one at a time"
            )
        outcome = f"{kept or 'none'} of the {count} findings" if count > 1 else "the finding"
        verb = "was lost at least once" if count == 1 and not kept else f"kept q < {SIGNIFICANCE} every time"
        return f"On refitting without {how}, {outcome} {verb}."

    @cached_property
    def outliers(self) -> list[Any]:
        samples = self.analysis.samples
        return list(samples[samples["outlier"]].sort_values("distance", ascending=False).itertuples())

    @cached_property
    def outlier_sentences(self) -> list[str]:
        """One for each donor, about its furthest sample."""
        by_donor: dict[str, list[Any]] = {}
        for sample in self.outliers:
            by_donor.setdefault(sample.donor, []).append(sample)
        return [self._outlier(*samples) for samples in by_donor.values()]

    def _outlier(self, sample: Any, *more: Any) -> str:
        fellows = f"the other {sample.group} samples" if sample.group else "the other samples"
        also = f" The donor has {counted(len(more), 'more such sample')}." * bool(more)
        return (
            f"{sample_name(sample)} is an outlier across cell types: it lies {sample.distance:.1f} times as "
            f"far from {fellows} as is typical. Most of all, {sample.cell_type} is "
            f"{numbers.share(sample.share)} of its cells, against a median of "
            f"{numbers.share(sample.usual_share)}.{also} {self._without(sample.donor)}"
        ).strip()

    def _without(self, donor: str) -> str:
        before = (self.analysis.findings["table"] == "estimates").sum()
        if not self.is_whole or (after := self._found_without[donor]) == before:
            return ""
        return f"Without donor {donor}, the clear changes in share would go from {before} to {after}."

    def hiding(self) -> list[str]:
        """Of donors, other than outliers, without whom there would be twice the findings, and three more."""
        before, named = (
            (self.analysis.findings["table"] == "estimates").sum(),
            {each.donor for each in self.outliers},
        )
        found = self._found_without[self._found_without >= max(2 * before, before + 3)].sort_values(
            ascending=False
        )
        return [self._without(donor) for donor in found.index if self.is_whole and donor not in named]
