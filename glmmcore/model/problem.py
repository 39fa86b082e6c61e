"""A design arranged for the likelihood: rows merged and sorted by cluster, columns made orthonormal.

Column j of row r in unit u is means[u, j] + deviations[j − between, r]. Between columns come first
and have no deviations, so they never enter a loop over rows.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from glmmcore.errors import DesignError
from glmmcore.model.design import Design, example_rows
from glmmcore.model.kernels.task import addresses
from glmmcore.model.threads import Workers, chunk_starts

ALIASED = 1e-10  # a column is aliased if the earlier ones leave less than this share of its length
ROUNDING = 1e-13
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


def triangle(columns: np.ndarray) -> np.ndarray:
    """The square R with R'R = A'A, by Householder's method, which does not square A's condition."""
    rows, count = columns.shape
    if count == 1:
        return np.sqrt(np.einsum("ij,ij->j", columns, columns)).reshape(1, 1)
    factor = np.zeros((count, count))
    if rows and count:
        factor[:rows] = np.triu(lapack.dgeqrf(columns)[0][:count])
    return factor


def dependencies(factor: np.ndarray) -> dict[int, np.ndarray]:
    """For each column of a triangle that the earlier ones span, the combination of columns that vanishes."""
    lengths = np.sqrt((factor**2).sum(axis=0))
    found: dict[int, np.ndarray] = {}
    if (np.abs(factor.diagonal()) > ALIASED * lengths).all():
        return found
    scales = np.where(lengths > 0, lengths, 1.0)
    scaled = factor / scales
    for column in range(len(factor)):
        kept = [earlier for earlier in range(column) if earlier not in found]
        weights = np.linalg.lstsq(scaled[:, kept], scaled[:, column])[0]
        if np.linalg.norm(scaled[:, kept] @ weights - scaled[:, column]) <= ALIASED:
            found[column] = np.zeros(len(factor))
            found[column][kept], found[column][column] = -weights * (np.abs(weights) > 1e3 * ALIASED), 1.0
            found[column] /= scales
    return found


def _refuse_aliases(factor: np.ndarray, names: Sequence[str]) -> None:
    causes = []
    for column, weights in dependencies(factor).items():
        others = ", ".join(repr(names[other]) for other in np.flatnonzero(weights) if other != column)
        causes.append(
            f"{names[column]!r} is " + (f"a combination of {others}" if others else "zero in every row")
        )
    if causes:
        more = f"; and {len(causes) - 8} more" if len(causes) > 8 else ""
        raise DesignError(
            f"Aliased columns: {'; '.join(causes[:8])}{more}. Remove a term, or merge its levels."
        )


def is_constant_within(column: np.ndarray, codes: np.ndarray, examples: np.ndarray) -> bool:
    if not column.strides[0]:
        return True
    for rows in (slice(1024), slice(None)):  # most columns that vary show it at once
        values, usual = column[rows], column[examples][codes[rows]]
        if not np.array_equal(values, usual) and (
            column.dtype.kind != "f" or np.abs(values - usual).max() > ROUNDING * np.abs(values).max()
        ):
            return False
    return True


def _merged(design: Design, units: np.ndarray, count: int, varying: list[np.ndarray]) -> tuple | None:
    """One binomial row for each distinct row of each unit, where that halves them: (rows, successes, trials)."""
    keys = units
    for column in varying:
        if len(pd.unique(column[:256])) > 64:
            return None
        codes, values = pd.factorize(column, sort=True)
        keys, count = keys * len(values) + codes, count * len(values)
        if count > units.size // 2:
            return None
    trials = np.bincount(keys, design.trials, count)
    present = np.flatnonzero(trials)
    return (
        example_rows(keys, count)[present],
        np.bincount(keys, design.response, count)[present],
        trials[present],
    )


def _sorting(units: np.ndarray) -> np.ndarray | slice:
    if (units[1:] >= units[:-1]).all():
        return slice(None)
    order = np.argsort(units.astype(np.uint16), kind="stable")  # numpy sorts 16-bit keys in linear time
    if units.max() >> 16:
        order = order[np.argsort((units >> 16).astype(np.uint16)[order], kind="stable")]
    return order


def arrange(design: Design, levels: tuple[int, ...], threads: int = 1) -> Problem:
    grouping = design.groups[levels[-1] if levels else -1]
    units, count = grouping.codes, len(grouping.labels)
    examples = example_rows(units, count)
    workers = Workers(threads, units.size)
    is_between = workers.map(lambda column: is_constant_within(column, units, examples), design.columns)
    order = np.argsort(np.logical_not(is_between), kind="stable")
    between = sum(is_between)
    within = [design.columns[column] for column in order[between:]]

    varying = within if design.offset is None else [*within, design.offset]
    if design.family.name == "binomial" and (merged := _merged(design, units, count, varying)):
        rows, response, trials = merged
    else:
        rows = _sorting(units)
        response = design.family.working(design.response[rows])
        trials = None if design.trials is None else design.trials[rows]
    row_starts = np.searchsorted(units[rows], np.arange(count + 1))
    present = np.flatnonzero(np.diff(row_starts))
    row_starts = np.append(row_starts[present], response.size)
    sizes, examples = np.diff(row_starts), examples[present]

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

    chunks = list(itertools.pairwise(chunk_starts(row_starts)))
    spread = np.vstack(workers.map(centre, chunks))
    stacked = np.vstack(
        [means * np.sqrt(sizes)[:, None], np.hstack([np.zeros((len(spread), between)), spread])]
    )
    factor = triangle(stacked) / np.sqrt(response.size)
    _refuse_aliases(factor, [design.names[column] for column in order])
    rotation = np.triu(np.linalg.inv(factor))

    def rotate(chunk: tuple[int, int]) -> None:
        block = deviations[:, row_starts[chunk[0]] : row_starts[chunk[1]]]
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
        means @ rotation,
        deviations,
        rotation[np.argsort(order)],
        order,
        threads,
    )
