"""Prepares a study while following each of the inputs' cells to its row, for neighbourhoods and genes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from glmmcore.abundance.config import Config, settings
from glmmcore.abundance.prepare.cohort import select_cohort
from glmmcore.abundance.prepare.covariates import code_covariates
from glmmcore.abundance.prepare.gather import gather_with_rows
from glmmcore.abundance.study import ROW, Study
from glmmcore.reading.sources import Source


def follow_cells(sources: list[Source], config: Config, labels: Path | None) -> tuple[Study, np.ndarray]:
    """The cohort without any subsample; and each input cell's row of it, or -1 if the cell was left out.

    The cohort's covariates are coded. `labels` is the file of any labels that were made from markers.
    """
    study, gathered_row_of_cell = gather_with_rows(sources, settings.for_reading(config), labels)
    n_gathered = len(study.cells)
    study = replace(study, cells=study.cells.assign(**{ROW: np.arange(n_gathered)}))
    study = select_cohort(study, settings.for_cohort(config))
    study = code_covariates(study, settings.for_covariates(config))
    final_row = np.full(n_gathered, -1)
    final_row[study.cells[ROW]] = np.arange(len(study.cells))
    return study, final_row[gathered_row_of_cell]
