"""Sorts and merges rows by their unit, which is their cluster of the finest random term.

Fresh memory is the main cost here, so rows are seldom copied. The sizes below are rules of thumb for speed.
"""

import numpy as np
import pandas as pd

from glmmcore.formula.design import Design
from glmmcore.formula.random import RandomTerm, example_rows

ROUNDING = 1e-13  # relative; values of a column that differ by less are taken to be equal
BLOCK = 2**14  # rows that are compared at a time, so that a column that varies is found early
PREVIEW = 128  # rows; if over half of a column's first values are distinct, merging is not tried


class Units:
    """The unit of each row of a design."""

    def __init__(self, term: RandomTerm) -> None:
        self.codes = term.codes  # each row's unit
        self.count = len(term.labels)
        self.is_sorted = not np.count_nonzero(self.codes[1:] < self.codes[:-1])
        if self.is_sorted:
            self._starts = starts_of(self.codes, self.count)
            self.examples = self._starts[:-1] % self.codes.size  # a row of each unit that has any
        else:
            self.examples = example_rows(self.codes, self.count)

    def is_constant(self, column: np.ndarray) -> bool:
        """Whether a column is constant within every unit, up to rounding."""
        if not column.strides[0]:  # one value, broadcast
            return True
        if self.is_sorted:
            changes = np.empty(column.size + 1, dtype=bool)
            np.not_equal(column[1:], column[:-1], out=changes[1:-1])
            changes[self._starts] = False
            if not np.count_nonzero(changes):
                return True
        unit_values = column[self.examples]
        for start in range(0, column.size, BLOCK):
            values = column[start : start + BLOCK]
            expected = unit_values.take(self.codes[start : start + BLOCK])
            if not np.count_nonzero(values != expected):
                continue
            if column.dtype.kind != "f" or np.abs(values - expected).max() > ROUNDING * np.abs(values).max():
                return False
        return True

    def row_order(self) -> np.ndarray | slice:
        """The index that sorts the rows by unit, and keeps their order within each."""
        if self.is_sorted:
            return slice(None)
        # numpy sorts 16-bit keys in linear time.
        order = np.argsort(self.codes.astype(np.uint16), kind="stable")
        if self.count > 2**16:
            order = order[np.argsort((self.codes >> 16).astype(np.uint16)[order], kind="stable")]
        return order

    def merged(
        self, design: Design, varying: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """One binomial row for each unit's distinct values of the `varying` columns.

        It returns the index of one design row for each, their successes and their trials. It returns None if
        the `varying` columns have so many values that merging might not halve the rows.
        """
        if self.is_sorted and not varying:
            sizes = np.diff(self._starts)
            rows = self.examples[sizes > 0]
            trials = sizes[sizes > 0] if design.trials is None else np.add.reduceat(design.trials, rows)
            return rows, np.add.reduceat(design.response, rows), trials

        keys = self.codes
        key_count = self.count
        for column in varying:
            if len(set(column[:PREVIEW].tolist())) > PREVIEW // 2:
                return None
            codes, levels = pd.factorize(column, sort=True)
            keys = keys.astype(np.intp, copy=False) * len(levels) + codes
            key_count *= len(levels)
            if key_count > keys.size // 2:
                return None
        trials = np.bincount(keys, design.trials, key_count)
        successes = np.bincount(keys, design.response, key_count)
        present = np.flatnonzero(trials)
        examples = example_rows(keys, key_count) if varying else self.examples
        return examples[present], successes[present], trials[present]


def starts_of(codes: np.ndarray, count: int) -> np.ndarray:
    """The first row of each of the sorted codes, and the end."""
    starts = np.full(count + 1, codes.size)
    starts[:-1] = codes.searchsorted(np.arange(count, dtype=codes.dtype))
    return starts
