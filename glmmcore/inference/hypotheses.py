"""Wald and likelihood-ratio tests."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.separation import find_aliases
from glmmcore.estimation.strata import find_strata
from glmmcore.formula.random import RandomTerm
from glmmcore.inference.covariance.robust import NO_SPREAD
from glmmcore.inference.intervals.profile import coefficient_limits, normal_quantile
from glmmcore.inference.intervals.wald import Inference
from glmmcore.inference.refits import FailedFit, likelihood_ratio, refit, unsettled
from glmmcore.integration.problem import arrange
from glmmcore.numerics.aliases import dependencies
from glmmcore.numerics.linalg import r_factor


class TestResult(NamedTuple):
    """`statistic` is on the chi-square scale. With a finite `df_denominator` the p-value is an F's."""

    statistic: float
    df: int
    df_denominator: float
    p_value: float


def _upper_tail(statistic: float, df: int, denominator: float) -> float:
    if math.isinf(denominator):
        return float(special.chdtrc(df, statistic))
    return float(special.fdtrc(df, denominator, statistic / df))


def _estimable_part(fitted: Estimate, contrasts: np.ndarray) -> np.ndarray:
    """The combinations of these that no empty cell touches."""
    if not (fitted.aliases and (changes := fitted.aliases.changes(contrasts)).any()):
        return contrasts
    kept = list(dependencies(r_factor(changes.T)).values())
    if not kept:
        raise GLMMError("Aliased columns leave nothing in these terms that the data could test.")
    message = f"Aliased columns leave {len(kept)} of these {len(contrasts)} comparisons to test."
    warn(message, InferenceWarning, "not-estimable")
    return np.array(kept) @ contrasts


def wald_test(inference: Inference, contrasts: np.ndarray, se: str) -> TestResult:
    contrasts = np.delete(contrasts, list(dependencies(r_factor(contrasts.T))), axis=0)
    contrasts = _estimable_part(inference.fitted, contrasts)
    count, covariance = contrasts.shape[1], inference.covariance(se)
    values, is_lost = inference.fitted.combinations(contrasts)
    if is_lost.any() or inference.fitted.full is None:
        warn(
            "Separation leaves no Wald test of these terms. Use likelihood_test.",
            InferenceWarning,
            "no-wald-test",
        )
        return TestResult(math.nan, len(contrasts), 0.0, math.nan)
    denominator, shrinkage = math.inf, 1.0
    covariance = contrasts @ covariance[:count, :count] @ contrasts.T
    if se == "robust":
        model = contrasts @ inference.covariance("calibrated")[:count, :count] @ contrasts.T
        if np.linalg.eigvals(np.linalg.solve(model, covariance)).real.min() < NO_SPREAD:
            message = "The clusters are too few, or agree too exactly, for a robust test of these terms."
            warn(message, InferenceWarning, "no-wald-test")
            return TestResult(math.nan, len(contrasts), 0.0, math.nan)
    if se == "calibrated":
        denominator = inference.calibration.joint_df(contrasts)
    elif se == "robust" and len(contrasts) == 1:
        denominator = inference.df(contrasts, se).item()
    elif se == "robust":  # as Hotelling's T²
        wishart = float(inference.sandwich.joint_df(contrasts)[0])
        denominator = wishart - len(contrasts) + 1
        if denominator <= 0:
            message = f"The clusters are too few for a robust test of {len(contrasts)} terms at once."
            warn(message, InferenceWarning, "no-wald-test")
            return TestResult(math.nan, len(contrasts), 0.0, math.nan)
        shrinkage = denominator / wishart
    statistic = shrinkage * float(values @ np.linalg.solve(covariance, values))
    return TestResult(
        statistic, len(contrasts), denominator, _upper_tail(statistic, len(contrasts), denominator)
    )


def reference_sizes(fitted: Estimate, indices: list[int]) -> tuple[float, float]:
    """The size and residual df of the coarsest stratum in which the coefficients vary.

    In a balanced linear model, a likelihood ratio is exactly size · log(1 + qF/df). The same map
    calibrates it here.
    """
    design, contrasts = fitted.design, np.eye(len(fitted.design.names))[indices]
    if fitted.aliases:
        design, contrasts = fitted.aliases.remainder, contrasts[:, fitted.aliases.kept]
    problem = arrange(design)
    strata = find_strata(problem)
    for stratum in (
        sorted(strata[:-1], key=lambda each: each.left) + strata[-1:] * design.family.has_dispersion
    ):
        if stratum.reaches(contrasts @ problem.basis).any():
            return stratum.size, stratum.df
    return math.inf, math.inf


def ratio_cutoff(level: float, size: float, df: float) -> float:
    if math.isinf(df):
        return normal_quantile(level) ** 2
    return size * math.log1p(special.stdtrit(df, (1 + level) / 2) ** 2 / df)


def likelihood_interval(fitted: Estimate, index: int, level: float, calibrated: bool) -> tuple[float, float]:
    """The values of a coefficient that `terms_test` would not reject."""
    sizes = reference_sizes(fitted, [index]) if calibrated else (math.inf, math.inf)
    return coefficient_limits(fitted.by("ml", fitted.settings.nodes), index, ratio_cutoff(level, *sizes))


def _ratio(larger: Estimate, smaller: Estimate) -> float:
    try:
        return likelihood_ratio(larger, smaller)
    except FailedFit as fault:
        return fault.missing("The test")


def terms_test(fitted: Estimate, indices: list[int], calibrated: bool) -> TestResult:
    largest = fitted.by("ml", fitted.settings.nodes)
    smaller, count = fitted.design.holding(dict.fromkeys(indices, 0.0)), len(indices)
    if fitted.aliases:
        aliases = find_aliases(smaller)
        if not (count := fitted.aliases.kept.size - (aliases.kept.size if aliases else len(smaller.names))):
            raise GLMMError("Aliased columns leave nothing in these terms that the data could test.")
    ratio = _ratio(largest, refit(smaller, largest))
    size, df = reference_sizes(fitted, indices) if calibrated else (math.inf, math.inf)
    scaled = ratio if math.isinf(df) else df * math.expm1(min(ratio / size, 700))
    return TestResult(ratio, count, float(df), _upper_tail(scaled, count, df))


def _boundary_test(ratio: float, coefficients: int) -> TestResult:
    """Half the time a zero variance is estimated at zero, so the reference is an even mixture of two
    chi-squares. `coefficients` counts the other parameters tested, its covariances among them. Where one of
    those is a variance too, the test is conservative."""
    without = special.chdtrc(coefficients, ratio) if coefficients else float(ratio == 0)
    return TestResult(
        ratio, coefficients + 1, math.inf, float(without + special.chdtrc(coefficients + 1, ratio)) / 2
    )


def variance_test(fitted: Estimate, position: int, effect: int) -> TestResult:
    covariances = sum(effect in pair for pair in fitted.design.random[position].pairs)
    if not fitted.converged:
        return _boundary_test(unsettled(fitted).missing("The test"), covariances)
    if not fitted.roots[position][effect].any():
        return _boundary_test(0.0, covariances)
    assert fitted.full
    design = fitted.full.problem.design  # what any separation has left
    terms = [design.random[each] for each in fitted.full.problem.positions]
    terms[position] = terms[position].without_effect(effect)
    smaller = replace(design, random=tuple(term for term in terms if term.effects))
    return _boundary_test(_ratio(fitted, refit(smaller, fitted)), covariances)


def _includes(large: RandomTerm, small: RandomTerm) -> bool:
    def named(term: RandomTerm) -> set[frozenset[str]]:
        sets = [*term.pairs, *((each,) for each in range(len(term.effects)))]
        return {frozenset(term.effects[each].name for each in effects) for effects in sets}

    values = {each.name: each.values for each in large.effects}
    return (
        large.has_same_clusters(small)
        and named(small) <= named(large)
        and all(_same(each.values, values[each.name]) for each in small.effects)
    )


def _same(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    return one is other if one is None or other is None else np.array_equal(one, other)


def nested_test(one: Estimate, other: Estimate) -> TestResult:
    smaller, larger = sorted((one, other), key=lambda each: each.free_parameters)
    small, large = smaller.design, larger.design
    is_alike = (one.settings.method, one.settings.nodes) == (other.settings.method, other.settings.nodes)
    if not is_alike or small.family not in (large.family, large.family.limit):
        raise GLMMError("The two fits differ in family, link, method or nodes. Fit both in the same way.")
    if not all(
        _same(getattr(small, part), getattr(large, part))
        for part in ("response", "trials", "offset", "weights")
    ):
        raise GLMMError(
            "The two fits differ in their rows, response, weights or offset. Fit both to the same rows, in "
            "the same order; missing values may have dropped some from one."
        )
    columns, large_columns = (
        dict(zip(design.names, design.columns, strict=True)) for design in (small, large)
    )
    is_same = columns.keys() == large_columns.keys() and all(
        _same(columns[name], large_columns[name]) for name in columns
    )
    if one.settings.method != "ml" and not is_same:
        raise GLMMError(
            "REML fits with different fixed effects cannot be compared. Fit both with method='ml'."
        )
    spanned = (
        dependencies(r_factor(np.column_stack([*large.columns, *small.columns]).astype(float)))
        if columns
        else {}
    )
    added = larger.free_parameters - smaller.free_parameters
    has_groups = all(any(_includes(own, term) for own in large.random) for term in small.random)
    if sum(each >= len(large.names) for each in spanned) < len(columns) or not has_groups or not added:
        raise GLMMError(
            "Neither model is nested in the other: one must hold all the other's terms and clusters, and "
            "more."
        )
    ratio = _ratio(larger, smaller)
    if larger.variances.size > smaller.variances.size or small.family is not large.family:
        return _boundary_test(ratio, added - 1)
    return TestResult(ratio, added, math.inf, _upper_tail(ratio, added, math.inf))
