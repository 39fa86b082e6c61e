"""Profile likelihood limits for the variances of many outcomes at once.

It is the search of `inference/intervals/profile.py`. A variance σ² is profiled in ρ = log(1 + σ²/c), where c
is a typical cluster's sampling variance. A limit is the ρ at which the square root of the likelihood ratio
statistic reaches the square root of its cutoff.
"""

import numpy as np

from glmmcore.inference.intervals.profile import (
    PRECISE_TOLERANCE,
    RECHECK_NODES_BEYOND,
    crossing_steps,
    first_guess,
)
from glmmcore.many.optima import Optima, with_more_nodes
from glmmcore.many.search import Search, maximise_all
from glmmcore.numerics.linalg import inverse


def variance_limits(optima: Optima, term: int, cutoffs: np.ndarray, precision: float) -> np.ndarray:
    """Outcome × (lower, upper): the limits of one term's variance, or NaN where a search failed.

    `cutoffs` has the same shape, and holds the likelihood ratio statistic at each limit. `precision` is in
    standard errors.
    """
    with np.errstate(all="ignore"):
        limits = _LimitSearch(optima, term, cutoffs, precision).run()
    return np.maximum(limits, 0.0).reshape(cutoffs.shape)


class _LimitSearch:
    """The search for both limits of every outcome. Each array has an entry for each limit."""

    def __init__(self, optima: Optima, term: int, cutoffs: np.ndarray, precision: float) -> None:
        """Set out two searches for each outcome, both at its estimate. The lower limit comes first."""
        full = optima.full
        outcomes, sides = np.indices(cutoffs.shape).reshape(2, -1)
        is_upper = sides == 1
        index = full.coefficient_count + term
        self.term = term
        self.index = index  # the position of the term's ρ among the parameters
        self.precision = precision
        self.signs = 2 * sides - 1
        self.target_roots = np.sqrt(cutoffs.ravel())
        self.best_criterion = np.maximum(full.criterion, optima.criterion)[outcomes]
        self.rho_estimates = full.theta[outcomes, index]
        self.rho_se = np.sqrt(inverse(-full.hessian)[outcomes, index, index])
        self.distance_to_bound = np.where(
            is_upper,
            full.upper[outcomes, index] - self.rho_estimates,
            self.rho_estimates - full.lower[outcomes, index],
        )
        # An estimate of zero is its own lower limit.
        self.needs_search = (self.distance_to_bound > 0) & (is_upper | (optima.variances[outcomes, term] > 0))
        self.distances = np.full(outcomes.size, np.inf)  # in ρ, from the estimate to the limit
        self.latest_fits = full.take(outcomes)  # each limit's next fit starts from its entry here

    def run(self) -> np.ndarray:
        """Each limit, as a variance. A limit that needs more quadrature nodes is sought again with them."""
        guesses = first_guess(self.target_roots * self.rho_se, self.signs)
        is_pending = self.needs_search
        while is_pending.any():
            self._find_distances(is_pending, guesses)
            if not self.latest_fits.likelihoods.problem.is_nested:  # Laplace's approximation has no nodes
                break
            is_far = is_pending & ~(self.signs * self.distances <= RECHECK_NODES_BEYOND)
            is_pending = _add_nodes_where_needed(self.latest_fits, is_far)
            latest_rho = self.latest_fits.theta[:, self.index]
            guesses = np.where(
                latest_rho == self.rho_estimates, guesses, np.abs(latest_rho - self.rho_estimates)
            )
        rho_limits = self.rho_estimates + self.signs * self.distances
        return self.latest_fits.sampling_variance[:, self.term] * np.expm1(rho_limits)

    def _find_distances(self, is_pending: np.ndarray, guesses: np.ndarray) -> None:
        """Set `distances` for the pending limits.

        Each limit has its own root finder: a generator that yields the next distance to try, and is sent the
        result. So one batch of fits advances all the root finders by a step.
        """
        root_finders = {
            limit: crossing_steps(
                self.target_roots[limit], guesses[limit], self.distance_to_bound[limit], self.precision
            )
            for limit in np.flatnonzero(is_pending).tolist()
        }
        self.distances[is_pending] = [next(finder) for finder in root_finders.values()]
        while root_finders:
            active = np.array(list(root_finders))
            roots, slopes = self._likelihood_roots(active)
            for limit, root, slope in zip(active.tolist(), roots.tolist(), slopes.tolist(), strict=True):
                try:
                    self.distances[limit] = root_finders[limit].send((root, slope))
                except StopIteration as finished:
                    self.distances[limit] = finished.value
                    del root_finders[limit]

    def _likelihood_roots(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The square root of the likelihood ratio statistic, and its derivative in the distance.

        Both are for the `active` limits, at their current `distances`. The root is NaN where the fit fails.
        """
        index = self.index
        signs = self.signs[active]
        fits = self.latest_fits.take(active)
        fits.fix_parameter(index, self.rho_estimates[active] + signs * self.distances[active])
        # REML's adjustment moves only the variances, so it needs measuring only if another is free.
        has_free_variance = fits.theta.shape[1] > fits.coefficient_count + 1
        maximise_all(fits, 2 * self.precision, measure_adjustment=has_free_variance)

        # The criterion's drop from its maximum, and the drop's derivative in ρ. Both are predicted for the
        # point that one more step of Newton's method would reach.
        gradient = fits.gradient + fits.reml_gradient_at(fits.theta)
        hessian = fits.hessian + fits.reml_hessian
        drop_slopes = -gradient[:, index] - np.vecdot(hessian[:, index], fits.step)
        drops = self.best_criterion[active] - fits.criterion - fits.step_size**2 / 2
        drops = np.where(fits.converged & np.isfinite(drops), drops, np.nan)

        # A fit that lies far beyond the limit would be a poor start for the next one, so it is not kept.
        is_near = drops <= 2 * self.target_roots[active] ** 2
        self.latest_fits.put(active[is_near], fits.take(is_near))
        roots = np.sqrt(2 * np.maximum(drops, 0))
        return roots, np.where(roots > 0, signs * drop_slopes / roots, 0.0)


def _add_nodes_where_needed(search: Search, is_far: np.ndarray) -> np.ndarray:
    """Give more nodes to each search that `is_far` if they change its criterion, and return which got more.

    The number of nodes that sufficed at the estimate may not do so at a much larger variance.
    """
    needs_more = np.zeros(is_far.size, dtype=bool)
    if is_far.any():
        far = np.flatnonzero(is_far)
        coarse = search.take(far)
        fine = with_more_nodes(search, far)
        needs_more[far] = np.abs(fine.criterion - coarse.criterion) > PRECISE_TOLERANCE
        search.nodes[needs_more] = fine.nodes[needs_more[far]]
    return needs_more
