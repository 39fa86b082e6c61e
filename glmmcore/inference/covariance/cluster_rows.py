"""CR2's pieces from the rows of the linearised model, cluster by cluster.

The effects that a cluster holds make up its covariance Φ. The effects of any other factor, such as a batch,
tie clusters together, so they are treated as coefficients: given them, clusters are independent. Each of that
factor's levels then counts as one more cluster, whose rows say that its effects are near zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmcore.estimation.optimum import Optimum
from glmmcore.integration import Problem
from glmmcore.numerics.linalg import inverse

FULL_LEVERAGE = 1e-8  # nearer to 1 than this, a cluster alone fixes a direction and leaves no residual in it


class Clusters(NamedTuple):
    """With A the map from a cluster's whitened residuals to its adjusted score, and X its whitened rows."""

    scores: np.ndarray  # cluster × γ
    squares: np.ndarray  # AA', by cluster
    products: np.ndarray  # X'A', by cluster


def enlargement(leverages: np.ndarray) -> np.ndarray:
    """(1 − λ)^−½, and 0 where there is no residual to enlarge."""
    left = 1 - leverages
    return (left > FULL_LEVERAGE) / np.sqrt(np.maximum(left, FULL_LEVERAGE))


def with_values(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The symmetric matrices that have these eigenvectors and eigenvalues."""
    return vectors * values[..., None, :] @ vectors.mT


def crossing_terms(problem: Problem, index: int) -> list[int]:
    """Those whose clusters do not each lie inside one of this term's."""
    if problem.is_nested and not index:
        return []
    terms = problem.layout.terms
    return [other for other, term in enumerate(terms) if not terms[index].holds(term)]


class _Part(NamedTuple):
    """Some columns of every row, numbered afresh in each cluster."""

    values: np.ndarray  # slot × row
    entries: np.ndarray  # what each stands for
    places: np.ndarray
    counts: np.ndarray  # by cluster


def _part(clusters: np.ndarray, values: np.ndarray, entries: np.ndarray) -> _Part:
    span = int(entries.max(initial=0)) + 1
    keys, found = np.unique(clusters * span + entries, return_inverse=True)
    counts = np.bincount(keys // span, minlength=clusters.max() + 1)
    return _Part(values, entries, found.reshape(entries.shape) - (counts.cumsum() - counts)[clusters], counts)


class _Group(NamedTuple):
    """Clusters of about one shape, with their rows whitened by Φ."""

    clusters: np.ndarray
    covariance: np.ndarray
    columns: np.ndarray
    residuals: np.ndarray
    coefficients: np.ndarray  # which each column is; a column of padding is zero


class ClusterRows:
    def __init__(self, full: Optimum, index: int) -> None:
        """By the clusters of the problem's term at this index."""
        self.count, self._is_linear = full.parameters.coefficients, full.parameters.family.is_linear
        self._groups = list(self._whitened(*self._rows(full, index)))
        size = 1 + max(each.coefficients.max(initial=-1) for each in self._groups)
        information, score = np.zeros((size, size)), np.zeros(size)
        for _, _, columns, residuals, which in self._groups:
            np.add.at(information, (which[:, :, None], which[:, None]), columns.mT @ columns)
            np.add.at(score, which, (columns.mT @ residuals)[..., 0])
        self._covariance = inverse(information)
        self._root = np.linalg.cholesky(self._covariance)  # γ is first, so it has the first columns alone
        self.root = self._root[: self.count, : self.count]
        for group in self._groups:  # not every method leaves the scores summing to zero
            group.residuals[:] -= group.columns @ (self._covariance @ score)[group.coefficients][..., None]

    def _rows(self, full: Optimum, index: int) -> tuple[np.ndarray, np.ndarray, _Part, _Part]:
        """Each row's cluster, its columns of γ with its residual, and its held and its crossing effects."""
        layout, (model, effects, scores) = full.problem.layout, full.likelihood.linearised(full.point.theta)
        crossing, roots, indices = (
            crossing_terms(full.problem, index),
            np.sqrt(model.weights),
            layout.pattern.indices,
        )
        is_crossing = np.repeat(
            np.isin(range(len(layout.terms)), crossing), [len(each.effects) for each in layout.terms]
        )
        loadings, clusters = model.loadings * roots, [layout.terms[index].codes.astype(np.intp)]
        residuals = (loadings * effects[indices])[~is_crossing].sum(axis=0) + scores / roots
        for other in crossing:
            levels, width = layout.entries[other].shape
            clusters.append(clusters[-1].max() + 1 + np.repeat(np.arange(levels), width))
        own = np.concatenate([np.zeros(0, int), *(layout.entries[other].ravel() for other in crossing)])
        numbers = np.zeros(effects.size, dtype=np.intp)
        numbers[own] = self.count + np.arange(own.size)

        fixed = np.pad(
            np.column_stack([full.problem.matrix * roots[:, None], residuals]), [(0, own.size), (0, 0)]
        )
        fixed[roots.size :, -1] = -effects[own]
        loadings, cluster = np.pad(loadings, [(0, 0), (0, own.size)]), np.concatenate(clusters)
        loadings[is_crossing.argmax(), roots.size :] = 1.0
        indices = np.hstack([indices, np.tile(own, (len(indices), 1))])
        held = _part(cluster, loadings[~is_crossing], indices[~is_crossing])
        return cluster, fixed, held, _part(cluster, loadings[is_crossing], numbers[indices[is_crossing]])

    def _whitened(
        self, cluster: np.ndarray, fixed: np.ndarray, held: _Part, crossing: _Part
    ) -> Iterator[_Group]:
        rows = _part(cluster, cluster, np.arange(cluster.size))
        counts = np.column_stack([rows.counts, held.counts, crossing.counts])
        shapes, shape_of = np.unique(np.ceil(np.log2(counts + 1)), axis=0, return_inverse=True)
        for shape in range(len(shapes)):
            members, chosen = (
                np.flatnonzero(shape_of == shape),
                np.flatnonzero(shape_of.ravel()[cluster] == shape),
            )
            height, inner, outer = counts[members].max(axis=0)
            member, row = members.searchsorted(cluster[chosen]), rows.places[chosen]
            matrix = np.zeros((members.size, height, inner + outer + fixed.shape[1]))
            matrix[member, row, inner + outer :] = fixed[chosen]
            for part, first in ((held, 0), (crossing, inner)):
                np.add.at(matrix, (member, row, first + part.places[:, chosen]), part.values[:, chosen])
            coefficients = np.tile(np.append(np.zeros(outer, int), np.arange(self.count)), (members.size, 1))
            coefficients[member, crossing.places[:, chosen]] = crossing.entries[:, chosen]

            matrix = np.asarray(
                np.linalg.qr(matrix, mode="r")
            )  # these few rows span all that the adjustment touches
            covariance = matrix[..., :inner] @ matrix[..., :inner].mT + np.eye(matrix.shape[1])
            values, vectors = np.linalg.eigh(covariance)
            whitened = with_values(vectors, values**-0.5) @ matrix[..., inner:]
            yield _Group(members, covariance, whitened[..., :-1], whitened[..., -1:], coefficients)

    def _leverages(self, group: _Group) -> tuple[np.ndarray, np.ndarray]:
        which = group.coefficients
        return np.linalg.eigh(
            group.columns @ self._covariance[which[:, :, None], which[:, None]] @ group.columns.mT
        )

    def adjusted(self) -> Clusters:
        """Any rotation of the whitened residuals gives an unbiased sandwich. For the linear model the
        published one is that of the polar decomposition of Φ(I − H)^½."""
        total, count = sum(each.clusters.size for each in self._groups), self.count
        scores, squares = np.empty((total, count)), np.empty((total, count, count))
        products = np.zeros((len(self._root), total, count))
        for group in self._groups:
            leverages, vectors = self._leverages(group)
            factors, maps = (
                enlargement(leverages),
                (group.columns @ self._root[group.coefficients, :count]).mT,
            )
            if self._is_linear:
                left, _, right = np.linalg.svd(
                    group.covariance @ with_values(vectors, (1 - leverages) * factors)
                )
                maps = maps @ left @ right
            maps = maps @ with_values(vectors, factors)
            scores[group.clusters], squares[group.clusters] = (maps @ group.residuals)[..., 0], maps @ maps.mT
            np.add.at(products, (group.coefficients, group.clusters[:, None]), (maps @ group.columns).mT)
        return Clusters(scores, squares, np.tensordot(self._root, products, (0, 0)).transpose(1, 0, 2))

    def deletions(self) -> np.ndarray:
        """Cluster × γ: the change without it."""
        changes = np.empty((sum(each.clusters.size for each in self._groups), self.count))
        for group in self._groups:
            leverages, vectors = self._leverages(group)
            pulls = group.columns.mT @ with_values(vectors, enlargement(leverages) ** 2) @ group.residuals
            changes[group.clusters] = -(self._covariance[group.coefficients, : self.count] * pulls).sum(
                axis=1
            )
        return changes
