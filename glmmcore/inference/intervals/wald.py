"""Standard errors, intervals and p-values for each choice of `se`, as plain arrays.

`Inference` chooses among the classes of `covariance/` for one fit. The functions before it name the
parameters, and give Wald's intervals and p-values.
"""

import functools
import math

import numpy as np
from scipy import special

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.inference.covariance import asymptotic
from glmmcore.inference.covariance.asymptotic import Asymptotics, require_papers_model
from glmmcore.inference.covariance.calibrated import Calibration
from glmmcore.inference.covariance.hessian import hessian_covariance
from glmmcore.inference.covariance.robust import ZERO_SANDWICH_SHARE, Sandwich, sandwich_of
from glmmcore.inference.intervals.profile import normal_quantile
from glmmcore.inference.intervals.variances import VarianceIntervals
from glmmcore.inference.selection import check_choice, require_clusters
from glmmcore.numerics.linalg import identity, variances_of
from glmmcore.progress import progress

CONFIDENCE = 0.95  # the level of the intervals in an analysis and in the simulation study
SMALL_SAMPLE_SE_TYPES = ("calibrated", "robust")  # they use Student's t, and the others the normal
SE_TYPES = (*SMALL_SAMPLE_SE_TYPES, "hessian", *asymptotic.PAPER_SE_TYPES)
COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value")  # of a table of estimates
LARGEST_EXPONENT = 700  # exp overflows a little beyond this


def check_level(level: float) -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise GLMMError(f"level={level!r} must be between 0 and 1, as in 0.95.")


def parameter_names(fitted: Estimate) -> list[str]:
    """The names of the coefficients, of each variance and correlation, and of any dispersion.

    If a covariate is called "dispersion", say, it keeps that name, and the model's parameter gets a suffix.
    """
    design = fitted.design
    scale_names = []
    for position, effects in design.variance_components:
        term = design.random[position]
        if len(effects) == 1:
            scale_names.append(f"var({term.variance_names[effects[0]]})")
        else:
            pair = ", ".join(term.effects[effect].name for effect in effects)
            scale_names.append(f"cor({term.name}: {pair})")
    if design.family.has_dispersion:
        scale_names.append("dispersion")

    names = list(design.names)
    for name in scale_names:
        while name in names:
            name += " (model)"
        names.append(name)
    return names


def wald_row(estimate: float, variance: float, df: float, level: float) -> tuple[float, ...]:
    """The `COLUMNS` of one estimate: its Wald interval, and the two-sided test that it is zero."""
    if df == 0:  # separation or aliasing leaves the estimate, or its standard error, unknown
        return estimate, math.inf, df, -math.inf, math.inf, math.nan
    if variance == 0:  # nothing in it is estimated, as at the origin of a model with no intercept
        return estimate, 0.0, df, estimate, estimate, math.nan
    standard_error = math.sqrt(variance)
    statistic = abs(estimate) / standard_error
    if math.isinf(df):
        half_width = normal_quantile(level) * standard_error
        p_value = math.erfc(statistic / math.sqrt(2))
    else:
        half_width = -special.stdtrit(df, (1 - level) / 2) * standard_error
        p_value = 2 * special.stdtr(df, -statistic)
    return estimate, standard_error, df, estimate - half_width, estimate + half_width, p_value


def wald_columns(
    values: np.ndarray, variances: np.ndarray, df: np.ndarray, level: np.ndarray | float
) -> dict[str, np.ndarray]:
    """The `COLUMNS` of whole arrays of estimates, by name, as `wald_row` gives them for one.

    The p-value is NaN where the variance is 0 or NaN.
    """
    standard_errors = np.sqrt(variances)
    with np.errstate(all="ignore"):
        half_widths = -special.stdtrit(df, (1 - level) / 2) * standard_errors
        p_values = 2 * special.stdtr(df, -np.abs(values) / standard_errors)
        p_values = np.where(standard_errors > 0, p_values, np.nan)
    columns = (values, standard_errors, df, values - half_widths, values + half_widths, p_values)
    return dict(zip(COLUMNS, columns, strict=True))


def _log_scale_interval(estimate: float, variance: float, level: float) -> tuple[float, float]:
    """Wald's interval for a positive parameter, made on the log scale."""
    half_width = normal_quantile(level) * math.sqrt(variance) / estimate
    if half_width > LARGEST_EXPONENT:
        return 0.0, math.inf
    return estimate * math.exp(-half_width), estimate * math.exp(half_width)


def _fisher_z_interval(correlation: float, variance: float, level: float) -> tuple[float, float]:
    """Wald's interval for a correlation, made on the scale of Fisher's z."""
    z = math.atanh(correlation)
    half_width = normal_quantile(level) * math.sqrt(variance) / (1 - correlation**2)
    return math.tanh(z - half_width), math.tanh(z + half_width)


class Inference:
    """The covariances, degrees of freedom and intervals of one fit. Each is worked out when first needed.

    The argument `se` is always one of `SE_TYPES`, and a contrast is a row of weights on the coefficients.
    """

    def __init__(self, fitted: Estimate, position: int = 0) -> None:
        """The clusters of the random term at `position` are the study's independent units."""
        self.fitted = fitted
        self._position = position

    @functools.cached_property
    def variance_intervals(self) -> VarianceIntervals:
        """The profile-likelihood intervals of the variances, by ML for an ML fit and otherwise by "reml".

        A fit by "reml-exact" or "reml-joint" is refitted by "reml" for this.
        """
        settings = self.fitted.settings
        method = "ml" if settings.method == "ml" else "reml"
        return VarianceIntervals(self.fitted.refitted(method, settings.nodes))

    @functools.cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.fitted, self._position)

    @functools.cached_property
    def asymptotics(self) -> Asymptotics:
        return Asymptotics(self.fitted)

    @functools.cached_property
    def sandwich(self) -> Sandwich:
        """The CR2 sandwich, which gets Kenward and Roger's term only where factors cross."""
        inflation = self.calibration.kenward_roger_term if self.calibration.is_crossed else 0.0
        return sandwich_of(self.fitted, self._position, inflation)

    def covariance(self, se: str) -> np.ndarray:
        """The covariance of all the parameters, in the order of `parameter_names`.

        Under separation, the coefficients' block is that of `Estimate.finite_coefficients`.
        """
        check_choice("se", se, SE_TYPES)
        with progress("Finding standard errors"):
            if se == "calibrated":
                return self.calibration.covariance
            if se == "robust":
                return self._robust_covariance()
            if se == "hessian":
                return self._hessian_covariance
            return self._asymptotic_covariance(se)

    @functools.cached_property
    def _hessian_covariance(self) -> np.ndarray:
        return hessian_covariance(self.fitted)

    def _robust_covariance(self) -> np.ndarray:
        """The calibrated covariance, with the sandwich in place of the coefficients' block."""
        require_clusters(self.fitted, "se='robust'")
        covariance = self.calibration.covariance.copy()
        if not self.fitted.full:
            return covariance
        names = self.fitted.design.names
        count = len(names)
        covariance[:count, :count] = self.sandwich.covariance
        from_one_cluster = [
            repr(names[index])
            for index in np.flatnonzero(self.sandwich.rests_on_one_cluster(identity(count)))
        ]
        if from_one_cluster:
            warn(
                f"One cluster alone determines part of {', '.join(from_one_cluster)}, as in a group of one "
                "cluster. se='robust' cannot estimate that cluster's variance, and takes it from the model.",
                InferenceWarning,
                "lone-cluster",
            )
        return covariance

    def _asymptotic_covariance(self, se: str) -> np.ndarray:
        """One of the three covariances of `asymptotic.py`, with a warning for each way it can fail.

        They are undefined if the variance between clusters is zero, so the Hessian's covariance is then
        returned.
        """
        require_papers_model(self.fitted, f"se={se!r}", "Use se='calibrated', 'robust' or 'hessian'.")
        if not self.fitted.variances[0] > 0:
            warn(
                f"se={se!r} is undefined where the variance between clusters is zero, so these are "
                "se='hessian'.",
                InferenceWarning,
                "zero-variance",
            )
            return self._hessian_covariance
        covariance = self.asymptotics.covariance(se)
        for index in np.flatnonzero(np.isnan(covariance.diagonal())):
            name = parameter_names(self.fitted)[index]
            message = (
                f"se={se!r} is undefined for {name}: its estimated variance is negative. Use se='calibrated'."
            )
            warn(message, InferenceWarning, "negative-variance")
        if self.asymptotics.understates_intercept:
            warn(
                f"se={se!r} understates the Intercept's error, because a within-cluster covariate is far "
                "from zero on average. Centre that covariate, or use se='calibrated'.",
                InferenceWarning,
                "uncentred-within",
            )
        return covariance

    def df(self, contrasts: np.ndarray, se: str) -> np.ndarray:
        """The degrees of freedom of each contrast.

        They are infinite unless `se` is "calibrated" or "robust", and 0 if separation leaves the variances
        unknown. Where the residuals say nothing about a contrast's variance, "robust" takes the calibrated
        ones.
        """
        if not self.fitted.full:
            return np.zeros(len(contrasts))
        if se == "calibrated":
            return self.calibration.df(contrasts)
        if se != "robust":
            return np.full(len(contrasts), math.inf)
        df = self.sandwich.df(contrasts)
        is_from_model = np.isnan(df)  # no residual shows any of its variance
        if is_from_model.any():
            return np.where(is_from_model, self.calibration.df(contrasts), df)
        return df

    def variances_and_df(
        self, contrasts: np.ndarray, se: str, covariance: np.ndarray, is_inestimable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the degrees of freedom of each contrast, where `covariance` is that of `se`.

        `is_inestimable` marks the contrasts that have no finite estimate. They get 0 degrees of freedom.
        A robust variance of zero is replaced by the calibrated one, with a warning.
        """
        variances = variances_of(contrasts, covariance)
        if se == "robust":
            model_variances = variances_of(contrasts, self.calibration.covariance)
            is_zero = (variances < ZERO_SANDWICH_SHARE * model_variances) & ~is_inestimable
            if is_zero.any():
                warn(
                    "Clusters agree exactly, so se='robust' would be zero. The model's standard error is "
                    "used in its place.",
                    InferenceWarning,
                    "no-spread",
                )
                variances = np.where(is_zero, model_variances, variances)
        return variances, np.where(is_inestimable, 0.0, self.df(contrasts, se))

    def contrast_rows(
        self, contrasts: np.ndarray, se: str, level: float, covariance: np.ndarray
    ) -> list[tuple[float, ...]]:
        """A row of `COLUMNS` for each contrast, where `covariance` is that of `se`."""
        check_level(level)
        estimates, is_inestimable = self.fitted.combinations(contrasts)
        variances, dfs = self.variances_and_df(contrasts, se, covariance, is_inestimable)
        rows = zip(estimates.tolist(), variances.tolist(), dfs.tolist(), strict=True)
        return [wald_row(estimate, variance, df, level) for estimate, variance, df in rows]

    def table(self, se: str, level: float, variances: bool = True) -> np.ndarray:
        """Parameter × `COLUMNS`. Without `variances`, it has the coefficients alone."""
        design = self.fitted.design
        count = len(design.names)
        covariance = self.covariance(se)
        rows = self.contrast_rows(identity(count), se, level, covariance)
        if variances:
            is_calibrated = se in SMALL_SAMPLE_SE_TYPES  # "robust" is for the coefficients alone
            sampling_variances = covariance.diagonal()[count:].tolist()
            with progress("Profiling variances", len(sampling_variances)) as advance:
                for index, variance in enumerate(sampling_variances):
                    if index < len(design.variance_components):
                        interval = self._component_interval(index, variance, is_calibrated, level)
                    else:
                        interval = self._dispersion_interval(variance, is_calibrated, level)
                    estimate, df, lower, upper = interval
                    rows.append((estimate, math.sqrt(variance), df, lower, upper, math.nan))
                    advance()
        return np.array(rows).reshape(-1, len(COLUMNS))

    def _component_interval(
        self, index: int, variance: float, is_calibrated: bool, level: float
    ) -> tuple[float, float, float, float]:
        """The estimate, degrees of freedom and limits of one variance or correlation of the random effects.

        `index` is its position in `Design.variance_components`, and `variance` is its squared standard error.
        """
        fitted = self.fitted
        position, effects = fitted.design.variance_components[index]
        is_correlation = len(effects) == 2
        estimate = [*fitted.variances.tolist(), *fitted.correlations][index]
        if is_calibrated:
            df, lower, upper = self.calibration.component_interval(position, effects, level)
            if estimate == 0 and not is_correlation:  # the REML fit behind the interval may differ
                lower = 0.0
            return estimate, df, lower, upper
        if is_correlation and abs(estimate) < 1:
            lower, upper = _fisher_z_interval(estimate, variance, level)
        elif not is_correlation and estimate != 0:
            lower, upper = _log_scale_interval(estimate, variance, level)
        else:  # it is on its boundary, which neither of those scales can reach
            cutoff = normal_quantile(level) ** 2
            lower, upper = self.variance_intervals.of_component(position, effects, cutoff, cutoff)
        return estimate, math.inf, lower, upper

    def _dispersion_interval(
        self, variance: float, is_calibrated: bool, level: float
    ) -> tuple[float, float, float, float]:
        """The dispersion's estimate, degrees of freedom and limits, from the square of its standard error."""
        estimate = self.fitted.dispersion
        largest, _ = self.fitted.design.family.dispersion_from(math.inf)
        df = math.inf
        if is_calibrated:
            df, lower, upper = self.calibration.dispersion_interval(level)
        elif estimate == 0:
            lower, upper = self.variance_intervals.of_dispersion(normal_quantile(level) ** 2)
        else:
            lower, upper = _log_scale_interval(estimate, variance, level)
        return estimate, df, lower if estimate else 0.0, min(upper, largest)
