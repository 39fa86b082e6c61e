"""What the integrators of nested random intercepts share: all that follows from each cluster's posterior."""

import math
from abc import abstractmethod

import numpy as np

from glmmcore.integration.integrator import ConditionalModes, Integrator, WorkingModel
from glmmcore.integration.kernels.task import DERIVATIVES, MODE, STATE, VARIANCE
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.working import model_of_units, posterior_variances
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.newton import Point


class NestedIntercepts(Integrator):
    """Adaptive Gauss–Hermite quadrature, a term at a time. Subclasses take the integrals.

    The score is a posterior mean, so it is the derivative of the value only as far as the rule is exact.

    `state` is term × STATE × cluster. For the last θ it has each cluster's mode, its variance given the outer
    effects, and the four `cluster_derivatives`. The next search for the modes starts there.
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
        self.state = np.zeros((len(problem.terms), STATE, len(problem.means))) if state is None else state
        self._last_theta: np.ndarray | None = None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> "NestedIntercepts":
        return type(self)(self.problem, self.parameters, nodes, mode_tolerance, self.state.copy())

    def information_nearby(self, theta: np.ndarray) -> np.ndarray:
        state = self.state.copy()
        last_theta = self._last_theta
        information = super().information_nearby(theta)
        self.state[:] = state
        self._last_theta = last_theta
        return information

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        self._last_theta = theta
        return self._sum_over_clusters(theta)

    @abstractmethod
    def _sum_over_clusters(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient and its Hessian. It also fills in the state."""

    @abstractmethod
    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's gradient and Hessian in the coefficients, with `self.nodes` nodes.

        `by_cluster` gives the same with at least `LADDER[0]` nodes, since a coarser rule's scores are poor.
        """

    def state_by_term(self, rows: int | slice) -> list[np.ndarray]:
        """These rows of each term's state, cut to the number of its clusters."""
        terms = zip(self.state, self.problem.terms, strict=True)
        return [state[rows, : len(term.clusters)] for state, term in terms]

    def effects(self, theta: np.ndarray) -> list[ConditionalModes]:
        """Each term's conditional modes and variances, from the state if that has the joint mode."""
        # An outer mode that is found with the inner effects integrated out is not quite the joint one.
        at_joint_mode = self
        if theta is not self._last_theta or self.points > self.nodes:
            at_joint_mode = self.with_rule(1, mode_tolerance=1e-10)
            at_joint_mode(theta)
        modes = at_joint_mode.state_by_term(MODE)
        given_outer = at_joint_mode.state_by_term(VARIANCE)
        variances = posterior_variances(self.problem, given_outer, self.parameters.variances(theta))
        return [
            ConditionalModes(term_modes[:, None], term_variances[:, None])
            for term_modes, term_variances in zip(modes, variances, strict=True)
        ]

    def joint_density(self, theta: np.ndarray) -> Point:
        """The penalised log-likelihood at the joint mode, with its derivatives in the coefficients."""
        problem = self.problem
        count = self.parameters.coefficients
        point = self(theta)
        if not (problem.terms and math.isfinite(point.value)):
            return point
        variances = self.parameters.variances(theta)
        modes = [effects.modes[:, 0] for effects in self.effects(theta)]
        eta = problem.predictor(theta[:count], modes)
        density = problem.log_density(eta, self.parameters.dispersion(theta))
        penalty = sum(mode @ mode / variance for mode, variance in zip(modes, variances, strict=True))

        unit_scores = modes[-1] / variances[-1]  # at its mode, a unit's score balances its penalty
        gradient = np.zeros(theta.size)
        gradient[:count] = unit_scores @ problem.means
        gradient[problem.between : count] += problem.deviations @ density.score
        hessian = -np.eye(theta.size)
        hessian[:count, :count] = -problem.joint_information(density.weight, variances)
        return Point(theta, density.value.sum() - penalty / 2, gradient, hessian)

    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        """The linear model at the joint mode, the modes over their standard deviations, and the scores."""
        problem = self.problem
        dispersion = self.parameters.dispersion(theta)
        sds = np.sqrt(self.parameters.variances(theta))
        modes = [effects.modes[:, 0] for effects in self.effects(theta)]
        spherical_effects = np.zeros(problem.layout.pattern.size)
        for entries, term_modes, sd in zip(problem.layout.entries, modes, sds, strict=True):
            spherical_effects[entries[:, 0]] = term_modes / sd

        eta = problem.predictor(theta[: self.parameters.coefficients], modes)
        density = problem.log_density(eta, dispersion)
        weights = problem.working_weights(eta, density, dispersion)
        loadings = sds[:, None] * np.ones(eta.size)
        return Linearised(problem, loadings, weights), spherical_effects, density.score

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.with_rule(max(self.nodes, LADDER[0])).contributions(theta)

    def cluster_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        if theta is not self._last_theta:
            self(theta)
        return self.state_by_term(slice(DERIVATIVES, STATE))

    def working_model(self, theta: np.ndarray) -> WorkingModel:
        problem = self.problem
        innermost = self.parameters.of_term[problem.positions[-1]]
        second_derivatives = self.cluster_derivatives(theta)[-1][1]
        unit_information = np.maximum(-second_derivatives, 1e-12 / innermost.sampling_variance)
        given_outer = self.state_by_term(VARIANCE)[-1]
        variances = self.parameters.variances(theta)
        mean_products = problem.within_products / problem.response.size
        return model_of_units(problem, unit_information, given_outer, variances, mean_products)
