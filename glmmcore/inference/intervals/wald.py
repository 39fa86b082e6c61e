"""Standard errors, intervals and p-values of each kind, as plain arrays."""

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
from glmmcore.inference.covariance.robust import NO_SPREAD, Sandwich, sandwich_of
from glmmcore.inference.intervals.profile import normal_quantile
from glmmcore.inference.intervals.variances import SpreadLimits
from glmmcore.inference.selection import check_choice, require_clusters
from glmmcore.numerics.linalg import identity, variances_of
from glmmcore.progress import progress

CONFIDENCE = 0.95  # of the intervals in an analysis and in the simulation study
KINDS = ("calibrated", "robust", "hessian", *asymptotic.KINDS)
COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value")


def check_level(level: float) -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise GLMMError(f"level={level!r} must be between 0 and 1, as in 0.95.")


def parameter_names(fitted: Estimate) -> list[str]:
    """The coefficients, each variance and correlation, and any dispersion. A covariate keeps a name that it
    shares."""
    design, names, spreads = fitted.design, list(fitted.design.names), []
    for position, effects in design.spreads:
        term = design.random[position]
        pair = ", ".join(term.effects[each].name for each in effects)
        spreads.append(
            f"cor({term.name}: {pair})" if effects[1:] else f"var({term.variance_names[effects[0]]})"
        )
    for name in spreads + ["dispersion"] * design.family.has_dispersion:
        while name in names:
            name += " (model)"
        names.append(name)
    return names


def wald(value: float, variance: float, df: float, level: float) -> tuple[float, ...]:
    if df == 0:
        return value, math.inf, df, -math.inf, math.inf, math.nan
    if variance == 0:  # nothing in it is estimated, as at the origin of a model with no intercept
        return value, 0.0, df, value, value, math.nan
    error, tail = math.sqrt(variance), (1 - level) / 2
    if math.isinf(df):
        reach, p_value = normal_quantile(level) * error, math.erfc(abs(value) / error / math.sqrt(2))
    else:
        reach, p_value = -special.stdtrit(df, tail) * error, 2 * special.stdtr(df, -abs(value) / error)
    return value, error, df, value - reach, value + reach, p_value


def wald_columns(
    values: np.ndarray, variances: np.ndarray, df: np.ndarray, level: np.ndarray | float
) -> dict[str, np.ndarray]:
    """`wald` for whole arrays, in which what has no error is NaN."""
    errors = np.sqrt(variances)
    with np.errstate(all="ignore"):
        reaches = -special.stdtrit(df, (1 - level) / 2) * errors
        p_values = np.where(errors > 0, 2 * special.stdtr(df, -np.abs(values) / errors), np.nan)
    return dict(zip(COLUMNS, (values, errors, df, values - reaches, values + reaches, p_values), strict=True))


def log_wald(value: float, variance: float, level: float) -> tuple[float, float]:
    reach = normal_quantile(level) * math.sqrt(variance) / value
    return (0.0, math.inf) if reach > 700 else (value * math.exp(-reach), value * math.exp(reach))


def fisher_wald(correlation: float, variance: float, level: float) -> tuple[float, float]:
    reach = normal_quantile(level) * math.sqrt(variance) / (1 - correlation**2)
    return math.tanh(math.atanh(correlation) - reach), math.tanh(math.atanh(correlation) + reach)


class Inference:
    def __init__(self, fitted: Estimate, position: int = 0) -> None:
        """The clusters of the random term at that position are the study's independent units."""
        self.fitted, self._position = fitted, position

    @functools.cached_property
    def limits(self) -> SpreadLimits:
        """By the fit's own criterion, for which the leading form stands in for the other two REMLs."""
        settings = self.fitted.settings
        return SpreadLimits(self.fitted.by("ml" if settings.method == "ml" else "reml", settings.nodes))

    @functools.cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.fitted, self._position)

    @functools.cached_property
    def asymptotics(self) -> Asymptotics:
        return Asymptotics(self.fitted)

    @functools.cached_property
    def sandwich(self) -> Sandwich:
        inflation = self.calibration.inflation if self.calibration.is_crossed else 0.0
        return sandwich_of(self.fitted, self._position, inflation)

    def covariance(self, se: str) -> np.ndarray:
        """Of the finite part of the estimates."""
        check_choice("se", se, KINDS)
        with progress("Finding standard errors"):
            return self._covariance(se)

    def _covariance(self, se: str) -> np.ndarray:
        if se == "calibrated":
            return self.calibration.covariance
        if se == "robust":
            require_clusters(self.fitted, "se='robust'")
            return self._robust_covariance()
        if se != "hessian":
            require_papers_model(self.fitted, f"se={se!r}", "Use se='calibrated', 'robust' or 'hessian'.")
            if self.fitted.variances[0] > 0:
                return self._asymptotic_covariance(se)
            message = (
                f"se={se!r} is undefined where the variance between clusters is zero, so these are "
                "se='hessian'."
            )
            warn(message, InferenceWarning, "zero-variance")
        return self._hessian_covariance

    @functools.cached_property
    def _hessian_covariance(self) -> np.ndarray:
        return hessian_covariance(self.fitted)

    def _robust_covariance(self) -> np.ndarray:
        """The sandwich is of the coefficients. A variance keeps its calibrated error."""
        covariance, names = self.calibration.covariance.copy(), self.fitted.design.names
        if self.fitted.full:
            covariance[: len(names), : len(names)] = self.sandwich.covariance
            if lone := [
                repr(names[index]) for index in self.sandwich.is_lone(identity(len(names))).nonzero()[0]
            ]:
                warn(
                    f"One cluster alone fixes part of {', '.join(lone)}, as a group of one does. se='robust' "
                    "cannot see that cluster's spread, and takes it from the model.",
                    InferenceWarning,
                    "lone-cluster",
                )
        return covariance

    def df(self, contrasts: np.ndarray, se: str) -> np.ndarray:
        if not self.fitted.full or se not in ("calibrated", "robust"):
            return np.full(len(contrasts), math.inf if self.fitted.full else 0.0)
        if se == "calibrated":
            return self.calibration.df(contrasts)
        df = self.sandwich.df(contrasts)
        return np.where(np.isnan(df), self.calibration.df(contrasts), df) if np.isnan(df).any() else df

    def _asymptotic_covariance(self, se: str) -> np.ndarray:
        covariance = self.asymptotics.covariance(se)
        for index in np.isnan(covariance.diagonal()).nonzero()[0]:
            name = parameter_names(self.fitted)[index]
            message = (
                f"se={se!r} is undefined for {name}: its estimated variance is negative. Use se='calibrated'."
            )
            warn(message, InferenceWarning, "negative-variance")
        if self.asymptotics.neglects_within:
            warn(
                f"se={se!r} understates the Intercept's error, because a within-cluster covariate is far "
                "from zero on average. Centre that covariate, or use se='calibrated'.",
                InferenceWarning,
                "uncentred-within",
            )
        return covariance

    def errors(
        self, contrasts: np.ndarray, se: str, covariance: np.ndarray, is_lost: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Variances and degrees of freedom. A combination that has no finite estimate has 0 of those."""
        variances = variances_of(contrasts, covariance)
        if se == "robust":
            model = variances_of(contrasts, self.calibration.covariance)
            if (is_nil := (variances < NO_SPREAD * model) & ~is_lost).any():
                message = (
                    "Clusters agree exactly, so se='robust' would be zero. There it is the model's error."
                )
                warn(message, InferenceWarning, "no-spread")
                variances = np.where(is_nil, model, variances)
        return variances, np.where(is_lost, 0.0, self.df(contrasts, se))

    def contrasts(
        self, contrasts: np.ndarray, se: str, level: float, covariance: np.ndarray
    ) -> list[tuple[float, ...]]:
        check_level(level)
        values, is_lost = self.fitted.combinations(contrasts)
        parts = (values, *self.errors(contrasts, se, covariance, is_lost))
        return [wald(value, variance, df, level) for value, variance, df in np.transpose(parts).tolist()]

    def table(self, se: str, level: float, variances: bool = True) -> np.ndarray:
        """A row for each parameter, or each coefficient, in the order of `COLUMNS`."""
        fitted, covariance = self.fitted, self.covariance(se)
        count = len(fitted.design.names)
        rows = self.contrasts(identity(count), se, level, covariance)
        if variances:
            of_scales, is_calibrated = covariance.diagonal()[count:].tolist(), se in ("calibrated", "robust")
            with progress("Profiling variances", len(of_scales)) as advance:
                for index, variance in enumerate(of_scales):
                    if index < len(fitted.design.spreads):
                        value, *interval = self._spread(index, variance, is_calibrated, level)
                    else:
                        value, *interval = self._dispersion(variance, is_calibrated, level)
                    rows.append((value, math.sqrt(variance), *interval, math.nan))
                    advance()
        return np.array(rows).reshape(-1, len(COLUMNS))

    def _spread(self, index: int, variance: float, is_calibrated: bool, level: float) -> tuple[float, ...]:
        """A variance's or a correlation's estimate, degrees of freedom and limits."""
        fitted, cutoff = self.fitted, normal_quantile(level) ** 2
        position, effects = fitted.design.spreads[index]
        value = [*fitted.variances.tolist(), *fitted.correlations][index]
        if is_calibrated:
            df, lower, upper = self.calibration.spread_interval(position, effects, level)
            return value, df, lower if value or effects[1:] else 0.0, upper
        if effects[1:] and abs(value) < 1:
            return value, math.inf, *fisher_wald(value, variance, level)
        if effects[1:] or value == 0:  # those scales cannot reach the boundary
            return value, math.inf, *self.limits.of(position, effects, cutoff, cutoff)
        return value, math.inf, *log_wald(value, variance, level)

    def _dispersion(self, variance: float, is_calibrated: bool, level: float) -> tuple[float, ...]:
        value, most = self.fitted.dispersion, self.fitted.design.family.dispersion_from(math.inf)[0]
        if is_calibrated:
            df, lower, upper = self.calibration.dispersion_interval(level)
        elif value == 0:
            df, lower, upper = math.inf, *self.limits.of_dispersion(normal_quantile(level) ** 2)
        else:
            df, lower, upper = math.inf, *log_wald(value, variance, level)
        return value, df, lower if value else 0.0, min(upper, most)
