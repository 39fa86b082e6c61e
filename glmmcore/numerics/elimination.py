"""Sparse Gaussian elimination of H = Σ⁻¹ + Z'WZ for random intercepts, for many outcomes at once.

Z has the indicators of the clusters, Σ the variances σ² of their effects, and W the rows' weights. The
outcomes share Z, so the *symbolic* factorisation, which finds the nonzeros and their fill-in, is done once.
The *numeric* factorisation then does the arithmetic for all outcomes together.

Terms are taken from the one with most clusters down: samples, say, and then donors. If a term's block of H is
still diagonal when its turn comes, all its effects are eliminated at once. That step is a *stage*. The other
terms, such as batches that cross the donors, are the *border*, as of a bordered block-diagonal matrix. Their
Schur complement R is small, and is factorised as a dense matrix.

An *edge* is an off-diagonal nonzero, as in the graph of a sparse matrix. A stage's edges B join its clusters
to the effects that are left, and each pair of one cluster's edges changes one later entry of H.

No formula divides by a variance, so any of them may be zero. Every array has the outcomes on its first axis,
and the rows, effects or entries of H on its last.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

# The most pairs of edges in a stage, or entries in the border, before `TooDenseError` is raised. A rule of
# thumb: a larger matrix is better left to BLAS, one outcome at a time.
MOST_ENTRIES = 2**20


class TooDenseError(Exception):
    """The terms cross too much for an elimination entry by entry."""


class _Summation:
    """A fixed sparse matrix of ones. Calling it on an array multiplies the array's last axis."""

    def __init__(self, sources: np.ndarray, targets: np.ndarray, shape: tuple[int, int]) -> None:
        """Each source is added to its target, unless that is negative. `shape` is targets × sources."""
        is_kept = targets >= 0
        self._matrix = sparse.csr_array((np.ones(is_kept.sum()), (targets[is_kept], sources[is_kept])), shape)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        leading = values.shape[:-1]
        sums = self._matrix @ values.reshape(math.prod(leading), values.shape[-1]).T
        return np.ascontiguousarray(sums.T).reshape(*leading, len(sums))


def _sum_by(groups: np.ndarray, count: int) -> _Summation:
    """The summation of values by their group, of which there are `count`."""
    return _Summation(np.arange(groups.size), groups, (count, groups.size))


class _Edges(NamedTuple):
    """The entries of H that join an eliminated term's clusters to the effects that are left."""

    term: int
    clusters: np.ndarray  # at one end of each edge, in ascending order
    effects: np.ndarray  # at its other end
    left: np.ndarray  # with `right`, every ordered pair of edges of one cluster
    right: np.ndarray


class _Stage(NamedTuple):
    """The indices with which one term is eliminated."""

    edges: _Edges
    pivot_entries: slice  # where the term's diagonal is stored
    edge_entries: slice  # where its edges are stored
    pair_entries: np.ndarray  # the entry that each pair of edges changes
    pairs_to_entries: _Summation  # into those entries, and into their mirror images
    pairs_to_edges: _Summation  # by the left edge
    edges_to_clusters: _Summation
    edges_to_effects: _Summation


def _paired_edges(term: int, clusters: np.ndarray, effects: np.ndarray) -> _Edges:
    """The edges that have these ends, with their pairs. `clusters` are in order."""
    partners = np.bincount(clusters)[clusters]  # for each edge, the number of edges of its cluster
    if partners.sum() > MOST_ENTRIES:
        raise TooDenseError
    left = np.arange(clusters.size).repeat(partners)
    first_edge_of_cluster = clusters.searchsorted(clusters)
    first_pair_of_edge = partners.cumsum() - partners
    right = first_edge_of_cluster[left] + np.arange(left.size) - first_pair_of_edge[left]
    return _Edges(term, clusters, effects, left, right)


class SymbolicFactorisation:
    """The order of elimination, and the place where each nonzero of H is stored.

    Effects are numbered term by term. H is stored stage by stage, as pivots and then edges, and last comes
    its border. The *key* of the entry in row i and column j is i · size + j.
    """

    def __init__(self, codes: Sequence[np.ndarray]) -> None:
        """`codes` has each term's cluster for every row. Every cluster has rows."""
        sizes = [int(clusters.max()) + 1 for clusters in codes]
        ends = np.cumsum(sizes).tolist()
        self.size = ends[-1]
        self.terms = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self.term_of = np.arange(len(sizes)).repeat(sizes)  # for each effect
        self.indices = np.array(codes, dtype=np.intp) + [[term.start] for term in self.terms]  # term × row

        largest_first = sorted(range(len(sizes)), key=lambda term: -sizes[term])
        eliminated, remaining_keys = self._eliminate(largest_first)
        self.border = np.flatnonzero(~np.isin(self.term_of, [edges.term for edges in eliminated]))
        if self.border.size**2 > MOST_ENTRIES:
            raise TooDenseError
        self.border_terms = np.eye(len(sizes))[self.term_of[self.border]]  # indicators, as effect × term
        self._lay_out_storage(eliminated, remaining_keys)

        # Each row of the data touches the entries of H that join any two of its effects.
        rows = self.indices.shape[1]
        row_of = np.tile(np.arange(rows), len(sizes) ** 2)
        i, j = (effects.ravel() for effects in np.broadcast_arrays(self.indices[:, None], self.indices))
        stored_once = np.maximum(self._find(i, j), self._find(j, i))
        # The entries of Z'WZ, from the weights.
        self.assemble = _Summation(row_of, self._find(i, j), (self._keys.size, rows))
        # The diagonal of ZMZ', from the entries of a symmetric M.
        self.row_forms = _Summation(stored_once, row_of, (rows, self._keys.size))
        # Z' · values.
        self.multiply_transposed = _Summation(
            row_of[: self.indices.size], self.indices.ravel(), (self.size, rows)
        )

    @property
    def entries(self) -> int:
        """The length of the longest array that an outcome needs."""
        return max(self._keys.size, self.border.size**2, *(stage.edges.left.size for stage in self.stages))

    def multiply(self, effects: np.ndarray) -> np.ndarray:
        """Z · effects, along their last axis."""
        total = effects.take(self.indices[0], axis=-1)
        for indices in self.indices[1:]:
            total += effects.take(indices, axis=-1)
        return total

    def _eliminate(self, order: list[int]) -> tuple[list[_Edges], np.ndarray]:
        """The edges of each term whose block is diagonal when its turn comes, and the keys of the
        off-diagonal entries that are left."""
        keys = np.unique([i * self.size + j for i, j in itertools.permutations(self.indices, 2)])
        eliminated = []
        for term in order:
            i, j = np.divmod(keys, self.size)
            is_from_term = self.term_of[i] == term
            is_to_term = self.term_of[j] == term
            if (is_from_term & is_to_term).any():
                continue
            edges = _paired_edges(term, i[is_from_term] - self.terms[term].start, j[is_from_term])
            fill_in = edges.effects[edges.left] * self.size + edges.effects[edges.right]
            keys = np.union1d(keys[~is_from_term & ~is_to_term], fill_in[edges.left != edges.right])
            eliminated.append(edges)
        return eliminated, keys

    def _lay_out_storage(self, eliminated: list[_Edges], remaining_keys: np.ndarray) -> None:
        """Give every nonzero its place, and make the stages."""
        effects = np.arange(self.size)
        sections = []
        for edges in eliminated:
            pivots = effects[self.terms[edges.term]]
            sections.append(pivots * (self.size + 1))
            sections.append(pivots[edges.clusters] * self.size + edges.effects)
        border_keys = np.union1d(remaining_keys, self.border * (self.size + 1))
        sections.append(border_keys)
        self._keys = np.concatenate(sections)
        self._key_order = np.argsort(self._keys)

        bounds = np.cumsum([0, *map(len, sections)]).tolist()
        spans = [slice(start, stop) for start, stop in itertools.pairwise(bounds)]
        self.stages = [
            self._stage(edges, pivot_entries=spans[2 * index], edge_entries=spans[2 * index + 1])
            for index, edges in enumerate(eliminated)
        ]
        self.border_entries = spans[-1]
        i, j = self.border.searchsorted(np.divmod(border_keys, self.size))
        self.border_places = i * self.border.size + j  # of those entries, in the flattened dense matrix
        self.diagonal = self._find(effects, effects)

    def _find(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the entries (i, j) of H are stored, or −1 for one whose mirror image is stored instead."""
        keys = i * self.size + j
        places = self._key_order.take(self._keys[self._key_order].searchsorted(keys), mode="clip")
        return np.where(self._keys[places] == keys, places, -1)

    def _stage(self, edges: _Edges, pivot_entries: slice, edge_entries: slice) -> _Stage:
        """The stage that eliminates the term with these edges."""
        i = edges.effects[edges.left]
        j = edges.effects[edges.right]
        changed = np.array([self._find(i, j), self._find(j, i)])
        first_later = edge_entries.stop  # a stage changes only the entries that are stored after its own
        pairs = np.tile(np.arange(i.size), 2)
        shape = (self._keys.size - first_later, i.size)
        return _Stage(
            edges,
            pivot_entries,
            edge_entries,
            pair_entries=changed.max(axis=0),
            pairs_to_entries=_Summation(pairs, changed.ravel() - first_later, shape),
            pairs_to_edges=_sum_by(edges.left, edges.clusters.size),
            edges_to_clusters=_sum_by(edges.clusters, pivot_entries.stop - pivot_entries.start),
            edges_to_effects=_sum_by(edges.effects, self.size),
        )


class _Pivots(NamedTuple):
    """The numbers of one stage, as outcome × 1 × cluster, or × edge.

    The second axis has length 1, to broadcast against arrays that have several vectors for each outcome.
    """

    weights: np.ndarray  # d: the rows' information on each cluster, after the stages before
    shrinkage: np.ndarray  # 1/(1 + σ²d)
    variances: np.ndarray  # 1/(1/σ² + d): of a cluster's effect, given the effects that are left
    edges: np.ndarray  # B
    multipliers: np.ndarray  # B times the variance of its cluster


class _SelectedInverse(NamedTuple):
    """The part of H⁻¹ that lies in the pattern, with what was found on the way to it."""

    entries: np.ndarray  # of H⁻¹, wherever H is stored
    products: list[np.ndarray]  # H⁻¹B on the edges of each stage
    forms: list[np.ndarray]  # B'H⁻¹B for its clusters


class _CholeskyStack:
    """Cholesky factors of a stack of matrices, by LAPACK. One that fails, as after an overflow, is NaN."""

    def __init__(self, matrices: np.ndarray) -> None:
        self._factors = np.empty(matrices.shape).mT  # each in LAPACK's order
        self._size = matrices.shape[-1]
        if self._size:
            for index, matrix in enumerate(matrices):
                factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
                self._factors[index] = np.nan if failed else factor

    def log_determinants(self) -> np.ndarray:
        return 2 * np.log(self._factors.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Each matrix's inverse times its rows of values."""
        if not self._size:
            return values
        systems = zip(self._factors, values, strict=True)
        return np.array([lapack.dpotrs(factor, rows.T)[0].T for factor, rows in systems])

    def inverses(self) -> np.ndarray:
        if not self._size:
            return self._factors
        upper = np.array([lapack.dpotri(factor)[0] for factor in self._factors])  # and zeros below
        return upper + upper.mT * (1 - np.eye(self._size))


class NumericFactorisation:
    """The factorisation of each outcome's H, from weights (outcome × row) and variances (outcome × term).

    The border is factorised as I + ΛRΛ, where Λ has the standard deviations of its effects.
    """

    def __init__(self, pattern: SymbolicFactorisation, weights: np.ndarray, variances: np.ndarray) -> None:
        self.pattern = pattern
        self._pivots = []
        entries = pattern.assemble(weights[:, None])
        for stage in pattern.stages:
            variance = variances[:, None, stage.edges.term, None]
            diagonal = entries[..., stage.pivot_entries]
            edges = entries[..., stage.edge_entries]
            shrinkage = 1 / (1 + variance * diagonal)
            conditional_variances = variance * shrinkage
            multipliers = conditional_variances.take(stage.edges.clusters, axis=-1) * edges
            self._pivots.append(_Pivots(diagonal, shrinkage, conditional_variances, edges, multipliers))
            _subtract_pairs(entries, stage, multipliers / 2, edges)
        self._schur = self._to_dense(entries[:, 0, pattern.border_entries])  # R
        self._border_sds = np.sqrt(variances[:, pattern.term_of[pattern.border]])  # Λ
        scaled = self._border_sds[..., None] * self._schur * self._border_sds[:, None]
        self._border_factors = _CholeskyStack(scaled + np.eye(pattern.border.size))

    def _to_dense(self, of_border: np.ndarray) -> np.ndarray:
        """Dense matrices, from the border's stored entries."""
        size = self.pattern.border.size
        dense = np.zeros((*of_border.shape[:-1], size * size))
        dense[..., self.pattern.border_places] = of_border
        return dense.reshape(*of_border.shape[:-1], size, size)

    def _to_stored(self, dense: np.ndarray) -> np.ndarray:
        """The border's stored entries (outcome × 1 × entry), from dense matrices."""
        return dense.reshape(len(dense), 1, -1).take(self.pattern.border_places, axis=-1)

    @functools.cached_property
    def _border_inverse(self) -> np.ndarray:
        """G = Λ(I + ΛRΛ)⁻¹Λ, the border's part of H⁻¹."""
        return self._border_sds[..., None] * self._border_factors.inverses() * self._border_sds[:, None]

    @functools.cached_property
    def _border_shrinkage(self) -> np.ndarray:
        """I − GR, which is (I + ΣR)⁻¹."""
        return np.eye(self.pattern.border.size) - self._border_inverse @ self._schur

    @property
    def log_determinant(self) -> np.ndarray:
        """log det(ΣH) for each outcome."""
        of_stages = sum(np.log(pivots.shrinkage[:, 0]).sum(axis=-1) for pivots in self._pivots)
        return self._border_factors.log_determinants() - of_stages

    def effects_of(self, values: np.ndarray) -> np.ndarray:
        """H⁻¹Z' · values, for values that are outcome × any number × row."""
        pattern = self.pattern
        stages = list(zip(pattern.stages, self._pivots, strict=True))
        effects = pattern.multiply_transposed(values)
        for stage, pivots in stages:  # forward substitution
            of_edges = effects[..., pattern.terms[stage.edges.term]].take(stage.edges.clusters, axis=-1)
            effects -= stage.edges_to_effects(pivots.multipliers * of_edges)

        sds = self._border_sds[:, None]
        effects[..., pattern.border] = sds * self._border_factors.solve(sds * effects[..., pattern.border])

        for stage, pivots in reversed(stages):  # back substitution
            term = pattern.terms[stage.edges.term]
            effects[..., term] *= pivots.variances
            of_edges = effects.take(stage.edges.effects, axis=-1)
            effects[..., term] -= stage.edges_to_clusters(pivots.multipliers * of_edges)
        return effects

    @functools.cached_property
    def _inverse(self) -> _SelectedInverse:
        """H⁻¹ within the pattern, by Takahashi's recursion from the border back to the first stage."""
        pattern = self.pattern
        outcomes = len(self._schur)
        inverse = _SelectedInverse(np.empty((outcomes, 1, pattern.border_entries.stop)), [], [])
        inverse.entries[..., pattern.border_entries] = self._to_stored(self._border_inverse)
        for stage, pivots in zip(pattern.stages[::-1], self._pivots[::-1], strict=True):
            of_pairs = inverse.entries.take(stage.pair_entries, axis=-1)
            products = stage.pairs_to_edges(of_pairs * pivots.edges.take(stage.edges.right, axis=-1))
            forms = stage.edges_to_clusters(products * pivots.edges)
            edge_variances = pivots.variances.take(stage.edges.clusters, axis=-1)
            inverse.entries[..., stage.edge_entries] = -edge_variances * products
            inverse.entries[..., stage.pivot_entries] = pivots.variances * (1 + pivots.variances * forms)
            inverse.products.insert(0, products)
            inverse.forms.insert(0, forms)
        return inverse

    @property
    def effect_variances(self) -> np.ndarray:
        """The effects' conditional variances (outcome × effect), which are the diagonal of H⁻¹."""
        return self._inverse.entries[:, 0].take(self.pattern.diagonal, axis=-1)

    @property
    def row_variances(self) -> np.ndarray:
        """The diagonal of ZH⁻¹Z' (outcome × row), which is the log determinant's gradient in the weights."""
        return self.pattern.row_forms(self._inverse.entries[:, 0])

    @property
    def variance_gradient(self) -> np.ndarray:
        """The log determinant's gradient in the variances, as outcome × term.

        For each term it is the trace of Z'V⁻¹Z, where V = W⁻¹ + ZΣZ'.
        """
        pattern = self.pattern
        gradient = np.vecdot(self._schur, self._border_shrinkage.mT) @ pattern.border_terms
        for stage, pivots, forms in zip(pattern.stages, self._pivots, self._inverse.forms, strict=True):
            of_clusters = pivots.weights - pivots.shrinkage * forms
            gradient[:, stage.edges.term] = np.vecdot(pivots.shrinkage, of_clusters)[:, 0]
        return gradient

    def second_derivatives(self, weight_rates: np.ndarray, variance_rates: np.ndarray) -> np.ndarray:
        """The log determinant's Hessian along some straight directions, as outcome × direction × direction.

        Along them the weights and the variances change at these rates (outcome × direction × row, or × term).
        The rates of H's entries go through the elimination as the entries did. Each stage adds the second
        derivatives of its own arithmetic, weighted by the entries of H⁻¹ that follow it.
        """
        pattern = self.pattern
        rates = pattern.assemble(weight_rates)
        outcomes, directions, _ = rates.shape
        half = np.zeros((outcomes, directions, directions))  # the Hessian is this plus its transpose
        for index, stage in enumerate(pattern.stages):
            half += self._half_hessian_of_stage(index, rates, variance_rates[..., stage.edges.term, None])
        half += self._half_hessian_of_border(rates[..., pattern.border_entries], variance_rates)
        return half + half.mT

    def _half_hessian_of_border(self, rates: np.ndarray, variance_rates: np.ndarray) -> np.ndarray:
        """Half of the Hessian of log det(I + ΣR), from the rates of R's entries."""
        outcomes, directions, _ = rates.shape
        terms = self.pattern.border_terms
        changes = self._rates_times_inverse(rates)
        half = np.empty((outcomes, directions, directions))
        for direction in range(directions):
            transposed = changes[:, direction].mT.reshape(outcomes, -1, 1)
            half[:, direction] = (changes.reshape(outcomes, directions, -1) @ transposed)[..., 0] / -2
        if variance_rates.any():
            shrinkage = self._border_shrinkage
            squares = terms.T @ (self._schur @ shrinkage) ** 2 @ terms
            half -= variance_rates @ squares @ variance_rates.mT / 2
            for term in np.flatnonzero(terms.any(axis=0)):
                columns = shrinkage[..., terms[:, term] > 0]
                half += variance_rates[..., term, None] * (self._to_stored(columns @ columns.mT) @ rates.mT)
        return half

    def _rates_times_inverse(self, rates: np.ndarray) -> np.ndarray:
        """The rate of R times G, for each outcome and direction, by one sparse product for all."""
        outcomes, directions, entries = rates.shape
        size = self.pattern.border.size
        rows, columns = np.divmod(self.pattern.border_places, max(size, 1))
        row_starts = entries * np.arange(outcomes * directions)[:, None] + rows.searchsorted(np.arange(size))
        columns = size * np.arange(outcomes).repeat(directions)[:, None] + columns
        stacked = sparse.csr_array(
            (rates.ravel(), columns.ravel(), np.append(row_starts, rates.size)),
            (row_starts.size, outcomes * size),
        )
        product = stacked @ self._border_inverse.reshape(outcomes * size, size)
        return product.reshape(outcomes, directions, size, size)

    def _half_hessian_of_stage(self, index: int, rates: np.ndarray, variance_rates: np.ndarray) -> np.ndarray:
        """Half of this stage's part of the Hessian. It brings the `rates` of the later entries up to date."""
        stage = self.pattern.stages[index]
        weights, shrinkage, variances, edges, _ = self._pivots[index]
        forms = self._inverse.forms[index]
        weight_rates = rates[..., stage.pivot_entries]
        edge_rates = rates[..., stage.edge_entries]
        squared_shrinkage = shrinkage**2
        squared_variances = variances**2
        pivot_rates = squared_shrinkage * variance_rates - squared_variances * weight_rates
        form_rates = stage.edges_to_clusters(2 * self._inverse.products[index] * edge_rates)

        # The stage is log(1 + σ²d) − B'H⁻¹B/(1/σ² + d), as a function of d, σ² and B.
        in_weights = squared_variances * (0.5 + variances * forms)
        in_both = squared_shrinkage * (1 + 2 * variances * forms)
        in_variance = np.vecdot(squared_shrinkage * weights, weights / 2 - shrinkage * forms)[..., None]
        half = -(in_weights * weight_rates) @ weight_rates.mT - pivot_rates @ form_rates.mT
        half += variance_rates * (in_both @ weight_rates.mT - in_variance * variance_rates.mT)
        multiplier_rates = variances.take(stage.edges.clusters, axis=-1) * edge_rates
        left_rates = multiplier_rates.take(stage.edges.left, axis=-1)
        left_rates *= self._inverse.entries.take(stage.pair_entries, axis=-1)
        half -= left_rates @ edge_rates.take(stage.edges.right, axis=-1).mT

        multiplier_rates += pivot_rates.take(stage.edges.clusters, axis=-1) * (edges / 2)
        _subtract_pairs(rates, stage, multiplier_rates, edges)
        return half


def _subtract_pairs(entries: np.ndarray, stage: _Stage, left: np.ndarray, right: np.ndarray) -> None:
    """Take left · right' and its transpose, of each cluster's edges, from the entries after the stage."""
    products = left.take(stage.edges.left, axis=-1)
    products *= right.take(stage.edges.right, axis=-1)
    entries[..., stage.edge_entries.stop :] -= stage.pairs_to_entries(products)
