"""Whether samples that share a value are alike in composition, beyond what the model already explains.

The test is Pillai's, on the leading principal components of the square roots of the shares. Its null
distribution is the beta that has the statistic's exact mean and variance under random rotations.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

MOST_COMPONENTS = 8
ROWS_A_COMPONENT = 4
FURTHEST = 3  # standard deviations: further out, one odd sample would be taken for a group


class Likeness(NamedTuple):
    p_value: float = 1.0
    share: float = 0.0  # of the variation that was left, less what so many groups explain by chance


def root_shares(counts: np.ndarray) -> np.ndarray:
    return np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A row for each group, which are numbered from 0."""
    members = sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return members @ values / np.maximum(np.bincount(groups), 1)[:, None]


def indicators(codes: np.ndarray) -> np.ndarray:
    return (codes[:, None] == np.unique(codes)).astype(float)


def without_singles(codes: np.ndarray) -> np.ndarray:
    """A value that one row alone has would fit that row exactly. Such values are pooled."""
    codes = pd.factorize(codes)[0]
    sizes = np.bincount(codes)
    is_single = sizes[codes] == 1
    pool = len(sizes) if is_single.sum() > 1 else sizes.argmax()
    return pd.factorize(np.where(is_single, pool, codes))[0]


def left_over(
    values: np.ndarray, design: np.ndarray, groups: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """The residuals from a mean for each group and the design's columns, and their degrees of freedom."""
    groups = np.zeros(len(values), dtype=int) if groups is None else groups
    values = values - group_means(values, groups)[groups]
    free = len(groups) - np.unique(groups).size
    if not design.shape[1]:
        return values, free
    axes, sizes, _ = np.linalg.svd(design - group_means(design, groups)[groups], full_matrices=False)
    axes = axes[:, sizes > 1e-8]
    return values - axes @ (axes.T @ values), free - axes.shape[1]


class Variation:
    """What is left of some values, a row a sample, after a design and a mean for each stratum."""

    def __init__(self, values: np.ndarray, design: np.ndarray, strata: np.ndarray | None = None) -> None:
        self.design, self.strata = design, strata
        residuals, self.df = left_over(values, design, self.strata)
        limit = FURTHEST * residuals.std(axis=0)
        residuals = left_over(np.clip(residuals, -limit, limit), design, self.strata)[0]
        axes, sizes, _ = np.linalg.svd(residuals, full_matrices=False)
        count = min(max(self.df // ROWS_A_COMPONENT, 1), MOST_COMPONENTS, int((sizes > 1e-8).sum()))
        self.axes, self.squares = axes[:, :count], sizes[:count] ** 2
        self.total = float(np.sum(sizes**2))

    def by_groups(self, codes: np.ndarray) -> Likeness:
        """The groups take the place of the strata, so there must be only one of those."""
        return self._test(*left_over(self.axes, self.design, without_singles(codes)))

    def by_columns(self, columns: np.ndarray) -> Likeness:
        return self._test(*left_over(self.axes, np.hstack([self.design, columns]), self.strata))

    def _test(self, residuals: np.ndarray, df: int) -> Likeness:
        used, count, size = self.df - df, self.axes.shape[1], self.df
        if used < 1 or df < 2 or not count:
            return Likeness()
        explained = np.clip(1 - np.sum(residuals**2, axis=0), 0, 1)
        most = min(used, count)
        mean = used * count / size / most
        variance = 2 * used * count * df * (size - count) / (size**2 * (size - 1) * (size + 2)) / most**2
        scale = mean * (1 - mean) / variance - 1
        tail = special.betainc((1 - mean) * scale, mean * scale, max(1 - explained.sum() / most, 0))
        beyond_chance = 1 - (1 - explained) * size / df
        return Likeness(float(tail), float(beyond_chance @ self.squares / self.total))
