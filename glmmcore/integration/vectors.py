"""What the integrators of any random terms share. Effects are Λu with u standard normal, as in lme4."""

import copy
import math
from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from glmmcore.integration.integrator import Effects, Integrator
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.modes import Mode, ModeSearch
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.numerics.newton import Point
from glmmcore.progress import pulse

NEARBY = 0.01  # in θ; so small a move is not worth a new search for second modes
LEAST_SHARE = 1e-3  # of its sampling variance, that the working model gives any effect


class State(NamedTuple):
    theta: np.ndarray
    loadings: np.ndarray  # A = ZΛ, as slot × row
    mode: Mode
    to_other_mode: np.ndarray | None


class Vectors(Integrator):
    def __init__(self, problem: Problem, parameters: Parameters, nodes: int, mode_tolerance: float) -> None:
        super().__init__(problem, parameters, nodes)
        self.mode_tolerance = mode_tolerance
        self.state: State | None = None
        layout, factors = problem.layout, list(parameters.factors.values())
        self.columns = [factor.basis.T @ layout.columns(index) for index, factor in enumerate(factors)]
        # For each entry of an L: the slot whose loading it moves, and by how much in each row.
        self.entries = [
            (slots.start + column, columns[row])
            for slots, columns, factor in zip(layout.slots, self.columns, factors, strict=True)
            for row, column in zip(factor.rows.tolist(), factor.columns.tolist(), strict=True)
        ]
        self._adjustment: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # after its θ

    def fork(self) -> Self:
        forked = copy.copy(self)
        forked.evaluations = 0
        return forked

    def _loadings(self, roots: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([root.T @ columns for root, columns in zip(roots, self.columns, strict=True)])

    @np.errstate(all="ignore")
    def _at(self, theta: np.ndarray) -> State:
        if self.state is None or self.state.theta is not theta:
            problem, parameters = self.problem, self.parameters
            loadings = self._loadings([factor.root(theta) for factor in parameters.factors.values()])
            fixed, dispersion = (
                problem.predictor(theta[: parameters.coefficients]),
                parameters.dispersion(theta),
            )
            search = ModeSearch(problem, fixed, loadings, dispersion, self.mode_tolerance)
            last = self.state
            if problem.design.family.is_concave or (last and np.abs(theta - last.theta).max() < NEARBY):
                mode = search.near(last.mode.eta if last else problem.rough_predictor)
                self.state = State(theta, loadings, mode, last and last.to_other_mode)
            else:
                self.state = State(theta, loadings, *search.both())
        return self.state

    @np.errstate(all="ignore")  # an overflow makes the value infinite
    def evaluate(self, theta: np.ndarray, count: int | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        before = self.state
        try:
            value, gradient, hessian = self._derivatives(
                self._at(theta), theta.size if count is None else count
            )
            if math.isfinite(value + hessian.sum()):
                return value, gradient, hessian
        except np.linalg.LinAlgError:
            pass
        self.state = before
        return -math.inf, np.zeros(theta.size), -np.eye(theta.size)

    @abstractmethod
    def _derivatives(self, state: State, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        """ℓ, with its derivatives in at least the first `count` parameters."""

    def probe(self, theta: np.ndarray) -> np.ndarray:
        count, self.evaluations = self.parameters.coefficients, self.evaluations + 1
        return -self.fork().evaluate(theta, count)[2][:count, :count]

    def value(self, theta: np.ndarray) -> float:
        self.evaluations += 1
        pulse()
        return self.evaluate(theta, 0)[0]

    def effects(self, theta: np.ndarray) -> list[Effects]:
        mode, layout, effects = self._at(theta).mode, self.problem.layout, []
        for index, factor in enumerate(self.parameters.roots(theta)):
            covariances = mode.factorised.covariances(layout.entries[index])
            variances = (factor @ covariances * factor).sum(axis=2)
            effects.append(Effects(mode.effects[layout.entries[index]] @ factor.T, variances))
        return effects

    def joint(self, theta: np.ndarray) -> Point:
        gradient, hessian, count = np.zeros(theta.size), -np.eye(theta.size), self.parameters.coefficients
        try:
            _, loadings, mode, _ = self._at(theta)
        except np.linalg.LinAlgError:
            return Point(theta, -math.inf, gradient, hessian)
        gradient[:count] = mode.density.score @ self.problem.matrix
        hessian[:count, :count] = -Linearised(
            self.problem, loadings, mode.density.weight, mode.factorised
        ).information
        return Point(theta, mode.height, gradient, hessian)

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        _, loadings, mode, _ = self._at(theta)
        weights = self.problem.working_weights(mode.eta, mode.density, self.parameters.dispersion(theta))
        factorised = mode.factorised if np.array_equal(weights, mode.density.weight) else None
        return Linearised(self.problem, loadings, weights, factorised), mode.effects, mode.density.score

    def working_model(self, theta: np.ndarray) -> Linearised:
        factors = self.parameters.factors.values()
        shares = [max(LEAST_SHARE - factor.least_share(theta), 0.0) for factor in factors]
        if not any(shares):
            return self.linearised(theta)[0]
        roots = [factor.floored_root(theta, share) for factor, share in zip(factors, shares, strict=True)]
        return Linearised(self.problem, self._loadings(roots), self.linearised(theta)[0].weights)

    def adjustment(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._adjustment and self._adjustment[0] is theta:
            return self._adjustment[1:]
        parameters, gradient, hessian = self.parameters, np.zeros(theta.size), np.zeros((theta.size,) * 2)
        count, problem, rates = parameters.coefficients, self.problem, None
        if parameters.excess:
            dispersion, derivative = parameters.dispersion_at(theta[count])
            excess = parameters.family.excess(
                parameters.family.link.mean(self._at(theta).mode.eta), problem.trial_counts
            )
            bend = (parameters.dispersion_at(theta[count] + 1e-6)[1] - derivative) / 1e-6
            rates = np.outer([derivative, bend], excess / (1 + dispersion * excess))
        elif parameters.has_dispersion:
            rates = np.ones((2, problem.response.size))
        if count:
            gradient[count:], hessian[count:, count:] = self.linearised(theta)[0].adjustment(
                self.entries, rates
            )
        self._adjustment = theta, gradient, hessian
        return gradient, hessian
