"""Takes the neighbourhoods' effects and q-values back to patches and cells, and joins those into regions.

A region is a connected set of significant patches that change in one direction. An effect is a vector of
contrasts, which has a single entry unless the covariate is a curve.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcore.abundance.neighbourhoods.patches import Patches, nearest_neighbours

# All of these are rules of thumb. docs/calibration.md measures the method with them as they are.
# The nearest patches to which a patch is linked. With fewer, a region falls into more pieces.
LINKS_PER_PATCH = 10
# The share of a neighbourhood's strongest effect that a patch needs, to take its q-value.
MIN_SHARE_OF_PEAK = 0.5
# Two patches are linked only if the cosine between their effects is above this. For a single contrast, that
# means that they have the same sign.
MIN_COSINE = 0.5
# How many of a cell's nearest patches must be significant to put it in a region. More give tighter edges.
MIN_VOTES = 4


class CellEffects(NamedTuple):
    """One comparison's results for each cell."""

    effects: np.ndarray
    q_values: np.ndarray
    regions: np.ndarray  # numbered from 0, the largest first; −1 for none
    patch_regions: np.ndarray  # the same for each patch


def effects_by_cell(
    patches: Patches, effects: np.ndarray, p_values: np.ndarray, q_values: np.ndarray, fdr: float
) -> CellEffects:
    """Each cell's effect, q-value and region, from those of the neighbourhoods.

    `effects` is neighbourhood × contrast. A cell's effect is the mean of its nearest patches' effects, and
    its q-value is the MIN_VOTES-th smallest of their q-values.
    """
    patch_effects = _patch_effects(patches, effects)
    patch_q_values, components = _patch_q_values(patches, patch_effects, effects, p_values, q_values, fdr)

    by_contrast = np.array([_row_means(column[patches.nearest]) for column in patch_effects.T])
    # A curve's effect is the most that two of its knots differ by.
    cell_effects = by_contrast[0] if len(by_contrast) == 1 else np.abs(by_contrast).max(axis=0)

    # A cell's own patch is a noisy guide at a region's edge, so the nearest few vote.
    nearby_q_values = patch_q_values[patches.nearest]
    cell_q_values = np.sort(nearby_q_values, axis=1)[:, MIN_VOTES - 1]
    is_significant = cell_q_values < fdr

    # A significant cell joins the region of its nearest significant patch.
    ranks = (nearby_q_values < fdr).argmax(axis=1)
    joined_patches = np.take_along_axis(patches.nearest, ranks[:, None], axis=1)[:, 0]
    cell_counts = np.bincount(components[joined_patches[is_significant]], minlength=components.max() + 1)
    size_ranks = np.argsort(np.argsort(-cell_counts, kind="stable"))
    patch_regions = np.where(cell_counts > 0, size_ranks, -1)[components]
    return CellEffects(
        cell_effects,
        np.where(np.isnan(cell_effects), np.nan, cell_q_values),
        np.where(is_significant, patch_regions[joined_patches], -1),
        patch_regions,
    )


def _patch_effects(patches: Patches, effects: np.ndarray) -> np.ndarray:
    """Patch × contrast: the mean effect of its nearest neighbourhoods, averaged over the sizes."""
    by_size = [
        _row_means(effects[positions[size.nearest]])
        for positions, size in zip(patches.positions_by_size, patches.sizes, strict=True)
    ]
    return _row_means(np.stack(by_size, axis=1))


def _row_means(values: np.ndarray) -> np.ndarray:
    """The means of the finite values along axis 1, or NaN where there are none."""
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)


def _patch_q_values(
    patches: Patches,
    patch_effects: np.ndarray,
    effects: np.ndarray,
    p_values: np.ndarray,
    q_values: np.ndarray,
    fdr: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's q-value, and the connected component that it lies in.

    A large neighbourhood is significant if any part of it changes. So its q-value passes only to its core:
    the patches whose own effect is over half of its strongest patch's, as a peak's width is taken at half its
    height. A patch has the smallest q-value that it gets in this way, or its region's if that is larger.
    A significant patch whose component is too small to be a region gets 1.
    """
    # These arrays have an entry for each pair of a neighbourhood and a patch in it.
    neighbourhoods, members = patches.members.nonzero()
    heights = np.nan_to_num(np.vecdot(patch_effects[members], _directions(effects)[neighbourhoods]))
    peaks = np.zeros(len(effects))
    np.maximum.at(peaks, neighbourhoods, heights)
    is_core = (heights > MIN_SHARE_OF_PEAK * peaks[neighbourhoods]) & ~np.isnan(q_values[neighbourhoods])

    smallest_q = np.ones(len(patch_effects))
    np.minimum.at(smallest_q, members[is_core], q_values[neighbourhoods[is_core]])
    is_significant = smallest_q < fdr
    components = _components(patches.centres, _directions(patch_effects) * is_significant[:, None])

    # A component with under half the mass of the smallest neighbourhoods is finer than anything tested.
    masses = np.bincount(components, patches.masses * is_significant)
    regions = np.flatnonzero(masses >= patches.sizes[0].cells / 2)
    is_support = is_core & (q_values[neighbourhoods] < fdr)
    supporters = [
        np.unique(neighbourhoods[is_support & (components[members] == region)]) for region in regions
    ]
    component_q = np.ones(components.max() + 1)
    component_q[regions] = _region_q_values(supporters, p_values, patches.fdr_weights)
    return np.where(is_significant, np.maximum(smallest_q, component_q[components]), smallest_q), components


def _directions(effects: np.ndarray) -> np.ndarray:
    """Each row scaled to length 1, which for a single contrast is its sign."""
    return effects / np.maximum(np.linalg.norm(effects, axis=1, keepdims=True), 1e-300)


def _components(centres: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Each patch's connected component, in the graph that links nearby patches of a like direction."""
    neighbours = nearest_neighbours(centres, centres, LINKS_PER_PATCH + 1)  # the first is the patch itself
    starts = np.repeat(np.arange(len(centres)), neighbours.shape[1])
    ends = neighbours.ravel()
    is_linked = np.vecdot(directions[starts], directions[ends]) > MIN_COSINE
    graph = sparse.coo_array(
        (np.ones(is_linked.sum()), (starts[is_linked], ends[is_linked])), shape=(len(centres), len(centres))
    )
    return connected_components(graph, directed=False)[1]


def _region_q_values(supporters: list[np.ndarray], p_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each region's q-value. `supporters` has, for each, the significant neighbourhoods with a core in it.

    One true region has so many significant neighbourhoods that a false one could pass beside it. So each
    region gets the weighted Benjamini–Hochberg q-value that it would have if no other had discoveries.
    From the third region on, the k-th smallest of those is divided by k/2.
    """
    total_weight = weights[~np.isnan(p_values)].sum()
    q_alone = np.empty(len(supporters))
    for region, neighbourhoods in enumerate(supporters):
        ranked = neighbourhoods[np.argsort(p_values[neighbourhoods])]
        q_alone[region] = (p_values[ranked] * total_weight / weights[ranked].cumsum()).min()

    order = np.argsort(q_alone, kind="stable")
    ranks = np.arange(1, q_alone.size + 1)
    relaxed = q_alone[order] / np.maximum(ranks / 2, 1)
    monotone = np.minimum.accumulate(relaxed[::-1])[::-1]
    return np.minimum(monotone, 1)[np.argsort(order)]
