"""A finding as one record. The tables, the page, the paragraph and the terminal are views of it."""

import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.columns import OF_LINEAGES
from glmmcore.abundance.limits import BORDERLINE, POWER, SIGNIFICANCE
from glmmcore.abundance.testing.comparisons import Comparison, Side
from glmmcore.abundance.testing.followers import LEAST_EXPLAINED
from glmmcore.abundance.testing.levels import along_and_by
from glmmcore.abundance.testing.reasons import NO_MAJORITY
from glmmcore.abundance.testing.units import amount
from glmmcore.reading.text.spelling import in_words
from glmmcore.report.prose.comparisons import level_name


class Share(NamedTuple):
    value: float
    where: str  # a level, or a number with its unit


class Loss(NamedTuple):
    """A donor without whom a finding is no longer clear."""

    donor: str
    q_value: float


@dataclass(frozen=True)
class Finding:
    """One comparison of one outcome, whether or not it shows a change. Effects are logs, for a round step."""

    outcome: str
    comparison: Comparison
    table: str
    estimate: float
    lower: float
    upper: float
    p_value: float
    q_value: float
    reason: str
    letter: str  # q, or p where nothing else was tested
    fdr: float
    detectable: float = math.nan
    # The model's: in the reference and the level, or along a number. An interaction has two for each line.
    shares: tuple[Share, ...] = ()
    subgroup: str = ""
    p_heterogeneity: float = math.nan
    p_straight: float = math.nan
    against_typical: "Finding | None" = None  # none where the data say that no type is typical
    has_no_typical: bool = False
    explained: float = math.nan  # the part of the change in its log share that the typical type has too
    made_room_for: tuple[str, ...] = ()
    is_mirror: bool = False  # its parent has one other child, whose finding is the same one
    tried: int = 0  # donors that it was refitted without
    losses: tuple[Loss, ...] = ()  # the worst first

    @property
    def name(self) -> str:
        return type_name(self.outcome)

    @property
    def is_clear(self) -> bool:
        return self.q_value < self.fdr

    @property
    def is_borderline(self) -> bool:
        return self.fdr <= self.q_value < BORDERLINE * self.fdr

    @property
    def is_higher(self) -> bool:
        return self.estimate > 0

    @property
    def is_own_change(self) -> bool:
        """Whether the type clearly moved the same way against the typical type."""
        fold = self.against_typical
        return bool(fold and fold.is_clear and fold.is_higher == self.is_higher)

    @property
    def may_reflect_others(self) -> bool:
        """Whether it did not hold against the typical type, whose own change accounts for most of it."""
        return bool(self.against_typical) and not self.is_own_change and self.explained >= LEAST_EXPLAINED

    @property
    def is_of_levels(self) -> bool:
        return len(self.comparison.sides) == 1 and self.comparison.sides[0].level is not None

    def without_interval(self) -> "Finding":
        return replace(self, lower=math.nan, upper=math.nan, p_straight=math.nan)

    @property
    def size(self) -> float:
        """On the scale of square roots, where a rare type's fold and a common type's points both count."""
        roots = np.sqrt([share.value for share in self.shares])
        if len(self.comparison.sides) == 2 and roots.size == 4:
            return abs(roots[3] - roots[2] - roots[1] + roots[0])
        return float(np.nan_to_num(np.ptp(roots))) if roots.size else 0.0


def type_name(label: str) -> str:
    """A number alone would not read as a name."""
    return f"type {in_words(label)}" if label[0].isdigit() else in_words(label)


def detectable(row: Any) -> float:
    """The log odds ratio that this test would find at p < 0.05 in four studies of five."""
    if not (math.isfinite(row.se) and row.df > 0):
        return math.nan
    cutoff = special.stdtrit(min(row.df, 1e6), 1 - SIGNIFICANCE / 2)
    return row.se * float(special.nctdtrinc(min(row.df, 1e6), 1 - POWER, cutoff))


class Findings:
    """Every record of an analysis, and those that answer its question."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.donors = analysis.study.stages[-1]["donors"]
        self._refits = analysis.without_donor.groupby(["outcome", "term", "table"]).indices

    @cached_property
    def _rows_of_types(self) -> list[Finding]:
        return [self._of_row(self.analysis, row) for row in self.analysis.comparison_rows.itertuples()]

    @cached_property
    def _rows_of_lineages(self) -> list[Finding]:
        """Gates need none of their own, since they are the outcomes."""
        nodes = self.analysis.nodes
        if not (nodes and self.analysis.study.lineages):
            return []
        return [self._of_row(nodes, row) for row in nodes.comparison_rows.itertuples()]

    @cached_property
    def of_types(self) -> list[Finding]:
        """The question's comparisons of each outcome, in the whole study."""
        return [finding for finding in self._rows_of_types if not finding.subgroup]

    @cached_property
    def of_lineages(self) -> list[Finding]:
        return [finding for finding in self._rows_of_lineages if not finding.subgroup]

    @cached_property
    def of_subgroups(self) -> list[Finding]:
        """With lineages, each node as a share of its parent."""
        return [finding for finding in self._rows_of_lineages or self._rows_of_types if finding.subgroup]

    def subgroups_of(self, whole: Finding) -> list[Finding]:
        same = (whole.outcome, whole.comparison.key)
        return [finding for finding in self.of_subgroups if (finding.outcome, finding.comparison.key) == same]

    @cached_property
    def adjusted_for(self) -> list[Finding]:
        """The terms that are no part of the question."""
        analysis = self.analysis
        terms = {
            term.term: term
            for term in analysis.terms
            if term.sides and term.factor not in analysis.regressors.asked
        }
        return [
            self._record(
                row,
                terms[row.term],
                row.table,
                row.outcome,
                detectable=terms[row.term].scale * detectable(row),
            )
            for row in analysis.effect_rows.itertuples()
            if row.term in terms
        ]

    @cached_property
    def _fold_rows(self) -> dict[tuple[str, int], Any]:
        return {(row.outcome, row.comparison): row for row in self.analysis.comparison_folds.itertuples()}

    @cached_property
    def fold_changes(self) -> dict[tuple[str, int], Finding]:
        """By outcome and the position of the comparison."""
        return {
            (name, position): self._record(row, self.analysis.question[position], "fold_changes", name)
            for (name, position), row in self._fold_rows.items()
        }

    @cached_property
    def asked(self) -> list[Finding]:
        """Those that have a test. With lineages, each node as a share of its parent."""
        return [finding for finding in self.of_lineages or self.of_types if not math.isnan(finding.q_value)]

    @cached_property
    def leading(self) -> list[Finding]:
        """The clear ones in the order of telling: an interaction first, and then the covariates by turns.

        Within each the largest is first, and counts double if it held against the typical type. No
        type comes twice before every other has come once.
        """
        clear = [each for each in self.asked if each.is_clear and not (each.made_room_for or each.is_mirror)]
        clear.sort(key=lambda each: (-each.size * (1 + each.is_own_change), each.p_value))
        factors = [*self.analysis.regressors.asked, ""]
        leads = factors[0] if len(self.analysis.regressors.asked.get(factors[0], ())) > 1 else None
        ranks = pd.DataFrame(
            [(each.comparison.factor, each.outcome) for each in clear], columns=["factor", "outcome"]
        )
        ranks["is_later"] = ranks["factor"] != leads
        ranks["repeat"] = ranks.groupby(["factor", "outcome"]).cumcount()
        ranks["turn"] = ranks.groupby(["factor", "repeat"]).cumcount()
        ranks["factor"] = ranks["factor"].map(factors.index)
        return [clear[index] for index in ranks.sort_values(["is_later", "repeat", "turn", "factor"]).index]

    @cached_property
    def followers(self) -> list[Finding]:
        return [each for each in self.asked if each.is_clear and each.made_room_for and not each.is_mirror]

    @cached_property
    def borderline(self) -> list[Finding]:
        return sorted((each for each in self.asked if each.is_borderline), key=lambda each: each.p_value)

    @cached_property
    def others(self) -> list[Finding]:
        """Clear changes that the leading ones leave out: against the typical type alone, or with lineages, of
        a type among all cells where no node accounts for it."""
        own = self.of_types
        if self.of_lineages:
            found = [each for each in own if each.is_clear and not self._is_accounted_for(each)]
        else:
            folds = [each.against_typical for each in own if not each.is_clear]
            found = [each for each in folds if each and each.is_clear]
        return sorted(found, key=lambda each: each.p_value)

    def _is_accounted_for(self, finding: Finding) -> bool:
        """By a node that holds its cells, or by one that went the other way and may have taken its room."""
        nodes, labels = self.analysis.nodes, set(self.analysis.outcome(finding.outcome).labels)
        assert nodes
        return any(
            not labels.isdisjoint(nodes.outcome(each.outcome).labels) or each.estimate * finding.estimate < 0
            for each in self.asked
            if each.is_clear and each.comparison.key == finding.comparison.key
        )

    def _record(self, row: Any, comparison: Comparison, table: str, refitted: str, **more: Any) -> Finding:
        """`refitted` is the outcome's name among the refits, or nothing where it has none."""
        fdr = self.analysis.fdr
        # Only a term's fold change is refitted.
        is_refitted = table != "fold_changes" or comparison.is_term
        places = self._refits.get((refitted, comparison.term, table)) if is_refitted else None
        if places is not None and row.q_value < fdr:
            refits = self.analysis.without_donor.iloc[places]
            holds = (refits["q_value"] < fdr) & ~(refits["estimate"] * row.estimate < 0)
            lost = refits[~holds].sort_values("q_value", ascending=False, na_position="first", kind="stable")
            more |= {"tried": len(refits), "losses": tuple(map(Loss, lost["donor"], lost["q_value"]))}
        more |= {name: comparison.scale * getattr(row, name) for name in ("estimate", "lower", "upper")}
        more |= {name: getattr(row, name) for name in ("p_value", "q_value", "reason")}
        more.setdefault("letter", "q" if table == "fold_changes" else self.analysis.letter)
        return Finding(row.outcome, comparison, table, fdr=fdr, **more)

    def _of_row(self, analysis: Analysis, row: Any) -> Finding:
        comparison = self.analysis.question[row.comparison]
        table = comparison.table
        refitted = row.outcome
        if analysis is not self.analysis:
            refitted = self.analysis.twins.get(row.outcome, row.outcome)
            table = table if row.outcome in self.analysis.twins else OF_LINEAGES[table]
        more: dict[str, Any] = {"letter": analysis.letter, "p_heterogeneity": row.p_heterogeneity}
        more["detectable"] = comparison.scale * detectable(row)
        if row.subgroup:
            shares = _of_levels(row, comparison)
            return self._record(
                row, comparison, "comparisons", "", subgroup=row.subgroup, shares=shares, **more
            )

        if comparison.table == "tests":
            more["p_straight"] = analysis.tests.set_index(["outcome", "term"])["p_straight"][
                row.outcome, comparison.term
            ]
        more["shares"] = _shares(analysis, row, comparison, more.get("p_straight", 1) < SIGNIFICANCE)
        key = row.outcome, row.comparison
        if analysis is not self.analysis or analysis.study.gates:
            more["made_room_for"] = self._leaders.get((refitted, row.comparison), ())
            more["is_mirror"] = bool(more["made_room_for"]) and _is_one_of_two(analysis, row.outcome)
        if analysis is self.analysis and (fold := self._fold_rows.get(key)) and not math.isnan(fold.q_value):
            more["has_no_typical"] = NO_MAJORITY.code in fold.codes.split()
            more["against_typical"] = None if more["has_no_typical"] else self.fold_changes[key]
            more["explained"] = fold.centre / ((fold.centre + fold.estimate) or math.nan)
        return self._record(row, comparison, table, refitted, **more)

    @cached_property
    def _leaders(self) -> dict[tuple[str, int], tuple[str, ...]]:
        """For whom each node may have made room, by its name among the refits and the comparison."""
        nodes = self.analysis.nodes
        return {
            (self.analysis.twins.get(row.outcome, row.outcome), row.comparison): tuple(
                json.loads(row.made_room_for)
            )
            for row in (nodes.comparison_rows.itertuples() if nodes else ())
            if row.made_room_for
        }


def _is_one_of_two(analysis: Analysis, name: str) -> bool:
    own = analysis.outcome(name)
    rest = set(own.base_values) - set(own.labels)
    return any(set(each.labels) == rest for each in analysis.study.tree.values())


def _shares(analysis: Analysis, row: Any, comparison: Comparison, is_bent: bool) -> tuple[Share, ...]:
    """The shares that a sentence quotes. There are none where they would be of another comparison."""
    sides = comparison.sides
    covariates = [side.covariate for side in sides]
    curve = analysis.curve(row.outcome, comparison.factor)
    if len(sides) == 1:
        return _along(curve, sides[0], is_bent) if sides[0].level is None else _of_levels(row, comparison)
    if comparison.is_curve or not (drawn := along_and_by(covariates)):
        return ()
    along, by = (sides[covariates.index(covariate)] for covariate in drawn)
    lines = [_along(curve[curve["level"] == level], along) for level in (by.against, by.level)]
    return lines[0] + lines[1] if all(lines) else ()


def _of_levels(row: Any, comparison: Comparison) -> tuple[Share, ...]:
    """The row's own two shares, if it sets one level against another."""
    covariate, level, against = comparison.sides[0]
    if len(comparison.sides) > 1 or level is None or against is None:
        return ()
    return _known(
        [row.share_reference, row.share], [level_name(covariate, name) for name in (against, level)]
    )


def _known(values: Any, names: list[str]) -> tuple[Share, ...]:
    return () if np.isnan(values).any() else tuple(map(Share, values, names))


def _along(curve: pd.DataFrame, side: Side, is_bent: bool = False) -> tuple[Share, ...]:
    """At two levels, at the two ends, or along a curve that clearly bends."""
    covariate, level, against = side
    if curve.empty:
        return ()
    shares, places = special.expit(curve["estimate"].to_numpy()), [0, len(curve) - 1]
    if level is not None and against is not None:
        names = [level_name(covariate, name) for name in (against, level)]
        return _known(shares[[covariate.levels.index(name) for name in (against, level)]], names)
    if not np.isfinite(curve["estimate"]).all():
        return ()
    if is_bent:
        places = _turns(curve["estimate"].to_numpy(), (curve["upper"] - curve["estimate"]).to_numpy())
    return _known(shares[places], [amount(covariate, at) for at in curve["at"].to_numpy()[places]])


def _turns(estimates: np.ndarray, reaches: np.ndarray) -> list[int]:
    """The peak and the trough, and an end that lies further from its turn than the band at the two allows."""
    turns = sorted({int(estimates.argmin()), int(estimates.argmax())})
    ends = [
        end
        for end, turn in ((0, turns[0]), (estimates.size - 1, turns[-1]))
        if abs(estimates[end] - estimates[turn]) > math.hypot(reaches[end], reaches[turn])
    ]
    return sorted({*turns, *ends})
