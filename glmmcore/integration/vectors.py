"""The base of the integrators for random slopes and crossed factors, where a row has a vector of effects.

As in lme4, the effects are Λu, where the *spherical* effects u are standard normal. They add Au to the linear
predictor, where A = ZΛ for their covariates Z. `parameters.py` gives Λ through the entries of a triangular L.
"""

import copy
import math
from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from glmmcore.integration.integrator import ConditionalModes, Integrator
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.modes import Mode, ModeSearch
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.numerics.newton import Point
from glmmcore.progress import pulse

# Rules of thumb.
NEARBY = 0.01  # in the parameters; so small a move is not worth a new search for second modes
LEAST_SHARE = 1e-3  # the least variance that the working model gives any effect, over its sampling variance


class State(NamedTuple):
    """The joint mode of the random effects at the parameters `theta`."""

    theta: np.ndarray
    loadings: np.ndarray  # the nonzeros of A, as slot × row
    mode: Mode
    to_other_mode: np.ndarray | None  # the vector to a second mode of u, where the density is not concave


class VectorIntegrator(Integrator):
    """Finds the joint mode, and all that follows from it. Subclasses take the integral around it."""

    def __init__(self, problem: Problem, parameters: Parameters, nodes: int, mode_tolerance: float) -> None:
        super().__init__(problem, parameters, nodes)
        self.mode_tolerance = mode_tolerance
        self.state: State | None = None  # at the last parameters
        layout = problem.layout
        factors = list(parameters.factors.values())
        # Each term's Z in the basis of its L, as effect × row.
        self.columns = [factor.basis.T @ layout.columns(index) for index, factor in enumerate(factors)]
        # For each entry of an L: the slot whose loading it moves, and by how much in each row.
        self.loading_rates = []
        for slots, columns, factor in zip(layout.slots, self.columns, factors, strict=True):
            for row, column in zip(factor.rows.tolist(), factor.columns.tolist(), strict=True):
                self.loading_rates.append((slots.start + column, columns[row]))
        # The parameters, the gradient and the Hessian of the last `linear_reml_derivatives`.
        self._last_adjustment: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def fork(self) -> Self:
        forked = copy.copy(self)
        forked.evaluations = 0
        return forked

    def _loadings(self, roots: list[np.ndarray]) -> np.ndarray:
        """The nonzeros of A (slot × row), from each term's L."""
        return np.concatenate([root.T @ columns for root, columns in zip(roots, self.columns, strict=True)])

    @np.errstate(all="ignore")
    def _state_at(self, theta: np.ndarray) -> State:
        """The state at these parameters, which is remembered. It raises LinAlgError if there is no mode."""
        last = self.state
        if last is not None and last.theta is theta:
            return last
        problem = self.problem
        parameters = self.parameters
        loadings = self._loadings([factor.root(theta) for factor in parameters.factors.values()])
        fixed = problem.predictor(theta[: parameters.coefficients])
        search = ModeSearch(problem, fixed, loadings, parameters.dispersion(theta), self.mode_tolerance)
        is_concave = problem.design.family.is_concave
        if last and (is_concave or np.abs(theta - last.theta).max() < NEARBY):
            self.state = State(theta, loadings, search.near(last.mode.eta), last.to_other_mode)
        elif is_concave:
            self.state = State(theta, loadings, search.near(problem.rough_predictor), None)
        else:
            self.state = State(theta, loadings, *search.higher_of_two())
        return self.state

    @np.errstate(all="ignore")  # an overflow makes the value infinite
    def evaluate(self, theta: np.ndarray, count: int | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, with its derivatives in at least the first `count` parameters, or else in all.

        After a failure the value is −∞, and the last good mode is still the next start.
        """
        if count is None:
            count = theta.size
        last_state = self.state
        try:
            value, gradient, hessian = self._derivatives(self._state_at(theta), count)
            if math.isfinite(value + hessian.sum()):
                return value, gradient, hessian
        except np.linalg.LinAlgError:
            pass
        self.state = last_state
        return -math.inf, np.zeros(theta.size), -np.eye(theta.size)

    @abstractmethod
    def _derivatives(self, state: State, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, with its derivatives in at least the first `count` parameters."""

    def information_nearby(self, theta: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        count = self.parameters.coefficients
        _, _, hessian = self.fork().evaluate(theta, count)
        return -hessian[:count, :count]

    def value(self, theta: np.ndarray) -> float:
        self.evaluations += 1
        pulse()
        return self.evaluate(theta, 0)[0]

    def effects(self, theta: np.ndarray) -> list[ConditionalModes]:
        mode = self._state_at(theta).mode
        by_term = []
        for entries, root in zip(self.problem.layout.entries, self.parameters.roots(theta), strict=True):
            spherical_covariances = mode.factorised.covariances(entries)
            variances = (root @ spherical_covariances * root).sum(axis=2)
            by_term.append(ConditionalModes(mode.effects[entries] @ root.T, variances))
        return by_term

    def joint_density(self, theta: np.ndarray) -> Point:
        """The penalised log-likelihood at the joint mode, with its derivatives in the coefficients."""
        count = self.parameters.coefficients
        gradient = np.zeros(theta.size)
        hessian = -np.eye(theta.size)
        try:
            _, loadings, mode, _ = self._state_at(theta)
        except np.linalg.LinAlgError:
            return Point(theta, -math.inf, gradient, hessian)
        model = Linearised(self.problem, loadings, mode.density.weight, mode.factorised)
        gradient[:count] = mode.density.score @ self.problem.matrix
        hessian[:count, :count] = -model.information
        return Point(theta, mode.penalised_loglik, gradient, hessian)

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        _, loadings, mode, _ = self._state_at(theta)
        weights = self.problem.working_weights(mode.eta, mode.density, self.parameters.dispersion(theta))
        factorised = mode.factorised if np.array_equal(weights, mode.density.weight) else None
        return Linearised(self.problem, loadings, weights, factorised), mode.effects, mode.density.score

    def working_model(self, theta: np.ndarray) -> Linearised:
        model = self.linearised(theta)[0]
        factors = self.parameters.factors.values()
        shortfalls = [max(LEAST_SHARE - factor.least_share(theta), 0.0) for factor in factors]
        if not any(shortfalls):
            return model
        roots = [factor.floored_root(theta, share) for factor, share in zip(factors, shortfalls, strict=True)]
        return Linearised(self.problem, self._loadings(roots), model.weights)

    def linear_reml_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the linearised model's REML adjustment. Those in the coefficients are zero."""
        if self._last_adjustment and self._last_adjustment[0] is theta:
            return self._last_adjustment[1:]
        count = self.parameters.coefficients
        gradient = np.zeros(theta.size)
        hessian = np.zeros((theta.size, theta.size))
        dispersion_rates = self._dispersion_rates(theta)
        if count:
            model = self.linearised(theta)[0]
            gradient[count:], hessian[count:, count:] = model.adjustment(self.loading_rates, dispersion_rates)
        self._last_adjustment = theta, gradient, hessian
        return gradient, hessian

    def _dispersion_rates(self, theta: np.ndarray) -> np.ndarray | None:
        """The first two derivatives of each row's variance in the dispersion's coordinate, as shares of it.

        The result is 2 × row, or None if the family has no dispersion.
        """
        parameters = self.parameters
        family = parameters.family
        if not parameters.has_dispersion:
            return None
        if not parameters.overdispersion:  # the variance is proportional to the exponential of the coordinate
            return np.ones((2, self.problem.response.size))
        coordinate = theta[parameters.coefficients]
        dispersion, first = parameters.dispersion_at(coordinate)
        second = (parameters.dispersion_at(coordinate + 1e-6)[1] - first) / 1e-6
        # The variance is proportional to 1 + dispersion · excess.
        excess = family.excess(family.link.mean(self._state_at(theta).mode.eta), self.problem.trial_counts)
        return np.outer([first, second], excess / (1 + dispersion * excess))
