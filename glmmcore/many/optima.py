"""The REML estimates of a batch of outcomes.

Nested intercepts are integrated by quadrature, with more nodes until the answer stops changing. Crossed ones
get Laplace's approximation. Either way, a variance near zero is then compared with one of exactly zero. An
outcome is *settled* if it converges and passes every check here; any other is left to the general path.

θ is the coefficients of the orthonormal columns, and then each term's ρ = log(1 + σ²/c), where σ² is its
variance and c a typical cluster's sampling variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from glmmcore.estimation.boundaries import NEAR_ZERO_Z
from glmmcore.estimation.optimum import CLOSENESS, QUADRATURE_TOLERANCE, ROUGHNESS_MARGIN, THIN, VALUE_WEIGHT
from glmmcore.estimation.separation import looks_separated
from glmmcore.estimation.strata import find_strata
from glmmcore.families import Family
from glmmcore.inference.diagnostics import NEARLY_ALIASED, NOTICEABLE_INACCURACY
from glmmcore.integration.integrator import MOST_POINTS
from glmmcore.integration.problem import Problem, arrange
from glmmcore.many.boundaries import has_higher_interior_maximum, try_zero_variance
from glmmcore.many.laplace import LaplaceLikelihoods
from glmmcore.many.likelihoods import Counts, Likelihoods, has_kernel
from glmmcore.many.search import FIRST_PASS_TOLERANCE, Search, identity_where_fixed, matvec, maximise_all
from glmmcore.many.start import resume, start_nested_search, theta_from
from glmmcore.many.working_start import start_crossed_search
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.linalg import are_positive_definite, identity, inverse, rounding_in_inverses

# The most times that the number of nodes is checked. It is checked again whenever the search ends far from
# the last check. A rule of thumb: an outcome that needs more checks is left to the general path.
MAX_NODE_CHECKS = 3
# A model with fewer terms counts as better only if its criterion is higher by this much, to ignore rounding.
CRITERION_TIE = 1e-7


@dataclass
class Optima:
    """The estimates of a batch. The first axis of every array is the outcome.

    `full` is the fit with all the random terms, in which a nested variance stays at or above a small floor.
    The estimates are those of the best model, which may lack some terms.
    """

    full: Search
    is_settled: np.ndarray  # an outcome that is not settled is left to the general path
    criterion: np.ndarray  # the REML criterion of the best model
    coefficients: np.ndarray  # × coefficient, of the design's own columns
    covariance: np.ndarray  # × coefficient × coefficient
    variances: np.ndarray  # × the design's random terms
    variance_se: np.ndarray  # likewise; NaN where the log-likelihood has too little curvature to give it
    is_refitted_by_quadrature: np.ndarray  # after Laplace's approximation had put some variances at zero

    def take(self, chosen: np.ndarray) -> "Optima":
        """A copy with the outcomes that are `chosen`, by indices or by a mask."""
        arrays = {name: values[chosen] for name, values in vars(self).items() if name != "full"}
        return replace(self, full=self.full.take(chosen), **arrays)

    def adopt(self, chosen: np.ndarray, reduced: "Optima") -> None:
        """Give these outcomes the estimates of a model with fewer terms."""
        for name in ("criterion", "coefficients", "covariance", "variances", "variance_se"):
            getattr(self, name)[chosen] = getattr(reduced, name)


def optimise(
    problem: Problem, family: Family, counts: Counts, precision: float, starts: np.ndarray | None = None
) -> Optima:
    """The REML estimates of every outcome, to within `precision` standard errors.

    `starts` has a warm start for each outcome, or an empty record: see `empty_warm_starts`.
    """
    with np.errstate(all="ignore"):  # an outcome that overflows ends as not settled
        if problem.is_nested:
            optima = _optimise_by_quadrature(Likelihoods(problem, family, counts), precision, starts)
            _compare_with_reduced_models(optima, counts, precision)
        else:
            likelihoods = LaplaceLikelihoods(problem, family, counts)
            optima = _optimise_by_laplace(likelihoods, max(precision, CLOSENESS), starts)
            _refit_by_quadrature(optima, counts, precision)
    return optima


def _optimise_by_quadrature(likelihoods: Likelihoods, precision: float, starts: np.ndarray | None) -> Optima:
    """The optima of nested intercepts, with every variance at or above its floor."""
    problem = likelihoods.problem
    search = start_nested_search(likelihoods, find_strata(problem), is_rough=precision > QUADRATURE_TOLERANCE)

    # An outcome that ends near its warm start is done, as the nodes that sufficed there still do.
    is_done = np.zeros(search.outcomes.size, dtype=bool)
    if starts is not None:
        # One node marks a start from Laplace's approximation, as when the terms came to be nested only by the
        # loss of a donor.
        has_start = starts["nodes"] > 1
        if has_start.any():
            with search.subset(has_start) as resumed:
                resume(resumed, starts[has_start])
                resumed.move_to(resumed.theta)
                is_done[has_start] = _maximise_nearby(resumed, precision, unmeasured_steps=1)

    has_enough_nodes = is_done.copy()
    if not is_done.all():
        with search.subset(~is_done) as remaining:
            remaining.move_to(remaining.theta)
            has_enough_nodes[~is_done] = _maximise_with_enough_nodes(remaining, precision)

    is_bounded = (search.theta < search.upper).all(axis=1)
    optima = _optima_at(search, has_enough_nodes & search.converged & is_bounded)
    for term in range(len(problem.terms)):
        optima.is_settled &= ~has_higher_interior_maximum(search, term, optima.is_settled, precision)
    return optima


def _optimise_by_laplace(
    likelihoods: LaplaceLikelihoods, precision: float, starts: np.ndarray | None
) -> Optima:
    """The optima of crossed intercepts. A variance can be exactly zero, so `full` is the best model."""
    search = start_crossed_search(likelihoods)
    if starts is not None:
        has_start = starts["nodes"] == 1
        if has_start.any():
            with search.subset(has_start) as resumed:
                resume(resumed, starts[has_start])
    search.move_to(search.theta)
    maximise_all(search, FIRST_PASS_TOLERANCE, measure_adjustment=False)
    maximise_all(search, precision)

    is_settled = search.converged & (search.theta < search.upper).all(axis=1)
    terms = range(len(likelihoods.problem.terms))
    for term in terms:
        is_settled &= ~try_zero_variance(search, term, is_settled, precision)
    for term in terms:
        is_settled &= ~has_higher_interior_maximum(search, term, is_settled, precision)
    return _optima_at(search, is_settled)


def is_laplace_poor(search: Search) -> np.ndarray:
    """Outcome × term: whether Laplace's approximation is likely to be poor for that term.

    It is if the term's variance is positive, and the information in its median cluster is below `THIN`, as
    with very few events.
    """
    likelihoods = search.likelihoods
    intercepts = likelihoods.problem.intercepts
    weights = likelihoods.family.expected_weight(likelihoods.trials[search.outcomes], search.state)
    information = intercepts.multiply_transposed(weights)  # outcome × effect
    medians = np.column_stack([np.median(information[:, effects], axis=1) for effects in intercepts.terms])
    return (search.variances > 0) & (medians < THIN)


def _refit_by_quadrature(optima: Optima, counts: Counts, precision: float) -> None:
    """Refit by quadrature the outcomes for which Laplace's approximation is poor, and update `optima`.

    That is possible only if some variances are zero, and the terms that remain are nested. If those terms
    have no compiled kernel, the outcome is left to the general path. A single fit refits in the same way, in
    `estimation/estimate.py`.
    """
    search = optima.full
    problem = search.likelihoods.problem
    family = search.likelihoods.family
    varies = search.variances > 0
    is_candidate = optima.is_settled & is_laplace_poor(search).any(axis=1) & ~varies.all(axis=1)
    for pattern in np.unique(varies[is_candidate], axis=0):
        reduced_problem = arrange(problem.design, tuple(np.flatnonzero(pattern).tolist()))
        if not reduced_problem.is_nested:
            continue
        is_chosen = is_candidate & (varies == pattern).all(axis=1)
        if not has_kernel(family, len(reduced_problem.terms)):
            optima.is_settled[is_chosen] = False
            continue
        reduced = optimise(reduced_problem, family, counts.of(is_chosen), precision)
        optima.adopt(is_chosen, reduced)
        optima.is_refitted_by_quadrature[is_chosen] = True
        with search.subset(is_chosen) as chosen:
            chosen.move_to(theta_from(chosen, reduced.coefficients, reduced.variances))
        optima.is_settled[is_chosen] = reduced.is_settled & np.isfinite(chosen.value)


def with_more_nodes(search: Search, chosen: np.ndarray) -> Search:
    """A copy of the `chosen` searches, evaluated with the next number of nodes in `LADDER`.

    A search keeps its number of nodes if the next would need more than `MOST_POINTS` points.
    """
    term_count = len(search.likelihoods.problem.terms)
    affordable = np.array([nodes for nodes in LADDER if nodes**term_count <= MOST_POINTS])
    fine = search.take(chosen)
    fine.nodes = affordable[np.minimum(affordable.searchsorted(fine.nodes) + 1, affordable.size - 1)]
    fine.expire_adjustment()
    fine.move_to(fine.theta)
    return fine


def _quadrature_discrepancy(coarse: Search, fine: Search) -> np.ndarray:
    """How much two quadrature rules disagree at the same θ, by the measure of `estimation/optimum.py`.

    It is the largest of: how far the estimates would move in standard errors, the relative change in their
    variances, and a fraction of the change in the log-likelihood.
    """
    is_fixed = fine.is_on_bound
    covariance = inverse(identity_where_fixed(-fine.hessian, is_fixed))
    gradient_change = np.where(is_fixed, 0.0, fine.gradient - coarse.gradient)
    fine_hessian = identity_where_fixed(fine.hessian, is_fixed)
    coarse_hessian = identity_where_fixed(coarse.hessian, is_fixed)
    relative_change = covariance @ (fine_hessian - coarse_hessian)
    squares = [
        np.abs(np.vecdot(gradient_change, matvec(covariance, gradient_change))),
        np.abs(np.einsum("oij,oji->o", relative_change, relative_change)),
        (VALUE_WEIGHT * (fine.value - coarse.value)) ** 2,
    ]
    return np.sqrt(np.max(squares, axis=0))


def _maximise_nearby(search: Search, tolerance: float, unmeasured_steps: int = 0) -> np.ndarray:
    """Maximise, and return which searches converged within one standard error of where they began.

    The first `unmeasured_steps` trust the model of REML's adjustment as it stands.
    """
    start = search.theta.copy()
    maximise_all(search, tolerance, measure_adjustment=False, max_iterations=unmeasured_steps)
    maximise_all(search, tolerance)
    move = search.theta - start
    return search.converged & (np.abs(np.vecdot(move, matvec(search.hessian, move))) < 1)


def _maximise_with_enough_nodes(search: Search, precision: float) -> np.ndarray:
    """Maximise with enough quadrature nodes, and return for which searches they are known to suffice.

    It maximises roughly, adds nodes until more would change nothing, and then maximises to the `precision`.
    If that moves a search by a standard error or more, its nodes are checked again.
    """
    unit_count = search.state.shape[-1]
    tolerance = np.maximum(max(QUADRATURE_TOLERANCE, precision), ROUGHNESS_MARGIN * search.noise / unit_count)
    maximise_all(search, FIRST_PASS_TOLERANCE, measure_adjustment=False)

    has_enough_nodes = np.ones(search.outcomes.size, dtype=bool)
    needs_check = has_enough_nodes.copy()
    for _ in range(MAX_NODE_CHECKS):
        # A model without random terms has no integral.
        unchecked = np.flatnonzero(needs_check & bool(search.likelihoods.problem.terms))
        while unchecked.size:
            coarse = search.take(unchecked)
            fine = with_more_nodes(search, unchecked)
            could_check = (fine.nodes > coarse.nodes) & np.isfinite(fine.value)
            has_enough_nodes[unchecked] = could_check
            needs_more = could_check & ~(_quadrature_discrepancy(coarse, fine) <= tolerance[unchecked])
            unchecked = unchecked[needs_more]
            search.put(unchecked, fine.take(needs_more))

        needs_check = needs_check & has_enough_nodes
        if needs_check.any():
            with search.subset(needs_check) as checked:
                stayed_near = _maximise_nearby(checked, precision)
            needs_check[needs_check] = ~stayed_near
        if not needs_check.any():
            break
    return has_enough_nodes & ~needs_check


def _optima_at(search: Search, is_settled: np.ndarray) -> Optima:
    """The estimates at which the searches stand, in the design's own units.

    An outcome stays settled only if it shows no sign of separation, and no rounding error that `fit` would
    warn of. `is_settled` is changed in place.
    """
    problem = search.likelihoods.problem
    coefficient_count = search.coefficient_count
    covariance = inverse(search.information)
    diagonal = covariance.diagonal(axis1=1, axis2=2)
    is_settled &= ~looks_separated(diagonal.max(axis=1), diagonal.min(axis=1))
    is_settled &= search.noise < NOTICEABLE_INACCURACY
    is_settled &= rounding_in_inverses(search.information, covariance) < NEARLY_ALIASED

    # The information on each ρ, with the coefficients profiled out. It leaves out REML's adjustment, whose
    # curvature is negligible only where this information is ample.
    cross_hessian = search.hessian[:, :coefficient_count, coefficient_count:]
    rho_hessian = search.hessian[:, coefficient_count:, coefficient_count:]
    rho_information = -rho_hessian - cross_hessian.mT @ covariance @ cross_hessian
    is_ample = are_positive_definite(rho_information - identity(len(problem.terms)))
    rho_se = np.sqrt(inverse(rho_information).diagonal(axis1=1, axis2=2))
    delta_method_se = rho_se * (search.variances + search.sampling_variance)  # times dσ²/dρ

    # A term of the design that the problem lacks has a variance of zero.
    variances = np.zeros((is_settled.size, len(problem.design.random)))
    variances[:, problem.positions] = search.variances
    variance_se = np.zeros(variances.shape)
    variance_se[:, problem.positions] = np.where(is_ample[:, None], delta_method_se, np.nan)
    return Optima(
        full=search,
        is_settled=is_settled,
        criterion=search.criterion,
        coefficients=(problem.basis @ search.theta[:, :coefficient_count, None])[..., 0],
        covariance=problem.basis @ covariance @ problem.basis.T,
        variances=variances,
        variance_se=variance_se,
        is_refitted_by_quadrature=np.zeros(is_settled.size, dtype=bool),
    )


def _compare_with_reduced_models(optima: Optima, counts: Counts, precision: float) -> None:
    """Refit without each nested term whose variance is near zero, and update `optima`.

    An outcome whose variance is at its floor takes the estimates of the reduced model. If its variance is
    above the floor and the reduced model still fits better, the criterion may have a third maximum, so the
    outcome is left to the general path. So is one whose reduced model is not settled. A single fit makes the
    same comparison, in `estimation/estimate.py`.
    """
    search = optima.full
    problem = search.likelihoods.problem
    family = search.likelihoods.family
    standard_errors = np.sqrt(inverse(-search.hessian).diagonal(axis1=1, axis2=2))
    has_earlier_floor = np.zeros(optima.is_settled.size, dtype=bool)
    for index, position in enumerate(problem.positions, search.coefficient_count):
        is_at_floor = search.theta[:, index] <= search.lower[:, index]
        is_weak = is_at_floor | (search.theta[:, index] < NEAR_ZERO_Z * standard_errors[:, index])
        candidates = np.flatnonzero(optima.is_settled & is_weak)
        if not candidates.size:
            continue
        kept_terms = tuple(kept for kept in problem.positions if kept != position)
        reduced = optimise(arrange(problem.design, kept_terms), family, counts.of(candidates), precision)
        is_better = reduced.criterion > optima.criterion[candidates] + CRITERION_TIE
        optima.is_settled[candidates] = reduced.is_settled & (is_at_floor[candidates] | ~is_better)
        # With two variances at their floors, the second reduced model must beat the first.
        is_adopted = is_at_floor[candidates] & (is_better | ~has_earlier_floor[candidates])
        optima.adopt(candidates[is_adopted], reduced.take(is_adopted))
        has_earlier_floor |= is_at_floor
