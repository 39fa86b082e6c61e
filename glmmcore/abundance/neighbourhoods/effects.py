"""Tests the share of cells in each neighbourhood, by the same test as a cell type's share."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glmmcore.abundance.neighbourhoods.patches import Patches
from glmmcore.abundance.testing.compare import Pooling, compare, typical_effect
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.fits import select_outcomes
from glmmcore.abundance.testing.levels import pairwise_contrasts
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.results import Results
from glmmcore.many.interface import Counts

# The tolerance of each fit, in standard errors. A rule of thumb: it is negligible, and saves steps.
FIT_TOLERANCE = 1e-3


class NeighbourhoodCounts:
    """Neighbourhoods as the outcomes of a model. To save memory, only one block is counted at a time."""

    def __init__(self, patches: Patches, row_of_cell: np.ndarray, row_count: int) -> None:
        """`row_of_cell` has each cell's row of the design."""
        self._members = patches.members
        self._patch_counts = sparse.csr_array(  # patch × row
            (np.ones(row_of_cell.size), (patches.patch_of_cell, row_of_cell)),
            shape=(len(patches.centres), row_count),
        )
        self._totals = np.bincount(row_of_cell, minlength=row_count).astype(float)

    @property
    def size(self) -> int:
        return self._members.shape[0]

    def of(self, outcomes: np.ndarray) -> Counts:
        """The cells of each row that lie in the neighbourhoods at these positions, out of all its cells."""
        events = (self._members[outcomes] @ self._patch_counts).toarray()
        return Counts(events, np.tile(self._totals, (len(events), 1)))


def compare_neighbourhoods(
    model: Model, patches: Patches, row_of_cell: np.ndarray, comparisons: Sequence[Comparison], processes: int
) -> Results:
    """The tests of every neighbourhood.

    Variances are moderated within each size, whose neighbourhoods are alike. The q-values are over all sizes.
    """
    counts = NeighbourhoodCounts(patches, row_of_cell, model.rows.size)
    pooling = Pooling(patches.positions_by_size, [np.arange(counts.size)], patches.fdr_weights)
    return compare(model.with_request(precision=FIT_TOLERANCE), counts, comparisons, pooling, processes)


def centred_effects(model: Model, patches: Patches, results: Results, comparison: Comparison) -> np.ndarray:
    """Neighbourhood × contrast: each neighbourhood's effect, less the median effect of those of its size.

    It is finite wherever there is a test. A contrast that includes the intercept is not centred. For a curve,
    the contrasts are the differences between every two of its knots, so that its shape is kept.
    """
    estimate = results.estimate(comparison)
    effects = estimate.values.copy()
    if comparison.is_change:
        for positions in patches.positions_by_size:
            effects[positions] -= typical_effect(select_outcomes(estimate, positions))
    if not comparison.is_curve:
        return effects

    # Each difference between knots is a linear combination of the contrasts that were tested.
    knot_differences = pairwise_contrasts([side.covariate for side in comparison.sides])
    tested = ContrastMatrix(model.regressors, comparison.contrasts).averaged_over()
    wanted = ContrastMatrix(model.regressors, knot_differences).averaged_over()
    return effects @ np.linalg.lstsq(tested.T, wanted.T)[0]
