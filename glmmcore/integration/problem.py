"""A design arranged for the likelihood: rows merged and sorted by cluster, columns made orthonormal.

A *unit* is a cluster of the term with the most clusters, or all the rows if the formula has no random term. A
column is *between* if it is constant in every unit, and otherwise *within*. Column j of row r in unit u is
means[u, j] + deviations[j − between, r]. Between columns come first and have no deviations, so they never
enter a loop over rows.

The coefficients of these orthonormal columns X are γ, and the user's are β. The linear predictor is η.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from glmmcore.families.base import LogDensity
from glmmcore.formula.design import Design
from glmmcore.formula.random import RandomTerm
from glmmcore.integration.layout import Layout
from glmmcore.integration.units import Units, starts_of
from glmmcore.numerics.aliases import refuse_aliases
from glmmcore.numerics.intercepts import Intercepts
from glmmcore.numerics.linalg import r_factor
from glmmcore.numerics.threads import Workers, chunk_starts

MOST_EFFECTS = 3  # of one factor, for quadrature, whose grid grows as a power of their number
CHUNK_ROWS = 2**17  # for one thread; many, since threads queue for the interpreter between numpy's calls


@dataclass(frozen=True)
class ArrangedTerm:
    """A random term's clusters in a `Problem`.

    Where terms are nested intercepts, each cluster is a run of *members*: clusters of the next term, or else
    one unit. Other terms have no members, and their `starts` are empty.
    """

    position: int  # among the design's random terms
    clusters: np.ndarray  # the codes that have rows
    starts: np.ndarray  # the first member of each cluster, and the end

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of members of each cluster."""
        return self.starts[1:] - self.starts[:-1]

    def sums(self, of_members: np.ndarray) -> np.ndarray:
        """The sum over each cluster's members, along the first axis."""
        return np.add.reduceat(of_members, self.starts[:-1])

    def repeat(self, of_clusters: np.ndarray) -> np.ndarray:
        """Each cluster's value, repeated for each of its members, along the first axis."""
        return np.repeat(of_clusters, self.sizes, axis=0)


@dataclass(frozen=True)
class Problem:
    """The data of one model, in the form that the integrators read. `arrange` makes it."""

    design: Design
    terms: tuple[ArrangedTerm, ...]  # those with a variance to estimate, outermost first; none for a GLM
    row_starts: np.ndarray  # the first row of each unit, and the end
    response: np.ndarray  # a count as it is, and any other response on the scale of η
    trials: np.ndarray | None
    offset: np.ndarray | None
    means: np.ndarray  # unit × column
    deviations: np.ndarray  # within column × row
    basis: np.ndarray  # β = basis · γ
    order: np.ndarray  # for each column here, its index in the design
    threads: int
    is_nested: bool  # there are no terms; or one intercept or two nested ones, with a log-concave density
    rows: np.ndarray | slice  # for each row here, its index in the design; for a merged row, that of one part
    weights: np.ndarray | None  # the user's prior weights

    @functools.cached_property
    def layout(self) -> Layout:
        """The order of all the random effects, and the sparsity pattern that goes with it."""
        terms = []
        for arranged in self.terms:
            term = self.design.random[arranged.position].rows(self.rows)
            codes = arranged.clusters.searchsorted(term.codes)
            terms.append(replace(term, codes=codes, labels=term.labels[arranged.clusters]))
        return Layout(terms, 0 if self.design.family.is_linear else self.order.size)

    @functools.cached_property
    def intercepts(self) -> Intercepts:
        """The pattern by which many outcomes are factorised at once, where every term is an intercept."""
        return Intercepts([term.codes for term in self.layout.terms])

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The whole model matrix X, as row × column."""
        columns = self.means.T.repeat(self.sizes, axis=1)  # numpy is slow along a short last axis
        columns[self.between :] += self.deviations
        return columns.T

    @functools.cached_property
    def rough_predictor(self) -> np.ndarray:
        """A first guess at each row's η, from its response alone."""
        family = self.design.family
        if not family.is_discrete:
            return self.response
        trials = np.broadcast_to(self.trial_counts, self.response.shape)
        return family.rough_fit(self.response, trials, 1.0).intercepts

    @property
    def has_quadrature(self) -> bool:
        """Whether the random effects can be integrated by quadrature."""
        effects = [len(self.design.random[position].effects) for position in self.positions]
        return self.is_nested or (len(effects) == 1 and effects[0] <= MOST_EFFECTS)

    def log_density(self, eta: np.ndarray, dispersion: float, rows: Any = ...) -> LogDensity:
        """The log density of each of these rows at η, with its derivatives."""
        trials = 1.0 if self.trials is None else self.trials[rows]
        weights = None if self.weights is None else self.weights[rows]
        return self.design.family.log_density(self.response[rows], trials, eta, dispersion, weights)

    def information(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """Each row's expected (Fisher) information on its η."""
        information = self.design.family.information(self.trial_counts, eta, dispersion)
        return information if self.weights is None else information * self.weights

    def working_weights(self, eta: np.ndarray, density: LogDensity, dispersion: float) -> np.ndarray:
        """Each row's observed information, kept positive and at a tenth or more of the expected."""
        return np.maximum(density.weight, np.maximum(self.information(eta, dispersion) / 10, 1e-200))

    @functools.cached_property
    def positions(self) -> tuple[int, ...]:
        """Each term's position among the design's random terms."""
        return tuple(term.position for term in self.terms)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows of each unit."""
        return self.row_starts[1:] - self.row_starts[:-1]

    @functools.cached_property
    def unit_starts(self) -> np.ndarray:
        """The first unit of each outermost cluster, and the end."""
        starts = self.terms[0].starts
        for term in self.terms[1:]:
            starts = term.starts[starts]
        return starts

    @functools.cached_property
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter changes."""
        return self.design.family.constant(self.design.response, self.design.trials, self.design.weights)

    @functools.cached_property
    def within_products(self) -> np.ndarray:
        """The sums of squares and products of the within columns' deviations."""
        return self.deviations @ self.deviations.T

    @functools.cached_property
    def log_volume(self) -> float:
        """What to add to −½ log det D, for the information D of γ, to get −½ log det(D/2π) for β."""
        scales = self.basis[self.order].diagonal()
        return sum(math.log(abs(scale) * math.sqrt(2 * math.pi)) for scale in scales)

    @property
    def between(self) -> int:
        """The number of between columns."""
        return self.means.shape[1] - self.deviations.shape[0]

    @property
    def trial_counts(self) -> np.ndarray | float:
        return 1.0 if self.trials is None else self.trials

    @property
    def row_count(self) -> int:
        """The number of rows after merging; or the sum of any frequency weights, each taken as at least 1."""
        repeats = self.design.frequency_weights
        return self.response.size if repeats is None else round(np.maximum(repeats, 1).sum())

    def unit_sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each unit's rows, along the last axis."""
        return np.add.reduceat(values, self.row_starts[:-1], axis=-1)

    def column_sums(self, values: np.ndarray) -> np.ndarray:
        """The product X' · values, for a value in each row."""
        sums = self.unit_sums(values) @ self.means
        sums[self.between :] += self.deviations @ values
        return sums

    def predictor(self, coefficients: np.ndarray, effects: list[np.ndarray] | None = None) -> np.ndarray:
        """Each row's η, with the offset, and with each nested term's `effects` if they are given."""
        of_units: np.ndarray | float = 0.0
        for term, of_clusters in zip(self.terms, effects or [], strict=False):
            of_units = term.repeat(of_units + of_clusters)
        eta = np.repeat(self.means @ coefficients + of_units, self.sizes)
        eta += np.dot(coefficients[self.between :], self.deviations)
        return eta if self.offset is None else eta + self.offset

    def joint_information(self, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The information on γ for these row weights W: X'WX with the nested intercepts eliminated.

        As in an analysis of variance, it adds up the columns' spread inside each term's clusters, from the
        innermost out, and last that of their shrunken means.
        """
        between = self.between
        count = self.means.shape[1]
        weighted = self.deviations * weights
        totals = self.unit_sums(weights)
        totals[np.abs(totals) < 1e-300] = 1e-300  # a density that is not concave has negative weights too
        shifts = self.unit_sums(weighted) / totals  # from the units' plain means to their weighted ones
        information = np.zeros((count, count))
        information[between:, between:] = weighted @ self.deviations.T - (shifts * totals) @ shifts.T
        means = self.means.copy()
        means[:, between:] += shifts.T
        for term, variance in zip(self.terms[::-1], variances[::-1], strict=True):
            if len(term.clusters) < len(means):
                member_totals = totals
                totals = term.sums(member_totals)
                cluster_means = term.sums(means * member_totals[:, None]) / totals[:, None]
                spread = means - term.repeat(cluster_means)
                information = information + (spread.T * member_totals) @ spread
                means = cluster_means
            totals = totals / (1 + totals * variance)
        return information + (means.T * totals) @ means


def arrange(design: Design, positions: tuple[int, ...] | None = None, threads: int = 1) -> Problem:
    """The `Problem` of a design, with the random terms at these positions, or with all.

    It raises a DesignError if columns are aliased.
    """
    if positions is None:
        positions = tuple(range(len(design.random)))
    terms = [design.random[position] for position in positions]
    is_nested = not terms or (design.family.is_concave and _are_nested_intercepts(terms))
    groupings = terms or design.random or [_one_cluster(design)]
    units = Units(max(groupings, key=lambda term: len(term.labels)))
    workers = Workers(threads, design.response.size)

    # Put the between columns first.
    is_between = workers.map(units.is_constant, design.columns)
    order = np.array(sorted(range(len(is_between)), key=lambda column: not is_between[column]), dtype=int)
    between = sum(is_between)
    within = [design.columns[column] for column in order[between:]]

    # Sort the rows by unit, and leave out the units that have none.
    rows, response, trials = _sorted_rows(design, units, within, [] if is_nested else terms)
    starts = starts_of(units.codes[rows], units.count)
    has_rows = np.append(starts[1:] > starts[:-1], True)
    row_starts = starts[has_rows]
    present = has_rows[:-1].nonzero()[0]
    examples = units.examples[present]

    # Split the columns into the units' means and the rows' deviations.
    means = np.empty((present.size, order.size))
    deviations = np.empty((len(within), response.size))
    for index, column in enumerate(order[:between]):
        means[:, index] = design.columns[column][examples]
    chunks = [slice(first, end) for first, end in itertools.pairwise(chunk_starts(row_starts, CHUNK_ROWS))]
    centre = functools.partial(_centre, within, rows, row_starts, means[:, between:], deviations)
    chunk_factors = np.concatenate(workers.map(centre, chunks))

    # Make the columns orthonormal. Their R factor is that of the means stacked on the deviations' factors.
    stacked = np.zeros((present.size + len(chunk_factors), order.size))
    stacked[: present.size] = means * np.sqrt(row_starts[1:] - row_starts[:-1])[:, None]
    stacked[present.size :, between:] = chunk_factors
    factor = r_factor(stacked) / np.sqrt(response.size)
    refuse_aliases(factor, [design.names[column] for column in order])
    rotation = lapack.dtrtri(factor)[0] if factor.size else factor
    blocks = [deviations[:, row_starts[chunk.start] : row_starts[chunk.stop]] for chunk in chunks]
    workers.map(functools.partial(_rotate, rotation[between:, between:]), blocks)

    if is_nested:
        arranged_terms = _nested_terms(design, positions, present, examples)
    else:
        arranged_terms = _general_terms(design, positions)
    return Problem(
        design=design,
        terms=arranged_terms,
        row_starts=row_starts,
        response=np.ascontiguousarray(response, dtype=float),
        trials=None if trials is None else np.ascontiguousarray(trials, dtype=float),
        offset=None if design.offset is None else np.ascontiguousarray(design.offset[rows], dtype=float),
        means=means.dot(rotation),
        deviations=deviations,
        basis=rotation[np.argsort(order)],
        order=order,
        threads=threads,
        is_nested=is_nested,
        rows=rows,
        weights=None if design.weights is None else design.weights[rows],
    )


def _one_cluster(design: Design) -> RandomTerm:
    """A grouping that puts all rows in one unit, for a formula with no random term."""
    return RandomTerm("", (), np.zeros(design.response.size, dtype=np.intp), pd.RangeIndex(1))


def _are_nested_intercepts(terms: list[RandomTerm]) -> bool:
    """Whether the terms are one intercept, or two nested ones as the kernels take them.

    For that, the inner clusters must be numbered in the order of the outer.
    """
    if len(terms) > 2 or not all(term.is_intercept for term in terms):
        return False
    outer, inner = terms[0], terms[-1]
    return outer is inner or inner.grouping[: len(outer.grouping)] == outer.grouping


def _sorted_rows(
    design: Design, units: Units, within: list[np.ndarray], terms: list[RandomTerm]
) -> tuple[np.ndarray | slice, np.ndarray, np.ndarray | None]:
    """The design's rows in the order of their units, with their working response and their trials.

    Binomial rows of a unit are merged if they agree in the `within` columns, the `terms` and the offset. That
    is not done with weights or overdispersion, or where `Units.merged` expects it to save too little.
    """
    if design.family.has_trials and not design.family.has_dispersion and design.weights is None:
        varying = list(within)
        for term in terms:
            for column in (term.codes, *(effect.values for effect in term.effects)):
                if column is not None and not units.is_constant(column):
                    varying.append(column)
        if design.offset is not None:
            varying.append(design.offset)
        if merged := units.merged(design, varying):
            return merged
    rows = units.row_order()
    trials = None if design.trials is None else design.trials[rows]
    return rows, design.family.working(design.response[rows]), trials


def _centre(
    columns: list[np.ndarray],
    rows: np.ndarray | slice,
    row_starts: np.ndarray,
    means: np.ndarray,
    deviations: np.ndarray,
    units: slice,
) -> np.ndarray:
    """Fill in the means and deviations of a run of units, and return the deviations' R factor."""
    starts = row_starts[units.start : units.stop + 1]
    span = slice(starts[0], starts[-1])
    sizes = starts[1:] - starts[:-1]
    design_rows = span if isinstance(rows, slice) else rows[span]
    for index, column in enumerate(columns):
        values = column[design_rows].astype(float, copy=False)
        means[units, index] = np.add.reduceat(values, starts[:-1] - starts[0]) / sizes
        np.subtract(values, np.repeat(means[units, index], sizes), out=deviations[index, span])
    return r_factor(deviations[:, span].T)


def _rotate(rotation: np.ndarray, deviations: np.ndarray) -> None:
    """Take the deviations to the orthonormal columns, in place."""
    if len(deviations) == 1:
        deviations *= rotation[0, 0]
    else:
        deviations[:] = np.dot(rotation.T, deviations)


def _general_terms(design: Design, positions: tuple[int, ...]) -> tuple[ArrangedTerm, ...]:
    """The arranged terms of any model but nested intercepts."""
    terms = []
    for position in positions:
        clusters = np.flatnonzero(np.bincount(design.random[position].codes))
        terms.append(ArrangedTerm(position, clusters, starts=np.zeros(0, int)))
    return tuple(terms)


def _nested_terms(
    design: Design, positions: tuple[int, ...], units: np.ndarray, examples: np.ndarray
) -> tuple[ArrangedTerm, ...]:
    """The arranged terms of nested intercepts. `examples` has a row of the design for each of the `units`."""
    if not positions:
        return ()
    terms = [ArrangedTerm(positions[-1], units, np.arange(units.size + 1))]
    for position in reversed(positions[:-1]):
        clusters, first_members = np.unique(design.random[position].codes[examples], return_index=True)
        terms.insert(0, ArrangedTerm(position, clusters, np.append(first_members, examples.size)))
        examples = examples[first_members]
    return tuple(terms)
