"""The study tested again with one more covariate, and the findings that do not survive it."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.confounders.candidates import Candidate, candidates_of
from glmmcore.abundance.confounders.screen import Screen, remainder
from glmmcore.abundance.confounders.wording import RemovedFinding, untried_warning, warning
from glmmcore.abundance.prepare.batches import check_batches
from glmmcore.abundance.prepare.columns import is_text, values_of
from glmmcore.abundance.study import DONOR, Covariate, Study, unit_columns
from glmmcore.abundance.testing.compare import compare, q_values
from glmmcore.abundance.testing.comparisons import Comparison, joint_test
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.results import Results
from glmmcore.errors import DesignError

ASSOCIATION_TAIL = 0.1  # a column goes with a comparison at a p-value below this
# For a column's own effect, shared among the columns that go with the findings. Half of all chance effects
# would strengthen a finding, so this is 0.05 on the side that matters.
EFFECT_TAIL = 0.1
LEFT = 2 / 3  # a finding is removed only if no more than this part of its log odds ratio is left
LEFT_TO_REFIT = 0.8  # by the screen's rough fit
MOST_REFITS, MOST_SLOW_REFITS = 5, 2


class SignificantOutcomes(NamedTuple):
    """The outcomes that are significant in one comparison."""

    analysis: Analysis  # of the cell types, or of the lineages
    comparison: Comparison
    outcomes: dict[int, float]  # by position, each one's log odds ratio; the clearest first


class Suspect(NamedTuple):
    candidate: Candidate
    findings: list[SignificantOutcomes]  # of the comparisons that it goes with
    rough_q: float  # the screen's least for its effect on a finding that shrinks, or infinite if none does


def confounder_warnings(analysis: Analysis, model: Model, processes: int = 1) -> list[str]:
    """A warning for each unused column, or part of the names, that removes a finding if allowed for."""
    findings = list(_findings(analysis))
    if not findings or analysis.study.unused.empty:
        return []
    screen = Screen(model.regressors)
    candidates = candidates_of(analysis.study, screen.samples[unit_columns(screen.samples)])
    candidates = screen.without_shares(
        candidates, [*analysis.outcomes, *(analysis.nodes.outcomes if analysis.nodes else ())]
    )
    associated = [suspect for candidate in candidates if (suspect := _suspect(screen, candidate, findings))]
    suspects = [suspect for suspect in associated if np.isfinite(suspect.rough_q)]
    suspects.sort(key=lambda suspect: suspect.rough_q)

    tail = EFFECT_TAIL / max(len(associated), 1)
    most = MOST_REFITS if model.work.is_batched else MOST_SLOW_REFITS
    removed: dict[Candidate, list[RemovedFinding]] = {}
    for suspect in suspects[:most]:
        try:
            adjusted = _adjusted_model(analysis, model, suspect.candidate, screen.samples)
        except DesignError:  # it has too many terms, so the user could not add the column either
            continue
        if losses := _losses(model, adjusted, suspect, tail, processes):
            removed[suspect.candidate] = losses
    # Names often repeat a column in short, and then have nothing to add to it.
    by_columns = {loss.finding for candidate in removed if not candidate.part for loss in removed[candidate]}
    warnings = [
        warning(analysis.study, screen.samples, candidate, losses)
        for candidate, losses in removed.items()
        if not candidate.part or any(loss.finding not in by_columns for loss in losses)
    ]
    if untried := [suspect.candidate for suspect in suspects[most:] if suspect.rough_q < tail]:
        warnings.append(untried_warning(untried))
    return warnings


def _findings(analysis: Analysis) -> Iterator[SignificantOutcomes]:
    """Those of the whole study. A lineage that is also an outcome is counted once."""
    for tested in filter(None, [analysis, analysis.nodes]):
        rows = tested.comparison_rows
        rows = rows[(rows["subgroup"] == "") & (rows["q_value"] < analysis.fdr)]
        if tested is not analysis:
            rows = rows[~rows["outcome"].isin(list(analysis.twins))]
        places = {outcome.name: place for place, outcome in enumerate(tested.outcomes)}
        for position, comparison in enumerate(analysis.question):
            found = rows[rows["comparison"] == position].sort_values(["p_value", "outcome"])
            estimates = dict(zip(found["outcome"].map(places), found["estimate"], strict=True))
            is_of_cells = any(side.covariate.varies_by == "cell" for side in comparison.sides)
            if estimates and comparison.is_change and not is_of_cells:
                yield SignificantOutcomes(tested, comparison, estimates)


def _suspect(screen: Screen, candidate: Candidate, findings: list[SignificantOutcomes]) -> Suspect | None:
    """The candidate with the findings whose comparison it goes with, if there are any."""
    values = candidate.values
    associated = [
        found
        for found in findings
        if screen.association(values, found.comparison) < ASSOCIATION_TAIL
        and not screen.restates(values, found.comparison)
    ]
    if not associated:
        return None
    fits = [
        screen.rough_fits(values, comparison, [analysis.outcomes[place] for place in outcomes])
        for analysis, comparison, outcomes in associated
    ]
    shrinks = np.concatenate([fit.remainders for fit in fits]) <= LEFT_TO_REFIT
    evidence = q_values(np.concatenate([fit.p_values for fit in fits]))
    return Suspect(candidate, associated, evidence[shrinks].min(initial=np.inf))


def _adjusted_model(analysis: Analysis, model: Model, candidate: Candidate, samples: pd.DataFrame) -> Model:
    study = _with_covariate(analysis.study, candidate, samples)
    return Model(study, analysis.interactions, analysis.slopes, analysis.errors, model.request.threads)


def _with_covariate(study: Study, candidate: Candidate, samples: pd.DataFrame) -> Study:
    """The study with one more covariate, and so without the samples for which that is not known."""
    name = candidate.column
    keys = unit_columns(samples)
    known = samples[keys].assign(**{name: candidate.values}).dropna()
    varies_by = "donor" if known.groupby(DONOR, observed=True)[name].nunique().max() == 1 else "sample"
    if is_text(known[name]):
        covariate = Covariate(name, "categorical", varies_by, levels=values_of(known[name]))
    else:
        covariate = Covariate(name, "numeric", varies_by)
    study = replace(study, cells=study.cells.merge(known, on=keys), covariates=[*study.covariates, covariate])
    return check_batches(study)  # the new covariate may leave a batch nothing to explain


def _losses(
    model: Model, adjusted: Model, suspect: Suspect, tail: float, processes: int
) -> list[RemovedFinding]:
    """The findings that the column removes, if it has a clear effect of its own on any of them.

    Without that condition, a column that merely goes with the question would move some estimates by chance.
    """
    effect = joint_test(adjusted.regressors, suspect.candidate.column)
    losses = []
    p_values = []
    for analysis in dict.fromkeys(found.analysis for found in suspect.findings):
        findings = [found for found in suspect.findings if found.analysis is analysis]
        comparisons = [found.comparison for found in findings]
        counts = CellCounts(adjusted, analysis.outcomes)
        results = compare(adjusted, counts, [*comparisons, effect], processes=processes)
        for found in findings:
            losses += [_loss(model, found, outcome, results) for outcome in found.outcomes]
            p_values += list(results.column(effect, "p_value")[list(found.outcomes)])
    is_clear = q_values(np.array(p_values)) < tail
    return list(filter(None, losses)) if any(itertools.compress(losses, is_clear)) else []


def _loss(
    model: Model, findings: SignificantOutcomes, outcome: int, results: Results
) -> RemovedFinding | None:
    """What became of a finding, if it shrank by a third and is no longer significant, or was reversed."""
    analysis, comparison, estimates = findings
    before = estimates[outcome]
    after = results.column(comparison, "estimate")[outcome]
    is_significant = results.column(comparison, "q_value")[outcome] < analysis.fdr
    if comparison.is_curve:
        # The tables have a curve's test, and not its coefficients.
        first = compare(model, CellCounts(model, [analysis.outcomes[outcome]]), [comparison]).estimate(
            comparison
        )
        left = remainder(
            first.values[0], results.estimate(comparison).values[outcome], np.linalg.inv(first.covariance[0])
        )
    elif np.isinf(before):  # one group lacks the type, and beside the column there may be nothing to compare
        left = 0.0 if np.isnan(after) and results.is_fitted[outcome] else 1.0
    else:
        left = after / before
    if left <= LEFT and (left < 0 or not is_significant):
        return RemovedFinding(
            analysis.outcomes[outcome].name, comparison, before, after, left, is_significant
        )
    return None
