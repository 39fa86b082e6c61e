"""Errors and intervals that hold their level with few clusters. docs/calibration.md gives the reasoning."""

import functools
import math

import numpy as np
from scipy import special

from glmmcore.errors import InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.strata import Stratum
from glmmcore.inference.covariance.cluster_rows import crossing_terms
from glmmcore.inference.covariance.hessian import criterion_information, from_blocks, in_user_units
from glmmcore.inference.covariance.satterthwaite import OfIntercepts, OfRows, satterthwaite_of
from glmmcore.inference.covariance.shape import NORMAL, Shape, measure_shape
from glmmcore.inference.intervals.profile import QUICK, normal_quantile
from glmmcore.inference.intervals.variances import SpreadLimits
from glmmcore.integration.working import model_of_rows

AMPLE = 500  # outer clusters of nested intercepts; the inflation falls as one over them, and its cost grows


def has_inner_covariate(strata: list[Stratum]) -> bool:
    return any(each.coefficients for each in strata[1:-1])


def most_df(strata: list[Stratum], contrasts: np.ndarray) -> np.ndarray:
    """What the clusters leave, for a contrast that only comparisons between clusters can estimate.

    Satterthwaite's approximation is local. Near a zero variance it finds that the variance hardly
    matters, though so few clusters cannot rule out a large one.
    """
    most = np.full(len(contrasts), math.inf)
    for stratum in strata[:-1]:
        left = np.asarray(stratum.left)[..., None]  # it may be by outcome
        most = np.where(stratum.reaches(contrasts), np.minimum(most, left), most)
    return most


class Calibration:
    """It rests on the REML fit by accurate quadrature, however the model was asked to be fitted."""

    def __init__(self, fitted: Estimate, position: int) -> None:
        self.fitted, self._position = fitted.by("reml", None), position
        if fitted.converged and not self.fitted.converged:
            warn(
                "se='calibrated' rests on the REML fit, which has no settled estimate for these data. "
                "Do not use these errors; the data say too little about the variance between clusters. "
                "se='hessian' rests on this fit alone.",
                InferenceWarning,
                "unsettled-reml",
            )
        self.satterthwaite = self.fitted.full and satterthwaite_of(self.fitted.full)
        self._limits = SpreadLimits(self.fitted, QUICK)

    @functools.cached_property
    def shapes(self) -> list[Shape]:
        """By term. Only nested intercepts are measured."""
        shapes, full = [NORMAL] * len(self.fitted.design.random), self.fitted.full
        if full and isinstance(self.satterthwaite, OfIntercepts):
            for (position, variance), derivatives, residual_weights in zip(
                full.parameters.of_term.items(),
                full.likelihood.cluster_derivatives(full.point.theta),
                self.satterthwaite.residual_weights,
                strict=True,
            ):
                weights = np.maximum(-derivatives[1], 1e-12 / variance.sampling)
                value = variance.value(full.point.theta[variance.index])
                shapes[position] = measure_shape(derivatives, weights, residual_weights, value)
        return shapes

    @property
    def is_crossed(self) -> bool:
        """Whether other factors tie the clusters of the term at `position` together."""
        problem = self.fitted.full and self.fitted.full.problem
        return bool(
            problem and self._position in problem.positions and crossing_terms(problem, self._position)
        )

    def _weighs_levels(self, full: Optimum) -> bool:
        """Nested intercepts do so for a covariate of the inner clusters, as of donors in batches."""
        if self.is_crossed or any(len(each.effects) > 1 for each in self.fitted.design.random):
            return True
        return has_inner_covariate(self.fitted.strata) and full.problem.terms[0].clusters.size <= AMPLE

    @functools.cached_property
    def inflation(self) -> np.ndarray:
        """Of the coefficients' covariance, where slopes or several factors leave in doubt how much to compare
        within clusters, and how much across."""
        full, count = self.fitted.full, len(self.fitted.design.names)
        if not (full and self.fitted.converged and self._weighs_levels(full)):
            return np.zeros((count, count))
        model, basis, theta = self.satterthwaite, self.fitted.basis_of(full), full.point.theta
        if not isinstance(model, OfRows):
            modes = [each.modes[:, 0] for each in full.likelihood.effects(theta)]
            eta = full.problem.predictor(theta[: full.parameters.coefficients], modes)
            dispersion = full.parameters.dispersion(theta)
            weights = full.problem.working_weights(eta, full.problem.log_density(eta, dispersion), dispersion)
            model = OfIntercepts(model_of_rows(full.problem, weights, full.parameters.variances(theta)))
        return basis @ model.inflation @ basis.T

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """D⁻¹ for the coefficients; a variance's error allows for the shape of the effects."""
        inner, terms = np.zeros((0, 0)), len(self.fitted.design.names)
        if optimum := self.fitted.optimum:
            inner = from_blocks(optimum, criterion_information(optimum, exact=False), is_linked=False)
        covariance = in_user_units(self.fitted, inner)
        covariance[:terms, :terms] += self.inflation
        for index, (position, _) in enumerate(self.fitted.design.spreads, terms):
            covariance[index] *= math.sqrt(self.shapes[position].inflation)
            covariance[:, index] *= math.sqrt(self.shapes[position].inflation)
        return covariance

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        assert self.satterthwaite and self.fitted.full
        contrasts = contrasts.dot(self.fitted.basis_of(self.fitted.full))
        return np.minimum(self.satterthwaite.df(contrasts), most_df(self.fitted.strata, contrasts))

    def joint_df(self, contrasts: np.ndarray) -> float:
        assert self.satterthwaite and self.fitted.full
        contrasts = contrasts @ self.fitted.basis_of(self.fitted.full)
        return float(
            min(self.satterthwaite.joint_df(contrasts), most_df(self.fitted.strata, contrasts).min())
        )

    def spread_interval(
        self, position: int, effects: tuple[int, ...], level: float
    ) -> tuple[float, float, float]:
        """The effective degrees of freedom, and the limits from the restricted likelihood."""
        shape, strata = self.shapes[position], self.fitted.strata
        df = strata[position].df / shape.inflation if position < len(strata) - 1 else 0.0
        return df, *self._limits.of(position, effects, *shape.cutoffs(normal_quantile(level)))

    def dispersion_interval(self, level: float) -> tuple[float, float, float]:
        """The scaled chi-square with φ̂'s own variance, which is exact in a balanced Gaussian model. A
        dispersion that can be 0 is profiled, as a variance is."""
        if self.fitted.design.family.limit:
            df = self.fitted.strata[-1].df if self.fitted.strata else 0.0
            return df, *self._limits.of_dispersion(normal_quantile(level) ** 2)
        dispersion, tail = self.fitted.dispersion, (1 - level) / 2
        df = 2 * dispersion**2 / self.covariance[-1, -1]
        return df, df * dispersion / special.chdtri(df, tail), df * dispersion / special.chdtri(df, 1 - tail)
