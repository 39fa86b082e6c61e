"""The pieces of the CR2 sandwich, worked out cluster by cluster from the rows of the linearised model.

`robust.py` uses this module where factors cross, and for a linear model, whose published CR2 needs the rows.
The linearised model is that of `integration/linearised.py`: z = Xγ + Au + e. Here z is the working response,
X the fixed effects' columns, u the standard normal random effects, A their loadings, and e the rows' errors.

The *nested* effects are those that lie inside one cluster. They make up the covariance Φ of its rows. The
*crossing* effects of any other factor, such as a batch, tie clusters together, so they are treated as
coefficients: given them, clusters are independent. Each level of such a factor then counts as one more
cluster, whose *prior rows* say that its effects are near zero.

A *slot* is one effect of one term, so each row has one entry of u in each slot. Every array of numbers may
have a leading axis of outcomes.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmcore.errors import DesignError
from glmmcore.estimation.optimum import Optimum
from glmmcore.integration import Problem
from glmmcore.integration.layout import MOST_NUMBERS
from glmmcore.numerics.linalg import inverse
from glmmcore.numerics.runs import Runs

# A leverage this near to 1 is 1 but for rounding. The cluster then alone determines that direction of γ, and
# has no residual in it.
FULL_LEVERAGE_TOLERANCE = 1e-8


class AdjustedScores(NamedTuple):
    """Each cluster's CR2 score, with the two matrices that its degrees of freedom need.

    M is the map from a cluster's whitened residuals to its adjusted score, and X its whitened columns. The
    coordinates are those in which the model's covariance of the coefficients is the identity.
    """

    scores: np.ndarray  # cluster × γ
    error_covariances: np.ndarray  # cluster × γ × γ: MM', the score's covariance if γ were known
    cross_products: np.ndarray  # cluster × coefficient × γ: X'M', how errors in the estimates enter the score


class WorkingRows(NamedTuple):
    """The rows of the linearised model, at the joint mode of the effects."""

    loadings: np.ndarray  # slot × row: A, which is the random effects' design Z times their root Λ
    weights: np.ndarray  # of the rows
    effects: np.ndarray  # u, in the layout's order
    scores: np.ndarray  # each row's derivative of its log density in its linear predictor


def working_rows(full: Optimum) -> WorkingRows:
    """The linearised rows of one fit."""
    model, effects, scores = full.likelihood.linearised(full.point.theta)
    return WorkingRows(model.loadings, model.weights, effects, scores)


def cr2_factors(leverages: np.ndarray) -> np.ndarray:
    """(1 − h)^−½, by which CR2 enlarges a residual of leverage h; and 0 where there is no residual."""
    residual_shares = 1 - leverages
    has_residual = residual_shares > FULL_LEVERAGE_TOLERANCE
    return has_residual / np.sqrt(np.maximum(residual_shares, FULL_LEVERAGE_TOLERANCE))


def from_eigen(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The symmetric matrices that have these eigenvectors and eigenvalues."""
    return vectors * values[..., None, :] @ vectors.mT


def crossing_terms(problem: Problem, index: int) -> list[int]:
    """The indices of the problem's random terms that are not nested in the one at `index`."""
    if problem.is_nested and index == 0:
        return []
    terms = problem.layout.terms
    return [position for position, term in enumerate(terms) if not terms[index].contains(term)]


def sandwich_array_size(problem: Problem, index: int) -> int:
    """The size of the largest array in one outcome's sandwich by the clusters of the term at this index."""
    entries = problem.layout.entries
    crossing = [entries[position] for position in crossing_terms(problem, index)]
    clusters = len(entries[index]) + sum(map(len, crossing))
    coefficients = problem.order.size + sum(map(np.size, crossing))
    return clusters * coefficients * problem.order.size


def _check_memory(problem: Problem, index: int) -> None:
    """Raise a DesignError if crossing factors make the sandwich too large for memory."""
    terms = problem.layout.terms
    crossing = [terms[position] for position in crossing_terms(problem, index)]
    numbers = 4 * sandwich_array_size(problem, index)  # four arrays of that size are held at once
    if crossing and numbers > MOST_NUMBERS:
        sizes = " and ".join(f"{len(term.labels):,} levels of {term.name!r}" for term in crossing)
        raise DesignError(
            f"The {sizes} tie the clusters of {terms[index].name!r} together, and robust errors would need "
            f"about {8e-9 * numbers:,.0f} GB. The limit is {8e-9 * MOST_NUMBERS:.0f} GB. Leave out a factor, "
            "or fit a part of the data."
        )


class _LocalNumbering(NamedTuple):
    """The numbers of the rows, or of the effects that they use, counted from 0 within each cluster."""

    overall: np.ndarray  # slot × row: the number of each in the whole model
    local: np.ndarray  # slot × row: its number within the row's cluster
    counts: np.ndarray  # how many distinct ones each cluster has


def _number_within_clusters(cluster_of_row: np.ndarray, overall: np.ndarray) -> _LocalNumbering:
    """The numbering within clusters of the items whose numbers in the whole model are `overall`."""
    span = int(overall.max(initial=0)) + 1
    distinct_keys, ranks = np.unique(cluster_of_row * span + overall, return_inverse=True)
    counts = np.bincount(distinct_keys // span, minlength=cluster_of_row.max() + 1)
    first_ranks = counts.cumsum() - counts
    return _LocalNumbering(overall, ranks.reshape(overall.shape) - first_ranks[cluster_of_row], counts)


class _AugmentedRows(NamedTuple):
    """The data's rows, each times the root of its weight, followed by the prior rows."""

    cluster_of_row: np.ndarray
    values: np.ndarray  # column × row: the nested slots, the crossing slots, X and the residual
    nested: _LocalNumbering  # of the nested effects
    crossing: _LocalNumbering  # of the crossing effects, whose overall numbers follow those of γ


def _augmented_rows(problem: Problem, index: int, rows: WorkingRows) -> _AugmentedRows:
    """The rows of the model in which the effects that cross the term at `index` are coefficients."""
    layout = problem.layout
    crossing = crossing_terms(problem, index)
    slot_counts = [len(term.effects) for term in layout.terms]
    is_crossing = np.repeat(np.isin(range(len(slot_counts)), crossing), slot_counts)  # by slot
    entries = layout.pattern.indices  # slot × row: positions in u

    # The nested effects are part of a cluster's error, so their contribution is added back to the residuals.
    root_weights = np.sqrt(rows.weights)
    loadings = rows.loadings * root_weights[..., None, :]
    nested_loadings = loadings[..., ~is_crossing, :]
    residuals = (nested_loadings * rows.effects.take(entries[~is_crossing], axis=-1)).sum(axis=-2)
    residuals += rows.scores / root_weights
    fixed = problem.matrix.T * root_weights[..., None, :]
    values = np.concatenate(
        [nested_loadings, loadings[..., is_crossing, :], fixed, residuals[..., None, :]], axis=-2
    )

    # Each crossing effect gets a prior row. It has a 1 in the first crossing slot, and the residual 0 − u.
    crossing_entries = np.concatenate(
        [np.zeros(0, int), *(layout.entries[position].ravel() for position in crossing)]
    )
    prior_rows = slice(root_weights.shape[-1], None)
    first_crossing_slot = nested_loadings.shape[-2]
    values = np.concatenate([values, np.zeros((*values.shape[:-1], crossing_entries.size))], axis=-1)
    values[..., first_crossing_slot, prior_rows] = 1.0
    values[..., -1, prior_rows] = -rows.effects[..., crossing_entries]
    entries = np.hstack([entries, np.tile(crossing_entries, (len(entries), 1))])

    # The prior rows of one level of a crossing factor form a cluster.
    clusters = [layout.terms[index].codes.astype(np.intp)]
    for position in crossing:
        level_count, effect_count = layout.entries[position].shape
        clusters.append(clusters[-1].max() + 1 + np.repeat(np.arange(level_count), effect_count))
    cluster_of_row = np.concatenate(clusters)

    coefficient_of_entry = np.zeros(layout.pattern.size, dtype=np.intp)
    coefficient_of_entry[crossing_entries] = problem.order.size + np.arange(crossing_entries.size)
    return _AugmentedRows(
        cluster_of_row,
        values,
        nested=_number_within_clusters(cluster_of_row, entries[~is_crossing]),
        crossing=_number_within_clusters(cluster_of_row, coefficient_of_entry[entries[is_crossing]]),
    )


class _ClusterStack(NamedTuple):
    """Clusters of about one shape, padded with zeros to be stacked, with their rows whitened by Φ^−½."""

    clusters: np.ndarray  # their numbers
    covariance: np.ndarray  # cluster × row × row: Φ
    columns: np.ndarray  # cluster × row × column: the cluster's crossing effects, and then X
    residuals: np.ndarray  # cluster × row × 1
    coefficients: np.ndarray  # cluster × column: the coefficient of each; a column of padding has 0


def _whitened_stacks(rows: _AugmentedRows, fixed_count: int) -> Iterator[_ClusterStack]:
    """Every cluster's dense matrices, in a few stacks so that numpy can treat many clusters in one call.

    Clusters share a stack if their numbers of rows, of nested effects and of crossing effects each round up
    to the same power of two. So padding at most doubles any of those.
    """
    cluster_of_row, values, nested, crossing = rows
    outcomes = values.shape[:-2]
    row_numbers = _number_within_clusters(cluster_of_row, np.arange(cluster_of_row.size))
    shapes = np.column_stack([row_numbers.counts, nested.counts, crossing.counts])
    stack_keys = np.ceil(np.log2(shapes + 1)) @ [64**2, 64, 1]  # three exponents as the digits of one number
    for key in np.unique(stack_keys):
        clusters = np.flatnonzero(stack_keys == key)
        stack_rows = np.flatnonzero(stack_keys[cluster_of_row] == key)
        height, nested_width, crossing_width = shapes[clusters].max(axis=0)
        effect_width = nested_width + crossing_width

        # The columns are the nested effects, the crossing effects, X and the residual.
        layer = clusters.searchsorted(cluster_of_row[stack_rows])
        row = row_numbers.local[stack_rows]
        crossing_columns = crossing.local[:, stack_rows]
        slot_columns = [*nested.local[:, stack_rows], *(nested_width + crossing_columns)]
        matrix = np.zeros((*outcomes, clusters.size, height, effect_width + fixed_count + 1))
        matrix[..., layer, row, effect_width:] = values[..., len(slot_columns) :, stack_rows].mT
        for slot, column in enumerate(slot_columns):
            matrix[..., layer, row, column] += values[..., slot, :].take(stack_rows, axis=-1)
        coefficients = np.tile(
            np.append(np.zeros(crossing_width, int), np.arange(fixed_count)), (clusters.size, 1)
        )
        coefficients[layer, crossing_columns] = crossing.overall[:, stack_rows]

        if height > matrix.shape[-1]:  # R of the QR decomposition has the same cross-products, in fewer rows
            matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
        nested_loadings = matrix[..., :nested_width]
        covariance = nested_loadings @ nested_loadings.mT + np.eye(matrix.shape[-2])
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        whitened = from_eigen(eigenvectors, eigenvalues**-0.5) @ matrix[..., nested_width:]
        yield _ClusterStack(clusters, covariance, whitened[..., :-1], whitened[..., -1:], coefficients)


def _cell_indices(coefficients: np.ndarray, size: int) -> np.ndarray:
    """Cluster × column × column: where each pair of coefficients is in a flattened size × size matrix."""
    return coefficients[:, :, None] * size + coefficients[:, None]


class ClusterRows:
    """The generalised least-squares fit of the linearised model, with its rows kept by cluster.

    Its coefficients are γ and then the crossing effects. `root` is a root of the model's covariance of γ.
    """

    def __init__(self, problem: Problem, index: int, rows: WorkingRows) -> None:
        """The clusters are those of the problem's term at `index`."""
        _check_memory(problem, index)
        self._fixed_count = problem.order.size
        self._is_linear = problem.design.family.is_linear
        self._outcomes = rows.weights.shape[:-1]  # the shape of the leading axis, if there is one
        self._stacks = list(_whitened_stacks(_augmented_rows(problem, index, rows), self._fixed_count))
        self._cluster_count = sum(stack.clusters.size for stack in self._stacks)

        information, score = self._normal_equations()
        self._covariance = inverse(information)
        # γ comes first, so the leading block of this triangular root is a root of γ's own covariance.
        self._whole_root = np.linalg.cholesky(self._covariance)
        self.root = self._whole_root[..., : self._fixed_count, : self._fixed_count]

        # Not every method leaves the scores summing to zero, so the residuals are updated by one more step.
        step = self._covariance @ score[..., None]
        for stack in self._stacks:
            stack.residuals[:] -= stack.columns @ step.take(stack.coefficients, axis=-2)

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The information and the score of all the coefficients, summed over clusters."""
        size = 1 + max(stack.coefficients.max(initial=-1) for stack in self._stacks)
        information = np.zeros((*self._outcomes, size * size))
        score = np.zeros((*self._outcomes, size))
        for stack in self._stacks:
            cells = _cell_indices(stack.coefficients, size)
            information += self._sum_by_index(cells, stack.columns.mT @ stack.columns, size**2)
            score += self._sum_by_index(stack.coefficients, stack.columns.mT @ stack.residuals, size)
        return information.reshape(*self._outcomes, size, size), score

    def _sum_by_index(self, indices: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        """As `np.bincount` with weights, for each outcome."""
        return Runs(indices.ravel(), size).sums(values.reshape(*self._outcomes, indices.size))

    @functools.cached_property
    def _leverages(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each stack, the eigenvalues and eigenvectors of its clusters' blocks H of the hat matrix."""
        size = self._covariance.shape[-1]
        flat_covariance = self._covariance.reshape(*self._outcomes, -1)
        decompositions: list[tuple[np.ndarray, np.ndarray]] = []
        for stack in self._stacks:
            covariance = flat_covariance.take(_cell_indices(stack.coefficients, size), axis=-1)
            decompositions.append(np.linalg.eigh(stack.columns @ covariance @ stack.columns.mT))
        return decompositions

    def adjusted_scores(self) -> AdjustedScores:
        """Each cluster's CR2 score, for which its residuals are multiplied by (I − H)^−½.

        H is the cluster's block of the hat matrix. Any rotation of the whitened residuals gives an unbiased
        sandwich. For a linear model, the rotation is the orthogonal factor in the polar decomposition of Φ(I
        − H)^½, which reproduces the published CR2.
        """
        fixed_count = self._fixed_count
        coefficient_count = self._whole_root.shape[-1]
        scores = np.empty((*self._outcomes, self._cluster_count, fixed_count))
        error_covariances = np.empty((*scores.shape, fixed_count))
        cross_products = np.empty((*self._outcomes, self._cluster_count, coefficient_count, fixed_count))
        for stack, (leverages, vectors) in zip(self._stacks, self._leverages, strict=True):
            factors = cr2_factors(leverages)
            root_rows = self._whole_root[..., :fixed_count].take(stack.coefficients, axis=-2)
            maps = (stack.columns @ root_rows).mT
            if self._is_linear:
                residual_root = from_eigen(vectors, (1 - leverages) * factors)
                left_vectors, _, right_vectors = np.linalg.svd(stack.covariance @ residual_root)
                maps = maps @ left_vectors @ right_vectors
            maps = maps @ from_eigen(vectors, factors)
            scores[..., stack.clusters, :] = (maps @ stack.residuals)[..., 0]
            error_covariances[..., stack.clusters, :, :] = maps @ maps.mT
            cross_products[..., stack.clusters, :, :] = self._times_root_transpose(
                stack.coefficients, (maps @ stack.columns).mT
            )
        return AdjustedScores(scores, error_covariances, cross_products)

    def _times_root_transpose(self, coefficients: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """R'M for each cluster's matrix M, where R is the root of all the coefficients' covariance.

        M has rows only for the cluster's own `coefficients`, so only those rows of R are used. The product is
        summed in pieces, so that the copies of R's rows take little more memory than the result.
        """
        width = 2 * self._fixed_count
        pieces = [slice(first, first + width) for first in range(0, coefficients.shape[1], width)]
        products = (
            self._whole_root.take(coefficients[:, piece], axis=-2).mT @ matrices[..., piece, :]
            for piece in pieces
        )
        return functools.reduce(np.add, products)

    def deletions(self) -> np.ndarray:
        """Cluster × γ: how the estimates would change without the cluster, with the variances held."""
        changes = np.empty((*self._outcomes, self._cluster_count, self._fixed_count))
        for stack, (leverages, vectors) in zip(self._stacks, self._leverages, strict=True):
            to_deleted_residuals = from_eigen(vectors, cr2_factors(leverages) ** 2)  # (I − H)⁻¹
            scores = stack.columns.mT @ to_deleted_residuals @ stack.residuals
            covariance = self._covariance[..., : self._fixed_count].take(stack.coefficients, axis=-2)
            changes[..., stack.clusters, :] = -(covariance * scores).sum(axis=-2)
        return changes
