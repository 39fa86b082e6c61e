"""What every workflow job shares: its log, its thread limit, its draft folder and its way of failing."""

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

# From the final path of a result to the path in the draft folder at which a job writes it.
Drafted = Callable[[StrPath], Path]


class StepFailed(Exception):
    """A step failed, and has logged why. A rule that runs in a thread of Snakemake's must not simply exit."""


@contextmanager
def job(snakemake: Any, forks: bool = False) -> Iterator[Drafted]:
    """Run a script's body as a `step`, within the rule's threads, and exit with status 1 if it fails.

    Import inside the block, since libraries size their thread pools as they load. A script that `forks`
    spends its threads on processes, so each library gets one.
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
    """Run a rule's body with its log. It yields the function that says where to write each result.

    `made_by` has the folder of results, the rule's name and its recipe. With it, results are written to a
    draft folder, and are recorded and moved into place if the body succeeds. Without it, they are written
    where they belong. Any exception is logged, and becomes `StepFailed`.
    """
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
            log.error("Step %s could not use the disk: %s. Fix that and run again.", rule, error)
            raise StepFailed(f"see {log_file}") from None
        except Exception:
            log.exception("Step %s met a fault in glmmcore itself. Please report it:", rule)
            raise StepFailed(f"see {log_file}") from None
        log.info("Done in %.2f s%s.", time.monotonic() - started, _peak_memory_text())


@contextmanager
def _logging_to(path: str) -> Iterator[None]:
    """Send all that is logged in the block to this file, and warnings and errors to the terminal too."""
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    handlers: list[logging.Handler] = [terminal]
    # On a full disk the log fails too, and must not bury the message under its own tracebacks.
    logging.raiseExceptions = False
    with suppress(OSError):
        handlers.append(logging.FileHandler(path, mode="w", encoding="utf-8"))
    log.setLevel(logging.INFO)
    loggers = [log, logging.getLogger("py.warnings")]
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


def _peak_memory_text() -> str:
    """A clause for the log with the job's peak memory, which a user needs to size a cluster job."""
    try:
        import resource
    except ImportError:  # as on Windows
        return ""
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    units_per_mb = 2**20 if sys.platform == "darwin" else 2**10  # macOS counts in bytes, and Linux in kB
    return f", with {peak / units_per_mb:.0f} MB in its largest process"
