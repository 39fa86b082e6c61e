"""The part of `Fit` that gives errors, intervals and tests."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.inference import hypotheses, resampling
from glmmcore.inference.fit.fit_estimates import Estimates
from glmmcore.inference.hypotheses import TestResult
from glmmcore.inference.intervals import profile
from glmmcore.inference.intervals.wald import COLUMNS, check_level
from glmmcore.inference.prediction.reference_grid import Grid, independent
from glmmcore.inference.selection import (
    Names,
    as_list,
    check_choice,
    contrast_matrix,
    indices_of,
    require_clusters,
)
from glmmcore.numerics.progress import progress


@functools.lru_cache
def _index(*names: str) -> pd.Index:
    """pandas takes longer over an index than a small model takes to fit."""
    return pd.Index(names)


class Errors(Estimates):
    def table(self, se: str = "calibrated", level: float = 0.95, variances: bool = True) -> pd.DataFrame:
        """Each parameter's estimate, standard error, interval and p-value.

        Parameters
        ----------
        se
            "calibrated" (the default); "robust", the CR2 sandwich by outermost cluster; "hessian"; or one
            of the paper's: "normal", "empirical" or "corrected".
        level
            The confidence level, between 0 and 1.
        variances
            Whether to give the rows after the coefficients, whose intervals can take long to profile.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, variance, correlation and any dispersion, with `estimate`, `se`, `df`,
            `lower`, `upper` and `p_value`. `df` is infinite for a normal quantile. A variance has no
            p-value: see `variance_test`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.table().index.tolist()
        ['Intercept', 'group[T.treated]', 'age', 'var(donor)']
        >>> fit.table(variances=False).index.tolist()
        ['Intercept', 'group[T.treated]', 'age']
        """
        rows = self._inference.table(se, level, variances)
        return pd.DataFrame(
            rows, _index(*self._names[: len(rows)]).view(), _index(*COLUMNS).view(), copy=False
        )

    def vcov(self, se: str = "calibrated") -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        se
            "calibrated" (the default); "robust", the CR2 sandwich by outermost cluster; "hessian"; or one
            of the paper's: "normal", "empirical" or "corrected".

        Returns
        -------
        pandas.DataFrame
            Its rows and columns are the rows of `table`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.vcov("hessian").shape
        (4, 4)
        """
        covariance = self._inference.covariance(se).copy()
        lost = [self._names.index(name) for name in self.separated + self.aliased]
        covariance[lost] = covariance[:, lost] = 0.0
        covariance[lost, lost] = math.inf
        return pd.DataFrame((covariance + covariance.T) / 2, self._names, self._names)

    def contrast(
        self, contrasts: Mapping[str, Any], se: str = "calibrated", level: float = 0.95
    ) -> pd.DataFrame:
        """Linear combinations of the coefficients.

        Parameters
        ----------
        contrasts
            ``{name: {coefficient: weight}}``, or one bare ``{coefficient: weight}``.
        se
            "calibrated" (the default); "robust", the CR2 sandwich by outermost cluster; "hessian"; or one
            of the paper's: "normal", "empirical" or "corrected".
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each, with the columns of `table`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.contrast({"a decade": {"age": 10}}).index.tolist()
        ['a decade']
        """
        labels, matrix = contrast_matrix(contrasts, self._terms.names)
        rows = self._inference.contrasts(matrix, se, level, self._inference.covariance(se))
        return pd.DataFrame(rows, labels, COLUMNS, dtype=float)

    def wald_test(
        self, terms: Names | Mapping[str, Any], se: str = "calibrated", averaged: bool = False
    ) -> TestResult:
        """Test that some terms, or some contrasts, are all zero.

        In ``a * f``, the coefficients of `f` are its effect at the reference level of `a`, and testing them
        gives a warning that says so.

        Parameters
        ----------
        terms
            A name or several. A term's name, such as "group", stands for all its coefficients. Or
            contrasts, as `contrast` takes them.
        se
            "calibrated" (the default); "robust", the CR2 sandwich by outermost cluster; "hessian"; or one
            of the paper's: "normal", "empirical" or "corrected".
        averaged
            Whether to test each term's effect on the `means`, and so averaged over its interactions.

        Returns
        -------
        TestResult
            `statistic` (on the chi-square scale), `df`, `df_denominator` and `p_value`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.wald_test(["group", "age"]).df
        2
        """
        if isinstance(terms, Mapping):
            if averaged:
                raise GLMMError("averaged=True takes the names of terms, and not contrasts.")
            contrasts = contrast_matrix(terms, self._terms.names)[1]
        elif averaged:
            self._indices(names := as_list(terms))
            contrasts = independent(np.vstack([*map(Grid(self._terms, self._frame).averaged_effect, names)]))
        else:
            contrasts = np.eye(len(self._terms.names))[self._tested(terms)]
        return hypotheses.wald_test(self._inference, contrasts, se)

    def likelihood_test(self, terms: Names, calibrated: bool = True) -> TestResult:
        """Test that some terms are all zero, by ML refits. It also holds for separated terms.

        Parameters
        ----------
        terms
            A name or several. A term's name, such as "group", stands for all its coefficients.
        calibrated
            Whether to allow for few clusters by an F distribution. If not, the chi-square is used.

        Returns
        -------
        TestResult
            `statistic` (on the chi-square scale), `df`, `df_denominator` and `p_value`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.likelihood_test("group").p_value < 0.01
        True
        """
        with progress("Refitting"):
            return hypotheses.terms_test(self._fitted, self._tested(terms), calibrated)

    def variance_test(self, group: str | None = None) -> TestResult:
        """Test that a variance is zero, which is on the boundary of its range.

        Parameters
        ----------
        group
            A name in `variance`. By default, the first. A slope is tested together with its correlations.

        Returns
        -------
        TestResult
            `statistic` (on the chi-square scale), `df`, `df_denominator` and `p_value`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.variance_test("donor").p_value < 0.01
        True
        """
        require_clusters(self._fitted, "variance_test")
        names = self.variance.index.tolist()
        check_choice("group", group := names[0] if group is None else group, names)
        position, (effect,) = self._fitted.design.spreads[names.index(group)]
        with progress("Refitting"):
            return hypotheses.variance_test(self._fitted, position, effect)

    def profile(
        self, terms: Names | None = None, level: float = 0.95, calibrated: bool = True
    ) -> pd.DataFrame:
        """Profile-likelihood intervals.

        Parameters
        ----------
        terms
            Names of terms or of rows of `table`. By default, all.
        level
            The confidence level, between 0 and 1.
        calibrated
            Whether to allow for few clusters. If not, the cutoff is the chi-square's, as in lme4.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper`, for each parameter.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.profile("var(donor)").columns.tolist()
        ['lower', 'upper']
        """
        check_level(level)
        indices = indices_of(self._names if terms is None else terms, self._names, self._terms.of_term)
        limits = []
        with progress("Profiling", len(indices)) as advance:
            for index in indices:
                limits.append(self._limits(index, level, calibrated))
                advance()
        return pd.DataFrame(limits, [self._names[index] for index in indices], ["lower", "upper"])

    def bootstrap(self, replicates: int = 1000, seed: int = 0, level: float = 0.95) -> resampling.Bootstrap:
        """Refit the model to responses that are simulated from this fit.

        Parameters
        ----------
        replicates
            How many times.
        seed
            Seeds the random draws.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        Bootstrap
            `table` has standard errors and percentile limits, `draws` a row for each refit, and `failed`
            the number of refits that were left out.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.bootstrap(replicates=50).draws.shape
        (50, 4)
        """
        check_level(level)
        return resampling.bootstrap(self._fitted, replicates, seed, level)

    def overdispersion(self, replicates: int = 200, seed: int = 0) -> resampling.Overdispersion:
        """Test whether counts vary more within clusters than the family allows.

        Parameters
        ----------
        replicates
            The number of refits to simulated responses.
        seed
            Seeds the random draws.

        Returns
        -------
        Overdispersion
            `ratio` is Pearson's statistic over its mean in the refits, and `p_value` the share that exceed
            it.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.overdispersion(replicates=50).p_value > 0.05
        True
        """
        return resampling.overdispersion(self._fitted, replicates, seed)

    def _limits(self, index: int, level: float, calibrated: bool) -> tuple[float, float]:
        count, spreads = len(self._terms.names), self._fitted.design.spreads
        plain = profile.normal_quantile(level) ** 2
        if index < count:
            return hypotheses.likelihood_interval(self._fitted, index, level, calibrated)
        if index - count == len(spreads):
            return self._inference.limits.of_dispersion(plain)
        if calibrated:
            return self._inference.calibration.spread_interval(*spreads[index - count], level)[1:]
        return self._inference.limits.of(*spreads[index - count], plain, plain)

    def _indices(self, terms: Names) -> list[int]:
        return indices_of(terms, self._terms.names, self._terms.of_term)

    def _tested(self, terms: Names) -> list[int]:
        """With a warning for a term that is tested without an interaction that holds it."""
        indices = self._indices(terms := as_list(terms))
        for term in terms:
            wider = {name: self._indices([name]) for name in self._terms.interactions_of(term)}
            if untested := sorted(set().union(*wider.values()) - set(indices)):
                averaged = Grid(self._terms, self._frame).averaged_effect(term)
                if averaged[:, untested].any():  # else it is centred, or coded to sum to zero
                    warn(
                        f"{term!r} is also in {' and '.join(map(repr, wider))}, so this tests it only "
                        "where the other variables there are at their reference level, or at 0. For its "
                        f"effect averaged over them, use wald_test({term!r}, averaged=True).",
                        InferenceWarning,
                        "at-reference-level",
                    )
        return indices
