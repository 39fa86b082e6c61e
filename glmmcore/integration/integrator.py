"""What estimation and inference may ask of a marginal likelihood, however it is integrated."""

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

MOST_POINTS = 192**2  # at which one row's density is evaluated


class Effects(NamedTuple):
    """Of one term's clusters, given the data: cluster × effect."""

    modes: np.ndarray
    variances: np.ndarray


class WorkingModel(NamedTuple):
    """A linear mixed model that stands in for nested intercepts: Xγ + Σ Z_k a_k + e, with var(e) = 1/W.

    Its rows may each sum up several of the data's. What the data's rows then say of γ, beyond those sums,
    is untouched by any random term.
    """

    columns: np.ndarray  # X
    weights: np.ndarray  # W
    clusters: list[np.ndarray]  # each Z_k, as the cluster of every row
    variances: np.ndarray  # of each a_k
    within_information: np.ndarray  # from the differences that were summed away
    observations: int  # the data's rows
    has_dispersion: bool  # whether the scale of e is estimated


class Integrator(ABC):
    """Lists have an entry for each of `problem.terms`. Values leave out `problem.constant`."""

    def __init__(self, problem: Problem, parameters: Parameters, nodes: int) -> None:
        self.problem, self.parameters, self.nodes, self.evaluations = problem, parameters, nodes, 0
        self.roughness = parameters.box.noise / len(problem.means)  # relative rounding error in the Hessian

    def __call__(self, theta: np.ndarray) -> Point:
        """ℓ, its gradient and its Hessian. An overflow gives −∞, so that the optimiser shortens its step."""
        self.evaluations += 1
        pulse()
        value, gradient, hessian = self.evaluate(theta)
        if not math.isfinite(value):
            return Point(theta, -math.inf, np.zeros(theta.size), -np.eye(theta.size))
        if excess := self.parameters.excess:  # from the logarithm of the dispersion's scale
            index, rate = excess.index, -1 / math.expm1(-theta[excess.index])
            hessian[index] *= rate
            hessian[:, index] *= rate
            gradient[index] *= rate
            hessian[index, index] += (1 - rate) * gradient[index]
        return Point(theta, value, gradient, hessian)

    def probe(self, theta: np.ndarray) -> np.ndarray:
        """D alone, at a point beside the path: what is remembered of the last call need not change."""
        return -self(theta).hessian[: self.parameters.coefficients, : self.parameters.coefficients]

    def value(self, theta: np.ndarray) -> float:
        return self(theta).value

    @property
    def points(self) -> int:
        """At which each row's density is evaluated."""
        return self.nodes ** len(self.problem.terms)

    @property
    def finer_nodes(self) -> int | None:
        """The next rule on the ladder, if there is an integral and the rule can be afforded."""
        depth = len(self.problem.terms)
        return next((each for each in LADDER if each > self.nodes and 1 < each**depth <= MOST_POINTS), None)

    def fork(self) -> "Integrator":
        """A copy to explore with, so that this one's starting modes, and so its last digits, stay put."""
        return self.with_rule(self.nodes)

    @abstractmethod
    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> "Integrator":
        """The same likelihood by another rule, starting from these modes. One node is Laplace's method."""

    @abstractmethod
    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]: ...

    @abstractmethod
    def effects(self, theta: np.ndarray) -> list[Effects]:
        """At the joint mode of all the random effects."""

    @abstractmethod
    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's gradient and Hessian in γ, where it holds all other clusters."""

    @abstractmethod
    def joint(self, theta: np.ndarray) -> Point:
        """The log of the integrand at that joint mode, with its derivatives in γ alone."""

    @abstractmethod
    def linearised(self, theta: np.ndarray) -> tuple[Linearised, np.ndarray, np.ndarray]:
        """The linear model at that mode; the mode u; and each row's score there."""

    @abstractmethod
    def working_model(self, theta: np.ndarray) -> WorkingModel | Linearised:
        """For degrees of freedom. No variance in it is quite zero."""

    def adjustment(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of the linear model's −½ log det D, where terms have `factors`."""
        raise NotImplementedError

    def cluster_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        """Four derivatives of each cluster's log-likelihood in its mean, given the modes of those that hold
        it. Only nested intercepts have them."""
        raise NotImplementedError
