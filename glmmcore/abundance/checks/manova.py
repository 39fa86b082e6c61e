"""A MANOVA of the samples' composition: does a column explain it, beyond what the model already does?

The test is Pillai's, on the leading principal components of the square roots of the shares. Its null
distribution is the beta that has the statistic's exact mean and variance under random rotations.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

# Rules of thumb. More components see more cell types, but spread the test's power more thinly.
MOST_COMPONENTS = 8
DF_PER_COMPONENT = 4  # one component is kept for every so many residual degrees of freedom
# Residuals are clipped at so many standard deviations, or one odd sample would be taken for a group.
CLIPPING_LIMIT = 3
RANK_TOLERANCE = 1e-8  # a smaller singular value is rounding error


class PillaiTest(NamedTuple):
    """The result of a test. The defaults stand for one that could not be made."""

    p_value: float = 1.0
    r_squared: float = 0.0  # partial and adjusted: the share of the residual variation, beyond chance


def sqrt_shares(counts: np.ndarray) -> np.ndarray:
    """The square root of each type's share of its row, which is the Hellinger transformation."""
    return np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean of each group's rows. Groups are numbered from 0."""
    membership = sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return membership @ values / np.maximum(np.bincount(groups), 1)[:, None]


def indicators(codes: np.ndarray) -> np.ndarray:
    """A column of 0 and 1 for each distinct code."""
    return (codes[:, None] == np.unique(codes)).astype(float)


def pool_singletons(codes: np.ndarray) -> np.ndarray:
    """New codes, in which the groups of one row are pooled, since each would fit its row exactly.

    If there is only one such group, it joins the largest.
    """
    codes = pd.factorize(codes)[0]
    sizes = np.bincount(codes)
    is_singleton = sizes[codes] == 1
    pool = len(sizes) if is_singleton.sum() > 1 else sizes.argmax()
    return pd.factorize(np.where(is_singleton, pool, codes))[0]


def residualise(
    values: np.ndarray, design: np.ndarray, groups: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """The residuals from a mean for each group and the design's columns, and their degrees of freedom."""
    if groups is None:
        groups = np.zeros(len(values), dtype=int)
    centred = values - group_means(values, groups)[groups]
    df = len(groups) - np.unique(groups).size
    if not design.shape[1]:
        return centred, df
    centred_design = design - group_means(design, groups)[groups]
    basis, singular_values, _ = np.linalg.svd(centred_design, full_matrices=False)
    basis = basis[:, singular_values > RANK_TOLERANCE]
    return centred - basis @ (basis.T @ centred), df - basis.shape[1]


class Manova:
    """Tests of further columns, on the residuals of `values` from a design and a mean for each stratum.

    `values` has a row for each sample. The residuals are reduced to their leading principal components.
    """

    def __init__(self, values: np.ndarray, design: np.ndarray, strata: np.ndarray | None = None) -> None:
        self.design = design
        self.strata = strata
        residuals, self.df = residualise(values, design, strata)
        limit = CLIPPING_LIMIT * residuals.std(axis=0)
        residuals, _ = residualise(np.clip(residuals, -limit, limit), design, strata)
        components, singular_values, _ = np.linalg.svd(residuals, full_matrices=False)
        rank = int((singular_values > RANK_TOLERANCE).sum())
        n_components = min(max(self.df // DF_PER_COMPONENT, 1), MOST_COMPONENTS, rank)
        self.components = components[:, :n_components]  # orthonormal
        self.sums_of_squares = singular_values[:n_components] ** 2
        self.total_sum_of_squares = float(np.sum(singular_values**2))

    def test_factor(self, codes: np.ndarray) -> PillaiTest:
        """The test of a factor, given as codes. It ignores `strata`, so the Manova must have none."""
        return self._test(*residualise(self.components, self.design, pool_singletons(codes)))

    def test_columns(self, columns: np.ndarray) -> PillaiTest:
        """The joint test of more columns of the design."""
        return self._test(*residualise(self.components, np.hstack([self.design, columns]), self.strata))

    def _test(self, residuals: np.ndarray, residual_df: int) -> PillaiTest:
        """The test, from what is left of the components once the tested term is in the model."""
        total_df = self.df
        term_df = total_df - residual_df
        n_components = self.components.shape[1]
        if term_df < 1 or residual_df < 2 or not n_components:
            return PillaiTest()
        explained = np.clip(1 - np.sum(residuals**2, axis=0), 0, 1)  # each component's R²
        trace = explained.sum()
        largest_trace = min(term_df, n_components)

        # The beta distribution with the null mean and variance of trace / largest_trace.
        mean = term_df * n_components / total_df / largest_trace
        numerator = 2 * term_df * n_components * residual_df * (total_df - n_components)
        variance = numerator / (total_df**2 * (total_df - 1) * (total_df + 2)) / largest_trace**2
        precision = mean * (1 - mean) / variance - 1
        p_value = special.betainc((1 - mean) * precision, mean * precision, max(1 - trace / largest_trace, 0))

        adjusted = 1 - (1 - explained) * total_df / residual_df
        return PillaiTest(float(p_value), float(adjusted @ self.sums_of_squares / self.total_sum_of_squares))
