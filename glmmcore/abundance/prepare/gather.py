"""Reads files, or data in memory, into a study with the columns that the config needs."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.input_table import check_input_table, is_pseudobulk
from glmmcore.abundance.checks.severity import report_doubts
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.columns import NO_LABELS, donor_columns, name_column, sample_columns
from glmmcore.abundance.prepare.stand_in import SIMULATED
from glmmcore.abundance.study import COUNT, Doubt, Study
from glmmcore.errors import DataError
from glmmcore.reading.cells import read_cells
from glmmcore.reading.colours import read_colours
from glmmcore.reading.columns import Layout, find_columns, offered_columns
from glmmcore.reading.contents import column_names, input_has_column
from glmmcore.reading.reshape.donors import describe_by_sheet, join_donor_table, sheet_ids
from glmmcore.reading.reshape.names import as_group, combine_columns, split_names
from glmmcore.reading.reshape.tally import LIBRARY
from glmmcore.reading.sources import Source, resolve_inputs, resolve_table

PSEUDOBULK_NOTE = (
    "Each row of the input is taken to be a sum over one sample's cells of one type. Their numbers are not "
    "known, so abundance is not tested, and no sample is left out for having few. If a column holds those "
    "numbers, set `count` to it."
)


@dataclass(frozen=True)
class ColumnPlan:
    """Where each of the config's columns comes from. The sheet is the config's `donor_table`."""

    layout: Layout
    from_inputs: list[str]
    from_names: list[str]  # taken from the samples' names by `name_pattern`
    from_sheet: list[str]
    sheet: Source | None
    join_columns: list[str]  # the ids on which the sheet is joined


def sources_of(data: Any) -> list[Source]:
    """The sources for what `analyse` was given: data in memory, or anything that `input` takes."""
    if isinstance(data, pd.Series):  # as `value_counts` gives
        data = data.to_frame(data.name or "count")
    if isinstance(data, pd.DataFrame) or isinstance(getattr(data, "obs", None), pd.DataFrame):
        return [Source("The data", data=data)]
    if isinstance(data, str | os.PathLike | Mapping | list | tuple):
        return resolve_inputs(data)
    raise DataError(f"The data must be a path, an AnnData or a DataFrame, not {type(data).__name__}.")


def gather(sources: list[Source], settings: Config, marker_labels: Path | None = None) -> Study:
    """The study as it was read. `marker_labels` is the file of any labels that were made from markers."""
    study, _ = _gather(sources, settings, marker_labels, follows_cells=False)
    return study


def gather_with_rows(
    sources: list[Source], settings: Config, marker_labels: Path | None
) -> tuple[Study, np.ndarray]:
    """The study as it was read, and the row of it that each of the inputs' cells went to."""
    return _gather(sources, settings, marker_labels, follows_cells=True)


def plan_columns(sources: list[Source], settings: Config) -> ColumnPlan:
    """Where to find each column, from the headers alone. A column that a local input lacks is refused."""
    sources = _with_placeholder_label(sources, settings)
    donors = donor_columns(settings)
    samples = sample_columns(settings)
    needed = settings["columns"]
    pattern_groups = re.compile(settings["name_pattern"] or "").groupindex
    from_names = [name for name in needed if name in pattern_groups]
    donor = donors[0]
    sample = samples[0] if len(samples) == 1 and samples[0] not in from_names else None
    cell_types = settings["cell_types"] or ()
    layout = Layout(
        donor, sample, settings["cell_type"], settings["count"], cell_types, needed, [*donors, *samples]
    )

    from_markers = [settings["cell_type"]] if settings["markers"] is not None else []
    to_read = [
        name for name in [*needed, settings["count"]] if name not in (None, *from_markers, *from_names)
    ]
    headers = [
        (source, offered_columns(source, to_read, layout)) for source in sources if not source.is_remote
    ]

    def inputs_have(name: str) -> bool:
        return all(
            name in source.columns or input_has_column(source, header, name) for source, header in headers
        )

    sheet = _sheet_source(settings["donor_table"])
    sheet_header = []
    from_sheet = []
    join_columns = [*donors, *samples][:2]
    if sheet is not None:
        sheet_header = column_names(sheet, to_read)
        # An id that the inputs have is taken from them. One that they lack, such as each sample's donor, may
        # come from the sheet.
        input_ids = [name for name in (*donors, *samples) if inputs_have(name)] or [sample or donor]
        if sample is not None and not inputs_have(sample):
            input_ids.append(sample)
        never_from_sheet = (*input_ids, layout.cell_type, layout.count)
        from_sheet = [
            name
            for name in to_read
            if input_has_column(sheet, sheet_header, name) and name not in never_from_sheet
        ]
        join_columns = [name for name in dict.fromkeys(join_columns) if name not in from_sheet]

        # A sheet that has none of those ids may have one that lies inside the samples' names.
        ids_in_names = [
            name for name in sheet_header if as_group(name) in pattern_groups and name not in needed
        ]
        if ids_in_names and not any(input_has_column(sheet, sheet_header, name) for name in join_columns):
            join_columns = ids_in_names[:1]
            from_names.append(ids_in_names[0])
        sheet_ids(sheet, sheet_header, join_columns)  # only to refuse a sheet that cannot be joined

    for source, header in headers:
        required = [name for name in to_read if name not in from_sheet and name not in source.columns]
        find_columns(source, header, required, layout, sheet_header)  # only to refuse one that is absent
    from_inputs = [name for name in needed if name not in (*from_names, *from_sheet)]
    return ColumnPlan(layout, from_inputs, from_names, from_sheet, sheet, join_columns)


def _gather(
    sources: list[Source], settings: Config, marker_labels: Path | None, follows_cells: bool
) -> tuple[Study, np.ndarray]:
    """The study with its input checked and, if it follows the cells, the row of each."""
    plan = plan_columns(sources, settings)
    sources = _with_placeholder_label(sources, settings)
    labels = None if marker_labels is None else (settings["cell_type"], marker_labels)
    cells = read_cells(sources, plan.from_inputs, replace(plan.layout, follows_cells=follows_cells), labels)
    if plan.from_names:
        cells = split_names(cells, str(name_column(settings)), settings["name_pattern"], plan.from_names)
    if plan.sheet is not None:
        if plan.from_sheet:
            is_by_donor = plan.layout.donor in plan.join_columns
            cells = join_donor_table(cells, plan.sheet, plan.join_columns, plan.from_sheet, is_by_donor)
        cells = describe_by_sheet(cells, plan.sheet, plan.join_columns)

    table, names = _with_combined_ids(cells.table.assign(**{COUNT: cells.counts}), settings)
    names["cell_type"] = settings["cell_type"]
    optional_names = {
        "count": settings["count"],
        "cell_types": list(cells.cell_types),
        "name_pattern": settings["name_pattern"],
    }
    names |= {key: value for key, value in optional_names.items() if value}
    colours, colour_notes = read_colours(sources if labels is None else [], settings["cell_type"])
    study = Study(
        cells=table,
        names=names,
        files=[{key: value for key, value in file.items() if key != "columns"} for file in cells.files],
        simulated=any(map(_declares_simulation, sources, cells.files)),
        marker_based=labels is not None,
        notes=[*cells.notes, *colour_notes],
        warnings=list(cells.warnings),
        libraries=cells.libraries.rename_axis(LIBRARY).reset_index(),
        colours=colours,
    )

    study = report_doubts(study, _check_sheet_is_used(plan))
    if settings.get("may_be_sums") and is_pseudobulk(study, sources, plan.layout):
        study = replace(study, has_cell_counts=False, has_total=False).with_messages([PSEUDOBULK_NOTE])
    elif study.has_labels:
        study = report_doubts(study, check_input_table(study, sources, plan.layout))
    return study, cells.rows


def _with_combined_ids(table: pd.DataFrame, settings: Config) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table with one column for the donor and one for any sample, and their entries of `Study.names`.

    Where the config lists several columns for a role, they are combined into a new one.
    """
    names: dict[str, Any] = {}
    for role, id_columns in (("donor", donor_columns(settings)), ("sample", sample_columns(settings))):
        names[role] = " and ".join(id_columns) or None
        if len(id_columns) > 1:
            table = table.assign(**{names[role]: combine_columns(table[id_columns])})
            names[f"{role}_columns"] = id_columns
    return table, names


def _with_placeholder_label(sources: list[Source], settings: Config) -> list[Source]:
    """The sources, with one label for all their cells if the config names no cell types."""
    if settings["cell_type"] != NO_LABELS:
        return sources
    return [replace(source, columns={**source.columns, NO_LABELS: "cells"}) for source in sources]


def _sheet_source(donor_table: Any) -> Source | None:
    if isinstance(donor_table, pd.DataFrame):
        return Source("donor_table", data=donor_table)
    return None if donor_table is None else resolve_table(donor_table)


def _check_sheet_is_used(plan: ColumnPlan) -> list[Doubt]:
    if plan.sheet is None or plan.from_sheet:
        return []
    evidence = "`donor_table` has none of the columns that the config names, and was not used."
    return [Doubt(kinds.UNUSED_DONOR_TABLE, "", evidence, "")]


def _declares_simulation(source: Source, file: dict[str, Any]) -> bool:
    """Whether the source is an AnnData whose `uns` says that its labels are simulated."""
    if source.data is not None:
        return not isinstance(source.data, pd.DataFrame) and SIMULATED in source.data.uns
    if source.is_remote or file["format"] != "h5ad":
        return False
    from glmmcore.reading.annotated.stores import open_store

    with open_store(source) as store:
        return SIMULATED in store.members("uns")
