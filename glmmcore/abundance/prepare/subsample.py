"""Keeps at most `max_cells` cells of each donor, drawn without replacement."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import MAX_CELLS_TO_SUBSAMPLE
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.study import COUNT, DONOR, OVERLAP, Study, flow_chart_row
from glmmcore.errors import DataError

# The columns of the table that shows how the estimates vary with the subsample's seed.
SPREAD_COLUMNS = ["outcome", "term", "seeds", "mean", "sd", "lowest", "highest", "all_cells", "se_all_cells"]


class Subsampler:
    """Draws subsamples. A donor's draw depends on the seed, its name and its cells, and on nothing else."""

    def __init__(self, cells: pd.DataFrame, max_cells: int) -> None:
        if OVERLAP in cells:
            raise DataError("Cells cannot be drawn from gates that overlap. Remove `subsample`.")
        self.counts = cells[COUNT].to_numpy()
        self.max_cells = max_cells
        # For each donor with too many cells: a seed made from its name, and its rows.
        self.large_donors: list[tuple[int, np.ndarray]] = []
        order = _canonical_order(cells)
        for donor, positions in cells.iloc[order].groupby(DONOR, observed=True).indices.items():
            rows = order[positions]
            n_cells = self.counts[rows].sum()
            if n_cells > MAX_CELLS_TO_SUBSAMPLE:
                raise DataError(
                    f"Donor {donor!r} has {n_cells:,} cells, too many to draw from. Remove `subsample`."
                )
            if n_cells > max_cells:
                donor_seed = int.from_bytes(hashlib.sha256(donor.encode()).digest()[:16])
                self.large_donors.append((donor_seed, rows))

    def draw(self, seed: int) -> np.ndarray:
        """The number of cells that each row keeps."""
        counts = self.counts.copy()
        for donor_seed, rows in self.large_donors:
            generator = np.random.default_rng([donor_seed, seed])
            counts[rows] = generator.multivariate_hypergeometric(self.counts[rows], self.max_cells)
        return counts


def _canonical_order(cells: pd.DataFrame) -> np.ndarray:
    """The order that sorts the rows by their values.

    A donor's rows then have the same order whatever the other donors and the reference levels are.
    """
    roles_first = sorted(cells.columns.drop(COUNT), key=lambda name: (not name.startswith("["), name))
    return np.lexsort([_sort_key(cells[name]) for name in reversed(roles_first)])


def _sort_key(column: pd.Series) -> np.ndarray:
    """Numbers that sort as the values themselves do, whatever the order of the categories."""
    if is_text(column):
        column = column.cat.reorder_categories(sorted(column.cat.categories)).cat.codes
    return column.to_numpy()


def subsample(study: Study, settings: Config) -> Study:
    """The study with at most `max_cells` cells of each donor, if the config sets that."""
    if settings["max_cells"] is None:
        return study
    counts = Subsampler(study.cells, settings["max_cells"]).draw(settings["seed"])
    cells = study.cells.assign(**{COUNT: counts})[counts > 0].reset_index(drop=True)
    cells_by_donor = cells.groupby(DONOR, observed=True)[COUNT].sum().to_dict()
    donors = study.donors.assign(cells_used=[cells_by_donor.get(donor, 0) for donor in study.donors["donor"]])
    stage = flow_chart_row(f"At most {settings['max_cells']:,} cells a donor", cells)
    return replace(study, cells=cells, donors=donors, stages=[*study.stages, stage])
