"""A step's result on disk: a folder of CSV tables, and a record.json that holds the rest.

The record also has the type of every column, so that tables are read back exactly as they were.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.errors import DataError
from glmmcore.files import StrPath, escape_formula, file_digest, unescape_formula, write_csv, write_text

FORMAT = 1  # the version of this layout
RECORD = "record.json"

# Before 3.1, pandas may miss a float's last bit unless asked not to.
_PANDAS_VERSION = tuple(int(number) for number in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}

StoredType = str | list[str]  # of a column: the name of its dtype, or its categories


def save(folder: StrPath, tables: Mapping[str, pd.DataFrame], record: Mapping[str, Any]) -> None:
    """Write a step in place of any that the folder holds. Other files there are never overwritten."""
    paths = {name: Path(folder, f"{name}.csv") for name in tables}
    earlier_files = _step_files(folder)
    for path in [Path(folder, RECORD), *paths.values()]:
        if os.path.lexists(path) and path not in earlier_files:
            raise DataError(f"{path} exists, and is not part of a saved step. Save to another folder.")
    remove(folder)

    types = {}
    digests = {}  # Snakemake follows the record alone, so the record must change whenever a table does
    for name, table in tables.items():
        write_csv(paths[name], table, float_format=None)
        types[name] = {column: _stored_type(table[column]) for column in table}
        digests[name] = file_digest(paths[name])
    content = {"format": FORMAT, **record, "tables": types, "digests": digests}
    write_text(Path(folder, RECORD), json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def load(folder: StrPath) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables and the record, exactly as they were saved."""
    try:
        record = json.loads(Path(folder, RECORD).read_text(encoding="utf-8"))
        if record.pop("format") != FORMAT:
            raise ValueError("another version of glmmcore wrote it")
        record.pop("digests", None)
        types = record.pop("tables")
        tables = {name: _read_table(Path(folder, f"{name}.csv"), types[name]) for name in types}
    except (FileNotFoundError, KeyError, ValueError) as error:
        raise DataError(f"{folder} cannot be read ({error}). Delete that folder and run again.") from None
    return tables, record


def exists(folder: StrPath) -> bool:
    """Whether the folder holds a saved step."""
    return Path(folder, RECORD).is_file()


def remove(folder: StrPath) -> None:
    """Delete the files of the step in this folder, if there is one."""
    for path in _step_files(folder):
        path.unlink(missing_ok=True)


def _step_files(folder: StrPath) -> list[Path]:
    """The paths of the record and the tables of the step in this folder; none if it holds no step."""
    try:
        record = json.loads(Path(folder, RECORD).read_text(encoding="utf-8"))
        # Only a name's last part is used, so that no record can point outside its folder.
        tables = [Path(folder, f"{Path(name).name}.csv") for name in record["tables"]]
        return [Path(folder, RECORD), *tables] if record["format"] == FORMAT else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _stored_type(column: pd.Series) -> StoredType:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories)
    return str(column.dtype) if column.dtype.kind in "bif" else "str"


def _read_table(path: Path, types: dict[str, StoredType]) -> pd.DataFrame:
    """A saved table. Every column's type is stated, so that `007` or `NA` is only ever taken for text.

    It undoes `escape_formula`, which marked the text that a spreadsheet would take for a formula.
    """
    dtypes: dict[str, Any] = dict(types)
    for column, stored in types.items():
        if isinstance(stored, list):
            dtypes[column] = pd.CategoricalDtype(
                pd.Index([escape_formula(category) for category in stored], dtype=str)
            )
    table = pd.read_csv(
        path,
        header=0,
        names=list(types),
        dtype=dtypes,
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    )
    for column, stored in types.items():
        if isinstance(stored, list):
            table[column] = table[column].cat.rename_categories(stored)
        elif stored == "str":
            table[column] = table[column].fillna("").map(unescape_formula).astype(str)
    return table
