"""Keeping runs from spoiling each other's results, and ending each with its findings or its failure."""

import hashlib
import os
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from glmmcore.errors import DataError
from glmmcore.runner import layout
from glmmcore.runner.unrecorded import read_log

UNFINISHED = Path(layout.RECORDS, "unfinished")
SPARE_LOCKS = Path(".snakemake/glmmcore")
RUN = "GLMMCORE_RUN"  # in the environment of a run's jobs: its id, and the file that names the latest run


def _lock(descriptor: int, *flags: str) -> None:
    try:
        import fcntl
    except ImportError:  # as on Windows
        raise OSError("This system has no locks that end with their process.") from None
    fcntl.lockf(descriptor, sum(getattr(fcntl, f"LOCK_{flag}") for flag in flags))


def has_locks() -> bool:
    """Whether this folder's file system has locks that end with their process. The default profile asks."""
    try:
        with tempfile.TemporaryFile(dir=".") as file:
            _lock(file.fileno(), "EX", "NB")
    except OSError:
        return False
    return True


def _try_lock(descriptor: int) -> bool:
    """False if another process holds it. POSIX lets a system say so with EAGAIN or with EACCES."""
    try:
        _lock(descriptor, "EX", "NB")
    except (BlockingIOError, PermissionError):
        return False
    return True


def hold(output: Path) -> None:
    """Lock the output folder or, where its file system cannot, a file in .snakemake. A kill frees either."""
    spare = SPARE_LOCKS / f"{hashlib.sha256(bytes(output)).hexdigest()}.lock"
    for path in (output / ".lock", spare):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)  # open until the process ends
            if _try_lock(descriptor):
                return
            sys.exit(f"ERROR: Another run is writing to {output}. Wait for it, or choose another `output`.")


def take_over(output: Path) -> None:
    """A killed run's jobs live on. Those that have begun are waited for, and the rest will not begin."""
    path, run = (output / ".jobs").absolute(), uuid.uuid4().hex
    with suppress(OSError), os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0) as file:
        file.write(run.encode())
        os.fsync(file.fileno())
        os.environ[RUN] = f"{run}:{path}"
        if not _try_lock(file.fileno()):
            print(
                f"Waiting for an earlier run's jobs to finish in {output}. You may cancel them.",
                file=sys.stderr,
            )
            _lock(file.fileno(), "EX")


def join_run() -> None:
    """A job holds a shared lock for as long as it lives, unless a later run has taken over."""
    run, _, path = os.environ.get(RUN, "").partition(":")
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        _lock(descriptor, "SH")  # on NFS, this also makes the next read a fresh one
        if os.read(descriptor, len(run)) != run.encode():
            sys.exit("This job's run has ended, and a later run has taken over its output.")


def begin(output: Path) -> None:
    """Leave a file that only a run that finishes takes away."""
    with suppress(OSError):  # the first job will name the fault
        (output / UNFINISHED).parent.mkdir(exist_ok=True)
        (output / UNFINISHED).touch()


def finish(output: Path) -> None:
    (output / UNFINISHED).unlink(missing_ok=True)


def is_unfinished(output: Path) -> bool:
    return (output / UNFINISHED).exists()


def check_finished(output: Path) -> None:
    """Refuse a folder whose last run is still going, failed or was killed.

    A module and an earlier release leave no file to say so, but their logs do.
    """
    logs = [read_log(output, layout.log_of(output, rule)) for rule in layout.UP_TO_FITS]
    if is_unfinished(output) or any(log and not log.is_finished for log in logs):
        raise DataError(
            f"The last run in {output} did not finish, so its results may be those of an earlier one. "
            "Finish it with `glmmcore run`."
        )


def repeat_errors(logs: Path, since: float) -> None:
    """A job's own message has scrolled away by now, or went to a cluster's log."""
    for log in sorted(logs.rglob("*.log")):
        with suppress(OSError):
            if log.stat().st_mtime >= since:
                _, marker, message = log.read_text(encoding="utf-8", errors="replace").partition("ERROR: ")
                if marker:
                    print(f"\n{marker}{message.strip()}\n(from {log})\n", file=sys.stderr)


def announce(output: Path, since: float) -> None:
    """Of the pages that this run wrote."""
    for page in (output / "report.html", output / "simulation/report.html"):
        with suppress(OSError):
            if page.stat().st_mtime >= since - 2:  # some file systems round their times
                summary = page.with_name("summary.txt")
                findings = summary.read_text(encoding="utf-8") if summary.exists() else ""
                text = f"\n{findings}The report is {page.absolute()}"
                print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
