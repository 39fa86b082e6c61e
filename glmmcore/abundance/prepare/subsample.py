"""Keeping at most so many cells of each donor, drawn without replacement."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import MAX_CELLS_TO_SUBSAMPLE
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import COUNT, DONOR, OVERLAP, Study, census
from glmmcore.errors import DataError

SPREAD_COLUMNS = ["outcome", "term", "seeds", "mean", "sd", "lowest", "highest", "all_cells", "se_all_cells"]


class Subsampler:
    """A donor's draw depends on the seed, its name and its own cells, and on nothing else."""

    def __init__(self, cells: pd.DataFrame, max_cells: int) -> None:
        if OVERLAP in cells:
            raise DataError("Cells cannot be drawn from gates that overlap. Remove `subsample`.")
        self.counts, self.max_cells = cells[COUNT].to_numpy(), max_cells
        # Sorted by the values themselves, so that neither other donors nor a reference level move a row.
        names = sorted(cells.columns.drop(COUNT), key=lambda name: (not name.startswith("["), name))
        order = np.lexsort([_sortable(cells[name]) for name in reversed(names)])
        self.large_donors = []
        for donor, positions in cells.iloc[order].groupby(DONOR, observed=True).indices.items():
            rows = order[positions]
            total = self.counts[rows].sum()
            if total > MAX_CELLS_TO_SUBSAMPLE:
                raise DataError(
                    f"Donor {donor!r} has {total:,} cells, too many to draw from. Remove `subsample`."
                )
            if total > max_cells:
                self.large_donors.append((int.from_bytes(hashlib.sha256(donor.encode()).digest()[:16]), rows))

    def draw(self, seed: int) -> np.ndarray:
        """The cells kept in each row."""
        counts = self.counts.copy()
        for name, rows in self.large_donors:
            generator = np.random.default_rng([name, seed])
            counts[rows] = generator.multivariate_hypergeometric(self.counts[rows], self.max_cells)
        return counts


def _sortable(column: pd.Series) -> np.ndarray:
    if is_text(column):
        column = column.cat.reorder_categories(sorted(column.cat.categories)).cat.codes
    return column.to_numpy()


def subsample(study: Study, settings: Config) -> Study:
    if settings["max_cells"] is None:
        return study
    counts = Subsampler(study.cells, settings["max_cells"]).draw(settings["seed"])
    cells = study.cells.assign(**{COUNT: counts})[counts > 0].reset_index(drop=True)
    used = cells.groupby(DONOR, observed=True)[COUNT].sum().to_dict()
    donors = study.donors.assign(cells_used=[used.get(donor, 0) for donor in study.donors["donor"]])
    stage = census(f"At most {settings['max_cells']:,} cells a donor", cells)
    return replace(study, cells=cells, donors=donors, stages=[*study.stages, stage])
