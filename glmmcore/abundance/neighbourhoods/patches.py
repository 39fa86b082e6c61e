"""Where the neighbourhoods lie. No covariate is looked at, so the tests that follow are not biased.

Cells are first gathered into patches of a few close cells, around k-means centres. A neighbourhood is the
patches nearest to one of them. So the work grows in step with the cells, however large a neighbourhood is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcore.parallel import in_processes
from glmmcore.progress import progress

CELLS_A_SAMPLE, FEWEST_CELLS = 10, 50  # in the smallest neighbourhoods
SMALLEST, LARGEST = 1 / 500, 1 / 8  # as shares of the cells
GROWTH = 3  # from one size to the next, at most
PATCHES, FEWEST_PATCHES = 10, 2000  # in a neighbourhood of the smallest size, and in all
COVER, FEWEST_CENTRES = 10, 300  # neighbourhoods of one size: that hold a cell, and in all
TRAINING, STEPS = 25, 4  # cells a patch that place the centres, and steps of k-means
SMOOTHING = 20  # cells over which a patch's place is averaged
NEAREST = 10  # patches over which a cell's effect is smoothed
JITTER = 1e-3  # of the embedding's spread, by which cells at one point are parted
CHUNK = 50_000


class Size(NamedTuple):
    """The neighbourhoods of one size."""

    centres: np.ndarray  # patches
    members: sparse.csr_array  # neighbourhood × patch
    nearest: np.ndarray  # patch × the few neighbourhoods whose centres lie nearest
    cells: float  # that each holds, where a large sample's count for less


class Patches(NamedTuple):
    centres: np.ndarray
    nearest: np.ndarray  # cell × its own patch, and the next nearest
    masses: np.ndarray  # each one's cells, where a large sample's count for less
    sizes: list[Size]

    @property
    def of_cells(self) -> np.ndarray:
        return self.nearest[:, 0]

    @property
    def members(self) -> sparse.csr_array:
        """Neighbourhood × patch, the smallest neighbourhoods first."""
        return sparse.vstack([each.members for each in self.sizes], format="csr")

    @property
    def by_size(self) -> list[np.ndarray]:
        """The places of each size's neighbourhoods among all."""
        ends = np.cumsum([len(size.centres) for size in self.sizes])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @property
    def weights(self) -> np.ndarray:
        """Of each neighbourhood among the discoveries. The sizes cover the same cells, so weigh alike."""
        counts = np.array([len(each.centres) for each in self.sizes])
        return np.repeat(1 / counts, counts)


def nearest(points: np.ndarray, among: np.ndarray, count: int, processes: int = 1) -> np.ndarray:
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=min(count, len(among)), algorithm="brute").fit(among)
    starts, found = range(0, len(points), CHUNK), []

    def of_chunk(start: int) -> np.ndarray:
        chunk = points[start : start + CHUNK].astype(float)
        return search.kneighbors(chunk, return_distance=False).astype(np.int32)

    with progress("Finding neighbours", math.ceil(len(starts) / processes)) as advance:
        for first in range(0, len(starts), processes):
            found += in_processes(of_chunk, starts[first : first + processes], processes)
            advance()
    return np.concatenate(found)


def find_patches(embedding: np.ndarray, samples: np.ndarray, seed: int, processes: int = 1) -> Patches:
    """The patches and neighbourhoods of these cells, which are the same in whatever order the cells come."""
    random = np.random.default_rng(seed)
    # Cells are put in order along one fixed direction. Only those at the same point tie.
    keys = np.zeros(len(embedding))
    for dimension in range(embedding.shape[1]):
        keys += embedding[:, dimension] * np.sqrt(np.float64(dimension + 2))
    order = np.lexsort([samples, keys])
    places = embedding[order]
    is_repeat = np.diff(keys[order], prepend=np.nan) == 0
    if is_repeat.any():
        # However many they are, cells at one point would be one patch, and so only one neighbourhood.
        places = places.astype(float)
        places[is_repeat] += random.normal(0, JITTER * places.std(axis=0).max(), places[is_repeat].shape)
    patches = _find_patches(places, samples[order], random, processes)
    return patches._replace(nearest=patches.nearest[np.argsort(order)])


def _find_patches(
    embedding: np.ndarray, samples: np.ndarray, random: np.random.Generator, processes: int
) -> Patches:
    sizes = np.bincount(samples)
    # No sample counts for more than the median one does.
    weights = np.minimum(np.median(sizes[sizes > 0]) / sizes[samples], 1)
    total = float(weights.sum())
    smallest = max(CELLS_A_SAMPLE * int(np.count_nonzero(sizes)), FEWEST_CELLS, SMALLEST * total)
    smallest = min(smallest, LARGEST * total)
    count = min(max(round(PATCHES * total / smallest), FEWEST_PATCHES), round(total / 2))

    # A draw without replacement, in which each cell's chance goes with its weight.
    order = np.argsort(random.exponential(size=weights.size) / weights, kind="stable")
    chosen = order[: TRAINING * count]
    training, centres = embedding[chosen].astype(float), embedding[order[:count]].astype(float)
    own = weights[chosen] if chosen.size > total / 2 else np.ones(chosen.size)
    for _ in range(STEPS):
        members = sparse.csr_array(
            (own, (nearest(training, centres, 1, processes)[:, 0], np.arange(own.size)))
        )
        mass = members.sum(axis=1)
        centres = (members @ training)[mass > 0] / mass[mass > 0, None]
    found = nearest(embedding, centres, NEAREST, processes)
    masses = np.bincount(found[:, 0], weights, len(centres))
    # In many dimensions, the centre of a few cells is mostly noise, and lies nearer to other states than to
    # its own. So each moves to the mean of those around it.
    around = nearest(centres, centres, max(round(SMOOTHING * len(centres) / total), 1))
    centres = np.average(
        centres[around],
        axis=1,
        weights=np.broadcast_to(masses[around, None] + 1e-9, (*around.shape, centres.shape[1])),
    )

    steps = math.ceil(math.log(LARGEST * total / smallest) / math.log(GROWTH) - 1e-9)
    ladder = np.geomspace(smallest, LARGEST * total, steps + 1)
    return Patches(centres, found, masses, [_of_size(centres, masses, each, random) for each in ladder])


def _of_size(centres: np.ndarray, masses: np.ndarray, cells: float, random: np.random.Generator) -> Size:
    share, filled = cells / masses.sum(), np.flatnonzero(masses)
    count = min(max(round(COVER / share), FEWEST_CENTRES), filled.size)
    chosen = np.sort(random.choice(filled, count, replace=False, p=masses[filled] / masses.sum()))
    # Patches differ in mass, so more are fetched than the average neighbourhood needs.
    order = nearest(centres[chosen], centres, round(4 * share * len(centres)) + 20)
    is_inside = masses[order].cumsum(axis=1) - masses[order] / 2 < cells
    is_inside[:, 0] = True
    rows, ranks = np.nonzero(is_inside)
    members = sparse.csr_array((np.ones(rows.size), (rows, order[rows, ranks])), shape=(count, len(centres)))
    return Size(chosen, members, nearest(centres, centres[chosen], max(round(count * share / 2), 3)), cells)
