"""The class `Fit`, with its documentation for users. Its methods leave the work to other modules."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.estimation.estimate import Settings, estimate
from glmmcore.estimation.optimum import Record
from glmmcore.families import family_named
from glmmcore.formula.design import build_design
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import parse
from glmmcore.inference import hypotheses, resampling
from glmmcore.inference.diagnostics import aliased_terms, separated_terms
from glmmcore.inference.fit import means, predictions, significance, storage
from glmmcore.inference.fit.model import FittedModel
from glmmcore.inference.fit.summary import Summary, summary_notes
from glmmcore.inference.hypotheses import TestResult
from glmmcore.inference.intervals.wald import COLUMNS, check_level
from glmmcore.inference.prediction import shares
from glmmcore.inference.selection import Names, contrast_matrix
from glmmcore.progress import progress

# The optimiser's record for a fit in which every row is separated, so that nothing is left to optimise.
_NOTHING_TO_OPTIMISE = Record(
    converged=True, iterations=0, evaluations=0, step=0.0, nodes=0, quadrature_error=0.0
)


class Fit:
    """A fitted model, as `glmmcore.fit` and `glmmcore.load` return it.

    Attributes
    ----------
    coef, variance, n_clusters : pandas.Series
        The fixed coefficients, the variance of each random effect, and the number of clusters of each
        grouping factor.
    random_covariance : dict of pandas.DataFrame
        For each grouping factor, the covariance of its effects.
    dispersion : float
        The family's dispersion φ, or 1 if it has none. For the beta-binomial it is the correlation ρ of two
        trials of a row.
    loglik, aic, bic : float
        The marginal log-likelihood at the estimates, and Akaike's and Schwarz's criteria from it.
    converged, singular : bool
        Whether the optimiser reached a finite maximum, and whether a covariance of effects is on its
        boundary, as with a variance of 0 or a correlation of ±1.
    separated, aliased : tuple of str
        The coefficients that separation leaves with no finite estimate, and the coefficients that aliased
        columns, as from an empty cell, leave with no estimate at all.
    integration : str
        How the random effects were integrated out: "quadrature", "laplace" or "exact".
    optimiser
        A record of the search: `converged`, `iterations`, `evaluations`, `step`, `nodes` and
        `quadrature_error`.
    formula, family, link, method, n_rows
        What was fitted.

    Examples
    --------
    >>> from glmmcore.examples import simulated_fit
    >>> fit = simulated_fit()
    >>> fit.converged, fit.n_rows
    (True, 16)
    """

    def __init__(self, model: FittedModel) -> None:
        """A fit is made by `glmmcore.fit` or `glmmcore.load`, and not by calling this."""
        fitted = model.estimate
        self._model = model
        self.formula = model.terms.formula.text
        self.family = fitted.design.family.name
        self.link = fitted.design.family.link.name
        self.method = fitted.settings.method
        self.n_rows = len(model.frame)
        self.dispersion = fitted.dispersion
        self.converged = fitted.converged
        self.singular = fitted.is_singular
        self.separated = separated_terms(fitted)
        self.aliased = aliased_terms(fitted)
        self.optimiser = fitted.optimum.record if fitted.optimum else _NOTHING_TO_OPTIMISE
        if fitted.family.is_linear or not self.optimiser.nodes:
            self.integration = "exact"
        elif fitted.is_laplace:
            self.integration = "laplace"
        else:
            self.integration = "quadrature"

    # Estimates

    @property
    def coef(self) -> pd.Series:
        """The estimates of the fixed coefficients, by name."""
        names = self._model.terms.names
        estimates = resampling.parameter_values(self._model.estimate)
        return pd.Series(estimates[: len(names)], index=list(names))

    @property
    def variance(self) -> pd.Series:
        """The variances of the random effects, named "donor" for an intercept, and "donor: x" for a slope."""
        return pd.Series(self._model.estimate.variances, index=self._model.variance_names, copy=True)

    @property
    def random_covariance(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each grouping factor's effects, as lme4's `VarCorr` gives it."""
        covariances = {}
        for term, root in zip(self._model.estimate.design.random, self._model.estimate.roots, strict=True):
            names = [effect.name for effect in term.effects]
            covariances[term.name] = pd.DataFrame(root @ root.T, index=names, columns=names)
        return covariances

    @property
    def n_clusters(self) -> pd.Series:
        """The number of clusters of each grouping factor."""
        counts = [len(term.labels) for term in self._model.estimate.design.random]
        return pd.Series(counts, index=self._model.group_names)

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, whatever the method."""
        return self._model.estimate.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik`."""
        return 2 * self._model.estimate.free_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from `loglik` and the number of rows."""
        return math.log(self.n_rows) * self._model.estimate.free_parameters - 2 * self.loglik

    def variance_shares(self) -> pd.Series:
        """The shares of the variance on the scale of the link, as Nakagawa and Schielzeth define them.

        The share "fixed" is the marginal R², and 1 − "residual" is the conditional R². A grouping factor's
        share is its intraclass correlation. Divide that by 1 − "fixed" for the adjusted correlation.

        Returns
        -------
        pandas.Series
            "fixed", each grouping factor and "residual". They add up to 1.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.variance_shares().index.tolist()
        ['fixed', 'donor', 'residual']
        """
        variances = shares.variance_parts(self._model.estimate)
        groups = self._model.group_names
        # A grouping factor that is called "fixed" or "residual" keeps that name.
        fixed = "fixed (model)" if "fixed" in groups else "fixed"
        residual = "residual (model)" if "residual" in groups else "residual"
        return pd.Series(variances / variances.sum(), index=[fixed, *groups, residual])

    # Standard errors and intervals

    def summary(self, se: str = "calibrated", level: float = 0.95) -> Summary:
        """The model, its `table` and its warnings, for reading.

        Parameters
        ----------
        se
            "calibrated" (the default); "robust", the CR2 sandwich by outermost cluster; "hessian"; or one
            of the paper's: "normal", "empirical" or "corrected".
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        str
            It shows as text at a prompt, and as a table in a notebook.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.summary().splitlines()[0]
        'Binomial mixed model (logit link), by REML'
        """
        table = self.table(se, level)
        integration = {
            "quadrature": f"; quadrature nodes: {self.optimiser.nodes}",
            "laplace": "; Laplace's approximation",
            "exact": "",
        }[self.integration]
        clusters = ", ".join(f"{count:,} {name}" for name, count in self.n_clusters.items())
        kind = "mixed model" if clusters else "model"
        heading = [
            f"{self.family.capitalize()} {kind} ({self.link} link), by {self.method.upper()}",
            self.formula,
            f"{self.n_rows:,} rows; clusters: {clusters or 'none'}{integration}",
            f"Log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"Standard errors: {se}; {100 * level:g}% intervals",
        ]
        return Summary.from_parts(heading, table, summary_notes(self._model))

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
            Whether to include the variances, correlations and dispersion, whose intervals can take long to
            profile.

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
        rows = self._model.inference.table(se, level, variances)
        index = _cached_index(*self._model.names[: len(rows)])
        columns = _cached_index(*COLUMNS)
        # Each table gets its own view, so that naming its axes leaves the cached index alone.
        return pd.DataFrame(rows, index=index.view(), columns=columns.view(), copy=False)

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
            Its rows and columns are the rows of `table`. A separated or aliased coefficient has an infinite
            variance, and covariances of 0.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.vcov("hessian").shape
        (4, 4)
        """
        covariance = self._model.inference.covariance(se).copy()
        names = self._model.names
        inestimable = [names.index(name) for name in self.separated + self.aliased]
        covariance[inestimable] = covariance[:, inestimable] = 0.0
        covariance[inestimable, inestimable] = math.inf
        return pd.DataFrame((covariance + covariance.T) / 2, index=names, columns=names)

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
            A row for each contrast, with the columns of `table`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.contrast({"a decade": {"age": 10}}).index.tolist()
        ['a decade']
        """
        labels, matrix = contrast_matrix(contrasts, self._model.terms.names)
        rows = self._model.inference.contrast_rows(matrix, se, level, self._model.inference.covariance(se))
        return pd.DataFrame(rows, index=labels, columns=COLUMNS, dtype=float)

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
            A dispersion always has that cutoff.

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
        return significance.profile_table(self._model, terms, level, calibrated)

    def bootstrap(self, replicates: int = 1000, seed: int = 0, level: float = 0.95) -> resampling.Bootstrap:
        """The parametric bootstrap: refit the model to responses that are simulated from this fit.

        Parameters
        ----------
        replicates
            The number of refits.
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
        return resampling.bootstrap(self._model.estimate, replicates, seed, level)

    # Tests

    def anova(self, se: str = "calibrated") -> pd.DataFrame:
        """A Wald test of each term, averaged over the interactions that hold it (type III).

        As in `means`, the levels of the other factors count equally, and other numbers are at their means.

        Parameters
        ----------
        se
            As in `table`.

        Returns
        -------
        pandas.DataFrame
            A row for each term but the intercept, with `statistic`, `df`, `df_denominator` and `p_value`.
            `statistic` is on the chi-square scale, so F is `statistic` over `df`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.anova().index.tolist()
        ['group', 'age']
        """
        return means.anova_table(self._model, se)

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
        return significance.wald_test(self._model, terms, se, averaged)

    def likelihood_test(self, terms: Names, calibrated: bool = True) -> TestResult:
        """The likelihood-ratio test, by ML refits, that some terms are all zero. They may be separated.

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
            indices = self._model.indices_to_test(terms)
            return hypotheses.coefficients_test(self._model.estimate, indices, calibrated)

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
        return significance.variance_test(self._model, group)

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
            `ratio` is Pearson's statistic over its mean in the refits, and `p_value` is (k + 1)/(n + 1),
            where k of the n refits have a statistic at least as large.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.overdispersion(replicates=50).p_value > 0.05
        True
        """
        return resampling.overdispersion(self._model.estimate, replicates, seed)

    # Means, predictions and single clusters

    def means(
        self,
        factor: Names,
        scale: str = "link",
        se: str = "calibrated",
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The estimated marginal mean of each level, for a cluster whose effects are 0, as in emmeans.

        The levels of the other factors count equally, and other numbers are at their means.

        Parameters
        ----------
        factor
            A column of the fixed terms, or several for their combinations.
        scale
            "link", or "response" to transform the estimate, its standard error and its limits.
        se, level
            As in `table`.
        at
            The values to use for some columns, as in ``{"age": 60}`` or ``{"dose": [0, 5, 10]}``.

        Returns
        -------
        pandas.DataFrame
            A row for each level, with `estimate`, `se`, `df`, `lower` and `upper`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.means("group", scale="response").index.tolist()
        ['control', 'treated']
        """
        return means.marginal_means(self._model, factor, scale, se, level, at)

    def pairs(
        self,
        factor: Names,
        se: str = "calibrated",
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
        by: Names = (),
    ) -> pd.DataFrame:
        """The difference of every two `means`, the later level less the earlier, on the scale of the link.

        Parameters
        ----------
        factor, se, level, at
            As in `means`.
        by
            Columns within each of whose levels the pairs are taken.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, with the columns of `table`. `p_adjusted` allows for the number of pairs
            by Tukey's method, within each level of `by`. The intervals are not adjusted.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.pairs("group").index.tolist()
        ['treated - control']
        """
        return means.pairwise_differences(self._model, factor, se, level, at, by)

    def predict(
        self,
        new_data: pd.DataFrame | None = None,
        effects: Names = "known",
        scale: str = "response",
        interval: bool = False,
        se: str = "calibrated",
        level: float = 0.95,
    ) -> pd.Series | pd.DataFrame:
        """The expected response. For the binomial family, that is a probability.

        Parameters
        ----------
        new_data
            Rows with the columns that the formula uses. By default, the fitted rows.
        effects
            "known" for the fitted clusters, "new" for a cluster whose effect is 0, or "average" for the
            mean over clusters. Or a list of grouping factors: these have their fitted effects, and the
            others' are 0.
        scale
            "response" or "link".
        interval
            Whether to give each expected response's standard error and confidence interval. For a known
            cluster these include the uncertainty of its effects. They do not say where a single new response
            will fall.
        se, level
            As in `table`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of the rows. With `interval`, it has `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> new = {"group": ["control", "treated"], "age": [50, 50]}
        >>> fit.predict(new, effects="average").is_monotonic_increasing
        True
        """
        return predictions.predict(self._model, new_data, effects, scale, interval, se, level)

    def simulate(self, replicates: int = 1, seed: int | None = None, effects: str = "new") -> pd.DataFrame:
        """Draw responses from the fit: successes for `cbind`, and proportions if the response was one.

        Parameters
        ----------
        replicates
            The number of responses to draw for each row.
        seed
            Seeds the random draws.
        effects
            "new" draws fresh effects for the clusters, and "known" keeps the fitted ones.

        Returns
        -------
        pandas.DataFrame
            Rows by replicates.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.simulate(5, seed=1).shape
        (16, 5)
        """
        return predictions.simulate(self._model, replicates, seed, effects)

    def residuals(self, kind: str = "pearson", seed: int | None = 0) -> pd.Series:
        """The residual of each fitted row, given the conditional modes of the random effects.

        Parameters
        ----------
        kind
            "pearson", or "quantile" for randomised quantile residuals, which are normal under the model.
        seed
            Seeds the randomisation of "quantile".

        Returns
        -------
        pandas.Series
            With the index of the fitted rows.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.residuals("quantile").size
        16
        """
        return predictions.residuals(self._model, kind, seed)

    def cluster_effects(self, group: str | None = None) -> pd.DataFrame:
        """Each cluster's random effect, given the data.

        Parameters
        ----------
        group
            The name of a grouping factor. By default, the outermost.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster, with its conditional mode `effect` and its conditional `variance`.
            A slope has the columns `effect: x` and `variance: x`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.cluster_effects().shape
        (16, 2)
        """
        return predictions.effect_table(self._model, group)

    def influence(self, by: str = "cluster") -> pd.DataFrame:
        """The influence functions of Gao, Mo and Lyu, for a model with one random intercept.

        Parameters
        ----------
        by
            "cluster" gives a row for each cluster, and covers every parameter. "row" gives a row for each row
            of the data, and covers the coefficients of within-cluster covariates and any dispersion.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter. In the theory, a column's mean approximates the error of that
            parameter's estimate.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.influence().shape
        (16, 4)
        """
        return predictions.influence(self._model, by)

    def deletion_effects(self, group: str | None = None) -> pd.DataFrame:
        """The approximate change in each coefficient if each cluster were left out.

        Parameters
        ----------
        group
            The name of a grouping factor. By default, the outermost.

        Returns
        -------
        pandas.DataFrame
            Clusters by coefficients, from one Newton step with the variances held.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.deletion_effects().shape
        (16, 3)
        """
        model = self._model
        position = model.group_position(group)
        changes = resampling.deletion_effects(model.estimate, position)
        clusters = model.estimate.design.random[position].labels
        return pd.DataFrame(changes, index=clusters, columns=list(model.terms.names))

    # Saving and showing

    def save(self, path: str | Path) -> None:
        """Write the fit as JSON, for `glmmcore.load`. The file holds the rows that were fitted.

        Parameters
        ----------
        path
            The file to write. It appears only when it is whole, and replaces nothing but a saved fit.

        Returns
        -------
        None

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "fit.json"))
        """
        storage.write(path, self._model)

    def __reduce__(self) -> tuple[Any, ...]:
        """The call that fits this model again, which is how a fit is copied or pickled.

        Its likelihood holds addresses in memory, so it cannot itself be sent to another process.
        """
        model = self._model
        return fit_frame, (
            self.formula,
            model.frame,
            self.family,
            model.estimate.settings,
            self.link,
            model.weights_column,
        )

    def __repr__(self) -> str:
        return f"<glmmcore.Fit {self.formula!r}, family={self.family!r}, method={self.method!r}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def fit_frame(
    formula: str,
    frame: Frame,
    family: str,
    settings: Settings,
    link: str | None = None,
    weights: str | None = None,
) -> Fit:
    """The fit to a frame that has already been read and checked. `weights` names one of its columns.

    Pickled fits call this, so its arguments must keep their order and meaning.
    """
    design, terms, fitted_rows = build_design(parse(formula), frame, family_named(family, link), weights)
    return Fit(FittedModel(estimate(design, settings), terms, fitted_rows, weights))


def model_of(fit: Fit) -> FittedModel:
    """The model behind a `Fit`. The rest of the package gets at it only through this."""
    return fit._model  # noqa: SLF001


@functools.lru_cache
def _cached_index(*names: str) -> pd.Index:
    """An index of these names. pandas takes longer to make one than a small model takes to fit."""
    return pd.Index(names)
