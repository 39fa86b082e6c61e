"""Columns of a table of counts that are no cell type: a total, or a measurement such as a lab value."""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.checks.likeness import left_over
from glmmcore.reading.text import vocabulary

TAIL = 0.01
FEWEST_SAMPLES, FEWEST_TYPES = 6, 3
WIDEST_SPREAD = 0.2  # of a total's log ratio to the sum. A type's share varies as much as this
ODDS = 200  # by which the data must favour a measurement over a cell type
NAME_ODDS = 20  # how far names move that bar, up or down
LONGEST_RUN = 30  # of measurements at one end of a table
ALWAYS_ABOVE, MOSTLY_ABOVE = 2, 4  # times the sum of the types: in every sample, or in the median one
READS_A_CELL = 300  # a total that is so many times the sum may count reads or molecules
MOST_MARKERS, LEAST_CELLS = 50, 20  # in the search for counts that overlap


class Total(NamedTuple):
    name: str
    lowest: float  # of its ratios to the sum of the others
    highest: float


def find_total(counts: pd.DataFrame, design: np.ndarray) -> Total | None:
    """The column that is never below the sum of the others, and follows it more closely than a type could.

    A type that is over half of every sample is never below that sum either. But its ratio to the rest
    varies about as much as the other types' ratios do, and does not hug 1.
    """
    values = counts.to_numpy(dtype=float)
    at = int(values.sum(axis=0).argmax())
    own, others = values[:, at], np.delete(values, at, axis=1)
    rest = others.sum(axis=1)
    if others.shape[1] < 2 or (rest > 0).sum() < 2 or (own < rest).any():
        return None
    own, others, design, rest = (each[rest > 0] for each in (own, others, design, rest))
    total = Total(str(counts.columns[at]), (own / rest).min(), (own / rest).max())
    if vocabulary.is_called(total.name, (*vocabulary.TOTAL, *vocabulary.COUNT)):
        return total
    if total.highest == 1:
        return total if len(np.unique(others, axis=0)) > 2 else None
    if len(own) < FEWEST_SAMPLES:
        return None

    parts, beside = (
        np.column_stack([own, others]) + 0.5,
        np.column_stack([rest, rest[:, None] - others]) + 0.5,
    )
    logs = np.log(parts / beside)
    residuals, df = left_over(logs, design)
    if df < 1 or residuals[:, 0].std() > WIDEST_SPREAD:
        return None
    # Were a type's log ratio normal, it would have fallen below the sum in some sample.
    if special.ndtr(logs[:, 0].mean() / (logs[:, 0].std(ddof=1) + 1e-9)) ** len(logs) < TAIL:
        return total
    # Each type's variance is taken as it would be with this column's sampling error, which is smaller.
    variances, sampling = np.sum(residuals**2, axis=0) / df, (1 / parts + 1 / beside).mean(axis=0)
    of_types = np.maximum(variances - sampling, 0)[1:] + sampling[0]
    chance = special.fdtr(df, df, variances[0] / np.median(of_types))
    names = [re.sub("(?i)cells?", "", total.name), *counts.columns.drop(total.name)]
    is_named = [vocabulary.likeness_to_cell_types([name]) > 0 for name in names]
    if not is_named[0] and np.mean(is_named[1:]) > 0.5:
        return total if chance < 5 * TAIL else None
    return total if chance < TAIL and variances[0] < of_types.min() / 2 else None


def is_denominator(total: np.ndarray, counts: pd.DataFrame) -> bool:
    """Whether a total holds each count, and their sum is no stand-in for it: far below it, or above."""
    sums = counts.sum(axis=1).to_numpy()
    if counts.shape[1] < 2 or not sums.any() or not (counts.max(axis=1).to_numpy() <= total).all():
        return False
    ratios = total[sums > 0] / sums[sums > 0]
    is_far_above = ratios.min() > ALWAYS_ABOVE or np.median(ratios) > MOSTLY_ABOVE
    return bool((is_far_above and np.median(ratios) < READS_A_CELL) or ratios.min() < 0.9)


def have_overlap(counts: pd.DataFrame) -> bool:
    """Whether one count never exceeds another, though their shares range so widely that it should have.

    So it is with the cells that have two markers, and those that have one of them.
    """
    values = counts.to_numpy(dtype=float)[:, :MOST_MARKERS]
    values = values[values.sum(axis=1) >= LEAST_CELLS]
    if len(values) < FEWEST_SAMPLES:
        return False
    shares = np.sort(values / values.sum(axis=1, keepdims=True), axis=0)
    pairs = list(permutations(range(values.shape[1]), 2))
    for inner, outer in pairs:
        if (values[:, inner] <= values[:, outer]).all():
            # How often it would hold if the two shares came from different samples.
            chance = np.searchsorted(shares[:, inner], shares[:, outer], side="right").mean() / len(values)
            if chance ** len(values) < TAIL / len(pairs):
                return True
    return False


def find_measurements(counts: pd.DataFrame, design: np.ndarray) -> list[str]:
    """The columns that do not grow with the others as a sample gets deeper. `counts` has the table's order.

    One such column seldom proves itself. So a run of them at either end is weighed as a whole, since
    traits and counts are rarely interleaved.
    """
    if len(counts) < FEWEST_SAMPLES + design.shape[1]:
        return []
    evidence, size = _Evidence(counts, design), counts.shape[1]
    found = {at for at in range(size) if size > FEWEST_TYPES and evidence.margin([at]) > np.log(size)}
    for order in (list(range(size)), list(range(size))[::-1]):
        runs = [
            order[:length] for length in range(1, min(size - FEWEST_TYPES, evidence.df // 2, LONGEST_RUN) + 1)
        ]
        margins = [evidence.margin(run, is_run=True) for run in runs]
        if max(margins, default=0) > 0:
            found.update(runs[int(np.argmax(margins))])
    if size - len(found) < FEWEST_TYPES:
        return []
    return [str(counts.columns[at]) for at in sorted(found)]


class _Evidence:
    """Normal likelihoods of the logs. A measurement X is independent of the sum S of the true types.

    For a type, it is X/S that is independent of the depth, X + S. The change of variables has Jacobian 1,
    so the log odds are n/2 · log[var(X/S) var(X + S) / (var(X) var(S))], all in logs.
    """

    def __init__(self, counts: pd.DataFrame, design: np.ndarray) -> None:
        self.values = counts.to_numpy(dtype=float)
        self.axes = np.linalg.qr(np.column_stack([np.ones(len(design)), design]))[0]
        self.df, self.sums = len(design) - self.axes.shape[1], self.values.sum(axis=1)
        self.logs, self.depth = self._logs(self.values), self._logs(self.sums)
        # A type that is mostly absent cannot be seen to grow.
        self.is_present = (self.values > 0).mean(axis=0) > 0.9
        self.is_named = np.array([vocabulary.likeness_to_cell_types([name]) > 0 for name in counts])

    def _logs(self, values: np.ndarray) -> np.ndarray:
        logs = np.log(values + 0.5)
        return logs - self.axes @ (self.axes.T @ logs)

    def margin(self, columns: list[int], is_run: bool = False) -> float:
        """By how much, in logs, the odds that these are measurements clear the bar."""
        if not self.is_present[columns].all():
            return -np.inf
        own, rest = self.logs[:, columns], self._logs(self.sums - self.values[:, columns].sum(axis=1))
        ratios = own - rest[:, None]
        of_ratios = self.df / 2 * (_log_volume(ratios) - _log_volume(own))
        odds = of_ratios + self.df / 2 * (_log_volume(self.depth[:, None]) - _log_volume(rest[:, None]))
        if of_ratios <= 0:
            return -np.inf
        is_type = np.delete(self.is_present, columns)
        types = np.delete(self.logs, columns, axis=1)[:, is_type]
        of_types = (types - rest[:, None]).var(axis=0)
        if is_type.sum() < FEWEST_TYPES or np.median(of_types / (types.var(axis=0) + 1e-9)) > 0.6:
            return -np.inf  # the others do not grow together either
        is_named = self.is_named[columns].mean() > 0.5
        bar = np.log(ODDS) + np.log(NAME_ODDS) * (
            3 * is_named - (np.delete(self.is_named, columns).mean() > 0.5)
        )
        # A large measurement also makes the depth look steady, which leaves the odds near even.
        if is_run and not is_named and odds > -2 and ratios.var(axis=0).min() > 2 * of_types.max():
            odds = max(odds, of_ratios)
        return float(odds - bar)


def _log_volume(columns: np.ndarray) -> float:
    return np.linalg.slogdet(columns.T @ columns + 1e-9 * np.eye(columns.shape[1]))[1]
