"""Wald and likelihood-ratio tests."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.inference.intervals import Inference
from glmmcore.inference.profile import coefficient_limits, likelihood_of
from glmmcore.model.aliases import dependencies, triangle
from glmmcore.model.design import Design, Grouping
from glmmcore.model.estimate import Estimate, fit_levels
from glmmcore.model.problem import arrange
from glmmcore.model.strata import strata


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


def wald_test(inference: Inference, contrasts: np.ndarray, se: str) -> TestResult:
    contrasts = np.delete(contrasts, list(dependencies(triangle(contrasts.T))), axis=0)
    count, covariance = contrasts.shape[1], inference.covariance(se)
    values, is_lost = inference.fitted.combinations(contrasts)
    if is_lost.any() or inference.fitted.full is None:
        warn("Separation leaves no Wald test of these terms. Use likelihood_test.", InferenceWarning)
        return TestResult(math.nan, len(contrasts), 0.0, math.nan)
    statistic = float(values @ np.linalg.solve(contrasts @ covariance[:count, :count] @ contrasts.T, values))
    denominator = inference.calibration.joint_df(contrasts) if se == "calibrated" else math.inf
    return TestResult(
        statistic, len(contrasts), denominator, _upper_tail(statistic, len(contrasts), denominator)
    )


def reference_sizes(design: Design, places: list[int]) -> tuple[float, float]:
    """The size and residual df of the coarsest level at which the coefficients vary.

    In a balanced linear model, a likelihood ratio is exactly size · log(1 + qF/df). The same map
    calibrates it here.
    """
    problem = arrange(design, tuple(range(len(design.groups))))
    layers, lines = strata(problem), problem.basis[places]
    for layer in layers if design.family.has_dispersion else layers[:-1]:
        if layer.reaches(lines):
            return layer.size, layer.df
    return math.inf, math.inf


def ratio_cutoff(level: float, size: float, df: float) -> float:
    if math.isinf(df):
        return float(special.chdtri(1, 1 - level))
    return size * math.log1p(special.stdtrit(df, (1 + level) / 2) ** 2 / df)


def likelihood_interval(fitted: Estimate, place: int, level: float, calibrated: bool) -> tuple[float, float]:
    """The values of a coefficient that `terms_test` would not reject."""
    sizes = reference_sizes(fitted.design, [place]) if calibrated else (math.inf, math.inf)
    return coefficient_limits(fitted.by("ml", fitted.settings.nodes), place, ratio_cutoff(level, *sizes))


def terms_test(fitted: Estimate, places: list[int], calibrated: bool) -> TestResult:
    largest = fitted.by("ml", fitted.settings.nodes)
    ratio = max(
        2 * (largest.loglik - likelihood_of(fitted.design.holding(dict.fromkeys(places, 0.0)), fitted)), 0.0
    )
    size, df = reference_sizes(fitted.design, places) if calibrated else (math.inf, math.inf)
    scaled = ratio if math.isinf(df) else df * math.expm1(min(ratio / size, 700))
    return TestResult(ratio, len(places), float(df), _upper_tail(scaled, len(places), df))


def _boundary_test(ratio: float, coefficients: int) -> TestResult:
    """Half the time a zero variance is estimated at zero, so the reference is an even mixture of two
    chi-squares."""
    ratio = max(ratio, 0.0)
    without = special.chdtrc(coefficients, ratio) if coefficients else float(ratio == 0)
    return TestResult(
        ratio, coefficients + 1, math.inf, float(without + special.chdtrc(coefficients + 1, ratio)) / 2
    )


def _height(fitted: Estimate) -> float:
    return fitted.optimum.criterion + fitted.optimum.problem.constant if fitted.optimum else 0.0


def variance_test(fitted: Estimate, level: int) -> TestResult:
    if fitted.optimum is None or fitted.variances[level] == 0:
        return _boundary_test(0.0, 0)
    assert fitted.full
    others = tuple(other for other in fitted.full.problem.levels if other != level)
    smaller = fit_levels(fitted.full.problem.design, others, fitted.settings)
    return _boundary_test(2 * (fitted.optimum.criterion - smaller.criterion), 0)


def _same(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    return one is other if one is None or other is None else np.array_equal(one, other)


def _same_clusters(one: Grouping, other: Grouping) -> bool:
    return (
        len(one.labels)
        == len(other.labels)
        == np.unique(one.codes.astype(np.intp) * len(other.labels) + other.codes).size
    )


def nested_test(one: Estimate, other: Estimate) -> TestResult:
    smaller, larger = sorted((one, other), key=lambda each: len(each.design.names) + len(each.design.groups))
    small, large = smaller.design, larger.design
    if (small.family, one.settings.method, one.settings.nodes) != (
        large.family,
        other.settings.method,
        other.settings.nodes,
    ):
        raise GLMMError("The two fits differ in family, method or nodes. Fit both in the same way.")
    if not all(
        _same(getattr(small, part), getattr(large, part)) for part in ("response", "trials", "offset")
    ):
        raise GLMMError(
            "The two fits differ in their rows, response or offset. Fit both to the same rows, in the same "
            "order; missing values may have dropped some from one."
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
        dependencies(triangle(np.column_stack([*large.columns, *small.columns]).astype(float)))
        if columns
        else {}
    )
    coefficients, variances = len(large.names) - len(small.names), len(large.groups) - len(small.groups)
    has_groups = all(any(_same_clusters(group, each) for each in large.groups) for group in small.groups)
    if len(spanned) < len(columns) or not has_groups or coefficients + variances == 0:
        raise GLMMError(
            "Neither model is nested in the other: one must hold all the other's terms and clusters, and "
            "more."
        )
    ratio = max(2 * (_height(larger) - _height(smaller)), 0.0)
    if variances:
        return _boundary_test(ratio, coefficients)
    return TestResult(ratio, coefficients, math.inf, _upper_tail(ratio, coefficients, math.inf))
