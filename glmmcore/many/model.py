"""A design that is coded once for many outcomes, and its subsets on the rows that an outcome uses."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmcore.errors import DesignError, Reason, as_reasons
from glmmcore.estimation.separation import Separation, find_separation
from glmmcore.estimation.strata import Stratum, find_strata, unidentified
from glmmcore.families import Family, Poisson
from glmmcore.formula.design import Design
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import Bar
from glmmcore.formula.structure import random_terms
from glmmcore.integration.problem import Problem, arrange
from glmmcore.many.likelihoods import Counts, has_kernel
from glmmcore.many.missing_rows import has_full_rank
from glmmcore.numerics.elimination import TooDenseError

# The most `DesignSubset`s that a model keeps. A rule of thumb, which bounds the memory that is used where
# every outcome leaves out different rows.
MAX_CACHED_SUBSETS = 64


class BatchProblem(NamedTuple):
    """What the outcomes of a batch share: the design arranged for the likelihood, and its error strata."""

    problem: Problem
    strata: list[Stratum]


class DesignSubset:
    """The design on some of its rows, without a response.

    Attributes
    ----------
    rows
        The indices of those rows in the whole design.
    reasons
        The warnings that coding its random terms gave.
    unit_term
        The position of the random term whose clusters are the independent units, such as the donors.
    """

    def __init__(self, design: Design, rows: np.ndarray, reasons: list[Reason], unit: str | None) -> None:
        """Keep the design, and find the position of the random term that is named `unit`.

        If no term has that name, the clusters of the outermost term are the independent units.
        """
        self.design = design
        self.rows = rows
        self.reasons = reasons
        names = [term.name for term in design.random]
        self.unit_term = names.index(unit) if unit in names else 0

    @functools.cached_property
    def batch_problem(self) -> BatchProblem | None:
        """The design arranged for a batch, or None if only the general path can fit it."""
        return _arrange_for_batch(self.design, len(self.design.random))

    def is_batched(self, family: Family) -> bool:
        """Whether outcomes that use these rows are fitted together."""
        return self.batch_problem is not None and can_integrate(self.batch_problem.problem, family)

    def without_separated_rows(self, separation: Separation) -> BatchProblem | None:
        """The problem on the rows and columns that separation leaves, or None if a batch cannot fit it.

        As in a single fit, it keeps as many of the outer random terms as those rows can estimate.
        """
        assert self.batch_problem
        remainder = self.design.rows(~separation.rows)
        dropped_columns = set(range(len(remainder.names))) - set(separation.kept)
        remainder = remainder.with_coefficients_fixed(dict.fromkeys(dropped_columns, 0.0))
        if not remainder.response.size:
            return None
        # Only nested terms are dropped here, and never that of the independent units.
        most_terms = len(remainder.random)
        fewest_terms = self.unit_term + 1 if self.batch_problem.problem.is_nested else most_terms
        for term_count in range(most_terms, fewest_terms - 1, -1):
            if batch_problem := _arrange_for_batch(remainder, term_count):
                return batch_problem
        return None


def can_integrate(problem: Problem, family: Family) -> bool:
    """Whether a batch can evaluate the problem's likelihood. Nested terms need a compiled kernel."""
    return not problem.is_nested or has_kernel(family, len(problem.terms))


def _arrange_for_batch(design: Design, term_count: int) -> BatchProblem | None:
    """The design arranged for a batch, with only its `term_count` outermost random terms.

    The result is None if there is no random term or no fixed column, if a term is more than an intercept, if
    the coefficients or the variances cannot be estimated, or if crossed terms are too dense to factorise.
    """
    if not (term_count and design.names):
        return None
    if not all(term.is_intercept for term in design.random[:term_count]):
        return None
    try:
        # It is arranged as a Poisson model, since binomial rows would be merged.
        problem = arrange(replace(design, family=Poisson(), trials=None), tuple(range(term_count)))
        strata = find_strata(problem)
        if unidentified(problem, strata):
            return None
        if not problem.is_nested:
            _ = problem.intercepts  # finding their sparse pattern shows whether it is too dense
    except (DesignError, TooDenseError):  # aliased columns, or too many effects
        return None
    return BatchProblem(problem, strata)


class ManyModel:
    """The fixed columns and the random terms that all outcomes share. `whole` is the design on every row."""

    def __init__(
        self,
        names: Sequence[str],
        columns: Sequence[np.ndarray],
        offset: np.ndarray | None,
        frame: Frame,
        structures: Sequence[tuple[Bar, ...]],
        unit: str | None = None,
        allow_aliased: bool = False,
    ) -> None:
        """Code the design.

        Each of the `structures` is a set of random terms, in the columns of `frame`. An outcome gets the
        first structure whose variances are identifiable from its rows. The independent units are the clusters
        of the term that is named `unit`, or else those of the outermost term.
        """
        self.names = tuple(names)
        self.structures = structures
        self.allow_aliased = allow_aliased
        self._frame = frame
        self._unit = unit
        # The family and the response are placeholders, which `with_counts` replaces.
        self._fixed = Design(Poisson(), self.names, tuple(columns), np.zeros(len(frame)), (), offset=offset)
        self._subsets: dict[tuple[int, bytes], DesignSubset] = {}
        self.whole = self.subset(np.ones(len(frame), dtype=bool))

    def subset(self, is_used: np.ndarray, structure: int = 0) -> DesignSubset:
        """The design on the rows where `is_used`, with the random terms of `structures[structure]`."""
        key = (structure, is_used.tobytes())
        if key in self._subsets:
            return self._subsets[key]
        with as_reasons() as reasons:
            random = random_terms(self.structures[structure], self._frame.rows(is_used))
        design = replace(self._fixed.rows(is_used), random=random)
        subset = DesignSubset(design, np.flatnonzero(is_used), reasons, self._unit)
        if len(self._subsets) < MAX_CACHED_SUBSETS:
            self._subsets[key] = subset
        return subset

    def check_identifiable(self) -> None:
        """Raise `DesignError` if the variances are not identifiable even from all the rows."""
        problem = arrange(self.whole.design)
        if reason := unidentified(problem, find_strata(problem)):
            raise DesignError(reason)

    def separations(self, family: Family, counts: Counts, outcomes: np.ndarray) -> dict[int, Separation]:
        """By outcome, the `Separation` of each of the `outcomes` that has one on the rows that it uses."""
        columns, basis = self._orthonormal
        suspects = outcomes[may_be_separated(columns, family, counts.of(outcomes))]
        separations = {}
        for outcome in suspects.tolist():
            is_used = counts.trials[outcome] > 0
            design = with_counts(self._fixed.rows(is_used), family, counts, outcome, is_used)
            if separation := find_separation(design, basis):
                separations[outcome] = separation
        return separations

    @functools.cached_property
    def _orthonormal(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed columns made orthogonal with mean square 1, and the matrix that makes them so."""
        columns, factor = np.linalg.qr(np.column_stack(self._fixed.columns).astype(float))
        scale = len(columns) ** 0.5
        return columns * scale, np.linalg.inv(factor) * scale


def may_be_separated(columns: np.ndarray, family: Family, counts: Counts) -> np.ndarray:
    """For each outcome, whether it may be separated: False if a quick test rules that out.

    A separating direction of the coefficients cannot change the linear predictor of a row that has both
    successes and failures or, for the Poisson, of a row that has any events. So there is no such direction if
    the columns have full rank on those rows.
    """
    is_interior = counts.events > 0
    if family.has_trials:
        is_interior &= counts.events < counts.trials
    return ~has_full_rank(columns, is_interior)


def with_counts(design: Design, family: Family, counts: Counts, outcome: int, rows: np.ndarray) -> Design:
    """The design with this family, and with one outcome's events as its response.

    `rows` selects the rows of `counts` that the design has. For the Poisson, the logarithm of the trials is
    added to the offset.
    """
    events = counts.events[outcome, rows].astype(float)
    trials = counts.trials[outcome, rows].astype(float)
    if family.has_trials:
        return replace(design, family=family, response=events, trials=trials)
    offset = np.log(trials) + (0.0 if design.offset is None else design.offset)
    return replace(design, family=family, response=events, offset=offset)
