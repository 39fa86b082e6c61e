"""What the config's `input` and `donor_table` point at. Nothing is opened here."""

import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from glmmcore.errors import ConfigError, DataError, nearest

TABLE_KEYS = ("path", "sheet", "encoding", "decimal")
FILE_KEYS = (*TABLE_KEYS, "columns")
CELLXGENE_KEYS = ("cellxgene", "dataset", "columns")


@dataclass(frozen=True)
class Source:
    """One file, with what the config says about it."""

    location: str
    columns: Mapping[str, object] = field(default_factory=dict)  # one value for all of its cells
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dataset: str | None = None  # set where `location` is a CELLxGENE collection
    data: Any = field(
        default=None, compare=False, repr=False
    )  # a DataFrame or an AnnData, in place of a file

    @property
    def is_remote(self) -> bool:
        return self.dataset is not None or is_address(self.location)

    @property
    def name(self) -> str:
        """For messages and reports: an address loses its password and signature."""
        if self.dataset is not None:
            return f"CELLxGENE dataset {self.dataset}"
        if not self.is_remote:
            return self.location
        parts = urlsplit(self.location)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def is_address(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def without_secrets(value: Any) -> Any:
    """An address may carry a password or a signature, and results are made to be passed on."""
    if isinstance(value, dict):
        return {key: without_secrets(each) for key, each in value.items()}
    if isinstance(value, list):
        return [without_secrets(each) for each in value]
    return Source(value).name if isinstance(value, str) and is_address(value) else value


def resolve_inputs(value: object, must_exist: bool = True) -> list[Source]:
    """The files that `input` names, with patterns expanded in a fixed order."""
    entries = value if isinstance(value, list | tuple) else [value]
    if not entries:
        raise ConfigError("input is empty: give at least one file.")
    sources = [found for entry in entries for found in _expand(_parse(entry, "input"), must_exist)]
    seen: dict[object, Source] = {}
    for source in sources:
        first = seen.setdefault(_identity(source), source)
        if first is not source:
            also = "" if first.location == source.location else f" (once as {first.name})"
            raise ConfigError(
                f"input lists {source.name} twice{also}, which would count its cells twice. List it once."
            )
    return sources


def resolve_table(value: object, key: str = "donor_table") -> Source:
    """The one local table that `value` names."""
    if isinstance(value, Source):
        return value
    if isinstance(value, Mapping):
        _check_keys(value, TABLE_KEYS, key)
    source = _parse(value, key)
    if source.is_remote:
        raise ConfigError(f"{key} must be a file on this machine: download {source.name} and give its path.")
    if not Path(source.location).exists():
        raise _not_found(source.location)
    return source


def _parse(entry: object, key: str) -> Source:
    fields: Mapping[str, Any] = entry if isinstance(entry, Mapping) else {"path": entry}
    _check_keys(fields, CELLXGENE_KEYS if "cellxgene" in fields else FILE_KEYS, key)
    columns = fields.get("columns") or {}
    if not isinstance(columns, Mapping) or any(isinstance(each, Mapping | list) for each in columns.values()):
        raise ConfigError(f"In {key}, `columns` gives one value a name, as in {{donor: D1, age: 45}}.")
    columns = {str(name): value for name, value in columns.items()}
    if "cellxgene" in fields:
        if not fields.get("dataset"):
            raise ConfigError(f"In {key}, a `cellxgene` collection also needs `dataset`: an id or a title.")
        return Source(str(fields["cellxgene"]), columns, dataset=str(fields["dataset"]))
    path = fields.get("path")
    if not isinstance(path, str | os.PathLike) or not str(path).strip():
        raise ConfigError(f"Each entry of {key} needs a path, not {entry!r}.")
    location = os.fspath(path)
    if not is_address(location):
        if "://" in location:
            raise ConfigError(f"Cannot read {location}: use an http(s) address, or download the file.")
        location = os.path.expanduser(location)  # noqa: PTH111 - Path would respell the user's text
    if fields.get("decimal") not in (None, ".", ","):
        raise ConfigError(f'In {key}, `decimal` is "." or ",", not {fields["decimal"]!r}.')
    sheet = None if fields.get("sheet") is None else str(fields["sheet"])
    return Source(location, columns, sheet, fields.get("encoding"), fields.get("decimal"))


def _check_keys(fields: Mapping[str, Any], valid: tuple[str, ...], key: str) -> None:
    for name in fields:
        if name not in valid:
            raise ConfigError(f"Unknown key {name!r} in {key}. Nearest: {nearest(name, valid)}.")


def _expand(source: Source, must_exist: bool) -> list[Source]:
    # A name that exists is never a pattern, so `batch [2].h5ad` is just a file.
    if source.is_remote or Path(source.location).exists():
        return [source]
    matches = sorted(glob.glob(source.location, recursive=True))  # noqa: PTH207 - may be absolute
    if not matches and must_exist:
        raise _not_found(source.location)
    return [replace(source, location=match) for match in matches] or [source]


def _identity(source: Source) -> object:
    if source.is_remote or not Path(source.location).exists():
        return source.location, source.dataset
    stat = Path(source.location).stat()
    return stat.st_dev, stat.st_ino or Path(source.location).resolve(), source.sheet


def _not_found(location: str) -> DataError:
    path = Path(location)
    beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = f" Nearest in its folder: {nearest(path.name, beside)}." if beside else ""
    start = "" if path.is_absolute() else f" (relative paths start from {Path.cwd()})"
    return DataError(f"No file matches {location}{start}.{hint}")
