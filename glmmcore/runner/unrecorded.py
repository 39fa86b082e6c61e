"""Recognises glmmcore's own files that no record lists: logs, and the results of older releases.

Releases 0.1 and 0.2 kept no records. Release 0.3 kept none of a plan, or of a job that was killed. A file is
taken for theirs only if that release used its name, and the folder shows that the rule ran.
"""

import json
import re
from pathlib import Path
from typing import NamedTuple

from glmmcore.runner import layout
from glmmcore.runner.records import FORMAT, read_record

# A regular expression for the paths that each release added. Later releases record all of theirs.
_NAMES_ADDED_BY_RELEASE = {
    (0, 1): (
        r"(steps|simulation|figures/outcomes|figures/umap)/.*|report\.html"
        r"|figures/(forest|overview|composition)\.(png|pdf)|tables/(record\.json|.*\.tex)"
        r"|tables/(estimates|tests|effects|influence|donors|exclusions|covariates|subsample)\.csv"
    ),
    (0, 2): (
        r"summary\.txt|figures/[^/]*|figures/more_groups/.*|tables/supplement\.xlsx"
        r"|tables/(groups|pairs|fold_changes|without_donor|samples)\.csv"
    ),
    (0, 3): (
        r"(results|methods)\.txt|figures/(lineages|neighbourhoods)/.*"
        r"|tables/(findings|overall|lineages|neighbourhoods|regions|cell_effects)\.csv"
    ),
}
_PLAN_HEADER = b"outcome,donors,cells,odds_ratio,power,error,studies,failed,reason"
# A file that is this much younger than its job's end has been edited since. A cluster takes some minutes to
# notice that a job has ended, and Snakemake then touches its files.
MAX_WRITE_DELAY = 600  # seconds


class Log(NamedTuple):
    """What a job's log shows."""

    has_version: bool  # whether it opens with glmmcore's version, as those since release 0.4 do
    is_finished: bool


def read_log(results: Path, path: Path) -> Log | None:
    """What a job's log shows, or None if there is none or the file is not ours."""
    if not path.is_file():
        return None
    text = path.read_bytes()
    has_version = text.startswith(b"INFO: glmmcore ")
    has_our_form = not text or text.startswith((b"INFO: ", b"WARNING: ", b"ERROR: "))
    if has_version or (has_our_form and _has_signs_of_a_run(results)):
        return Log(has_version, b"INFO: Done in " in text)
    return None


def unrecorded_files(results: Path, writer: str) -> list[str]:
    """The paths of the files that a rule or command wrote and did not record."""
    record = read_record(results, writer)
    names = list(layout.existing_paths(results, layout.WRITTEN_BY[writer]))
    if not names or (record and record.format >= FORMAT):
        return []
    names = [name for name in names if _could_be_ours(results / name)]
    if writer == "plan":
        table = results / "plan/plan.csv"
        is_ours = "plan/plan.csv" in names and table.read_bytes().startswith(_PLAN_HEADER)
        return _unedited(results, names, table) if is_ours else []

    log_path = layout.log_path(results, writer)
    log = read_log(results, log_path)
    if log is None:
        return _names_used_by_release(results, names) if _is_run_without_logs(results) else []
    if log.is_finished:
        if record:  # release 0.3 recorded the files of a job that finished
            return []
        return _unedited(results, _names_used_by_release(results, names), log_path)
    # The job was killed. Since release 0.4, such a job has recorded whatever it put in place.
    return [] if log.has_version else _names_used_by_release(results, names)


def _could_be_ours(path: Path) -> bool:
    """Whether this is a file and, if it is a picture, one that matplotlib drew."""
    if path.suffix in (".png", ".pdf", ".svg") and path.is_file():
        return b"Matplotlib" in path.read_bytes()
    return path.is_file()


def _unedited(results: Path, names: list[str], written_with: Path) -> list[str]:
    """Those of the files that are not much younger than `written_with`, a file of the same job."""
    latest = written_with.stat().st_mtime + MAX_WRITE_DELAY
    return [name for name in names if (results / name).stat().st_mtime <= latest]


def _names_used_by_release(results: Path, names: list[str]) -> list[str]:
    """Those of the names that the folder's release used."""
    release = _last_release(results)
    if release > max(_NAMES_ADDED_BY_RELEASE):  # its records were deleted
        return names
    patterns = [pattern for since, pattern in _NAMES_ADDED_BY_RELEASE.items() if since <= release]
    return [name for name in names if re.fullmatch("|".join(patterns), name)]


def _last_release(results: Path) -> tuple[int, ...]:
    """The major and minor version of the release that last ran here.

    A log that opens with a version counts as 0.4, and `made_by/mark` shows 0.3. Failing those, the tables may
    state it. Otherwise `.jobs` tells 0.2 from 0.1.
    """
    first_log = read_log(results, layout.log_path(results, "read_cells"))
    if first_log and first_log.has_version:
        return (0, 4)
    if (results / layout.RECORDS / "mark").exists():
        return (0, 3)
    if stated_release := _release_in_tables(results):
        return stated_release
    return (0, 2) if (results / ".jobs").exists() else (0, 1)


def _release_in_tables(results: Path) -> tuple[int, ...] | None:
    """The major and minor version that tables/record.json states, or None."""
    try:
        version = json.loads((results / "tables/record.json").read_text(encoding="utf-8"))["glmmcore"]
        return tuple(map(int, version.split(".")[:2]))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _has_signs_of_a_run(results: Path) -> bool:
    """Whether any release of glmmcore has run in this folder."""
    signs = [results / name for name in (".lock", "steps/1_cells/record.json", "simulation/replicates")]
    signs += [results / layout.RECORDS / "mark", layout.mark_path(results, "read_cells")]
    return any(sign.exists() for sign in signs) or _release_in_tables(results) is not None


def _is_run_without_logs(results: Path) -> bool:
    """Whether this is a finished run that was passed on without its logs and records."""
    has_logs = any(layout.existing_paths(results, layout.LOGS))
    has_records = any(read_record(results, rule) for rule in layout.RULES)
    return not has_logs and not has_records and _release_in_tables(results) is not None
