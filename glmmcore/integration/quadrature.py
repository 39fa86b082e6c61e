"""Adaptive Gauss–Hermite quadrature over the one to three effects of a single factor's clusters.

The score is a posterior mean, and the Hessian a mean plus a covariance. Taken with u held, those two nearly
cancel in a large cluster. So u is made to follow θ as its posterior does, which changes no integral.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmcore.integration.integrator import MOST_POINTS, Integrator
from glmmcore.integration.laplace import Laplace
from glmmcore.integration.linearised import factorise
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.vectors import State, Vectors
from glmmcore.numerics.hermite import GRID_LADDER, LADDER, hermite_grid

CHUNK_POINTS = 2**16  # rows times points that are worked on at once, unless one cluster has more
MOST_IN_CLUSTER, MOST_IN_ALL = 2**23, 2**28


class _Chunk(NamedTuple):
    """Each sparse matrix sums over the rows of every cluster: plainly, times each column of F = [X, Z], and
    times each product of F and Z."""

    clusters: slice
    rows: slice
    sums: Any
    by_column: Any
    by_product: Any


class VectorQuadrature(Vectors):
    def __init__(
        self, problem: Problem, parameters: Parameters, nodes: int, mode_tolerance: float = 1e-6
    ) -> None:
        super().__init__(problem, parameters, nodes, mode_tolerance)
        [self.factor], [self._term] = parameters.factors.values(), problem.layout.terms

    @property
    def points(self) -> int:
        return self.nodes ** len(self._term.effects)

    @property
    def finer_nodes(self) -> int | None:
        effects, sizes = len(self._term.effects), self.problem.sizes
        most = min(
            MOST_POINTS // (9 if effects == 2 else 1),
            MOST_IN_CLUSTER // sizes.max(),
            MOST_IN_ALL // sizes.sum(),
        )
        ladder = LADDER if effects == 1 else GRID_LADDER
        return next((each for each in ladder if each > self.nodes and each**effects <= most), None)

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        problem, parameters = self.problem, self.parameters
        other = (
            Laplace(problem, parameters)
            if nodes == 1
            else type(self)(problem, parameters, nodes, mode_tolerance)
        )
        other.state = self.state and self.state._replace(theta=self.state.theta.copy())
        return other

    @functools.cached_property
    def _chunks(self) -> list[_Chunk]:
        starts, [columns] = self.problem.row_starts, self.columns
        features = np.vstack([self.problem.matrix.T, columns])
        edges = [0, *np.flatnonzero(np.diff(starts[:-1] * self.points // CHUNK_POINTS)) + 1, starts.size - 1]
        chunks = []
        for first, end in itertools.pairwise(edges):
            rows, own = slice(starts[first], starts[end]), starts[first : end + 1] - starts[first]
            products = (features[:, None, rows] * columns[:, rows]).reshape(-1, own[-1])
            sums = (_summing(own, each) for each in (np.ones((1, own[-1])), features[:, rows], products))
            chunks.append(_Chunk(slice(first, end), rows, *sums))
        return chunks

    def _rule(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's centre, and the root of its spread. Two modes share one wider rule."""
        [entries], mode = self.problem.layout.entries, state.mode
        if state.to_other_mode is None:
            return mode.effects[entries], np.linalg.inv(np.linalg.cholesky(mode.factorised.blocks)).mT
        blocks = factorise(self.problem, state.loadings, np.maximum(mode.density.weight, 0)).blocks
        away = state.to_other_mode[entries]
        return mode.effects[entries] + away / 2, np.linalg.cholesky(
            np.linalg.inv(blocks) + away[..., None] * away[:, None] / 25
        )

    def _derivatives(self, state: State, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, hessian, matrix = 0.0, np.zeros(count), np.zeros((count, count)), self.problem.matrix
        for chunk, values, derivatives in self._of_chunks(state, count):
            value += values.sum()
            if derivatives:
                gradients, hessians, weights = derivatives
                gradient += gradients.sum(axis=0)[:count]
                hessian += hessians.sum(axis=0)[:count, :count]
                hessian[: matrix.shape[1], : matrix.shape[1]] -= (matrix[chunk.rows].T * weights) @ matrix[
                    chunk.rows
                ]
        return value, gradient, hessian

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, parts = self.parameters.coefficients, []
        with np.errstate(all="ignore"):
            for chunk, _, (gradients, hessians, weights) in self._of_chunks(self._at(theta), theta.size):
                own = chunk.by_column @ (weights[:, None] * self.problem.matrix[chunk.rows])
                own = own.reshape(count + len(self._term.effects), len(gradients), count)[:count].transpose(
                    1, 0, 2
                )
                parts.append((gradients[:, :count], hessians[:, :count, :count] - own))
        gradients, hessians = map(np.concatenate, zip(*parts, strict=True))
        return gradients, hessians

    def _of_chunks(self, state: State, count: int) -> Iterator[tuple[_Chunk, np.ndarray, Any]]:
        """Each cluster's ℓ; and if any are wanted, its derivatives but for −X'E[W]X, and each row's E[W]."""
        problem, codes, (centres, roots) = self.problem, self._term.codes, self._rule(state)
        # An effect that touches no row is exactly normal, and two nodes give its two moments.
        nodes, log_weights = hermite_grid(*(self.nodes if each.any() else 2 for each in state.loadings))
        at_centre = problem.predictor(state.theta[: self.parameters.coefficients])
        at_centre += (state.loadings.T * centres[codes]).sum(axis=1)
        spreads = np.einsum("er,red->rd", state.loadings, roots[codes])
        log_volumes = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        for chunk in self._chunks:
            eta = at_centre[chunk.rows, None] + spreads[chunk.rows] @ nodes
            density = problem.log_density(eta, self.parameters.dispersion(state.theta), (chunk.rows, None))
            effects = (
                centres[chunk.clusters, :, None] + roots[chunk.clusters] @ nodes
            )  # cluster × effect × node
            heights = chunk.sums @ density.value - (effects**2).sum(axis=1) / 2
            heights += log_weights + (nodes**2).sum(axis=0) / 2
            peaks = heights.max(axis=1)
            posterior = np.exp(heights - peaks[:, None])
            masses = posterior.sum(axis=1)
            values = peaks + np.log(masses) + log_volumes[chunk.clusters]
            yield (
                chunk,
                values,
                count and self._moments(state.theta, chunk, density, effects, posterior / masses[:, None]),
            )

    def _moments(
        self, theta: np.ndarray, chunk: _Chunk, density: Any, effects: np.ndarray, posterior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (clusters, size, points), factor = effects.shape, self.factor
        count, fixed, root = self.parameters.coefficients, self.parameters.first_variance, factor.root(theta)
        of_rows = np.repeat(posterior, self.problem.sizes[chunk.clusters], axis=0)
        is_void = None if posterior.all() else of_rows == 0  # nodes of no weight may have overflowed

        def summed(matrix: Any, values: np.ndarray) -> np.ndarray:
            """Cluster × what the matrix sums × node."""
            values = values if is_void is None else np.where(is_void, 0.0, values)
            return (matrix @ values).reshape(-1, clusters, points).transpose(1, 0, 2)

        # In γ, any dispersion, and b = Lu: the scores at each node, and their curvatures against b.
        scores = summed(chunk.by_column, density.score)
        curvatures = summed(chunk.by_product, density.weight).reshape(clusters, -1, size, points)
        direct = np.zeros((clusters, theta.size, theta.size))  # the mean curvature in θ, with u held
        if self.parameters.has_dispersion:
            mixed = summed(chunk.by_column, density.mixed_weight)
            scores = np.insert(scores, [count], summed(chunk.sums, density.dispersion_score), axis=1)
            curvatures = np.insert(curvatures, count, mixed[:, count:], axis=1)
            own = np.concatenate([mixed[:, :count], summed(chunk.sums, density.dispersion_weight)], axis=1)
            direct[:, count, :fixed] = direct[:, :fixed, count] = np.einsum("cin,cn->ci", own, posterior)

        # The entry of L in row j and column k moves b_j by u_k.
        rows, moves = fixed + factor.rows, effects[:, factor.columns]
        of_theta = np.concatenate([scores[:, :fixed], scores[:, rows] * moves], axis=1)
        against_b = np.concatenate([curvatures[:, :fixed], curvatures[:, rows] * moves[:, :, None]], axis=1)
        by_effect = np.concatenate([effects * posterior[:, None], posterior[:, None]], axis=1).mT
        means = (against_b.reshape(clusters, -1, points) @ by_effect).reshape(clusters, -1, size, size + 1)
        direct[:, :, fixed:] = means[:, :, factor.rows, factor.columns]
        direct[:, fixed:, :fixed] = direct[:, :fixed, fixed:].mT

        pulls = -(means[..., size] @ root)  # θ × u
        pulls[:, range(fixed, theta.size), factor.columns] += np.einsum(
            "cin,cn->ci", scores[:, rows], posterior
        )
        precisions = root.T @ np.einsum("cijn,cn->cij", curvatures[:, fixed:], posterior) @ root + np.eye(
            size
        )
        follows = np.linalg.solve(precisions, pulls.mT)
        totals = of_theta + follows.mT @ (root.T @ scores[:, fixed:] - effects)
        gradients = np.einsum("cin,cn->ci", totals, posterior)
        totals -= gradients[..., None]
        hessians = (totals * posterior[:, None]) @ totals.mT + pulls @ follows - direct
        weights = density.weight if is_void is None else np.where(is_void, 0.0, density.weight)
        return gradients, hessians, np.einsum("rn,rn->r", weights, of_rows)


def _summing(starts: np.ndarray, columns: np.ndarray) -> Any:
    """(column, cluster) × row"""
    firsts = np.arange(len(columns))[:, None] * starts[-1] + starts[:-1]
    parts = columns.ravel(), np.tile(np.arange(starts[-1]), len(columns)), np.append(firsts, columns.size)
    return sparse.csr_array(parts, (firsts.size, starts[-1]))
