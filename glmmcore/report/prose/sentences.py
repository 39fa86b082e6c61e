"""Findings in words: what differed, which way, and by how much."""

import math
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.names import is_plural
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import Comparison, Side
from glmmcore.abundance.testing.levels import along_and_by
from glmmcore.abundance.testing.units import TIMES
from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding
from glmmcore.report.prose.wording import (
    capitalised,
    factor_name,
    groups_name,
    joined_cells,
    level_name,
)

Detail = Literal["numbers", "names", "count"]


class Clause(NamedTuple):
    """The findings of a sentence that point one way."""

    direction: str  # higher or lower; empty for a curve
    names: str
    are_several: bool
    statistics: str  # in brackets, of a single finding; those of several follow their names


class Sentences:
    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    def of_finding(self, finding: Finding) -> str:
        """A sentence that stands alone, whether or not the finding is significant."""
        comparison = finding.comparison
        if math.isnan(finding.q_value):
            return (
                f"There is no result for {self.label(comparison)} in {finding.full_name} ({finding.reason})."
            )
        if finding.table == "fold_changes":
            where = (
                self._along(comparison.sides[0]) if len(comparison.sides) == 1 else self.context(comparison)
            )
            text = (
                f"relative to the typical cell type, the abundance of {finding.name} was {finding.direction}"
            )
            return _sentence(self._conditions(comparison), f"{text} {where} ({statistics(finding)})")
        if finding.is_clear:
            return self._of_significant([finding], "numbers", [], "type", names_reference=True)
        text = f"the proportion of {finding.name} did not {self.differ(comparison)} ({statistics(finding)})"
        return self._standing_alone(finding, text)

    def of_significant(
        self, findings: Sequence[Finding], detail: Detail, said: Sequence[Finding], noun: str = "type"
    ) -> str:
        """A paragraph's sentence about findings of one comparison, and of one parent if it has numbers.

        `said` are the findings of the paragraph so far. What their sentences explained is not repeated.
        """
        return self._of_significant(
            findings, detail, said, noun, names_reference=len(self._analysis.question) > 1
        )

    def _of_significant(
        self,
        findings: Sequence[Finding],
        detail: Detail,
        said: Sequence[Finding],
        noun: str,
        names_reference: bool,
    ) -> str:
        first = findings[0]
        comparison = first.comparison
        has_numbers = detail == "numbers"
        if has_numbers and first.absent_from is not None:
            return self._of_absence(first)
        said = [finding for finding in said if finding.absent_from is None]
        is_continued = any(finding.comparison.key == comparison.key for finding in said)
        clauses = _clauses(findings, detail, said, f"other {noun}" if is_continued else noun)
        adjective = "estimated " if has_numbers and not said else ""
        openings = [f"within {first.parent}"] if first.parent and has_numbers else []
        if not is_continued:
            openings += self._conditions(comparison)
        if first.is_of_levels:
            covariate, level, against = comparison.sides[0]
            if names_reference and not is_continued:
                openings.append(f"compared with {self._group(covariate, against)}")
            verb = "also had" if is_continued and not has_numbers else "had"
            text = f"{self._group(covariate, level)} {verb} {_proportions(clauses, adjective)}"
        elif len(comparison.sides) > 1:
            *along, by = _in_drawn_order(comparison.sides)
            openings.append(f"for {' × '.join(map(self._contrast, along))}")
            subject = "curve" if comparison.is_curve else "odds ratio"
            text = _statements(clauses, subject, self._along(by), is_over_time=False)
        else:
            text = _statements(
                clauses, f"{adjective}proportion", self._where(comparison), _is_over_time(comparison)
            )
        return _sentence(openings, text)

    def differ(self, comparison: Comparison) -> str:
        """The words after `did not`, such as `differ significantly between the mild and control groups`."""
        return f"{'differ' if comparison.is_of_levels else 'vary'} significantly {self.context(comparison)}"

    def context(self, comparison: Comparison) -> str:
        """`between the mild and control groups`, `with age`, and the like."""
        sides = comparison.sides
        if comparison.is_of_levels:
            covariate, *levels = sides[0]
            return f"between {groups_name(self._analysis, covariate, list(map(str, levels)))}"
        if not sides:
            return self._where(comparison)
        if any(side.level is not None and len(side.covariate.levels) > 2 for side in sides):
            return f"with the interaction {self.label(comparison)}"
        return f"with {factor_name(self._analysis, [side.covariate for side in sides])}"

    def claim(self, finding: Finding) -> str:
        """Which way it points, as in `a higher proportion of B in the ill group than in the fit group`."""
        comparison = finding.comparison
        if len(comparison.sides) > 1 or not finding.direction:
            return f"a change in {finding.full_name} {self.context(comparison)}"
        if _is_over_time(comparison):
            change = "an increase" if finding.is_higher else "a decrease"
            return f"{change} in the proportion of {finding.full_name} {self._where(comparison)}"
        return f"a {finding.direction} proportion of {finding.full_name} {self._where(comparison)}"

    def label(self, comparison: Comparison) -> str:
        return comparison.worded(self._analysis.names)

    def _of_absence(self, finding: Finding) -> str:
        covariate, level, against = finding.comparison.sides[0]
        present = against if finding.absent_from == level else level
        verb = "were" if is_plural(finding.name) else "was"
        text = f"{finding.name} {verb} found only in {self._group(covariate, present)}"
        if len(covariate.levels) > 2:
            text = (
                f"{finding.name} {verb} found in {self._group(covariate, present)} but not in "
                f"{self._group(covariate, finding.absent_from)}"
            )
        return self._standing_alone(finding, f"{text} ({evidence(finding)})")

    def _standing_alone(self, finding: Finding, text: str) -> str:
        parent = [f"within {finding.parent}"] if finding.parent else []
        return _sentence([*parent, *self._conditions(finding.comparison)], text)

    def _conditions(self, comparison: Comparison) -> list[str]:
        """What a comparison beside an interaction is averaged over, or where it holds."""
        conditions = []
        if comparison.averaged_over:
            conditions.append(f"averaged over {joined(list(map(self._name, comparison.averaged_over)))}")
        if comparison.held_at:
            conditions.append(f"where {comparison.where(self._analysis.names)}")
        return conditions

    def _where(self, comparison: Comparison) -> str:
        if _is_over_time(comparison):
            return f"with {self._name(comparison.sides[0].covariate)}"
        if comparison.sides:
            return self._along(comparison.sides[0])
        return f"in the contrast “{self._analysis.names(comparison.term)}”"

    def _along(self, side: Side) -> str:
        """The words after `higher` or `varied`."""
        covariate, level, against = side
        if level is not None:
            return f"in {self._group(covariate, level)} than in {self._group(covariate, against)}"
        is_straight = not (covariate.knots or covariate.levels)
        return f"with {'increasing ' if is_straight else ''}{self._name(covariate)}"

    def _contrast(self, side: Side) -> str:
        covariate, *levels = side
        if side.level is None:
            return self._name(covariate)
        return " vs ".join(level_name(self._analysis, covariate, str(level)) for level in levels)

    def _group(self, covariate: Covariate, level: str | None) -> str:
        return groups_name(self._analysis, covariate, [str(level)])

    def _name(self, covariate: Covariate) -> str:
        return self._analysis.names.of_covariate(covariate)


def evidence(finding: Finding) -> str:
    return numbers.stated(finding.letter, finding.q_value, finding.fdr)


def ratio_name(finding: Finding) -> str:
    if finding.table == "fold_changes":
        return "fold change"
    return "ratio of odds ratios" if len(finding.comparison.sides) > 1 else "odds ratio"


def statistics(finding: Finding, names_them: bool = True) -> str:
    """What a finding has in brackets. An absent type has no odds ratio to quote, and nor has a curve."""
    parts = [finding.description, joined(finding.course)]
    if finding.is_of_levels and finding.share + finding.share_reference > 0:
        parts.append(f"{numbers.share(finding.share)} vs {numbers.share(finding.share_reference)}")
    if math.isfinite(finding.estimate):
        width = finding.upper - finding.lower
        ratio = numbers.odds_ratio(finding.estimate, width)
        if names_them:
            ratio = f"{ratio_name(finding)} {ratio} {finding.comparison.step}".strip()
        if math.isfinite(width):
            ends = "–".join(numbers.odds_ratio(end, width) for end in (finding.lower, finding.upper))
            ratio += f", 95% CI {ends}" if names_them else f", {ends}"
        parts.append(ratio)
    return "; ".join(filter(None, [*parts, evidence(finding)]))


def _sentence(openings: Sequence[str], text: str) -> str:
    return capitalised(f"{', '.join([*openings, text])}.")


def _clauses(findings: Sequence[Finding], detail: Detail, said: Sequence[Finding], noun: str) -> list[Clause]:
    """One for each direction, in the order of the findings."""
    clauses: list[Clause] = []
    explained = {_units(finding) for finding in said}
    is_parent_said = bool(said) and len({finding.parent for finding in (*said, *findings)}) == 1
    for direction in dict.fromkeys(finding.direction for finding in findings):
        alike = [finding for finding in findings if finding.direction == direction]
        brackets = []
        if detail == "count":
            names = numbers.spelled(len(alike)) if clauses else numbers.spelled_with(len(alike), noun)
        elif detail == "names":
            names = joined_cells([finding.name if is_parent_said else finding.full_name for finding in alike])
        else:
            for finding in alike:
                brackets.append(f" ({statistics(finding, names_them=_units(finding) not in explained)})")
                explained.add(_units(finding))
            names = alike[0].name
            if len(alike) > 1:
                names = joined([finding.name + brackets.pop(0) for finding in alike])
        clauses.append(Clause(direction, names, len(alike) > 1, "".join(brackets)))
    return clauses


def _units(finding: Finding) -> tuple[str, str] | None:
    """What the ratio in its brackets is, if it has one."""
    return (ratio_name(finding), finding.comparison.step) if math.isfinite(finding.estimate) else None


def _proportions(clauses: list[Clause], adjective: str) -> str:
    """What follows `had`."""
    parts = []
    for position, (direction, names, are_several, brackets) in enumerate(clauses):
        noun = f"{direction} {'' if position else adjective}proportion"
        parts.append(f"{noun}s of {names}" if are_several else f"a {noun} of {names}{brackets}")
    return (", and " if " and " in clauses[0].names else " and ").join(parts)


def _statements(clauses: list[Clause], subject: str, where: str, is_over_time: bool) -> str:
    """As in `the proportion of B increased with age, and that of T decreased`."""
    parts = []
    for position, (direction, names, are_several, brackets) in enumerate(clauses):
        verb = f"{'were' if are_several else 'was'} {direction}" if direction else "varied"
        if is_over_time and direction:
            verb = "increased" if direction == "higher" else "decreased"
        if position:
            parts.append(f"{'those' if are_several else 'that'} of {names} {verb}{brackets}")
        else:
            parts.append(f"the {subject}{'s' if are_several else ''} of {names} {verb} {where}{brackets}")
    return ", and ".join(parts)


def _is_over_time(comparison: Comparison) -> bool:
    """Whether things increase and decrease along it. Along other numbers they are only higher or lower."""
    if len(comparison.sides) != 1 or comparison.is_of_levels:
        return False
    covariate = comparison.sides[0].covariate
    words = f"{covariate.label} {covariate.column} {covariate.unit}".lower()
    return bool(TIMES.search(words) or re.search(r"(?<![a-z])(age|time|day|week)(?![a-z])", words))


def _in_drawn_order(sides: Sequence[Side]) -> list[Side]:
    """An interaction's sides, ending with the one whose levels the figure draws as lines."""
    covariates = [side.covariate for side in sides]
    return [sides[covariates.index(covariate)] for covariate in along_and_by(covariates) or covariates]
