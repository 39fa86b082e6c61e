"""The covariances and influence functions of Gao, Mo and Lyu (sections 2 and 3), for one random term."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from glmmcore.errors import GLMMError
from glmmcore.estimation.estimate import Estimate
from glmmcore.inference.covariance.hessian import parameter_count
from glmmcore.inference.selection import require_clusters
from glmmcore.numerics.linalg import inverse

KINDS = ("normal", "empirical", "corrected")


def require_papers_model(fitted: Estimate, subject: str, advice: str) -> None:
    design = fitted.design
    require_clusters(fitted, subject)
    faults = {
        "one grouping level only": len(design.random) > 1,
        "a random intercept, and not for random slopes": not design.random[0].is_intercept,
        f"an exponential family, and not for the {design.family.name}": design.family.limit,
        "rows of equal weight, and not for `weights`": design.weights is not None,
    }
    for scope in filter(faults.get, faults):
        raise GLMMError(f"{subject} is defined for {scope}. {advice}")


def effect_moments(
    kind: str, modes: np.ndarray, spreads: np.ndarray, variance: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The second, third and fourth of each cluster's effect, from its posterior mode and variance."""
    a = np.zeros(modes.shape) if kind == "normal" else modes
    v = {"normal": variance, "empirical": 0.0, "corrected": spreads}[kind]
    square = a * a
    return square + v, a * (square + 3 * v), square * (square + 6 * v) + 3 * v * v


class Asymptotics:
    """The pieces that the three kinds share. It needs a variance above zero."""

    def __init__(self, fitted: Estimate) -> None:
        assert fitted.optimum
        self.fitted, self.problem = fitted, fitted.optimum.problem
        problem, between = self.problem, self.problem.between
        theta, self.variance = fitted.optimum.point.theta, fitted.variances[0]
        self.modes, self.conditional_variances = map(np.ravel, fitted.optimum.likelihood.effects(theta)[0])
        self.eta = problem.predictor(theta[: problem.order.size], [self.modes])

        # The paper's blocks stand apart, so undo the part of the rotation that mixes them.
        rotation = problem.basis[problem.order]
        self.indices = fitted.separation.kept[problem.order] if fitted.separation else problem.order
        self.between_basis, self.within_basis = rotation[:between, :between], rotation[between:, between:]
        self.columns = problem.means[:, :between]
        self.within_means = problem.means[:, between:]
        if between:
            mixing = np.linalg.solve(self.between_basis, rotation[:between, between:])
            self.within_means = self.within_means - self.columns @ mixing
        # Row i is B⁻¹x_i.
        self.leverage = self.columns @ inverse(self.columns.T @ self.columns)
        self.centre = np.zeros(len(problem.deviations))
        if between and np.abs(self.columns @ self.leverage.sum(axis=0) - 1).max() < 1e-8:
            # With an intercept, where a within column has its zero must not matter; in Ĉ₃ as printed it does.
            if problem.trials is None:
                self.centre = problem.sizes.dot(self.within_means) / problem.response.size
            else:
                totals = problem.unit_sums(problem.trials)
                self.centre = (
                    totals.dot(self.within_means) + problem.deviations.dot(problem.trials)
                ) / totals.sum()
            self.within_means = self.within_means - self.centre

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return self.problem.information(self.eta, self.fitted.dispersion)

    @functools.cached_property
    def within_covariance(self) -> np.ndarray:
        """(nĈ₃)⁻¹, for the rotated within columns."""
        if not self.centre.size:
            return np.zeros((0, 0))
        centred = replace(self.problem, means=self.within_means)
        return inverse(centred.joint_information(self.weights, self.fitted.variances))

    @functools.cached_property
    def dispersion_variance(self) -> float:
        """1/(nĉ₄), with nĉ₄ = −Σ ∂² log f/∂φ² at the modes."""
        problem, dispersion = self.problem, self.fitted.dispersion
        density = problem.log_density(self.eta, dispersion)
        information = density.dispersion_score.sum() + density.dispersion_weight.sum()
        return dispersion**2 / information if information > 0 else math.nan

    def covariance(self, kind: str) -> np.ndarray:
        second, *higher = effect_moments(kind, self.modes, self.conditional_variances, self.variance)
        third, fourth = (each.sum() / each.size for each in higher)
        size, terms, count = parameter_count(self.fitted), len(self.fitted.design.names), self.modes.size
        between, within = self.indices[: self.problem.between], self.indices[self.problem.between :]
        leverage, result = self.leverage @ self.between_basis.T, np.zeros((size, size))
        result[between[:, None], between] = (leverage.T * second) @ leverage
        result[between, terms] = result[terms, between] = third * leverage.sum(axis=0) / count
        result[terms, terms] = (fourth - self.variance**2) / count if fourth > self.variance**2 else math.nan
        result[within[:, None], within] = self.within_basis @ self.within_covariance @ self.within_basis.T
        if self.problem.design.family.has_dispersion:
            result[-1, -1] = self.dispersion_variance
        return result

    @functools.cached_property
    def neglects_within(self) -> bool:
        """Whether the intercept owes more uncertainty to uncentred within columns than the paper's block
        gives it."""
        names = [self.fitted.design.names[index] for index in self.indices[: self.problem.between]]
        if "Intercept" not in names:
            return False
        leverage = self.leverage @ self.between_basis[names.index("Intercept")]
        return bool(self.centre @ self.within_covariance @ self.centre > self.variance * leverage @ leverage)

    def row_influence(self, eta: np.ndarray) -> np.ndarray:
        """λ for the within coefficients and φ, from the conditional predictor of the design's rows."""
        design, problem, dispersion = self.fitted.design, self.problem, self.fitted.dispersion
        density = design.family.log_density(
            design.family.working(design.response), design.trial_counts, eta, dispersion, None
        )
        totals = problem.unit_sums(self.weights)
        sums = problem.unit_sums(problem.deviations * self.weights).T + self.within_means * totals[:, None]
        shrunken = self.centre + sums / (totals + 1 / self.variance)[:, None]  # m_i
        influence = np.empty((eta.size, self.centre.size + design.family.has_dispersion))
        for index, column in enumerate(self.indices[problem.between :]):
            influence[:, index] = design.columns[column]
        centred = influence[:, : self.centre.size] @ self.within_basis - shrunken[design.random[0].codes]
        influence[:, : self.centre.size] = (
            centred * density.score[:, None] @ self.within_covariance @ self.within_basis.T
        )
        if design.family.has_dispersion:
            influence[:, -1] = density.dispersion_score / dispersion * self.dispersion_variance
        return influence * eta.size

    def cluster_influence(self, eta: np.ndarray) -> np.ndarray:
        """λ for every parameter. A cluster's rows are summed, on the scale of an average over clusters."""
        count, terms = self.modes.size, len(self.fitted.design.names)
        influence = np.zeros((count, parameter_count(self.fitted)))
        influence[:, self.indices[: self.problem.between]] = (
            count * self.modes[:, None] * self.leverage @ self.between_basis.T
        )
        influence[:, terms] = self.modes**2 - self.variance
        for index, rows in zip(self.row_indices, self.row_influence(eta).T, strict=True):
            influence[:, index] = np.bincount(self.fitted.design.random[0].codes, rows) * count / eta.size
        return influence

    @property
    def row_indices(self) -> list[int]:
        last = [parameter_count(self.fitted) - 1] * self.fitted.design.family.has_dispersion
        return [*self.indices[self.problem.between :], *last]
