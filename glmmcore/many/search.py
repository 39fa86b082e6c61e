"""Newton's method for the REML criterion of many outcomes at once.

The criterion is the log-likelihood ℓ plus REML's *adjustment*, −½ log det D, where D is the observed
information of the coefficients. The parameters θ are the coefficients γ of the orthonormal columns, and then
for each random term, outermost first, ρ = log(1 + σ²/c). Here σ² is the term's variance, and c is the
sampling variance of a typical cluster's intercept.

The derivatives of ℓ are exact. The adjustment's gradient is *measured* by finite differences. That costs one
more evaluation for each term, so it is done only now and then, and a quadratic model of the adjustment serves
in between. The size of a step is in standard errors.

It is the method of `numerics/newton.py` and `estimation/reml.py`, whose constants and rules it imports. Only
the loops exist twice. Here every branch is a mask and every number an array, which makes one small fit about
three times as slow, and the remedies for hard cases are left out. An outcome that is not settled here is
given to `estimate`, which has them.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from glmmcore.estimation.reml import (
    CURVATURE_LIMITS,
    FIRST_MEASURED,
    LEAST_GRADIENT_ERROR,
    MEASURED_AGAIN,
    is_fresh,
    probe_length,
    secant_change,
    shows_curvature,
)
from glmmcore.estimation.start import MAX_COEFFICIENT_STEP, MAX_RHO_STEP
from glmmcore.many.laplace import LaplaceLikelihoods
from glmmcore.many.likelihoods import Likelihoods, LogLikelihood
from glmmcore.numerics.linalg import (
    are_positive_definite,
    half_log_determinants,
    identity,
    inverse,
    invert_each,
    rounding_in_inverses,
)
from glmmcore.numerics.newton import MOST_TRIALS, SHORTENING, allowed_decrease, is_rounding, least_step

# The most steps of Newton's method in one maximisation. A rule of thumb: with more, a few more outcomes would
# converge in the batch, and so avoid the slower general path.
MAX_ITERATIONS = 20
# How near a search gets, in standard errors, before its adjustment is first measured. A rule of thumb: a
# measurement made far from the maximum would only have to be made again.
FIRST_PASS_TOLERANCE = 0.2


def matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each outcome's matrix times its vector."""
    return np.einsum("oij,oj->oi", matrices, vectors)


@dataclass
class Search:
    """The state of Newton's method for many outcomes. The first axis of every array is the outcome.

    An outcome may appear more than once, as when both limits of its interval are sought together.
    """

    likelihoods: Likelihoods
    outcomes: np.ndarray  # their indices among those of `likelihoods`
    nodes: np.ndarray  # the number of quadrature nodes; 1 is Laplace's approximation
    state: np.ndarray  # the random effects' modes at θ, in the form that `likelihoods` keeps them
    sampling_variance: np.ndarray  # × term: c in ρ = log(1 + σ²/c)
    noise: np.ndarray  # the rounding error in `value`
    lower: np.ndarray  # × parameter: the bounds on θ
    upper: np.ndarray

    # The current point, with ℓ and its derivatives there.
    theta: np.ndarray  # × parameter
    value: np.ndarray
    gradient: np.ndarray  # × parameter
    hessian: np.ndarray  # × parameter × parameter

    # The quadratic model of REML's adjustment, as in `estimation/reml.py`.
    reml_theta: np.ndarray  # × parameter: the θ about which it is expanded
    reml_gradient: np.ndarray  # × parameter: its gradient there
    reml_hessian: np.ndarray  # × parameter × parameter: learnt from successive gradients
    is_reml_measured: np.ndarray  # False while that gradient is a guess, or is left from another likelihood
    reml_misfit: np.ndarray  # how far the model's gradient was off at the last measurement, per unit moved

    # Newton's step from θ.
    step: np.ndarray  # × parameter
    step_size: np.ndarray  # in standard errors
    is_concave: np.ndarray  # whether the Hessian in the free parameters is negative definite
    converged: np.ndarray

    def take(self, chosen: np.ndarray) -> "Search":
        """A copy of the searches that are `chosen`, by indices or by a mask."""
        return Search(self.likelihoods, *(getattr(self, name)[chosen] for name in _ARRAY_FIELDS))

    def put(self, chosen: np.ndarray, replacement: "Search") -> None:
        """Overwrite the searches that are `chosen`."""
        for name in _ARRAY_FIELDS:
            getattr(self, name)[chosen] = getattr(replacement, name)

    @contextmanager
    def subset(self, is_chosen: np.ndarray) -> Iterator["Search"]:
        """Some of the searches, whose changes are written back when the block ends."""
        if is_chosen.all():
            yield self
        else:
            chosen = self.take(is_chosen)
            yield chosen
            self.put(is_chosen, chosen)

    @property
    def coefficient_count(self) -> int:
        """The number of coefficients, which is also the index of the first ρ in θ."""
        return self.likelihoods.problem.order.size

    @property
    def variances(self) -> np.ndarray:
        """Outcome × term: σ²."""
        return self.sampling_variance * np.expm1(self.theta[:, self.coefficient_count :])

    @property
    def information(self) -> np.ndarray:
        """D, the observed information of the coefficients."""
        return -self.hessian[:, : self.coefficient_count, : self.coefficient_count]

    @property
    def criterion(self) -> np.ndarray:
        """The REML criterion ℓ − ½ log det(D/2π), with D in the user's units so that any two fits compare."""
        return self.value - half_log_determinants(self.information) + self.likelihoods.problem.log_volume

    @property
    def is_on_bound(self) -> np.ndarray:
        """Outcome × parameter: whether it is at its lower or its upper bound."""
        return (self.theta <= self.lower) | (self.theta >= self.upper)

    def evaluate(
        self, theta: np.ndarray, state: np.ndarray, nodes: np.ndarray, by_cluster: bool = False
    ) -> LogLikelihood:
        """ℓ and its derivatives at `theta`. The modes in `state` are updated, but the search does not move.

        With `by_cluster`, quadrature gives each outermost cluster's term, and not their sum. One call of the
        kernel uses one number of nodes, so the outcomes are grouped by their number of nodes.
        """
        likelihoods = self.likelihoods
        if not likelihoods.problem.terms:
            return likelihoods.without_random_effects(self.outcomes, theta)
        node_counts = set(nodes.tolist())
        if len(node_counts) == 1:
            return likelihoods.marginal(
                self.outcomes, theta, self.sampling_variance, node_counts.pop(), state, by_cluster
            )
        result = None
        for node_count in node_counts:
            group = np.flatnonzero(nodes == node_count)
            group_state = state[group]
            group_result = likelihoods.marginal(
                self.outcomes[group],
                theta[group],
                self.sampling_variance[group],
                node_count,
                group_state,
                by_cluster,
            )
            state[group] = group_state
            if result is None:
                result = LogLikelihood(*(np.empty((nodes.size, *array.shape[1:])) for array in group_result))
            for array, group_array in zip(result, group_result, strict=True):
                array[group] = group_array
        assert result is not None
        return result

    def information_nearby(self, theta: np.ndarray) -> np.ndarray:
        """The observed information of the coefficients at a θ very near the current one."""
        likelihoods = self.likelihoods
        if isinstance(likelihoods, LaplaceLikelihoods):
            return likelihoods.information_nearby(self.outcomes, theta, self.sampling_variance, self.state)
        hessian = self.evaluate(theta, self.state.copy(), self.nodes).hessian
        return -hessian[:, 0, : self.coefficient_count, : self.coefficient_count]

    def move_to(self, theta: np.ndarray) -> None:
        """Make `theta` the current point, and evaluate ℓ and its derivatives there.

        Where the evaluation overflows, ℓ is set to −∞, so that a line search shortens its step.
        """
        result = self.evaluate(theta, self.state, self.nodes)
        self.theta = theta
        self.value = result.value[:, 0]
        self.gradient = result.gradient[:, 0]
        self.hessian = result.hessian[:, 0]
        has_overflowed = ~np.isfinite(self.value)
        if has_overflowed.any():
            self.value[has_overflowed] = -np.inf
            self.gradient[has_overflowed] = 0.0
            self.hessian[has_overflowed] = -identity(theta.shape[1])

    def fix_parameter(self, index: int, values: np.ndarray) -> None:
        """Move the parameter at `index` to these values, and hold it there by setting both bounds to them.

        The other parameters move as far as the quadratic approximation of ℓ predicts that they should.
        """
        self.lower[:, index] = self.upper[:, index] = self.theta[:, index]
        gradient_change = self.hessian[:, index] * (values - self.theta[:, index])[:, None]
        self._solve_for_step(gradient_change, self.hessian)
        theta = self.theta_after_step()
        theta[:, index] = self.lower[:, index] = self.upper[:, index] = values
        self.move_to(theta)
        self.expire_adjustment()

    def expire_adjustment(self) -> None:
        """Treat the model of REML's adjustment as only a guess, until it is measured again."""
        self.is_reml_measured[:] = False
        self.reml_misfit[:] = np.inf

    def reml_gradient_at(self, theta: np.ndarray) -> np.ndarray:
        """The gradient of REML's adjustment at `theta`, by its quadratic model."""
        return self.reml_gradient + matvec(self.reml_hessian, theta - self.reml_theta)

    def compute_step(self) -> None:
        """Set `step`, `step_size` and `is_concave` to those of Newton's step for the whole criterion."""
        gradient = self.gradient + self.reml_gradient_at(self.theta)
        self._solve_for_step(gradient, self.hessian + self.reml_hessian)

    def _solve_for_step(self, gradient: np.ndarray, hessian: np.ndarray) -> None:
        """Set Newton's step for these derivatives, within the bounds.

        A parameter on a bound stays there if its derivative, or else the step, points outward.
        """
        is_at_lower = self.theta <= self.lower
        is_at_upper = self.theta >= self.upper
        is_fixed = np.where(gradient < 0, is_at_lower, is_at_upper)
        while True:
            free_gradient = np.where(is_fixed, 0.0, gradient)
            inverses, self.is_concave = invert_each(identity_where_fixed(-hessian, is_fixed))
            self.step = np.where(is_fixed, 0.0, matvec(inverses, free_gradient))
            points_outward = np.where(self.step < 0, is_at_lower, is_at_upper) & ~is_fixed
            if not points_outward.any():
                break
            is_fixed |= points_outward
        self.step_size = np.sqrt(np.abs(np.vecdot(free_gradient, self.step)))

    def theta_after_step(self) -> np.ndarray:
        """θ after Newton's step, which is cut short at the longest step allowed or at the first bound."""
        theta = self.theta
        step = self.step
        longest = np.maximum(np.abs(theta), MAX_COEFFICIENT_STEP)
        longest[:, self.coefficient_count :] = MAX_RHO_STEP
        bounds = np.where(step < 0, self.lower, self.upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            fraction_to_bound = np.where(step == 0, np.inf, (bounds - theta) / step)
            fraction_allowed = np.minimum(fraction_to_bound, longest / np.abs(step))
            fraction = fraction_allowed.min(axis=1, keepdims=True, initial=1.0)
        return np.where(fraction_to_bound <= fraction, bounds, theta + fraction * step)


_ARRAY_FIELDS = [field.name for field in dataclasses.fields(Search) if field.name != "likelihoods"]


def identity_where_fixed(matrices: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """The matrices, with the rows and columns of each outcome's fixed parameters as in the identity.

    That takes those parameters out of a linear system, and still leaves all the matrices one size.
    """
    if not is_fixed.any():
        return matrices
    return np.where(is_fixed[:, None] | is_fixed[:, :, None], identity(is_fixed.shape[1]), matrices)


def maximise_all(
    search: Search,
    tolerance: np.ndarray | float,
    measure_adjustment: bool = True,
    max_iterations: int = MAX_ITERATIONS,
) -> None:
    """Move each search to within `tolerance` standard errors of its maximum, and set `converged`.

    Without `measure_adjustment`, the model of REML's adjustment is used as it stands.
    """
    tolerances = np.maximum(tolerance, least_step(search.noise))
    is_active = np.ones(search.outcomes.size, dtype=bool)
    search.step_size = np.full(search.outcomes.size, np.inf)
    for _ in range(max_iterations):
        with search.subset(is_active) as active:
            has_moved = _iterate(active, tolerances[is_active], measure_adjustment)
        is_active[is_active] = has_moved
        if not has_moved.any():
            break


def move_to_nearest_maximum(search: Search, tolerance: float) -> None:
    """Move each search to its nearest maximum, as `maximise_all`, measuring REML's adjustment at every step.

    Between two maxima, an out-of-date gradient of the adjustment could lead past the nearer one.
    """
    is_active = np.ones(search.outcomes.size, dtype=bool)
    for _ in range(MAX_ITERATIONS):
        with search.subset(is_active) as active:
            _measure_adjustment(active)
            has_moved = _iterate(active, np.full(active.outcomes.size, tolerance), measure_adjustment=False)
        is_active[is_active] = has_moved
        if not has_moved.any():
            break


def _iterate(search: Search, tolerance: np.ndarray, measure_adjustment: bool) -> np.ndarray:
    """Take one step of Newton's method where one is needed, and return which of the searches moved."""
    previous_step = search.step
    previous_size = search.step_size
    search.compute_step()
    if measure_adjustment:
        is_stale = _is_adjustment_stale(search, tolerance)
        if is_stale.any():
            with search.subset(is_stale) as stale:
                _measure_adjustment(stale)
                stale.compute_step()

    alignment = np.vecdot(search.step, previous_step)
    has_arrived = (search.step_size < tolerance) | is_rounding(search.step_size, previous_size, alignment)
    search.converged = has_arrived & search.is_concave & np.isfinite(search.value)
    is_moving = ~has_arrived & np.isfinite(search.step_size)
    if is_moving.any():
        with search.subset(is_moving) as moving:
            has_moved = _line_search(moving)
        is_moving[is_moving] = has_moved
    return is_moving


def _line_search(search: Search) -> np.ndarray:
    """Take each step, shortened until the criterion does not fall, and return which searches found one.

    A small fall, of at most `allowed_decrease`, is accepted. A search that fails is left at its last trial.
    """
    start = search.theta.copy()
    theta = search.theta_after_step()
    lowest_accepted = search.value - allowed_decrease(search.noise, search.step_size, search.is_concave)
    is_rejected = np.ones(lowest_accepted.size, dtype=bool)
    for _ in range(MOST_TRIALS):
        with search.subset(is_rejected) as rejected:
            rejected.move_to(theta[is_rejected])
        midpoint = (search.theta + start) / 2
        adjustment_change = np.vecdot(search.theta - start, search.reml_gradient_at(midpoint))
        is_rejected &= ~(search.value + adjustment_change > lowest_accepted)  # NaN is rejected too
        if not is_rejected.any():
            break
        theta = start + (theta - start) / SHORTENING
    return ~is_rejected


def _distance_since_measurement(search: Search) -> np.ndarray:
    """How far θ has moved since the adjustment was measured, in standard errors; ∞ if it has not been."""
    move = search.theta - search.reml_theta
    distance = np.sqrt(np.abs(np.vecdot(move, matvec(search.hessian, move))))
    return np.where(search.is_reml_measured, distance, np.inf)


def _is_adjustment_stale(search: Search, tolerance: np.ndarray) -> np.ndarray:
    """For each search, whether REML's adjustment should be measured now.

    It should if the search is near its maximum, and the error in the adjustment's quadratic model could move
    that maximum by `tolerance` standard errors.
    """
    coefficient_count = search.coefficient_count
    if coefficient_count == search.theta.shape[1]:  # there is no variance for the adjustment to act on
        return np.zeros(tolerance.size, dtype=bool)
    least_curvature = np.abs(search.hessian.diagonal(axis1=1, axis2=2)[:, coefficient_count:]).min(axis=1)
    is_near = search.step_size <= np.where(search.is_reml_measured, MEASURED_AGAIN, FIRST_MEASURED)
    distance = _distance_since_measurement(search)
    return is_near & ~is_fresh(distance, tolerance, coefficient_count, least_curvature, search.reml_misfit)


def _measure_adjustment(search: Search) -> None:
    """Measure the gradient of REML's adjustment at θ, and centre the quadratic model there.

    The derivative in each ρ is a forward difference. It takes one more evaluation of D, a short way along the
    path on which the coefficients maximise ℓ for that ρ.
    """
    coefficient_count = search.coefficient_count
    outcome_count, term_count = search.sampling_variance.shape
    information = search.information
    covariance = inverse(information)
    rounding = search.likelihoods.hessian_rounding(search.noise, search.theta[:, coefficient_count:])
    lengths = probe_length(rounding + np.abs(rounding_in_inverses(information, covariance)))

    # A probe for each outcome and term. `directions` is outcome × term × parameter.
    coefficient_slopes = covariance @ search.hessian[:, :coefficient_count, coefficient_count:]  # dγ/dρ
    rho_slopes = np.tile(identity(term_count), (outcome_count, 1, 1))
    directions = np.concatenate([coefficient_slopes.mT, rho_slopes], axis=2)
    probes = search.take(np.arange(outcome_count).repeat(term_count))
    steps = (lengths[:, None, None] * directions).reshape(probes.theta.shape)
    probed_information = probes.information_nearby(probes.theta + steps)

    before = half_log_determinants(information)[:, None]
    after = half_log_determinants(probed_information).reshape(outcome_count, term_count)
    reml_gradient = np.zeros(search.theta.shape)
    reml_gradient[:, coefficient_count:] = (before - after) / lengths[:, None]

    _update_reml_hessian(search, reml_gradient - search.reml_gradient_at(search.theta))
    search.reml_theta = search.theta.copy()
    search.reml_gradient = reml_gradient
    search.is_reml_measured = np.ones(outcome_count, dtype=bool)


def _update_reml_hessian(search: Search, residual: np.ndarray) -> None:
    """Update `reml_hessian` by Powell's symmetric secant rule, and set `reml_misfit`.

    `residual` is the adjustment's measured gradient, less what its model predicted. An update is kept only if
    it is small beside the curvature of ℓ itself.
    """
    distance = _distance_since_measurement(search)
    is_usable = shows_curvature(distance)
    search.reml_misfit = np.full(distance.size, np.inf)
    if not is_usable.any():
        return
    move = search.theta - search.reml_theta
    move[:, : search.coefficient_count] = 0.0
    # At a bound ℓ need not be concave, and a parameter that stays there needs no curvature.
    is_fixed = search.is_on_bound & (move == 0)
    residual = np.where(is_fixed, 0.0, residual)

    covariance = inverse(identity_where_fixed(-search.hessian, is_fixed))
    residual_size = np.sqrt(np.abs(np.vecdot(residual, matvec(covariance, residual))))  # in standard errors
    search.reml_misfit[is_usable] = np.maximum(
        residual_size[is_usable] / distance[is_usable], LEAST_GRADIENT_ERROR
    )

    squared_length = np.maximum(np.vecdot(move, move), 1e-100)[:, None]  # never divide by zero
    updated = search.reml_hessian + secant_change(residual, move, squared_length)
    for factor in CURVATURE_LIMITS:
        is_usable &= are_positive_definite(identity_where_fixed(factor * updated - search.hessian, is_fixed))
    search.reml_hessian[is_usable] = updated[is_usable]
