"""The standard errors and intervals of a batch that Laplace's approximation fitted, as of donors in pools.

Each variance σ² was sought as ρ = log(1 + σ²/c), where c is a typical cluster's sampling variance.
"""

import functools

import numpy as np

from glmmcore.errors import Reason
from glmmcore.inference.covariance.calibrated import MOST_KENWARD_ROGER_CLUSTERS, has_inner_covariate
from glmmcore.inference.covariance.cluster_rows import crossing_terms
from glmmcore.inference.covariance.satterthwaite import CrossedSatterthwaite
from glmmcore.inference.diagnostics import few_events_warning
from glmmcore.inference.intervals.profile import normal_quantile
from glmmcore.inference.intervals.variances import FEW_CLUSTERS
from glmmcore.inference.intervals.wald import CONFIDENCE
from glmmcore.integration.vectors import LEAST_SHARE
from glmmcore.many.batch import LEAST_WEIGHT, BatchFits, JointMode, variance_standard_errors
from glmmcore.many.fits import COMPONENT_COLUMNS
from glmmcore.many.laplace import LaplaceLikelihoods, LaplaceMode
from glmmcore.many.optima import is_laplace_poor
from glmmcore.many.profiles import variance_limits
from glmmcore.numerics.linalg import identity, inverse

# How closely a variance's limit is found, in standard errors. It is a rule of thumb, and tighter than for
# nested intercepts: where a factor has few levels, a last Newton step from further off can mislead.
LIMIT_PRECISION = 0.01


class CrossedFits(BatchFits):
    """The fits of a batch whose random intercepts are crossed, or nested more than two deep.

    For an outcome that was refitted by quadrature, `_full` was moved to those estimates, and so does not
    stand at the maximum of Laplace's approximation.
    """

    @property
    def is_laplace(self) -> np.ndarray:
        return ~self._optima.is_refitted_by_quadrature

    @property
    def _likelihoods(self) -> LaplaceLikelihoods:
        assert isinstance(self._full.likelihoods, LaplaceLikelihoods)
        return self._full.likelihoods

    @functools.cached_property
    def _laplace_mode(self) -> LaplaceMode:
        full = self._full
        return self._likelihoods.joint_mode(full.outcomes, full.theta, full.sampling_variance, full.state)

    @functools.cached_property
    def _joint_mode(self) -> JointMode:
        mode = self._laplace_mode
        effects = [mode.effects[:, term] for term in self._problem.intercepts.terms]
        return JointMode(effects, mode.scores, np.maximum(mode.model.weights, LEAST_WEIGHT))

    def warnings(self) -> dict[int, list[Reason]]:
        """By outcome, the warnings so far, preceded by any of too few events for Laplace's approximation."""
        warnings = super().warnings()
        is_poor = is_laplace_poor(self._full) & self.is_laplace[:, None]
        for index in np.flatnonzero(is_poor.any(axis=1)):
            warning = few_events_warning(
                [self.design.random[term].name for term in np.flatnonzero(is_poor[index])]
            )
            outcome = self.outcomes[index]
            warnings[outcome] = [Reason(warning.code, str(warning)), *warnings.get(outcome, [])]
        return warnings

    @functools.cached_property
    def _satterthwaite(self) -> CrossedSatterthwaite:
        variances = np.maximum(self._full.variances, LEAST_SHARE * self._full.sampling_variance)
        return CrossedSatterthwaite(self._problem, self._joint_mode.weights, variances)

    @property
    def _needs_kenward_roger(self) -> np.ndarray:
        has_few_clusters = self._problem.terms[0].clusters.size <= MOST_KENWARD_ROGER_CLUSTERS
        is_needed = self._are_units_crossed or (has_few_clusters and has_inner_covariate(self._strata))
        return np.full(self.outcomes.size, is_needed)

    @property
    def _working_inflation(self) -> np.ndarray:
        return self._satterthwaite.kenward_roger_term

    @functools.cached_property
    def _cluster_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._likelihoods.cluster_derivatives(self._full.outcomes, self._laplace_mode)

    def _interior_variance_se(self) -> np.ndarray:
        """Outcome × term: the standard error of each variance that is not zero.

        As in a single fit, they come from the REML criterion's Hessian in the standard deviations. The
        working linear model supplies the part that is REML's adjustment.
        """
        full = self._full
        coefficient_count = full.coefficient_count
        variances = full.variances
        diagonal = identity(variances.shape[1])

        # The log-likelihood's derivatives in ρ, with the coefficients profiled out.
        rho_gradient = full.gradient[:, coefficient_count:]
        cross_hessian = full.hessian[:, :coefficient_count, coefficient_count:]
        profiling = cross_hessian.mT @ inverse(full.information) @ cross_hessian
        rho_hessian = full.hessian[:, coefficient_count:, coefficient_count:] + profiling

        # Convert them to derivatives in the variances, and add those of REML's adjustment.
        variance_per_rho = variances + full.sampling_variance
        working_model = CrossedSatterthwaite(self._problem, self._joint_mode.weights, variances)
        gradient, hessian = working_model.adjustment()
        gradient += rho_gradient / variance_per_rho
        slope_products = variance_per_rho[..., None] * variance_per_rho[:, None]
        hessian += (rho_hessian - diagonal * rho_gradient[..., None]) / slope_products

        # Convert the Hessian to the standard deviations. The delta method then gives the variances' errors.
        variance_per_sd = 2 * np.sqrt(variances)
        sd_hessian = variance_per_sd[..., None] * hessian * variance_per_sd[:, None]
        sd_hessian += 2 * diagonal * gradient[..., None]
        return variance_per_sd * np.sqrt(inverse(-sd_hessian).diagonal(axis1=1, axis2=2))

    def _variance_rows(self) -> np.ndarray:
        """Term × outcome × `COMPONENT_COLUMNS`, with NaN where only the general path can give them.

        An outcome that was refitted by quadrature has NaN limits. Everything is NaN if all outcomes were, or
        if the independent units and each factor that crosses them have at most `FEW_CLUSTERS` levels.
        """
        full = self._full
        terms = self._problem.terms
        rows = np.full((len(terms), self.outcomes.size, len(COMPONENT_COLUMNS)), np.nan)
        # In so small a study a profile can have several branches, which only the general path looks for.
        crossed_terms = [self.unit_term, *crossing_terms(self._problem, self.unit_term)]
        is_small_study = all(terms[term].clusters.size <= FEW_CLUSTERS for term in crossed_terms)
        if is_small_study or not self.is_laplace.any():
            return rows

        df = np.array([stratum.df for stratum in self._strata[:-1]])
        se = variance_standard_errors(
            full.variances, self._interior_variance_se(), full.sampling_variance, df
        )
        rows[..., 0] = full.variances.T
        rows[..., 1] = se.T
        rows[..., 2] = df[:, None]
        optima = self._optima.take(self.is_laplace)
        cutoffs = np.full((optima.criterion.size, 2), normal_quantile(CONFIDENCE) ** 2)
        for term in range(df.size):
            rows[term, self.is_laplace, 3:] = variance_limits(optima, term, cutoffs, LIMIT_PRECISION)
        return rows

    def random_intercepts(self) -> np.ndarray:
        """Outcome × independent unit × (the mode of its intercept, and that intercept's posterior variance).

        An outcome that was refitted by quadrature is fitted singly to get them.
        """
        intercepts = super().random_intercepts()
        for index in np.flatnonzero(~self.is_laplace):
            with self._single_fit(self.outcomes[index]) as fit:
                intercepts[index] = fit.random_intercepts()
        return intercepts

    def paper_variances(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("The paper's standard errors are for one random intercept.")

    def _unit_posteriors(self) -> tuple[np.ndarray, np.ndarray]:
        unit_effects = self._problem.intercepts.terms[self.unit_term]
        mode = self._laplace_mode
        return mode.effects[:, unit_effects], mode.model.effect_variances[:, unit_effects]
