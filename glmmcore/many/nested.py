"""The standard errors and intervals of a batch of nested intercepts, which were integrated by quadrature.

Much is read from the `state` that the kernel leaves, which is outcome × term × quantity × cluster. The
quantities are the mode of a cluster's effect, its posterior variance, and the first four derivatives of the
cluster's marginal log-likelihood in its mean.
"""

import functools

import numpy as np

from glmmcore.inference.covariance.asymptotic import PAPER_SE_TYPES, effect_moments
from glmmcore.inference.covariance.calibrated import MOST_KENWARD_ROGER_CLUSTERS, has_inner_covariate
from glmmcore.inference.covariance.satterthwaite import NestedSatterthwaite
from glmmcore.inference.covariance.shape import measure_shape
from glmmcore.inference.intervals.profile import QUICK_TOLERANCE, normal_quantile
from glmmcore.inference.intervals.wald import CONFIDENCE
from glmmcore.integration.kernels.task import DERIVATIVES, MODE, VARIANCE
from glmmcore.integration.working import model_of_rows, model_of_units, posterior_variances
from glmmcore.many.batch import LEAST_WEIGHT, BatchFits, JointMode, variance_standard_errors
from glmmcore.many.missing_rows import used_clusters
from glmmcore.many.profiles import variance_limits
from glmmcore.numerics.linalg import inverse

# The least information of a cluster, as a share of a typical cluster's. It only keeps the inverse finite.
LEAST_INFORMATION = 1e-12


class NestedFits(BatchFits):
    """The fits of a batch with one random intercept, or two nested ones."""

    @functools.cached_property
    def _is_cluster_used(self) -> list[np.ndarray]:
        """For each term, outcome × cluster: whether the outcome uses any of the cluster's rows."""
        return used_clusters(self._problem, self._full.likelihoods.is_used[self._full.outcomes])

    def _read_state(self, state: np.ndarray, quantity: int | slice) -> list[np.ndarray]:
        """For each term, that quantity of the `state`, without the padding after the term's last cluster."""
        terms = self._problem.terms
        return [state[:, index, quantity, : len(term.clusters)] for index, term in enumerate(terms)]

    @functools.cached_property
    def _satterthwaite(self) -> NestedSatterthwaite:
        """Degrees of freedom, from a working linear model that has one row for each innermost cluster."""
        full = self._full
        problem = self._problem
        inner_state = full.state[:, -1]
        information = np.maximum(
            -inner_state[:, DERIVATIVES + 1], LEAST_INFORMATION / full.sampling_variance[:, -1:]
        )
        is_row_used = full.likelihoods.is_used[full.outcomes]
        within_products = (problem.deviations * is_row_used[:, None]) @ problem.deviations.T
        mean_products = within_products / is_row_used.sum(axis=1)[:, None, None]
        model = model_of_units(problem, information, inner_state[:, VARIANCE], full.variances, mean_products)
        return NestedSatterthwaite(model)

    @functools.cached_property
    def _joint_state(self) -> np.ndarray:
        """The kernel's state at the joint mode of all the effects.

        Quadrature finds an outer effect's mode with the inner effects integrated out, which is not quite the
        joint mode. An evaluation with a single node gives the joint mode.
        """
        full = self._full
        state = full.state.copy()
        if len(self._problem.terms) > 1:
            full.evaluate(full.theta, state, np.ones_like(full.nodes))
        return state

    @functools.cached_property
    def _joint_mode(self) -> JointMode:
        """The joint mode of the effects, with the rows' scores and weights there.

        It assumes two random terms, since nothing asks for it where there is one.
        """
        full = self._full
        problem = self._problem
        likelihoods = full.likelihoods
        outer_effects, inner_effects = self._read_state(self._joint_state, MODE)
        inner_totals = outer_effects.repeat(problem.terms[0].sizes, axis=1) + inner_effects
        fixed_eta = (problem.matrix @ full.theta[:, : full.coefficient_count, None])[..., 0]
        eta = inner_totals.repeat(problem.sizes, axis=1)
        eta += fixed_eta + likelihoods.offset[full.outcomes]
        _, scores, weights = likelihoods.family.unit_density(
            likelihoods.events[full.outcomes], likelihoods.trials[full.outcomes], eta
        )
        return JointMode([outer_effects, inner_effects], scores, np.maximum(weights, LEAST_WEIGHT))

    @functools.cached_property
    def _needs_kenward_roger(self) -> np.ndarray:
        has_few_clusters = self._is_cluster_used[0].sum(axis=1) <= MOST_KENWARD_ROGER_CLUSTERS
        return (has_few_clusters & has_inner_covariate(self._strata)) | self._are_units_crossed

    @property
    def _working_inflation(self) -> np.ndarray:
        model = model_of_rows(self._problem, self._joint_mode.weights, self._full.variances)
        return NestedSatterthwaite(model).kenward_roger_term

    @functools.cached_property
    def _cluster_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        full = self._full
        coefficients = slice(full.coefficient_count)
        _, gradients, hessians = full.evaluate(full.theta, full.state.copy(), full.nodes, by_cluster=True)
        is_used = self._is_cluster_used[0][..., None]
        gradients = gradients[..., coefficients] * is_used
        hessians = hessians[..., coefficients, coefficients] * is_used[..., None]
        return gradients, hessians

    def _variance_rows(self) -> np.ndarray:
        by_term = self._read_state(self._full.state, slice(DERIVATIVES, None))
        return np.array([self._rows_of_term(term, derivatives) for term, derivatives in enumerate(by_term)])

    def _rows_of_term(self, term: int, derivatives: np.ndarray) -> np.ndarray:
        """Outcome × `COMPONENT_COLUMNS` for one term's variance, allowing for effects that are not normal.

        `derivatives` has the first four derivatives of each cluster's marginal log-likelihood, as outcome ×
        order × cluster. The effects' skewness and kurtosis are estimated from them.
        """
        optima = self._optima
        sampling_variance = self._full.sampling_variance[:, term]
        is_used = self._is_cluster_used[term]
        information = np.maximum(-derivatives[:, 1], LEAST_INFORMATION / sampling_variance[:, None])
        shape = measure_shape(
            derivatives.swapaxes(0, 1) * is_used,
            information * is_used,
            self._satterthwaite.residual_weights[term] * is_used,
            self._full.variances[:, term],
        )
        cutoffs = np.column_stack(shape.cutoffs(normal_quantile(CONFIDENCE)))
        limits = variance_limits(optima, term, cutoffs, QUICK_TOLERANCE)
        variances = optima.variances[:, term]
        df = self._strata[term].df
        se = variance_standard_errors(variances, optima.variance_se[:, term], sampling_variance, df)
        return np.column_stack([variances, se * np.sqrt(shape.inflation), df / shape.inflation, limits])

    def paper_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The asymptotic variances of Gao, Mo and Lyu, and whether they understate that of the intercept.

        A batch has their formulas only for a design whose columns are all constant within clusters. With any
        other design, each outcome is fitted singly to get them.
        """
        if self._problem.deviations.size:
            return self._paper_variances_of_single_fits()
        state = self._full.state[:, 0]
        is_used = self._is_cluster_used[0]
        cluster_counts = is_used.sum(axis=1)
        variance = self._optima.variances[:, 0]
        columns = self._problem.means * is_used[..., None]
        # Outcome × cluster × coefficient: the square of each cluster's weight in least squares.
        squared_weights = (columns @ inverse(columns.mT @ columns) @ self._basis.T) ** 2

        variances = np.empty((variance.size, len(PAPER_SE_TYPES), len(self._basis) + 1))
        for index, kind in enumerate(PAPER_SE_TYPES):
            second, _, fourth = effect_moments(kind, state[:, MODE], state[:, VARIANCE], variance[:, None])
            variance_of_square = np.vecdot(fourth, is_used) / cluster_counts - variance**2
            variances[:, index, :-1] = (second[..., None] * squared_weights).sum(axis=1)
            variances[:, index, -1] = np.where(
                variance_of_square > 0, variance_of_square / cluster_counts, np.nan
            )
        variances[variance == 0] = np.nan
        return variances, np.zeros(variance.size, dtype=bool)

    def _paper_variances_of_single_fits(self) -> tuple[np.ndarray, np.ndarray]:
        results = []
        for outcome in self.outcomes:
            with self._single_fit(outcome) as fit:
                results.append(fit.paper_variances())
        variances, is_too_small = zip(*results, strict=True)
        return np.array(variances), np.array(is_too_small)

    def _unit_posteriors(self) -> tuple[np.ndarray, np.ndarray]:
        modes = self._read_state(self._joint_state, MODE)
        conditional_variances = self._read_state(self._joint_state, VARIANCE)
        variances = posterior_variances(self._problem, conditional_variances, self._full.variances)
        return modes[self.unit_term], variances[self.unit_term]
