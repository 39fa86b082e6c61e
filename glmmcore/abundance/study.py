"""The cells of a study, with the record of all that was done to them. Each step returns a new one."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmcore.abundance import store
from glmmcore.files import StrPath

# Bracketed, so that they cannot clash with a covariate called `sample` or `cells`.
DONOR, SAMPLE, LABEL, COUNT = "[donor]", "[sample]", "[cell type]", "[cells]"


def parent_column(column: str) -> str:
    """Where a column that defines a parent population is kept, apart from its use as a covariate."""
    return f"[among {column}]"


def batch_column(column: str) -> str:
    return f"[batch {column}]"


@dataclass(frozen=True)
class Covariate:
    """How a column enters the model."""

    column: str
    type: str
    varies_by: str  # "donor", "sample" or "cell"
    centre: float = 0.0
    scale: float = 1.0
    over: str = ""
    levels: list[str] = field(default_factory=list)  # the reference first
    label: str = ""

    @property
    def name(self) -> str:
        """For sentences and figures."""
        return self.label or self.column


@dataclass(frozen=True)
class Study:
    cells: pd.DataFrame  # distinct rows, each standing for COUNT cells
    names: dict[str, Any]  # the user's names of the donor, sample, cell_type and any batch columns
    files: list[dict[str, Any]] = field(default_factory=list)
    simulated: bool = False
    marker_based: bool = False
    donors: pd.DataFrame = field(default_factory=pd.DataFrame)
    exclusions: pd.DataFrame = field(default_factory=pd.DataFrame)
    lost_levels: dict[str, dict[str, str]] = field(default_factory=dict)  # column, value, why it has no cells
    covariates: list[Covariate] = field(default_factory=list)
    stages: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def batches(self) -> list[str]:
        return self.names.get("batch", [])

    def noting(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Self:
        return replace(self, notes=[*self.notes, *notes], warnings=[*self.warnings, *warnings])

    def save(self, folder: StrPath) -> None:
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        tables = {name: part for name, part in parts.items() if isinstance(part, pd.DataFrame)}
        record = {name: part for name, part in parts.items() if name not in tables}
        record["covariates"] = [asdict(covariate) for covariate in self.covariates]
        store.save(folder, {name: table for name, table in tables.items() if table.columns.size}, record)

    @classmethod
    def load(cls, folder: StrPath) -> Self:
        tables, record = store.load(folder)
        record["covariates"] = [Covariate(**covariate) for covariate in record["covariates"]]
        return cls(**tables, **record)


def unit_columns(cells: pd.DataFrame) -> list[str]:
    """The columns that identify a sample. Without `sample`, a donor is one."""
    return [DONOR, SAMPLE] if SAMPLE in cells else [DONOR]


def group_codes(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """For each row, the rank of its combination of these columns."""
    return table.groupby(columns, observed=True, dropna=False).ngroup().to_numpy()


def census(stage: str, cells: pd.DataFrame) -> dict[str, Any]:
    """A row of the cohort's flow chart."""
    units = cells.loc[cells[COUNT] > 0, unit_columns(cells)].drop_duplicates()
    return {
        "stage": stage,
        "donors": int(units[DONOR].nunique()),
        "samples": len(units.dropna()),
        "cells": int(cells[COUNT].sum()),
    }
