"""Threads for large fits. Work is cut up by the data alone, so results never depend on their number."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

WORTH_THREADS = 2**16  # rows; below this, waking a thread costs more than it saves
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def chunk_starts(work_before: np.ndarray, least: int = 2**15) -> np.ndarray:
    """The first item of each chunk of about equal work, and the end; from the work before each item."""
    count = min(64, int(work_before[-1]) // least)
    if count < 2:
        return np.array([0, work_before.size - 1])
    return np.unique(np.searchsorted(work_before, np.linspace(0, work_before[-1], count + count % 2 + 1)))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits a pool without its threads."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    shares = [cores[first::threads] for first in range(threads)]

    def keep_apart() -> None:
        """Linux often wakes two threads on one core, and a pass is over before it moves either."""
        if len(cores) >= threads:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, shares.pop())

    return ThreadPoolExecutor(threads, "glmmcore", keep_apart)


class Workers:
    def __init__(self, threads: int, rows: int) -> None:
        self.count = threads if rows >= WORTH_THREADS else 1

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        if self.count == 1:
            return [function(item) for item in items]
        return list(_pool(self.count, os.getpid()).map(function, items))

    def copy(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """Touching fresh memory is slow enough to be worth sharing out."""
        if self.count == 1:
            return values.astype(dtype)
        copied: np.ndarray = np.empty(values.size, dtype)
        parts = zip(np.array_split(copied, self.count), np.array_split(values, self.count), strict=True)
        self.map(lambda part: np.copyto(part[0], part[1], casting="unsafe"), parts)
        return copied
