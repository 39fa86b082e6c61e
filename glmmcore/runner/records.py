"""Records what made each result, in `made_by/` beside the results, and tells from that which are stale.

Snakemake's own records lie in .snakemake and go by a file's name. They say nothing true of a folder that was
put back from a copy, or made elsewhere. So each job also records its recipe, and a digest of what it wrote.
"""

import hashlib
import json
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from glmmcore.errors import DataError
from glmmcore.files import StrPath, write_text
from glmmcore.reading.sources import without_secrets
from glmmcore.runner.layout import RECORDS

# From format 2 on, a record is written before its files, so it also lists those of a job that was killed.
FORMAT = 2
MAX_CLOCK_SKEW = 60  # seconds to allow between the clocks of two file systems; a rule of thumb

# All that a result depends on: the version, the input files, and the settings of each step up to its own.
Recipe = dict[str, Any]


class Record(NamedTuple):
    """The content of `made_by/WRITER.json`, where the writer is a rule or a command."""

    recipe: Recipe  # without passwords
    digest: str  # of the whole recipe
    files: dict[str, str]  # each one's digest, by its path within the results
    format: int = 1


def record_path(results: Path, writer: str) -> Path:
    return results / RECORDS / f"{writer}.json"


def read_record(results: Path, writer: str) -> Record | None:
    """The record of a rule or command, or None if there is none or the file is something else."""
    try:
        record = Record(**json.loads(record_path(results, writer).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return record if isinstance(record.files, dict) else None


def write_record(results: Path, writer: str, recipe: Recipe, files: dict[str, str]) -> None:
    """Record that this recipe made these files, which are given as digests by path."""
    record = Record(without_secrets(recipe), recipe_digest(recipe), files, FORMAT)
    text = json.dumps(record._asdict(), indent=1, ensure_ascii=False)
    write_text(record_path(results, writer), text + "\n")


def is_stale(results: Path, rule: str, recipe: Recipe, outputs: Iterable[str]) -> bool:
    """Whether a rule's results have no record, were made by another recipe, or have lost a file.

    A rule that has none of its outputs is not stale, since Snakemake runs it anyway.
    """
    if not any(Path(output).exists() for output in outputs):
        return False
    record = read_record(results, rule)
    if record is None or record.digest != recipe_digest(recipe):
        return True
    return not all((results / name).exists() for name in record.files)


def check_not_in_future(paths: Iterable[StrPath], now: Path) -> None:
    """Refuse any of these stale results that is dated in the future, as after unzipping in another time zone.

    Snakemake would take it to be up to date, and keep it. `now` is a path that was made for this run.
    """
    for path in map(Path, paths):
        if path.exists() and path.stat().st_mtime >= now.stat().st_mtime:
            raise DataError(
                f"The results are out of date, but {path} is dated in the future, "
                "so Snakemake would keep them. Delete them, or choose another `output`."
            )


def renew_mark(mark: Path, now: Path) -> None:
    """Rewrite a rule's mark, so that the rule runs again, and see that it is no older than the file `now`.

    Snakemake refuses an output that is older than its input, and the results' disk may round its times down.
    """
    deadline = time.monotonic() + MAX_CLOCK_SKEW
    mark.write_text(uuid.uuid4().hex)  # Snakemake ignores a newer input whose content is the same
    while mark.stat().st_mtime < now.stat().st_mtime and time.monotonic() < deadline:
        time.sleep(0.1)
        mark.touch()


def recipe_digest(recipe: Recipe) -> str:
    return hashlib.sha256(json.dumps(recipe).encode()).hexdigest()
