"""Every column that could group cells, for a first look at files whose roles are not yet known."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from glmmcore.abundance.reading.formats import is_anndata
from glmmcore.abundance.reading.obs import read_column
from glmmcore.abundance.reading.sources import Source
from glmmcore.abundance.reading.stores import open_store
from glmmcore.abundance.reading.tables import read_table
from glmmcore.abundance.reading.values import Column, ColumnBuilder, TooManyValues, whole_numbers_alike
from glmmcore.errors import DataError


@dataclass(frozen=True)
class Survey:
    columns: pd.DataFrame  # a row for each row of the files; barcodes and measurements are left out
    is_table: bool
    has_expression: bool


def survey(sources: Sequence[Source]) -> Survey:
    """The columns that all the files have."""
    files, expression = zip(*map(_read, sources), strict=True)
    columns = {}
    for name in files[0]:
        if all(name in file for file in files):
            with suppress(TooManyValues):
                builder = ColumnBuilder(name)
                for file in files:
                    builder.add(file[name])
                columns[name] = whole_numbers_alike(builder.finish())
    frame = pd.DataFrame(_groups(columns), copy=False)
    if frame.empty:
        raise DataError(f"{sources[0].name} has no cells, or no column that groups them.")
    return Survey(frame, not any(map(is_anndata, sources)), all(expression))


def _read(source: Source) -> tuple[dict[str, Column], bool]:
    if not is_anndata(source):
        table = read_table(source)
        return _groups({name: column.values for name, column in table.frame.items()}), False
    columns: dict[str, Column] = {}
    with open_store(source) as store:
        obs = store.part("obs")
        for name in obs.names:
            with suppress(TooManyValues):
                columns |= _groups({name: read_column(obs, name)})
        return columns, "X" in store.root and not source.is_remote


def _groups(columns: dict[str, Column]) -> dict[str, Column]:
    return {name: column for name, column in columns.items() if isinstance(column, pd.Categorical)}
