"""A step's result on disk: a folder of CSV tables, and a record.json that holds the rest."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.errors import DataError
from glmmcore.files import StrPath, atomic, defuse, undo_defuse, write_csv, write_text

FORMAT = 1

# Before 3.1, pandas may miss a float's last bit unless asked not to.
_PANDAS = tuple(int(each) for each in pd.__version__.split(".")[:2])
_EXACT = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


def save(folder: StrPath, tables: Mapping[str, pd.DataFrame], record: Mapping[str, Any]) -> None:
    types = {name: {column: _type(table[column]) for column in table} for name, table in tables.items()}
    content = {"format": FORMAT, **record, "tables": types}
    with atomic(folder) as draft:
        for name, table in tables.items():
            write_csv(draft / f"{name}.csv", table, float_format=None)
        write_text(draft / "record.json", json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def load(folder: StrPath) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables and the record, exactly as they were saved."""
    try:
        record = json.loads((Path(folder) / "record.json").read_text(encoding="utf-8"))
        if record.pop("format") != FORMAT:
            raise ValueError("another version of glmmcore wrote it")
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
