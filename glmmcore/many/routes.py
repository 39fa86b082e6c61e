"""Fits every outcome, each by the quickest route that suits it.

1. Most outcomes go in a batch for the whole design.
2. Those that separation or missing rows leave with another design go in a batch for that design.
3. What a batch cannot settle, and any model with slopes, is fitted singly by `fit`'s general path.
"""

import contextlib
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from glmmcore.errors import DesignError, GLMMError, GLMMWarning, Reason, as_reasons, warn
from glmmcore.estimation.estimate import Estimate, Settings, estimate
from glmmcore.estimation.optimum import closeness_for
from glmmcore.estimation.separation import Separation, find_separation
from glmmcore.families import Family
from glmmcore.inference.covariance.cluster_rows import crossing_terms, sandwich_array_size
from glmmcore.inference.diagnostics import fit_warnings
from glmmcore.integration.problem import Problem
from glmmcore.many.crossed import CrossedFits
from glmmcore.many.fits import Fits, SingleFit
from glmmcore.many.likelihoods import Counts
from glmmcore.many.missing_rows import keeps_structure, strata_by_outcome
from glmmcore.many.model import (
    BatchProblem,
    DesignSubset,
    ManyModel,
    can_integrate,
    may_be_separated,
    with_counts,
)
from glmmcore.many.nested import NestedFits
from glmmcore.many.optima import optimise
from glmmcore.many.start import warm_starts_from
from glmmcore.numerics.threads import WORTH_THREADS, Workers
from glmmcore.progress import progress

# About how many numbers the largest array of a batch may hold, which is 4 MB. A rule of thumb: a larger batch
# spends less on Python's overhead, but leaves the processor's cache.
BATCH_ENTRIES = 2**19
# Up to so many rows, a search for separation costs less than a fit that diverges. A rule of thumb.
MAX_ROWS_FOR_SEPARATION_CHECK = 2000

# The codes of an outcome that has no fit.
UNBOUNDED = "unbounded"  # a variance has no finite estimate
FAILED = "not-fitted"  # any other cause

Result = TypeVar("Result")
Extractor = Callable[[Fits], Mapping[str, Any]]  # from some fits to the arrays that are wanted, by name


class _UnboundedError(GLMMError):
    """A variance ran to its upper bound."""


def fit_outcomes(
    model: ManyModel,
    family: Family,
    counts: Counts,
    extract: Extractor,
    shapes: Mapping[str, tuple[int, ...]],
    threads: int = 1,
    precision: float | None = None,
    starts: np.ndarray | None = None,
) -> tuple[dict[str, np.ndarray], list[list[Reason]]]:
    """The arrays that `extract` takes from the fits, stacked by outcome; and each outcome's reasons.

    The reasons are its warnings, or why it has no fit. Outcomes are cut into batches by the data alone, so
    the threads change no number.

    Parameters
    ----------
    shapes
        The name of each array, with its shape for one outcome. What `extract` leaves out is NaN.
    precision
        How near a batch gets to each maximum, in standard errors. By default it is as near as `fit` gets. An
        outcome that is fitted singly always has that default.
    starts
        From `empty_warm_starts`. An outcome starts from its record if that is filled, and the record is then
        overwritten with where it ends. Only the outcomes in a batch for the whole design use their records.
    """
    outcome_count, row_count = counts.events.shape
    results = {name: np.full((outcome_count, *shape), np.nan) for name, shape in shapes.items()}
    if not outcome_count:
        return results, []
    is_batched = model.whole.is_batched(family)
    batch_size = max(1, BATCH_ENTRIES // _entries_per_outcome(model.whole)) if is_batched else 1
    batch_count = (outcome_count + batch_size - 1) // batch_size
    batches = np.array_split(np.arange(outcome_count), batch_count)
    # The threads either take a batch each, or work together inside each single fit.
    are_batches_parallel = is_batched and batch_count > 1
    fitter = _Fitter(
        model=model,
        family=family,
        counts=counts,
        extract=extract,
        threads=1 if are_batches_parallel else threads,
        precision=precision or closeness_for(row_count),
        starts=starts,
        results=results,
        reasons=defaultdict(list),
    )
    with progress("Fitting", batch_count) as advance:

        def fit_batch(batch: np.ndarray) -> None:
            fitter.fit(batch)
            advance()

        Workers(threads if are_batches_parallel else 1, WORTH_THREADS).map(fit_batch, batches)

    reasons = [fitter.reasons[outcome] for outcome in range(outcome_count)]
    failed = has_failed(reasons)
    for values in results.values():
        values[failed] = np.nan
    return results, reasons


def has_failed(reasons_by_outcome: Sequence[Sequence[Reason]]) -> np.ndarray:
    """For each outcome, whether its reasons say that it has no fit."""
    failed = [any(reason.code in (FAILED, UNBOUNDED) for reason in reasons) for reasons in reasons_by_outcome]
    return np.array(failed, dtype=bool)


def _entries_per_outcome(subset: DesignSubset) -> int:
    """About the size of the largest array that one outcome needs in a batch."""
    assert subset.batch_problem
    problem = subset.batch_problem.problem
    coefficient_count = problem.order.size
    entries = subset.rows.size * (coefficient_count + 1) ** 2
    if not problem.is_nested:
        parameter_count = coefficient_count + len(problem.terms)
        entries = max(entries, problem.intercepts.shared.entries * parameter_count)
    if crossing_terms(problem, subset.unit_term):
        entries = max(entries, sandwich_array_size(problem, subset.unit_term) // 2)
    return entries


def _checks_separation_first(problem: Problem) -> bool:
    """Whether to look for separation before the fit, as is done unless the problem is large and nested.

    Otherwise a separated outcome diverges in its batch, and then goes to the general path.
    """
    return len(problem.matrix) <= MAX_ROWS_FOR_SEPARATION_CHECK or not problem.is_nested


@dataclass(frozen=True)
class _Fitter:
    """One call of `fit_outcomes`: its inputs, and the `results` and `reasons` that its methods fill in."""

    model: ManyModel
    family: Family
    counts: Counts
    extract: Extractor
    threads: int  # for each fit of the general path
    precision: float
    starts: np.ndarray | None
    results: dict[str, np.ndarray]
    reasons: dict[int, list[Reason]]

    def fit(self, outcomes: np.ndarray) -> None:
        """Fit these outcomes, and store their results.

        An outcome with no events, or with no failures, gets a reason and no fit. Those that can use the whole
        design are fitted in one batch, and the others by `_fit_by_design`.
        """
        counts = self.counts.of(outcomes)
        is_constant = ~counts.events.any(axis=1)
        if self.family.has_trials:
            is_constant |= (counts.events == counts.trials).all(axis=1)
        nothing_to_fit = Reason(FAILED, "every row has the same outcome, so there is nothing to fit")
        for outcome in outcomes[is_constant]:
            self.reasons[outcome] = [nothing_to_fit]

        is_remaining = ~is_constant
        whole = self.model.whole
        if whole.is_batched(self.family):
            assert whole.batch_problem
            problem, strata = whole.batch_problem
            sorted_counts = counts.of(slice(None), problem.rows)
            suits_whole = is_remaining & keeps_structure(problem, strata, sorted_counts.trials > 0)
            if _checks_separation_first(problem):
                suits_whole &= ~may_be_separated(problem.matrix, self.family, sorted_counts)
            self._fit_together(outcomes[suits_whole], whole, whole.batch_problem, separations=[])
            is_remaining &= ~suits_whole
        self._fit_by_design(outcomes[is_remaining])

    def _fit_by_design(self, outcomes: np.ndarray) -> None:
        """Fit the outcomes in groups that use the same rows, and have the same rows separated.

        An outcome is fitted singly if its design cannot be batched, or is too large to check for separation.
        """
        subsets: dict[bytes, DesignSubset] = {}  # by the rows that are used
        groups: dict[tuple[bytes, bytes], list[tuple[int, Separation | None]]] = defaultdict(list)
        for outcome in outcomes.tolist():
            is_used = self.counts.trials[outcome] > 0
            used_key = is_used.tobytes()
            subset = subsets.get(used_key)
            if subset is None:
                subset = self._attempt(outcome, functools.partial(self.model.subset, is_used))
            if subset is None:
                continue
            problem = subset.batch_problem.problem if subset.batch_problem else None
            if not (problem and subset.is_batched(self.family) and _checks_separation_first(problem)):
                self._fit_singly(outcome)
                continue
            subsets[used_key] = subset
            design = with_counts(subset.design, self.family, self.counts, outcome, subset.rows)
            separation = find_separation(design, problem.basis)
            separated_key = separation.rows.tobytes() if separation else b""
            groups[used_key, separated_key].append((outcome, separation))

        for (used_key, _), members in groups.items():
            subset = subsets[used_key]
            group = np.array([outcome for outcome, _ in members])
            separations = [separation for _, separation in members if separation]
            if separations:
                self._fit_together(group, subset, subset.without_separated_rows(separations[0]), separations)
            else:
                self._fit_together(group, subset, subset.batch_problem, separations)

    def _fit_together(
        self,
        outcomes: np.ndarray,
        subset: DesignSubset,
        batch_problem: BatchProblem | None,
        separations: list[Separation],
    ) -> None:
        """Fit the outcomes as a batch if that is possible, and then singly any that it has not settled."""
        is_settled = np.zeros(outcomes.size, dtype=bool)
        if outcomes.size and batch_problem and can_integrate(batch_problem.problem, self.family):
            with contextlib.suppress(ValueError, ArithmeticError):  # each outcome is then fitted singly
                is_settled = self._fit_batch(outcomes, subset, batch_problem, separations)
        for outcome in outcomes[~is_settled].tolist():
            self._fit_singly(outcome)

    def _fit_batch(
        self,
        outcomes: np.ndarray,
        subset: DesignSubset,
        batch_problem: BatchProblem,
        separations: list[Separation],
    ) -> np.ndarray:
        """Fit a batch, store the results of the outcomes that it settles, and return which those are."""
        problem, strata = batch_problem
        rows = subset.rows[~separations[0].rows] if separations else subset.rows
        counts = self.counts.of(outcomes, rows)
        # Warm starts are kept only for the whole design.
        all_starts = self.starts if batch_problem is self.model.whole.batch_problem else None
        starts = None if all_starts is None else all_starts[outcomes]
        optima = optimise(problem, self.family, counts, self.precision, starts)
        likelihoods = optima.full.likelihoods
        if self.family.has_trials:  # the variance is not identifiable if no cluster has more than one trial
            optima.is_settled &= problem.unit_sums(likelihoods.trials).max(axis=1) > 1
        is_settled = optima.is_settled
        if not is_settled.any():
            return is_settled

        if all_starts is not None:
            all_starts[outcomes[is_settled]] = warm_starts_from(optima.full)[is_settled]
        if problem.is_nested:
            strata = strata_by_outcome(problem, strata, likelihoods.is_used[is_settled])
        fits_class = NestedFits if problem.is_nested else CrossedFits
        fits = fits_class(
            outcomes[is_settled],
            subset,
            optima.take(is_settled),
            strata,
            list(itertools.compress(separations, is_settled)),
            self._single_fit,
        )
        self._store(fits)
        warnings = fits.warnings()
        warned_outcomes = fits.outcomes if subset.reasons else warnings
        for outcome in warned_outcomes:
            self.reasons[outcome] = _distinct([*subset.reasons, *warnings.get(outcome, [])])
        return is_settled

    def _store(self, fits: Fits) -> None:
        extracted = self.extract(fits)
        for name, values in self.results.items():
            values[fits.outcomes] = extracted.get(name, np.nan)

    def _fit_singly(self, outcome: int) -> None:
        """Fit one outcome by the general path, and store its results or why it has none."""
        self._attempt(outcome, lambda: self._store(self._single_fit(outcome)))

    def _single_fit(self, outcome: int) -> SingleFit:
        """The outcome's fit by the general path. It warns as `fit` does, and raises unless it converges."""
        subset, fitted = self._estimate_first_identifiable(outcome)
        if not fitted.converged:
            if fitted.optimum and fitted.optimum.is_unbounded:
                raise _UnboundedError(
                    "a variance has no finite estimate, as too few clusters have a mix of outcomes"
                )
            raise GLMMError("the fit did not converge")
        fit_reasons = [(warning.code, str(warning)) for warning in fit_warnings(fitted)]
        for code, text in [*subset.reasons, *fit_reasons]:
            if code not in ("separation", "not-estimable"):  # these are reported for each term instead
                warn(text, GLMMWarning, code)
        return SingleFit(outcome, fitted, subset.rows, subset.unit_term)

    def _estimate_first_identifiable(self, outcome: int) -> tuple[DesignSubset, Estimate]:
        """The design and the estimate under the first random structure that the outcome's rows support."""
        settings = Settings(threads=self.threads, allow_aliased=self.model.allow_aliased)
        is_used = self.counts.trials[outcome] > 0
        structure_count = len(self.model.structures)
        for structure in range(structure_count):
            subset = self.model.subset(is_used, structure)
            design = with_counts(subset.design, self.family, self.counts, outcome, subset.rows)
            try:
                fitted = estimate(design, settings)
                break
            except DesignError:
                if structure == structure_count - 1:
                    raise
        return subset, fitted

    def _attempt(self, outcome: int, work: Callable[[], Result]) -> Result | None:
        """What `work` returns, or None if it fails. Its warnings or its failure become the outcome's reasons.

        A failure therefore leaves this outcome without results, and does not affect any other.
        """
        try:
            with as_reasons() as reasons:
                result = work()
            self.reasons[outcome] = _distinct(reasons)
            return result
        except _UnboundedError as error:
            failure = Reason(UNBOUNDED, str(error))
        except GLMMError as error:
            failure = Reason(FAILED, str(error))
        except (ValueError, ArithmeticError) as error:  # numpy's LinAlgError is a ValueError
            failure = Reason(FAILED, f"the arithmetic broke down ({type(error).__name__})")
        self.reasons[outcome] = [failure]
        return None


def _distinct(reasons: list[Reason]) -> list[Reason]:
    return list(dict.fromkeys(reasons))
