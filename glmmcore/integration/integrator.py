"""What estimation and inference may ask of a marginal likelihood, however it is integrated.

ℓ is the marginal log-likelihood, and θ all its parameters (see `parameters.py`). The first of those are the
coefficients γ, and D is their observed information: minus the Hessian of ℓ in γ. A *rule* is a quadrature
rule, known by its number of nodes.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from glmmcore.integration.linearised import Linearised
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.newton import Point
from glmmcore.progress import pulse

# The most points at which one row's density is evaluated, which is 192 nodes at each of two nested levels.
# It is a rule of thumb that limits the time of a fit whose variance runs away.
MOST_POINTS = 192**2


class ConditionalModes(NamedTuple):
    """The conditional modes of one term's random effects, as lme4's `ranef` gives them."""

    modes: np.ndarray  # cluster × effect
    variances: np.ndarray  # the conditional variances, likewise


class WorkingModel(NamedTuple):
    """A linear mixed model that stands in for nested intercepts: Xγ + Σ Z_k a_k + e, with var(e) = 1/W.

    Each of its rows may stand for several of the data's. The differences among those rows carry information
    on γ that no random term affects, and that is kept in `within_information`.
    """

    columns: np.ndarray  # X, as row × coefficient
    weights: np.ndarray  # W, for each row
    clusters: list[np.ndarray]  # each Z_k, as the cluster of every row
    variances: np.ndarray  # of each term's effects a_k
    within_information: np.ndarray  # coefficient × coefficient
    observations: int  # the number of the data's rows
    has_dispersion: bool  # whether the scale of e is estimated


class Integrator(ABC):
    """The marginal log-likelihood of a `Problem`. Call it with θ.

    Lists have an entry for each of `problem.terms`. Values leave out `problem.constant`. An integrator
    remembers the random effects' last modes, and starts its next search for them there.
    """

    def __init__(self, problem: Problem, parameters: Parameters, nodes: int) -> None:
        self.problem = problem
        self.parameters = parameters
        self.nodes = nodes  # for each random effect
        self.evaluations = 0
        self.roughness = parameters.box.noise / len(problem.means)  # relative rounding error in the Hessian

    def __call__(self, theta: np.ndarray) -> Point:
        """ℓ, its gradient and its Hessian. An overflow gives −∞, so that the optimiser shortens its step."""
        self.evaluations += 1
        pulse()
        value, gradient, hessian = self.evaluate(theta)
        if not math.isfinite(value):
            return Point(theta, -math.inf, np.zeros(theta.size), -np.eye(theta.size))
        if overdispersion := self.parameters.overdispersion:
            # The chain rule, from the logarithm of the dispersion's scale to its coordinate in θ.
            index = overdispersion.index
            derivative = -1 / math.expm1(-theta[index])
            hessian[index] *= derivative
            hessian[:, index] *= derivative
            gradient[index] *= derivative
            hessian[index, index] += (1 - derivative) * gradient[index]
        return Point(theta, value, gradient, hessian)

    def information_nearby(self, theta: np.ndarray) -> np.ndarray:
        """The observed information of the coefficients, at a θ beside the search's path.

        The search will not go on from there, so the remembered modes need not change.
        """
        count = self.parameters.coefficients
        return -self(theta).hessian[:count, :count]

    def value(self, theta: np.ndarray) -> float:
        """ℓ alone."""
        return self(theta).value

    @property
    def points(self) -> int:
        """The number of points at which each row's density is evaluated."""
        return self.nodes ** len(self.problem.terms)

    @property
    def finer_nodes(self) -> int | None:
        """The next node count on the ladder, or None if there is no integral or it cannot be afforded."""
        depth = len(self.problem.terms)
        for nodes in LADDER:
            if nodes > self.nodes and 1 < nodes**depth <= MOST_POINTS:
                return nodes
        return None

    def fork(self) -> "Integrator":
        """A copy to evaluate at other θ, which leaves this one's remembered modes alone.

        The start of a search for the modes affects the last digits of its result.
        """
        return self.with_rule(self.nodes)

    @abstractmethod
    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> "Integrator":
        """The same likelihood by another rule, starting from these modes. One node is Laplace's method."""

    @abstractmethod
    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """ℓ, its gradient and its Hessian, with any dispersion's derivatives on the log scale."""

    @abstractmethod
    def effects(self, theta: np.ndarray) -> list[ConditionalModes]:
        """Each term's conditional modes and variances, at the joint mode of all the random effects."""

    @abstractmethod
    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's gradient and Hessian in γ, with the clusters on the first axis.

        It is for models in which all other terms are nested in those clusters.
        """

    @abstractmethod
    def joint_density(self, theta: np.ndarray) -> Point:
        """The log density of the data and the effects at their joint mode, with derivatives in γ alone."""

    @abstractmethod
    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        """The linear model at the joint mode, the spherical effects u there, and each row's score."""

    @abstractmethod
    def working_model(self, theta: np.ndarray) -> WorkingModel | Linearised:
        """The linear model from which degrees of freedom are found. No variance in it is quite zero."""

    def linear_reml_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of REML's adjustment −½ log det D, for the linearised model.

        Only models whose terms have `parameters.factors` offer it.
        """
        raise NotImplementedError

    def cluster_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        """The first four derivatives of each cluster's log-likelihood in its mean, as derivative × cluster.

        The mean is that of the linear predictor, with the effect of any outer cluster at its mode. Only
        nested intercepts offer these.
        """
        raise NotImplementedError
