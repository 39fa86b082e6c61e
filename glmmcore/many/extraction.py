"""Takes from each fit what a `Request` asks for, and assembles it into `Estimate`s and `Details`.

Outcomes are fitted in many separate batches, whose designs may lack some rows and clusters. So each batch's
results are first laid out on the axes of the whole study, as named arrays of floats that `fit_outcomes` can
stack by outcome. Flags are floats too, so that an outcome without a fit can have NaN.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from glmmcore.families import Family
from glmmcore.inference.covariance.asymptotic import PAPER_SE_TYPES
from glmmcore.many.fits import COMPONENT_COLUMNS, Fits
from glmmcore.many.likelihoods import Counts
from glmmcore.many.outputs import Details, Estimate, Request
from glmmcore.numerics.linalg import inverse

# The log mean of a row that is unused or separated: so low that its exponential is zero.
EMPTY_ROW_LOG_MEAN = -1e3
# The least share of an outcome's events that a row's fitted mean has, so that the information is invertible.
LEAST_ROW_SHARE = 1e-10


class FixedColumns:
    """A design matrix X of full rank, as row × coefficient."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self._orthonormal, self._factor = np.linalg.qr(matrix)

    def inverse_information(self, weights: np.ndarray) -> np.ndarray:
        """(X'WX)⁻¹, for one set of row weights W or for a stack of them."""
        basis = np.linalg.inv(self._factor)
        information = (self._orthonormal.T * weights[..., None, :]) @ self._orthonormal
        return basis @ inverse(information) @ basis.T


class ResultAxes(NamedTuple):
    """The clusters and the variance components of the whole study, in the caller's order."""

    unit_codes: np.ndarray  # each row's independent unit, from 0
    crossed_levels: int  # the total number of levels of the factors that cross those units
    component_names: list[str]  # the variances and correlations to report

    @property
    def unit_count(self) -> int:
        return self.unit_codes.max() + 1

    @property
    def cluster_count(self) -> int:
        """The number of clusters that contribute to the sandwich: the units, and the crossed levels."""
        return self.unit_count + self.crossed_levels

    def units_of(self, fits: Fits) -> np.ndarray:
        """The caller's code for each independent unit in the design of these fits, in that design's order."""
        term = fits.design.random[fits.unit_term]
        units = np.empty(len(term.labels), dtype=int)
        units[term.codes] = self.unit_codes[fits.rows]
        return units


def component_rows(fits: Fits, names: list[str]) -> np.ndarray:
    """Each named variance or correlation × `COMPONENT_COLUMNS`, with NaN for one that the model lacks."""
    rows = np.full((*np.shape(fits.outcomes), len(names), len(COMPONENT_COLUMNS)), np.nan)
    for name, row in fits.variance_component_rows().items():
        rows[..., names.index(name), :] = row
    return rows


@dataclass(frozen=True)
class Extraction:
    """What one call of `SharedDesign.fit` wants of its fits.

    `shapes` and `extract` go to `fit_outcomes`. `estimates` and `details` read the arrays that it returns.
    """

    columns: FixedColumns
    axes: ResultAxes
    family: Family
    counts: Counts
    contrasts: list[np.ndarray]  # a matrix for each test, which is all NaN if it cannot be estimated
    request: Request

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape, for one outcome, of each array that `extract` may give."""
        coefficient_count = self.columns.matrix.shape[1]
        contrast_count = sum(len(matrix) for matrix in self.contrasts)
        shapes: dict[str, tuple[int, ...]] = {}
        for name in ("estimates", "is_separated", "df", "robust_df", "is_lone"):
            shapes[name] = (contrast_count,)
        for name in ("covariance", "robust", "sampling", "fitted_sampling"):
            shapes[name] = (coefficient_count, coefficient_count)
        shapes["joint_df"] = (len(self.contrasts), 3)
        shapes["by_cluster"] = (coefficient_count, self.axes.cluster_count if self.request.by_cluster else 0)
        if self.request.details:
            shapes |= dict.fromkeys(Details._fields, ())  # those not named below are flags
            shapes["variance_components"] = (len(self.axes.component_names), len(COMPONENT_COLUMNS))
            shapes["paper_variances"] = (len(PAPER_SE_TYPES), coefficient_count + 1)
            shapes["effects"] = (self.axes.unit_count, 2)
            shapes["dfbeta"] = (self.axes.unit_count, coefficient_count)
        return shapes

    def extract(self, fits: Fits) -> dict[str, Any]:
        """The arrays that the request asks for, from these fits, by their names in `shapes`."""
        arrays = self._extract_details(fits) if self.request.details else {}
        arrays |= self._extract_contrasts(fits)
        if fits.has_standard_errors:
            arrays |= self._extract_covariances(fits)
        return arrays

    def _extract_contrasts(self, fits: Fits) -> dict[str, np.ndarray]:
        """The arrays that have an entry for each contrast, with the rows of all the matrices end to end.

        The entries are NaN for a contrast that the design cannot estimate.
        """
        no_contrasts = np.empty((0, self.columns.matrix.shape[1]))
        all_contrasts = np.vstack([no_contrasts, *self.contrasts])
        is_estimable = ~np.isnan(all_contrasts).any(axis=1)
        contrasts = all_contrasts[is_estimable]

        estimates, is_separated = fits.estimates(contrasts)
        of_estimable = {"estimates": estimates, "is_separated": is_separated}
        if fits.has_standard_errors:
            variances = fits.contrast_variances(contrasts, self.request.robust)
            of_estimable["df"] = variances.model_df
            of_estimable["robust_df"] = variances.robust_df
            of_estimable["is_lone"] = variances.is_lone

        arrays = {}
        for name, values in of_estimable.items():
            arrays[name] = np.full((*np.shape(fits.outcomes), is_estimable.size), np.nan)
            arrays[name][..., is_estimable] = values
        return arrays

    def _extract_covariances(self, fits: Fits) -> dict[str, np.ndarray]:
        """The requested covariances of the coefficients, and the degrees of freedom of the joint tests."""
        events = self.counts.events[fits.outcomes]
        trials = self.counts.trials[fits.outcomes]
        common_rates = events.sum(axis=-1, keepdims=True) / trials.sum(axis=-1, keepdims=True)
        arrays = {
            "sampling": self.columns.inverse_information(trials * self.family.variance(common_rates)),
            "covariance": fits.covariance,
            "joint_df": self._joint_df(fits),
        }
        if self.request.fitted_sampling:
            fitted_means = self._fitted_means(fits, events, trials)
            arrays["fitted_sampling"] = self.columns.inverse_information(fitted_means)
        if self.request.robust:
            arrays["robust"] = fits.sandwich.covariance
        if self.request.by_cluster:
            arrays["by_cluster"] = self._cluster_contributions(fits)
        return arrays

    def _fitted_means(self, fits: Fits, events: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Each row's Poisson mean without the random effects, scaled to add up to the outcome's events.

        A row that is unused or separated gets only `LEAST_ROW_SHARE` of the events.
        """
        log_rates, is_separated = fits.estimates(self.columns.matrix)
        is_unused = trials == 0
        log_exposures = np.log(np.where(is_unused, 1.0, trials))
        log_means = np.where(is_separated | is_unused, EMPTY_ROW_LOG_MEAN, log_exposures + log_rates)
        shares = np.maximum(softmax(log_means, axis=-1), LEAST_ROW_SHARE)
        return shares * events.sum(axis=-1, keepdims=True)

    def _joint_df(self, fits: Fits) -> np.ndarray:
        """For each matrix of contrasts, three degrees of freedom for its joint test.

        They are those of the model's covariance, of the sandwich's trace, and of a Wishart approximation to
        the sandwich. They are NaN for a matrix of one contrast, and for a matrix that none of these outcomes
        can estimate. The last two are also NaN unless the sandwich was requested.
        """
        df = np.full((*np.shape(fits.outcomes), len(self.contrasts), 3), np.nan)
        for index, matrix in enumerate(self.contrasts):
            if len(matrix) == 1 or np.isnan(matrix).any():
                continue
            _, is_separated = fits.estimates(matrix)
            if is_separated.any(axis=-1).all():
                continue
            df[..., index, 0] = fits.joint_df(matrix)
            if self.request.robust:
                wishart_df, trace_df = fits.sandwich.joint_df(matrix)
                df[..., index, 1] = trace_df
                df[..., index, 2] = wishart_df
        return df

    def _cluster_contributions(self, fits: Fits) -> np.ndarray:
        """Coefficient × cluster: each cluster's contribution to the sandwich, or 0 if the fits lack it.

        The independent units come first, by the caller's codes. The levels of crossed factors that the fits
        have fill the last columns, and are not placed by their codes. So columns may be compared only
        between outcomes that are fitted to the same rows, as the parts of one composition are.
        """
        contributions = fits.sandwich.contributions.mT
        units = self.axes.units_of(fits)[fits.clusters]
        cluster_count = self.axes.cluster_count
        padded = np.zeros((*contributions.shape[:-1], cluster_count))
        if units.size:
            crossed_count = contributions.shape[-1] - units.size
            padded[..., units] = contributions[..., : units.size]
            padded[..., cluster_count - crossed_count :] = contributions[..., units.size :]
        return padded

    def _extract_details(self, fits: Fits) -> dict[str, Any]:
        """The fields of `Details`, by name."""
        random_terms = fits.design.random
        has_one_intercept = len(random_terms) == 1 and random_terms[0].is_intercept
        arrays: dict[str, Any] = {
            "variance_components": component_rows(fits, self.axes.component_names),
            "has_paper_errors": has_one_intercept,
            "uses_laplace": fits.is_laplace,
            "is_widened": fits.has_standard_errors and fits.has_kenward_roger_term(self.request.robust),
        }
        if has_one_intercept:
            arrays["paper_variances"], arrays["has_small_paper_errors"] = fits.paper_variances()
        units = self.axes.units_of(fits)
        for name, values in (("effects", fits.random_intercepts()), ("dfbeta", fits.dfbeta())):
            arrays[name] = np.full((*values.shape[:-2], self.axes.unit_count, values.shape[-1]), np.nan)
            arrays[name][..., units, :] = values
        return arrays

    def estimates(self, arrays: Mapping[str, np.ndarray]) -> list[Estimate]:
        """An `Estimate` for each matrix of contrasts, from the stacked arrays of all the outcomes."""
        estimates = []
        first_row = 0
        for index, matrix in enumerate(self.contrasts):
            estimates.append(_estimate(arrays, matrix, index, first_row))
            first_row += len(matrix)
        return estimates

    def details(self, arrays: Mapping[str, np.ndarray]) -> Details | None:
        """The `Details`, if they were requested, from the stacked arrays of all the outcomes."""
        if not self.request.details:
            return None
        fields = {}
        for name in Details._fields:
            is_flag = arrays[name].ndim == 1
            fields[name] = arrays[name] == 1 if is_flag else arrays[name]
        return Details(**fields)


def _estimate(
    arrays: Mapping[str, np.ndarray], contrasts: np.ndarray, index: int, first_row: int
) -> Estimate:
    """The `Estimate` of one matrix of contrasts, for all the outcomes.

    `index` is the matrix's position among the matrices, and `first_row` is the position of its first row
    among the rows of them all.
    """
    rows = slice(first_row, first_row + len(contrasts))
    estimates = arrays["estimates"][:, rows]
    is_finite = (arrays["is_separated"][:, rows] == 0).all(axis=1)
    is_testable = is_finite & ~np.isnan(arrays["covariance"][:, 0, 0])

    def if_testable(values: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
        return np.where(is_testable.reshape(-1, *[1] * (values.ndim - 1)), values, otherwise)

    if len(contrasts) == 1:
        df = arrays["df"][:, first_row]
        robust_df = wishart_df = arrays["robust_df"][:, first_row]
    else:
        df, trace_df, wishart_df = arrays["joint_df"][:, index].T
        robust_df = np.maximum(trace_df, 1.0)
    return Estimate(
        limits=estimates,
        values=if_testable(estimates),
        covariance=if_testable(contrasts @ arrays["covariance"] @ contrasts.T),
        robust=if_testable(contrasts @ arrays["robust"] @ contrasts.T),
        sampling=if_testable(contrasts @ arrays["sampling"] @ contrasts.T),
        fitted_sampling=if_testable(contrasts @ arrays["fitted_sampling"] @ contrasts.T),
        df=if_testable(df),
        robust_df=if_testable(robust_df),
        wishart_df=if_testable(wishart_df),
        is_lone=is_testable & (arrays["is_lone"][:, rows] == 1).any(axis=1),
        by_cluster=if_testable(contrasts @ arrays["by_cluster"], 0.0),
    )
