"""What the page says of each cell type, in `templates/outcome.html`."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import DONOR
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.report.findings import Finding, Findings


class OutcomeSection(NamedTuple):
    """One outcome's section of the page. Its rows are named tuples of the analysis's tables."""

    outcome: Outcome
    name: str  # in the author's words
    cells: int
    total_cells: int  # the denominator of its share
    donors: int  # how many have at least one cell of the outcome
    failure: str | None  # why it has no fit
    findings: list[Finding]
    within_parent: list[Finding]  # the same comparisons, as a share of its lineage
    estimates: list[Any]
    influence: list[Any]  # the donors who move each estimate most
    subsample_spread: list[Any]  # how each estimate varies over subsamples

    @property
    def significant_count(self) -> int:
        return sum(finding.is_significant for finding in self.findings)

    @property
    def has_paper_standard_errors(self) -> bool:
        """Whether its fit has the three standard errors that Gao, Mo and Lyu define."""
        return not all(math.isnan(row.se_normal) for row in self.estimates)


def outcome_sections(findings: Findings, spread: pd.DataFrame | None) -> list[OutcomeSection]:
    """Return a section for each outcome. `spread` is the workflow's table of subsamples, if there is one."""
    analysis = findings.analysis
    among_all = defaultdict(list)
    for finding in findings.of_types:
        among_all[finding.outcome].append(finding)
    within_parent = defaultdict(list)
    outcome_of_node = outcomes_of_nodes(analysis)
    for finding in findings.of_lineages:
        if finding.parent and finding.outcome in outcome_of_node:
            within_parent[outcome_of_node[finding.outcome]].append(finding)

    keys = ["outcome", "term"]
    if spread is None:
        spread = pd.DataFrame(columns=keys)
    full_fits = analysis.estimates[[*keys, "estimate", "se"]]
    influence = _rows_by_outcome(analysis.influence.merge(full_fits, on=keys))
    subsample_spread = _rows_by_outcome(spread.merge(full_fits, on=keys))
    estimates = _rows_by_outcome(analysis.estimates)

    donors = analysis.regressors.rows[DONOR]
    sections = []
    for outcome in analysis.outcomes:
        name = outcome.name
        cells, other_cells = analysis.regressors.count(outcome)
        section = OutcomeSection(
            outcome=outcome,
            name=analysis.names(name),
            cells=cells.sum(),
            total_cells=cells.sum() + other_cells.sum(),
            donors=donors[cells > 0].nunique(),
            failure=None if name in analysis.fitted else estimates[name][0].reason,
            findings=among_all[name],
            within_parent=within_parent[name],
            estimates=estimates[name],
            influence=influence[name],
            subsample_spread=subsample_spread[name],
        )
        sections.append(section)
    return sections


def outcomes_of_nodes(analysis: Analysis) -> dict[str, str]:
    """Return, for each node of the lineages whose cells are an outcome too, that outcome's name."""
    if not (analysis.nodes and analysis.study.lineages):
        return {}
    outcome_by_labels = {frozenset(outcome.labels): outcome.name for outcome in analysis.outcomes}
    node_labels = {node.name: frozenset(node.labels) for node in analysis.nodes.outcomes}
    return {
        node: outcome_by_labels[labels] for node, labels in node_labels.items() if labels in outcome_by_labels
    }


def _rows_by_outcome(table: pd.DataFrame) -> dict[str, list[Any]]:
    rows = defaultdict(list)
    for row in table.itertuples():
        rows[row.outcome].append(row)
    return rows
