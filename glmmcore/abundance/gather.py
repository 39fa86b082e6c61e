"""From files, or from data in memory, to a study with the columns that the config needs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.reading.cells import Cells, cells_from_frame, read_cells
from glmmcore.abundance.reading.columns import check_columns
from glmmcore.abundance.reading.donors import join_donor_table
from glmmcore.abundance.reading.sources import Source
from glmmcore.abundance.reading.stores import open_store
from glmmcore.abundance.stand_in import SIMULATED
from glmmcore.abundance.study import COUNT, Study
from glmmcore.errors import DataError


def from_files(sources: list[Source], settings: Config, marker_labels: Path | None = None) -> Study:
    own, supplied = _split_columns(settings)
    labels = None if marker_labels is None else (settings["cell_type"], marker_labels)
    cells = read_cells(sources, own, settings["count"], labels)
    study = _study(cells, settings, supplied)
    simulated = any(
        _declares_simulation(source, file) for source, file in zip(sources, cells.files, strict=True)
    )
    return replace(study, simulated=simulated, marker_based=labels is not None)


def from_memory(data: Any, settings: Config) -> Study:
    frame = data if isinstance(data, pd.DataFrame) else getattr(data, "obs", None)
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The data must be an AnnData or a DataFrame, not {type(data).__name__}. "
            'Read a file with anndata.read_h5ad(path, backed="r") or pandas.read_csv(path).'
        )
    own, supplied = _split_columns(settings)
    study = _study(cells_from_frame(frame, own, settings["count"]), settings, supplied)
    return replace(study, simulated=data is not frame and SIMULATED in data.uns)


def _split_columns(settings: Config) -> tuple[list[str], list[str]]:
    """The columns to read from the cells, and those that the donor table supplies."""
    table = settings["donor_table"]
    roles = [settings["donor"], settings["sample"], settings["cell_type"]]
    others = [name for name in settings["columns"] if name not in roles]
    if isinstance(table, pd.DataFrame):
        supplied = [name for name in others if name in table]
    else:
        supplied = check_columns([], others, table, settings["donor"])
    return [name for name in settings["columns"] if name not in supplied], supplied


def _study(cells: Cells, settings: Config, supplied: list[str]) -> Study:
    warnings = []
    if supplied:
        cells = join_donor_table(
            cells, settings["donor_table"], settings["donor"], supplied, settings["sample"]
        )
    elif settings["donor_table"] is not None:
        warnings.append("`donor_table` has none of the columns that the config names, and was not used.")
    return Study(
        cells=cells.table.assign(**{COUNT: cells.counts}),
        names={role: settings[role] for role in ("donor", "sample", "cell_type")},
        files=[{key: value for key, value in file.items() if key != "columns"} for file in cells.files],
        notes=list(cells.notes),
        warnings=[*cells.warnings, *warnings],
    )


def _declares_simulation(source: Source, file: dict[str, Any]) -> bool:
    if source.is_remote or file["format"] != "h5ad":
        return False
    with open_store(source) as store:
        return SIMULATED in store.members("uns")
