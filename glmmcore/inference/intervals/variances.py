"""Likelihood intervals for variances, correlations and the dispersion."""

import functools
import math
from dataclasses import replace

import numpy as np

from glmmcore.errors import InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.reml import adjustment_for, criterion
from glmmcore.estimation.working_start import led_by
from glmmcore.inference.intervals.profile import PRECISE, ScaleProfile
from glmmcore.inference.refits import unsettled
from glmmcore.integration import Integrator, integrator_for
from glmmcore.integration.coarse import CoarseRule
from glmmcore.integration.parameters import Cholesky
from glmmcore.integration.polar import Polar

CLOSE = 1e-3  # in standard errors, for a correlation: its profile can turn flat just short of the cutoff
FURTHEST = 1e6  # in L; a Gaussian's variance has no ceiling, but the search for its limit must
FEW_CLUSTERS = 20  # up to here, a limit is checked for a second maximum; none was seen beyond 8


def _in_coordinates(full: Optimum, likelihood: Integrator, theta: np.ndarray) -> Optimum:
    point, adjustment = likelihood(theta), full.adjustment and adjustment_for(likelihood)
    height = criterion(likelihood, point, adjustment is not None)
    return replace(full, likelihood=likelihood, point=point, adjustment=adjustment, criterion=height)


def _recorrelated(factor: Cholesky, held: int, theta: np.ndarray) -> list[np.ndarray]:
    """Starts that keep one effect's variance. The others are uncorrelated with it, or else are wider and
    strongly correlated with it, of either sign."""
    deviations = np.linalg.norm(factor.basis @ factor.root(theta), axis=1)
    starts = []
    for correlation, widening in ((0.0, 1.0), (0.8, 3.0), (-0.8, 3.0)):
        root = np.diag(widening * deviations * math.sqrt(1 - correlation**2))
        root[:, held] = widening * deviations * correlation
        root[held, held] = deviations[held]
        start = theta.copy()
        start[factor.indices] = factor.entries(root)
        starts.append(start)
    return starts


def _traded(first: int, theta: np.ndarray) -> list[np.ndarray]:
    """Two starts in polar coordinates, each with one effect's spread raised and the other's lowered."""
    starts = [theta.copy(), theta.copy()]
    starts[0][[first, first + 2]] *= [3, 1 / 3]
    starts[1][[first, first + 2]] *= [1 / 3, 3]
    return starts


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

    def _profiled(self, is_left_out: bool) -> Optimum | None:
        """Quadrature, where it took over, serves all but what it left out."""
        fitted = self.fitted
        if fitted.has_left_laplace and fitted.converged:
            if not is_left_out:
                return fitted.optimum
            fitted = fitted.by_laplace
            if not fitted.converged:
                warn(
                    f"An estimate of zero gets no upper limit, since {unsettled(fitted)}.",
                    InferenceWarning,
                    "open-interval",
                )
        return fitted.full if fitted.converged else None

    def _find(
        self, position: int, effects: tuple[int, ...], below: float, above: float
    ) -> tuple[float, float]:
        fitted = self.fitted
        is_left_out = fitted.optimum and position not in fitted.optimum.problem.positions
        full = self._profiled(bool(is_left_out))
        if not (full and fitted.optimum and position in full.problem.positions):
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

    def _is_thin(self, position: int) -> bool:
        """Whether the term has so few clusters that its profile may have several branches."""
        return len(self.fitted.design.random[position].labels) <= FEW_CLUSTERS

    def _led_by(self, full: Optimum, position: int, effects: tuple[int, ...]) -> tuple[Integrator, int, int]:
        """The likelihood with these effects first in their block; that block's first column of L; and the
        place of its first entry in θ."""
        parameters = led_by(full.problem, full.parameters, full.point.theta, position, effects)
        factor, box = parameters.factors[position], parameters.box
        [column] = [block[0] for block in factor.blocks if effects[0] in block]
        [first] = factor.indices[factor.rows == column].tolist()
        box.lower[first], box.upper[first] = 0.0, min(box.upper[first], FURTHEST)
        likelihood = integrator_for(full.problem, parameters, self.fitted.settings.nodes)
        if isinstance(full.likelihood, CoarseRule):
            return CoarseRule(likelihood, likelihood(parameters.start), full.likelihood.nodes), column, first
        return likelihood.with_rule(full.likelihood.nodes), column, first

    def _variance(
        self, full: Optimum, position: int, effect: tuple[int, ...], is_zero: bool, cutoff: float
    ) -> tuple[float, float]:
        likelihood, column, first = self._led_by(full, position, effect)
        led = _in_coordinates(full, likelihood, likelihood.parameters.start)
        factor = led.parameters.factors[position]
        starts = functools.partial(_recorrelated, factor, effect[0]) if self._is_thin(position) else None
        profile = ScaleProfile(led, first, led.criterion, self.is_adaptive, self.close, starts)
        unit, low = factor.basis[effect[0], column], 0.0 if is_zero else max(profile.limit(-1, cutoff), 0.0)
        # Whether zero is in the interval decides a correlation's, so a near miss is checked.
        if 0 < low**2 < factor.sampling[column] / 10 and profile.fall(0.0)[0] < cutoff / 2:
            low = 0.0
        return (unit * low) ** 2, (unit * profile.limit(1, cutoff)) ** 2

    def _correlation(
        self, full: Optimum, position: int, pair: tuple[int, ...], cutoff: float
    ) -> tuple[float, float]:
        likelihood, _, first = self._led_by(full, position, pair)
        factor = likelihood.parameters.factors[position]
        one, other = factor.basis[pair[1], factor.rows[first - factor.first + np.arange(2)]]
        polar = Polar(likelihood, first, (one, other))
        led = _in_coordinates(full, polar, polar.polar(likelihood.parameters.start))
        starts = functools.partial(_traded, first) if self._is_thin(position) else None
        profile = ScaleProfile(led, first + 1, led.criterion, self.is_adaptive, CLOSE, starts)
        lower, upper = np.cos(np.clip([profile.limit(sign, cutoff) for sign in (1, -1)], 0, math.pi))
        return lower, upper

    def of_dispersion(self, cutoff: float) -> tuple[float, float]:
        fitted, full = self.fitted, self._profiled(self.fitted.dispersion == 0)
        lower, upper = -math.inf, math.inf
        if full:
            profile = ScaleProfile(
                full, full.parameters.coefficients, full.criterion, self.is_adaptive, self.close
            )
            lower, upper = profile.limit(-1, cutoff) if fitted.dispersion else lower, profile.limit(1, cutoff)
        most = fitted.design.family.dispersion_from(math.inf)[0]
        return (
            full.parameters.dispersion_at(lower)[0] if full else 0.0,
            full.parameters.dispersion_at(upper)[0] if full and upper < math.inf else most,
        )
