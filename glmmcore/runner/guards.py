"""Keeps two runs from writing to one folder of results, and prints how a run ended.

Three files in that folder keep runs apart:

- `.lock` is locked by the Snakemake process, so that a second run is refused.
- `.jobs` holds the latest run's id, and each job locks it in shared mode. So a new run can wait for the jobs
  that a killed run left behind.
- `made_by/unfinished` exists from the start of a run until it succeeds.
"""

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
FALLBACK_LOCKS = Path(".snakemake/glmmcore")  # for a folder of results whose file system has no locks
RUN_VARIABLE = "GLMMCORE_RUN"  # in the environment of a run's jobs: its id, a colon, and the path of `.jobs`


def _lock(descriptor: int, *, shared: bool = False, wait: bool = True) -> None:
    """Take a POSIX lock on an open file. The system frees it when the process ends, even by a kill."""
    try:
        import fcntl
    except ImportError:  # as on Windows
        raise OSError("This system has no locks that end with their process.") from None
    mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    fcntl.lockf(descriptor, mode if wait else mode | fcntl.LOCK_NB)


def has_locks() -> bool:
    """Whether this folder's file system has locks that end with their process. The default profile asks."""
    try:
        with tempfile.TemporaryFile(dir=".") as file:
            _lock(file.fileno(), wait=False)
    except OSError:
        return False
    return True


def _try_lock(descriptor: int) -> bool:
    """Take an exclusive lock without waiting. It returns False if another process holds one."""
    try:
        _lock(descriptor, wait=False)
    except (BlockingIOError, PermissionError):  # POSIX allows either EAGAIN or EACCES
        return False
    return True


def lock_output(output: Path) -> None:
    """Lock the output folder until this process ends, or exit if another run has it.

    Where the folder's file system has no locks, a file in .snakemake is locked in its place. If that fails
    too, the run goes on without a lock.
    """
    fallback = FALLBACK_LOCKS / f"{hashlib.sha256(bytes(output)).hexdigest()}.lock"
    for path in (output / ".lock", fallback):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)  # open until the process ends
            if _try_lock(descriptor):
                return
            sys.exit(f"ERROR: Another run is writing to {output}. Wait for it, or choose another `output`.")


def take_over(output: Path) -> None:
    """Make this the folder's latest run, and wait for any jobs of an earlier one.

    A killed run's jobs live on. Those that have begun are waited for, and the rest will exit in `join_run`.
    """
    path = (output / ".jobs").absolute()
    run_id = uuid.uuid4().hex
    with suppress(OSError), os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0) as file:
        file.write(run_id.encode())
        os.fsync(file.fileno())
        os.environ[RUN_VARIABLE] = f"{run_id}:{path}"
        if not _try_lock(file.fileno()):
            print(
                f"Waiting for an earlier run's jobs to finish in {output}. You may cancel them.",
                file=sys.stderr,
            )
            _lock(file.fileno())


def join_run() -> None:
    """Take a job's shared lock for as long as it lives, or exit if a later run has taken over."""
    run_id, _, path = os.environ.get(RUN_VARIABLE, "").partition(":")
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        _lock(descriptor, shared=True)  # on NFS, this also makes the next read a fresh one
        if os.read(descriptor, len(run_id)) != run_id.encode():
            sys.exit("This job's run has ended, and a later run has taken over its output.")


def mark_unfinished(output: Path) -> None:
    """Leave the file that only a successful run removes."""
    with suppress(OSError):  # the first job will name the fault
        (output / UNFINISHED).parent.mkdir(exist_ok=True)
        (output / UNFINISHED).touch()


def mark_finished(output: Path) -> None:
    (output / UNFINISHED).unlink(missing_ok=True)


def is_unfinished(output: Path) -> bool:
    return (output / UNFINISHED).exists()


def check_finished(output: Path) -> None:
    """Refuse a folder whose last run is still going, failed or was killed.

    A run as a Snakemake module, or by an earlier release, leaves no file to say so, but its logs do.
    """
    logs = [read_log(output, layout.log_path(output, rule)) for rule in layout.RULES_UP_TO_FITS]
    if is_unfinished(output) or any(log and not log.is_finished for log in logs):
        raise DataError(
            f"The last run in {output} did not finish, so its results may be those of an earlier one. "
            "Finish it with `glmmcore run`."
        )


def repeat_errors(logs: Path, since: float) -> None:
    """Print the error in each log that was written since that time.

    A job's own message has scrolled away by the end of the run, or went to a cluster's log.
    """
    for log in sorted(logs.rglob("*.log")):
        with suppress(OSError):
            if log.stat().st_mtime >= since:
                _, marker, message = log.read_text(encoding="utf-8", errors="replace").partition("ERROR: ")
                if marker:
                    print(f"\n{marker}{message.strip()}\n(from {log})\n", file=sys.stderr)


def announce_reports(output: Path, since: float) -> None:
    """Print the findings and the path of each report that was written since that time."""
    for page in (output / "report.html", output / "simulation/report.html"):
        with suppress(OSError):
            if page.stat().st_mtime >= since - 2:  # some file systems round their times
                summary = page.with_name("summary.txt")
                findings = summary.read_text(encoding="utf-8") if summary.exists() else ""
                text = f"\n{findings}The report is {page.absolute()}"
                # The terminal may lack some of the characters.
                print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
