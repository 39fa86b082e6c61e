"""Tests the study again with each likely confounder as one more covariate, to see which findings survive.

A *finding* is an outcome that is significant in one comparison. The thresholds below are rules of thumb,
which trade false warnings against missed confounders. docs/calibration.md measures both on simulated studies.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.confounders.candidates import Candidate, find_candidates
from glmmcore.abundance.confounders.screen import Screen, remaining_fraction
from glmmcore.abundance.confounders.wording import RemovedFinding, confounder_warning, untried_warning
from glmmcore.abundance.prepare.batches import with_usable_batches
from glmmcore.abundance.prepare.columns import is_text, values_of
from glmmcore.abundance.study import DONOR, Covariate, Study, unit_columns
from glmmcore.abundance.testing.compare import compare, q_values
from glmmcore.abundance.testing.comparisons import Comparison, joint_test
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.results import Results
from glmmcore.errors import DesignError

ASSOCIATION_ALPHA = 0.1  # a column is associated with a comparison at a p-value below this
# The significance level for a column's own effect on an outcome. It is divided by the number of associated
# columns (Bonferroni). Half of all chance effects would strengthen a finding, so in effect it is a one-sided
# level of 0.05.
EFFECT_ALPHA = 0.1
# A finding is removed only if no more than this fraction of its log odds ratio is left.
MAX_REMAINING = 2 / 3
# The study is refitted with a column only if, in the screen, it leaves no more than this fraction of some
# finding. The limit is looser than `MAX_REMAINING`, since the screen is rough.
MAX_REMAINING_IN_SCREEN = 0.8
# The most columns that the study is refitted with. Each refit costs about as much as the study's own fit.
MAX_REFITS = 5
MAX_SLOW_REFITS = 2  # where outcomes are fitted one at a time, as with random slopes


class SignificantOutcomes(NamedTuple):
    """The outcomes that are significant in one comparison."""

    analysis: Analysis  # of the cell types, or of the lineages
    comparison: Comparison
    # Each outcome's log odds ratio, by its position in `analysis.outcomes`. The smallest p-value comes first.
    estimates: dict[int, float]


class Suspect(NamedTuple):
    """A candidate that is associated with a comparison that has findings."""

    candidate: Candidate
    findings: list[SignificantOutcomes]  # of the comparisons that it is associated with
    # The screen's least q-value for the candidate's own effect, among the outcomes whose findings it shrinks.
    # It is infinite if the candidate shrinks none.
    rough_q: float


def confounder_warnings(analysis: Analysis, model: Model, processes: int = 1) -> list[str]:
    """A warning for each unused column, or part of the names, that removes a finding if adjusted for.

    Only the likeliest few are refitted. One more warning names any likely ones that were beyond that limit.
    """
    findings = list(_significant_outcomes(analysis))
    if not findings or analysis.study.unused.empty:
        return []
    screen = Screen(model.regressors)
    associated = _associated_candidates(analysis, screen, findings)
    alpha = EFFECT_ALPHA / max(len(associated), 1)
    suspects = [suspect for suspect in associated if np.isfinite(suspect.rough_q)]
    suspects.sort(key=lambda suspect: suspect.rough_q)

    max_refits = MAX_REFITS if model.work.is_batched else MAX_SLOW_REFITS
    removed_by: dict[Candidate, list[RemovedFinding]] = {}
    for suspect in suspects[:max_refits]:
        try:
            adjusted = _adjusted_model(analysis, model, suspect.candidate, screen.samples)
        except DesignError:  # it has too many terms, so the user could not add the column either
            continue
        if removed := _removed_findings(model, adjusted, suspect, alpha, processes):
            removed_by[suspect.candidate] = removed

    warnings = [
        confounder_warning(analysis.study, screen.samples, candidate, removed)
        for candidate, removed in _without_redundant_name_parts(removed_by).items()
    ]
    untried = [suspect.candidate for suspect in suspects[max_refits:] if suspect.rough_q < alpha]
    if untried:
        warnings.append(untried_warning(untried))
    return warnings


def _significant_outcomes(analysis: Analysis) -> Iterator[SignificantOutcomes]:
    """The findings of the whole study, first of the cell types and then of the lineages.

    A lineage that is the same share as an outcome is counted once. Subgroups are left out. So are comparisons
    of a covariate that varies from cell to cell, and contrasts that involve the intercept.
    """
    for tested in (analysis, analysis.nodes):
        if not tested:
            continue
        rows = tested.comparison_rows
        rows = rows[(rows["subgroup"] == "") & (rows["q_value"] < analysis.fdr)]
        if tested is not analysis:
            rows = rows[~rows["outcome"].isin(list(analysis.twins))]
        positions = {outcome.name: position for position, outcome in enumerate(tested.outcomes)}
        for index, comparison in enumerate(analysis.question):
            significant = rows[rows["comparison"] == index].sort_values(["p_value", "outcome"])
            estimates = dict(zip(significant["outcome"].map(positions), significant["estimate"], strict=True))
            is_of_cells = any(side.covariate.varies_by == "cell" for side in comparison.sides)
            if estimates and comparison.is_change and not is_of_cells:
                yield SignificantOutcomes(tested, comparison, estimates)


def _associated_candidates(
    analysis: Analysis, screen: Screen, findings: list[SignificantOutcomes]
) -> list[Suspect]:
    """A `Suspect` for each candidate that is associated with a comparison that has findings.

    A candidate is passed over if it is an outcome's own share, or only restates what is compared.
    """
    candidates = find_candidates(analysis.study, screen.samples[unit_columns(screen.samples)])
    lineages = analysis.nodes.outcomes if analysis.nodes else ()
    suspects = []
    for candidate in screen.without_shares(candidates, [*analysis.outcomes, *lineages]):
        at_risk = [
            significant
            for significant in findings
            if screen.association_p_value(candidate.values, significant.comparison) < ASSOCIATION_ALPHA
            and not screen.is_same_trait(candidate.values, significant.comparison)
        ]
        if at_risk:
            suspects.append(Suspect(candidate, at_risk, _rough_q(screen, candidate, at_risk)))
    return suspects


def _rough_q(screen: Screen, candidate: Candidate, findings: list[SignificantOutcomes]) -> float:
    """The screen's least q-value for the candidate's own effect, among the findings that it shrinks.

    The result is infinite if it shrinks none of them to `MAX_REMAINING_IN_SCREEN` or less.
    """
    fits = []
    for analysis, comparison, estimates in findings:
        outcomes = [analysis.outcomes[position] for position in estimates]
        fits.append(screen.rough_fits(candidate.values, comparison, outcomes))
    shrinks = np.concatenate([fit.remaining_fractions for fit in fits]) <= MAX_REMAINING_IN_SCREEN
    effect_q_values = q_values(np.concatenate([fit.p_values for fit in fits]))
    return effect_q_values[shrinks].min(initial=np.inf)


def _adjusted_model(analysis: Analysis, model: Model, candidate: Candidate, samples: pd.DataFrame) -> Model:
    """The analysis's model, with the candidate as one more covariate."""
    study = _with_covariate(analysis.study, candidate, samples)
    return Model(study, analysis.interactions, analysis.slopes, analysis.errors, model.request.threads)


def _with_covariate(study: Study, candidate: Candidate, samples: pd.DataFrame) -> Study:
    """The study with the candidate as one more covariate, less the samples for which it is missing."""
    name = candidate.column
    id_columns = unit_columns(samples)
    known = samples[id_columns].assign(**{name: candidate.values}).dropna()
    is_constant_in_donors = known.groupby(DONOR, observed=True)[name].nunique().max() == 1
    varies_by = "donor" if is_constant_in_donors else "sample"
    if is_text(known[name]):
        covariate = Covariate(name, "categorical", varies_by, levels=values_of(known[name]))
    else:
        covariate = Covariate(name, "numeric", varies_by)
    cells = study.cells.merge(known, on=id_columns)
    study = replace(study, cells=cells, covariates=[*study.covariates, covariate])
    return with_usable_batches(study)  # the new covariate may leave a batch nothing to explain


def _removed_findings(
    model: Model, adjusted: Model, suspect: Suspect, alpha: float, processes: int
) -> list[RemovedFinding]:
    """The findings that adjusting for the suspect removes.

    The list is empty unless the suspect has a significant effect of its own on the outcome of at least one of
    them. Without that condition, a column that is merely associated with the comparison would move some
    estimates by chance.
    """
    suspect_effect = joint_test(adjusted.regressors, suspect.candidate.column)
    # These two lists have an entry for each finding.
    removals: list[RemovedFinding | None] = []
    effect_p_values = []
    for analysis in dict.fromkeys(significant.analysis for significant in suspect.findings):
        findings = [significant for significant in suspect.findings if significant.analysis is analysis]
        comparisons = [significant.comparison for significant in findings]
        counts = CellCounts(adjusted, analysis.outcomes)
        results = compare(adjusted, counts, [*comparisons, suspect_effect], processes=processes)
        p_values = results.column(suspect_effect, "p_value")
        for significant in findings:
            for outcome in significant.estimates:
                removals.append(_removal(model, significant, outcome, results))
                effect_p_values.append(p_values[outcome])

    has_effect = q_values(np.array(effect_p_values)) < alpha
    is_removed = np.array([removal is not None for removal in removals])
    if not (has_effect & is_removed).any():
        return []
    return [removal for removal in removals if removal is not None]


def _removal(
    model: Model, significant: SignificantOutcomes, outcome: int, adjusted_results: Results
) -> RemovedFinding | None:
    """What became of a finding that adjustment removes, or None if it survives.

    It is removed if it shrinks by a third or more and is no longer significant, or if its sign is reversed.
    An infinite estimate is removed only if the adjusted model is fitted and cannot estimate it.
    """
    analysis, comparison, estimates = significant
    before = estimates[outcome]
    after = adjusted_results.column(comparison, "estimate")[outcome]
    is_significant = adjusted_results.column(comparison, "q_value")[outcome] < analysis.fdr
    if comparison.is_curve:
        # The tables have a curve's test and not its coefficients, so it is fitted again for them.
        counts = CellCounts(model, [analysis.outcomes[outcome]])
        old_curve = compare(model, counts, [comparison]).estimate(comparison)
        new_curve = adjusted_results.estimate(comparison)
        precision = np.linalg.inv(old_curve.covariance[0])
        remaining = remaining_fraction(old_curve.values[0], new_curve.values[outcome], precision)
    elif np.isinf(before):  # one group lacks the type, and adjustment may leave the comparison inestimable
        remaining = 0.0 if np.isnan(after) and adjusted_results.is_fitted[outcome] else 1.0
    else:
        remaining = after / before
    if remaining <= MAX_REMAINING and (remaining < 0 or not is_significant):
        name = analysis.outcomes[outcome].name
        return RemovedFinding(name, comparison, before, after, remaining, is_significant)
    return None


def _without_redundant_name_parts(
    removed_by: dict[Candidate, list[RemovedFinding]],
) -> dict[Candidate, list[RemovedFinding]]:
    """`removed_by`, less any part of the names that removes only findings that real columns remove too.

    A part of a name is often an abbreviation of a column, and its warning would then add nothing.
    """
    removed_by_columns = set()
    for candidate, removed in removed_by.items():
        if not candidate.name_part:
            removed_by_columns |= {finding.key for finding in removed}
    return {
        candidate: removed
        for candidate, removed in removed_by.items()
        if not candidate.name_part or any(finding.key not in removed_by_columns for finding in removed)
    }
