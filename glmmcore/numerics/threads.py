"""Threads for large fits. Work is cut up by the data alone, so the thread count never changes a result."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

WORTH_THREADS = 2**16  # rows; as a rule of thumb, waking a thread for fewer costs more than it saves
MOST_CHUNKS = 64  # into which one pass over the data is cut
Item = TypeVar("Item")
Result = TypeVar("Result")


def chunk_starts(work_before: np.ndarray, least_work: int = 2**15) -> np.ndarray:
    """The first item of each chunk of about equal work, and then the end.

    `work_before` has the cumulative work before each item, and then the total. There is about one chunk for
    each `least_work` of that total, up to `MOST_CHUNKS`.
    """
    total = work_before[-1]
    count = min(MOST_CHUNKS, int(total) // least_work)
    if count < 2:
        return np.array([0, work_before.size - 1])
    even_count = count + count % 2
    return np.unique(np.searchsorted(work_before, np.linspace(0, total, even_count + 1)))


@functools.cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """A shared pool of threads. Each process has its own, as a forked child inherits one without threads."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    core_sets = [cores[first::threads] for first in range(threads)]

    def pin_to_own_cores() -> None:
        # Linux often wakes two threads on one core, and a pass is over before it moves either.
        if len(cores) >= threads:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, core_sets.pop())

    return ThreadPoolExecutor(threads, thread_name_prefix="glmmcore", initializer=pin_to_own_cores)


class Workers:
    """Runs work on a pool of threads, or on the calling thread if there are too few rows for a pool."""

    def __init__(self, threads: int, rows: int) -> None:
        self.count = threads if rows >= WORTH_THREADS else 1

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if self.count == 1:
            return [function(item) for item in items]
        return list(_pool(self.count, os.getpid()).map(function, items))

    def copy(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """A copy of a vector, as this dtype. Touching fresh memory is slow enough to be worth sharing out."""
        if self.count == 1:
            return values.astype(dtype)
        copied: np.ndarray = np.empty(values.size, dtype)
        targets = np.array_split(copied, self.count)
        sources = np.array_split(values, self.count)
        self.map(lambda index: np.copyto(targets[index], sources[index], casting="unsafe"), range(self.count))
        return copied
