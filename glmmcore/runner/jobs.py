"""What every workflow script shares: its log, its thread limit, its draft and its way of failing."""

import itertools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from glmmcore.errors import GLMMError
from glmmcore.files import StrPath
from glmmcore.parallel import THREAD_VARIABLES
from glmmcore.reading.r.copies import look_for_copies_in
from glmmcore.runner.guards import join_run
from glmmcore.runner.layout import R_COPIES
from glmmcore.runner.ownership import publishing
from glmmcore.version import __version__

log = logging.getLogger("glmmcore")

# From the path of a result to the path at which a job writes it.
Drafted = Callable[[StrPath], Path]


class StepFailed(Exception):
    """Its cause has been logged. A rule that runs in a thread of Snakemake's must raise, and never exit."""


@contextmanager
def job(snakemake: Any, forks: bool = False) -> Iterator[Drafted]:
    """Run a script's body. Import inside the block: libraries size their thread pools as they load.

    A script that `forks` spends its threads on processes, so each library gets one.
    """
    join_run()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1" if forks else str(snakemake.threads)))
    os.environ["MPLBACKEND"] = "agg"  # a notebook passes on its own, which may not even be installed here
    logging.captureWarnings(True)
    try:
        with step(snakemake.rule, snakemake.log[0], snakemake.params.get("made_by")) as drafted:
            yield drafted
    except StepFailed:
        sys.exit(1)


@contextmanager
def step(rule: str, log_file: str, made_by: dict[str, Any] | None) -> Iterator[Drafted]:
    """Where to write each result. All that is logged goes to the rule's log, and warnings to the terminal."""
    started = time.monotonic()
    with _logging_to(log_file):
        log.info("glmmcore %s", __version__)  # by which a log is known as ours
        try:
            if made_by is None:
                yield Path
            else:
                results = Path(made_by["results"])
                look_for_copies_in(results / R_COPIES)
                with publishing(results, made_by["rule"], made_by["recipe"]) as draft:
                    yield lambda output: draft / Path(output).relative_to(results)
        except GLMMError as error:
            log.error("%s", error)
            raise StepFailed(f"see {log_file}") from None
        except OSError as error:
            log.error("Step %s could not use the disk: %s. Mend that and run again.", rule, error)
            raise StepFailed(f"see {log_file}") from None
        except Exception:
            log.exception("Step %s met a fault in glmmcore itself. Please report it:", rule)
            raise StepFailed(f"see {log_file}") from None
        log.info("Done in %.2f s%s.", time.monotonic() - started, _memory())


@contextmanager
def _logging_to(path: str) -> Iterator[None]:
    handlers: list[logging.Handler] = [logging.StreamHandler()]
    handlers[0].setLevel(logging.WARNING)
    # On a full disk the log fails too, and must not bury the message under its own tracebacks.
    logging.raiseExceptions = False
    with suppress(OSError):
        handlers.append(logging.FileHandler(path, mode="w", encoding="utf-8"))
    log.setLevel(logging.INFO)
    loggers = log, logging.getLogger("py.warnings")
    for logger, handler in itertools.product(loggers, handlers):
        handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
        logger.addHandler(handler)
        logger.propagate = False
    try:
        yield
    finally:
        for logger, handler in itertools.product(loggers, handlers):
            logger.removeHandler(handler)
            with suppress(OSError):
                handler.close()


def _memory() -> str:
    """What a user needs to size a cluster job. Linux counts in kilobytes, and macOS in bytes."""
    try:
        import resource
    except ImportError:  # as on Windows
        return ""
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return f", with {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MB in its largest process"
