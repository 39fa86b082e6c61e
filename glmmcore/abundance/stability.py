"""The analysis again without one donor at a time."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import Analysis, as_table
from glmmcore.abundance.fitting.contrasts import Contrasts, Needs
from glmmcore.abundance.fitting.log_shares import fit_log_shares
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.records import LogShareEffect, TermEstimate
from glmmcore.abundance.pooling.errors import pool_estimates
from glmmcore.abundance.pooling.fold_changes import fold_changes, partitions
from glmmcore.abundance.pooling.q_values import add_q_values
from glmmcore.abundance.study import DONOR, tested_counts
from glmmcore.errors import GLMMError
from glmmcore.parallel import in_processes

MOST_FITS = 600  # donors times outcomes, up to which everything is refitted; a fifth with batches or slopes
MOST_SUSPECTS = 3  # beyond that, the donors refitted for each finding


class _Shares(NamedTuple):
    rows: dict[str, TermEstimate]  # by term
    by_donor: dict[str, np.ndarray]  # each donor's part in its error, or else its cells


def leave_one_out(analysis: Analysis, processes: int = 1) -> pd.DataFrame:
    """Refit without each donor in turn, to see whether a finding rests on one of them.

    A small study is analysed afresh without every donor. In a larger one, each finding's cell type is
    refitted without each of the three donors who support it most, and the other types stay as they were.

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
    if not analysis.effect_names:
        return as_table([], "without_donor")
    refits = _Refits(analysis)
    plan = refits.plan(processes)
    found = in_processes(lambda donor: refits.without(donor, *plan[donor]), sorted(plan), processes)
    return as_table([row for rows in found for row in rows], "without_donor")


class _Refits:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.outcomes = analysis, {each.name: each for each in analysis.outcomes}
        # Without a donor who is the last of a level, its term is aliased.
        self.model = Model(
            analysis.study, analysis.interactions, analysis.contrasts, analysis.slopes, 1, allow_aliased=True
        )
        self.terms = dict(
            zip(
                analysis.effect_names,
                self.model.matrix(map(self.model.weights.__getitem__, analysis.effect_names)),
                strict=True,
            )
        )
        cells = analysis.study.cells
        self.donors, self.counts = cells[DONOR].cat.codes.to_numpy(), tested_counts(cells)
        findings = analysis.findings
        self.of_shares, self.of_folds = (
            findings[findings["table"] == each] for each in ("estimates", "fold_changes")
        )
        wholes = [[each.name for each in whole] for whole in partitions(analysis.outcomes, cells)]
        self.wholes = [whole for whole in wholes if self.of_folds["outcome"].isin(whole).any()]
        self.shares: dict[str, _Shares] = {}
        self.logs: dict[str, list[LogShareEffect]] = {}

    def plan(self, processes: int) -> dict[int, tuple[set[str], set[str]]]:
        """For each donor, the outcomes whose share and whose log share are to be refitted."""
        donors, parts = np.unique(self.donors).tolist(), [name for whole in self.wholes for name in whole]
        is_slow = bool(self.analysis.slopes or self.analysis.study.batches)
        if len(donors) * len(self.outcomes) * (5 if is_slow else 1) <= MOST_FITS:
            return dict.fromkeys(donors, (set(self.outcomes), set(parts)))
        names = list(self.outcomes) if len(self.of_shares) else []
        self.shares = dict(zip(names, in_processes(self._shares, names, processes), strict=True))
        self.logs = dict(zip(parts, in_processes(self._logs, parts, processes), strict=True))
        plan: dict[int, tuple[set[str], set[str]]] = {}
        for row in self.analysis.findings.itertuples():
            is_fold = row.table == "fold_changes"
            support = self._fold_support(row) if is_fold else self.shares[row.outcome].by_donor[row.term]
            weakness = _weakness(row.estimate, support[donors]) if np.isfinite(row.se) else -support[donors]
            for place in np.argsort(weakness, kind="stable")[:MOST_SUSPECTS]:
                plan.setdefault(donors[place], (set(), set()))[is_fold].add(row.outcome)
        return plan

    def _fold_support(self, row: Any) -> np.ndarray:
        """Less what each donor does to all types alike."""
        whole, index = (
            next(each for each in self.wholes if row.outcome in each),
            self.model.changes[0].index(row.term),
        )
        parts = [part for name in whole if (part := self.logs[name][index].by_donor) is not None]
        return self.logs[row.outcome][index].by_donor - np.median(parts, axis=0)

    def _shares(self, name: str, counts: np.ndarray | None = None) -> _Shares:
        model, known = self.model, self.analysis.records.get(name)
        if counts is None and known and known.support:
            return _Shares({row.term: row for row in known.estimates}, known.support)
        try:
            events, others = model.counts(self.outcomes[name], counts)
            fit, _ = model.fit_counts(events, others)
            with model.cautions():
                contrasts = Contrasts(model, fit, self.analysis.errors, (events, others))
                rows = contrasts.rows(self.terms, Needs.TEST)
                support = contrasts.support(rows) if counts is None else {}
        except GLMMError:
            return _Shares({term: TermEstimate(term) for term in self.terms}, {})
        return _Shares({row.term: row for row in rows}, support)

    def _logs(self, name: str) -> list[LogShareEffect]:
        known = self.analysis.records.get(name)
        return known.log_shares if known else fit_log_shares(self.model, self.outcomes[name])

    def without(self, donor: int, of_shares: set[str], of_logs: set[str]) -> list[dict[str, Any]]:
        counts, found = self.counts * (self.donors != donor), list[tuple[str, str, TermEstimate]]()
        shares = self.shares | {name: self._shares(name, counts) for name in of_shares}
        for term in self.terms if of_shares else ():
            rows = {name: replace(shares[name].rows[term], reasons=[]) for name in self.outcomes}
            pool_estimates(list(rows.values()), self.analysis.errors, self.model.frame["donor"].nunique() - 1)
            add_q_values(rows.values())
            found += [("estimates", name, row) for name, row in rows.items() if name in of_shares]

        logs = {name: [_less(each, donor) for each in effects] for name, effects in self.logs.items()}
        logs |= {name: fit_log_shares(self.model, self.outcomes[name], counts) for name in of_logs}
        for index, (term, scale) in enumerate(zip(self.model.changes[0], self.model.scales, strict=True)):
            if self.of_folds.loc[self.of_folds["term"] == term, "outcome"].isin(of_logs).any():
                rows = {}
                for whole in self.wholes:
                    rows |= zip(
                        whole, fold_changes([logs[name][index] for name in whole], scale), strict=True
                    )
                add_q_values(rows.values())
                found += [("fold_changes", name, row) for name, row in rows.items() if name in of_logs]
        label = self.analysis.study.cells[DONOR].cat.categories[donor]
        return [{**vars(row), "donor": label, "outcome": name, "table": table} for table, name, row in found]


def _weakness(estimate: float, parts: np.ndarray) -> np.ndarray:
    """About how many errors the estimate lies from zero, on its own side, without each donor."""
    return np.sign(estimate) * (estimate - parts) / np.sqrt(parts @ parts - parts**2 + 1e-300)


def _less(effect: LogShareEffect, donor: int) -> LogShareEffect:
    """To first order, for a type that is not refitted."""
    if effect.by_donor is None:
        return effect
    is_kept = np.arange(effect.by_donor.size) != donor
    return replace(
        effect, estimate=effect.estimate - effect.by_donor[donor], by_donor=effect.by_donor * is_kept
    )
