"""The converted copy of an R file, which is made once and then read as often as it is needed.

R's format has no index, so a file can only be parsed whole. That is done in a process of its own, whose
memory is capped and is given back when it ends. Beside each copy lies a small JSON record that describes it.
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

EXIT_REFUSED = 3  # the exit status of a conversion that refuses the file, and has printed why
_workflow_folders: list[Path] = []  # the folder in which a workflow keeps its copies, once it is set


class Copy(NamedTuple):
    """A converted R file."""

    path: Path  # an h5ad or a Feather file
    kind: str  # what the original holds, such as "R Seurat"
    notes: list[str]  # on what the conversion adjusted or left out
    no_counts: str | None  # why it has no counts, and the remedy

    @property
    def is_anndata(self) -> bool:
        """Whether it is an AnnData, and not a table."""
        return self.path.suffix == ".h5ad"


def look_for_copies_in(folder: Path) -> None:
    """Let this process use the copies that an earlier job of the workflow made."""
    _workflow_folders[:] = [folder]


def copy_of(source: Source) -> Copy:
    """The workflow's up-to-date copy of the file, or else one that lasts as long as this process."""
    record_path = _find_or_make_record(source)
    record = json.loads(record_path.read_text(encoding="utf-8"))
    notes = [f"{source.name}: {note}" for note in record["notes"]]
    return Copy(record_path.parent / record["file"], record["kind"], notes, record["no_counts"])


def _find_or_make_record(source: Source) -> Path:
    """The path of the copy's record. The file is converted first if that has not been done."""
    name = record_name(source)
    for folder in _workflow_folders:
        if (folder / name).exists():
            return folder / name
    folder = Path(_temporary_folder().name)
    if not (folder / name).exists():
        make_copy(source, folder, with_expression=True)
    return folder / name


def record_name(source: Source) -> str:
    """The file name of a copy's record. It changes when the original does."""
    path = Path(source.location).resolve()
    state = (str(path), source.sheet, path.stat().st_size, path.stat().st_mtime_ns)
    return hashlib.sha256(json.dumps(state).encode()).hexdigest()[:16] + ".json"


def make_copy(source: Source, folder: Path, with_expression: bool) -> None:
    """Write the copy and its record into a folder, in a new process, or refuse the file.

    The copy of a single-cell object has its expression matrix only if `with_expression` is set.
    """
    task = json.dumps([source.location, source.sheet, str(folder / record_name(source)), with_expression])
    process = subprocess.run(
        [sys.executable, "-P", "-m", "glmmcore.reading.r.convert", task],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if process.returncode == EXIT_REFUSED:
        raise DataError(json.loads(process.stdout))
    if process.returncode:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        cause = last_line or f"status {process.returncode}"
        raise DataError(
            f"The reading of {source.name} was stopped ({cause}), perhaps for lack of memory. Run again with "
            "more, or save its table of cells from R with write.csv."
        )


@cache
def _temporary_folder() -> TemporaryDirectory:
    """One folder for this process. The cache keeps it alive, and it is deleted at exit."""
    return TemporaryDirectory(prefix="glmmcore-")
