"""Writing files so that a half-written one never passes for a result."""

import csv
import glob
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from glmmcore.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]

_PACKAGE = Path(__file__).resolve().parent
# The folder of the Snakefile: a wheel carries a copy, a checkout has it beside the package.
PIPELINE = _PACKAGE / "pipeline" if (_PACKAGE / "pipeline").is_dir() else _PACKAGE.parent

# Text that a spreadsheet would run as a formula. It also matches such text after apostrophes, which then
# gets one more, so that `unescape_formula` can always restore the original.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d*)?([eE][+-]?\d+)?")


@contextmanager
def atomic(path: StrPath) -> Iterator[Path]:
    """Yield a draft path for a file or folder. It replaces whatever is at `path` if the block succeeds."""
    final = Path(path)
    with drafting(final) as draft:
        yield draft
        if draft.is_dir():
            _remove(final)
        else:
            # A network file system may report a full disk only now.
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(final)


@contextmanager
def drafting(final: Path) -> Iterator[Path]:
    """Yield an unused, hidden path beside `final`. Whatever is left there afterwards is removed."""
    final.parent.mkdir(parents=True, exist_ok=True)
    clear_drafts(final)
    draft = final.with_name(f".draft-{uuid.uuid4().hex[:8]}-{final.name}")
    try:
        yield draft
    finally:
        _remove(draft)


def clear_drafts(final: Path) -> None:
    """Remove the drafts of this path that a killed run left."""
    for draft in final.parent.glob(f".draft-{'[0-9a-f]' * 8}-{glob.escape(final.name)}"):
        _remove(draft)


def check_replaceable(path: StrPath, opening: bytes) -> None:
    """Refuse to write over a file, unless it is empty or starts with `opening`, as glmmcore's own does."""
    if Path(path).is_file():
        with Path(path).open("rb") as file:
            if file.read(len(opening)) in (b"", opening):
                return
    if os.path.lexists(path):
        raise DataError(f"{path} exists, and glmmcore did not write it. Move it, or give another name.")


def file_digest(path: Path) -> str:
    """The SHA-256 of the file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    """Write atomically, as UTF-8 with Unix line ends on every system."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: StrPath, table: "pd.DataFrame", float_format: str | None = "%.12g") -> None:
    """Write a table atomically and without its index, by default to 12 significant digits.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    safe = table.copy(deep=False)
    has_carriage_return = False
    for column in table.select_dtypes(exclude=["number", "bool"]):
        values = table[column].astype("category")
        safe[column] = values.cat.rename_categories(escape_formula)
        has_carriage_return |= any("\r" in str(value) for value in values.cat.categories)
    # Minimal quoting misses a lone carriage return, which would start a new row.
    quoting = csv.QUOTE_ALL if has_carriage_return else csv.QUOTE_MINIMAL
    safe.columns = [escape_formula(str(column)) for column in table.columns]
    with atomic(path) as draft:
        safe.to_csv(draft, index=False, float_format=float_format, lineterminator="\n", quoting=quoting)


def escape_formula(text: object) -> object:
    """The text, with a leading apostrophe if a spreadsheet would otherwise read it as a formula."""
    if isinstance(text, str) and _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text


def unescape_formula(text: str) -> str:
    """The text without the apostrophe that `escape_formula` may have added."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
