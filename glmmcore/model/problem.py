"""A design arranged for the likelihood: rows merged and sorted by cluster, columns made orthonormal.

Column j of row r in unit u is means[u, j] + deviations[j − between, r]. Between columns come first
and have no deviations, so they never enter a loop over rows.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from glmmcore.model.aliases import refuse_aliases, triangle
from glmmcore.model.design import Design
from glmmcore.model.kernels.task import addresses
from glmmcore.model.threads import Workers, chunk_starts
from glmmcore.model.units import Units, starts_of

_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Problem:
    design: Design
    levels: tuple[int, ...]  # the groupings that have a random intercept, outer first; none for a GLM
    clusters: tuple[np.ndarray, ...]  # for each of them, the codes that have rows
    unit_starts: np.ndarray  # first unit of each outer cluster, and the end
    row_starts: np.ndarray  # first row of each unit, and the end
    response: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    means: np.ndarray
    deviations: np.ndarray
    basis: np.ndarray  # β = basis · γ, for the coefficients γ of these columns
    order: np.ndarray  # the design's column behind each of these
    threads: int

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return self.row_starts[1:] - self.row_starts[:-1]

    @functools.cached_property
    def work_before(self) -> np.ndarray:
        """Ahead of each outer cluster, in rows; a unit's own integral costs about as much as 32."""
        return self.row_starts[self.unit_starts] + 32 * self.unit_starts

    @functools.cached_property
    def largest(self) -> tuple[int, int]:
        """The most rows, and the most units, in an outer cluster."""
        if len(self.levels) < 2:
            return int(self.sizes.max()), 1
        return int(np.diff(self.row_starts[self.unit_starts]).max()), int(np.diff(self.unit_starts).max())

    @functools.cached_property
    def addresses(self) -> list[int]:
        """Its part of the kernels' `Task`."""
        optional = (_NOTHING if values is None else values for values in (self.trials, self.offset))
        return addresses(
            self.unit_starts, self.row_starts, self.response, *optional, self.means, self.deviations
        )

    @functools.cached_property
    def constant(self) -> float:
        return self.design.family.constant(self.design.response, self.design.trials)

    @functools.cached_property
    def within_products(self) -> np.ndarray:
        return self.deviations @ self.deviations.T

    @functools.cached_property
    def log_volume(self) -> float:
        """What takes −½ log det D from γ to −½ log det(D/2π) for β."""
        return sum(math.log(abs(each) * math.sqrt(2 * math.pi)) for each in self.basis[self.order].diagonal())

    @property
    def between(self) -> int:
        return self.means.shape[1] - self.deviations.shape[0]

    @property
    def trial_counts(self) -> np.ndarray | float:
        return 1.0 if self.trials is None else self.trials

    def unit_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.row_starts[:-1], axis=-1)

    def predictor(self, coefficients: np.ndarray, effects: np.ndarray | float = 0.0) -> np.ndarray:
        eta = np.repeat(self.means @ coefficients + effects, self.sizes)
        eta += np.dot(coefficients[self.between :], self.deviations)
        return eta if self.offset is None else eta + self.offset


def arrange(design: Design, levels: tuple[int, ...], threads: int = 1) -> Problem:
    units, workers = (
        Units(design.groups[levels[-1] if levels else -1]),
        Workers(threads, design.response.size),
    )
    is_between = workers.map(units.is_constant, design.columns)
    order = np.array(sorted(range(len(is_between)), key=lambda column: not is_between[column]), dtype=int)
    between = sum(is_between)
    within = [design.columns[column] for column in order[between:]]

    rows: np.ndarray | slice
    trials: np.ndarray | None
    varying = within if design.offset is None else [*within, design.offset]
    if design.family.name == "binomial" and (merged := units.merged(design, varying)):
        rows, response, trials = merged
    else:
        rows = units.sorting()
        response = design.family.working(design.response[rows])
        trials = None if design.trials is None else design.trials[rows]
    starts = starts_of(units.codes[rows], units.count)
    has_rows = np.append(starts[1:] > starts[:-1], True)
    row_starts, present = starts[has_rows], has_rows[:-1].nonzero()[0]
    sizes, examples = row_starts[1:] - row_starts[:-1], units.examples[present]

    means, deviations = np.empty((present.size, order.size)), np.empty((len(within), response.size))
    for place, column in enumerate(order[:between]):
        means[:, place] = design.columns[column][examples]

    def centre(chunk: tuple[int, int]) -> np.ndarray:
        part, span = slice(*chunk), slice(row_starts[chunk[0]], row_starts[chunk[1]])
        for place, column in enumerate(within):
            values = column[span if isinstance(rows, slice) else rows[span]].astype(float, copy=False)
            means[part, between + place] = (
                np.add.reduceat(values, row_starts[part] - span.start) / sizes[part]
            )
            np.subtract(
                values, np.repeat(means[part, between + place], sizes[part]), out=deviations[place, span]
            )
        return triangle(deviations[:, span].T)

    # Large chunks, since threads queue for the interpreter between numpy's calls.
    chunks = list(itertools.pairwise(chunk_starts(row_starts, 2**17)))
    stacked = np.zeros((present.size + len(chunks) * len(within), order.size))
    stacked[present.size :, between:] = np.concatenate(workers.map(centre, chunks))
    stacked[: present.size] = means * np.sqrt(sizes)[:, None]
    factor = triangle(stacked) / np.sqrt(response.size)
    refuse_aliases(factor, [design.names[column] for column in order])
    rotation = lapack.dtrtri(factor)[0] if factor.size else factor

    def rotate(chunk: tuple[int, int]) -> None:
        block = deviations[:, row_starts[chunk[0]] : row_starts[chunk[1]]]
        if len(block) == 1:
            block *= rotation[-1, -1]
        else:
            block[:] = np.dot(rotation[between:, between:].T, block)

    workers.map(rotate, chunks)
    clusters, unit_starts = (present,)[: len(levels)], np.arange(present.size + 1)
    if len(levels) == 2:
        outer, firsts = np.unique(design.groups[0].codes[examples], return_index=True)
        clusters, unit_starts = (outer, present), np.append(firsts, present.size)
    return Problem(
        design,
        levels,
        clusters,
        unit_starts,
        row_starts,
        np.ascontiguousarray(response, dtype=float),
        None if trials is None else np.ascontiguousarray(trials, dtype=float),
        None if design.offset is None else np.ascontiguousarray(design.offset[rows], dtype=float),
        means.dot(rotation),
        deviations,
        rotation[np.argsort(order)],
        order,
        threads,
    )
