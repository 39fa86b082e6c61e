"""Wald tests and likelihood-ratio tests, of coefficients, of variances and of one fit against another."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.separation import find_aliases
from glmmcore.estimation.strata import find_strata
from glmmcore.formula.design import Design
from glmmcore.formula.random import RandomTerm
from glmmcore.inference.covariance.robust import ZERO_SANDWICH_SHARE
from glmmcore.inference.intervals.coefficients import coefficient_limits
from glmmcore.inference.intervals.profile import normal_quantile
from glmmcore.inference.intervals.wald import LARGEST_EXPONENT, Inference
from glmmcore.inference.refits import FailedFit, convergence_failure, likelihood_ratio, refit
from glmmcore.integration.problem import arrange
from glmmcore.numerics.aliases import dependencies
from glmmcore.numerics.linalg import r_factor

_NOTHING_TO_TEST = "Aliased columns leave nothing in these terms that the data could test."


class TestResult(NamedTuple):
    """The result of a test.

    `statistic` is on the chi-square scale, with `df` degrees of freedom. The p-value comes from an F
    distribution if `df_denominator` is finite. Otherwise it comes from a chi-square, or for a variance from a
    mixture of two.
    """

    statistic: float
    df: int
    df_denominator: float
    p_value: float


def _p_value(statistic: float, df: int, df_denominator: float) -> float:
    """The upper tail of F(df, df_denominator) at statistic/df.

    If `df_denominator` is infinite, that equals the upper tail of the chi-square at `statistic`.
    """
    if math.isinf(df_denominator):
        return float(special.chdtrc(df, statistic))
    return float(special.fdtrc(df, df_denominator, statistic / df))


# Wald tests


def wald_test(inference: Inference, contrasts: np.ndarray, se: str) -> TestResult:
    """The Wald test that these contrasts (rows of weights on the coefficients) are all zero.

    Redundant contrasts are dropped first, and only the estimable combinations of the rest are tested. The
    result is NaN, with a warning, if separation or too few clusters leave no test.
    """
    fitted = inference.fitted
    redundant = list(dependencies(r_factor(contrasts.T)))
    contrasts = _estimable_contrasts(fitted, np.delete(contrasts, redundant, axis=0))
    df, count = contrasts.shape
    of_parameters = inference.covariance(se)
    estimates, is_inestimable = fitted.combinations(contrasts)
    if is_inestimable.any() or fitted.full is None:
        return _no_wald_test(df, "Separation leaves no Wald test of these terms. Use likelihood_test.")
    covariance = contrasts @ of_parameters[:count, :count] @ contrasts.T

    df_denominator = math.inf
    hotelling_factor = 1.0
    if se == "calibrated":
        df_denominator = inference.calibration.joint_df(contrasts)
    elif se == "robust":
        model_covariance = contrasts @ inference.covariance("calibrated")[:count, :count] @ contrasts.T
        if np.linalg.eigvals(np.linalg.solve(model_covariance, covariance)).real.min() < ZERO_SANDWICH_SHARE:
            message = "The clusters are too few, or agree too exactly, for a robust test of these terms."
            return _no_wald_test(df, message)
        if df == 1:
            df_denominator = inference.df(contrasts, se).item()
        else:  # the approximate Hotelling's T² of Pustejovsky and Tipton
            wishart_df = float(inference.sandwich.joint_df(contrasts)[0])
            df_denominator = wishart_df - df + 1
            if df_denominator <= 0:
                return _no_wald_test(df, f"The clusters are too few for a robust test of {df} terms at once.")
            hotelling_factor = df_denominator / wishart_df
    statistic = hotelling_factor * float(estimates @ np.linalg.solve(covariance, estimates))
    return TestResult(statistic, df, df_denominator, _p_value(statistic, df, df_denominator))


def _no_wald_test(df: int, message: str) -> TestResult:
    """A result of NaN, after a warning with this message."""
    warn(message, InferenceWarning, "no-wald-test")
    return TestResult(math.nan, df, 0.0, math.nan)


def _estimable_contrasts(fitted: Estimate, contrasts: np.ndarray) -> np.ndarray:
    """A basis of the linear combinations of these contrasts that are estimable despite aliased columns.

    It warns if there are fewer than the contrasts, and raises a GLMMError if there are none.
    """
    if not fitted.aliases:
        return contrasts
    changes = fitted.aliases.changes(contrasts)  # along the null space of the design matrix
    if not changes.any():
        return contrasts
    combinations = list(dependencies(r_factor(changes.T)).values())
    if not combinations:
        raise GLMMError(_NOTHING_TO_TEST)
    message = f"Aliased columns leave {len(combinations)} of these {len(contrasts)} comparisons to test."
    warn(message, InferenceWarning, "not-estimable")
    return np.array(combinations) @ contrasts


# Likelihood ratios of coefficients
#
# In a balanced linear model, the likelihood ratio for q coefficients is exactly size · log(1 + qF/df). Here
# size and df belong to the stratum in which the coefficients vary, as in a split-plot analysis of variance.
# A calibrated test turns the ratio of any model into an F by that same map.


def coefficients_test(fitted: Estimate, indices: list[int], calibrated: bool) -> TestResult:
    """The likelihood-ratio test, by ML, that the coefficients at these indices are all zero.

    The statistic is always the likelihood ratio. If `calibrated`, the p-value is that of the F statistic
    which the comment above derives from it.
    """
    ml_fit = fitted.refitted("ml", fitted.settings.nodes)
    null_design = fitted.design.with_coefficients_fixed(dict.fromkeys(indices, 0.0))
    df = len(indices)
    if fitted.aliases:
        null_aliases = find_aliases(null_design)
        null_rank = null_aliases.kept.size if null_aliases else len(null_design.names)
        df = fitted.aliases.kept.size - null_rank
        if not df:
            raise GLMMError(_NOTHING_TO_TEST)
    ratio = _ratio_or_nan(ml_fit, refit(null_design, ml_fit))
    size, residual_df = _stratum_size_and_df(fitted, indices) if calibrated else (math.inf, math.inf)
    if math.isinf(residual_df):
        statistic = ratio
    else:
        statistic = residual_df * math.expm1(min(ratio / size, LARGEST_EXPONENT))  # qF
    return TestResult(ratio, df, float(residual_df), _p_value(statistic, df, residual_df))


def likelihood_interval(fitted: Estimate, index: int, level: float, calibrated: bool) -> tuple[float, float]:
    """The profile-likelihood limits of the coefficient at `index`.

    They bound the values that `coefficients_test` would not reject at a significance of 1 − `level`.
    """
    size, residual_df = _stratum_size_and_df(fitted, [index]) if calibrated else (math.inf, math.inf)
    if math.isinf(residual_df):
        cutoff = normal_quantile(level) ** 2
    else:
        cutoff = size * math.log1p(special.stdtrit(residual_df, (1 + level) / 2) ** 2 / residual_df)
    return coefficient_limits(fitted.refitted("ml", fitted.settings.nodes), index, cutoff)


def _stratum_size_and_df(fitted: Estimate, indices: list[int]) -> tuple[float, float]:
    """The size and the residual degrees of freedom of the coarsest stratum in which the coefficients vary.

    Both are infinite if that is the stratum of rows, and the family has no dispersion to estimate from it.
    """
    design = fitted.design
    contrasts = np.eye(len(design.names))[indices]
    if fitted.aliases:
        design = fitted.aliases.remainder
        contrasts = contrasts[:, fitted.aliases.kept]
    problem = arrange(design)
    *cluster_strata, row_stratum = find_strata(problem)
    strata = sorted(cluster_strata, key=lambda stratum: stratum.cluster_df)
    if design.family.has_dispersion:
        strata.append(row_stratum)
    for stratum in strata:
        if stratum.is_needed_for(contrasts @ problem.basis).any():
            return stratum.size, stratum.df
    return math.inf, math.inf


def _ratio_or_nan(larger: Estimate, smaller: Estimate) -> float:
    """The likelihood ratio of two nested fits, or NaN with a warning if either fit cannot be used."""
    try:
        return likelihood_ratio(larger, smaller)
    except FailedFit as failure:
        return failure.warn_and_give_nan("The test")


# Likelihood ratios of variances


def variance_test(fitted: Estimate, position: int, effect: int) -> TestResult:
    """The test that one effect of the term at `position` has no variance, and so no covariances either."""
    covariance_count = sum(effect in pair for pair in fitted.design.random[position].pairs)
    if not fitted.converged:
        return _boundary_test(convergence_failure(fitted).warn_and_give_nan("The test"), covariance_count)
    if not fitted.roots[position][effect].any():  # it is estimated at zero
        return _boundary_test(0.0, covariance_count)
    assert fitted.full
    design = fitted.full.problem.design  # without any separated rows
    terms = [design.random[index] for index in fitted.full.problem.positions]
    terms[position] = terms[position].without_effect(effect)
    null_design = replace(design, random=tuple(term for term in terms if term.effects))
    return _boundary_test(_ratio_or_nan(fitted, refit(null_design, fitted)), covariance_count)


def _boundary_test(ratio: float, other_parameters: int) -> TestResult:
    """The test of a likelihood ratio for one variance, whose null value of 0 is on its boundary.

    `other_parameters` counts the parameters that are tested with it, such as its covariances. A variance that
    is truly zero is estimated at zero half the time, so the null distribution is an even mixture of
    chi-squares on `other_parameters` degrees of freedom and on one more. If another of the tested parameters
    is also a variance, the test is conservative.
    """
    df = other_parameters + 1
    tail_on_boundary = special.chdtrc(other_parameters, ratio) if other_parameters else float(ratio == 0)
    tail_inside = special.chdtrc(df, ratio)
    return TestResult(ratio, df, math.inf, float(tail_on_boundary + tail_inside) / 2)


# Likelihood ratios of two models that the user has fitted


def nested_test(first: Estimate, second: Estimate) -> TestResult:
    """The likelihood-ratio test of two fits, in either order, or a GLMMError if they cannot be compared."""
    smaller, larger = sorted((first, second), key=lambda fitted: fitted.free_parameters)
    _check_comparable(smaller, larger)
    df = larger.free_parameters - smaller.free_parameters
    if not (_contains_model(larger.design, smaller.design) and df):
        raise GLMMError(
            "Neither model is nested in the other: one must hold all the other's terms and clusters, and "
            "more."
        )
    ratio = _ratio_or_nan(larger, smaller)
    adds_variance = larger.variances.size > smaller.variances.size
    adds_dispersion = smaller.design.family is not larger.design.family
    if adds_variance or adds_dispersion:
        return _boundary_test(ratio, df - 1)
    return TestResult(ratio, df, math.inf, _p_value(ratio, df, math.inf))


def _check_comparable(smaller: Estimate, larger: Estimate) -> None:
    """Raise a GLMMError unless the two fits maximised the same kind of likelihood, of the same data."""
    small = smaller.design
    large = larger.design
    has_same_method = smaller.settings.method == larger.settings.method
    has_same_nodes = smaller.settings.nodes == larger.settings.nodes
    if not (has_same_method and has_same_nodes and small.family in (large.family, large.family.limit)):
        raise GLMMError("The two fits differ in family, link, method or nodes. Fit both in the same way.")
    fields = ("response", "trials", "offset", "weights")
    if not all(_are_equal(getattr(small, field), getattr(large, field)) for field in fields):
        raise GLMMError(
            "The two fits differ in their rows, response, weights or offset. Fit both to the same rows, in "
            "the same order; missing values may have dropped some from one."
        )
    if smaller.settings.method != "ml" and not _have_same_columns(small, large):
        raise GLMMError(
            "REML fits with different fixed effects cannot be compared. Fit both with method='ml'."
        )


def _have_same_columns(small: Design, large: Design) -> bool:
    """Whether the fixed effects have the same names and columns, in any order."""
    if set(small.names) != set(large.names):
        return False
    large_columns = dict(zip(large.names, large.columns, strict=True))
    small_columns = zip(small.names, small.columns, strict=True)
    return all(_are_equal(column, large_columns[name]) for name, column in small_columns)


def _contains_model(large: Design, small: Design) -> bool:
    """Whether the large design spans the small one's columns, and contains each of its random terms."""
    if small.columns:
        both = np.column_stack([*large.columns, *small.columns]).astype(float)
        dependent_columns = dependencies(r_factor(both))
        if sum(index >= len(large.names) for index in dependent_columns) < len(small.names):
            return False
    return all(
        any(_contains_term(large_term, small_term) for large_term in large.random)
        for small_term in small.random
    )


def _contains_term(large: RandomTerm, small: RandomTerm) -> bool:
    """Whether the large term has the small one's clusters, its effects, and its correlations."""
    if not (large.has_same_clusters(small) and _component_names(small) <= _component_names(large)):
        return False
    large_values = {effect.name: effect.values for effect in large.effects}
    return all(_are_equal(effect.values, large_values[effect.name]) for effect in small.effects)


def _component_names(term: RandomTerm) -> set[frozenset[str]]:
    """Each variance and correlation of the term, as the names of its one or two effects."""
    names = [effect.name for effect in term.effects]
    variances = {frozenset([name]) for name in names}
    correlations = {frozenset([names[first], names[second]]) for first, second in term.pairs}
    return variances | correlations


def _are_equal(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second)
