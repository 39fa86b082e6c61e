"""Adjusting p-values for the number of outcomes."""

import numpy as np


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, over the tests that were made: a missing p-value is not counted."""
    flat, tested = p_values.ravel(), np.count_nonzero(~np.isnan(p_values))
    falling, found = np.argsort(flat, kind="stable")[:tested][::-1], np.full(flat.size, np.nan)
    found[falling] = np.minimum.accumulate(flat[falling] * (tested / np.arange(tested, 0, -1)))
    return found.reshape(p_values.shape)


def q_values_by_column(p_values: np.ndarray) -> np.ndarray:
    return np.reshape([q_values(each) for each in p_values.T], p_values.shape[::-1]).T
