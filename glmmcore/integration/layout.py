"""Where each random effect lies in the vector u of them all, and which of them each row has."""

import functools
from collections.abc import Sequence

import numpy as np

from glmmcore.errors import DesignError
from glmmcore.formula.random import RandomTerm, example_rows
from glmmcore.numerics.bordered import Factorised, Pattern

MOST_NUMBERS = 5 * 10**8  # that the derivatives may hold at once: 4 GB


class Layout:
    """A row has a slot for each effect of each term, in their order."""

    def __init__(self, terms: Sequence[RandomTerm], coefficients: int) -> None:
        """Every cluster of these terms has rows."""
        self.terms = terms
        self._information: tuple[Factorised, np.ndarray, np.ndarray] | None = None
        ends = np.cumsum([len(term.effects) for term in terms]).tolist()
        self.slots = [slice(end - len(term.effects), end) for term, end in zip(terms, ends, strict=True)]
        self.examples = [example_rows(term.codes, len(term.labels)) for term in terms]
        options = [self._with_blocks_of(term) for term in terms]
        self.entries, blocks, width, border = min(options, key=lambda each: self._cost(*each[1:]))

        matrices = coefficients + sum(len(term.effects) + len(term.pairs) for term in terms) + 2
        rows = terms[0].codes.size
        edges = min(blocks * border, rows * ends[-1])
        numbers = 2 * matrices * (blocks * width**2 + edges * width + border**2) + 6 * rows * ends[-1] ** 2
        if numbers > MOST_NUMBERS:
            sizes = ", ".join(
                f"{len(each.labels):,} × {len(each.effects)} of {each.name!r}" for each in terms
            )
            raise DesignError(
                f"The random effects are too many to fit ({sizes}, in {rows:,} rows): {max(border, width):,} "
                f"of them must be solved for together, and the fit would need about "
                f"{8e-9 * numbers:,.0f} GB. The limit is {8e-9 * MOST_NUMBERS:.0f} GB. "
                "Leave out a factor, or fit a part of the data."
            )
        indices = [entries[term.codes].T for entries, term in zip(self.entries, terms, strict=True)]
        self.pattern = Pattern(np.concatenate(indices), blocks, width, border)

    def _cost(self, blocks: int, width: int, border: int) -> int:
        edges = min(blocks * border, self.terms[0].codes.size)
        return blocks * width**3 + edges * width * (width + border) + border**3

    def _with_blocks_of(self, holder: RandomTerm) -> tuple[list[np.ndarray], int, int, int]:
        """Each term's entries of u (cluster × effect); the blocks' number and width, and the border's."""
        blocks, inner = len(holder.labels), {}
        filled = np.zeros(blocks, dtype=np.intp)
        for position, term in enumerate(self.terms):
            if term is holder or holder.holds(term):
                block, effects = holder.codes[self.examples[position]].astype(np.intp), len(term.effects)
                order, ranks = np.argsort(block, kind="stable"), np.empty_like(block)
                ranks[order] = np.arange(block.size) - block[order].searchsorted(block[order])
                places = (filled[block] + ranks * effects)[:, None] + np.arange(effects)
                inner[position] = places * blocks + block[:, None]
                filled += effects * np.bincount(block, minlength=blocks)
        width = int(filled.max())
        entries, end = [], blocks * width
        for position, term in enumerate(self.terms):
            if position in inner:
                entries.append(inner[position])
            else:
                entries.append(
                    end + np.arange(len(term.labels) * len(term.effects)).reshape(len(term.labels), -1)
                )
                end += entries[-1].size
        return entries, blocks, width, end - blocks * width

    def columns(self, position: int) -> np.ndarray:
        """Effect × row: the term's Z, in the user's units."""
        term = self.terms[position]
        return np.array(
            [np.broadcast_to(each.column(), term.codes.size) for each in term.effects], dtype=float
        )

    @functools.cached_property
    def spreads(self) -> list[tuple[int, int, int]]:
        """The term and the two effects of each variance and covariance."""
        return [
            (index, one, other)
            for index, term in enumerate(self.terms)
            for one, other in [*((each, each) for each in range(len(term.effects))), *term.pairs]
        ]

    @functools.cached_property
    def units(self) -> np.ndarray:
        """For each of the `spreads`, slot × slot: the ones and zeros E by which it moves var(u)."""
        units = np.zeros((len(self.spreads), self.slots[-1].stop, self.slots[-1].stop))
        for unit, (index, one, other) in zip(units, self.spreads, strict=True):
            unit[self.slots[index], self.slots[index]][[one, other], [other, one]] = 1.0
        return units

    def information(self, factorised: Factorised) -> tuple[np.ndarray, np.ndarray]:
        """With N = I − H⁻¹, which is A'V⁻¹A: N summed over clusters, and tr(NE₁NE₂) for all the `units`."""
        if (known := self._information) and known[0] is factorised:
            return known[1:]
        units, slots = self.units, self.slots
        whole, left = np.zeros((2, *units.shape[1:]))
        for own, entries in zip(slots, self.entries, strict=True):
            np.fill_diagonal(whole[own, own], len(entries))
            left[own, own] = factorised.covariances(entries).sum(axis=0)
        traces = factorised.cluster_traces(
            (self.entries[index], unit[slots[index], slots[index]])
            for unit, (index, *_) in zip(units, self.spreads, strict=True)
        )
        traces += np.einsum("aij,bji->ab", (whole - 2 * left) @ units, units)
        self._information = known = factorised, whole - left, traces
        return known[1:]
