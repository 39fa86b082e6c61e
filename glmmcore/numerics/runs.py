"""Gathering and summing by each row's index, which is quicker where rows come in runs of one index."""

import numpy as np


class Runs:
    """`indices` and values have the rows on their last axis. Any axes of values before those are kept."""

    def __init__(self, indices: np.ndarray, size: int) -> None:
        rows, self.size = indices.shape[-1], size
        flat = indices.reshape(-1, rows)
        is_first = np.append(True, (flat[:, 1:] != flat[:, :-1]).any(axis=0))
        self._starts = is_first.nonzero()[0] if 4 * np.count_nonzero(is_first) < rows else None
        if self._starts is not None:
            indices, self._lengths = indices.take(self._starts, axis=-1), np.diff(self._starts, append=rows)
        self._indices, self._flat = indices, indices.ravel()

    def take(self, values: np.ndarray) -> np.ndarray:
        taken = values.take(self._indices, axis=-1)
        return taken if self._starts is None else taken.repeat(self._lengths, axis=-1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        if self._starts is not None:
            values = np.add.reduceat(values, self._starts, axis=-1)
        if values.ndim == self._indices.ndim:
            return np.bincount(self._flat, values.ravel(), self.size)
        sums = np.empty((*values.shape[: -self._indices.ndim], self.size))
        for into, each in zip(sums.reshape(-1, self.size), values.reshape(-1, self._flat.size), strict=True):
            into[:] = np.bincount(self._flat, each, self.size)
        return sums
