"""Finds the columns of a table of counts that are measurements, such as lab values, and no cell types.

A type's count grows with the depth of its sample, which is its number of cells. A measurement does not.
The thresholds are rules of thumb, which trade measurements that are missed against types that are doubted.
docs/checks.md has the rate of false warnings of all the checks together.
"""

import numpy as np
import pandas as pd

from glmmcore.reading.text import vocabulary

FEWEST_SAMPLES = 6  # beyond the number of the design's columns
FEWEST_TYPES = 3  # that must be left, to show the depth
REQUIRED_ODDS = 200  # by which the data must favour a measurement over a cell type
# The required odds are multiplied by the cube of this for columns that are named like cell types, and divided
# by it if the other columns are.
NAME_ODDS = 20
LONGEST_RUN = 30  # of measurements at one end of a table
LEAST_PREVALENCE = 0.9  # the fraction of samples with a count above 0; a rarer type cannot be seen to grow
MOST_UNEXPLAINED = 0.6  # the fraction of the median type's variance that the depth may leave
ABOUT_EVEN_LOG_ODDS = -2  # above this, the data do not speak clearly for a cell type
FAR_MORE_VARIANCE = 2  # as a multiple of the largest variance of a type's log share


def find_measurements(counts: pd.DataFrame, design: np.ndarray) -> list[str]:
    """The columns that do not grow with the others as a sample gets deeper.

    `counts` has the table's order of columns. `design` is sample × covariate, and its effects are removed.
    One such column seldom gives enough evidence. So a run of them at either end is also weighed as a whole,
    since measurements and counts are rarely interleaved.
    """
    if len(counts) < FEWEST_SAMPLES + design.shape[1]:
        return []
    test = _MeasurementTest(counts, design)
    n_columns = counts.shape[1]
    columns = list(range(n_columns))

    measurements = set()
    if n_columns > FEWEST_TYPES:  # the threshold is a Bonferroni correction for trying every column
        measurements = {column for column in columns if test.excess_log_odds([column]) > np.log(n_columns)}
    longest = min(n_columns - FEWEST_TYPES, test.df // 2, LONGEST_RUN)
    for from_one_end in (columns, columns[::-1]):
        runs = [from_one_end[:length] for length in range(1, longest + 1)]
        excesses = [test.excess_log_odds(run, is_run=True) for run in runs]
        if max(excesses, default=0) > 0:
            measurements.update(runs[int(np.argmax(excesses))])
    if n_columns - len(measurements) < FEWEST_TYPES:
        return []
    return [str(counts.columns[column]) for column in sorted(measurements)]


class _MeasurementTest:
    """A likelihood ratio, for normal logs, of some columns X being measurements rather than cell types.

    A measurement is independent of the sum S of the true types. For a type, it is X/S that is independent of
    the depth, X + S. The change of variables has Jacobian 1, so with n degrees of freedom the log odds are
    n/2 · log[var(X/S) var(X + S) / (var(X) var(S))], where each variance is that of a log.
    """

    def __init__(self, counts: pd.DataFrame, design: np.ndarray) -> None:
        self.counts = counts.to_numpy(dtype=float)
        self.depth = self.counts.sum(axis=1)
        self.design_basis = np.linalg.qr(np.column_stack([np.ones(len(design)), design]))[0]
        self.df = len(design) - self.design_basis.shape[1]
        self.log_counts = self._residual_logs(self.counts)
        self.log_depth = self._residual_logs(self.depth)
        self.is_common = (self.counts > 0).mean(axis=0) > LEAST_PREVALENCE
        self.has_type_name = np.array([vocabulary.likeness_to_cell_types([name]) > 0 for name in counts])

    def _residual_logs(self, values: np.ndarray) -> np.ndarray:
        logs = np.log(values + 0.5)
        return logs - self.design_basis @ (self.design_basis.T @ logs)

    def excess_log_odds(self, columns: list[int], is_run: bool = False) -> float:
        """The log odds that these columns are measurements, less the log odds that are required.

        It is −inf if the data cannot show that they are. `is_run` says that they lie together at one end of
        the table, in which case the evidence of the ratios X/S may be enough by itself.
        """
        if not self.is_common[columns].all():
            return -np.inf
        log_candidates = self.log_counts[:, columns]  # X
        log_rest = self._residual_logs(self.depth - self.counts[:, columns].sum(axis=1))[:, None]  # S
        log_ratios = log_candidates - log_rest
        ratio_term = self.df / 2 * (_log_determinant(log_ratios) - _log_determinant(log_candidates))
        if ratio_term <= 0:
            return -np.inf
        depth_term = self.df / 2 * (_log_determinant(self.log_depth[:, None]) - _log_determinant(log_rest))
        log_odds = ratio_term + depth_term

        # The other columns must themselves grow together, or they say nothing about the depth.
        is_type = np.delete(self.is_common, columns)
        if is_type.sum() < FEWEST_TYPES:
            return -np.inf
        log_types = np.delete(self.log_counts, columns, axis=1)[:, is_type]
        share_variances = (log_types - log_rest).var(axis=0)
        if np.median(share_variances / (log_types.var(axis=0) + 1e-9)) > MOST_UNEXPLAINED:
            return -np.inf

        # Names like cell types' call for far more evidence, and odd names among such names for less.
        have_type_names = self.has_type_name[columns].mean() > 0.5
        others_have_type_names = np.delete(self.has_type_name, columns).mean() > 0.5
        required = np.log(REQUIRED_ODDS) + np.log(NAME_ODDS) * (3 * have_type_names - others_have_type_names)

        # A large measurement X dominates X + S, so `depth_term` can cancel `ratio_term`. If the odds are then
        # about even, and X/S varies far more than any type's share, `ratio_term` is used alone.
        vary_more_than_types = log_ratios.var(axis=0).min() > FAR_MORE_VARIANCE * share_variances.max()
        if is_run and not have_type_names and log_odds > ABOUT_EVEN_LOG_ODDS and vary_more_than_types:
            log_odds = max(log_odds, ratio_term)
        return float(log_odds - required)


def _log_determinant(columns: np.ndarray) -> float:
    """The log determinant of the columns' cross-products: their log generalised variance, plus a constant."""
    return np.linalg.slogdet(columns.T @ columns + 1e-9 * np.eye(columns.shape[1]))[1]
