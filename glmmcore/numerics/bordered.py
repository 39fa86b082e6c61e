"""Factorises H = I + A'WA, the precision of the random effects, as a bordered block-diagonal matrix.

A is the random effects' model matrix (ZΛ in lme4's notation), and W has the rows' weights. With one grouping
factor's clusters first, each with all the effects that are nested in it,

    H = [[D,  B],     D is block diagonal, with a small block for each of those clusters;
         [B', C]]     C, the *border*, has the effects of the factors that cross them; and B is sparse.

Eliminating the blocks leaves the small dense Schur complement C − B'D⁻¹B, so no sparse Cholesky is needed.

Every row of A has the same few nonzeros, one for each effect of each term. Those are its *slots*, and their
values are its *loadings*. A sum over rows, such as A'WA, is given by its summands, as slot × slot × row.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glmmcore.numerics.runs import Runs

CHUNK = 2**20  # numbers in a dense piece of a sparse product, which bounds the memory that it takes
SMALL = 2**12  # numbers in a B that is stored whole however sparse it is; a rule of thumb for speed


class Pattern:
    """The sparsity pattern of A and of H, with the products that depend on it.

    There are `blocks` blocks of `width` effects each, and then `border` more effects. Effect s of block c has
    the index s · blocks + c, and the border follows the last of those.

    An *edge* joins a block to an effect of the border that shares a row with it, and so stands for one
    nonzero column of that block's part of B. Matrices with B's pattern are stored as width × edge.
    """

    def __init__(self, indices: np.ndarray, blocks: int, width: int, border: int) -> None:
        """`indices` (slot × row) has the effect in each slot. The first slot that is in a block gives the
        row's block."""
        self.indices = indices
        self.blocks = blocks
        self.width = width
        self.border = border
        self.inner = blocks * width  # the number of effects in blocks
        self.size = self.inner + border

        is_in_block = indices[:, 0] < self.inner
        within_block, block = np.divmod(indices[is_in_block], blocks)
        within_border = indices[~is_in_block] - self.inner
        self.block_of_row = block[0]

        edge_keys = self.block_of_row * border + within_border
        self.is_dense = blocks * border <= max(2 * edge_keys.size, SMALL)  # whether B is stored whole
        if self.is_dense:
            edges = np.arange(blocks * border)
            edge_of_slot = edge_keys
        else:
            edges, edge_of_slot = np.unique(edge_keys, return_inverse=True)
        self._edge_blocks, self._edge_columns = np.divmod(edges, max(border, 1))
        self._edge_starts = self._edge_blocks.searchsorted(np.arange(blocks + 1))

        # D, B and C are stored in one flat array. Each pair of a row's slots has its place there.
        self._ends = np.cumsum([blocks * width**2, width * edges.size, border**2]).tolist()
        end_of_d, end_of_b, end_of_c = self._ends
        block_slots = np.flatnonzero(is_in_block)
        border_slots = np.flatnonzero(~is_in_block)
        in_d = (self.block_of_row * width + within_block[:, None]) * width + within_block
        in_b = end_of_d + within_block[:, None] * edges.size + edge_of_slot
        in_c = end_of_b + within_border[:, None] * border + within_border
        places = np.empty((len(indices), *indices.shape), dtype=np.intp)
        places[block_slots[:, None], block_slots] = in_d
        places[block_slots[:, None], border_slots] = in_b
        places[border_slots, block_slots[:, None]] = in_b
        places[border_slots[:, None], border_slots] = in_c
        self.storage = Runs(places, end_of_c)
        self.slots = [Runs(of_slot, self.size) for of_slot in indices]

    def multiply(self, loadings: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """A · effects, along their last axis, for the A that has these loadings (slot × row)."""
        result = loadings[0] * self.slots[0].take(effects)
        for slot, loading in zip(self.slots[1:], loadings[1:], strict=True):
            result += loading * slot.take(effects)
        return result

    def multiply_transposed(self, loadings: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A' · values, along their last axis, which has the rows."""
        result = self.slots[0].sums(loadings[0] * values)
        for slot, loading in zip(self.slots[1:], loadings[1:], strict=True):
            result += slot.sums(loading * values)
        return result

    def assemble(self, summands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parts D, B and C of the matrix that is the sum of these summands (slot × slot × row)."""
        stored = self.storage.sums(summands)
        end_of_d, end_of_b, end_of_c = self._ends
        return (
            stored[:end_of_d].reshape(self.blocks, self.width, self.width),
            stored[end_of_d:end_of_b].reshape(self.width, -1) / 2,  # both triangles went here
            stored[end_of_b:end_of_c].reshape(self.border, self.border),
        )

    def as_matrix(self, edges: np.ndarray) -> Any:
        """B as a dense or sparse matrix, to multiply with."""
        if self.is_dense:
            return edges.reshape(self.inner, self.border)
        row_starts = np.arange(self.width)[:, None] * edges.shape[1] + self._edge_starts[:-1]
        columns = np.tile(self._edge_columns, self.width)
        return sparse.csr_array(
            (edges.ravel(), columns, np.append(row_starts, edges.size)), (self.inner, self.border)
        )

    def blocks_times_edges(self, blocks: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The product D · B, which has B's pattern."""
        if self.width == 1:
            return blocks.take(self._edge_blocks) * edges
        if self.is_dense:
            return (blocks @ self._by_block(edges)).transpose(1, 0, 2).reshape(edges.shape)
        return np.einsum("est,te->se", blocks[self._edge_blocks], edges)

    def block_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The diagonal blocks of left · right', for two matrices with B's pattern."""
        if self.is_dense:
            return self._by_block(left) @ self._by_block(right).mT
        return Runs(self._edge_blocks, self.blocks).sums(left[:, None] * right).transpose(2, 0, 1)

    def _by_block(self, edges: np.ndarray) -> np.ndarray:
        """A dense B, as block × width × border."""
        return edges.reshape(self.width, self.blocks, self.border).transpose(1, 0, 2)

    def border_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The dense product left' · right, for two matrices with B's pattern."""
        product = self.as_matrix(left).T @ self.as_matrix(right)
        return product if self.is_dense else product.toarray()

    def edges_times_border(self, edges: np.ndarray, border: np.ndarray) -> np.ndarray:
        """The entries of B · C that lie in B's pattern, for a symmetric C."""
        if self.is_dense:
            return (self.as_matrix(edges) @ border).reshape(edges.shape)
        product = np.empty_like(edges)
        for batch in self._edge_batches:
            columns = self._edge_columns[batch]
            submatrices = border.take(columns[..., None] * self.border + columns[:, None])
            product[:, batch] = (submatrices @ edges.T[batch]).transpose(2, 0, 1)
        return product

    @functools.cached_property
    def _edge_batches(self) -> list[np.ndarray]:
        """The edges' indices, as block × edge, for a few blocks at a time that have equally many edges."""
        counts = np.diff(self._edge_starts)
        batches = []
        for count in np.unique(counts[counts > 0]).tolist():
            edges = self._edge_starts[:-1][counts == count, None] + np.arange(count)
            pieces = min(edges.size * count * 16 // CHUNK + 1, len(edges))
            batches += np.array_split(edges, pieces)
        return batches


class Factorised:
    """The factorisation of H, which is I plus the sum of the rows' summands (slot × slot × row).

    It raises LinAlgError unless H is positive definite. The *multipliers* are D⁻¹B, as in Gaussian
    elimination.
    """

    def __init__(self, pattern: Pattern, summands: np.ndarray) -> None:
        self.pattern = pattern
        self.blocks, edges, border = pattern.assemble(summands)
        self.blocks += np.eye(pattern.width)
        if pattern.width > 1:
            pivots = np.linalg.cholesky(self.blocks).diagonal(axis1=1, axis2=2) ** 2
            self._inverse_blocks = np.linalg.inv(self.blocks)
        else:
            pivots = self.blocks
            self._inverse_blocks = 1 / self.blocks

        self._multipliers = edges  # empty, if there is no border
        failed = 0
        if pattern.border:
            self._multipliers = pattern.blocks_times_edges(self._inverse_blocks, edges)
            border -= pattern.border_product(edges, self._multipliers)
            border.flat[:: pattern.border + 1] += 1
            self._schur_cholesky, failed = lapack.dpotrf(border.T, overwrite_a=True)
            pivots = np.append(pivots, self._schur_cholesky.diagonal() ** 2)
        if failed or not 0 < pivots.min() <= pivots.max() < math.inf:
            raise np.linalg.LinAlgError
        self.log_determinant = float(np.log(pivots).sum())

    def _solve_blocks(self, right: np.ndarray) -> np.ndarray:
        """The solution D⁻¹ · right."""
        if self.pattern.width == 1:
            return (right.T * self._inverse_blocks.ravel()).T
        by_block = right.reshape(self.pattern.width, self.pattern.blocks, -1).transpose(1, 0, 2)
        return (self._inverse_blocks @ by_block).transpose(1, 0, 2).reshape(right.shape)

    @functools.cached_property
    def _multiplier_matrix(self) -> Any:
        return self.pattern.as_matrix(self._multipliers)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution H⁻¹ · right, where `right` has the effects on its first axis."""
        if not right.size:
            return right
        if not self.pattern.border:
            return self._solve_blocks(right)
        inner = self.pattern.inner
        reduced = right[inner:] - self._multiplier_matrix.T @ right[:inner]
        of_border = lapack.dpotrs(self._schur_cholesky, reduced)[0]
        of_blocks = self._solve_blocks(right[:inner]) - self._multiplier_matrix @ of_border
        return np.concatenate([of_blocks, of_border])

    @functools.cached_property
    def _inverse_border(self) -> np.ndarray:
        """What H⁻¹ has in the place of C, which is the inverse of the Schur complement."""
        if not self.pattern.border:
            return np.zeros((0, 0))
        upper = lapack.dpotri(self._schur_cholesky)[0]  # and zeros below
        inverse = upper.T + upper
        np.fill_diagonal(inverse, upper.diagonal())
        return inverse

    @functools.cached_property
    def _inverse_inner(self) -> tuple[np.ndarray, np.ndarray]:
        """What H⁻¹ has in the places of D, and minus what it has in those of B."""
        if not self.pattern.border:
            return self._inverse_blocks, self._multipliers
        edges = self.pattern.edges_times_border(self._multipliers, self._inverse_border)
        return self._inverse_blocks + self.pattern.block_products(edges, self._multipliers), edges

    @functools.cached_property
    def row_inverses(self) -> np.ndarray:
        """The entries of H⁻¹ that each row touches, as slot × slot × row."""
        blocks, edges = self._inverse_inner
        return self.pattern.storage.take(np.concatenate([blocks, -edges, self._inverse_border], axis=None))

    def _locate(self, entries: np.ndarray) -> tuple[bool, tuple[np.ndarray, ...]]:
        """Whether a term's effects are in D rather than C, and the index there of each cluster's block.

        `entries` (cluster × effect) has the indices of the term's effects.
        """
        if entries.item(0) >= self.pattern.inner:
            entries = entries - self.pattern.inner
            return False, (entries[:, :, None], entries[:, None])
        within_block, blocks = np.divmod(entries, self.pattern.blocks)
        return True, (blocks[:, :1, None], within_block[:, :, None], within_block[:, None])

    def covariances(self, entries: np.ndarray) -> np.ndarray:
        """Each cluster's diagonal block of H⁻¹, as cluster × effect × effect, for the term with these
        `entries`."""
        is_in_blocks, index = self._locate(entries)
        return (self._inverse_inner[0] if is_in_blocks else self._inverse_border)[index]

    def cluster_traces(self, matrices: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """tr(H⁻¹M₁H⁻¹M₂) for every pair of matrices, each of which repeats one block along its diagonal.

        Such a matrix has the same effect × effect block for every cluster of one term, and zeros elsewhere.
        It is given as the term's entries (cluster × effect), and that block.
        """
        block_parts = []
        border_parts = []
        for entries, square in matrices:
            blocks, border_part = self._parts_of(entries, square)
            block_parts.append(blocks)
            border_parts.append(border_part)

        stack = np.array(block_parts)
        left = stack @ self._inverse_blocks
        right = (2 * self._inverse_inner[0] - self._inverse_blocks) @ stack
        traces = left.reshape(len(stack), -1) @ right.reshape(len(stack), -1).T
        if self.pattern.border:
            for i, (rows, product) in enumerate(border_parts):
                for j, (columns, earlier_product) in enumerate(border_parts[: i + 1]):
                    traces[i, j] += np.einsum("ij,ji", product[:, columns], earlier_product[:, rows])
                    traces[j, i] = traces[i, j]
        return traces

    def _parts_of(
        self, entries: np.ndarray, square: np.ndarray
    ) -> tuple[np.ndarray, tuple[slice, np.ndarray]]:
        """For one matrix of `cluster_traces`: its blocks, and its border times that of H⁻¹.

        The second is given as the range of its rows that are not zero, and those rows.
        """
        pattern = self.pattern
        product = self._inverse_border
        blocks = np.zeros(self.blocks.shape)
        is_in_blocks, index = self._locate(entries)
        if is_in_blocks:
            rows = slice(0, pattern.border)
            blocks[index] = square
            if pattern.border:
                edges = pattern.blocks_times_edges(blocks, self._multipliers)
                product = pattern.border_product(self._multipliers, edges) @ product
        else:
            rows = slice(index[0].item(0), index[0].item(-1) + 1)
            product = (square @ product[rows].reshape(*entries.shape, -1)).reshape(entries.size, -1)
        return blocks, (rows, product)

    def traces(self, matrices: Iterable[np.ndarray]) -> np.ndarray:
        """tr(H⁻¹M₁H⁻¹M₂) for every pair of matrices, each given by its summands (slot × slot × row).

        The matrices are transformed by the elimination that makes H block diagonal. Each trace is then a dot
        product.
        """
        pattern = self.pattern
        lefts = []
        rights = []
        for summands in matrices:
            blocks, edges, border = pattern.assemble(summands)
            of_blocks = self._inverse_blocks @ blocks
            left = [of_blocks]
            right = [of_blocks.mT]
            if pattern.border:
                new_edges = edges - pattern.blocks_times_edges(blocks, self._multipliers)
                correction = pattern.border_product(self._multipliers, edges + new_edges)
                of_border = self._inverse_border @ (border - (correction + correction.T) / 2)
                of_edges = pattern.blocks_times_edges(
                    self._inverse_blocks, pattern.edges_times_border(new_edges, self._inverse_border)
                )
                left += [2 * of_edges, of_border]
                right += [new_edges, of_border.T]
            lefts.append(np.concatenate(left, axis=None))
            rights.append(np.concatenate(right, axis=None))
        return np.array([[left.dot(right) for right in rights] for left in lefts])

    def quadratic_forms(self, rows: Any) -> np.ndarray:
        """a'H⁻¹a for each row a of a sparse matrix, whether or not the pattern has such a row."""
        pattern = self.pattern
        entries = np.arange(pattern.inner).reshape(pattern.width, -1).T
        row_indices = np.broadcast_to(entries[..., None], self.blocks.shape).ravel()
        column_indices = np.broadcast_to(entries[:, None], self.blocks.shape).ravel()
        inverse_blocks = sparse.csr_array((self._inverse_blocks.ravel(), (row_indices, column_indices)))

        forms = []
        step = max(CHUNK // max(pattern.border, pattern.width), 1)
        for start in range(0, rows.shape[0], step):
            chunk = rows[start : start + step]
            in_blocks = chunk[:, : pattern.inner]
            in_border = chunk[:, pattern.inner :].toarray() - in_blocks @ self._multiplier_matrix
            of_blocks = (in_blocks @ inverse_blocks * in_blocks).sum(axis=1)
            of_border = (in_border @ self._inverse_border * in_border).sum(axis=1)
            forms.append(of_blocks + of_border)
        return np.concatenate(forms)
