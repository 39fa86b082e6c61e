"""The analysis again without one donor at a time: every type is refitted, pooled and adjusted afresh."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance import screening
from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.columns import OF_LINEAGES, as_table
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import DONOR, Study
from glmmcore.abundance.tabulate import pair_rows
from glmmcore.abundance.testing.compare import Columns, compare
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.fold_changes import find_partitions, fold_changes, prior_effect_scale
from glmmcore.abundance.testing.levels import level_pairs
from glmmcore.abundance.testing.log_shares import LogShareFits, fit_log_shares
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.outcomes import Outcome, tree_outcomes
from glmmcore.abundance.testing.regressors import Term
from glmmcore.abundance.testing.results import Results
from glmmcore.parallel import in_processes

PRECISION = 2e-3  # of a refit, in standard errors. At z = 10 that moves p by 2%
REFITTED = ("estimate", "p_value", "q_value")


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
        How many to work in.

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
    keys = {name: getattr(analysis, name) for name in names}
    table, is_screened = refit_table(analysis.study, analysis.outcomes, keys, slice(None), processes)
    return replace(analysis, without_donor=table, is_screened=is_screened)


def refit_table(
    study: Study, outcomes: list[Outcome], keys: Config, share: slice, processes: int
) -> tuple[pd.DataFrame, bool]:
    """The refits without each of this share of the donors, and whether the screen cleared the unchosen."""
    if keys["leave_one_out"] == "none":
        return as_table({}, "without_donor"), False
    refits = planned_refits(study, outcomes, keys)
    tables = [of_outcomes.table(share, processes) for of_outcomes in refits]
    for table in tables[1:]:
        table["table"] = table["table"].map(OF_LINEAGES).astype(table["table"].dtype)
    return by_donor(study, tables), all(of_outcomes.is_screened for of_outcomes in refits)


def planned_refits(study: Study, outcomes: list[Outcome], keys: Config) -> list["Refits"]:
    """Those of the outcomes, and then of any lineages, with their donors chosen. Gates are outcomes."""
    model = Model(study, keys["interactions"], keys["slopes"], keys["errors"])
    refits = [Refits(model, outcomes, keys, find_partitions(outcomes, study.cells))]
    if study.lineages:
        refits.append(Refits(model, tree_outcomes(study), keys))
    if all(of_outcomes.is_screened for of_outcomes in refits):
        # Every finding is refitted without the same donors, so that the report has one number to give.
        donors = sorted({donor for of_outcomes in refits for donor in of_outcomes.donors})
        for of_outcomes in refits:
            of_outcomes.donors = donors
    return refits


def by_donor(study: Study, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """In one order, however the work was split."""
    table = pd.concat(tables)
    donors = study.cells[DONOR].cat.categories.get_indexer(table["donor"])
    return table.iloc[np.lexsort([table["table"].str.startswith("lineage"), donors])].reset_index(drop=True)


class Refits:
    def __init__(
        self, model: Model, outcomes: list[Outcome], keys: Config, wholes: Sequence[np.ndarray] = ()
    ) -> None:
        """Test the whole study once, and choose the donors to drop. `wholes` are the outcomes' partitions."""
        self._model = model.asking(precision=PRECISION)
        self._outcomes = outcomes
        self._fdr = keys["fdr"]
        regressors = model.regressors
        self._terms = terms(regressors, keys["contrasts"])
        asked = question(regressors, keys["contrasts"])
        self._others = [comparison for comparison in asked if comparison.table == "comparisons"]
        # A factor of the question that has an interaction is refitted by its pairs.
        covariates = [covariates[0] for covariates in regressors.asked.values() if len(covariates) == 1]
        self._pairs = level_pairs([one for one in covariates if regressors.interacting_with({one.column})])
        self._parts = np.concatenate([np.zeros(0, dtype=int), *wholes])
        self._wholes = np.split(np.arange(self._parts.size), np.cumsum([*map(len, wholes)], dtype=int))[:-1]
        self.donors: list[int] = []
        self.is_screened = False  # every donor who is not dropped was cleared by the screen
        if not self._terms:
            return

        # Fold changes are refitted only for the terms that have a finding in them alone.
        self._changes = [term for term in self._terms if wholes and term.is_change and not term.is_curve]
        whole = self._compare(self._model.asking(robust=True, by_cluster=True), None)
        logs = self._log_shares(self._model, None)
        tested = [*self._terms, *(comparison for comparison in asked if not comparison.is_term)]
        findings = [finding for comparison in tested for finding in self._of_shares(whole, comparison)]
        of_folds = [self._of_folds(whole, logs, index) for index in range(len(self._changes))] if logs else []
        self._changes = list(itertools.compress(self._changes, of_folds))
        logs = logs and logs._replace(effects=list(itertools.compress(logs.effects, of_folds)))
        self._starts = whole.fitted.ends
        self._log_starts = logs.ends if logs else None
        findings += [finding for found in of_folds for finding in found]

        donors = np.unique(model.donors)
        most = model.work.donors_to_drop(len(outcomes))
        if keys["leave_one_out"] == "needed":
            needed = donors[self._could_change_a_verdict(whole, tested, asked, logs)]
            self.is_screened = needed.size <= most
        if self.is_screened:
            self.donors = needed.tolist()
        else:
            self.donors = donors.tolist() if most == donors.size else self._most_supportive(findings, most)

    def _compare(self, model: Model, starts: np.ndarray | None) -> Results:
        comparisons = [*self._terms, *self._pairs, *self._others]
        return compare(model, CellCounts(model, self._outcomes), comparisons, starts=starts)

    def _log_shares(self, model: Model, starts: np.ndarray | None) -> LogShareFits | None:
        if not self._changes:
            return None
        counts = CellCounts(model, [self._outcomes[index] for index in self._parts])
        return fit_log_shares(model, counts, [change.contrasts[0] for change in self._changes], starts=starts)

    def _fold_changes(self, model: Model, logs: LogShareFits, index: int) -> Columns:
        scale = prior_effect_scale(model, self._changes[index].contrasts[0])
        return fold_changes(logs.effects[index], self._wholes, scale)

    def _as_tested(self, comparison: Comparison) -> Comparison:
        """The comparison, or the pair of levels that stands for it."""
        if comparison.table == "pairs":
            [comparison] = [pair for pair in self._pairs if pair.sides == comparison.sides]
        return comparison

    def _could_change_a_verdict(
        self, whole: Results, tested: list[Comparison], asked: list[Comparison], logs: LogShareFits | None
    ) -> np.ndarray:
        """For each donor, whether the screen leaves room for a finding to be lost, or for many to appear."""
        model = self._model
        tested = [self._as_tested(comparison) for comparison in tested]
        asked = [self._as_tested(comparison) for comparison in asked]
        leverages = screening.leverages(CellCounts(model, self._outcomes), whole, tested)
        influences = {
            comparison.key: screening.influence_on_shares(model, whole, comparison, leverages[comparison.key])
            for comparison in tested
        }
        is_needed = np.zeros(model.donor_count, dtype=bool)
        is_needed |= screening.could_hide_findings([influences[one.key] for one in asked], self._fdr)
        for influence in influences.values():
            is_needed |= screening.could_lose_a_finding(influence, self._fdr)
        for index, change in enumerate(self._changes):
            assert logs
            columns = self._fold_changes(model, logs, index)
            leverage = leverages[change.key][self._parts]
            influence = screening.influence_on_folds(
                model, logs.effects[index], columns, self._wholes, leverage
            )
            is_needed |= screening.could_lose_a_finding(influence, self._fdr)
        return is_needed

    def _of_shares(self, whole: Results, comparison: Comparison) -> list[tuple[float, np.ndarray]]:
        """For each finding of a comparison, its q-value and its z without each donor."""
        comparison = self._as_tested(comparison)
        q_values = whole.column(comparison, "q_value")
        estimate = whole.estimate(comparison)
        findings = []
        for outcome in np.flatnonzero(q_values < self._fdr):
            # A curve is judged by the clearest of its contrasts.
            row = np.argmax(estimate.values[outcome] ** 2 / estimate.covariance[outcome].diagonal())
            z = leave_one_out_z(estimate.values[outcome, row], estimate.by_cluster[outcome, row], self._model)
            findings.append((q_values[outcome], z))
        return findings

    def _of_folds(self, whole: Results, logs: LogShareFits, index: int) -> list[tuple[float, np.ndarray]]:
        """The same for each clear fold change of a term whose share shows none."""
        columns = self._fold_changes(self._model, logs, index)
        is_clear_share = whole.column(self._changes[index], "q_value")[self._parts] < self._fdr
        by_donor = logs.effects[index].contributions.copy()
        for parts in self._wholes:  # less what each donor does to all types alike
            by_donor[parts] -= np.median(by_donor[parts], axis=0)
        return [
            (
                columns["q_value"][part],
                leave_one_out_z(columns["estimate"][part], by_donor[part], self._model),
            )
            for part in np.flatnonzero((columns["q_value"] < self._fdr) & ~is_clear_share)
        ]

    def _most_supportive(self, findings: list[tuple[float, np.ndarray]], most: int) -> list[int]:
        """As many donors as there is time for.

        Each finding's most supportive donor comes first, the weakest findings' before the others'.
        """
        donors = np.unique(self._model.donors)
        rankings = sorted((-q_value, np.argsort(z).tolist()) for q_value, z in findings)
        in_turn = np.array([ranking for _, ranking in rankings], dtype=int).T.ravel()
        return sorted(donors[pd.unique(in_turn)[:most]].tolist())

    def table(self, share: slice, processes: int) -> pd.DataFrame:
        """The refits without each of this share of the donors."""
        tables = in_processes(self._without, self.donors[share], processes)
        return as_table(pd.concat(tables) if tables else {}, "without_donor")

    def _without(self, donor: int) -> pd.DataFrame:
        model = self._model.without(donor)
        results = self._compare(model, self._starts)
        everyone = np.arange(len(self._outcomes))
        # Each is a table's name, a term, its outcomes and its columns.
        refits = [
            (one.table, one.term, everyone, {name: results.column(one, name) for name in REFITTED})
            for one in (*self._terms, *self._others)
        ]
        pairs = pair_rows(results, self._pairs) if self._pairs else pd.DataFrame()
        for position, pair in enumerate(self._pairs):
            [(covariate, level, against)] = pair.sides
            if against == covariate.levels[0]:
                rows = pairs[pairs["comparison"] == position]
                columns = {name: rows[name].to_numpy() for name in REFITTED}
                refits.append(("pairs", Term(((covariate, level),)).name, everyone, columns))
        if logs := self._log_shares(model, self._log_starts):
            refits += [
                ("fold_changes", change.term, self._parts, self._fold_changes(model, logs, index))
                for index, change in enumerate(self._changes)
            ]
        order = ("estimates", "tests", "pairs", "fold_changes", "comparisons")
        refits.sort(key=lambda refit: order.index(refit[0]))
        tables, names, outcomes, of_refits = zip(*refits, strict=True)
        sizes = [*map(len, outcomes)]
        return pd.DataFrame(
            {
                "donor": model.regressors.rows[DONOR].cat.categories[donor],
                "outcome": [self._outcomes[index].name for index in np.concatenate(outcomes)],
                "term": np.repeat(names, sizes),
                "table": np.repeat(tables, sizes),
                **{name: np.concatenate([columns[name] for columns in of_refits]) for name in REFITTED},
            }
        )


def leave_one_out_z(estimate: float, by_cluster: np.ndarray, model: Model) -> np.ndarray:
    """About how many standard errors an estimate lies from zero, on its own side, without each donor."""
    parts = by_cluster[np.unique(model.donors)]
    return np.sign(estimate) * (estimate - parts) / np.sqrt(np.maximum(parts @ parts - parts**2, 1e-300))
