"""Symmetric matrices [[D, B], [B', C]] whose D is block diagonal, B sparse and C small.

Random effects have this form when the blocks are one factor's clusters, each with all that it holds.
Eliminating the blocks leaves a dense *border* of the other factors' effects, so no sparse Cholesky is needed.
Every matrix here is a sum over rows, each of which touches a few *slots*, and is given as slot × slot × row.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glmmcore.numerics.runs import Runs

CHUNK = 2**20  # numbers in a dense piece of a sparse product


class Pattern:
    """Entry s of block c has the index s · blocks + c, and the border follows the last of those.

    An *edge* joins a block to a border entry that shares a row with it. B is stored as width × edge.
    """

    def __init__(self, indices: np.ndarray, blocks: int, width: int, border: int) -> None:
        """`indices` is slot × row. The first slot of a row that is in a block gives the row's block."""
        self.indices, self.blocks, self.width, self.border = indices, blocks, width, border
        self.inner, self.size = blocks * width, blocks * width + border
        is_inner = indices[:, 0] < self.inner
        places, block = np.divmod(indices[is_inner], blocks)
        self.block_of_row, outer = block[0], indices[~is_inner] - self.inner
        keys = self.block_of_row * border + outer
        self.is_dense = blocks * border <= max(2 * keys.size, 2**12)
        edges, edge_of = (
            (np.arange(blocks * border), keys) if self.is_dense else np.unique(keys, return_inverse=True)
        )
        self._edge_blocks, self._edge_columns = np.divmod(edges, max(border, 1))
        self._edge_starts = self._edge_blocks.searchsorted(np.arange(blocks + 1))
        self._ends = np.cumsum([blocks * width**2, width * edges.size, border**2]).tolist()

        where = np.empty((len(indices), *indices.shape), dtype=np.intp)  # of each product, in storage
        inside, outside = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
        where[inside[:, None], inside] = (self.block_of_row * width + places[:, None]) * width + places
        mixed = self._ends[0] + places[:, None] * edges.size + edge_of
        where[inside[:, None], outside] = where[outside, inside[:, None]] = mixed
        where[outside[:, None], outside] = self._ends[1] + outer[:, None] * border + outer
        self.where, self.slots = Runs(where, self._ends[-1]), [Runs(each, self.size) for each in indices]

    def added(self, loadings: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """A · effects, along their last axis. A is the row × entry matrix of these loadings (slot × row)."""
        result = loadings[0] * self.slots[0].take(effects)
        for slot, own in zip(self.slots[1:], loadings[1:], strict=True):
            result += own * slot.take(effects)
        return result

    def projected(self, loadings: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A' · values, likewise."""
        result = self.slots[0].sums(loadings[0] * values)
        for slot, own in zip(self.slots[1:], loadings[1:], strict=True):
            result += slot.sums(own * values)
        return result

    def assemble(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D, B and C."""
        stored, (one, two, end) = self.where.sums(products), self._ends
        return (
            stored[:one].reshape(self.blocks, self.width, self.width),
            stored[one:two].reshape(self.width, -1) / 2,  # both triangles went here
            stored[two:end].reshape(self.border, self.border),
        )

    def matrix(self, edges: np.ndarray) -> Any:
        """B, to multiply with."""
        return edges.reshape(self.inner, self.border) if self.is_dense else self._sparse(edges)

    def _sparse(self, edges: np.ndarray) -> Any:
        firsts = np.arange(self.width)[:, None] * edges.shape[1] + self._edge_starts[:-1]
        parts = edges.ravel(), np.tile(self._edge_columns, self.width), np.append(firsts, edges.size)
        return sparse.csr_array(parts, (self.inner, self.border))

    def scaled(self, blocks: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """D · B"""
        if self.width == 1:
            return blocks.take(self._edge_blocks) * edges
        if self.is_dense:
            return (blocks @ self._by_block(edges)).transpose(1, 0, 2).reshape(edges.shape)
        return np.einsum("est,te->se", blocks[self._edge_blocks], edges)

    def block_products(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The diagonal blocks of B₁ · B₂'."""
        if self.is_dense:
            return self._by_block(one) @ self._by_block(other).mT
        return Runs(self._edge_blocks, self.blocks).sums(one[:, None] * other).transpose(2, 0, 1)

    def _by_block(self, edges: np.ndarray) -> np.ndarray:
        return edges.reshape(self.width, self.blocks, self.border).transpose(1, 0, 2)

    def border_product(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """B₁' · B₂"""
        product = self.matrix(one).T @ self.matrix(other)
        return product if self.is_dense else product.toarray()

    def sampled(self, edges: np.ndarray, square: np.ndarray) -> np.ndarray:
        """B · C, on the edges alone, for a symmetric C."""
        if self.is_dense:
            return (self.matrix(edges) @ square).reshape(edges.shape)
        product = np.empty_like(edges)
        for own in self._alike:
            columns = self._edge_columns[own]
            parts = square.take(columns[..., None] * self.border + columns[:, None])
            product[:, own] = (parts @ edges.T[own]).transpose(2, 0, 1)
        return product

    @functools.cached_property
    def _alike(self) -> list[np.ndarray]:
        """Block × edge, for a few blocks at a time that have equally many edges."""
        sizes, groups = np.diff(self._edge_starts), []
        for size in np.unique(sizes[sizes > 0]).tolist():
            own = self._edge_starts[:-1][sizes == size, None] + np.arange(size)
            groups += np.array_split(own, min(own.size * size * 16 // CHUNK + 1, len(own)))
        return groups


class Factorised:
    """H = I + the sum of the rows' products. It raises LinAlgError unless that is positive definite."""

    def __init__(self, pattern: Pattern, products: np.ndarray) -> None:
        self.pattern, (self.blocks, edges, border) = pattern, pattern.assemble(products)
        self.blocks += np.eye(pattern.width)
        if pattern.width > 1:
            pivots = np.linalg.cholesky(self.blocks).diagonal(axis1=1, axis2=2) ** 2
            self._inverse_blocks = np.linalg.inv(self.blocks)
        else:
            pivots, self._inverse_blocks = self.blocks, 1 / self.blocks
        self._gains, failed = edges, 0
        if pattern.border:
            self._gains = pattern.scaled(self._inverse_blocks, edges)  # D⁻¹B
            border -= pattern.border_product(edges, self._gains)
            border.flat[:: pattern.border + 1] += 1
            self._root, failed = lapack.dpotrf(border.T, overwrite_a=True)
            pivots = np.append(pivots, self._root.diagonal() ** 2)
        if failed or not 0 < pivots.min() <= pivots.max() < math.inf:
            raise np.linalg.LinAlgError
        self.log_determinant = float(np.log(pivots).sum())

    def _within(self, right: np.ndarray) -> np.ndarray:
        """D⁻¹ · right"""
        if self.pattern.width == 1:
            return (right.T * self._inverse_blocks.ravel()).T
        by_block = right.reshape(self.pattern.width, self.pattern.blocks, -1).transpose(1, 0, 2)
        return (self._inverse_blocks @ by_block).transpose(1, 0, 2).reshape(right.shape)

    @functools.cached_property
    def _gain_matrix(self) -> Any:
        return self.pattern.matrix(self._gains)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """H⁻¹ · right"""
        inner = self.pattern.inner
        if not (right.size and self.pattern.border):
            return self._within(right) if right.size else right
        outer = lapack.dpotrs(self._root, right[inner:] - self._gain_matrix.T @ right[:inner])[0]
        return np.concatenate([self._within(right[:inner]) - self._gain_matrix @ outer, outer])

    @functools.cached_property
    def _inverse_border(self) -> np.ndarray:
        if not self.pattern.border:
            return np.zeros((0, 0))
        upper = lapack.dpotri(self._root)[0]  # and zeros below
        inverse = upper.T + upper
        np.fill_diagonal(inverse, upper.diagonal())
        return inverse

    @functools.cached_property
    def _inverse_inner(self) -> tuple[np.ndarray, np.ndarray]:
        """What H⁻¹ has in the places of D, and minus what it has in those of B."""
        if not self.pattern.border:
            return self._inverse_blocks, self._gains
        edges = self.pattern.sampled(self._gains, self._inverse_border)
        return self._inverse_blocks + self.pattern.block_products(edges, self._gains), edges

    @functools.cached_property
    def row_inverses(self) -> np.ndarray:
        """The entries of H⁻¹ that each row touches, as slot × slot × row."""
        blocks, edges = self._inverse_inner
        return self.pattern.where.take(np.concatenate([blocks, -edges, self._inverse_border], axis=None))

    def _places(self, entries: np.ndarray) -> tuple[bool, tuple[np.ndarray, ...]]:
        """Whether a term's entries (cluster × effect) are in D, and its clusters' squares there or in C."""
        if entries.item(0) >= self.pattern.inner:
            entries = entries - self.pattern.inner
            return False, (entries[:, :, None], entries[:, None])
        places, blocks = np.divmod(entries, self.pattern.blocks)
        return True, (blocks[:, :1, None], places[:, :, None], places[:, None])

    def covariances(self, entries: np.ndarray) -> np.ndarray:
        """Cluster × effect × effect: the part of H⁻¹ that each cluster of a term has to itself."""
        is_inner, places = self._places(entries)
        return (self._inverse_inner[0] if is_inner else self._inverse_border)[places]

    def cluster_traces(self, matrices: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """`traces`, for matrices that give one small square to every cluster of a term. Each is the term's
        entries, and that square."""
        pattern, inverse, inners, outers = self.pattern, self._inverse_border, [], []
        for entries, square in matrices:
            (is_inner, places), blocks = self._places(entries), np.zeros(self.blocks.shape)
            rows, outer = slice(0, pattern.border), inverse  # the border's product, where it is not zero
            if not is_inner:
                rows = slice(places[0].item(0), places[0].item(-1) + 1)
                outer = (square @ inverse[rows].reshape(*entries.shape, -1)).reshape(entries.size, -1)
            else:
                blocks[places] = square
                if pattern.border:
                    outer = pattern.border_product(self._gains, pattern.scaled(blocks, self._gains)) @ inverse
            inners.append(blocks)
            outers.append((rows, outer))
        stack, doubled = np.array(inners), 2 * self._inverse_inner[0] - self._inverse_blocks
        traces = (stack @ self._inverse_blocks).reshape(len(stack), -1) @ (doubled @ stack).reshape(
            len(stack), -1
        ).T
        for one, (rows, outer) in enumerate(outers if pattern.border else ()):
            for other, (columns, theirs) in enumerate(outers[: one + 1]):
                traces[one, other] += np.einsum("ij,ji", outer[:, columns], theirs[:, rows])
                traces[other, one] = traces[one, other]
        return traces

    def traces(self, matrices: Iterable[np.ndarray]) -> np.ndarray:
        """tr(H⁻¹M₁H⁻¹M₂) for every pair, in the coordinates in which H has no B."""
        pattern, lefts, rights = self.pattern, [], []
        for products in matrices:
            blocks, edges, border = pattern.assemble(products)
            within = self._inverse_blocks @ blocks
            left, right = [within], [within.mT]
            if pattern.border:
                rest = edges - pattern.scaled(blocks, self._gains)
                half = pattern.border_product(self._gains, edges + rest)
                outer = self._inverse_border @ (border - (half + half.T) / 2)
                mixed = pattern.scaled(self._inverse_blocks, pattern.sampled(rest, self._inverse_border))
                left, right = [within, 2 * mixed, outer], [within.mT, rest, outer.T]
            lefts.append(np.concatenate(left, axis=None))
            rights.append(np.concatenate(right, axis=None))
        return np.array([[left.dot(right) for right in rights] for left in lefts])

    def quadratic_forms(self, rows: Any) -> np.ndarray:
        """a'H⁻¹a for each row a of a sparse matrix, whether or not the pattern has it."""
        pattern, forms = self.pattern, []
        entries = np.arange(pattern.inner).reshape(pattern.width, -1).T
        ends = [
            np.broadcast_to(each, self.blocks.shape).ravel()
            for each in (entries[..., None], entries[:, None])
        ]
        within = sparse.csr_array((self._inverse_blocks.ravel(), tuple(ends)))
        step = max(CHUNK // max(pattern.border, pattern.width), 1)
        for start in range(0, rows.shape[0], step):
            piece = rows[start : start + step]
            inner = piece[:, : pattern.inner]
            outer = piece[:, pattern.inner :].toarray() - inner @ self._gain_matrix
            forms.append(
                (inner @ within * inner).sum(axis=1) + (outer @ self._inverse_border * outer).sum(axis=1)
            )
        return np.concatenate(forms)
