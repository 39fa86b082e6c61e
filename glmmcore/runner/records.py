"""What made each result, kept with the results.

Snakemake's own records lie in .snakemake and go by a file's name. They say nothing true of a folder that was
put back from a copy, or made elsewhere. So each job also records its recipe, and a digest of what it wrote.
"""

import hashlib
import json
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from glmmcore.errors import DataError
from glmmcore.files import StrPath, write_text
from glmmcore.reading.sources import without_secrets

FOLDER = "made_by"
MOST_SKEW = 60  # seconds between the clocks of two file systems

# All that a result depends on: the version, the input files, and the settings of each step up to its own.
Recipe = dict[str, Any]


def write_record(record: Path, recipe: Recipe, outputs: Iterable[str]) -> None:
    content = {
        "recipe": without_secrets(recipe),
        "digest": recipe_digest(recipe),
        "files": _file_digests(record, outputs),
    }
    write_text(record, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def is_stale(record: Path, recipe: Recipe, outputs: Iterable[str]) -> bool:
    """Whether an output is there that this recipe did not make. Snakemake sees to those that are missing."""
    try:
        found = _file_digests(record, outputs)
        if not found:
            return False
        content = json.loads(record.read_text(encoding="utf-8"))
        digest, written = content["digest"], content["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return True
    is_replaced = any(found[name] != written[name] for name in found if name in written)
    return is_replaced or digest != recipe_digest(recipe)


def check_older(paths: Iterable[StrPath], now: Path) -> None:
    """Snakemake would keep a stale result that is dated after `now`, as one unzipped in another time zone."""
    for path in map(Path, paths):
        if path.exists() and path.stat().st_mtime >= now.stat().st_mtime:
            raise DataError(
                f"The results are out of date, but {path} is dated in the future, "
                "so Snakemake would keep them. Delete them, or choose another `output`."
            )


def renew(mark: Path, now: Path) -> None:
    """Snakemake refuses an output older than its input, and the results' disk may round its times down."""
    deadline = time.monotonic() + MOST_SKEW
    mark.touch()
    while mark.stat().st_mtime < now.stat().st_mtime and time.monotonic() < deadline:
        time.sleep(0.1)
        mark.touch()


def recipe_digest(recipe: Recipe) -> str:
    return hashlib.sha256(json.dumps(recipe).encode()).hexdigest()


def _file_digests(record: Path, outputs: Iterable[str]) -> dict[str, str]:
    """By each file's path within the results, which may be moved."""
    results, digests = record.parent.parent, {}
    for output in map(Path, outputs):
        for path in sorted(output.rglob("*")) if output.is_dir() else [output]:
            if path.is_file():
                with path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
                digests[path.relative_to(results).as_posix()] = digest
    return digests
