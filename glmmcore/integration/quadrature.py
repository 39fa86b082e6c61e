"""Adaptive Gauss–Hermite quadrature over the one to three effects of a single factor's clusters.

A cluster's effects are b = Lu, for standard normal u (see `vectors.py`). The score in the parameters θ is a
posterior mean, and the Hessian a mean plus a covariance (Louis's formula). With u held fixed, that mean and
covariance nearly cancel in a large cluster, which loses digits. So the derivatives are taken with u shifted
as θ moves, at the rate at which its posterior shifts. That change of variable leaves every integral the same.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmcore.families.base import LogDensity
from glmmcore.integration.integrator import MOST_POINTS, Integrator
from glmmcore.integration.laplace import Laplace
from glmmcore.integration.linearised import factorise
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.vectors import State, VectorIntegrator
from glmmcore.numerics.hermite import GRID_LADDER, LADDER, hermite_grid

# Limits on rows times points. They are rules of thumb, which bound memory and time.
CHUNK_POINTS = 2**16  # that are worked on at once, unless one cluster has more
MOST_IN_CLUSTER = 2**23  # no finer rule is tried if the largest cluster would have more
MOST_IN_ALL = 2**28  # nor if all clusters together would


class _Chunk(NamedTuple):
    """A run of clusters, with sparse matrices that sum over the rows of each.

    F = [X, Z] has the fixed effects' columns, and then the random effects'.
    """

    clusters: slice
    rows: slice
    sums: Any  # plain sums
    by_column: Any  # sums times each column of F
    by_product: Any  # sums times each product of a column of F and one of Z


class _ClusterDerivatives(NamedTuple):
    """The derivatives in θ of the log-likelihood of each cluster of a chunk."""

    gradients: np.ndarray
    hessians: np.ndarray  # without the term −X'WX, for the weights below
    mean_weights: np.ndarray  # the posterior mean of each row's weight


class VectorQuadrature(VectorIntegrator):
    """The likelihood by a grid of nodes, centred on each cluster's mode and shaped by its curvature."""

    def __init__(
        self, problem: Problem, parameters: Parameters, nodes: int, mode_tolerance: float = 1e-6
    ) -> None:
        super().__init__(problem, parameters, nodes, mode_tolerance)
        [self.factor] = parameters.factors.values()
        [self._term] = problem.layout.terms

    @property
    def points(self) -> int:
        return self.nodes ** len(self._term.effects)

    @property
    def finer_nodes(self) -> int | None:
        """The next node count for each effect, or None if its grid cannot be afforded."""
        effects = len(self._term.effects)
        sizes = self.problem.sizes
        most_points = min(
            MOST_POINTS // (9 if effects == 2 else 1),  # 64 nodes for each of two effects
            MOST_IN_CLUSTER // sizes.max(),
            MOST_IN_ALL // sizes.sum(),
        )
        for nodes in LADDER if effects == 1 else GRID_LADDER:
            if nodes > self.nodes and nodes**effects <= most_points:
                return nodes
        return None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        integrator: VectorIntegrator
        if nodes == 1:
            integrator = Laplace(self.problem, self.parameters)
        else:
            integrator = type(self)(self.problem, self.parameters, nodes, mode_tolerance)
        if self.state:  # with a copy of θ, the mode is only a start, and is found again to the new tolerance
            integrator.state = self.state._replace(theta=self.state.theta.copy())
        return integrator

    @functools.cached_property
    def _chunks(self) -> list[_Chunk]:
        """The clusters, cut into runs of about `CHUNK_POINTS`."""
        row_starts = self.problem.row_starts
        [random_columns] = self.columns
        all_columns = np.vstack([self.problem.matrix.T, random_columns])
        chunk_of = row_starts[:-1] * self.points // CHUNK_POINTS
        bounds = [0, *np.flatnonzero(np.diff(chunk_of)) + 1, row_starts.size - 1]
        chunks = []
        for first, end in itertools.pairwise(bounds):
            rows = slice(row_starts[first], row_starts[end])
            starts = row_starts[first : end + 1] - row_starts[first]
            products = (all_columns[:, None, rows] * random_columns[:, rows]).reshape(-1, starts[-1])
            chunk = _Chunk(
                clusters=slice(first, end),
                rows=rows,
                sums=_summing_matrix(starts, np.ones((1, starts[-1]))),
                by_column=_summing_matrix(starts, all_columns[:, rows]),
                by_product=_summing_matrix(starts, products),
            )
            chunks.append(chunk)
        return chunks

    def _grid_placement(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each cluster's grid, and a square root of the covariance that shapes it.

        A cluster's two modes share one wider grid, which is centred between them.
        """
        [entries] = self.problem.layout.entries
        mode = state.mode
        if state.to_other_mode is None:
            return mode.effects[entries], np.linalg.inv(np.linalg.cholesky(mode.factorised.blocks)).mT
        precisions = factorise(self.problem, state.loadings, np.maximum(mode.density.weight, 0)).blocks
        gaps = state.to_other_mode[entries]
        # This leaves each mode within 2.5 standard deviations of the centre.
        covariances = np.linalg.inv(precisions) + gaps[..., None] * gaps[:, None] / 25
        return mode.effects[entries] + gaps / 2, np.linalg.cholesky(covariances)

    def _derivatives(self, state: State, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The sums over clusters of the log-likelihood, and of its derivatives in `count` parameters."""
        coefficients = self.parameters.coefficients
        value = 0.0
        gradient = np.zeros(count)
        hessian = np.zeros((count, count))
        for chunk, values, derivatives in self._integrate_chunks(state, with_derivatives=count > 0):
            value += values.sum()
            if derivatives:
                matrix = self.problem.matrix[chunk.rows]
                gradient += derivatives.gradients.sum(axis=0)[:count]
                hessian += derivatives.hessians.sum(axis=0)[:count, :count]
                hessian[:coefficients, :coefficients] -= (matrix.T * derivatives.mean_weights) @ matrix
        return value, gradient, hessian

    @np.errstate(all="ignore")
    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's gradient and Hessian in the coefficients."""
        count = self.parameters.coefficients
        all_columns = count + len(self._term.effects)
        gradients = []
        hessians = []
        for chunk, values, derivatives in self._integrate_chunks(
            self._state_at(theta), with_derivatives=True
        ):
            assert derivatives is not None
            weighted = derivatives.mean_weights[:, None] * self.problem.matrix[chunk.rows]
            products = (chunk.by_column @ weighted).reshape(all_columns, len(values), count)  # F'WX
            gradients.append(derivatives.gradients[:, :count])
            hessians.append(derivatives.hessians[:, :count, :count] - products[:count].transpose(1, 0, 2))
        return np.concatenate(gradients), np.concatenate(hessians)

    def _integrate_chunks(
        self, state: State, with_derivatives: bool
    ) -> Iterator[tuple[_Chunk, np.ndarray, _ClusterDerivatives | None]]:
        """Each chunk, with its clusters' log-likelihoods, and their derivatives if those are wanted."""
        problem = self.problem
        codes = self._term.codes
        dispersion = self.parameters.dispersion(state.theta)
        centres, roots = self._grid_placement(state)
        # An effect that touches no row is exactly normal, and two nodes give its two moments.
        nodes, log_weights = hermite_grid(*(self.nodes if loading.any() else 2 for loading in state.loadings))
        eta_at_centre = problem.predictor(state.theta[: self.parameters.coefficients])
        eta_at_centre += (state.loadings.T * centres[codes]).sum(axis=1)
        eta_slopes = np.einsum("er,red->rd", state.loadings, roots[codes])  # along each axis of the grid
        log_volumes = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

        for chunk in self._chunks:
            eta = eta_at_centre[chunk.rows, None] + eta_slopes[chunk.rows] @ nodes
            density = problem.log_density(eta, dispersion, (chunk.rows, None))
            effects = centres[chunk.clusters, :, None] + roots[chunk.clusters] @ nodes
            log_summands = chunk.sums @ density.value - (effects**2).sum(axis=1) / 2
            log_summands += log_weights + (nodes**2).sum(axis=0) / 2
            peaks = log_summands.max(axis=1)
            summands = np.exp(log_summands - peaks[:, None])
            totals = summands.sum(axis=1)
            values = peaks + np.log(totals) + log_volumes[chunk.clusters]
            derivatives = None
            if with_derivatives:
                posterior = summands / totals[:, None]
                derivatives = self._posterior_derivatives(state.theta, chunk, density, effects, posterior)
            yield chunk, values, derivatives

    def _posterior_derivatives(
        self,
        theta: np.ndarray,
        chunk: _Chunk,
        density: LogDensity,
        effects: np.ndarray,
        posterior: np.ndarray,
    ) -> _ClusterDerivatives:
        """The derivatives of a chunk's clusters, as moments over the nodes.

        `density` is row × node, `effects` has u as cluster × effect × node, and `posterior` has the nodes'
        weights as cluster × node. A *curvature* is minus a second derivative of the rows' log density.
        """
        clusters, size, points = effects.shape
        factor = self.factor
        root = factor.root(theta)
        count = self.parameters.coefficients
        fixed = self.parameters.first_variance  # the coefficients and any dispersion
        row_posterior = np.repeat(posterior, self.problem.sizes[chunk.clusters], axis=0)
        has_no_weight = None if posterior.all() else row_posterior == 0

        def cleared(values: np.ndarray) -> np.ndarray:
            """The values with zeros at the nodes of no weight, where they may have overflowed."""
            return values if has_no_weight is None else np.where(has_no_weight, 0.0, values)

        def summed(matrix: Any, values: np.ndarray) -> np.ndarray:
            """The clusters' sums, as cluster × what the matrix sums × node."""
            return (matrix @ cleared(values)).reshape(-1, clusters, points).transpose(1, 0, 2)

        def posterior_mean(values: np.ndarray) -> np.ndarray:
            return np.einsum("cin,cn->ci", values, posterior)

        # In the coefficients, any dispersion, and b: the scores at each node, and their curvatures against b.
        scores = summed(chunk.by_column, density.score)
        curvatures = summed(chunk.by_product, density.weight).reshape(clusters, -1, size, points)
        direct = np.zeros((clusters, theta.size, theta.size))  # the mean curvature in θ, with u held
        if self.parameters.has_dispersion:
            mixed = summed(chunk.by_column, density.mixed_weight)
            scores = np.insert(scores, [count], summed(chunk.sums, density.dispersion_score), axis=1)
            curvatures = np.insert(curvatures, count, mixed[:, count:], axis=1)
            pure = summed(chunk.sums, density.dispersion_weight)
            of_dispersion = posterior_mean(np.concatenate([mixed[:, :count], pure], axis=1))
            direct[:, count, :fixed] = direct[:, :fixed, count] = of_dispersion

        # The same in θ. The entry of L in row j and column k moves b_j by u_k.
        moved = fixed + factor.rows
        moves = effects[:, factor.columns]
        theta_scores = np.concatenate([scores[:, :fixed], scores[:, moved] * moves], axis=1)
        against_b = np.concatenate([curvatures[:, :fixed], curvatures[:, moved] * moves[:, :, None]], axis=1)
        # The means of those curvatures times each u, and last times 1.
        averaging = np.concatenate([effects * posterior[:, None], posterior[:, None]], axis=1).mT
        means = (against_b.reshape(clusters, -1, points) @ averaging).reshape(clusters, -1, size, size + 1)
        direct[:, :, fixed:] = means[:, :, factor.rows, factor.columns]
        direct[:, fixed:, :fixed] = direct[:, :fixed, fixed:].mT

        # How fast u follows θ: its inverse precision, times the mean second derivatives in θ and u.
        cross_derivatives = -(means[..., size] @ root)  # cluster × parameter × effect
        cross_derivatives[:, range(fixed, theta.size), factor.columns] += posterior_mean(scores[:, moved])
        b_curvatures = np.einsum("cijn,cn->cij", curvatures[:, fixed:], posterior)
        precisions = root.T @ b_curvatures @ root + np.eye(size)
        effect_rates = np.linalg.solve(precisions, cross_derivatives.mT)

        total_scores = theta_scores + effect_rates.mT @ (root.T @ scores[:, fixed:] - effects)
        gradients = posterior_mean(total_scores)
        total_scores -= gradients[..., None]
        score_covariances = (total_scores * posterior[:, None]) @ total_scores.mT
        hessians = score_covariances + cross_derivatives @ effect_rates - direct
        mean_weights = np.einsum("rn,rn->r", cleared(density.weight), row_posterior)
        return _ClusterDerivatives(gradients, hessians, mean_weights)


def _summing_matrix(starts: np.ndarray, columns: np.ndarray) -> Any:
    """The sparse matrix that sums values times each of `columns` over each cluster's rows.

    It is (column, cluster) × row. `starts` has the first row of each cluster, and the end.
    """
    rows = starts[-1]
    firsts = np.arange(len(columns))[:, None] * rows + starts[:-1]
    indices = np.tile(np.arange(rows), len(columns))
    return sparse.csr_array((columns.ravel(), indices, np.append(firsts, columns.size)), (firsts.size, rows))
