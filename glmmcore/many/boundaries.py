"""Checks a batch for a second maximum of the REML criterion, at or near a variance of zero.

These are the checks of `estimation/boundaries.py`, for many outcomes at once. An outcome that turns out to
have a higher maximum elsewhere is left to the general path. A variance σ² is sought as ρ = log(1 + σ²/c),
where c is a typical cluster's sampling variance, so ρ is zero where σ² is.
"""

import numpy as np

from glmmcore.estimation.boundaries import GIVE_UP_DROP, NEAR, NEAR_ZERO_Z, RUNGS, TIE
from glmmcore.estimation.optimum import ROUGH
from glmmcore.many.search import FIRST_PASS_TOLERANCE, Search, maximise_all, move_to_nearest_maximum
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.linalg import inverse

# A rough fit with a zero variance is given up if its criterion is this far below the estimate's. A rule of
# thumb, meant to be more than that fit could gain if REML's adjustment (see `search.py`) were measured again.
ROUGH_FIT_MARGIN = 0.1


def try_zero_variance(search: Search, term: int, is_settled: np.ndarray, precision: float) -> np.ndarray:
    """Move each search to a zero variance of this term if that fits as well, and return which moved far.

    Only settled searches whose variance is within a few standard errors of zero are refitted. The result is
    True where a search was moved from an estimate of ρ ≥ `NEAR`. That is a sign of several maxima, which a
    batch does not settle.
    """
    index = search.coefficient_count + term
    rho = search.theta[:, index]
    standard_errors = np.sqrt(inverse(-search.hessian)[:, index, index])
    # As in the general path, ask whether the standard deviation is within NEAR_ZERO_Z standard errors of
    # zero. Its relative standard error is half that of the variance.
    is_weak = -2 * np.expm1(-rho) < NEAR_ZERO_Z * standard_errors
    candidates = np.flatnonzero(is_settled & (rho > 0) & is_weak)
    has_moved_far = np.zeros(rho.size, dtype=bool)
    if not candidates.size:
        return has_moved_far

    # Maximise three times, each more precisely, and keep only the fits that could still match the estimate.
    at_zero = search.take(candidates)
    best_criterion = at_zero.criterion
    at_zero.fix_parameter(index, np.zeros(candidates.size))
    maximise_all(at_zero, FIRST_PASS_TOLERANCE, measure_adjustment=False)
    predicted_criterion = at_zero.criterion + at_zero.step_size**2 / 2
    could_win = ~(predicted_criterion < best_criterion - ROUGH_FIT_MARGIN)
    if could_win.any():
        with at_zero.subset(could_win) as contenders:
            maximise_all(contenders, ROUGH)
        could_win &= at_zero.criterion > best_criterion - ROUGH**2 - TIE
    if could_win.any():
        with at_zero.subset(could_win) as contenders:
            maximise_all(contenders, precision)
        wins = could_win & at_zero.converged & (at_zero.criterion > best_criterion - TIE)
        has_moved_far[candidates] = wins & (rho[candidates] >= NEAR)
        at_zero.upper[:, index] = search.upper[candidates, index]  # free the variance again
        search.put(candidates[wins], at_zero.take(wins))
    return has_moved_far


def has_higher_interior_maximum(
    search: Search, term: int, is_settled: np.ndarray, precision: float
) -> np.ndarray:
    """For each outcome, whether the criterion may have a higher maximum at a larger variance of this term.

    Only settled outcomes whose variance is about zero are checked. The result is True where a search from a
    larger variance ends higher, or does not converge.
    """
    index = search.coefficient_count + term
    has_higher = np.zeros(is_settled.size, dtype=bool)
    candidates = np.flatnonzero(is_settled & (search.theta[:, index] < NEAR))
    if not candidates.size:
        return has_higher
    starts = _interior_starts(search.take(candidates), index)
    has_start = ~np.isnan(starts[:, index])
    if has_start.any():
        restarted = search.take(candidates[has_start])
        best_criterion = restarted.criterion
        restarted.move_to(starts[has_start])
        move_to_nearest_maximum(restarted, ROUGH)
        maximise_all(restarted, precision)
        has_higher[candidates[has_start]] = ~restarted.converged | (
            restarted.criterion > best_criterion + TIE
        )
    return has_higher


def _interior_starts(search: Search, index: int) -> np.ndarray:
    """Outcome × parameter: a θ at which the criterion rises again as one variance grows, or NaN if none.

    `index` is the position in θ of that variance's ρ. The variance goes up a geometric grid. Each point takes
    one evaluation, since Newton's step predicts what moving the other parameters would gain. The `search` is
    changed, so it should be a copy.
    """
    starts = np.full(search.theta.shape, np.nan)
    active = np.arange(len(starts))
    boundary_criterion = search.criterion
    previous_criterion = boundary_criterion.copy()
    upper_bounds = search.upper[:, index].copy()
    theta = search.theta
    # The fewest quadrature nodes suffice, as their error is small beside the change from point to point.
    search.nodes = np.minimum(search.nodes, LADDER[0])
    for rho in np.log1p(RUNGS):
        theta[:, index] = search.lower[:, index] = search.upper[:, index] = rho
        search.move_to(theta)
        search.compute_step()
        profile_criterion = search.criterion + search.step_size**2 / 2
        profile_slope = search.gradient[:, index] + np.vecdot(search.hessian[:, index], search.step)

        is_in_bounds = rho < upper_bounds[active]
        rises = is_in_bounds & ((profile_criterion > previous_criterion[active]) | (profile_slope > 0))
        starts[active[rises]] = theta[rises]
        previous_criterion[active] = profile_criterion

        continues = is_in_bounds & ~rises & (profile_criterion > boundary_criterion[active] - GIVE_UP_DROP)
        if not continues.any():
            break
        active = active[continues]
        search = search.take(continues)
        theta = search.theta_after_step()
    return starts
