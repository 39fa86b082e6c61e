"""Profile-likelihood intervals for variances, correlations and the dispersion.

A profile holds one coordinate of the optimiser's parameters θ fixed, so the quantity of interest must be a
function of one coordinate. The variance of a nested intercept is one already. Any other term is parametrised
by the entries of a triangular matrix L, where its effects' covariance is ΛΛ' and Λ = basis · L. Such a term
is first reparametrised so that the effects concerned come first. L's first entry is then proportional to a
standard deviation, and its second row in polar coordinates has an angle whose cosine is the correlation.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmcore.errors import InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import adjustment_for, criterion
from glmmcore.estimation.working_start import with_effects_first
from glmmcore.inference.intervals.profile import PRECISE_TOLERANCE, ScaleProfile
from glmmcore.inference.refits import convergence_failure
from glmmcore.integration import Integrator, integrator_for
from glmmcore.integration.coarse import CoarseRule
from glmmcore.integration.parameters import Cholesky
from glmmcore.integration.polar import Polar

# The tolerance of a correlation's limits, in standard errors. Its profile can turn flat just short of the
# cutoff, so this rule of thumb is tighter than the tolerance of other limits.
CORRELATION_TOLERANCE = 1e-3

# The upper bound of a profiled entry of L. A Gaussian model's variance has no upper bound, but the search for
# its limit needs one. L's entries are of the order of 1, so this round value is far beyond any useful limit.
LARGEST_ENTRY = 1e6

# If a term with an L has at most this many clusters, each of its limits is checked for a second maximum of
# the criterion. None was seen with more than 8 clusters, so the value leaves a margin of safety.
FEW_CLUSTERS = 20


class _Reparametrised(NamedTuple):
    """A likelihood in which some effects come first in their block of correlated effects."""

    likelihood: Integrator
    column: int  # the block's first column of L
    theta_index: int  # of the block's first entry


class VarianceIntervals:
    """The profile-likelihood intervals of an ML or REML fit's variances, correlations and dispersion.

    A cutoff is the likelihood ratio at which an interval ends.
    """

    def __init__(self, fitted: Estimate, tolerance: float = PRECISE_TOLERANCE) -> None:
        """`tolerance` is that of a limit, in standard errors."""
        self.fitted = fitted
        self.tolerance = tolerance
        self.is_adaptive = not fitted.settings.nodes  # whether a profile may use more quadrature nodes
        self._cache: dict[tuple[int, tuple[int, ...], float, float], tuple[float, float]] = {}

    def of_component(
        self, position: int, effects: tuple[int, ...], lower_cutoff: float, upper_cutoff: float
    ) -> tuple[float, float]:
        """The limits of one effect's variance, or of two effects' correlation, in the term at `position`.

        Only a nested intercept uses both cutoffs. Any other component uses `lower_cutoff` for both limits.
        """
        key = (position, effects, lower_cutoff, upper_cutoff)
        if key not in self._cache:
            self._cache[key] = self._profile_component(*key)
        return self._cache[key]

    def of_dispersion(self, cutoff: float) -> tuple[float, float]:
        """The limits of the dispersion. Where it cannot be profiled, they are the ends of its range."""
        fitted = self.fitted
        full = self._optimum_to_profile(is_left_out=fitted.dispersion == 0)
        largest, _ = fitted.design.family.dispersion_from(math.inf)
        if not full:
            return 0.0, largest
        parameters = full.parameters
        index = parameters.coefficients  # the dispersion comes next in θ
        profile = ScaleProfile(full, index, full.criterion, self.is_adaptive, self.tolerance)
        lower = profile.limit(-1, cutoff) if fitted.dispersion else -math.inf
        upper = profile.limit(1, cutoff)
        return (
            parameters.dispersion_at(lower)[0],
            parameters.dispersion_at(upper)[0] if upper < math.inf else largest,
        )

    def _optimum_to_profile(self, is_left_out: bool) -> Optimum | None:
        """The optimum from which to profile a parameter, or None if there is no converged one.

        That is usually `fitted.full`. But a model that needs Laplace's approximation may have been refitted
        by quadrature, without the parameters that were estimated at zero. `is_left_out` says whether this is
        such a parameter. If so, it is profiled from the fit by Laplace's approximation, and otherwise from
        the refit.
        """
        fitted = self.fitted
        if fitted.has_left_laplace and fitted.converged:
            if not is_left_out:
                return fitted.optimum
            fitted = fitted.by_laplace
            if not fitted.converged:
                warn(
                    f"An estimate of zero gets no upper limit, since {convergence_failure(fitted)}.",
                    InferenceWarning,
                    "open-interval",
                )
        return fitted.full if fitted.converged else None

    def _profile_component(
        self, position: int, effects: tuple[int, ...], lower_cutoff: float, upper_cutoff: float
    ) -> tuple[float, float]:
        """`of_component`, without the cache. What cannot be profiled gets its whole range."""
        fitted = self.fitted
        is_correlation = len(effects) == 2
        is_left_out = fitted.optimum is not None and position not in fitted.optimum.problem.positions
        full = self._optimum_to_profile(is_left_out)
        if not (full and fitted.optimum and position in full.problem.positions):
            return (-1.0, 1.0) if is_correlation else (0.0, math.inf)

        if is_correlation:
            for effect in effects:
                least_variance, _ = self.of_component(position, (effect,), lower_cutoff, upper_cutoff)
                if least_variance == 0:  # there, every correlation fits equally well
                    return -1.0, 1.0
            return self._correlation_limits(full, position, effects, lower_cutoff)

        [effect] = effects
        is_zero = not fitted.roots[position][effect].any()
        if position in full.parameters.factors:
            return self._cholesky_variance_limits(full, position, effect, is_zero, lower_cutoff)

        parameter = full.parameters.of_term[position]
        maximum = max(full.criterion, fitted.optimum.criterion)
        profile = ScaleProfile(full, parameter.index, maximum, self.is_adaptive, self.tolerance)
        lower = -math.inf if is_zero else profile.limit(-1, lower_cutoff)
        upper = profile.limit(1, upper_cutoff)
        return max(parameter.value(lower), 0.0), parameter.value(upper)

    def _cholesky_variance_limits(
        self, full: Optimum, position: int, effect: int, is_zero: bool, cutoff: float
    ) -> tuple[float, float]:
        """The limits of a variance in a term parametrised by L, from the profile of L's first entry."""
        likelihood, column, index = self._with_effects_first(full, position, (effect,))
        optimum = _in_coordinates(full, likelihood, likelihood.parameters.start)
        cholesky = optimum.parameters.factors[position]
        other_starts = None
        if self._has_few_clusters(position):
            other_starts = functools.partial(_starts_with_other_correlations, cholesky, effect)
        profile = ScaleProfile(
            optimum, index, optimum.criterion, self.is_adaptive, self.tolerance, other_starts
        )
        lower = 0.0 if is_zero else max(profile.limit(-1, cutoff), 0.0)
        # Whether zero is in the interval decides a correlation's interval, so a near miss is checked.
        if 0 < lower**2 < cholesky.sampling_shares[column] / 10:
            fall_at_zero, _ = profile.fall(0.0)
            if fall_at_zero < cutoff / 2:
                lower = 0.0
        upper = profile.limit(1, cutoff)
        unit = cholesky.basis[effect, column]  # the effect's standard deviation where the entry is 1
        return (unit * lower) ** 2, (unit * upper) ** 2

    def _correlation_limits(
        self, full: Optimum, position: int, pair: tuple[int, ...], cutoff: float
    ) -> tuple[float, float]:
        """The limits of a correlation, from the profile of the angle whose cosine it is."""
        likelihood, _, index = self._with_effects_first(full, position, pair)
        cholesky = likelihood.parameters.factors[position]
        pair_columns = cholesky.rows[index - cholesky.first + np.arange(2)]
        along, across = cholesky.basis[pair[1], pair_columns]  # the second effect's row of the basis
        polar = Polar(likelihood, index, (along, across))
        optimum = _in_coordinates(full, polar, polar.polar(likelihood.parameters.start))
        other_starts = None
        if self._has_few_clusters(position):
            other_starts = functools.partial(_starts_with_other_variances, index)
        profile = ScaleProfile(
            optimum, index + 1, optimum.criterion, self.is_adaptive, CORRELATION_TOLERANCE, other_starts
        )
        angles = [profile.limit(1, cutoff), profile.limit(-1, cutoff)]  # a larger angle has a lower cosine
        lower, upper = np.cos(np.clip(angles, 0, math.pi))
        return lower, upper

    def _has_few_clusters(self, position: int) -> bool:
        """Whether the term has so few clusters that the criterion may have several maxima along a profile."""
        return len(self.fitted.design.random[position].labels) <= FEW_CLUSTERS

    def _with_effects_first(self, full: Optimum, position: int, effects: tuple[int, ...]) -> _Reparametrised:
        """The same likelihood, by the same quadrature rule, with these effects first in their block."""
        parameters = with_effects_first(full.problem, full.parameters, full.point.theta, position, effects)
        cholesky = parameters.factors[position]
        [column] = [block[0] for block in cholesky.blocks if effects[0] in block]
        [index] = cholesky.indices[cholesky.rows == column].tolist()
        box = parameters.box
        box.lower[index] = 0.0
        box.upper[index] = min(box.upper[index], LARGEST_ENTRY)
        likelihood = integrator_for(full.problem, parameters, self.fitted.settings.nodes)
        if isinstance(full.likelihood, CoarseRule):
            likelihood = CoarseRule(likelihood, likelihood(parameters.start), full.likelihood.nodes)
        else:
            likelihood = likelihood.with_rule(full.likelihood.nodes)
        return _Reparametrised(likelihood, column, index)


def _in_coordinates(full: Optimum, likelihood: Integrator, theta: np.ndarray) -> Optimum:
    """The same optimum for a reparametrised likelihood, in which it lies at `theta`."""
    point = likelihood(theta)
    adjustment = adjustment_for(likelihood) if full.adjustment else None
    height = criterion(likelihood, point, adjustment is not None)
    return replace(full, likelihood=likelihood, point=point, adjustment=adjustment, criterion=height)


def _starts_with_other_correlations(
    cholesky: Cholesky, held_effect: int, theta: np.ndarray
) -> list[np.ndarray]:
    """Three alternative starting values of θ, in which `held_effect` keeps its variance.

    In the first, the other effects are uncorrelated with it. In the second and third, their standard
    deviations are tripled, and their correlations with it are 0.8 and −0.8.
    """
    standard_deviations = np.linalg.norm(cholesky.basis @ cholesky.root(theta), axis=1)
    starts = []
    for correlation, widening in ((0.0, 1.0), (0.8, 3.0), (-0.8, 3.0)):
        root = np.diag(widening * standard_deviations * math.sqrt(1 - correlation**2))
        root[:, held_effect] = widening * standard_deviations * correlation
        root[held_effect, held_effect] = standard_deviations[held_effect]
        start = theta.copy()
        start[cholesky.indices] = cholesky.entries(root)
        starts.append(start)
    return starts


def _starts_with_other_variances(index: int, theta: np.ndarray) -> list[np.ndarray]:
    """Two alternative starting values of θ, which keep a correlation and change its standard deviations.

    One standard deviation is multiplied by 3 and the other divided by 3, each way round.

    In polar coordinates, θ has the first standard deviation at `index`, then the angle, and then the second.
    """
    starts = []
    for factors in ([3, 1 / 3], [1 / 3, 3]):
        start = theta.copy()
        start[[index, index + 2]] *= factors
        starts.append(start)
    return starts
