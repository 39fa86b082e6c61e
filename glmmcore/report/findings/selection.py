"""Sorts the findings of an analysis into the lists that the report shows, in the order that it shows them."""

from collections.abc import Iterable
from functools import cached_property

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.report.findings.builder import FindingBuilder, name_and_parent
from glmmcore.report.findings.finding import Finding

# How many findings that are shares of all cells are moved to the front. The results paragraph gives the
# numbers of up to three findings, so this leaves a place for a change within a lineage.
MOST_LINEAGES_FIRST = 2


class Findings:
    """All the findings of an analysis, as lists that are made when they are first used."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.donors = analysis.study.stages[-1]["donors"]  # how many were analysed
        self._builder = FindingBuilder(analysis)

    @property
    def is_of_one_type(self) -> bool:
        return len(self.analysis.outcomes) == 1 and not self.analysis.study.lineages

    def name_of(self, outcome: Outcome) -> str:
        """Return an outcome's name in the author's words, with its parent: `B cells within lymphocytes`."""
        return " within ".join(filter(None, name_and_parent(self.analysis, outcome)))

    # By what was compared

    @cached_property
    def _all_of_types(self) -> list[Finding]:
        return self._builder.of_outcomes()

    @cached_property
    def _all_of_lineages(self) -> list[Finding]:
        return self._builder.of_lineages()

    @cached_property
    def of_types(self) -> list[Finding]:
        """The question's comparisons of each outcome, in the whole study."""
        return [finding for finding in self._all_of_types if not finding.subgroup]

    @cached_property
    def of_lineages(self) -> list[Finding]:
        """The whole study's comparisons of each lineage and type within its parent; none without lineages."""
        return [finding for finding in self._all_of_lineages if not finding.subgroup]

    @cached_property
    def of_subgroups(self) -> list[Finding]:
        """The comparisons within each level of `by`: of the lineages if there are any, or else the types."""
        return [finding for finding in self._all_of_lineages or self._all_of_types if finding.subgroup]

    def subgroups_of(self, whole_study: Finding) -> list[Finding]:
        """Return the same comparison of the same outcome, within each subgroup."""
        return [
            finding
            for finding in self.of_subgroups
            if finding.outcome == whole_study.outcome and finding.comparison.key == whole_study.comparison.key
        ]

    @cached_property
    def adjusted_for(self) -> list[Finding]:
        """The effects of the terms that are no part of the question."""
        return self._builder.of_adjustments()

    @property
    def fold_changes(self) -> dict[tuple[str, int], Finding]:
        """The fold changes against the typical type, by outcome and the position of the comparison."""
        return self._builder.fold_changes

    # By the strength of the evidence

    @cached_property
    def tested(self) -> list[Finding]:
        """The answers to the question that have a test: of any lineages, or else of the types."""
        return [finding for finding in self.of_lineages or self.of_types if finding.is_tested]

    @cached_property
    def leading(self) -> list[Finding]:
        """The significant findings that no sibling explains, in the order in which the text gives them.

        They are ranked by `effect_size`, which counts double if the change also holds against the typical
        type. Then a few shares of all cells move to the front if there are lineages, and the question's
        covariates take turns.
        """
        findings = [
            finding for finding in self.tested if finding.is_significant and not finding.opposite_siblings
        ]
        findings.sort(
            key=lambda finding: (
                -finding.effect_size * (1 + finding.holds_against_typical_type),
                finding.p_value,
            )
        )
        if self.of_lineages:
            findings = _lineages_first(findings)
        return _alternating_covariates(self.analysis, findings)

    @cached_property
    def significant(self) -> list[Finding]:
        """Every significant answer to the question. Those that a sibling's change may explain come last."""
        explained = [
            finding for finding in self.tested if finding.is_significant and finding.opposite_siblings
        ]
        return self.leading + explained

    @cached_property
    def explained_by_siblings(self) -> list[Finding]:
        """The significant findings that a sibling may explain, except where their parent has two children.

        There the finding is the sibling's own, with the opposite sign.
        """
        return [
            finding
            for finding in self.significant
            if finding.opposite_siblings and not finding.mirrors_sibling
        ]

    @cached_property
    def borderline(self) -> list[Finding]:
        """The answers to the question that are nearly significant."""
        return _by_p_value(finding for finding in self.tested if finding.is_borderline)

    @cached_property
    def significant_on_other_scale(self) -> list[Finding]:
        """The changes that are significant only against another denominator than that of `significant`.

        With lineages, these are types that differ among all cells, where no node accounts for it. Otherwise
        they are significant fold changes of types whose shares do not differ.
        """
        if self.of_lineages:
            significant = [finding for finding in self.of_types if finding.is_significant]
            return _by_p_value(finding for finding in significant if not self._is_explained_by_node(finding))
        fold_changes = [finding.fold_change for finding in self.of_types if not finding.is_significant]
        return _by_p_value(finding for finding in fold_changes if finding and finding.is_significant)

    def _is_explained_by_node(self, finding: Finding) -> bool:
        """Whether any significant node of its comparison holds this type's cells or has the opposite sign."""
        nodes = self.analysis.nodes
        assert nodes
        labels = set(self.analysis.outcome(finding.outcome).labels)
        for node in self.significant:
            if node.comparison.key != finding.comparison.key:
                continue
            shares_cells = not labels.isdisjoint(nodes.outcome(node.outcome).labels)
            if shares_cells or node.estimate * finding.estimate < 0:
                return True
        return False


def _by_p_value(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: finding.p_value)


def _lineages_first(findings: list[Finding]) -> list[Finding]:
    """Return the findings with the first few that are a share of all cells moved to the front."""
    lineages = [finding for finding in findings if not finding.parent][:MOST_LINEAGES_FIRST]
    return sorted(findings, key=lambda finding: not any(finding is lineage for lineage in lineages))


def _alternating_covariates(analysis: Analysis, findings: list[Finding]) -> list[Finding]:
    """Return the findings with the question's covariates taking turns, each keeping its own order.

    If the question opens with an interaction, all of its findings come first. Within a covariate, no type
    comes twice before every other type has come once.
    """
    question = analysis.regressors.question_factors
    factors = [*question, ""]  # a user's contrast has no factor
    opens_with_interaction = len(question.get(factors[0], ())) > 1
    interaction = factors[0] if opens_with_interaction else None

    keys = [(finding.comparison.factor, finding.outcome) for finding in findings]
    ranks = pd.DataFrame(keys, columns=["factor", "outcome"])
    ranks["is_after_interaction"] = ranks["factor"] != interaction
    ranks["repeat"] = ranks.groupby(["factor", "outcome"]).cumcount()
    ranks["turn"] = ranks.groupby(["factor", "repeat"]).cumcount()
    ranks["factor"] = ranks["factor"].map(factors.index)
    order = ranks.sort_values(["is_after_interaction", "repeat", "turn", "factor"]).index
    return [findings[index] for index in order]
