"""Applies one function to many items, in as many processes as a job was given.

joblib was tried, and does worse here:

- Its default backend starts new interpreters, which import everything again. A small `plan` on two cores
  took about 4.4 s of processor time with it, against 1.2 s here. A second call took as long with either.
- Its backend that forks pickles the function, and so refuses the closures that callers pass.
- With either backend, workers were still running 5 s after their parent had been killed.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

# The environment variables from which numerical libraries size their thread pools.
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

# Set in each worker, which inherits both by forking. So neither the function nor its data is pickled.
_worker_function: Callable[[Any], Any]
_worker_items: Sequence[Any]


def available_threads() -> int:
    """The number of cores that this process may use. Snakemake and most clusters set OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("OMP_NUM_THREADS", "")
    if granted.isdigit() and int(granted) > 0:
        return min(cores, int(granted))
    return cores


def in_processes(function: Callable[[Item], Result], items: Sequence[Item], processes: int) -> list[Result]:
    """The function's result for each item, in the items' order.

    Forking is safe only on Linux, so elsewhere this process does all the work.
    """
    processes = min(processes, len(items), len(os.sched_getaffinity(0))) if sys.platform == "linux" else 1
    if processes <= 1:
        return [function(item) for item in items]
    with ProcessPoolExecutor(
        processes, multiprocessing.get_context("fork"), initializer=_start_worker, initargs=(function, items)
    ) as pool:
        return list(pool.map(_apply_to_item, range(len(items))))


def _start_worker(function: Callable[[Any], Any], items: Sequence[Any]) -> None:
    global _worker_function, _worker_items
    _worker_function = function
    _worker_items = items
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """Wait for the parent to end, and then end this worker, so that a killed job leaves nothing running."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _apply_to_item(position: int) -> Any:
    return _worker_function(_worker_items[position])
