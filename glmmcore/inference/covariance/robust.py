"""The CR2 sandwich by outermost cluster, with Bell and McCaffrey's degrees of freedom.

A cluster's residuals are too small, as the fit has leant towards them. CR2 enlarges them so that the sandwich
is unbiased where the model holds, and it stays consistent where it does not (Pustejovsky and Tipton 2018).
All the work is in coordinates in which the model's covariance of γ is the identity. A cluster's information
is then its leverage H, and its adjusted score is (I − H)^−½ times its score.
"""

import functools

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.inference.covariance.cluster_rows import (
    ClusterRows,
    Clusters,
    crossing_terms,
    enlargement,
    with_values,
)
from glmmcore.numerics.linalg import identity, variances_of

NO_SPREAD = 1e-8  # of the model's variance; a sandwich below this is rounding, as of clusters that are alike
MOST_UNITS = 200  # in a cluster of a linear model, for which a matrix of units by units is worth forming


class Sandwich:
    def __init__(self, fitted: Estimate, position: int, inflation: np.ndarray | float) -> None:
        """By the clusters of the random term at this position, if separation has left it."""
        assert fitted.full
        full, problem = fitted.full, fitted.full.problem
        index = position if position in problem.positions else 0
        if crossing_terms(problem, index) or (problem.design.family.is_linear and _has_few_units(full)):
            rows = ClusterRows(full, index)
            root, self._clusters = rows.root, rows.adjusted()
        else:
            root, self._clusters = _from_information(*full.likelihood.by_cluster(full.point.theta))
        self._inflation, self.basis = inflation, fitted.basis_of(full) @ root
        _, squares, products = self._clusters
        unseen = identity(len(root)) - (squares - products.mT @ products).sum(axis=0)
        self._unseen = unseen * (np.abs(unseen).max(initial=0) > 1e-6)

    @functools.cached_property
    def contributions(self) -> np.ndarray:
        """Cluster × β: each one's adjusted share of the estimates' error."""
        return self._clusters.scores @ self.basis.T

    @functools.cached_property
    def unseen(self) -> np.ndarray:
        """The part of the model's covariance that no residual can show, as for a group of one cluster."""
        return self.basis @ self._unseen @ self.basis.T

    @property
    def covariance(self) -> np.ndarray:
        """It takes the unseen part from the model, where the plain sandwich would leave it out."""
        return self.contributions.T @ self.contributions + self.unseen + self._inflation

    def is_lone(self, contrasts: np.ndarray) -> np.ndarray:
        """For each, whether one cluster alone fixes a part of it that matters."""
        return self._unseen_shares(contrasts) > 0.01

    def _unseen_shares(self, contrasts: np.ndarray) -> np.ndarray:
        whitened = contrasts @ self.basis
        return variances_of(whitened, self._unseen) / np.maximum((whitened**2).sum(axis=1), 1e-300)

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """For each: 2/Var(log of its estimated variance), were the model true. NaN if it is all unseen."""
        whitened = (contrasts @ self.basis).T
        own = (self._clusters.squares @ whitened * whitened).sum(axis=1)  # cluster × contrast
        shared = (self._clusters.products @ whitened).transpose(2, 0, 1)  # contrast × cluster × γ
        # The variance is a quadratic form with the matrix diag(own) − shared · shared'.
        lengths, grams = (shared**2).sum(axis=2).T, shared.mT @ shared
        mean = (own - lengths).sum(axis=0)
        spread = (own * (own - 2 * lengths)).sum(axis=0) + (grams**2).sum(axis=(1, 2))
        is_seen = self._unseen_shares(contrasts) < 1 - 1e-6
        return np.where(is_seen, np.maximum(mean**2 / np.maximum(spread, 1e-300), 1.0), np.nan)

    def joint_df(self, contrasts: np.ndarray) -> tuple[float, float]:
        """Of the Wishart distribution that has their sandwich's total variance; and of its trace alone."""
        whitened, count = np.linalg.qr((contrasts @ self.basis).T)[0], len(contrasts)
        own, shared = whitened.T @ self._clusters.squares @ whitened, self._clusters.products @ whitened
        # Clusters i and j have the block B = [i = j] own_i − shared_i'shared_j. Sum three measures of B.
        within = shared.mT @ shared
        blocks = own - within
        sums = np.einsum("gas,gbt->asbt", shared, shared, optimize=True)
        traces, within_traces = (np.trace(each, axis1=1, axis2=2) for each in (blocks, within))
        same_cluster = (blocks**2).sum() - (within**2).sum()
        squared_traces = (sums**2).sum() + traces @ traces - within_traces @ within_traces
        traces_of_squares = (sums * sums.transpose(0, 3, 2, 1)).sum() + same_cluster
        squared_norms = (np.trace(sums, axis1=1, axis2=3) ** 2).sum() + same_cluster
        seen = (traces.sum() / count) ** 2
        wishart = count * (count + 1) * seen / max(squared_traces + traces_of_squares, 1e-300)
        return float(wishart), float(count**2 * seen / max(squared_norms, 1e-300))


def _has_few_units(full: Optimum) -> bool:
    layout = full.problem.layout
    return max(np.bincount(layout.terms[0].codes[rows]).max() for rows in layout.examples) <= MOST_UNITS


def _from_information(gradients: np.ndarray, hessians: np.ndarray) -> tuple[np.ndarray, Clusters]:
    """With a root of the model's covariance."""
    values, vectors = np.linalg.eigh(-hessians.sum(axis=0))
    if (values <= 0).any():  # only by the error of quadrature, at a huge variance
        values, vectors = np.linalg.eigh(-hessians)
        hessians = -with_values(vectors, np.abs(values))
        values, vectors = np.linalg.eigh(-hessians.sum(axis=0))
    root = vectors / np.sqrt(np.maximum(values, 1e-300))
    scores, leverages = gradients @ root, -root.T @ hessians @ root
    scores = scores - leverages @ scores.sum(axis=0)  # not every method leaves them summing to zero
    values, vectors = np.linalg.eigh(leverages)
    values = np.clip(values, 0, 1)
    factors = enlargement(values)
    adjusted = (with_values(vectors, factors) @ scores[..., None])[..., 0]
    return root, Clusters(
        adjusted, with_values(vectors, values * factors**2), with_values(vectors, values * factors)
    )
