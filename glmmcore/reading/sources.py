"""Turn the config's `input` and `donor_table` into a `Source` for each file. Nothing is opened here."""

import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from glmmcore.errors import ConfigError, DataError, closest_names

# The keys that an entry may have: that of a `donor_table`, of an input file, and of a CELLxGENE dataset.
TABLE_KEYS = ("path", "sheet", "encoding", "decimal")
FILE_KEYS = (*TABLE_KEYS, "columns")
CELLXGENE_KEYS = ("cellxgene", "dataset", "columns")


@dataclass(frozen=True)
class Source:
    """One input, with what the config says about it."""

    location: str  # a path, a URL, a CELLxGENE collection, or a name for data in memory
    columns: Mapping[str, object] = field(default_factory=dict)  # constant columns that the config adds
    sheet: str | None = None  # of a workbook, or the object of an R file
    encoding: str | None = None
    decimal: str | None = None  # the decimal mark
    dataset: str | None = None  # set where `location` is a CELLxGENE collection
    # A DataFrame, an AnnData or a MuData, in place of a file.
    data: Any = field(default=None, compare=False, repr=False)

    @property
    def is_remote(self) -> bool:
        return self.dataset is not None or is_url(self.location)

    @property
    def name(self) -> str:
        """The input's name in messages and reports. A URL loses any password and signed query."""
        if self.dataset is not None:
            return f"CELLxGENE dataset {self.dataset}"
        if not self.is_remote:
            return self.location
        url = urlsplit(self.location)
        host = url.netloc.rpartition("@")[2]
        return f"{url.scheme}://{host}{url.path}"


def is_url(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def without_secrets(value: Any) -> Any:
    """A copy of a config in which no URL has a password or a signed query, since results are passed on."""
    if isinstance(value, dict):
        return {key: without_secrets(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [without_secrets(entry) for entry in value]
    return Source(value).name if isinstance(value, str) and is_url(value) else value


def resolve_inputs(value: object, must_exist: bool = True) -> list[Source]:
    """The files that `input` names, with glob patterns expanded in a fixed order.

    A path that matches no file is refused if `must_exist` is set, and else kept as it is.
    """
    entries = value if isinstance(value, list | tuple) else [value]
    if not entries:
        raise ConfigError("input is empty: give at least one file.")
    sources = []
    for entry in entries:
        sources += _expand_pattern(_parse_entry(entry, "input"), must_exist)
    _refuse_duplicates(sources)
    return sources


def resolve_table(value: object, key: str = "donor_table") -> Source:
    """The one local table that `value` names. `key` is its name in the config, for messages."""
    if isinstance(value, Source):
        return value
    if isinstance(value, Mapping):
        _check_keys(value, TABLE_KEYS, key)
    source = _parse_entry(value, key)
    if source.is_remote:
        raise ConfigError(f"{key} must be a file on this machine: download {source.name} and give its path.")
    if not Path(source.location).exists():
        raise _not_found_error(source.location)
    return source


def _parse_entry(entry: object, key: str) -> Source:
    """The source for one entry under the config's `key`: a bare path, or a mapping."""
    settings: Mapping[str, Any] = entry if isinstance(entry, Mapping) else {"path": entry}
    is_cellxgene = "cellxgene" in settings
    _check_keys(settings, CELLXGENE_KEYS if is_cellxgene else FILE_KEYS, key)
    columns = _parse_columns(settings.get("columns") or {}, key)
    if is_cellxgene:
        if not settings.get("dataset"):
            raise ConfigError(f"In {key}, a `cellxgene` collection also needs `dataset`: an id or a title.")
        return Source(str(settings["cellxgene"]), columns, dataset=str(settings["dataset"]))

    path = settings.get("path")
    if not isinstance(path, str | os.PathLike) or not str(path).strip():
        raise ConfigError(f"Each entry of {key} needs a path, not {entry!r}.")
    location = os.fspath(path)
    if not is_url(location):
        if "://" in location:
            raise ConfigError(f"Cannot read {location}: use an http(s) address, or download the file.")
        location = os.path.expanduser(location)  # noqa: PTH111 - Path would respell the user's text
    decimal = settings.get("decimal")
    if decimal not in (None, ".", ","):
        raise ConfigError(f'In {key}, `decimal` is "." or ",", not {decimal!r}.')
    sheet = None if settings.get("sheet") is None else str(settings["sheet"])
    return Source(location, columns, sheet, settings.get("encoding"), decimal)


def _parse_columns(columns: object, key: str) -> dict[str, object]:
    """An entry's `columns`, each of which must have a single value."""
    if isinstance(columns, Mapping) and not any(
        isinstance(value, Mapping | list) for value in columns.values()
    ):
        return {str(name): value for name, value in columns.items()}
    raise ConfigError(f"In {key}, `columns` gives one value a name, as in {{donor: D1, age: 45}}.")


def _check_keys(settings: Mapping[str, Any], valid_keys: tuple[str, ...], key: str) -> None:
    for name in settings:
        if name not in valid_keys:
            raise ConfigError(f"Unknown key {name!r} in {key}. Nearest: {closest_names(name, valid_keys)}.")


def _expand_pattern(source: Source, must_exist: bool) -> list[Source]:
    """A source for each file that matches. A name that exists is no pattern, even `batch [2].h5ad`."""
    if source.is_remote or Path(source.location).exists():
        return [source]
    matches = sorted(glob.glob(source.location, recursive=True))  # noqa: PTH207 - may be absolute
    if not matches and must_exist:
        raise _not_found_error(source.location)
    return [replace(source, location=match) for match in matches] or [source]


def _refuse_duplicates(sources: list[Source]) -> None:
    """Refuse a file that is listed twice, by whatever path, link or pattern."""
    seen: dict[object, Source] = {}
    for source in sources:
        first = seen.setdefault(_file_identity(source), source)
        if first is not source:
            alias = "" if first.location == source.location else f" (once as {first.name})"
            raise ConfigError(
                f"input lists {source.name} twice{alias}, which would count its cells twice. List it once."
            )


def _file_identity(source: Source) -> object:
    """A key that is equal for two paths to the same file and sheet."""
    path = Path(source.location)
    if source.is_remote or not path.exists():
        return source.location, source.dataset
    stat = path.stat()
    return stat.st_dev, stat.st_ino or path.resolve(), source.sheet  # not every file system has inodes


def _not_found_error(location: str) -> DataError:
    """The error for a missing file, which suggests similar names in its folder."""
    path = Path(location)
    siblings = [sibling.name for sibling in path.parent.iterdir()] if path.parent.is_dir() else []
    suggestion = f" Nearest in its folder: {closest_names(path.name, siblings)}." if siblings else ""
    relative_to = "" if path.is_absolute() else f" (relative paths start from {Path.cwd()})"
    return DataError(f"No file matches {location}{relative_to}.{suggestion}")
