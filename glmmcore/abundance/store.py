"""A step's result on disk: a folder of CSV tables, and a record.json that holds the rest."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.errors import DataError
from glmmcore.files import StrPath, atomic, undo_defuse, write_csv, write_text

FORMAT = 1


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
    return str(column.dtype) if column.dtype.kind in "bif" else "text"


def _read(path: Path, types: dict[str, Any]) -> pd.DataFrame:
    is_text = {column: kind == "text" or isinstance(kind, list) for column, kind in types.items()}
    table = pd.read_csv(
        path,
        header=0,
        names=list(types),
        dtype={column: "category" if is_text[column] else kind for column, kind in types.items()},
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    for column in filter(is_text.get, types):
        values = table[column].cat.rename_categories(undo_defuse)
        if types[column] == "text":
            table[column] = values.astype(object).where(values.notna(), "").astype(str)
        else:
            table[column] = values.cat.set_categories(types[column])
    return table
