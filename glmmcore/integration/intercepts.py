"""What the integrators of nested random intercepts share: all that follows from each cluster's posterior."""

import math
from abc import abstractmethod

import numpy as np

from glmmcore.integration.integrator import Effects, Integrator, WorkingModel
from glmmcore.integration.kernels.task import DERIVATIVES, MODE, STATE, VARIANCE
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.working import model_of_units, posterior_variances
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.newton import Point


class Intercepts(Integrator):
    """Adaptive Gauss–Hermite quadrature, a term at a time.

    The score is a posterior mean, so it is the derivative of the value only as far as the rule is exact.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        nodes: int,
        mode_tolerance: float = 1e-6,
        state: np.ndarray | None = None,
    ) -> None:
        super().__init__(problem, parameters, nodes)
        self.mode_tolerance = mode_tolerance
        # Term × STATE × cluster, for the last θ. Its modes are where the next search starts.
        self.state = np.zeros((len(problem.terms), STATE, len(problem.means))) if state is None else state
        self._last_theta: np.ndarray | None = None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> "Intercepts":
        return type(self)(self.problem, self.parameters, nodes, mode_tolerance, self.state.copy())

    def probe(self, theta: np.ndarray) -> np.ndarray:
        state, last_theta = self.state.copy(), self._last_theta
        information = super().probe(theta)
        self.state[:], self._last_theta = state, last_theta
        return information

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        self._last_theta = theta
        return self._sums(theta)

    @abstractmethod
    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Over all clusters. It also fills in the state."""

    @abstractmethod
    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's gradient and Hessian in γ."""

    def of_terms(self, rows: int | slice) -> list[np.ndarray]:
        terms = zip(self.state, self.problem.terms, strict=True)
        return [state[rows, : len(term.clusters)] for state, term in terms]

    def effects(self, theta: np.ndarray) -> list[Effects]:
        # An outer mode that is found with the inner effects integrated out is not quite the joint one.
        has_joint_mode = theta is self._last_theta and self.points <= self.nodes
        laplace = self if has_joint_mode else self.with_rule(1, mode_tolerance=1e-10)
        if laplace is not self:
            laplace(theta)
        variances = posterior_variances(
            self.problem, laplace.of_terms(VARIANCE), self.parameters.variances(theta)
        )
        both = zip(laplace.of_terms(MODE), variances, strict=True)
        return [Effects(modes[:, None], own[:, None]) for modes, own in both]

    def joint(self, theta: np.ndarray) -> Point:
        point, problem, count = self(theta), self.problem, self.parameters.coefficients
        if not (problem.terms and math.isfinite(point.value)):
            return point
        variances, modes = (
            self.parameters.variances(theta),
            [each.modes[:, 0] for each in self.effects(theta)],
        )
        density = problem.log_density(
            problem.predictor(theta[:count], modes), self.parameters.dispersion(theta)
        )
        penalty = sum(each @ each / variance for each, variance in zip(modes, variances, strict=True))
        gradient, hessian = np.zeros(theta.size), -np.eye(theta.size)
        gradient[:count] = modes[-1] / variances[-1] @ problem.means  # a unit's score, at its mode
        gradient[problem.between : count] += problem.deviations @ density.score
        hessian[:count, :count] = -problem.joint_information(density.weight, variances)
        return Point(theta, density.value.sum() - penalty / 2, gradient, hessian)

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        problem, dispersion = self.problem, self.parameters.dispersion(theta)
        roots, modes = (
            np.sqrt(self.parameters.variances(theta)),
            [each.modes[:, 0] for each in self.effects(theta)],
        )
        eta, effects = (
            problem.predictor(theta[: self.parameters.coefficients], modes),
            np.zeros(problem.layout.pattern.size),
        )
        for entries, own, root in zip(problem.layout.entries, modes, roots, strict=True):
            effects[entries[:, 0]] = own / root
        density = problem.log_density(eta, dispersion)
        weights = problem.working_weights(eta, density, dispersion)
        return Linearised(problem, roots[:, None] * np.ones(eta.size), weights), effects, density.score

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.with_rule(max(self.nodes, LADDER[0])).contributions(theta)

    def cluster_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        if theta is not self._last_theta:
            self(theta)
        return self.of_terms(slice(DERIVATIVES, STATE))

    def working_model(self, theta: np.ndarray) -> WorkingModel:
        problem = self.problem
        innermost = self.parameters.of_term[problem.positions[-1]]
        marginal = np.maximum(-self.cluster_derivatives(theta)[-1][1], 1e-12 / innermost.sampling)
        given_outer, variances = self.of_terms(VARIANCE)[-1], self.parameters.variances(theta)
        mean_products = problem.within_products / problem.response.size
        return model_of_units(problem, marginal, given_outer, variances, mean_products)
