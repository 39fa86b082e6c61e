"""Leave-one-out checks: the analysis again without one donor at a time.

Every type is refitted, moderated and adjusted afresh. screening.py judges which donors need a refit.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance import screening
from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.columns import LINEAGE_TABLES, as_table
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import DONOR, Study
from glmmcore.abundance.tabulate import pair_rows
from glmmcore.abundance.testing.compare import Columns, compare
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.fold_changes import find_partitions, fold_changes, prior_effect_scale
from glmmcore.abundance.testing.levels import level_pairs
from glmmcore.abundance.testing.log_shares import LogShareEffects, LogShareFits, fit_log_shares
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.outcomes import Outcome, tree_outcomes
from glmmcore.abundance.testing.regressors import Regressors, Term
from glmmcore.abundance.testing.results import Results
from glmmcore.parallel import in_processes

# A refit's convergence tolerance, in standard errors. It is looser than the main fit's, for speed. At z = 10
# it moves p by 2%.
PRECISION = 2e-3
REFIT_COLUMNS = ("estimate", "p_value", "q_value")
TABLE_ORDER = ("estimates", "tests", "pairs", "fold_changes", "comparisons")  # of one donor's rows


def leave_one_out(analysis: Analysis, processes: int = 1) -> pd.DataFrame:
    """Analyse the study again without each donor in turn, to see whether a finding rests on one of them.

    It follows the analysis's `leave_one_out`: with "needed" only the donors who could change a finding are
    dropped, and with "none" no donor is. Where it would take too long, only those who most support the
    findings are.

    Parameters
    ----------
    analysis
        What `analyse` returned.
    processes
        The number of processes that share the refits.

    Returns
    -------
    pandas.DataFrame
        The workflow's tables/without_donor.csv.

    Examples
    --------
    >>> from glmmcore.abundance import leave_one_out
    >>> from glmmcore.examples import simulated_analysis
    >>> leave_one_out(simulated_analysis())["donor"].nunique()
    16
    """
    return with_refits(analysis, processes).without_donor


def with_refits(analysis: Analysis, processes: int = 1) -> Analysis:
    """The analysis with the refits that its `leave_one_out` asks for."""
    names = ("interactions", "contrasts", "slopes", "errors", "fdr", "leave_one_out")
    settings = {name: getattr(analysis, name) for name in names}
    table, is_screened = refit_table(analysis.study, analysis.outcomes, settings, slice(None), processes)
    return replace(analysis, without_donor=table, is_screened=is_screened)


def refit_table(
    study: Study, outcomes: list[Outcome], settings: Config, donor_slice: slice, processes: int
) -> tuple[pd.DataFrame, bool]:
    """The table `without_donor`, and whether the screen cleared every donor who was not chosen for a refit.

    `donor_slice` picks this job's part of the chosen donors, so that several jobs can share the work.
    """
    if settings["leave_one_out"] == "none":
        return as_table({}, "without_donor"), False
    plans = planned_refits(study, outcomes, settings)
    tables = [plan.table(donor_slice, processes) for plan in plans]
    for lineage_table in tables[1:]:
        table_names = lineage_table["table"]
        lineage_table["table"] = table_names.map(LINEAGE_TABLES).astype(table_names.dtype)
    return concatenate_refits(study, tables), all(plan.is_screened for plan in plans)


def planned_refits(study: Study, outcomes: list[Outcome], settings: Config) -> list["Refits"]:
    """The `Refits` of the outcomes, and then of any lineages, with their donors chosen but not yet dropped.

    Gates need no second entry, since they are outcomes.
    """
    model = Model(study, settings["interactions"], settings["slopes"], settings["errors"])
    plans = [Refits(model, outcomes, settings, find_partitions(outcomes, study.cells))]
    if study.lineages:
        plans.append(Refits(model, tree_outcomes(study), settings))
    if all(plan.is_screened for plan in plans):
        # Every finding is refitted without the same donors, so that the report has one number to give.
        donors = sorted({donor for plan in plans for donor in plan.donors})
        for plan in plans:
            plan.donors = donors
    return plans


def concatenate_refits(study: Study, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables of refits as one, sorted by donor with the lineages' rows last, however the work was split."""
    table = pd.concat(tables)
    donor_codes = study.cells[DONOR].cat.categories.get_indexer(table["donor"])
    is_lineage = table["table"].str.startswith("lineage")
    return table.iloc[np.lexsort([is_lineage, donor_codes])].reset_index(drop=True)


class _Finding(NamedTuple):
    """A significant result of the whole study."""

    q_value: float
    z_without_donor: np.ndarray  # from `leave_one_out_z`


class _RefittedTerm(NamedTuple):
    """One term's rows in the table of refits, for one donor left out."""

    table: str  # that has the term's result for the whole study
    term: str
    outcomes: np.ndarray  # by position
    columns: Columns


class Refits:
    """The leave-one-out refits of some outcomes.

    The constructor tests the whole study and chooses the donors, and `table` does the refits.
    `partitions` are the sets of outcomes that have fold changes, as from `find_partitions`.

    Attributes
    ----------
    donors
        The codes of the donors to drop, each in turn.
    is_screened
        Whether the screen cleared every other donor.
    """

    def __init__(
        self, model: Model, outcomes: list[Outcome], settings: Config, partitions: Sequence[np.ndarray] = ()
    ) -> None:
        self._model = model.with_request(precision=PRECISION)
        self._outcomes = outcomes
        self._fdr = settings["fdr"]
        self._terms = terms(model.regressors, settings["contrasts"])
        self._question = question(model.regressors, settings["contrasts"])
        # The question's comparisons that no term or pair of levels stands for.
        self._other_comparisons = [
            comparison for comparison in self._question if comparison.table == "comparisons"
        ]
        self._pairs = _pairs_of_interacting_factors(model.regressors)

        # The outcomes that have fold changes, and each partition as positions among those alone.
        self._fold_outcomes = np.concatenate([np.zeros(0, dtype=int), *partitions])
        partition_ends = np.cumsum([len(partition) for partition in partitions], dtype=int)
        self._partitions = np.split(np.arange(self._fold_outcomes.size), partition_ends)[:-1]
        self._fold_terms = [
            term for term in self._terms if partitions and term.is_change and not term.is_curve
        ]

        self.donors: list[int] = []
        self.is_screened = False
        if self._terms:
            self._choose_donors(settings["leave_one_out"])

    def _choose_donors(self, mode: str) -> None:
        """Test the whole study, keep its fits as starting values, and set `donors` and `is_screened`."""
        results = self._compare(self._model.with_request(robust=True, by_cluster=True), None)
        log_fits = self._fit_log_shares(self._model, None)
        self._starts = results.fitted.warm_starts
        self._log_starts = log_fits.ends if log_fits else None

        reported = [*self._terms, *(comparison for comparison in self._question if not comparison.is_term)]
        findings = [
            finding for comparison in reported for finding in self._share_findings(results, comparison)
        ]
        fold_effects = log_fits.effects if log_fits else []
        fold_findings = [
            self._fold_findings(results, term, effects)
            for term, effects in zip(self._fold_terms, fold_effects, strict=True)
        ]
        findings += itertools.chain(*fold_findings)
        # A term's fold changes are refitted only if one is significant where the change in share is not.
        self._fold_terms = list(itertools.compress(self._fold_terms, fold_findings))
        fold_effects = list(itertools.compress(fold_effects, fold_findings))

        all_donors = np.unique(self._model.donors)
        affordable_count = self._model.work.donors_to_drop(len(self._outcomes))
        if mode == "needed":
            needed = all_donors[self._could_change_a_verdict(results, reported, fold_effects)]
            if needed.size <= affordable_count:
                self.donors = needed.tolist()
                self.is_screened = True
                return
        if affordable_count == all_donors.size:
            self.donors = all_donors.tolist()
        else:
            self.donors = self._most_supportive_donors(findings, affordable_count)

    def _compare(self, model: Model, starts: np.ndarray | None) -> Results:
        comparisons = [*self._terms, *self._pairs, *self._other_comparisons]
        return compare(model, CellCounts(model, self._outcomes), comparisons, starts=starts)

    def _fit_log_shares(self, model: Model, starts: np.ndarray | None) -> LogShareFits | None:
        """The effects of the terms whose fold changes are wanted, or None if there are no such terms."""
        if not self._fold_terms:
            return None
        counts = CellCounts(model, [self._outcomes[index] for index in self._fold_outcomes])
        return fit_log_shares(model, counts, [term.contrasts[0] for term in self._fold_terms], starts=starts)

    def _fold_changes(self, model: Model, term: Comparison, effects: LogShareEffects) -> Columns:
        return fold_changes(effects, self._partitions, prior_effect_scale(model, term.contrasts[0]))

    def _as_tested(self, comparison: Comparison) -> Comparison:
        """The comparison, or the pair of levels that stands for it."""
        if comparison.table == "pairs":
            [comparison] = [pair for pair in self._pairs if pair.sides == comparison.sides]
        return comparison

    def _share_findings(self, results: Results, comparison: Comparison) -> list[_Finding]:
        """The outcomes whose shares differ significantly in this comparison."""
        comparison = self._as_tested(comparison)
        q_values = results.column(comparison, "q_value")
        estimate = results.estimate(comparison)
        findings = []
        for outcome in np.flatnonzero(q_values < self._fdr):
            values = estimate.values[outcome]
            # A curve is judged by the clearest of its contrasts.
            clearest = np.argmax(values**2 / estimate.covariance[outcome].diagonal())
            z_scores = leave_one_out_z(values[clearest], estimate.by_cluster[outcome, clearest], self._model)
            findings.append(_Finding(q_values[outcome], z_scores))
        return findings

    def _fold_findings(self, results: Results, term: Comparison, effects: LogShareEffects) -> list[_Finding]:
        """The outcomes whose fold change is significant for this term, though the change in share is not."""
        columns = self._fold_changes(self._model, term, effects)
        is_share_significant = results.column(term, "q_value")[self._fold_outcomes] < self._fdr
        contributions = screening.less_partition_medians(effects.contributions, self._partitions)
        findings = []
        for index in np.flatnonzero((columns["q_value"] < self._fdr) & ~is_share_significant):
            z_scores = leave_one_out_z(columns["estimate"][index], contributions[index], self._model)
            findings.append(_Finding(columns["q_value"][index], z_scores))
        return findings

    def _could_change_a_verdict(
        self, results: Results, reported: list[Comparison], fold_effects: list[LogShareEffects]
    ) -> np.ndarray:
        """For each donor, whether the screen allows that without them a finding is lost, or many appear."""
        model = self._model
        tested = [self._as_tested(comparison) for comparison in reported]
        leverages = screening.leverages(CellCounts(model, self._outcomes), results, tested)
        influences = {
            comparison.key: screening.influence_on_shares(
                model, results, comparison, leverages[comparison.key]
            )
            for comparison in tested
        }
        question_influences = [influences[self._as_tested(comparison).key] for comparison in self._question]

        is_needed = np.zeros(model.donor_count, dtype=bool)
        is_needed |= screening.could_hide_findings(question_influences, self._fdr)
        for influence in influences.values():
            is_needed |= screening.could_lose_a_finding(influence, self._fdr)
        for term, effects in zip(self._fold_terms, fold_effects, strict=True):
            columns = self._fold_changes(model, term, effects)
            leverage = leverages[term.key][self._fold_outcomes]
            influence = screening.influence_on_fold_changes(
                model, effects, columns, self._partitions, leverage
            )
            is_needed |= screening.could_lose_a_finding(influence, self._fdr)
        return is_needed

    def _most_supportive_donors(self, findings: list[_Finding], count: int) -> list[int]:
        """The codes of this many donors, without whom the findings would be weakest.

        Each finding's most supportive donor is taken first, then each one's second, and so on. Within a
        round, the findings with the largest q-values come first.
        """
        donors = np.unique(self._model.donors)
        rankings = sorted(
            (-finding.q_value, np.argsort(finding.z_without_donor).tolist()) for finding in findings
        )
        round_by_round = np.array([ranking for _, ranking in rankings], dtype=int).T.ravel()
        return sorted(donors[pd.unique(round_by_round)[:count]].tolist())

    def table(self, donor_slice: slice, processes: int) -> pd.DataFrame:
        """The rows of `without_donor` for this slice of `donors`."""
        tables = in_processes(self._refit_without, self.donors[donor_slice], processes)
        return as_table(pd.concat(tables) if tables else {}, "without_donor")

    def _refit_without(self, donor: int) -> pd.DataFrame:
        """The rows of `without_donor` for the donor with this code."""
        model = self._model.without(donor)
        refits = [*self._refit_shares(model), *self._refit_fold_changes(model)]
        refits.sort(key=lambda refit: TABLE_ORDER.index(refit.table))
        row_counts = [len(refit.outcomes) for refit in refits]
        outcomes = np.concatenate([refit.outcomes for refit in refits])
        return pd.DataFrame(
            {
                "donor": model.regressors.rows[DONOR].cat.categories[donor],
                "outcome": [self._outcomes[index].name for index in outcomes],
                "term": np.repeat([refit.term for refit in refits], row_counts),
                "table": np.repeat([refit.table for refit in refits], row_counts),
                **{name: np.concatenate([refit.columns[name] for refit in refits]) for name in REFIT_COLUMNS},
            }
        )

    def _refit_shares(self, model: Model) -> list[_RefittedTerm]:
        """The tests of the shares under a model that lacks a donor.

        All pairs of levels are tested, for their q-values, but only those with the reference are returned.
        """
        results = self._compare(model, self._starts)
        all_outcomes = np.arange(len(self._outcomes))
        refits = []
        for comparison in (*self._terms, *self._other_comparisons):
            columns = {name: results.column(comparison, name) for name in REFIT_COLUMNS}
            refits.append(_RefittedTerm(comparison.table, comparison.term, all_outcomes, columns))

        pair_table = pair_rows(results, self._pairs) if self._pairs else pd.DataFrame()
        for position, pair in enumerate(self._pairs):
            [(covariate, level, against)] = pair.sides
            if against == covariate.levels[0]:
                rows = pair_table[pair_table["comparison"] == position]
                columns = {name: rows[name].to_numpy() for name in REFIT_COLUMNS}
                refits.append(_RefittedTerm("pairs", Term(((covariate, level),)).name, all_outcomes, columns))
        return refits

    def _refit_fold_changes(self, model: Model) -> list[_RefittedTerm]:
        """The tests of the fold changes under a model that lacks a donor."""
        log_fits = self._fit_log_shares(model, self._log_starts)
        if log_fits is None:
            return []
        return [
            _RefittedTerm(
                "fold_changes", term.term, self._fold_outcomes, self._fold_changes(model, term, effects)
            )
            for term, effects in zip(self._fold_terms, log_fits.effects, strict=True)
        ]


def _pairs_of_interacting_factors(regressors: Regressors) -> list[Comparison]:
    """The pairs of levels of the question's factors that have an interaction, which no term stands for."""
    main_effects = [
        covariates[0] for covariates in regressors.question_factors.values() if len(covariates) == 1
    ]
    return level_pairs(
        [covariate for covariate in main_effects if regressors.interacting_with({covariate.column})]
    )


def leave_one_out_z(estimate: float, contributions: np.ndarray, model: Model) -> np.ndarray:
    """About how many standard errors an estimate lies from zero, on its own side, without each donor.

    `contributions` has each cluster's term in the sandwich, which is about how far it moves the estimate.
    """
    donor_terms = contributions[np.unique(model.donors)]
    variances_without = np.maximum(donor_terms @ donor_terms - donor_terms**2, 1e-300)
    return np.sign(estimate) * (estimate - donor_terms) / np.sqrt(variances_without)
