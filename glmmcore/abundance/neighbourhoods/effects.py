"""Each neighbourhood's share, by the test that a cell type's has."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glmmcore.abundance.neighbourhoods.patches import Patches
from glmmcore.abundance.testing.compare import Pooling, compare, typical_effect
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.fits import of_outcomes
from glmmcore.abundance.testing.levels import every_difference
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.results import Results
from glmmcore.many.interface import Counts

PRECISION = 1e-3  # of a fit, in standard errors


class NeighbourhoodCounts:
    """They stand in for `Counts`. Only a block of neighbourhoods at a time is counted and held."""

    def __init__(self, patches: Patches, rows: np.ndarray, row_count: int) -> None:
        """`rows` has each cell's row of the design."""
        self._members = patches.members
        shape = len(patches.centres), row_count
        self._of_patches = sparse.csr_array((np.ones(rows.size), (patches.of_cells, rows)), shape=shape)
        self._totals = np.bincount(rows, minlength=row_count).astype(float)

    @property
    def size(self) -> int:
        return self._members.shape[0]

    def of(self, outcomes: np.ndarray) -> Counts:
        events = (self._members[outcomes] @ self._of_patches).toarray()
        return Counts(events, np.tile(self._totals, (len(events), 1)))


def compare_neighbourhoods(
    model: Model, patches: Patches, rows: np.ndarray, comparisons: Sequence[Comparison], processes: int
) -> Results:
    """Those of one size are alike enough to borrow from each other. All sizes are adjusted together."""
    counts = NeighbourhoodCounts(patches, rows, model.rows.size)
    pooling = Pooling(patches.by_size, [np.arange(counts.size)], patches.weights)
    return compare(model.asking(precision=PRECISION), counts, comparisons, pooling, processes)


def local_effects(model: Model, patches: Patches, results: Results, comparison: Comparison) -> np.ndarray:
    """Neighbourhood × contrast: each one's effect less the typical one of its size, finite wherever tested.

    A curve has the differences between every two of its knots, so that its shape is kept.
    """
    estimate = results.estimate(comparison)
    effects = estimate.values.copy()
    for members in patches.by_size if comparison.is_change else ():
        effects[members] -= typical_effect(of_outcomes(estimate, members))
    if not comparison.is_curve:
        return effects
    knots = every_difference([side.covariate for side in comparison.sides])
    tested, wanted = (
        ContrastMatrix(model.regressors, rows).averaged_over() for rows in (comparison.contrasts, knots)
    )
    return effects @ np.linalg.lstsq(tested.T, wanted.T)[0]
