"""`se="robust"`: the CR2 sandwich by outermost cluster, with Bell and McCaffrey's degrees of freedom.

A cluster's residuals are smaller than its errors, because the fit is pulled towards its data. CR2 enlarges
them so that the sandwich is unbiased if the model holds. The sandwich stays consistent if the model does not
hold (Pustejovsky and Tipton 2018).

All the work is in *whitened* coordinates, in which the model's covariance of the coefficients γ is the
identity. A cluster's information is then its leverage H, and its adjusted score is (I − H)^−½ times its
score.

Where one cluster alone determines a direction, as in a group of one donor, no residual shows the variance in
it. That part of the covariance is called *unobserved*, and is taken from the model.

Every array may have a leading axis of outcomes.
"""

import functools
from typing import Any

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.inference.covariance.cluster_rows import (
    AdjustedScores,
    ClusterRows,
    cr2_factors,
    crossing_terms,
    from_eigen,
    working_rows,
)
from glmmcore.integration import Problem
from glmmcore.numerics.linalg import identity, variances_of

# A sandwich below this share of the model's variance is zero but for rounding: the clusters agree exactly.
ZERO_SANDWICH_SHARE = 1e-8

# The published CR2 of a linear model needs, for each outermost cluster, a square matrix over its inner
# clusters. If one holds more inner clusters than this, `scores_from_derivatives` is used instead, which is
# also unbiased. The value is a rule of thumb, to limit the cost.
MOST_INNER_CLUSTERS = 200

# The unobserved share of a contrast's variance above which the user is warned. A rule of thumb.
NOTABLE_UNOBSERVED_SHARE = 0.01

ROUNDING = 1e-6  # an unobserved share within this of 0 or of 1 is taken to be exactly that
TINY = 1e-300  # keeps a divisor above zero


class Sandwich:
    """The CR2 covariance of the coefficients β, and the degrees of freedom of their contrasts."""

    def __init__(
        self, basis: np.ndarray, clusters: AdjustedScores, inflation: np.ndarray | float = 0.0
    ) -> None:
        """`basis` takes the whitened coordinates to β, and `clusters` has the adjusted scores.

        `inflation` is added to the covariance. It is Kenward and Roger's term, or 0.
        """
        self.basis = basis
        self._clusters = clusters
        self._inflation = inflation
        # The unobserved part is the identity, less what the sandwich would average if the model held.
        size = basis.shape[-1]
        stacked = clusters.cross_products.reshape(*basis.shape[:-2], -1, size)
        unobserved = identity(size) - clusters.error_covariances.sum(axis=-3) + stacked.mT @ stacked
        largest = np.abs(unobserved).max(axis=(-2, -1), keepdims=True, initial=0)
        self._unobserved = unobserved * (largest > ROUNDING)

    @functools.cached_property
    def contributions(self) -> np.ndarray:
        """Cluster × β: each cluster's adjusted contribution to the deviation of the estimates."""
        return self._clusters.scores @ self.basis.mT

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """β × β: the sandwich, with the unobserved part from the model."""
        unobserved = self.basis @ self._unobserved @ self.basis.mT
        return self.contributions.mT @ self.contributions + unobserved + self._inflation

    def rests_on_one_cluster(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast, whether more than `NOTABLE_UNOBSERVED_SHARE` of its variance is unobserved."""
        return self._unobserved_shares(contrasts) > NOTABLE_UNOBSERVED_SHARE

    def _unobserved_shares(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast, the share of its variance under the model that no residual can show."""
        whitened = contrasts @ self.basis
        return variances_of(whitened, self._unobserved) / np.maximum(np.vecdot(whitened, whitened), TINY)

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """Bell and McCaffrey's degrees of freedom for each contrast, or NaN if it is wholly unobserved.

        They are 2/Var(log of the contrast's estimated variance) under the model, and at least 1. That equals
        tr(G)²/tr(G²), where G = diag(d) − FF' is the covariance of the clusters' adjusted scores for the
        contrast. d comes from `error_covariances` and F from `cross_products`. G is never formed.
        """
        _, error_covariances, cross_products = self._clusters
        whitened = contrasts @ self.basis
        by_contrast = whitened.shape[:-1]
        size = whitened.shape[-1]

        outer_products = (whitened[..., None] * whitened[..., None, :]).reshape(*by_contrast, size * size)
        flat_covariances = error_covariances.reshape(*error_covariances.shape[:-2], size * size)
        diagonal = outer_products @ flat_covariances.mT  # contrast × cluster: d
        low_rank = whitened @ cross_products.reshape(*cross_products.shape[:-3], -1, size).mT
        low_rank = low_rank.reshape(*by_contrast, *cross_products.shape[-3:-1])  # contrast × cluster × γ: F

        low_rank_diagonal = np.einsum("...i,...i->...", low_rank, low_rank)
        gram = low_rank.mT @ low_rank
        trace = (diagonal - low_rank_diagonal).sum(axis=-1)
        trace_of_square = np.vecdot(diagonal, diagonal - 2 * low_rank_diagonal) + (gram**2).sum(axis=(-2, -1))
        df = np.maximum(trace**2 / np.maximum(trace_of_square, TINY), 1.0)
        is_observed = self._unobserved_shares(contrasts) < 1 - ROUNDING
        return np.where(is_observed, df, np.nan)

    def joint_df(self, contrasts: np.ndarray) -> tuple[Any, Any]:
        """Two kinds of degrees of freedom for the sandwich of all these contrasts together.

        The first are those of the Wishart distribution that has the same total variance, for Hotelling's T².
        The second are those of the sandwich's trace alone, for Box's approximation.

        The adjusted scores of clusters i and j have the covariance B_ij = [i = j] d_i − F_i'F_j. Both results
        need sums over all pairs of clusters. Those are taken for the F_i'F_j alone, which needs no loop over
        pairs, and are then put right for i = j.
        """
        count = len(contrasts)
        directions = np.linalg.qr((contrasts @ self.basis).mT)[0][..., None, :, :]  # orthonormal
        diagonal = directions.mT @ self._clusters.error_covariances @ directions  # d_i
        low_rank = self._clusters.cross_products @ directions  # F_i
        low_rank_blocks = low_rank.mT @ low_rank  # F_i'F_i
        blocks = diagonal - low_rank_blocks  # B_ii

        # moments[a, s, b, t] is the sum over clusters of F_i[a, s] · F_i[b, t].
        flat = low_rank.reshape(*low_rank.shape[:-2], -1)
        moments = (flat.mT @ flat).reshape(*low_rank.shape[:-3], *low_rank.shape[-2:] * 2)

        traces = blocks.trace(axis1=-2, axis2=-1)
        low_rank_traces = low_rank_blocks.trace(axis1=-2, axis2=-1)
        trace_correction = (traces**2 - low_rank_traces**2).sum(axis=-1)
        square_correction = (blocks**2 - low_rank_blocks**2).sum(axis=(-3, -2, -1))
        # The sums over pairs of tr(B)², tr(B²) and ‖B‖².
        squared_traces = np.einsum("...asbt,...asbt", moments, moments) + trace_correction
        traces_of_squares = np.einsum("...asbt,...atbs", moments, moments) + square_correction
        squared_norms = (moments.trace(axis1=-3, axis2=-1) ** 2).sum(axis=(-2, -1)) + square_correction

        squared_mean = (traces.sum(axis=-1) / count) ** 2  # 1 if nothing is unobserved
        wishart_df = count * (count + 1) * squared_mean / np.maximum(squared_traces + traces_of_squares, TINY)
        trace_df = count**2 * squared_mean / np.maximum(squared_norms, TINY)
        return wishart_df, trace_df


def sandwich_of(fitted: Estimate, position: int, inflation: np.ndarray | float) -> Sandwich:
    """The CR2 sandwich of a fit, by the clusters of the random term at `position`.

    If separation removed that term, the outermost is used. `inflation` is Kenward and Roger's term, or 0.
    """
    assert fitted.full
    full = fitted.full
    problem = full.problem
    index = position if position in problem.positions else 0
    if crossing_terms(problem, index) or (problem.design.family.is_linear and _has_small_clusters(problem)):
        rows = ClusterRows(problem, index, working_rows(full))
        root = rows.root
        clusters = rows.adjusted_scores()
    else:
        root, clusters = scores_from_derivatives(problem, *full.likelihood.by_cluster(full.point.theta))
    return Sandwich(fitted.basis_of(full) @ root, clusters, inflation)


def _has_small_clusters(problem: Problem) -> bool:
    """Whether no outermost cluster holds more than `MOST_INNER_CLUSTERS` clusters of any one term."""
    layout = problem.layout
    outermost = layout.terms[0].codes
    return max(np.bincount(outermost[rows]).max() for rows in layout.examples) <= MOST_INNER_CLUSTERS


def scores_from_derivatives(
    problem: Problem, gradients: np.ndarray, hessians: np.ndarray
) -> tuple[np.ndarray, AdjustedScores]:
    """A root of the model's covariance of γ, and the clusters' adjusted scores in its coordinates.

    `gradients` (cluster × γ) and `hessians` (cluster × γ × γ) are of each cluster's marginal log-likelihood.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(-hessians.sum(axis=-3))
    if (eigenvalues <= 0).any():  # only by the inaccuracy of quadrature, at a huge variance
        cluster_values, cluster_vectors = np.linalg.eigh(-hessians)
        hessians = -from_eigen(cluster_vectors, np.abs(cluster_values))
        eigenvalues, eigenvectors = np.linalg.eigh(-hessians.sum(axis=-3))
    root = eigenvectors / np.sqrt(np.maximum(eigenvalues, TINY))[..., None, :]

    leverages = -root.mT[..., None, :, :] @ hessians @ root[..., None, :, :]
    scores = gradients @ root
    # Not every method leaves the scores summing to zero, so they are updated by one more Newton step.
    scores = scores - np.einsum("...gij,...j->...gi", leverages, scores.sum(axis=-2))
    if problem.is_nested and len(problem.terms) == 1 and not problem.deviations.size:
        return root, _adjust_rank_one(scores, leverages)
    return root, _adjust(scores, leverages)


def _adjust(scores: np.ndarray, leverages: np.ndarray) -> AdjustedScores:
    """Each cluster's whitened score times (I − H)^−½, for its leverage matrix H."""
    values, vectors = np.linalg.eigh(leverages)
    values = np.clip(values, 0, 1)
    factors = cr2_factors(values)
    return AdjustedScores(
        scores=(from_eigen(vectors, factors) @ scores[..., None])[..., 0],
        error_covariances=from_eigen(vectors, values * factors**2),
        cross_products=from_eigen(vectors, values * factors),
    )


def _adjust_rank_one(scores: np.ndarray, leverages: np.ndarray) -> AdjustedScores:
    """The result of `_adjust`, with no eigendecomposition, if all columns are constant within clusters.

    A cluster's leverage matrix then has rank one, and its score lies along the one eigenvector. So the trace
    of the matrix is the only eigenvalue that is needed.
    """
    factors = cr2_factors(np.clip(np.einsum("...ii", leverages), 0, 1))[..., None]
    cross_products = leverages * factors[..., None]
    return AdjustedScores(scores * factors, cross_products * factors[..., None], cross_products)
