"""Whether the maximum lies on a boundary: a correlation of ±1, a zero variance, or no overdispersion.

Newton's method only approaches such a point, and the criterion can have a second maximum there. So where an
estimate is near one, the model is fitted again on the boundary itself, and the two are compared. The
boundary can be the lesser maximum too, so before an estimate is left there, the inside is searched. That
search tries a *ladder* of ever larger variances, which are its *rungs*.

The criterion is the ML or REML objective. `integration/parameters.py` describes the parameters θ, and the
triangular factor L of a term's covariance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from glmmcore.estimation.optimum import CLOSENESS, ROUGH, ROUGH_ITERATIONS, Optimum
from glmmcore.estimation.reml import RemlAdjustment, adjustment_for, climb, criterion
from glmmcore.integration.parameters import Cholesky, Parameters
from glmmcore.numerics.linalg import inverse, r_factor
from glmmcore.numerics.newton import Box, Point, bounded_move, maximise, maximise_past_saddles, newton_step

# These are rules of thumb, which trade the time of further fits against the risk of missing a higher maximum.
NEAR_ZERO_Z = 2.5  # standard errors; a variance nearer zero than this may be the lesser of two maxima
TIE = (
    2e-5  # criteria that differ by less are equal: it is what a hundredth of a standard error costs, or less
)
RUNGS = 0.25 * 3.0 ** np.arange(9)  # the variances that are tried, as multiples of the sampling variance
NEAR = RUNGS[0] / 4  # an estimate below this multiple has stopped well short of the first rung
GIVE_UP_DROP = 8.0  # the search ends once the criterion is this far below the boundary's, and still falling
FAR_BEHIND = 0.5  # a rough fit on the boundary whose criterion is lower by this much is not refined

# A function that takes the optimum of `ml` or `reml` to that of the method that was asked for, within a box.
Finish = Callable[[Optimum, Box], Optimum]


def standard_errors_of(optimum: Optimum) -> np.ndarray:
    """The standard error of each coordinate of θ, from the likelihood's Hessian."""
    return np.sqrt(inverse(-optimum.point.hessian).diagonal())


def _ladders(parameters: Parameters, theta: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The index of each coordinate that is on or near its boundary, with its values at the rungs."""
    for variance in [parameters.overdispersion, *parameters.of_term.values()]:
        if variance and theta[variance.index] < NEAR:
            yield variance.index, np.log1p(RUNGS)
    for factor in parameters.factors.values():
        is_diagonal = factor.rows == factor.columns
        for index, row in zip(factor.indices[is_diagonal].tolist(), factor.rows[is_diagonal], strict=True):
            if theta[index] ** 2 < NEAR * factor.sampling_shares[row]:
                yield index, np.sqrt(RUNGS * factor.sampling_shares[row])


def is_on_new_boundary(first: Optimum, theta: np.ndarray) -> bool:
    """Whether θ has a coordinate on or near its boundary that the first optimum has not."""
    before = {index for index, _ in _ladders(first.parameters, first.point.theta)}
    after = {index for index, _ in _ladders(first.parameters, theta)}
    return not after <= before


class _EagerAdjustment(RemlAdjustment):
    """REML's adjustment, measured anew at every step.

    Between two maxima, an old gradient would lead past the nearer one.
    """

    def refresh(self, point: Point, distance: float, tolerance: float, known: Any = 0.0) -> bool:
        return super().refresh(point, 0.0, 0.0, known)


def nearest_maximum(first: Optimum, theta: np.ndarray) -> Optimum:
    """The maximum nearest to θ, found roughly as a start. Its criterion and record are still the first's."""
    likelihood = first.likelihood.fork()
    parameters = first.parameters
    adjustment = None
    if first.adjustment:
        adjustment = adjustment_for(likelihood) if parameters.factors else _EagerAdjustment(likelihood)
    start = likelihood(parameters.away_from_zero(theta))
    ascent = maximise(likelihood, start, parameters.box, adjustment, ROUGH, ROUGH_ITERATIONS)
    return replace(first, likelihood=likelihood, point=ascent.point, adjustment=adjustment)


def starts_inside(optimum: Optimum) -> Iterator[np.ndarray]:
    """Starts from which a higher maximum may be reached: at most one for each boundary near the optimum.

    The start is the θ at the first rung where the profile of the criterion rises, or slopes upward.
    Each rung takes one evaluation, since Newton's step tells what moving the other parameters would gain.
    """
    box = optimum.parameters.box
    is_restricted = optimum.adjustment is not None
    for index, rungs in _ladders(optimum.parameters, optimum.point.theta):
        likelihood = optimum.likelihood.fork()
        theta = optimum.point.theta.copy()
        last_profile = optimum.criterion
        for rung in rungs[rungs < box.upper[index]]:
            theta[index] = rung
            point = likelihood(theta)
            held = box.holding(theta, index, index + 1)
            step = newton_step(point, held, optimum.adjustment)
            # The criterion and its slope, as they would be with the other parameters at their best.
            profile = criterion(likelihood, point, is_restricted) + step.size**2 / 2
            slope = point.gradient[index] + point.hessian[index] @ step.direction
            if profile > last_profile or slope > 0:
                yield theta
                break
            if not profile > optimum.criterion - GIVE_UP_DROP:
                break
            theta = bounded_move(theta, step.direction, held)
            last_profile = profile


def _rival(best: Optimum, theta: np.ndarray, box: Box, finish: Finish) -> Optimum | None:
    """The optimum within these bounds, from the start θ, or None unless it is at least as good as `best`."""
    likelihood = best.likelihood.fork()
    is_restricted = best.is_restricted
    adjustment = best.adjustment_for(likelihood)
    rough = maximise_past_saddles(likelihood, likelihood(theta), box, adjustment, ROUGH, ROUGH_ITERATIONS)
    # `best.criterion` may be of another form of REML, so compare the leading forms.
    to_beat = criterion(best.likelihood, best.point, is_restricted)
    if criterion(likelihood, rough.point, is_restricted) < to_beat - FAR_BEHIND:
        return None

    ascent = climb(likelihood, rough.point, box, adjustment, CLOSENESS)
    record = replace(
        best.record,
        converged=ascent.converged,
        iterations=best.record.iterations + rough.iterations + ascent.iterations,
        evaluations=best.record.evaluations + likelihood.evaluations,
        step=ascent.step.size,
    )
    value = criterion(likelihood, ascent.point, is_restricted)
    rival = finish(Optimum(likelihood, ascent.point, adjustment, value, record), box)
    return rival if rival.record.converged and rival.criterion > best.criterion - TIE else None


def has_no_overdispersion(full: Optimum, finish: Finish) -> bool:
    """Whether the family's overdispersion is at its floor, or the fit is as good with it held there."""
    overdispersion = full.parameters.overdispersion
    if not overdispersion:
        return False
    theta = full.point.theta
    box = full.parameters.box
    index = overdispersion.index
    if theta[index] <= box.lower[index]:
        return True
    if theta[index] > NEAR_ZERO_Z * standard_errors_of(full)[index]:
        return False
    theta = full.parameters.away_from_zero(theta)
    theta[index] = box.lower[index]
    return _rival(full, theta, box.holding(theta, index, index + 1), finish) is not None


def _truncated(factor: Cholesky, theta: np.ndarray, block: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """θ with that block of L cut down to this rank, and the largest singular value that was cut."""
    root = factor.root(theta)
    square = np.ix_(block, block)
    vectors, singular_values, _ = np.linalg.svd(root[square])
    is_kept = np.arange(block.size) < rank
    root[square] = r_factor((vectors * singular_values * is_kept).T).T
    root[:, block[rank:]] = 0.0
    theta = theta.copy()
    theta[factor.indices] = root[factor.rows, factor.columns]
    return theta, singular_values[rank]


def with_least_rank(full: Optimum, finish: Finish) -> Optimum:
    """The optimum with each term's covariance at the lowest rank that fits as well as `full` does.

    The rank is lowered by holding the last columns of L at exactly zero, one more at a time, and refitting.
    """
    best = full
    box = full.parameters.box
    standard_errors = standard_errors_of(full)
    for factor in full.parameters.factors.values():
        for block in factor.blocks:
            largest_se = standard_errors[factor.indices[np.isin(factor.rows, block)]].max()
            for rank in reversed(range(block.size)):
                theta, largest_cut = _truncated(factor, best.point.theta, block, rank)
                if largest_cut > NEAR_ZERO_Z * largest_se:
                    break
                held = box
                for index in factor.indices[np.isin(factor.columns, block[rank:])].tolist():
                    held = held.holding(theta, index, index + 1)
                rival = _rival(best, theta, held, finish)
                if rival is None:
                    break
                best = rival
                box = held
    return best
