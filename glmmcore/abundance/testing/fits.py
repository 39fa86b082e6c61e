"""Fits a model to each outcome by REML, a block of outcomes at a time. compare.py tests the fits."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.contrasts import Contrast, ContrastMatrix
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.testability import untestable
from glmmcore.errors import Reason
from glmmcore.many.interface import FAILED, UNBOUNDED, Counts, Fitted
from glmmcore.parallel import in_processes
from glmmcore.progress import progress

# The blocks that each process gets between two updates of the progress line. A rule of thumb: with more, the
# processes would wait less for each other, but the line would be updated less often.
BLOCKS_PER_UPDATE = 4

Arrays = TypeVar("Arrays", bound=tuple)  # a named tuple of arrays, whose first axis is the outcome
Result = TypeVar("Result")
RowMasks = dict[int, np.ndarray]  # for some outcomes, by position: a flag for each row of the design


class CountSource(Protocol):
    """`Counts`, or anything that can count some of its outcomes when asked."""

    @property
    def size(self) -> int:
        """The number of outcomes."""

    def of(self, outcomes: np.ndarray) -> Counts:
        """The events and trials of the outcomes at these positions, as outcome × row."""


class OutcomeFits(NamedTuple):
    """The fits of all outcomes, and which of them show separation."""

    fitted: Fitted
    # Only for the outcomes that some group lacks, or is wholly made of: the rows that are not separated.
    unseparated_rows: RowMasks


def select_outcomes(arrays: Arrays, outcomes: np.ndarray) -> Arrays:
    """A named tuple of the same type, with only these outcomes of each array."""
    return type(arrays)(*(values[outcomes] for values in arrays))


def fit_contrasts(
    model: Model,
    counts: CountSource,
    contrast_sets: Sequence[Sequence[Contrast]],
    processes: int = 1,
    starts: np.ndarray | None = None,
) -> OutcomeFits:
    """Each outcome's fit, with one `Estimate` for each set of contrasts."""
    matrix = ContrastMatrix(model.regressors, list(itertools.chain(*contrast_sets)))
    set_sizes = [len(contrasts) for contrasts in contrast_sets]

    def fit_block(block: np.ndarray) -> OutcomeFits:
        """The fits of the outcomes at these positions. `unseparated_rows` is keyed by position among all."""
        block_counts, refusals = testable_counts(model, counts.of(block))
        unseparated = {
            index: (block_counts.trials[index] > 0) & ~is_separated
            for index, is_separated in separated_rows(model, model.kind.family, block_counts).items()
        }
        block_starts = None if starts is None else starts[block]
        fitted = _fit_block(model, block_counts, matrix, set_sizes, unseparated, block_starts)
        fitted = with_reworded_reasons(model, fitted, refusals)
        has_fit = ~reasons.have_failed(fitted.reasons)
        by_outcome = {int(block[index]): rows for index, rows in unseparated.items() if has_fit[index]}
        return OutcomeFits(fitted, by_outcome)

    block_fits = map_blocks(model, fit_block, np.arange(counts.size), processes)
    unseparated_rows: RowMasks = {}
    for fits in block_fits:
        unseparated_rows |= fits.unseparated_rows
    return OutcomeFits(concatenate_fits([fits.fitted for fits in block_fits]), unseparated_rows)


def refit_contrasts(
    model: Model,
    counts: CountSource,
    contrast_sets: Sequence[Sequence[Contrast]],
    unseparated_rows: RowMasks,
    change_counts: Callable[[Counts], Counts],
    processes: int = 1,
) -> Fitted:
    """The fits of the outcomes in `unseparated_rows`, in that order, to their counts after `change_counts`.

    The contrasts are still averaged over the unseparated rows, so that they mean what they did at first.
    """
    matrix = ContrastMatrix(model.regressors, list(itertools.chain(*contrast_sets)))
    set_sizes = [len(contrasts) for contrasts in contrast_sets]

    def fit_block(block: np.ndarray) -> Fitted:
        unseparated = {index: unseparated_rows[outcome] for index, outcome in enumerate(block.tolist())}
        block_counts = change_counts(counts.of(block))
        fitted = _fit_block(
            model.with_request(details=False), block_counts, matrix, set_sizes, unseparated, None
        )
        return with_reworded_reasons(model, fitted, {})

    return concatenate_fits(map_blocks(model, fit_block, np.array(list(unseparated_rows)), processes))


def _fit_block(
    model: Model,
    counts: Counts,
    matrix: ContrastMatrix,
    set_sizes: Sequence[int],
    unseparated_rows: RowMasks,
    starts: np.ndarray | None,
) -> Fitted:
    """The fits of one block, in which the outcomes with the same contrast weights go to the library together.

    A group without the cell type would drag every average to −∞. So an outcome with separation averages its
    contrasts over its unseparated rows alone, and may have weights of its own.
    """
    usual_weights = matrix.averaged_over()
    weights_by_key = {}
    outcomes_by_key = defaultdict(list)
    for outcome in range(counts.size):
        weights = usual_weights
        if outcome in unseparated_rows:
            weights = matrix.averaged_over(unseparated_rows[outcome])
        key = weights.tobytes()
        weights_by_key[key] = weights
        outcomes_by_key[key].append(outcome)

    set_ends = np.cumsum(set_sizes, dtype=int)
    fits = []
    for key, outcomes in outcomes_by_key.items():
        set_weights = np.split(weights_by_key[key], set_ends)[:-1]
        group_counts = counts.of(np.array(outcomes))
        group_starts = None if starts is None else starts[outcomes]
        fits.append(
            model.design.fit(model.kind.family, group_counts, set_weights, model.request, group_starts)
        )
    original_order = np.argsort(np.concatenate(list(outcomes_by_key.values())))
    return concatenate_fits(fits, original_order)


def testable_counts(model: Model, counts: Counts) -> tuple[Counts, dict[int, Reason]]:
    """The counts, set to zero for the outcomes that are not to be fitted; and each one's reason."""
    refusals = untestable(model, counts)
    is_testable = ~np.isin(np.arange(counts.size), list(refusals))[:, None]
    return Counts(counts.events * is_testable, counts.trials * is_testable), refusals


def separated_rows(model: Model, family: str, counts: Counts, outcomes: np.ndarray | None = None) -> RowMasks:
    """For each outcome that has any, the rows that the covariates predict perfectly.

    By default, every outcome with an event is checked.
    """
    if outcomes is None:
        outcomes = np.flatnonzero(counts.events.any(axis=1))
    masks = {}
    for outcome, separation in model.design.separations(family, counts, outcomes).items():
        has_trials = counts.trials[outcome] > 0
        is_separated = np.zeros(has_trials.size, dtype=bool)
        is_separated[has_trials] = separation.rows
        masks[outcome] = is_separated
    return masks


def with_reworded_reasons(model: Model, fitted: Fitted, refusals: dict[int, Reason]) -> Fitted:
    """The fits, with the library's reasons reworded for cells or genes, and with the user's names in them.

    An outcome in `refusals` gets that reason alone. The library's reason "merged-terms" is dropped.
    """
    all_reasons = []
    for outcome, library_reasons in enumerate(fitted.reasons):
        if outcome in refusals:
            all_reasons.append([refusals[outcome]])
        else:
            shown = [reason for reason in library_reasons if reason.code != "merged-terms"]
            all_reasons.append([_reworded(model, reason) for reason in shown])
    return fitted._replace(reasons=all_reasons)


def _reworded(model: Model, reason: Reason) -> Reason:
    if reason.code == UNBOUNDED:
        return reasons.not_fitted(model.kind.unbounded_variance_text)
    text = model.with_user_names(reason.text)
    return reasons.not_fitted(text) if reason.code == FAILED else Reason(reason.code, text)


def map_blocks(
    model: Model, function: Callable[[np.ndarray], Result], outcomes: np.ndarray, processes: int
) -> list[Result]:
    """The function's result for each block of these outcomes, with a line of progress if that takes long."""
    blocks = model.blocks(outcomes)
    blocks_at_once = BLOCKS_PER_UPDATE * processes if processes > 1 else 1
    results = []
    with progress("Fitting", math.ceil(len(blocks) / blocks_at_once)) as advance:
        for start in range(0, len(blocks), blocks_at_once):
            results += in_processes(function, blocks[start : start + blocks_at_once], processes)
            advance()
    return results


def concatenate_fits(fits: Sequence[Fitted], order: np.ndarray | None = None) -> Fitted:
    """The fits of several sets of outcomes as one. `order` rearranges the outcomes once they are joined."""
    if len(fits) == 1:
        return fits[0]
    all_reasons = [outcome_reasons for fitted in fits for outcome_reasons in fitted.reasons]
    positions = np.arange(len(all_reasons)) if order is None else order

    def concatenate(tuples: Sequence[Any]) -> Any:
        """Named tuples of arrays, joined field by field."""
        return type(tuples[0])(*(np.concatenate(arrays)[positions] for arrays in zip(*tuples, strict=True)))

    estimates_by_contrast_set = zip(*(fitted.estimates for fitted in fits), strict=True)
    return Fitted(
        [concatenate(estimates) for estimates in estimates_by_contrast_set],
        [all_reasons[outcome] for outcome in positions],
        concatenate([fitted.details for fitted in fits]) if fits[0].details else None,
        np.concatenate([fitted.warm_starts for fitted in fits])[positions],
    )
