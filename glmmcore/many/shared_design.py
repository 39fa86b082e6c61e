"""`SharedDesign`: a design that is given as a matrix, and fitted to many outcomes for their contrasts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.estimation.separation import Separation
from glmmcore.families import family_named
from glmmcore.formula.frame import read_frame
from glmmcore.formula.parsing import parse
from glmmcore.many.extraction import Extraction, FixedColumns, ResultAxes, component_rows
from glmmcore.many.fits import COMPONENT_COLUMNS, Fits
from glmmcore.many.likelihoods import Counts
from glmmcore.many.model import ManyModel
from glmmcore.many.outputs import Fitted, Request
from glmmcore.many.routes import fit_outcomes
from glmmcore.many.start import empty_warm_starts
from glmmcore.numerics.aliases import dependencies
from glmmcore.numerics.linalg import r_factor

# A contrast is estimable if it is orthogonal to every null vector of the design matrix. Their inner product
# counts as zero up to this share of the sum of its terms' absolute values. A rule of thumb for rounding.
ESTIMABILITY_TOLERANCE = 1e-8


def aliased_columns(matrix: np.ndarray) -> dict[int, np.ndarray]:
    """By index, each column that the earlier ones span, with the null vector of the matrix that shows it."""
    return dependencies(r_factor(matrix))


class SharedDesign:
    """Fixed columns and random terms, coded once. Columns that the earlier ones span are left out of fits.

    A *contrast* is a row with a weight for each column, the aliased ones included.
    """

    def __init__(
        self,
        columns: pd.DataFrame,
        clusters: pd.DataFrame,
        formulas: Sequence[str],
        unit: str,
        component_names: Sequence[str],
        crossed_levels: int,
    ) -> None:
        """Code the design.

        Parameters
        ----------
        columns
            The design matrix of the fixed effects.
        clusters
            The columns that the random terms use.
        formulas
            Formulas of random terms alone. An outcome gets the first whose variances are identifiable from
            its rows.
        unit
            The column of `clusters` that has the independent units, as codes from 0.
        component_names
            The variances and correlations to report, such as "var(donor)".
        crossed_levels
            The total number of levels of the factors that cross those units, such as pools.
        """
        matrix = columns.to_numpy()
        self._aliased = aliased_columns(matrix)
        self._kept = [index for index in range(matrix.shape[1]) if index not in self._aliased]
        self._columns = FixedColumns(matrix[:, self._kept])
        self._axes = ResultAxes(clusters[unit].to_numpy(), crossed_levels, list(component_names))
        self._model = ManyModel(
            names=list(columns.columns[self._kept]),
            columns=list(matrix.T[self._kept]),
            offset=None,
            frame=read_frame(clusters, clusters.columns),
            structures=[parse(formula, has_response=False).bars for formula in formulas],
            unit=unit,
        )

    @property
    def most_clusters(self) -> int:
        """The number of clusters of the random term that has most."""
        return max(len(term.labels) for term in self._model.whole.design.random)

    @property
    def is_batched(self) -> bool:
        """Whether binomial outcomes are fitted together, which is far faster than one at a time."""
        return self._model.whole.is_batched(family_named("binomial"))

    def is_estimable(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast, whether the design fixes its value."""
        is_estimable = np.ones(len(contrasts), dtype=bool)
        for direction in self._aliased.values():
            rounding = ESTIMABILITY_TOLERANCE * (np.abs(contrasts) @ np.abs(direction))
            is_estimable &= np.abs(contrasts @ direction) <= rounding
        return is_estimable

    def least_squares_variances(self, contrasts: np.ndarray) -> np.ndarray:
        """Each contrast's variance by least squares, scaled so that the mean of the rows has variance 1."""
        row_count = len(self._columns.matrix)
        covariance = self._columns.inverse_information(np.ones(row_count) / row_count)
        kept_contrasts = contrasts[:, self._kept]
        return np.vecdot(kept_contrasts @ covariance, kept_contrasts)

    def separations(self, family: str, counts: Counts, outcomes: np.ndarray) -> dict[int, Separation]:
        """By outcome, the `Separation` of each of the `outcomes` that is separated.

        Its mask `rows` has an entry only for the rows in which that outcome has trials.
        """
        return self._model.separations(family_named(family), counts, outcomes)

    def limits(self, separation: Separation, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast, its estimate of ±∞ or NaN under this separation, or 0 if it has a finite one."""
        is_separated, limits = separation.limits(contrasts[:, self._kept])
        return np.where(is_separated, limits, 0.0)

    def fit(
        self,
        family: str,
        counts: Counts,
        contrasts: Sequence[np.ndarray],
        request: Request,
        starts: np.ndarray | None = None,
    ) -> Fitted:
        """The REML estimates of each matrix of contrasts, for every outcome.

        `starts` are the `warm_starts` of an earlier fit to nearly the same counts. They are ignored if that
        fit had another number of coefficients or of random terms.
        """
        ends = empty_warm_starts(counts.size, len(self._kept), len(self._model.whole.design.random))
        if starts is not None and starts.dtype == ends.dtype:
            ends = starts.copy()
        kept_contrasts = [self._in_kept_columns(matrix) for matrix in contrasts]
        extraction = Extraction(
            self._columns, self._axes, family_named(family), counts, kept_contrasts, request
        )
        arrays, reasons = fit_outcomes(
            self._model,
            extraction.family,
            counts,
            extraction.extract,
            extraction.shapes(),
            request.threads,
            request.precision,
            ends,
        )
        return Fitted(extraction.estimates(arrays), reasons, extraction.details(arrays), ends)

    def parameters(self, counts: Counts, with_se: bool) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of a binomial model and their calibrated standard errors, as outcome × parameter.

        The parameters are the coefficients of the columns that are not aliased, and then the variances and
        correlations. An estimate is NaN if separation leaves no finite one. Without `with_se`, all the
        standard errors are NaN.
        """
        coefficient_count = len(self._kept)
        component_names = self._axes.component_names
        parameter_count = coefficient_count + len(component_names)

        def extract(fits: Fits) -> dict[str, np.ndarray]:
            """The estimates and the standard errors of some of the outcomes."""
            coefficients, is_separated = fits.estimates(np.eye(coefficient_count))
            estimates = np.full((*np.shape(fits.outcomes), parameter_count), np.nan)
            estimates[..., :coefficient_count] = np.where(is_separated, np.nan, coefficients)
            for name, value in fits.variance_components().items():
                estimates[..., coefficient_count + component_names.index(name)] = value

            se = np.full(estimates.shape, np.nan)
            if with_se and fits.has_standard_errors:
                variances = fits.covariance.diagonal(axis1=-2, axis2=-1)
                se[..., :coefficient_count] = np.where(is_separated, np.nan, np.sqrt(variances))
                rows = component_rows(fits, component_names)
                se[..., coefficient_count:] = rows[..., COMPONENT_COLUMNS.index("se")]
            return {"estimates": estimates, "se": se}

        shapes = {"estimates": (parameter_count,), "se": (parameter_count,)}
        arrays, _ = fit_outcomes(self._model, family_named("binomial"), counts, extract, shapes)
        return arrays["estimates"], arrays["se"]

    def _in_kept_columns(self, contrasts: np.ndarray) -> np.ndarray:
        """The contrasts without the aliased columns, or all NaN if the design cannot estimate one of them."""
        return contrasts[:, self._kept] * (1.0 if self.is_estimable(contrasts).all() else np.nan)
