"""One function over many items, in as many processes as a job was given."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)

Item = TypeVar("Item")
Result = TypeVar("Result")

# A worker's share of its parent's memory, so that neither the function nor its data is pickled.
_work: tuple[Callable[[Any], Any], Sequence[Any]]


def available_threads() -> int:
    """The cores that this process may use. Snakemake and most clusters set OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(granted)) if granted.isdigit() and int(granted) else cores


def in_processes(function: Callable[[Item], Result], items: Sequence[Item], processes: int) -> list[Result]:
    """The results in the order of the items. Forking is safe on Linux only; elsewhere one process works."""
    processes = min(processes, len(items), len(os.sched_getaffinity(0))) if sys.platform == "linux" else 1
    if processes <= 1:
        return [function(item) for item in items]
    with ProcessPoolExecutor(
        processes, multiprocessing.get_context("fork"), _start, (function, items)
    ) as pool:
        return list(pool.map(_apply, range(len(items))))


def _start(function: Callable[[Any], Any], items: Sequence[Any]) -> None:
    global _work
    _work = function, items
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _apply(position: int) -> Any:
    function, items = _work
    return function(items[position])
