"""What may be asked of fitted outcomes, whether they were fitted together or one alone.

β is the vector of coefficients, and a *contrast* is a row c of weights that stands for c'β. The *independent
units* are the clusters of one random term, usually the donors, by which the robust covariance is clustered.
"""

import functools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.formula.design import Design
from glmmcore.inference.covariance.asymptotic import PAPER_SE_TYPES
from glmmcore.inference.covariance.robust import Sandwich
from glmmcore.inference.intervals.wald import CONFIDENCE, Inference, parameter_names
from glmmcore.inference.prediction.effects import cluster_effects
from glmmcore.inference.resampling import deletion_effects
from glmmcore.numerics.linalg import variances_of

# What is reported of each variance or correlation of the random effects.
COMPONENT_COLUMNS = ("estimate", "se", "df", "lower", "upper")


class Variances(NamedTuple):
    """The variance of each contrast's estimate by two estimators, with their degrees of freedom."""

    model: np.ndarray  # as with se="calibrated"
    model_df: np.ndarray
    robust: np.ndarray  # by the CR2 sandwich
    robust_df: np.ndarray
    # Whether part of the estimate rests on a single cluster. That part of `robust` is then the model's.
    is_lone: np.ndarray


class Fits(ABC):
    """The fit of one outcome (`SingleFit`), or the fits of a batch (`BatchFits`).

    The shapes given below are for one outcome. A batch puts an axis of outcomes before them. Either way, a
    caller can store a result with `results[fits.outcomes] = result`.
    """

    outcomes: Any  # an array of indices, or one index
    design: Design  # on the rows that were used; its response is not to be relied on
    rows: np.ndarray  # the indices of those rows in the whole design
    separated: np.ndarray  # for each of those rows, whether it is predicted perfectly
    unit_term: int  # the position of the random term whose clusters are the independent units
    has_standard_errors: bool  # False if separation leaves too few rows to estimate those units' variance

    @property
    def is_laplace(self) -> Any:
        """Whether the likelihood is Laplace's approximation."""
        return False

    @abstractmethod
    def estimates(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each contrast's estimate, and whether separation leaves it no finite one. It is then ±∞ or NaN."""

    @property
    @abstractmethod
    def covariance(self) -> np.ndarray:
        """The calibrated covariance of the coefficients."""

    @abstractmethod
    def has_kenward_roger_term(self, robust: bool) -> bool:
        """Whether a covariance includes Kenward and Roger's inflation, for any of these outcomes.

        That covariance is the sandwich if `robust`, and otherwise the calibrated one.
        """

    @abstractmethod
    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """Each contrast's degrees of freedom under the calibrated covariance, by Satterthwaite's method."""

    @abstractmethod
    def joint_df(self, contrasts: np.ndarray) -> Any:
        """The denominator degrees of freedom for testing all the contrasts together."""

    @property
    @abstractmethod
    def sandwich(self) -> Sandwich:
        """The CR2 cluster-robust covariance of the coefficients."""

    @property
    @abstractmethod
    def clusters(self) -> np.ndarray:
        """The codes of the independent units that the sandwich has, in its order."""

    @abstractmethod
    def variance_components(self) -> dict[str, Any]:
        """The random effects' variances and correlations by name, less any that separation leaves unknown."""

    @abstractmethod
    def variance_component_rows(self) -> dict[str, np.ndarray]:
        """For each variance and correlation, by name, a row of `COMPONENT_COLUMNS`."""

    @abstractmethod
    def paper_variances(self) -> tuple[np.ndarray, Any]:
        """The asymptotic variances of Gao, Mo and Lyu, and whether they understate that of the intercept.

        They are defined for one random intercept, and their shape is `PAPER_SE_TYPES` × (the coefficients,
        and then the variance). They are NaN if the fit is singular. The intercept's can be too small if the
        model has an uncentred covariate that varies within clusters.
        """

    @abstractmethod
    def random_intercepts(self) -> np.ndarray:
        """Independent unit × (the mode of its intercept, and that intercept's posterior variance)."""

    @abstractmethod
    def dfbeta(self) -> np.ndarray:
        """Independent unit × coefficient: the approximate change in the coefficient without that unit."""

    def contrast_variances(self, contrasts: np.ndarray, with_robust: bool = True) -> Variances:
        """The variances of the contrasts' estimates. Without `with_robust`, the sandwich's fields are NaN."""
        model = variances_of(contrasts, self.covariance)
        model_df = self.df(contrasts)
        if not with_robust:
            return Variances(model, model_df, *np.full((3, *model.shape), np.nan))
        sandwich = self.sandwich
        robust = variances_of(contrasts, sandwich.covariance)
        robust_df = sandwich.df(contrasts)
        # The sandwich has no degrees of freedom for a contrast whose variance all comes from the model.
        robust_df = np.where(np.isnan(robust_df), model_df, robust_df)
        return Variances(model, model_df, robust, robust_df, sandwich.rests_on_one_cluster(contrasts))


class SingleFit(Fits):
    """One outcome that was fitted by the general path, which is `fit`'s."""

    def __init__(self, outcome: int, fitted: Estimate, rows: np.ndarray, unit_term: int) -> None:
        self.outcomes = outcome
        self.design = fitted.design
        self.rows = rows
        self.unit_term = unit_term
        self.fitted = fitted
        self.has_standard_errors = fitted.full is not None
        self.separated = fitted.separation.rows if fitted.separation else np.zeros(rows.size, dtype=bool)
        self._inference = Inference(fitted, unit_term)

    @property
    def _estimated_terms(self) -> tuple[int, ...]:
        """The positions of the random terms whose variances separation leaves a way to estimate."""
        return self.fitted.full.problem.positions if self.fitted.full else ()

    @property
    def is_laplace(self) -> bool:
        return self.fitted.is_laplace

    def estimates(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fitted.combinations(contrasts)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        coefficient_count = len(self.design.names)
        return self._inference.calibration.covariance[:coefficient_count, :coefficient_count]

    def has_kenward_roger_term(self, robust: bool) -> bool:
        calibration = self._inference.calibration
        return (calibration.is_crossed or not robust) and bool(calibration.kenward_roger_term.any())

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        return self._inference.calibration.df(contrasts)

    def joint_df(self, contrasts: np.ndarray) -> float:
        return self._inference.calibration.joint_df(contrasts)

    @property
    def sandwich(self) -> Sandwich:
        return self._inference.sandwich

    @property
    def clusters(self) -> np.ndarray:
        if self.fitted.full and self.unit_term in self._estimated_terms:
            return self.fitted.full.problem.terms[self.unit_term].clusters
        return np.zeros(0, dtype=int)

    def variance_components(self) -> dict[str, Any]:
        names = parameter_names(self.fitted)[len(self.design.names) :]
        values = [*self.fitted.variances, *self.fitted.correlations]
        components = {}
        for name, value, (term, _) in zip(names, values, self.design.variance_components, strict=True):
            if term in self._estimated_terms:
                components[name] = value
        return components

    def variance_component_rows(self) -> dict[str, np.ndarray]:
        coefficient_count = len(self.design.names)
        names = parameter_names(self.fitted)[coefficient_count:]
        rows = self._inference.table("calibrated", CONFIDENCE)[coefficient_count:, : len(COMPONENT_COLUMNS)]
        return dict(zip(names, rows, strict=True))

    def paper_variances(self) -> tuple[np.ndarray, bool]:
        if self.fitted.is_singular:
            return np.full((len(PAPER_SE_TYPES), len(self.design.names) + 1), np.nan), False
        asymptotics = self._inference.asymptotics
        variances = np.array([asymptotics.covariance(kind).diagonal() for kind in PAPER_SE_TYPES])
        return variances, asymptotics.understates_intercept

    def random_intercepts(self) -> np.ndarray:
        modes, variances = cluster_effects(self.fitted)[self.unit_term]
        return np.column_stack([modes[:, 0], variances[:, 0]])

    def dfbeta(self) -> np.ndarray:
        return deletion_effects(self.fitted, self.unit_term)
