"""`se="calibrated"`: standard errors and intervals that hold their level with few clusters.

A coefficient gets its covariance from the REML fit, with Satterthwaite's degrees of freedom and, where it
matters, Kenward and Roger's term. A variance gets a restricted profile-likelihood interval, which allows for
effects that are not normal. docs/estimation.md gives the reasoning.
"""

import functools
import math

import numpy as np
from scipy import special

from glmmcore.errors import InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.strata import Stratum
from glmmcore.inference.covariance.cluster_rows import crossing_terms
from glmmcore.inference.covariance.hessian import criterion_information, in_user_units, theta_covariance
from glmmcore.inference.covariance.satterthwaite import (
    GeneralSatterthwaite,
    NestedSatterthwaite,
    satterthwaite_of,
)
from glmmcore.inference.covariance.shape import NORMAL_SHAPE, Shape, measure_shape
from glmmcore.inference.intervals.profile import QUICK_TOLERANCE, normal_quantile
from glmmcore.inference.intervals.variances import VarianceIntervals
from glmmcore.integration.working import model_of_rows

# With more outer clusters than this, nested intercepts go without Kenward and Roger's term. It falls as one
# over their number, while its cost grows. The value is a rule of thumb.
MOST_KENWARD_ROGER_CLUSTERS = 500


def has_inner_covariate(strata: list[Stratum]) -> bool:
    """Whether a covariate varies between an inner term's clusters, but not within them.

    An example is the donors' group, where donors are nested in batches.
    """
    return any(stratum.coefficients for stratum in strata[1:-1])


def df_cap(strata: list[Stratum], contrasts: np.ndarray) -> np.ndarray:
    """A cap on the degrees of freedom of each contrast of γ.

    If only comparisons between clusters can estimate it, the cap is the number of clusters less the
    coefficients that are constant in them. Otherwise it is infinite.

    The cap is needed because Satterthwaite's approximation is local. Near a zero variance it finds that the
    variance hardly matters, though so few clusters cannot rule out a large one.
    """
    cap = np.full(len(contrasts), math.inf)
    for stratum in strata[:-1]:
        cluster_df = np.asarray(stratum.cluster_df)[..., None]  # it may have an axis of outcomes
        cap = np.where(stratum.is_needed_for(contrasts), np.minimum(cap, cluster_df), cap)
    return cap


class Calibration:
    """The calibrated covariance, degrees of freedom and variance intervals of one fit.

    They rest on the REML fit by accurate quadrature, however the model was asked to be fitted.
    """

    def __init__(self, fitted: Estimate, position: int) -> None:
        """The clusters of the random term at `position` are the study's independent units."""
        self.fitted = fitted.refitted("reml", None)
        self._position = position
        if fitted.converged and not self.fitted.converged:
            warn(
                "se='calibrated' rests on the REML fit, which did not converge for these data. "
                "Do not use these errors; the data say too little about the variance between clusters. "
                "se='hessian' rests on this fit alone.",
                InferenceWarning,
                "unsettled-reml",
            )
        self.satterthwaite = satterthwaite_of(self.fitted.full) if self.fitted.full else None
        self._intervals = VarianceIntervals(self.fitted, QUICK_TOLERANCE)

    @functools.cached_property
    def shapes(self) -> list[Shape]:
        """For each random term, how far its effects are from normal. Only nested intercepts are measured."""
        shapes = [NORMAL_SHAPE] * len(self.fitted.design.random)
        full = self.fitted.full
        if not (full and isinstance(self.satterthwaite, NestedSatterthwaite)):
            return shapes
        theta = full.point.theta
        for (position, parameter), derivatives, residual_weights in zip(
            full.parameters.of_term.items(),
            full.likelihood.cluster_derivatives(theta),
            self.satterthwaite.residual_weights,
            strict=True,
        ):
            weights = np.maximum(-derivatives[1], 1e-12 / parameter.sampling_variance)
            variance = parameter.value(theta[parameter.index])
            shapes[position] = measure_shape(derivatives, weights, residual_weights, variance)
        return shapes

    @property
    def is_crossed(self) -> bool:
        """Whether another grouping factor crosses the independent units, and so ties them together."""
        full = self.fitted.full
        if not full or self._position not in full.problem.positions:
            return False
        return bool(crossing_terms(full.problem, self._position))

    def _needs_kenward_roger(self, full: Optimum) -> bool:
        """Whether the covariance of the coefficients gets Kenward and Roger's term.

        The term matters where the estimated variances decide the weights of comparisons within and between
        clusters. That is so with crossed factors, and for a term with several effects. It is also so for a
        covariate of the inner of two nested intercepts, up to `MOST_KENWARD_ROGER_CLUSTERS` outer clusters.
        """
        if self.is_crossed or any(len(term.effects) > 1 for term in self.fitted.design.random):
            return True
        return (
            has_inner_covariate(self.fitted.strata)
            and full.problem.terms[0].clusters.size <= MOST_KENWARD_ROGER_CLUSTERS
        )

    @functools.cached_property
    def kenward_roger_term(self) -> np.ndarray:
        """Kenward and Roger's addition to the covariance of β, or zeros where the model needs none."""
        full = self.fitted.full
        if not (full and self.fitted.converged and self._needs_kenward_roger(full)):
            count = len(self.fitted.design.names)
            return np.zeros((count, count))
        if isinstance(self.satterthwaite, GeneralSatterthwaite):
            of_gamma = self.satterthwaite.kenward_roger_term
        else:
            of_gamma = _nested_kenward_roger(full)
        basis = self.fitted.basis_of(full)
        return basis @ of_gamma @ basis.T

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of all the parameters.

        The coefficients' block is D⁻¹, plus Kenward and Roger's term where that is needed. A variance's
        standard error allows for the kurtosis of its effects.
        """
        optimum = self.fitted.optimum
        if optimum:
            information = criterion_information(optimum, exact=False)
            of_theta = theta_covariance(optimum, information, is_correlated=False)
        else:
            of_theta = np.zeros((0, 0))
        covariance = in_user_units(self.fitted, of_theta)
        count = len(self.fitted.design.names)
        covariance[:count, :count] += self.kenward_roger_term
        for index, (position, _) in enumerate(self.fitted.design.variance_components, count):
            widening = math.sqrt(self.shapes[position].inflation)
            covariance[index] *= widening
            covariance[:, index] *= widening
        return covariance

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each contrast of β."""
        assert self.satterthwaite and self.fitted.full
        of_gamma = contrasts.dot(self.fitted.basis_of(self.fitted.full))
        return np.minimum(self.satterthwaite.df(of_gamma), df_cap(self.fitted.strata, of_gamma))

    def joint_df(self, contrasts: np.ndarray) -> float:
        """The denominator's degrees of freedom in an F test of all these contrasts of β."""
        assert self.satterthwaite and self.fitted.full
        of_gamma = contrasts @ self.fitted.basis_of(self.fitted.full)
        return float(min(self.satterthwaite.joint_df(of_gamma), df_cap(self.fitted.strata, of_gamma).min()))

    def component_interval(
        self, position: int, effects: tuple[int, ...], level: float
    ) -> tuple[float, float, float]:
        """The effective degrees of freedom of a variance or a correlation, and its lower and upper limits."""
        shape = self.shapes[position]
        strata = self.fitted.strata
        has_stratum = position < len(strata) - 1  # separation can leave a term with none
        df = strata[position].df / shape.inflation if has_stratum else 0.0
        lower_cutoff, upper_cutoff = shape.cutoffs(normal_quantile(level))
        lower, upper = self._intervals.of_component(position, effects, lower_cutoff, upper_cutoff)
        return df, lower, upper

    def dispersion_interval(self, level: float) -> tuple[float, float, float]:
        """The degrees of freedom of the dispersion φ, and its lower and upper limits.

        A dispersion that can be 0 is profiled, as a variance is. Any other gets the scaled chi-square that
        has φ̂'s own variance, which is exact in a balanced Gaussian model.
        """
        if self.fitted.design.family.limit:
            df = self.fitted.strata[-1].df if self.fitted.strata else 0.0
            return df, *self._intervals.of_dispersion(normal_quantile(level) ** 2)
        dispersion = self.fitted.dispersion
        tail = (1 - level) / 2
        df = 2 * dispersion**2 / self.covariance[-1, -1]
        lower = df * dispersion / special.chdtri(df, tail)
        upper = df * dispersion / special.chdtri(df, 1 - tail)
        return df, lower, upper


def _nested_kenward_roger(full: Optimum) -> np.ndarray:
    """Kenward and Roger's term for γ, from the linear model that has the rows' weights at the modes."""
    problem = full.problem
    theta = full.point.theta
    modes = [effects.modes[:, 0] for effects in full.likelihood.effects(theta)]
    eta = problem.predictor(theta[: full.parameters.coefficients], modes)
    dispersion = full.parameters.dispersion(theta)
    weights = problem.working_weights(eta, problem.log_density(eta, dispersion), dispersion)
    return NestedSatterthwaite(
        model_of_rows(problem, weights, full.parameters.variances(theta))
    ).kenward_roger_term
