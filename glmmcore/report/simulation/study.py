"""Writes the tables, the figures and the page of a finished simulation study."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from glmmcore.files import StrPath, write_csv
from glmmcore.report.page.render import write_page
from glmmcore.report.simulation import tables
from glmmcore.report.simulation.figures import write_figures
from glmmcore.simulation.coverage import overview, summarise
from glmmcore.simulation.paper import compare_with_paper

log = logging.getLogger(__name__)


def write_study(study: Mapping[str, Any], batches: Sequence[StrPath], folder: Path) -> None:
    """Write the tables, figures and report.html into `folder`. `batches` are the files of replicates."""
    summary = summarise(study, batches)
    calibration = overview(summary.coverage)
    entries = compare_with_paper(summary.coverage)
    in_paper = entries[entries["agrees"].notna()]
    disagreeing = in_paper[~in_paper["agrees"].astype(bool)]

    tables.write_tables(entries, folder / "tables")
    for name, table in {**summary._asdict(), "overview": calibration, "disagreements": disagreeing}.items():
        write_csv(folder / "tables" / f"{name}.csv", table, "%.6g")
    write_figures(summary, folder / "figures")

    # Every fit has each parameter, so the rows of any one parameter count each fit once.
    fits = summary.estimates[summary.estimates["parameter"] == "between"]
    if failed := fits["failed"].sum():
        log.warning(
            "%d of %d fits failed. The report lists their settings.", failed, fits["replicates"].sum()
        )
    paper_layouts = [
        (name, tables.title(table), list(tables.table_rows(table)))
        for name, table in tables.by_table(entries)
    ]
    write_page(
        folder / "report.html",
        Path(__file__).with_name("simulation.html"),
        study=study,
        config=yaml.safe_dump({"simulation": dict(study)}, sort_keys=False, default_flow_style=None),
        fits=fits,
        calibration=calibration,
        comparable=in_paper[in_paper["known_mismatch"].isna()],
        known_mismatches=in_paper[in_paper["known_mismatch"].notna()],
        disagreeing=disagreeing.fillna({"known_mismatch": ""}),
        tables=paper_layouts,
        designs=_user_designs(summary.coverage),
        figures=folder / "figures",
    )


def _user_designs(coverage: pd.DataFrame) -> list[tuple[str, str, pd.DataFrame]]:
    """For each design that is not the paper's: its name, its title, and its `calibrated` coverage.

    The coverage has a row for each g and m_L, and a column for each parameter.
    """
    designs = []
    for name, table in tables.by_table(coverage.query("se == 'calibrated'")):
        if name.startswith("D"):
            by_size = table.pivot(index=["g", "m_L"], columns="parameter", values="coverage")
            designs.append((name, tables.title(table), by_size[table["parameter"].unique()]))
    return designs
