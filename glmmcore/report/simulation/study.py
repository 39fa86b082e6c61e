"""Everything that is written from a finished simulation study."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from glmmcore.files import StrPath, write_csv
from glmmcore.report.page.render import write_page
from glmmcore.report.simulation import tables
from glmmcore.report.simulation.figures import write_figures
from glmmcore.simulation.coverage import overview, summarise
from glmmcore.simulation.paper import beside_print

log = logging.getLogger(__name__)


def write_study(study: Mapping[str, Any], batches: Sequence[StrPath], folder: Path) -> None:
    summary = summarise(study, batches)
    cells, calibration = beside_print(summary.coverage), overview(summary.coverage)
    compared = cells[cells["agrees"].notna()]
    disagreeing = compared[~compared["agrees"].astype(bool)]
    tables.write_tables(cells, folder / "tables")
    for name, table in {**summary._asdict(), "overview": calibration, "disagreements": disagreeing}.items():
        write_csv(folder / "tables" / f"{name}.csv", table, "%.6g")
    write_figures(summary, folder / "figures")
    fits = summary.estimates[summary.estimates["parameter"] == "between"]
    if failed := fits["failed"].sum():
        log.warning(
            "%d of %d fits failed. The report lists their settings.", failed, fits["replicates"].sum()
        )
    write_page(
        folder / "report.html",
        Path(__file__).with_name("simulation.html"),
        study=study,
        config=yaml.safe_dump({"simulation": dict(study)}, sort_keys=False, default_flow_style=None),
        fits=fits,
        calibration=calibration,
        unmarked=compared[compared["known_mismatch"].isna()],
        marked=compared[compared["known_mismatch"].notna()],
        disagreeing=disagreeing.fillna({"known_mismatch": ""}),
        tables=[
            (name, tables.title(table), list(tables.table_rows(table)))
            for name, table in tables.by_table(cells)
        ],
        designs=[
            (
                name,
                tables.title(table),
                table.pivot(index=["g", "m_L"], columns="parameter", values="coverage")[
                    table["parameter"].unique()
                ],
            )
            for name, table in tables.by_table(summary.coverage.query("se == 'calibrated'"))
            if name.startswith("D")
        ],
        figures=folder / "figures",
    )
