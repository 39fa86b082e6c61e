"""What `compare` returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.many.interface import Estimate, Fitted

# The table's columns and their types. Effects are on the scale of the link, such as log odds, and in the
# model's units. A joint test has a `statistic` and a `df_denominator`, and no estimate or interval.
COLUMNS: dict[str, type] = {
    "estimate": float,
    "se": float,
    "df": float,  # of a joint test, the number of its contrasts
    "lower": float,
    "upper": float,
    "p_value": float,
    "q_value": float,
    "statistic": float,
    "df_denominator": float,
    "tested_estimate": float,  # the estimate or, where that is infinite, that of the fit with one more cell
    "is_tested": bool,
    "has_one_cell": bool,  # a group lacks the outcome, so the test is of a fit with one cell added there
    "is_tiny": bool,  # a group has so few donors that it is taken to vary as the others do
    "has_no_spread": bool,  # the donors agree exactly, so the model's variance replaces the sandwich
}


class Results:
    """A table with a row for each comparison and outcome, and the fits behind it.

    `fitted` is what the library returned, and `is_fitted` says for each outcome whether it has a fit.
    """

    def __init__(self, table: pd.DataFrame, comparisons: Sequence[Comparison], fitted: Fitted) -> None:
        self._table = table  # all the outcomes of the first comparison, then those of the second, and so on
        self._index_by_key = {comparison.key: index for index, comparison in enumerate(comparisons)}
        self.fitted = fitted
        self.is_fitted = ~reasons.have_failed(fitted.reasons)

    def rows(self, comparisons: Sequence[Comparison]) -> pd.DataFrame:
        """The rows of these comparisons, sorted by outcome.

        The added column `outcome` is a position among the outcomes, and `comparison` one in `comparisons`.
        """
        outcome_count = self.is_fitted.size
        stored = np.array([self._index_by_key[comparison.key] for comparison in comparisons], dtype=int)
        outcomes = np.repeat(np.arange(outcome_count), stored.size)
        positions = np.tile(np.arange(stored.size), outcome_count)
        rows = self._table.iloc[stored[positions] * outcome_count + outcomes].reset_index(drop=True)
        return rows.assign(outcome=outcomes, comparison=positions)

    def column(self, comparison: Comparison, name: str) -> np.ndarray:
        """One comparison's values in one column, by outcome."""
        by_comparison = self._table[name].to_numpy().reshape(-1, self.is_fitted.size)
        return by_comparison[self._index_by_key[comparison.key]]

    def estimate(self, comparison: Comparison) -> Estimate:
        """The library's estimates and covariances, from which a comparison's tests were made."""
        return self.fitted.estimates[self._index_by_key[comparison.key]]
