"""Makes a `Finding` of each row of an analysis's tables, with what the other tables say about that row.

A row here is a named tuple from `DataFrame.itertuples`. Its `comparison` is a position in
`analysis.question`. A node is a lineage, type or gate as a share of its parent: `analysis.nodes` has their
results, and `analysis.twins` gives the outcome's name for a node that is the same share as an outcome.
"""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.columns import LINEAGE_TABLES
from glmmcore.abundance.limits import POWER, SIGNIFICANCE
from glmmcore.abundance.testing.comparisons import ComparedCovariate, Comparison
from glmmcore.abundance.testing.outcomes import ALL_CELLS, Outcome
from glmmcore.abundance.testing.reasons import NO_MAJORITY
from glmmcore.report.findings.curves import curve_points
from glmmcore.report.findings.finding import FOLD_CHANGES, Finding, OverturningRefit

NORMAL_DF = 1e6  # stands in for infinite degrees of freedom; with so many, t is as good as normal

Fields = dict[str, Any]  # some of the arguments of `Finding`


class FindingBuilder:
    """Makes the findings of one analysis."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._refit_indices = analysis.without_donor.groupby(["outcome", "term", "table"]).indices

    def of_outcomes(self) -> list[Finding]:
        """Return the question's comparisons of each outcome, in the whole study and in any subgroups."""
        analysis = self._analysis
        return [self._of_comparison_row(analysis, row) for row in analysis.comparison_rows.itertuples()]

    def of_lineages(self) -> list[Finding]:
        """Return the question's comparisons of each node of the lineages. Gates are in `of_outcomes`."""
        nodes = self._analysis.nodes
        if not (nodes and self._analysis.study.lineages):
            return []
        return [self._of_comparison_row(nodes, row) for row in nodes.comparison_rows.itertuples()]

    def of_adjustments(self) -> list[Finding]:
        """Return the effects of the terms that are only adjusted for, and are no part of the question."""
        analysis = self._analysis
        comparisons = {
            comparison.term: comparison
            for comparison in analysis.terms
            if comparison.sides and comparison.factor not in analysis.regressors.question_factors
        }
        findings = []
        for row in analysis.effect_rows.itertuples():
            if row.term not in comparisons:
                continue
            comparison = comparisons[row.term]
            fields = self._refit_fields(row, comparison, row.table, row.outcome)
            fields["p_or_q"] = analysis.letter
            fields["detectable"] = comparison.scale * detectable_effect(row)
            findings.append(self._finding(analysis, row, comparison, row.table, fields))
        return findings

    @cached_property
    def fold_changes(self) -> dict[tuple[str, int], Finding]:
        """The fold changes against the typical type, by outcome and the position of the comparison."""
        findings = {}
        for (outcome, position), row in self._fold_change_rows.items():
            comparison = self._analysis.question[position]
            fields = self._refit_fields(row, comparison, FOLD_CHANGES, outcome)
            fields["p_or_q"] = "q"
            findings[outcome, position] = self._finding(self._analysis, row, comparison, FOLD_CHANGES, fields)
        return findings

    def _finding(
        self, source: Analysis, row: Any, comparison: Comparison, table: str, fields: Fields
    ) -> Finding:
        """Return the finding with a row's test and these further fields.

        `source` has the row, and is the analysis or its nodes.
        """
        name, parent = name_and_parent(self._analysis, source.outcome(row.outcome))
        return Finding(
            outcome=row.outcome,
            name=name,
            parent=parent,
            comparison=comparison,
            table=table,
            estimate=comparison.scale * row.estimate,
            lower=comparison.scale * row.lower,
            upper=comparison.scale * row.upper,
            p_value=row.p_value,
            q_value=row.q_value,
            reason=row.reason,
            fdr=self._analysis.fdr,
            **fields,
        )

    def _of_comparison_row(self, source: Analysis, row: Any) -> Finding:
        """Return the finding of a row of `source.comparison_rows`. `source` is the analysis or its nodes."""
        analysis = self._analysis
        comparison = analysis.question[row.comparison]
        fields = {
            "p_or_q": source.letter,
            "p_heterogeneity": row.p_heterogeneity,
            "detectable": comparison.scale * detectable_effect(row),
            "share_reference": row.share_reference,
            "share": row.share,
        }
        if row.subgroup:  # a subgroup is not refitted, nor checked against other types
            return self._finding(source, row, comparison, "comparisons", fields | {"subgroup": row.subgroup})

        # A node that is the same share as an outcome is refitted only once, as that outcome.
        is_node = source is not analysis
        table = comparison.table
        refit_name = row.outcome
        if is_node and row.outcome in analysis.twins:
            refit_name = analysis.twins[row.outcome]
        elif is_node:
            table = LINEAGE_TABLES[table]

        fields |= _share_fields(source, row, comparison)
        fields |= self._refit_fields(row, comparison, table, refit_name)
        if is_node or analysis.study.gates:
            siblings = self._opposite_siblings.get((refit_name, row.comparison), ())
            fields["opposite_siblings"] = siblings
            fields["mirrors_sibling"] = bool(siblings) and _has_one_sibling(source, row.outcome)
        if not is_node:
            fields |= self._fold_change_fields(row)
        return self._finding(source, row, comparison, table, fields)

    def _refit_fields(self, row: Any, comparison: Comparison, table: str, refit_name: str) -> Fields:
        """Return what leaving out donors did to a significant row; for any other row, nothing.

        `refit_name` is the row's `outcome` in `analysis.without_donor`, which has the refits.
        """
        analysis = self._analysis
        is_significant = row.q_value < analysis.fdr
        # A fold change is refitted only if it is of one of the model's own terms.
        is_refitted = table != FOLD_CHANGES or comparison.is_term
        if not (is_significant and is_refitted):
            return {}

        fields: Fields = {}
        indices = self._refit_indices.get((refit_name, comparison.term, table))
        if indices is not None:
            refits = analysis.without_donor.iloc[indices]
            has_opposite_sign = refits["estimate"] * row.estimate < 0
            holds = (refits["q_value"] < analysis.fdr) & ~has_opposite_sign
            lost = refits[~holds].sort_values("q_value", ascending=False, na_position="first", kind="stable")
            fields["refit_count"] = len(refits)
            fields["overturning_refits"] = tuple(map(OverturningRefit, lost["donor"], lost["q_value"]))
        if analysis.is_screened:
            fields["is_screened"] = table != FOLD_CHANGES or comparison.term in self._refitted_fold_terms
        return fields

    def _fold_change_fields(self, row: Any) -> Fields:
        """Return what the fold change against the typical type says of a row, if it has one."""
        key = (row.outcome, row.comparison)
        fold_row = self._fold_change_rows.get(key)
        if fold_row is None or math.isnan(fold_row.q_value):
            return {}
        has_no_typical_type = NO_MAJORITY.code in fold_row.codes.split()
        # `centre` is the change in the typical type's log share, and `estimate` is this type's beyond that.
        whole_change = fold_row.centre + fold_row.estimate
        return {
            "has_no_typical_type": has_no_typical_type,
            "fold_change": None if has_no_typical_type else self.fold_changes[key],
            "explained_fraction": fold_row.centre / (whole_change or math.nan),
        }

    @cached_property
    def _fold_change_rows(self) -> dict[tuple[str, int], Any]:
        return {(row.outcome, row.comparison): row for row in self._analysis.comparison_folds.itertuples()}

    @cached_property
    def _refitted_fold_terms(self) -> set[str]:
        """The terms whose fold changes are refitted: those with a finding that only a fold change shows."""
        significant = self._analysis.findings
        return set(significant.loc[significant["table"] == FOLD_CHANGES, "term"])

    @cached_property
    def _opposite_siblings(self) -> dict[tuple[str, int], tuple[str, ...]]:
        """The siblings that may explain a node's change, by its name in the refits and the comparison."""
        nodes = self._analysis.nodes
        if not nodes:
            return {}
        siblings = {}
        for row in nodes.comparison_rows.itertuples():
            if row.made_room_for:
                refit_name = self._analysis.twins.get(row.outcome, row.outcome)
                siblings[refit_name, row.comparison] = tuple(json.loads(row.made_room_for))
        return siblings


def name_and_parent(analysis: Analysis, outcome: Outcome) -> tuple[str, str]:
    """Return an outcome's name in the author's words, and that of the cells that it is a proportion of.

    The second is empty where it adds nothing: for all cells, for an outcome that the author named, and for
    one type against another, which has both in its name.
    """
    names = analysis.names
    if outcome.base == ALL_CELLS or outcome.name in names.configured or " vs " in outcome.name:
        return names.of_type(outcome.name), ""
    parent = outcome.parent or outcome.base.removesuffix(" cells")
    name = outcome.name.removesuffix(f" among {parent}")
    return names.of_type(name), names.of_type(parent)


def detectable_effect(row: Any) -> float:
    """Return the log odds ratio that the row's t test has 80% power to find, at p < 0.05."""
    if not (math.isfinite(row.se) and row.df > 0):
        return math.nan
    df = min(row.df, NORMAL_DF)
    critical_value = special.stdtrit(df, 1 - SIGNIFICANCE / 2)
    noncentrality = float(special.nctdtrinc(df, 1 - POWER, critical_value))
    return row.se * noncentrality


def _share_fields(source: Analysis, row: Any, comparison: Comparison) -> Fields:
    """Return a row's `effect_size`, with `curve_points` for a curve or `absent_from` for an absent type."""
    fields: Fields = {}
    shares = np.array([row.share_reference, row.share])
    if comparison.is_curve and len(comparison.sides) == 1:
        shares, fields["curve_points"] = curve_points(source, row.outcome, comparison)
    if comparison.is_of_levels and math.isinf(row.estimate):
        fields["absent_from"] = _level_without_cells(source, row.outcome, comparison.sides[0])
    fields["effect_size"] = float(np.nan_to_num(np.ptp(np.sqrt(shares))))
    return fields


def _has_one_sibling(source: Analysis, name: str) -> bool:
    """Whether the rest of a node's parent is a single other node."""
    outcome = source.outcome(name)
    other_labels = set(outcome.base_values) - set(outcome.labels)
    return any(set(node.labels) == other_labels for node in source.study.tree.values())


def _level_without_cells(source: Analysis, outcome: str, side: ComparedCovariate) -> str | None:
    """Return the one of the two compared levels that has no cells of the outcome, if either.

    It looks at the observed shares. With an interaction, a fitted share can be 0 in a level that has some.
    """
    groups = source.groups
    is_empty = (
        (groups["outcome"] == outcome)
        & (groups["covariate"] == side.covariate.column)
        & (groups["observed"] == 0)
    )
    empty_levels = groups.loc[is_empty, "level"]
    return next((level for level in empty_levels if level in (side.level, side.against)), None)
