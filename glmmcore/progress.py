"""One line that shows a long call to be alive, at a terminal or in a notebook. Short calls show nothing."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PATIENCE, INTERVAL = 2.0, 0.5  # seconds, before the line appears and between its updates


class _Task:
    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total, self.done, self.started = label, total, 0, time.monotonic()
        self.due, self.line = PATIENCE, ""

    def advance(self) -> None:
        self.done += 1
        self.show()

    def show(self) -> None:
        if (waited := time.monotonic() - self.started) >= self.due:
            count = f"{self.done} of {self.total} done, " if self.total else ""
            self.due, self.line = waited + INTERVAL, f"{self.label}: {count}{waited:.0f} s"
            print(f"\r{self.line}", end="", file=sys.stderr, flush=True)

    def erase(self) -> None:
        if self.line:
            print(f"\r{' ' * len(self.line)}\r", end="", file=sys.stderr, flush=True)


_current: ContextVar[_Task | None] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """It gives a function to call as each of the `total` parts ends. Only the outermost call is shown."""
    if _current.get() or not _is_watched():
        yield lambda: None
        return
    token = _current.set(task := _Task(label, total))
    try:
        yield task.advance
    finally:
        _current.reset(token)
        task.erase()


def pulse() -> None:
    """Called from inside the work, so that the clock moves during a slow part."""
    if task := _current.get():
        task.show()
