"""The covariances and influence functions of Gao, Mo and Lyu (sections 2 and 3), for one random intercept.

These are `se="normal"`, `"empirical"` and `"corrected"`. docs/estimation.md has their formulas, in the same
symbols. There are g clusters and n rows. A *between* column of the design is constant in every cluster, and
any other is *within*. B is X_b'X_b, for the g-row matrix X_b of the between columns. A cluster's effect has
the conditional mode â and variance v, and σ² and φ are the variance of the effects and the dispersion.
"""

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

PAPER_SE_TYPES = ("normal", "empirical", "corrected")


def require_papers_model(fitted: Estimate, subject: str, advice: str) -> None:
    """Raise a GLMMError, which starts with `subject`, unless the paper's theory covers this model."""
    require_clusters(fitted, subject)
    design = fitted.design
    if len(design.random) > 1:
        scope = "one grouping level only"
    elif not design.random[0].is_intercept:
        scope = "a random intercept, and not for random slopes"
    elif design.family.limit:
        scope = f"an exponential family, and not for the {design.family.name}"
    elif design.weights is not None:
        scope = "rows of equal weight, and not for `weights`"
    else:
        return
    raise GLMMError(f"{subject} is defined for {scope}. {advice}")


def effect_moments(
    kind: str, modes: np.ndarray, conditional_variances: np.ndarray, variance: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The second, third and fourth moments about 0 of each cluster's effect, which is taken to be normal.

    Its distribution is N(0, σ²) for "normal", a point mass at the mode â for "empirical", and N(â, v) for
    "corrected".
    """
    a = np.zeros(modes.shape) if kind == "normal" else modes
    v = {"normal": variance, "empirical": 0.0, "corrected": conditional_variances}[kind]
    square = a * a
    return square + v, a * (square + 3 * v), square * (square + 6 * v) + 3 * v * v


class Asymptotics:
    """The paper's formulas for one fit, whose σ̂² must be above zero.

    The parts that "normal", "empirical" and "corrected" have in common are computed once.
    """

    def __init__(self, fitted: Estimate) -> None:
        """Split the fit's columns into the paper's between and within blocks."""
        assert fitted.optimum
        problem = fitted.optimum.problem
        theta = fitted.optimum.point.theta
        self.fitted = fitted
        self.problem = problem
        self.variance = fitted.variances[0]
        effects = fitted.optimum.likelihood.effects(theta)[0]
        self.modes = effects.modes.ravel()
        self.conditional_variances = effects.variances.ravel()
        self.eta = problem.predictor(theta[: problem.order.size], [self.modes])  # the linear predictor

        # Where the problem's between and within columns stand among the design's.
        between = problem.between
        indices = fitted.separation.kept[problem.order] if fitted.separation else problem.order
        self.between_indices = indices[:between]
        self.within_indices = indices[between:]

        # The paper treats the between and within blocks separately, so undo the part of the rotation from β
        # to γ that mixes them.
        rotation = problem.basis[problem.order]
        self.between_basis = rotation[:between, :between]
        self.within_basis = rotation[between:, between:]
        between_columns = problem.means[:, :between]
        self.within_means = problem.means[:, between:]  # cluster × within column
        if between:
            mixing = np.linalg.solve(self.between_basis, rotation[:between, between:])
            self.within_means = self.within_means - between_columns @ mixing

        # Row i is B⁻¹x_i: how far cluster i's effect moves the between coefficients.
        self.cluster_weights = between_columns @ inverse(between_columns.T @ between_columns)

        # In a model with an intercept, shifting a within column must not change its coefficient's variance.
        # With the paper's Ĉ₃ as printed it would, so the within columns are centred first.
        self.within_centre = np.zeros(len(problem.deviations))
        if between and np.abs(between_columns @ self.cluster_weights.sum(axis=0) - 1).max() < 1e-8:
            self.within_centre = self._overall_within_means()
            self.within_means = self.within_means - self.within_centre

    def _overall_within_means(self) -> np.ndarray:
        """The mean of each within column over all rows, or over all trials."""
        problem = self.problem
        if problem.trials is None:
            return problem.sizes.dot(self.within_means) / problem.response.size
        cluster_trials = problem.unit_sums(problem.trials)
        sums = cluster_trials.dot(self.within_means) + problem.deviations.dot(problem.trials)
        return sums / cluster_trials.sum()

    @functools.cached_property
    def row_weights(self) -> np.ndarray:
        """Each row's expected information about its linear predictor, at the modes."""
        return self.problem.information(self.eta, self.fitted.dispersion)

    @functools.cached_property
    def within_covariance(self) -> np.ndarray:
        """The covariance of the coefficients of the rotated within columns: the paper's (nĈ₃)⁻¹."""
        if not self.within_centre.size:
            return np.zeros((0, 0))
        centred = replace(self.problem, means=self.within_means)
        return inverse(centred.joint_information(self.row_weights, self.fitted.variances))

    @functools.cached_property
    def dispersion_variance(self) -> float:
        """The variance of φ̂: the paper's 1/(nĉ₄), with nĉ₄ = −Σ ∂² log f/∂φ² at the modes."""
        dispersion = self.fitted.dispersion
        density = self.problem.log_density(self.eta, dispersion)
        information = density.dispersion_score.sum() + density.dispersion_weight.sum()
        return dispersion**2 / information if information > 0 else math.nan

    def covariance(self, kind: str) -> np.ndarray:
        """The covariance of the coefficients, σ̂² and any φ̂. A variance that comes out negative is NaN."""
        second, third, fourth = effect_moments(kind, self.modes, self.conditional_variances, self.variance)
        cluster_count = self.modes.size
        mean_third = third.sum() / cluster_count
        mean_fourth = fourth.sum() / cluster_count
        between = self.between_indices
        within = self.within_indices
        variance_index = len(self.fitted.design.names)
        cluster_weights = self.cluster_weights @ self.between_basis.T

        size = parameter_count(self.fitted)
        covariance = np.zeros((size, size))
        covariance[between[:, None], between] = (cluster_weights.T * second) @ cluster_weights
        with_variance = mean_third * cluster_weights.sum(axis=0) / cluster_count
        covariance[between, variance_index] = covariance[variance_index, between] = with_variance
        if mean_fourth > self.variance**2:
            covariance[variance_index, variance_index] = (mean_fourth - self.variance**2) / cluster_count
        else:
            covariance[variance_index, variance_index] = math.nan
        covariance[within[:, None], within] = self.within_basis @ self.within_covariance @ self.within_basis.T
        if self.problem.design.family.has_dispersion:
            covariance[-1, -1] = self.dispersion_variance
        return covariance

    @functools.cached_property
    def understates_intercept(self) -> bool:
        """Whether the paper's formula leaves out more of the intercept's variance than it includes.

        The formula omits the uncertainty that the intercept inherits from within columns that are not
        centred.
        """
        names = [self.fitted.design.names[index] for index in self.between_indices]
        if "Intercept" not in names:
            return False
        cluster_weights = self.cluster_weights @ self.between_basis[names.index("Intercept")]
        included = self.variance * cluster_weights @ cluster_weights
        missed = self.within_centre @ self.within_covariance @ self.within_centre
        return bool(missed > included)

    @property
    def row_level_indices(self) -> list[int]:
        """The indices of the parameters that are learnt from rows: the within coefficients and any φ."""
        indices = list(self.within_indices)
        if self.fitted.design.family.has_dispersion:
            indices.append(parameter_count(self.fitted) - 1)
        return indices

    def row_influence(self, eta: np.ndarray) -> np.ndarray:
        """Row × parameter: the paper's influence function λ, for the parameters at `row_level_indices`.

        `eta` is the linear predictor of the design's rows, with the clusters' modes.
        """
        design = self.fitted.design
        problem = self.problem
        dispersion = self.fitted.dispersion
        within_count = self.within_centre.size
        density = design.family.log_density(
            design.family.working(design.response), design.trial_counts, eta, dispersion, None
        )

        # The paper's m_i: each cluster's weighted mean of the within columns, shrunk towards the centre.
        total_weights = problem.unit_sums(self.row_weights)
        weighted_deviations = problem.unit_sums(problem.deviations * self.row_weights).T
        weighted_sums = weighted_deviations + self.within_means * total_weights[:, None]
        shrunken_means = self.within_centre + weighted_sums / (total_weights + 1 / self.variance)[:, None]

        influence = np.empty((eta.size, within_count + design.family.has_dispersion))
        within_columns = influence[:, :within_count]  # a view used as scratch space, to save memory
        for position, index in enumerate(self.within_indices):
            within_columns[:, position] = design.columns[index]
        centred = within_columns @ self.within_basis - shrunken_means[design.random[0].codes]
        influence[:, :within_count] = (
            centred * density.score[:, None] @ self.within_covariance @ self.within_basis.T
        )
        if design.family.has_dispersion:
            influence[:, -1] = density.dispersion_score / dispersion * self.dispersion_variance
        return influence * eta.size

    def cluster_influence(self, eta: np.ndarray) -> np.ndarray:
        """Cluster × parameter: the paper's influence function λ, for every parameter.

        The influence of a cluster's rows is summed, and put on the scale of an average over clusters.
        """
        design = self.fitted.design
        cluster_count = self.modes.size
        influence = np.zeros((cluster_count, parameter_count(self.fitted)))
        influence[:, self.between_indices] = (
            cluster_count * self.modes[:, None] * self.cluster_weights @ self.between_basis.T
        )
        influence[:, len(design.names)] = self.modes**2 - self.variance
        for index, by_row in zip(self.row_level_indices, self.row_influence(eta).T, strict=True):
            influence[:, index] = np.bincount(design.random[0].codes, by_row) * cluster_count / eta.size
        return influence
