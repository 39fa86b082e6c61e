"""A step's result on disk: a folder of CSV tables, and a record.json that holds the rest."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.errors import DataError
from glmmcore.files import StrPath, defuse, file_digest, undo_defuse, write_csv, write_text

FORMAT = 1
RECORD = "record.json"

# Before 3.1, pandas may miss a float's last bit unless asked not to.
_PANDAS = tuple(int(each) for each in pd.__version__.split(".")[:2])
_EXACT = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


def save(folder: StrPath, tables: Mapping[str, pd.DataFrame], record: Mapping[str, Any]) -> None:
    """Write a step in place of any that the folder holds. Other files there are left alone."""
    paths = {name: Path(folder, f"{name}.csv") for name in tables}
    earlier = _files(folder)
    for path in [Path(folder, RECORD), *paths.values()]:
        if os.path.lexists(path) and path not in earlier:
            raise DataError(f"{path} exists, and is not part of a saved step. Save to another folder.")
    remove(folder)
    for name, table in tables.items():
        write_csv(paths[name], table, float_format=None)
    # Snakemake follows the record alone, so the record must change whenever a table does.
    digests = {name: file_digest(path) for name, path in paths.items()}
    types = {name: {column: _type(table[column]) for column in table} for name, table in tables.items()}
    content = {"format": FORMAT, **record, "tables": types, "digests": digests}
    write_text(Path(folder, RECORD), json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def exists(folder: StrPath) -> bool:
    return Path(folder, RECORD).is_file()


def remove(folder: StrPath) -> None:
    """Delete the files of the step in this folder, if there is one."""
    for path in _files(folder):
        path.unlink(missing_ok=True)


def _files(folder: StrPath) -> list[Path]:
    """The record and the tables of the step in this folder, or nothing if it holds no step."""
    try:
        record = json.loads(Path(folder, RECORD).read_text(encoding="utf-8"))
        tables = [Path(folder, f"{Path(name).name}.csv") for name in record["tables"]]
        return [Path(folder, RECORD), *tables] if record["format"] == FORMAT else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def load(folder: StrPath) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables and the record, exactly as they were saved."""
    try:
        record = json.loads(Path(folder, RECORD).read_text(encoding="utf-8"))
        if record.pop("format") != FORMAT:
            raise ValueError("another version of glmmcore wrote it")
        record.pop("digests", None)
        types = record.pop("tables")
        return {name: _read(Path(folder) / f"{name}.csv", types[name]) for name in types}, record
    except (FileNotFoundError, KeyError, ValueError) as error:
        raise DataError(f"{folder} cannot be read ({error}). Delete that folder and run again.") from None


def _type(column: pd.Series) -> str | list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories)
    return str(column.dtype) if column.dtype.kind in "bif" else "str"


def _read(path: Path, types: dict[str, Any]) -> pd.DataFrame:
    """Every column's type is stated, so that `007` or `NA` is never taken for anything but text."""
    dtypes = {
        column: pd.CategoricalDtype(pd.Index([defuse(each) for each in kind], dtype=str))
        if isinstance(kind, list)
        else kind
        for column, kind in types.items()
    }
    table = pd.read_csv(
        path, header=0, names=list(types), dtype=dtypes, keep_default_na=False, na_values=[""], **_EXACT
    )
    for column, kind in types.items():
        if isinstance(kind, list):
            table[column] = table[column].cat.rename_categories(kind)
        elif kind == "str":
            table[column] = table[column].fillna("").map(undo_defuse).astype(str)
    return table
