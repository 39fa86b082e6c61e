"""Forms the neighbourhoods. No covariate is looked at, so the tests that follow are not biased.

Cells are first gathered into patches: small k-means clusters of a few close cells. A neighbourhood is the
patches nearest to one of them. So the work grows in step with the cells, however large a neighbourhood is.

A cell of a sample that is larger than the median one has a weight below 1, so that no sample decides where
the neighbourhoods lie. The "mass" of a set of cells is the sum of their weights.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcore.parallel import in_processes
from glmmcore.progress import progress

# All of these are rules of thumb. docs/calibration.md measures the method with them as they are.
# The sizes. Smaller neighbourhoods find rarer states, but their counts are noisier.
MIN_CELLS_PER_SAMPLE = 10  # on average, in the smallest neighbourhoods
MIN_CELLS = 50  # in the smallest neighbourhoods
MIN_SHARE = 1 / 500  # of all cells, in the smallest neighbourhoods
MAX_SHARE = 1 / 8  # of all cells, in the largest
MAX_SIZE_RATIO = 3  # from one size to the next
# The numbers. More give a finer picture that depends less on the seed, and take longer.
PATCHES_PER_NEIGHBOURHOOD = 10  # of the smallest size
MIN_PATCHES = 2000
NEIGHBOURHOODS_PER_CELL = 10  # of each size, that hold a cell on average
MIN_NEIGHBOURHOODS = 300  # of each size
TRAINING_CELLS_PER_PATCH = 25  # from which k-means finds the centres
KMEANS_STEPS = 4
# The smoothing. More gives less noise, and blurs the edges of a state.
CENTRE_SMOOTHING_CELLS = 20  # over which a patch's centre is averaged
PATCHES_PER_CELL = 10  # the nearest, over which a cell's effect is averaged

JITTER = 1e-3  # the noise that separates identical cells, in standard deviations of the widest dimension
QUERY_CHUNK = 50_000  # points whose neighbours are sought at once, which bounds the memory


class Neighbourhoods(NamedTuple):
    """The neighbourhoods of one size."""

    centres: np.ndarray  # the patch at the centre of each
    members: sparse.csr_array  # neighbourhood × patch: 1 where it holds the patch
    nearest: np.ndarray  # patch × the few neighbourhoods whose centres lie nearest
    cells: float  # the size: the mass that each holds


class Patches(NamedTuple):
    """The patches of a study's cells, and the neighbourhoods that are made of them."""

    centres: np.ndarray  # patch × dimension
    nearest: np.ndarray  # cell × its own patch, and then the next nearest
    masses: np.ndarray  # of each patch's cells
    sizes: list[Neighbourhoods]  # the smallest first

    @property
    def patch_of_cell(self) -> np.ndarray:
        return self.nearest[:, 0]

    @property
    def members(self) -> sparse.csr_array:
        """Neighbourhood × patch for all sizes, the smallest neighbourhoods first."""
        return sparse.vstack([size.members for size in self.sizes], format="csr")

    @property
    def positions_by_size(self) -> list[np.ndarray]:
        """For each size, the positions of its neighbourhoods among all."""
        ends = np.cumsum([len(size.centres) for size in self.sizes])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @property
    def fdr_weights(self) -> np.ndarray:
        """Each neighbourhood's weight in the q-values: 1 over the number of neighbourhoods of its size.

        Every size covers the same cells, so each has the same total weight.
        """
        counts = np.array([len(size.centres) for size in self.sizes])
        return np.repeat(1 / counts, counts)


def nearest_neighbours(points: np.ndarray, among: np.ndarray, count: int, processes: int = 1) -> np.ndarray:
    """Point × the positions in `among` of its `count` nearest neighbours, the nearest first."""
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=min(count, len(among)), algorithm="brute").fit(among)

    def search_chunk(start: int) -> np.ndarray:
        chunk = points[start : start + QUERY_CHUNK].astype(float)
        return search.kneighbors(chunk, return_distance=False).astype(np.int32)

    starts = range(0, len(points), QUERY_CHUNK)
    neighbours = []
    with progress("Finding neighbours", math.ceil(len(starts) / processes)) as advance:
        for first in range(0, len(starts), processes):
            neighbours += in_processes(search_chunk, starts[first : first + processes], processes)
            advance()
    return np.concatenate(neighbours)


def find_patches(embedding: np.ndarray, samples: np.ndarray, seed: int, processes: int = 1) -> Patches:
    """The patches and neighbourhoods of these cells, which are the same in whatever order the cells come.

    `embedding` is cell × dimension, and `samples` has the code of each cell's sample.
    """
    random = np.random.default_rng(seed)
    # Cells are sorted along one fixed direction. Only those at the same point tie.
    projections = np.zeros(len(embedding))
    for dimension in range(embedding.shape[1]):
        projections += embedding[:, dimension] * np.sqrt(np.float64(dimension + 2))
    order = np.lexsort([samples, projections])
    coordinates = embedding[order]

    is_repeat = np.diff(projections[order], prepend=np.nan) == 0
    if is_repeat.any():
        # However many they are, cells at one point would be one patch, and so only one neighbourhood.
        coordinates = coordinates.astype(float)
        jitter = JITTER * coordinates.std(axis=0).max()
        coordinates[is_repeat] += random.normal(0, jitter, coordinates[is_repeat].shape)

    patches = _patches_of_sorted_cells(coordinates, samples[order], random, processes)
    return patches._replace(nearest=patches.nearest[np.argsort(order)])


def _patches_of_sorted_cells(
    embedding: np.ndarray, samples: np.ndarray, random: np.random.Generator, processes: int
) -> Patches:
    """Cluster the cells into patches, and draw neighbourhoods of each size from those."""
    sample_sizes = np.bincount(samples)
    weights = np.minimum(np.median(sample_sizes[sample_sizes > 0]) / sample_sizes[samples], 1)
    total_mass = float(weights.sum())
    sample_count = int(np.count_nonzero(sample_sizes))

    largest_size = MAX_SHARE * total_mass
    smallest_size = max(MIN_CELLS_PER_SAMPLE * sample_count, MIN_CELLS, MIN_SHARE * total_mass)
    smallest_size = min(smallest_size, largest_size)
    patch_count = max(round(PATCHES_PER_NEIGHBOURHOOD * total_mass / smallest_size), MIN_PATCHES)
    patch_count = min(patch_count, round(total_mass / 2))

    centres = _kmeans_centres(embedding, weights, patch_count, random, processes)
    nearest_patches = nearest_neighbours(embedding, centres, PATCHES_PER_CELL, processes)
    masses = np.bincount(nearest_patches[:, 0], weights, len(centres))
    centres = _smooth_centres(centres, masses, total_mass)

    steps = math.ceil(math.log(largest_size / smallest_size) / math.log(MAX_SIZE_RATIO) - 1e-9)
    sizes = np.geomspace(smallest_size, largest_size, steps + 1)
    neighbourhoods = [_draw_neighbourhoods(centres, masses, size, random) for size in sizes]
    return Patches(centres, nearest_patches, masses, neighbourhoods)


def _kmeans_centres(
    embedding: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator, processes: int
) -> np.ndarray:
    """At most `count` centres, by a few steps of Lloyd's k-means on a weighted draw of the cells."""
    # A draw without replacement, in which each cell's chance goes with its weight.
    drawn = np.argsort(random.exponential(size=weights.size) / weights, kind="stable")
    training_cells = drawn[: TRAINING_CELLS_PER_PATCH * count]
    training = embedding[training_cells].astype(float)
    centres = embedding[drawn[:count]].astype(float)
    # A small draw already follows the weights. One that takes most of the cells cannot, and needs them again.
    is_large_draw = training_cells.size > weights.sum() / 2
    training_weights = weights[training_cells] if is_large_draw else np.ones(training_cells.size)

    # scikit-learn's KMeans takes a half to three quarters of the time, but does not give the same patches.
    # Its centres change in their last digits with the number of threads, and it refills a cluster that
    # empties. On an embedding rounded to one decimal, it put 1% of the cells in other patches.
    for _ in range(KMEANS_STEPS):
        clusters = nearest_neighbours(training, centres, 1, processes)[:, 0]
        members = sparse.csr_array((training_weights, (clusters, np.arange(clusters.size))))
        masses = members.sum(axis=1)
        has_cells = masses > 0
        centres = (members @ training)[has_cells] / masses[has_cells, None]
    return centres


def _smooth_centres(centres: np.ndarray, masses: np.ndarray, total_mass: float) -> np.ndarray:
    """Each centre, moved to the weighted mean of those around it.

    In many dimensions, the centre of a few cells is mostly noise, and lies nearer to other states than to its
    own.
    """
    count = max(round(CENTRE_SMOOTHING_CELLS * len(centres) / total_mass), 1)
    neighbours = nearest_neighbours(centres, centres, count)
    weights = masses[neighbours, None] + 1e-9  # all of them may be empty
    weights = np.broadcast_to(weights, (*neighbours.shape, centres.shape[1]))
    return np.average(centres[neighbours], axis=1, weights=weights)


def _draw_neighbourhoods(
    centres: np.ndarray, masses: np.ndarray, size: float, random: np.random.Generator
) -> Neighbourhoods:
    """Neighbourhoods with a mass of about `size`, around patches that are drawn in proportion to mass."""
    share = size / masses.sum()
    occupied = np.flatnonzero(masses)
    count = min(max(round(NEIGHBOURHOODS_PER_CELL / share), MIN_NEIGHBOURHOODS), occupied.size)
    chances = masses[occupied] / masses.sum()
    central_patches = np.sort(random.choice(occupied, count, replace=False, p=chances))

    # Patches differ in mass, so more are fetched than the average neighbourhood needs.
    candidates = nearest_neighbours(centres[central_patches], centres, round(4 * share * len(centres)) + 20)
    # They join from the nearest outwards, for as long as at least half of the next one fits.
    is_inside = masses[candidates].cumsum(axis=1) - masses[candidates] / 2 < size
    is_inside[:, 0] = True
    rows, ranks = np.nonzero(is_inside)
    members = sparse.csr_array(
        (np.ones(rows.size), (rows, candidates[rows, ranks])), shape=(count, len(centres))
    )

    # A patch takes its effect from the nearer half of the neighbourhoods that hold it, and from at least 3.
    nearest = nearest_neighbours(centres, centres[central_patches], max(round(count * share / 2), 3))
    return Neighbourhoods(central_patches, members, nearest, size)
