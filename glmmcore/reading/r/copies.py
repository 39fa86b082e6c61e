"""The converted copy of an R file, which is made once and then read as often as it is needed.

R's format has no index, so a file can only be parsed whole. That is done in a process of its own, whose
memory is capped and is given back when it ends.
"""

import hashlib
import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from glmmcore.errors import DataError
from glmmcore.reading.sources import Source

REFUSED = 3  # the exit status of a conversion that has printed its reason
_folders: list[Path] = []  # in which a workflow keeps its copies


class Copy(NamedTuple):
    path: Path  # an h5ad or a Feather file
    kind: str  # such as "R Seurat"
    notes: list[str]
    no_counts: str | None  # why it has none, and the remedy

    @property
    def is_annotated(self) -> bool:
        """Whether it is an AnnData, and not a table."""
        return self.path.suffix == ".h5ad"


def look_for_copies_in(folder: Path) -> None:
    """Let this process use the copies that an earlier job made."""
    _folders[:] = [folder]


def copy_of(source: Source) -> Copy:
    """A workflow's copy of the file as it now is, or else one that lasts as long as this process."""
    name = record_name(source)
    folder = next((folder for folder in _folders if (folder / name).exists()), None) or Path(_scratch().name)
    if not (folder / name).exists():
        make_copy(source, folder, with_expression=True)
    record = json.loads((folder / name).read_text(encoding="utf-8"))
    notes = [f"{source.name}: {note}" for note in record["notes"]]
    return Copy(folder / record["file"], record["kind"], notes, record["no_counts"])


def record_name(source: Source) -> str:
    """The name of the file that describes a copy. It changes when the original does."""
    path = Path(source.location).resolve()
    state = (str(path), source.sheet, path.stat().st_size, path.stat().st_mtime_ns)
    return hashlib.sha256(json.dumps(state).encode()).hexdigest()[:16] + ".json"


def make_copy(source: Source, folder: Path, with_expression: bool) -> None:
    """Write the copy and its record into a folder, or refuse the file."""
    task = json.dumps([source.location, source.sheet, str(folder / record_name(source)), with_expression])
    done = subprocess.run(
        [sys.executable, "-P", "-m", "glmmcore.reading.r.convert", task],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if done.returncode == REFUSED:
        raise DataError(json.loads(done.stdout))
    if done.returncode:
        cause = (
            done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"status {done.returncode}"
        )
        raise DataError(
            f"The reading of {source.name} was stopped ({cause}), perhaps for lack of memory. Run again with "
            "more, or save its table of cells from R with write.csv."
        )


@cache
def _scratch() -> TemporaryDirectory:
    return TemporaryDirectory(prefix="glmmcore-")
