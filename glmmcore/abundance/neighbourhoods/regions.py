"""From neighbourhoods back to patches of cells, and from those to regions."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcore.abundance.neighbourhoods.patches import Patches, nearest

LINKS = 10  # nearest patches, to which one is connected
HEIGHT = 0.5
LEAST_COSINE = (
    0.5  # between the effects of two patches that move alike. Only a curve's can lie between 1 and −1
)
VOTES = 4  # of its nearest patches, that put a cell in a region


class Local(NamedTuple):
    """By cell, for one term."""

    effects: np.ndarray
    q_values: np.ndarray
    regions: np.ndarray  # from 0, the largest first; −1 for none
    of_patches: np.ndarray  # their regions


def localise(
    patches: Patches, effects: np.ndarray, p_values: np.ndarray, q_values: np.ndarray, fdr: float
) -> Local:
    """Each cell's effect, q-value and region. `effects` has a row for each neighbourhood."""
    by_size = [
        _mean(effects[members[size.nearest]])
        for members, size in zip(patches.by_size, patches.sizes, strict=True)
    ]
    local = _mean(np.stack(by_size, axis=1))
    of_patches, parts = _of_patches(patches, local, effects, p_values, q_values, fdr)

    # A cell's own patch is a noisy guide at a region's edge, so the nearest few vote.
    around = of_patches[patches.nearest]
    of_cells = np.sort(around, axis=1)[:, VOTES - 1]
    smoothed = np.array([_mean(column[patches.nearest]) for column in local.T])
    smoothed = smoothed[0] if len(smoothed) == 1 else np.abs(smoothed).max(axis=0)
    first = np.take_along_axis(patches.nearest, (around < fdr).argmax(axis=1)[:, None], axis=1)[:, 0]
    is_called = of_cells < fdr
    sizes = np.bincount(parts[first[is_called]], minlength=parts.max() + 1)
    numbers = np.where(sizes > 0, np.argsort(np.argsort(-sizes, kind="stable")), -1)[parts]
    return Local(
        smoothed,
        np.where(np.isnan(smoothed), np.nan, of_cells),
        np.where(is_called, numbers[first], -1),
        numbers,
    )


def _mean(values: np.ndarray) -> np.ndarray:
    """Of each row's known values."""
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)


def _of_patches(
    patches: Patches,
    local: np.ndarray,
    effects: np.ndarray,
    p_values: np.ndarray,
    q_values: np.ndarray,
    fdr: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's q-value, and the connected part that it lies in.

    A large neighbourhood is clear if any of it changes. So it speaks only for its patches whose own effect
    is at least half of its strongest patch's, as a peak's width is taken at half its height.
    """
    owners, members = patches.members.nonzero()
    heights = np.nan_to_num(np.vecdot(local[members], _directions(effects)[owners]))
    peaks = np.zeros(len(effects))
    np.maximum.at(peaks, owners, heights)
    speaks = (heights > HEIGHT * peaks[owners]) & ~np.isnan(q_values[owners])
    least = np.ones(len(local))
    np.minimum.at(least, members[speaks], q_values[owners[speaks]])

    is_clear = least < fdr
    parts = _connected(patches.centres, _directions(local) * is_clear[:, None])
    # A speck, of under half the smallest neighbourhood, is finer than anything that was tested.
    large = np.flatnonzero(np.bincount(parts, patches.masses * is_clear) >= patches.sizes[0].cells / 2)
    speaks &= q_values[owners] < fdr
    speakers = [np.unique(owners[speaks & (parts[members] == each)]) for each in large]
    of_parts = np.ones(parts.max() + 1)
    of_parts[large] = _of_regions(speakers, p_values, patches.weights)
    return np.where(is_clear, np.maximum(least, of_parts[parts]), least), parts


def _directions(effects: np.ndarray) -> np.ndarray:
    """Each row scaled to length 1, which for a single effect is its sign."""
    return effects / np.maximum(np.linalg.norm(effects, axis=1, keepdims=True), 1e-300)


def _connected(centres: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For each patch, the set of linked patches that move as it does."""
    links = nearest(centres, centres, LINKS + 1)
    one = np.repeat(np.arange(len(centres)), links.shape[1])
    other = links.ravel()
    is_linked = np.vecdot(directions[one], directions[other]) > LEAST_COSINE
    graph = sparse.coo_array(
        (np.ones(is_linked.sum()), (one[is_linked], other[is_linked])), shape=(len(centres),) * 2
    )
    return connected_components(graph, directed=False)[1]


def _of_regions(speakers: list[np.ndarray], p_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One true region has so many clear neighbourhoods that a false one could pass beside it. So each
    region's q-value is found as if no other were clear. From the third on, the k-th best may be k/2 times
    as large."""
    total, alone = weights[~np.isnan(p_values)].sum(), np.empty(len(speakers))
    for index, own in enumerate(speakers):
        rising = own[np.argsort(p_values[own])]
        alone[index] = (p_values[rising] * total / weights[rising].cumsum()).min()
    order = np.argsort(alone, kind="stable")
    eased = alone[order] / np.maximum(np.arange(1, alone.size + 1) / 2, 1)
    return np.minimum(np.minimum.accumulate(eased[::-1])[::-1], 1)[np.argsort(order)]
