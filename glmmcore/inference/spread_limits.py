"""Likelihood intervals for variances, correlations and the dispersion."""

import functools
import math
from collections.abc import Callable

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import GuidedAdjustment, criterion
from glmmcore.inference.profile import PRECISE, ScaleProfile
from glmmcore.inference.spreads import mapped, spread
from glmmcore.numerics.newton import Point, maximise_past_saddles


class _PulledProfile(ScaleProfile):
    """Of a function g of θ. The criterion less κ(g − aim)²/2 has its maximum on the profile, just short of
    the aim, so no constraint need be solved. g must be scaled to have about the error 1/√clusters."""

    def __init__(
        self,
        full: Optimum,
        function: Callable[[np.ndarray], Point],
        ends: tuple[float, float],
        clusters: int,
        is_adaptive: bool,
        close: float,
    ) -> None:
        super().__init__(full, 0, full.criterion, is_adaptive, close)
        self.function, self.ends, self.stiffness = function, ends, 4.0 * clusters
        self._reached = (0.0, 0.0, 0.0)  # g, the fall there, and its derivative

    def _span(self, sign: int, target: float) -> tuple[float, float, float]:
        start = self.function(self.full.point.theta).value
        room = sign * (self.ends[sign > 0] - start)
        return start, room + 0.5 if room > 1e-9 else 0.0, min(3 * target / math.sqrt(self.stiffness), 2.0)

    def _where(self) -> float:
        return self._reached[0]

    def _objective(self, aim: float, theta: np.ndarray) -> Point:
        point, here = self.likelihood(theta), self.function(theta)
        gap = here.value - aim
        cost = mapped(here, self.stiffness * gap**2 / 2, self.stiffness * gap, self.stiffness)
        return Point(
            theta, point.value - cost.value, point.gradient - cost.gradient, point.hessian - cost.hessian
        )

    def fall(self, value: float) -> tuple[float, float]:
        parameters, objective = self.full.parameters, functools.partial(self._objective, value)
        adjustment = self.full.adjustment_for(self.likelihood)
        if isinstance(
            adjustment, GuidedAdjustment
        ):  # what was measured at the estimate serves while it is near
            adjustment.rest.is_own = True
        first = objective(parameters.unstuck(self.last.theta))
        point, step, converged, _ = maximise_past_saddles(
            objective, first, parameters.box, adjustment, 2 * self.close
        )
        if not (converged and math.isfinite(height := criterion(self.likelihood, point, bool(adjustment)))):
            return math.nan, 0.0
        self.last, here = point, self.function(point.theta)
        reached = here.value + here.gradient @ step.direction
        slope = self.stiffness * (value - reached)
        fall = self.top - height - step.size**2 / 2 - slope * (value - reached) / 2
        self._reached = reached, fall, slope
        return fall, slope

    def limit(self, sign: int, cutoff: float) -> float:
        aim, (reached, fall, slope) = super().limit(sign, cutoff), self._reached
        if aim == -math.inf and self.ends[0] == 0 and (left := -2 * slope * reached) > cutoff / 2 - fall > 0:
            # No pull brings a correlated effect's variance to zero, as the fall goes on with its root.
            return reached * (1 - (cutoff / 2 - fall) / left) ** 2
        if math.isinf(aim):
            return aim
        root = math.sqrt(2 * max(fall, 0))
        return reached + (math.sqrt(cutoff) - root) * root / slope


class SpreadLimits:
    """Of an ML or REML fit. `close` is the precision, in standard errors."""

    def __init__(self, fitted: Estimate, close: float = PRECISE) -> None:
        self.fitted, self.close, self.is_adaptive = fitted, close, not fitted.settings.nodes
        self._known: dict[tuple[int, tuple[int, ...], float, float], tuple[float, float]] = {}

    def of(self, position: int, effects: tuple[int, ...], below: float, above: float) -> tuple[float, float]:
        """Of a term's variance or correlation, with the cutoff of the likelihood ratio on each side."""
        if (key := (position, effects, below, above)) not in self._known:
            self._known[key] = self._find(*key)
        return self._known[key]

    def _find(
        self, position: int, effects: tuple[int, ...], below: float, above: float
    ) -> tuple[float, float]:
        fitted, full = self.fitted, self.fitted.full
        if not (full and fitted.optimum and fitted.converged and position in full.problem.positions):
            return (0.0, math.inf) if len(effects) == 1 else (-1.0, 1.0)
        if len(effects) == 2:
            # With a variance at zero, every correlation fits equally well.
            if not all(self.of(position, (each,), below, above)[0] for each in effects):
                return -1.0, 1.0
            return self._correlation(full, position, effects, below)
        is_zero = not fitted.roots[position][effects].any()
        if position in full.parameters.factors:
            return self._variance(full, position, effects, is_zero, below)
        top, variance = max(full.criterion, fitted.optimum.criterion), full.parameters.of_term[position]
        profile = ScaleProfile(full, variance.index, top, self.is_adaptive, self.close)
        low = -math.inf if is_zero else profile.limit(-1, below)
        return max(variance.value(low), 0.0), variance.value(profile.limit(1, above))

    def _profile(
        self, full: Optimum, position: int, function: Callable[[np.ndarray], Point], ends: tuple[float, float]
    ) -> _PulledProfile:
        clusters = len(self.fitted.design.random[position].labels)
        return _PulledProfile(full, function, ends, clusters, self.is_adaptive, self.close)

    def _variance(
        self, full: Optimum, position: int, effect: tuple[int, ...], is_zero: bool, cutoff: float
    ) -> tuple[float, float]:
        factor, sampling = full.parameters.factors[position], full.parameters.sampling(position)[effect * 2]

        def rho(theta: np.ndarray) -> Point:
            point = spread(factor, effect, theta)
            total = point.value + sampling
            return mapped(point, math.log1p(point.value / sampling), 1 / total, -(total**-2))

        bounds = np.array(full.parameters.box.upper)[factor.indices[factor.rows == factor.columns]]
        ceiling = ((factor.basis[effect] * np.minimum(bounds, 1e6)) ** 2).sum() / 2
        profile = self._profile(full, position, rho, (0.0, math.log1p(ceiling / sampling)))
        low = -math.inf if is_zero else profile.limit(-1, cutoff)
        return max(sampling * math.expm1(low), 0.0), sampling * math.expm1(profile.limit(1, cutoff))

    def _correlation(
        self, full: Optimum, position: int, pair: tuple[int, ...], cutoff: float
    ) -> tuple[float, float]:
        factor, theta = full.parameters.factors[position], full.point.theta
        ratios = [
            full.parameters.sampling(position)[each, each] / spread(factor, (each,), theta).value
            for each in pair
        ]
        shrinkage = 1 / (1 + max(sum(ratios) / 2, 1e-9))  # as sampling error would attenuate it

        def fisher(theta: np.ndarray) -> Point:
            point = spread(factor, pair, theta)
            shrunk = shrinkage * float(np.clip(point.value, -1, 1))
            first = shrinkage / (1 - shrunk**2)
            return mapped(point, math.atanh(shrunk), first, 2 * shrunk * first**2)

        profile = self._profile(full, position, fisher, (-math.atanh(shrinkage), math.atanh(shrinkage)))
        lower, upper = np.clip(
            [math.tanh(profile.limit(sign, cutoff)) / shrinkage for sign in (-1, 1)], -1, 1
        )
        return lower, upper

    def of_dispersion(self, cutoff: float) -> tuple[float, float]:
        fitted, full = self.fitted, self.fitted.full
        lower, upper = -math.inf, math.inf
        if full and fitted.converged:
            profile = ScaleProfile(
                full, full.parameters.coefficients, full.criterion, self.is_adaptive, self.close
            )
            lower, upper = profile.limit(-1, cutoff) if fitted.dispersion else lower, profile.limit(1, cutoff)
        most = fitted.design.family.dispersion_from(math.inf)[0]
        return (
            full.parameters.dispersion_at(lower)[0] if full else 0.0,
            full.parameters.dispersion_at(upper)[0] if full and upper < math.inf else most,
        )
