"""A `Study`: its cells, and the record of all that was done to them. Each step returns a new one."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmcore.abundance import store
from glmmcore.abundance.config.columns import NO_LABELS
from glmmcore.files import StrPath
from glmmcore.reading.text.spelling import in_words

# Columns of `Study.cells`. The brackets keep them from clashing with a covariate called `sample` or `cells`.
DONOR = "[donor]"
SAMPLE = "[sample]"
LABEL = "[cell type]"
COUNT = "[cells]"  # the number of cells that the row stands for
OVERLAP = "[overlapping cells]"  # the cells of a gate that other rows hold too, and so are in no total
ROW = "[row]"  # the row's number as it was read, by which single cells are followed through the steps


def parent_column(column: str) -> str:
    """The name in `Study.cells` of a column that defines a parent population. It may be a covariate too."""
    return f"[among {column}]"


def batch_column(column: str) -> str:
    """The name in `Study.cells` of a batch column."""
    return f"[batch {column}]"


@dataclass(frozen=True)
class Covariate:
    """How a column enters the model, and how it is shown."""

    column: str
    type: str  # "categorical", "numeric", "standardised", "trend" or "curve"
    varies_by: str  # "donor", "sample" or "cell"
    centre: float = 0.0  # the model sees (value − centre) / scale
    scale: float = 1.0
    over: str = ""  # "donors" or "cells": what counted equally in the centre and the scale
    levels: list[str] = field(default_factory=list)  # the reference first; none for a number
    label: str = ""
    unit: str = ""
    # The steps of a trend, or the levels in figures if their order differs from the model's.
    order: list[str] = field(default_factory=list)
    colours: dict[str, str] = field(default_factory=dict)  # by level
    knots: list[float] = field(default_factory=list)  # of a curve, in the units that the model sees
    pairs: list[list[str]] = field(default_factory=list)  # to compare; none means each with the reference

    @property
    def name(self) -> str:
        """What sentences and figures call it."""
        return self.label or in_words(self.column)

    @property
    def shown_levels(self) -> list[str]:
        """The levels in the order of the figures. A number has none."""
        if not self.levels:
            return []
        return self.order or self.levels

    @property
    def is_trend(self) -> bool:
        """Whether it is a number that counts the steps of `order` from 0."""
        return self.type == "trend"

    def in_users_terms(self, cells: pd.DataFrame) -> pd.Series:
        """Its column of the cells, as levels or as numbers in the user's own units."""
        values = cells[self.column]
        if self.is_trend:
            return pd.Series(pd.Categorical.from_codes(values.round().astype(int), self.order), values.index)
        if self.levels:
            return values
        # Twelve digits hide the rounding error of standardising and undoing it.
        return (self.centre + self.scale * values).map(lambda value: float(f"{value:.12g}"))


@dataclass(frozen=True)
class Gate:
    """A node of the tree of gates, or of lineages."""

    name: str  # short, for tables and figures
    parent: str | None  # the parent's key in the tree
    labels: list[str]  # that together hold its cells


@dataclass(frozen=True)
class Doubt:
    """What a check of the study found. People read the text, and `init` acts on the other fields.

    `checks/severity.py` decides whether it stops the run, gives a warning, or is only noted.
    """

    kind: str  # one of `checks/kinds.py`
    column: str  # the column or cell type in question, if there is one
    evidence: str  # what the data show
    advice: str  # why that matters, and what to do
    values: list[str] = field(default_factory=list)  # the ids, levels or cell types in question
    is_sure: bool = False  # whether adding up all the types would surely count some cells twice
    parents: dict[str, str] = field(default_factory=dict)  # the config's `parents` that would fix it

    @property
    def text(self) -> str:
        return f"{self.evidence} {self.advice}" if self.advice else self.evidence


@dataclass(frozen=True)
class Study:
    """The cells at some step of their preparation, with what the report must say about them."""

    cells: pd.DataFrame  # distinct rows, each standing for COUNT cells
    names: dict[str, Any]  # the user's names of the donor, sample, cell_type and any other such columns
    files: list[dict[str, Any]] = field(default_factory=list)  # a description of each input
    simulated: bool = False  # whether an input declares its labels to be simulated
    marker_based: bool = False  # whether glmmcore labelled the cells by their markers
    donors: pd.DataFrame = field(default_factory=pd.DataFrame)  # each one, kept or not, and its cells
    exclusions: pd.DataFrame = field(default_factory=pd.DataFrame)  # the cells left out, by sample and reason
    # By column and then by value: why no cell with that value is left.
    lost_levels: dict[str, dict[str, str]] = field(default_factory=dict)
    covariates: list[Covariate] = field(default_factory=list)
    stages: list[dict[str, Any]] = field(default_factory=list)  # the rows of the cohort's flow chart
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # The inputs' columns that have no role, for the checks of the design. `select_cohort` then empties it.
    libraries: pd.DataFrame = field(default_factory=pd.DataFrame)
    # Those of `checks/design.py`, which `init` acts on. Of any other doubt, only the text is kept.
    doubts: list[Doubt] = field(default_factory=list)
    gates: dict[str, Gate] = field(default_factory=dict)
    has_total: bool = True  # false where gates overlap and none holds the rest, or cells are not counted
    lineages: dict[str, Gate] = field(default_factory=dict)  # with the types as their leaves
    question: list[str] = field(default_factory=list)  # the covariates of interest; none means all
    by: str = ""  # the covariate whose levels are the subgroups
    colours: dict[str, str] = field(default_factory=dict)  # of the labels, where the inputs gave them any
    unused: pd.DataFrame = field(default_factory=pd.DataFrame)  # each sample's columns that have no role
    has_cell_counts: bool = True  # false for pseudobulk rows, each of an unknown number of cells

    @property
    def has_labels(self) -> bool:
        return self.names["cell_type"] != NO_LABELS

    @property
    def tree(self) -> dict[str, Gate]:
        return self.gates or self.lineages

    @property
    def question_covariates(self) -> list[Covariate]:
        """The covariates of the question, in its order."""
        by_column = {covariate.column: covariate for covariate in self.covariates}
        return [by_column[column] for column in self.question or by_column]

    @property
    def batches(self) -> list[str]:
        return self.names.get("batch", [])

    def columns(self, role: str) -> list[str]:
        """The columns that identify the "donor" or the "sample", as the config lists them."""
        if several := self.names.get(f"{role}_columns"):
            return several
        return [self.names[role]] if self.names[role] else []

    def with_messages(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Self:
        """The study with these notes and warnings after those that it has."""
        return replace(self, notes=[*self.notes, *notes], warnings=[*self.warnings, *warnings])

    def save(self, folder: StrPath) -> None:
        """Write each table that has columns as a CSV file, and the other fields as record.json."""
        contents = {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}
        tables = {name: value for name, value in contents.items() if isinstance(value, pd.DataFrame)}
        record = {name: value for name, value in contents.items() if name not in tables}
        record["covariates"] = [asdict(covariate) for covariate in self.covariates]
        record["doubts"] = [asdict(doubt) for doubt in self.doubts]
        for tree in ("gates", "lineages"):
            record[tree] = {name: asdict(gate) for name, gate in record[tree].items()}
        store.save(folder, {name: table for name, table in tables.items() if table.columns.size}, record)

    @classmethod
    def load(cls, folder: StrPath) -> Self:
        """The study that `save` wrote. A field that an older release did not write gets its default."""
        tables, record = store.load(folder)
        record["covariates"] = [Covariate(**covariate) for covariate in record["covariates"]]
        record["doubts"] = [Doubt(**doubt) for doubt in record.get("doubts", [])]
        for tree in ("gates", "lineages"):
            record[tree] = {name: Gate(**gate) for name, gate in record.get(tree, {}).items()}
        return cls(**tables, **record)


def unit_columns(cells: pd.DataFrame) -> list[str]:
    """The columns that identify a sample. Without `sample`, each donor is one sample."""
    return [DONOR, SAMPLE] if SAMPLE in cells else [DONOR]


def tested_counts(cells: pd.DataFrame) -> np.ndarray:
    """Each row's number of cells, including those of a gate that overlaps others."""
    return (cells[COUNT] + cells.get(OVERLAP, 0)).to_numpy()


def group_codes(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """For each row, the number of its combination of these columns, from 0 and in sorted order."""
    return table.groupby(columns, observed=True, dropna=False).ngroup().to_numpy()


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The position of the first row of each group, in the order of the groups' codes."""
    return np.unique(codes, return_index=True)[1]


def flow_chart_row(stage: str, cells: pd.DataFrame) -> dict[str, Any]:
    """The numbers of donors, samples and cells that are left at one stage of the preparation."""
    samples = cells.loc[cells[COUNT] > 0, unit_columns(cells)].drop_duplicates()
    return {
        "stage": stage,
        "donors": int(samples[DONOR].nunique()),
        "samples": len(samples.dropna()),
        "cells": int(cells[COUNT].sum()),
    }


def standardising_weights(cells: pd.DataFrame, over: str, max_cells: int | None) -> np.ndarray:
    """Each row's weight in the mean and standard deviation of a covariate.

    If `over` is "cells", each cell counts once that a subsample of `max_cells` a donor is expected to keep.
    Otherwise each donor counts once, and their samples count equally.
    """
    counts = cells[COUNT].to_numpy(dtype=float)
    donors = group_codes(cells, [DONOR])
    if over == "cells":
        # A row's expected size in the subsample, so that the scale does not depend on the seed.
        fraction_drawn = np.minimum(1, (max_cells or np.inf) / np.bincount(donors, counts))
        return counts * fraction_drawn[donors]
    samples = group_codes(cells, unit_columns(cells))
    share_of_sample = counts / np.bincount(samples, counts)[samples]
    return share_of_sample / np.bincount(donors, share_of_sample)[donors]


def centre_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation, with the weights as frequencies."""
    centre = float(np.average(values, weights=weights))
    variance = np.sum(weights * (values - centre) ** 2) / (weights.sum() - 1)
    return centre, float(np.sqrt(variance))
