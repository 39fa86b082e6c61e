"""Where each random effect lies in the vector u of them all, and which of them each row has.

The effects are ordered so that their precision H is bordered block-diagonal. `numerics/bordered.py` explains
its blocks, border, edges and slots.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmcore.errors import DesignError
from glmmcore.formula.random import RandomTerm, example_rows
from glmmcore.numerics.bordered import Factorised, Pattern

MOST_NUMBERS = 5 * 10**8  # that the derivatives may hold at once: 4 GB


class _Ordering(NamedTuple):
    """One way to order u, with one term's clusters as the blocks."""

    entries: list[np.ndarray]  # for each term, cluster × effect: the index in u
    blocks: int  # how many there are
    width: int  # the effects in a block
    border: int  # the effects in no block


class Layout:
    """The order of the random effects that is cheapest to factorise, and its sparsity `pattern`.

    A row has a slot for each effect of each term, in their order.
    """

    def __init__(self, terms: Sequence[RandomTerm], coefficients: int) -> None:
        """Every cluster of these terms has rows. `coefficients` counts those that H depends on."""
        self.terms = terms
        ends = np.cumsum([len(term.effects) for term in terms]).tolist()
        self.slots = [slice(end - len(term.effects), end) for term, end in zip(terms, ends, strict=True)]
        self.examples = [example_rows(term.codes, len(term.labels)) for term in terms]  # one row per cluster
        ordering = min((self._ordering_by(term) for term in terms), key=self._cost)
        self._refuse_if_too_large(ordering, coefficients)
        self.entries = ordering.entries  # for each term, cluster × effect: the index in u
        indices = [entries[term.codes].T for entries, term in zip(self.entries, terms, strict=True)]
        self.pattern = Pattern(np.concatenate(indices), ordering.blocks, ordering.width, ordering.border)
        self._last_information: tuple[Factorised, np.ndarray, np.ndarray] | None = None

    def _cost(self, ordering: _Ordering) -> int:
        """Roughly, the number of operations in one factorisation."""
        _, blocks, width, border = ordering
        edges = min(blocks * border, self.terms[0].codes.size)
        return blocks * width**3 + edges * width * (width + border) + border**3

    def _refuse_if_too_large(self, ordering: _Ordering, coefficients: int) -> None:
        """Raise a DesignError if the derivatives of the likelihood would need too much memory."""
        _, blocks, width, border = ordering
        rows = self.terms[0].codes.size
        slots = self.slots[-1].stop
        matrices = coefficients + sum(len(term.effects) + len(term.pairs) for term in self.terms) + 2
        edges = min(blocks * border, rows * slots)
        numbers = 2 * matrices * (blocks * width**2 + edges * width + border**2) + 6 * rows * slots**2
        if numbers <= MOST_NUMBERS:
            return
        sizes = ", ".join(
            f"{len(term.labels):,} × {len(term.effects)} of {term.name!r}" for term in self.terms
        )
        raise DesignError(
            f"The random effects are too many to fit ({sizes}, in {rows:,} rows): {max(border, width):,} "
            f"of them must be solved for together, and the fit would need about "
            f"{8e-9 * numbers:,.0f} GB. The limit is {8e-9 * MOST_NUMBERS:.0f} GB. "
            "Leave out a factor, or fit a part of the data."
        )

    def _ordering_by(self, outer: RandomTerm) -> _Ordering:
        """The ordering whose blocks are this term's clusters, each with the effects that are nested in it."""
        blocks = len(outer.labels)
        entries = {}
        filled = np.zeros(blocks, dtype=np.intp)  # the number of effects in each block so far
        for position, term in enumerate(self.terms):
            if term is outer or outer.contains(term):
                effects = len(term.effects)
                block_of = outer.codes[self.examples[position]].astype(np.intp)  # for each cluster
                order = np.argsort(block_of, kind="stable")
                rank_in_block = np.empty_like(block_of)
                rank_in_block[order] = np.arange(block_of.size) - block_of[order].searchsorted(
                    block_of[order]
                )
                within_block = (filled[block_of] + rank_in_block * effects)[:, None] + np.arange(effects)
                entries[position] = within_block * blocks + block_of[:, None]
                filled += effects * np.bincount(block_of, minlength=blocks)
        width = int(filled.max())

        border = 0
        for position, term in enumerate(self.terms):
            if position not in entries:
                size = len(term.labels) * len(term.effects)
                entries[position] = blocks * width + border + np.arange(size).reshape(len(term.labels), -1)
                border += size
        return _Ordering([entries[position] for position in range(len(self.terms))], blocks, width, border)

    def columns(self, position: int) -> np.ndarray:
        """The covariates Z of `self.terms[position]`, in the user's units, as effect × row."""
        term = self.terms[position]
        columns = [np.broadcast_to(effect.column(), term.codes.size) for effect in term.effects]
        return np.array(columns, dtype=float)

    @functools.cached_property
    def variance_components(self) -> list[tuple[int, int, int]]:
        """For each variance and covariance of the random effects: its term, and its two effects."""
        components = []
        for index, term in enumerate(self.terms):
            components += [(index, effect, effect) for effect in range(len(term.effects))]
            components += [(index, first, second) for first, second in term.pairs]
        return components

    @functools.cached_property
    def component_indicators(self) -> np.ndarray:
        """The derivative E of var(u) in each variance and covariance, as component × slot × slot.

        It has ones in that component's places, and zeros elsewhere.
        """
        size = self.slots[-1].stop
        derivatives = np.zeros((len(self.variance_components), size, size))
        for derivative, (index, first, second) in zip(derivatives, self.variance_components, strict=True):
            of_term = derivative[self.slots[index], self.slots[index]]
            of_term[first, second] = of_term[second, first] = 1.0
        return derivatives

    def information(self, factorised: Factorised) -> tuple[np.ndarray, np.ndarray]:
        """The traces that give the score and the information of the variances and covariances.

        Let N = I − H⁻¹, which is A'V⁻¹A in the model of `linearised.py`. The first result is the sum of N's
        blocks over clusters (slot × slot), and the second has tr(NE₁NE₂) for each pair of those components.
        """
        last = self._last_information
        if last and last[0] is factorised:
            return last[1:]
        derivatives = self.component_indicators
        of_identity, of_inverse = np.zeros((2, *derivatives.shape[1:]))
        for slots, entries in zip(self.slots, self.entries, strict=True):
            np.fill_diagonal(of_identity[slots, slots], len(entries))
            of_inverse[slots, slots] = factorised.covariances(entries).sum(axis=0)
        traces = factorised.cluster_traces(
            (self.entries[index], derivative[self.slots[index], self.slots[index]])
            for derivative, (index, _, _) in zip(derivatives, self.variance_components, strict=True)
        )
        traces += np.einsum("aij,bji->ab", (of_identity - 2 * of_inverse) @ derivatives, derivatives)
        sums = of_identity - of_inverse
        self._last_information = factorised, sums, traces
        return sums, traces
