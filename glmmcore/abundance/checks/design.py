"""Runs the checks of the design, on the cells that the cohort keeps. docs/checks.md describes each."""

import pandas as pd

from glmmcore.abundance.checks import ids, kinds
from glmmcore.abundance.checks.cell_types import check_cell_types, check_statistics
from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.checks.panels import check_panels
from glmmcore.abundance.checks.unused import check_unused_columns
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import Doubt, Study


def check_design(
    study: Study,
    rows: pd.DataFrame,
    libraries: Libraries,
    lost_donors: dict[str, list[str]],
    settings: Config,
) -> list[Doubt]:
    """Every doubt about the design, in the order in which the user should read them.

    `rows` are the kept rows of the cells, as they were read. `lost_donors` has, for each covariate and
    batch, the donors in none of whose cells it is known.
    """
    panel_doubts = [] if study.gates else check_panels(libraries, settings)
    for doubt in panel_doubts:  # a panel explains nearly everything, and would hide what other columns do
        libraries = libraries.adjusting_for(doubt.column)

    doubts = check_statistics(study) + panel_doubts
    is_table_of_counts = "count" in study.names or "cell_types" in study.names
    if is_table_of_counts and not study.gates:
        doubts += check_cell_types(study, libraries)
    doubts += ids.check_unassigned_ids(study, rows, settings)
    doubts += ids.check_reused_ids(study, libraries, rows, settings)
    doubts += ids.check_empty_donors(study)
    doubts += ids.check_columns_of_types(study, rows, settings)
    for doubt in check_unused_columns(study, libraries):
        # Without a total, what a column does to the shares cannot be put in numbers.
        if study.has_total or doubt.kind == kinds.CLUSTERED_DONORS:
            doubts.append(doubt)
    return doubts + ids.check_lost_donors(study, lost_donors, settings)
