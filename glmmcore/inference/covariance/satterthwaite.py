"""Satterthwaite's degrees of freedom and Kenward and Roger's term, from a fit's working linear model.

That model has the columns X, the random effects' design Z_k for each term k, and the covariance V.
Write D = X'V⁻¹X for the information on the coefficients γ, and P = V⁻¹ − V⁻¹X D⁻¹X'V⁻¹. The expected REML
information on the variances of terms k and l is then ½‖Z_k'PZ_l‖². It is used in place of the observed
information, because it is still valid where a variance σ² is 0, and does not mistake the growth of a logistic
coefficient with σ for uncertainty in its standard error.

`Satterthwaite` has the formulas for the degrees of freedom. Each subclass serves one structure of V, and
supplies the covariance of the variance parameters and the derivatives of D⁻¹ in them. A model of intercepts
may have a leading axis of outcomes, and then so has every result.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from glmmcore.estimation.optimum import Optimum
from glmmcore.integration import Problem
from glmmcore.integration.integrator import WorkingModel
from glmmcore.integration.linearised import Linearised
from glmmcore.numerics.intercepts import InterceptModel
from glmmcore.numerics.linalg import inverse, variances_of

# Degrees of freedom above this are reported as infinite, since t is then as good as normal. A round value.
LARGEST_FINITE_DF = 1e6


class Satterthwaite(ABC):
    """The degrees of freedom of contrasts of γ, from the uncertainty of the variance parameters.

    Those are the variances of the effects, and the log of any dispersion, which is taken as a factor on all
    of V.
    """

    covariance: np.ndarray  # of γ: D⁻¹

    @property
    @abstractmethod
    def _parameter_covariance(self) -> np.ndarray:
        """The covariance of the variance parameters' estimates: the inverse of their expected information."""

    @property
    @abstractmethod
    def _covariance_derivatives(self) -> np.ndarray:
        """Parameter × γ × γ: the derivative of D⁻¹ in each variance parameter."""

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each contrast's t statistic."""
        variances = np.maximum(variances_of(contrasts, self.covariance), 1e-300)
        derivatives = variances_of(contrasts, self._covariance_derivatives)
        return self._df_from_gradients(derivatives / variances[..., None, :])

    def joint_df(self, contrasts: np.ndarray) -> Any:
        """The denominator's degrees of freedom in an F test of all the contrasts.

        Satterthwaite's formula is applied to the log determinant of the contrasts' covariance, divided by
        their number. So any other contrasts that span the same space give the same result.
        """
        precision = inverse(contrasts @ self.covariance @ contrasts.T)[..., None, :, :]
        derivatives = contrasts @ self._covariance_derivatives @ contrasts.T
        mean_gradient = (derivatives * precision).sum(axis=(-2, -1))[..., None] / len(contrasts)
        return self._df_from_gradients(mean_gradient)[..., 0]

    def _df_from_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """2/Var(log of an estimated variance), from that logarithm's gradient (parameter × contrast)."""
        variance_of_log = (self._parameter_covariance @ gradients * gradients).sum(axis=-2)
        least = 2 / LARGEST_FINITE_DF
        df = np.maximum(2 / np.maximum(variance_of_log, least), 1.0)
        return np.where(variance_of_log > least, df, np.inf)


class _NestedPrecision:
    """Products with V⁻¹, which is never formed, for one intercept or two nested ones.

    The model has a row for each cluster of the inner term, so that term only adds to V's diagonal, whose
    inverse is then w. With an outer term, of variance σ² and design Z, V⁻¹ = w − wZ (Z'wZ + 1/σ²)⁻¹ Z'w, in
    which the bracket is diagonal.
    """

    def __init__(self, model: WorkingModel) -> None:
        self.w = 1 / (1 / model.weights + model.variances[..., -1:])
        self.inner_term = len(model.clusters) - 1
        self.has_outer_term = self.inner_term > 0
        self.diagonal = self.w  # of V⁻¹
        if self.has_outer_term:
            outer_variance = model.variances[..., :1]
            self.outer_cluster = model.clusters[0]  # of each row
            self.starts = np.flatnonzero(np.diff(self.outer_cluster, prepend=-1))
            # These three are by outer cluster.
            self.total_weights = np.add.reduceat(self.w, self.starts, axis=-1)  # Z'wZ
            self.shrinkage = 1 / (1 + outer_variance * self.total_weights)  # V⁻¹Z is wZ times this
            self.conditional_variances = outer_variance * self.shrinkage  # (Z'wZ + 1/σ²)⁻¹
            self.diagonal = self.w - self.w**2 * self.conditional_variances[..., self.outer_cluster]

    def project(self, term: int, matrix: np.ndarray) -> np.ndarray:
        """Z_k'V⁻¹ · matrix, for the term k."""
        weighted = self.w[..., None] * matrix
        if not self.has_outer_term:
            return weighted
        sums = np.add.reduceat(weighted, self.starts, axis=-2)
        if term < self.inner_term:
            return self.shrinkage[..., None] * sums
        outer_effects = self.conditional_variances[..., None] * sums
        return weighted - self.w[..., None] * outer_effects[..., self.outer_cluster, :]

    def diagonal_of(self, term: int) -> np.ndarray:
        """The diagonal of Z_k'V⁻¹Z_k, for the term k."""
        return self.diagonal if term == self.inner_term else self.shrinkage * self.total_weights

    def squared_norm(self, first: int, second: int) -> np.ndarray:
        """‖Z_k'V⁻¹Z_l‖², for the terms k ≤ l."""
        if not self.has_outer_term:
            return np.vecdot(self.w, self.w)
        squared_weights = np.add.reduceat(self.w**2, self.starts, axis=-1)
        if first == self.inner_term:
            low_rank_norm = ((self.conditional_variances * squared_weights) ** 2).sum(axis=-1)
            return np.vecdot(self.w, 2 * self.diagonal - self.w) + low_rank_norm
        if second == self.inner_term:
            return np.vecdot(self.shrinkage**2, squared_weights)
        return np.vecdot(self.shrinkage**2, self.total_weights**2)


class _CrossedPrecision:
    """Products with V⁻¹ for any intercepts. The model has a row for each row of the data."""

    def __init__(self, model: InterceptModel) -> None:
        self._model = model

    def solve_and_project(self, matrix: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """V⁻¹ · matrix, and Z_k' times that for every term k."""
        intercepts = self._model.intercepts
        solved = self._model.weights[:, None] * self._model.residuals(matrix.mT)
        sums = intercepts.multiply_transposed(solved)
        return solved.mT, [sums[..., term].mT for term in intercepts.terms]

    def project(self, term: int, matrix: np.ndarray) -> np.ndarray:
        """Z_k'V⁻¹ · matrix, for the term k."""
        _, projections = self.solve_and_project(matrix)
        return projections[term]

    @functools.cached_property
    def _squared_norms(self) -> np.ndarray:
        """Outcome × term × term: minus the Hessian of log det V in the variances, with the weights held."""
        outcomes, terms = self._model.variances.shape
        weight_rates = np.zeros((outcomes, terms, self._model.weights.shape[1]))
        variance_rates = np.tile(np.eye(terms), (outcomes, 1, 1))
        return -self._model.second_derivatives(weight_rates, variance_rates)

    def squared_norm(self, first: int, second: int) -> np.ndarray:
        """‖Z_k'V⁻¹Z_l‖², for the terms k and l."""
        return self._squared_norms[:, first, second]


class _InterceptsSatterthwaite(Satterthwaite):
    """For a model in which every term is an intercept. L_k stands for the projection Z_k'V⁻¹X."""

    def __init__(
        self,
        precision: _NestedPrecision | _CrossedPrecision,
        clusters: list[np.ndarray],
        projections: list[np.ndarray],
        information: np.ndarray,
    ) -> None:
        """`clusters` has each Z_k as the cluster of every row, and `projections` has each L_k."""
        self._precision = precision
        self._clusters = clusters
        self._projections = projections
        self.covariance = inverse(information)
        # L_k D⁻¹, as cluster × γ: how far each cluster's effect moves the estimates.
        self._influences = [projection @ self.covariance for projection in projections]

    @functools.cached_property
    def _pair_products(self) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """Two γ × γ matrices for each pair of terms k ≤ l, one from each of the two terms of P.

        The first, `through_precision`, is D⁻¹L_k'(Z_k'V⁻¹Z_l)L_l. The second, `through_coefficients`, is
        D⁻¹L_k'(L_k D⁻¹L_l')L_l.
        """
        grams = [
            influence.mT @ projection
            for projection, influence in zip(self._projections, self._influences, strict=True)
        ]
        products = {}
        for first, second in itertools.combinations_with_replacement(range(len(self._projections)), 2):
            by_row = self._projections[second][..., self._clusters[second], :]  # Z_l L_l
            through_precision = self._influences[first].mT @ self._precision.project(first, by_row)
            products[first, second] = (through_precision, grams[first] @ grams[second])
        return products

    def _twice_information(self) -> np.ndarray:
        """Term × term: ‖Z_k'PZ_l‖², which is twice the expected information on the variances."""
        term_count = len(self._projections)
        norms = np.empty((*self.covariance.shape[:-2], term_count, term_count))
        for (first, second), (through_precision, through_coefficients) in self._pair_products.items():
            # ‖Z_k'V⁻¹Z_l − L_k D⁻¹L_l'‖², as a² + (b² − 2ab).
            correction = (through_coefficients - 2 * through_precision).trace(axis1=-2, axis2=-1)
            norm = self._precision.squared_norm(first, second) + correction
            norms[..., first, second] = norms[..., second, first] = norm
        return norms

    @functools.cached_property
    def _parameter_covariance(self) -> np.ndarray:
        return inverse(self._twice_information() / 2)

    @functools.cached_property
    def _covariance_derivatives(self) -> np.ndarray:
        return np.stack([influence.mT @ influence for influence in self._influences], axis=-3)

    @property
    def kenward_roger_term(self) -> np.ndarray:
        """Kenward and Roger's (1997) addition to D⁻¹, which allows for the variances being estimated."""
        total = np.zeros(self.covariance.shape)
        for (first, second), (through_precision, through_coefficients) in self._pair_products.items():
            weight = self._parameter_covariance[..., first, second, None, None]
            summand = weight * (through_precision - through_coefficients) @ self.covariance
            total += summand if first == second else summand + summand.mT
        return 2 * total


class NestedSatterthwaite(_InterceptsSatterthwaite):
    """Satterthwaite's approximation for one intercept, or two nested ones."""

    _precision: _NestedPrecision

    def __init__(self, model: WorkingModel) -> None:
        self.model = model
        precision = _NestedPrecision(model)
        projections = [precision.project(term, model.columns) for term in range(len(model.clusters))]
        information = model.columns.mT @ projections[-1] + model.within_information
        super().__init__(precision, model.clusters, projections, information)

    @functools.cached_property
    def residual_weights(self) -> list[np.ndarray]:
        """The diagonal of each Z_k'PZ_k: a cluster's information on its effect, once γ is estimated."""
        weights = []
        for term, (projection, influence) in enumerate(zip(self._projections, self._influences, strict=True)):
            diagonal = self._precision.diagonal_of(term)
            weights.append(np.maximum(diagonal - np.vecdot(influence, projection), 1e-9 * diagonal))
        return weights

    def _twice_information(self) -> np.ndarray:
        """Twice the expected information on the variances, and last on the log of any dispersion."""
        of_variances = super()._twice_information()
        if not self.model.has_dispersion:
            return of_variances
        size = len(self._projections) + 1
        whole = np.empty((size, size))
        whole[:-1, :-1] = of_variances
        residual_df = self.model.observations - self.model.columns.shape[1]
        whole[-1] = whole[:, -1] = [*(weights.sum() for weights in self.residual_weights), residual_df]
        return whole

    @functools.cached_property
    def _covariance_derivatives(self) -> np.ndarray:
        derivatives = [influence.mT @ influence for influence in self._influences]
        if self.model.has_dispersion:
            derivatives.append(self.covariance)
        return np.stack(derivatives, axis=-3)


class CrossedSatterthwaite(_InterceptsSatterthwaite):
    """Satterthwaite's approximation for any intercepts, of many outcomes that have no dispersion."""

    def __init__(self, problem: Problem, weights: np.ndarray, variances: np.ndarray) -> None:
        """`weights` is outcome × row, and `variances` is outcome × term."""
        precision = _CrossedPrecision(InterceptModel(problem.intercepts, weights, variances))
        solved, projections = precision.solve_and_project(problem.matrix[None])
        clusters = [term.codes for term in problem.layout.terms]
        super().__init__(precision, clusters, projections, problem.matrix.T @ solved)

    def adjustment(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian in the variances of REML's adjustment −½ log det D, for each outcome."""
        gradient = np.column_stack(
            [
                (projection * influence).sum(axis=(1, 2)) / 2
                for projection, influence in zip(self._projections, self._influences, strict=True)
            ]
        )
        hessian = np.empty((*gradient.shape, gradient.shape[1]))
        for (first, second), (through_precision, through_coefficients) in self._pair_products.items():
            entry = (through_coefficients / 2 - through_precision).trace(axis1=1, axis2=2)
            hessian[:, first, second] = hessian[:, second, first] = entry
        return gradient, hessian


class GeneralSatterthwaite(Satterthwaite):
    """Satterthwaite's approximation for one fit of any structure, from its linearised rows.

    The symbols are those of `integration/linearised.py`. The standardised effects u enter the rows as Au, and
    have the conditional precision H. Then A'V⁻¹A is I − H⁻¹, and A'V⁻¹X is called U.

    The variance parameters are the entries of the covariance of u, and each changes it by a matrix E of ones
    and zeros. They are linear in the variances and covariances of the effects, so the results are the same as
    for those parameters.
    """

    def __init__(self, model: Linearised) -> None:
        self.model = model
        self.covariance = model.covariance
        layout = model.problem.layout
        # Parameter × u × γ: EU.
        self._eu = np.zeros((len(layout.variance_components), *model.explained.shape))
        for eu, (term, first, second) in zip(self._eu, layout.variance_components, strict=True):
            entries = layout.entries[term]
            eu[entries[:, [first, second]]] = model.explained[entries[:, [second, first]]]
        # Parameter × γ × γ: D⁻¹U'EU, which is the derivative of D⁻¹ times D.
        self._relative_derivatives = self.covariance @ (model.explained.T @ self._eu)

    @functools.cached_property
    def _covariance_derivatives(self) -> np.ndarray:
        derivatives = list(self._relative_derivatives @ self.covariance)
        if self.model.problem.design.family.has_dispersion:
            derivatives.append(self.covariance)
        return np.array(derivatives)

    @functools.cached_property
    def _precision_eu(self) -> np.ndarray:
        """Parameter × u × γ: (I − H⁻¹)EU."""
        return np.array([eu - self.model.factorised.solve(eu) for eu in self._eu])

    @functools.cached_property
    def _parameter_covariance(self) -> np.ndarray:
        """The covariance of the variance parameters' estimates: the inverse of their expected information.

        For two parameters with the matrices E₁ and E₂, twice the information is tr(A'PA E₁ A'PA E₂). Since
        A'PA = (I − H⁻¹) − UD⁻¹U', that trace is a sum of three parts.
        """
        problem = self.model.problem
        relative = self._relative_derivatives
        precision_sums, precision_traces = problem.layout.information(self.model.factorised)
        through_coefficients = np.einsum("aij,bji->ab", relative, relative)
        through_both = np.tensordot(self._precision_eu @ self.covariance, self._eu, ((1, 2), (1, 2)))
        traces = precision_traces + through_coefficients - 2 * through_both
        if problem.design.family.has_dispersion:
            with_dispersion = (problem.layout.component_indicators * precision_sums).sum(axis=(1, 2))
            with_dispersion -= np.trace(relative, axis1=1, axis2=2)
            residual_df = problem.row_count - len(self.covariance)
            traces = np.block([[traces, with_dispersion[:, None]], [with_dispersion, residual_df]])
        return inverse(traces / 2)

    @property
    def kenward_roger_term(self) -> np.ndarray:
        """Kenward and Roger's (1997) addition to D⁻¹, which allows for the variances being estimated."""
        count = len(self._eu)
        weights = self._parameter_covariance[:count, :count]  # without any dispersion
        relative = self._relative_derivatives
        weighted_eu = np.tensordot(weights, self._precision_eu, 1)
        through_precision = self.covariance @ np.tensordot(self._eu, weighted_eu, ((0, 1), (0, 1)))
        through_coefficients = (relative @ np.tensordot(weights, relative, 1)).sum(axis=0)
        return 2 * (through_precision - through_coefficients) @ self.covariance


class ResidualDf:
    """The degrees of freedom of a model with no random term: n − p with a dispersion, and else infinite."""

    def __init__(self, problem: Problem) -> None:
        has_dispersion = problem.design.family.has_dispersion
        self._df = float(problem.row_count - problem.order.size) if has_dispersion else np.inf

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        return np.full(len(contrasts), self._df)

    def joint_df(self, contrasts: np.ndarray) -> float:
        return self._df


def satterthwaite_of(full: Optimum) -> Satterthwaite | ResidualDf:
    """The object that gives this fit's degrees of freedom, of the class that suits its random terms."""
    if not full.problem.terms:
        return ResidualDf(full.problem)
    model = full.likelihood.working_model(full.point.theta)
    return GeneralSatterthwaite(model) if isinstance(model, Linearised) else NestedSatterthwaite(model)
