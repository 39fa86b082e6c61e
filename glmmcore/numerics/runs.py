"""Gathering and summing by each row's index, which is quicker where rows come in runs of one index."""

import numpy as np

SHORTEST_RUNS = 4  # a rule of thumb: runs are worth using if their mean length is above this


class Runs:
    """A grouping of rows: `indices` gives each row one or more of `size` groups.

    `indices` and values have the rows on their last axis. Values may have further axes before those of
    `indices`, and these are kept.
    """

    def __init__(self, indices: np.ndarray, size: int) -> None:
        self.size = size
        rows = indices.shape[-1]
        by_row = indices.reshape(-1, rows)
        starts_a_run = np.append(True, (by_row[:, 1:] != by_row[:, :-1]).any(axis=0))
        self._starts: np.ndarray | None = None  # the first row of each run, if runs are used
        if SHORTEST_RUNS * np.count_nonzero(starts_a_run) < rows:
            self._starts = starts_a_run.nonzero()[0]
            self._lengths = np.diff(self._starts, append=rows)
            indices = indices.take(self._starts, axis=-1)
        self._indices = indices
        self._flat_indices = indices.ravel()

    def take(self, values: np.ndarray) -> np.ndarray:
        """The value of each row's group, from values that have the groups on their last axis."""
        taken = values.take(self._indices, axis=-1)
        return taken if self._starts is None else taken.repeat(self._lengths, axis=-1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of the rows' values in each group."""
        if self._starts is not None:
            values = np.add.reduceat(values, self._starts, axis=-1)
        if values.ndim == self._indices.ndim:
            return np.bincount(self._flat_indices, values.ravel(), self.size)
        sums = np.empty((*values.shape[: -self._indices.ndim], self.size))
        sources = values.reshape(-1, self._flat_indices.size)
        for target, source in zip(sums.reshape(-1, self.size), sources, strict=True):
            target[:] = np.bincount(self._flat_indices, source, self.size)
        return sums
