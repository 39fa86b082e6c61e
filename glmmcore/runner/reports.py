"""Headings and checks for Snakemake's own report, which takes its captions and settings from the config."""

import os
import zipfile
from pathlib import Path
from typing import Any

from glmmcore.errors import DataError

_TITLE = b"<title>Snakemake Report</title>"  # by which an earlier report is known
_CATEGORIES = {
    "figures/outcomes": "Each outcome",
    "figures/neighbourhoods": "Neighbourhoods",
    "figures/genes": "Genes",
    "simulation/figures": "Simulation",
}


def category(wildcards: Any) -> str:
    """The heading under which the report lists a folder's figures."""
    return _CATEGORIES.get(wildcards.folder, "Figures")


def refuse_stale(results: Path, rule: str) -> None:
    """Raise the error for a report that was asked of results which this config did not make."""
    raise DataError(
        f"The results of {rule} in {results} were not made by this config, these inputs and this version, so "
        "the report would describe another run. Give the config that made them, as in `glmmcore run "
        "study.yaml --report report.zip`, or run the workflow first."
    )


def check_destination(path: Path) -> None:
    """Refuse to write the report over anything but an earlier one."""
    if os.path.lexists(path) and not _is_report(path):
        raise DataError(f"{path} exists, and is not a report of Snakemake's. Give --report another name.")


def _is_report(path: Path) -> bool:
    """Whether the file is a report of Snakemake's, as one page or as a zip archive."""
    if not path.is_file():
        return False
    if not zipfile.is_zipfile(path):
        with path.open("rb") as page:
            return _TITLE in page.read(2**16)
    with zipfile.ZipFile(path) as archive:
        pages = [name for name in archive.namelist() if name.partition("/")[2] == "report.html"]
        return any(_TITLE in archive.read(name) for name in pages)
