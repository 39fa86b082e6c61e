"""The standard errors and intervals of outcomes that were fitted together.

They come from the classes of `inference/covariance/` that serve one fit, with a first axis of outcomes.
β is the coefficients of the design's own columns, and γ those of the orthonormal columns that were fitted.
"""

import contextlib
import functools
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from glmmcore.errors import Reason, as_reasons
from glmmcore.estimation.separation import Separation
from glmmcore.estimation.strata import Stratum
from glmmcore.inference.covariance.calibrated import df_cap
from glmmcore.inference.covariance.cluster_rows import ClusterRows, WorkingRows, crossing_terms
from glmmcore.inference.covariance.robust import Sandwich, scores_from_derivatives
from glmmcore.inference.covariance.satterthwaite import Satterthwaite
from glmmcore.inference.resampling import deletion_steps
from glmmcore.many.fits import Fits
from glmmcore.many.model import DesignSubset
from glmmcore.many.optima import Optima

# The floor on a row's weight in the working model. It avoids a division by zero for a row that is left out.
LEAST_WEIGHT = 1e-200
# The row of `COMPONENT_COLUMNS` for a variance that separation leaves no way to estimate.
UNESTIMATED_VARIANCE = (0.0, np.inf, 0.0, 0.0, np.inf)


class JointMode(NamedTuple):
    """The joint mode of each outcome's random effects, and the working model there."""

    effects: list[np.ndarray]  # for each term, outcome × cluster
    scores: np.ndarray  # outcome × row: the derivative of the log density in the linear predictor
    weights: np.ndarray  # outcome × row: minus its second derivative


def variance_standard_errors(
    variances: np.ndarray, interior_se: np.ndarray, sampling_variance: np.ndarray, df: Any
) -> np.ndarray:
    """The standard errors of estimated variances: `interior_se`, except where an estimate is zero.

    An estimate of zero gets the standard error that it would have if it could be negative. That is the
    standard error of a mean square on `df` degrees of freedom whose expectation is the `sampling_variance`.
    """
    return np.where(variances > 0, interior_se, sampling_variance * np.sqrt(2 / df))


class BatchFits(Fits):
    """The fits of a batch: the methods that do not depend on how the likelihood was integrated.

    `NestedFits` and `CrossedFits` supply the rest.
    """

    has_standard_errors = True

    def __init__(
        self,
        outcomes: np.ndarray,
        subset: DesignSubset,
        optima: Optima,
        strata: list[Stratum],
        separations: Sequence[Separation],
        fit_singly: Callable[[int], Fits],
    ) -> None:
        """Wrap the settled `optima` of these outcomes.

        `separations` is empty, or has one for each outcome. In that case all the outcomes have the same rows
        separated, and `optima` was fitted to the other rows. `fit_singly` fits one outcome by the general
        path, for the details that a batch cannot give.
        """
        self.outcomes = outcomes
        self.design = subset.design
        self.rows = subset.rows
        self.unit_term = subset.unit_term
        self.separated = separations[0].rows if separations else np.zeros(subset.rows.size, dtype=bool)
        self._optima = optima
        self._full = optima.full
        self._problem = optima.full.likelihoods.problem
        self._strata = strata
        self._separations = separations
        self._fit_singly = fit_singly
        self._single_fits: dict[int, Fits] = {}
        self._warnings: dict[int, list[Reason]] = defaultdict(list)
        kept_columns = separations[0].kept if separations else slice(None)
        # `_embedding` maps the coefficients that separation leaves into the whole of β. `_basis` maps γ to β.
        self._embedding = np.eye(len(subset.design.names))[:, kept_columns]
        self._basis = self._embedding @ self._problem.basis
        self._are_units_crossed = bool(crossing_terms(self._problem, self.unit_term))

    @property
    @abstractmethod
    def _joint_mode(self) -> JointMode: ...

    @property
    @abstractmethod
    def _satterthwaite(self) -> Satterthwaite: ...

    @property
    @abstractmethod
    def _needs_kenward_roger(self) -> np.ndarray:
        """For each outcome, whether its covariance gets Kenward and Roger's inflation.

        The inflation is needed where an estimate combines comparisons within clusters and between them, with
        weights that depend on the estimated variances.
        """

    @property
    @abstractmethod
    def _working_inflation(self) -> np.ndarray:
        """Kenward and Roger's addition to the covariance of γ, from the working linear mixed model."""

    @property
    @abstractmethod
    def _cluster_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost cluster's share of the gradient and of the Hessian in γ.

        They exist only where all other terms are nested in the outermost.
        """

    @abstractmethod
    def _variance_rows(self) -> np.ndarray:
        """Term × outcome × `COMPONENT_COLUMNS`, with NaN where only the general path can give them."""

    @abstractmethod
    def _unit_posteriors(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes and the variances of the independent units' effects, each as outcome × cluster."""

    def warnings(self) -> dict[int, list[Reason]]:
        """By outcome, the warnings of the single fits that were made so far to supply details."""
        return dict(self._warnings)

    @contextlib.contextmanager
    def _single_fit(self, outcome: int) -> Iterator[Fits]:
        """The outcome's fit by the general path. Any warning inside the block is kept for that outcome."""
        with as_reasons() as reasons:
            if outcome not in self._single_fits:
                self._single_fits[outcome] = self._fit_singly(outcome)
            yield self._single_fits[outcome]
        self._warnings[outcome] += reasons

    def estimates(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = (contrasts @ self._embedding @ self._optima.coefficients[..., None])[..., 0]
        is_separated = np.zeros(values.shape, dtype=bool)
        for index, separation in enumerate(self._separations):
            is_separated[index], limits = separation.limits(contrasts)
            values[index] = np.where(is_separated[index], limits, values[index])
        return values, is_separated

    @functools.cached_property
    def _inflation(self) -> np.ndarray | float:
        """Kenward and Roger's addition to the covariance of β, or 0 where it is not needed."""
        if not self._needs_kenward_roger.any():
            return 0.0
        inflation = np.where(self._needs_kenward_roger[:, None, None], self._working_inflation, 0.0)
        return self._basis @ inflation @ self._basis.T

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return self._embedding @ self._optima.covariance @ self._embedding.T + self._inflation

    def has_kenward_roger_term(self, robust: bool) -> bool:
        return (self._are_units_crossed or not robust) and bool(self._needs_kenward_roger.any())

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        gamma_contrasts = contrasts @ self._basis
        return np.minimum(self._satterthwaite.df(gamma_contrasts), df_cap(self._strata, gamma_contrasts))

    def joint_df(self, contrasts: np.ndarray) -> np.ndarray:
        gamma_contrasts = contrasts @ self._basis
        ceiling = df_cap(self._strata, gamma_contrasts).min(axis=-1)
        return np.minimum(self._satterthwaite.joint_df(gamma_contrasts), ceiling)

    @functools.cached_property
    def _cluster_rows(self) -> ClusterRows:
        """The working linear model by independent unit, for when other factors cross those units."""
        layout = self._problem.layout
        mode = self._joint_mode
        sds = np.sqrt(self._full.variances)[..., None]
        standardised_effects = np.zeros((self.outcomes.size, layout.pattern.size))
        for term, effects in enumerate(mode.effects):
            scale = np.where(sds[:, term] > 0, sds[:, term], 1.0)
            standardised_effects[:, layout.entries[term][:, 0]] = effects / scale
        rows = WorkingRows(sds, mode.weights, standardised_effects, mode.scores)
        return ClusterRows(self._problem, self.unit_term, rows)

    @functools.cached_property
    def sandwich(self) -> Sandwich:
        if self._are_units_crossed:
            rows = self._cluster_rows
            return Sandwich(self._basis @ rows.root, rows.adjusted_scores(), self._inflation)
        root, clusters = scores_from_derivatives(self._problem, *self._cluster_derivatives)
        return Sandwich(self._basis @ root, clusters)

    @property
    def clusters(self) -> np.ndarray:
        return self._problem.terms[self.unit_term].clusters

    def variance_components(self) -> dict[str, np.ndarray]:
        return {
            f"var({self.design.random[position].name})": self._optima.variances[:, position]
            for position in self._problem.positions
        }

    def variance_component_rows(self) -> dict[str, np.ndarray]:
        """For each variance, by name, outcome × `COMPONENT_COLUMNS`.

        An outcome for which the batch cannot give all of these is fitted singly to get them.
        """
        terms = self.design.random
        rows = np.tile(UNESTIMATED_VARIANCE, (len(terms), self.outcomes.size, 1))
        rows[: len(self._problem.terms)] = self._variance_rows()
        rows_by_name = {f"var({term.name})": row for term, row in zip(terms, rows, strict=True)}
        for index in np.flatnonzero(np.isnan(rows).any(axis=(0, 2))):
            with self._single_fit(self.outcomes[index]) as fit:
                for name, row in fit.variance_component_rows().items():
                    rows_by_name[name][index] = row
        return rows_by_name

    def random_intercepts(self) -> np.ndarray:
        """Outcome × independent unit × (the mode of its intercept, and that intercept's posterior variance).

        A unit with no informative rows keeps its prior: a mode of zero, and the term's variance.
        """
        variance = self._optima.variances[:, self.unit_term, None]
        unit_count = len(self.design.random[self.unit_term].labels)
        intercepts = np.zeros((variance.size, unit_count, 2))
        intercepts[..., 1] = variance
        intercepts[:, self.clusters] = np.stack(self._unit_posteriors(), axis=-1)
        return intercepts * (variance > 0)[..., None]

    def dfbeta(self) -> np.ndarray:
        """Outcome × independent unit × coefficient: the approximate change in β without that unit.

        The change is one step of Newton's method. It is zero for a coefficient that has no finite estimate.
        """
        if self._are_units_crossed:
            steps = self._cluster_rows.deletions()[:, : self.clusters.size]
        else:
            steps = deletion_steps(*self._cluster_derivatives)
        unit_count = len(self.design.random[self.unit_term].labels)
        coefficient_count = len(self._basis)
        changes = np.zeros((self.outcomes.size, unit_count, coefficient_count))
        changes[:, self.clusters] = steps @ self._basis.T
        _, is_separated = self.estimates(np.eye(coefficient_count))
        return np.where(is_separated[:, None], 0.0, changes)
