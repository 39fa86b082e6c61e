"""A line of progress for long calls, at a terminal or in a notebook. Short calls show nothing."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE = 2.0  # seconds before the line appears
INTERVAL = 0.5  # seconds between its updates

# The tqdm bar of the outermost call that is under way.
_current_bar: ContextVar[Any] = ContextVar("progress", default=None)


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[], object]]:
    """Show the progress of a block. It yields a function to call as each of the `total` parts ends.

    Only the outermost call is shown, and the line is erased at the end.
    """
    if _current_bar.get() is not None or not _is_interactive():
        yield lambda: None
        return
    count = f"{{n}} of {total} done, " if total else ""
    with _bar_class()(
        desc=label,
        bar_format="{desc}: " + count + "{elapsed_s:.0f} s",
        delay=PATIENCE,
        mininterval=INTERVAL,
        miniters=0,  # so that `pulse` redraws, though the count has not moved
        leave=False,
        # A fixed screen, since tqdm hides the line on a terminal that reports no size.
        ncols=80,
        nrows=24,
    ) as bar:
        token = _current_bar.set(bar)
        try:
            yield bar.update
        finally:
            _current_bar.reset(token)


def pulse() -> None:
    """Redraw the line if that is due. Slow work calls this, so that the clock keeps moving."""
    bar = _current_bar.get()
    if bar is not None:
        bar.update(0)


def _is_interactive() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a log."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@functools.cache
def _bar_class() -> type:
    """tqdm, imported on first use and without its two lasting effects on the caller's process."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no monitoring thread, since `in_processes` forks

    # tqdm's own lock would fix the start method of multiprocessing, which the caller may yet want to set.
    Bar.set_lock(threading.RLock())
    return Bar
