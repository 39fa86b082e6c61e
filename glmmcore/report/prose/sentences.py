"""Puts findings into sentences: what differed, which way, and by how much.

A comparison's `sides` are a `ComparedCovariate` for each of its covariates. So it has one for two groups or a
number, several for an interaction, and none for a user's own contrast. Each has its own form of sentence.
"""

import math
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.names import is_plural
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import ComparedCovariate, Comparison
from glmmcore.abundance.testing.levels import axis_and_line_covariates
from glmmcore.abundance.testing.units import TIME_UNITS
from glmmcore.reading.text.spelling import joined
from glmmcore.report import numbers
from glmmcore.report.findings import Finding
from glmmcore.report.prose.wording import (
    capitalised,
    factor_name,
    groups_name,
    joined_cell_types,
    level_name,
)

# How fully a sentence gives its findings: with their numbers, by name alone, or only as a count.
Detail = Literal["numbers", "names", "count"]


class Clause(NamedTuple):
    """The findings of a sentence that point one way."""

    direction: str  # higher or lower; empty for a curve
    names: str  # of their types, or their count
    are_several: bool
    statistics: str  # of a single finding, in brackets. Those of several are inside `names`


class Sentences:
    """Writes sentences and phrases about findings, with one analysis's names for its types and groups."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    # Whole sentences

    def of_finding(self, finding: Finding) -> str:
        """Return a sentence that stands alone, whether or not the finding is significant."""
        comparison = finding.comparison
        if not finding.is_tested:
            return (
                f"There is no result for {self.label(comparison)} in {finding.full_name} ({finding.reason})."
            )
        if finding.is_fold_change:
            return self._of_fold_change(finding)
        if finding.is_significant:
            return self._of_significant([finding], "numbers", [], "type", mentions_reference=True)
        predicate = f"did not {self.differ_significantly(comparison)}"
        return self._with_openings(
            finding, f"the proportion of {finding.name} {predicate} ({statistics(finding)})"
        )

    def of_significant(
        self, findings: Sequence[Finding], detail: Detail, earlier: Sequence[Finding], noun: str = "type"
    ) -> str:
        """Return a paragraph's sentence on significant findings of one comparison.

        To have their numbers, the findings must also share a parent. `earlier` are the findings of the
        paragraph so far: what their sentences explained is not repeated. `noun` is what a count is of.
        """
        has_several_comparisons = len(self._analysis.question) > 1
        return self._of_significant(
            findings, detail, earlier, noun, mentions_reference=has_several_comparisons
        )

    def _of_significant(
        self,
        findings: Sequence[Finding],
        detail: Detail,
        earlier: Sequence[Finding],
        noun: str,
        mentions_reference: bool,
    ) -> str:
        """Return the sentence of `of_significant`, opening with `Compared with …` if `mentions_reference`."""
        first = findings[0]
        comparison = first.comparison
        has_numbers = detail == "numbers"
        if has_numbers and first.absent_from is not None:
            return self._of_absent_type(first)

        earlier = [finding for finding in earlier if finding.absent_from is None]  # those gave no ratio
        continues_comparison = any(finding.comparison.key == comparison.key for finding in earlier)
        clauses = _clauses(findings, detail, earlier, f"other {noun}" if continues_comparison else noun)
        adjective = "estimated " if has_numbers and not earlier else ""
        openings = [f"within {first.parent}"] if first.parent and has_numbers else []
        if not continues_comparison:
            openings += self._conditions(comparison)

        if first.is_of_levels:
            covariate, level, reference = comparison.sides[0]
            if mentions_reference and not continues_comparison:
                openings.append(f"compared with {self._group(covariate, reference)}")
            verb = "also had" if continues_comparison and not has_numbers else "had"
            text = f"{self._group(covariate, level)} {verb} {_as_objects(clauses, adjective)}"
        elif len(comparison.sides) > 1:
            *effects, modifier = _in_drawn_order(comparison.sides)
            openings.append(f"for {' × '.join(map(self._side_label, effects))}")
            subject = "curve" if comparison.is_curve else "odds ratio"
            text = _as_statements(clauses, subject, self._where_along(modifier), is_over_time=False)
        else:
            subject = f"{adjective}proportion"
            text = _as_statements(clauses, subject, self._where(comparison), _is_over_time(comparison))
        return _sentence(openings, text)

    def _of_fold_change(self, finding: Finding) -> str:
        comparison = finding.comparison
        if len(comparison.sides) == 1:
            where = self._where_along(comparison.sides[0])
        else:
            where = self.between_or_with(comparison)
        text = f"relative to the typical cell type, the abundance of {finding.name} was {finding.direction}"
        return _sentence(self._conditions(comparison), f"{text} {where} ({statistics(finding)})")

    def _of_absent_type(self, finding: Finding) -> str:
        """Return the sentence on a type that one of the two groups lacks."""
        covariate, level, reference = finding.comparison.sides[0]
        present_in = self._group(covariate, reference if finding.absent_from == level else level)
        if len(covariate.levels) > 2:
            where = f"in {present_in} but not in {self._group(covariate, finding.absent_from)}"
        else:
            where = f"only in {present_in}"
        verb = "were" if is_plural(finding.name) else "was"
        return self._with_openings(finding, f"{finding.name} {verb} found {where} ({_q_value(finding)})")

    def _with_openings(self, finding: Finding, text: str) -> str:
        """Return the text as a sentence that opens with any parent and conditions of the finding."""
        parent = [f"within {finding.parent}"] if finding.parent else []
        return _sentence([*parent, *self._conditions(finding.comparison)], text)

    # Phrases

    def differ_significantly(self, comparison: Comparison) -> str:
        """Return the words after `did not`: `differ significantly between the mild and control groups`."""
        verb = "differ" if comparison.is_of_levels else "vary"
        return f"{verb} significantly {self.between_or_with(comparison)}"

    def between_or_with(self, comparison: Comparison) -> str:
        """Return what follows `differed` or `varied`: `between the mild and control groups`, `with age`."""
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
        """Return which way a finding points: `a higher proportion of B in the ill group than in …`.

        An interaction or a curve is given only as `a change in B`, with its covariates.
        """
        comparison = finding.comparison
        if len(comparison.sides) > 1 or not finding.direction:
            return f"a change in {finding.full_name} {self.between_or_with(comparison)}"
        if _is_over_time(comparison):
            change = "an increase" if finding.is_higher else "a decrease"
            return f"{change} in the proportion of {finding.full_name} {self._where(comparison)}"
        return f"a {finding.direction} proportion of {finding.full_name} {self._where(comparison)}"

    def label(self, comparison: Comparison) -> str:
        """Return a comparison's label in the author's words, such as `severe vs control`."""
        return comparison.label_with(self._analysis.names)

    def _conditions(self, comparison: Comparison) -> list[str]:
        """Return what an interacting covariate's comparison is averaged over, or where it holds."""
        conditions = []
        if comparison.averaged_over:
            names = [self._covariate_name(covariate) for covariate in comparison.averaged_over]
            conditions.append(f"averaged over {joined(names)}")
        if comparison.held_at:
            conditions.append(f"where {comparison.where(self._analysis.names)}")
        return conditions

    def _where(self, comparison: Comparison) -> str:
        """Return the words after `higher` or `increased`, for a comparison that is no interaction."""
        if _is_over_time(comparison):
            return f"with {self._covariate_name(comparison.sides[0].covariate)}"
        if comparison.sides:
            return self._where_along(comparison.sides[0])
        return f"in the contrast “{self._analysis.names(comparison.term)}”"

    def _where_along(self, side: ComparedCovariate) -> str:
        """Return `in the mild group than in the control group`, `with increasing weight` or the like."""
        covariate, level, reference = side
        if level is not None:
            return f"in {self._group(covariate, level)} than in {self._group(covariate, reference)}"
        is_linear = not (covariate.knots or covariate.levels)
        return f"with {'increasing ' if is_linear else ''}{self._covariate_name(covariate)}"

    def _side_label(self, side: ComparedCovariate) -> str:
        """Return `mild vs control`, or a number's name."""
        covariate, *levels = side
        if side.level is None:
            return self._covariate_name(covariate)
        return " vs ".join(level_name(self._analysis, covariate, str(level)) for level in levels)

    def _group(self, covariate: Covariate, level: str | None) -> str:
        return groups_name(self._analysis, covariate, [str(level)])

    def _covariate_name(self, covariate: Covariate) -> str:
        return self._analysis.names.of_covariate(covariate)


def ratio_name(finding: Finding) -> str:
    """Return what kind of ratio a finding's estimate is the logarithm of."""
    if finding.is_fold_change:
        return "fold change"
    return "ratio of odds ratios" if len(finding.comparison.sides) > 1 else "odds ratio"


def statistics(finding: Finding, is_labelled: bool = True) -> str:
    """Return what follows a finding in brackets: `28% vs 18%; odds ratio 1.77, 95% CI 1.52–2.07; q < 0.001`.

    Unless `is_labelled`, the ratio and interval are bare numbers. An absent type or a curve has no ratio.
    """
    parts = [finding.description, joined(finding.curve_points)]
    if finding.is_of_levels and finding.share + finding.share_reference > 0:
        parts.append(f"{numbers.share(finding.share)} vs {numbers.share(finding.share_reference)}")
    if math.isfinite(finding.estimate):
        width = finding.upper - finding.lower
        ratio = numbers.odds_ratio(finding.estimate, width)
        if is_labelled:
            ratio = f"{ratio_name(finding)} {ratio} {finding.comparison.step}".strip()
        if math.isfinite(width):
            limits = "–".join(numbers.odds_ratio(limit, width) for limit in (finding.lower, finding.upper))
            ratio += f", 95% CI {limits}" if is_labelled else f", {limits}"
        parts.append(ratio)
    parts.append(_q_value(finding))
    return "; ".join(filter(None, parts))


def _q_value(finding: Finding) -> str:
    return numbers.stated(finding.p_or_q, finding.q_value, finding.fdr)


def _sentence(openings: Sequence[str], text: str) -> str:
    return capitalised(f"{', '.join([*openings, text])}.")


def _clauses(
    findings: Sequence[Finding], detail: Detail, earlier: Sequence[Finding], noun: str
) -> list[Clause]:
    """Return a clause for each direction, in the order of the findings.

    Each kind of ratio is labelled only where the paragraph first gives one.
    """
    clauses: list[Clause] = []
    labelled_units = {_ratio_units(finding) for finding in earlier}
    parents = {finding.parent for finding in (*earlier, *findings)}
    is_parent_known = bool(earlier) and len(parents) == 1
    for direction in dict.fromkeys(finding.direction for finding in findings):
        same_way = [finding for finding in findings if finding.direction == direction]
        are_several = len(same_way) > 1
        trailing_statistics = ""
        if detail == "count":
            names = numbers.spelled(len(same_way)) if clauses else numbers.spelled_with(len(same_way), noun)
        elif detail == "names":
            names = joined_cell_types(
                [finding.name if is_parent_known else finding.full_name for finding in same_way]
            )
        else:
            brackets = []
            for finding in same_way:
                units = _ratio_units(finding)
                brackets.append(f" ({statistics(finding, is_labelled=units not in labelled_units)})")
                labelled_units.add(units)
            if are_several:
                names = joined(
                    [finding.name + text for finding, text in zip(same_way, brackets, strict=True)]
                )
            else:
                names = same_way[0].name
                trailing_statistics = brackets[0]
        clauses.append(Clause(direction, names, are_several, trailing_statistics))
    return clauses


def _ratio_units(finding: Finding) -> tuple[str, str] | None:
    """Return the kind of a finding's ratio and the step that it is for, or None if it has no ratio."""
    return (ratio_name(finding), finding.comparison.step) if math.isfinite(finding.estimate) else None


def _as_objects(clauses: list[Clause], adjective: str) -> str:
    """Return the clauses as they follow `had`: `a higher proportion of B and a lower proportion of T`."""
    parts: list[str] = []
    for clause in clauses:
        noun = f"{clause.direction} {'' if parts else adjective}proportion"
        if clause.are_several:
            parts.append(f"{noun}s of {clause.names}")
        else:
            parts.append(f"a {noun} of {clause.names}{clause.statistics}")
    conjunction = ", and " if " and " in clauses[0].names else " and "
    return conjunction.join(parts)


def _as_statements(clauses: list[Clause], subject: str, where: str, is_over_time: bool) -> str:
    """Return the clauses as statements: `the proportion of B increased with age, and that of T decreased`."""
    first, *later = clauses
    plural = "s" if first.are_several else ""
    parts = [f"the {subject}{plural} of {first.names} {_verb(first, is_over_time)} {where}{first.statistics}"]
    for clause in later:
        pronoun = "those" if clause.are_several else "that"
        parts.append(f"{pronoun} of {clause.names} {_verb(clause, is_over_time)}{clause.statistics}")
    return ", and ".join(parts)


def _verb(clause: Clause, is_over_time: bool) -> str:
    if not clause.direction:
        return "varied"
    if is_over_time:
        return "increased" if clause.direction == "higher" else "decreased"
    return f"{'were' if clause.are_several else 'was'} {clause.direction}"


def _is_over_time(comparison: Comparison) -> bool:
    """Whether it is along a time or an age. Only then does a proportion "increase" or "decrease"."""
    if len(comparison.sides) != 1 or comparison.is_of_levels:
        return False
    covariate = comparison.sides[0].covariate
    words = f"{covariate.label} {covariate.column} {covariate.unit}".lower()
    return bool(TIME_UNITS.search(words) or re.search(r"(?<![a-z])(age|time|day|week)(?![a-z])", words))


def _in_drawn_order(sides: Sequence[ComparedCovariate]) -> list[ComparedCovariate]:
    """Return an interaction's sides, ending with the one whose levels the figure draws as lines."""
    covariates = [side.covariate for side in sides]
    return [
        sides[covariates.index(covariate)] for covariate in axis_and_line_covariates(covariates) or covariates
    ]
