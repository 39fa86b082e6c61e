"""The test, from counts to q-values. Types, lineages, neighbourhoods, genes, refits and plans all call it.

Each share is fitted by a logistic mixed model, and each gene by a Poisson one, by REML. With `errors: auto`,
the default, each comparison's variance is then the CR2 sandwich by donor, moderated across the outcomes. One
contrast gets a t test, and several an F test. The p-values of one comparison are adjusted over the outcomes.

docs/method.md specifies every step. variance.py chooses and pools the variances.
The first axis of every array here is the outcome.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.fits import (
    CountSource,
    OutcomeFits,
    fit_contrasts,
    refit_contrasts,
    select_outcomes,
    separated_rows,
)
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.results import COLUMNS, Results
from glmmcore.abundance.testing.variance import Variance, choose_variance, nan_to_identity, relative_to_model
from glmmcore.many.interface import ZERO_SANDWICH_SHARE, Counts, Estimate, Fitted

CONFIDENCE = 0.95
# A type that one group lacks is tested with one cell added to that group. That test is too liberal: it is
# made only of extreme counts, and the cell goes to the largest sample, whose share it raises least. So its
# p-value is multiplied by this, and its interval is widened to match. It is a round value from pilot
# simulations (docs/calibration.md).
ONE_CELL_FACTOR = 5
# The median effect is not used where a group lacks more than this fraction of the outcomes. It rests on
# simulation (docs/method.md).
MOSTLY_ABSENT = 0.75
# The steps of Weiszfeld's algorithm. A rule of thumb: more would refine a median that is noisy anyway.
WEISZFELD_STEPS = 50

Columns = dict[str, np.ndarray]  # columns of the table of results, by name, each with a value per outcome


class Pooling(NamedTuple):
    """Which outcomes are judged together, given by their positions. By default, all are."""

    pools: Sequence[np.ndarray]  # sets whose variances are moderated together
    families: Sequence[np.ndarray]  # sets whose p-values are adjusted together
    # Only for outcomes that share cells, as neighbourhoods do: each one's weight in the false discovery rate.
    weights: np.ndarray | None = None

    @property
    def outcomes_overlap(self) -> bool:
        """Whether outcomes share cells, which is taken to be so if they have `weights`.

        `choose_variance` then raises small variances, and a difference is tested against the range from zero
        to the `typical_effect`.
        """
        return self.weights is not None


def compare(
    model: Model,
    counts: CountSource,
    comparisons: Sequence[Comparison],
    pooling: Pooling | None = None,
    processes: int = 1,
    starts: np.ndarray | None = None,
) -> Results:
    """Each comparison's estimate, interval, p-value and q-value, for each outcome in `counts`.

    `starts` are starting values: the `warm_starts` of a fit to nearly the same counts. They only save time.
    """
    comparisons = list({comparison.key: comparison for comparison in comparisons}.values())
    pooling = pooling or Pooling([np.arange(counts.size)], [np.arange(counts.size)])

    contrasts = [comparison.contrasts for comparison in comparisons]
    fits = fit_contrasts(model, counts, contrasts, processes, starts)
    fitted, has_one_cell = _refit_absent_outcomes(model, counts, comparisons, fits, processes)

    tests = []
    for index, comparison in enumerate(comparisons):
        columns = _test_by_pool(model, comparison, fitted.estimates[index], has_one_cell[index], pooling)
        columns["q_value"] = _q_values_by_family(columns["p_value"], pooling)
        tests.append(columns)

    table = pd.DataFrame(
        {name: np.array([test[name] for test in tests], dtype).ravel() for name, dtype in COLUMNS.items()}
    )
    return Results(table, comparisons, fitted)


def _test_by_pool(
    model: Model, comparison: Comparison, estimate: Estimate, has_one_cell: np.ndarray, pooling: Pooling
) -> Columns:
    """One comparison's columns for all outcomes. The q-values are left for the caller to fill."""
    columns: Columns = {name: np.empty(has_one_cell.size, dtype) for name, dtype in COLUMNS.items()}
    for pool in pooling.pools:
        pool_columns = _test_pool(
            model, comparison, select_outcomes(estimate, pool), has_one_cell[pool], pooling.outcomes_overlap
        )
        for name, values in pool_columns.items():
            columns[name][pool] = values
    return columns


def _test_pool(
    model: Model, comparison: Comparison, estimate: Estimate, has_one_cell: np.ndarray, outcomes_overlap: bool
) -> Columns:
    """One comparison's columns for one set of outcomes whose variances are moderated together."""
    se_type = comparison.se_type or model.se_type
    variance = choose_variance(
        estimate,
        se_type,
        model.donor_count,
        outcomes_overlap=outcomes_overlap,
        blend_with_model=model.kind.blends_model_variance,
    )
    if outcomes_overlap and comparison.is_change:
        typical = typical_effect(estimate)
    else:
        typical = np.zeros(len(comparison.contrasts))

    if len(comparison.contrasts) == 1:
        test = _test_single_contrast(estimate, variance, has_one_cell, typical.item())
    else:
        test = _test_jointly(estimate, variance, has_one_cell, typical, se_type)

    blanks = {name: np.full(has_one_cell.size, np.nan) for name, dtype in COLUMNS.items() if dtype is float}
    flags = {
        "is_tested": _has_estimate(estimate),
        "has_one_cell": has_one_cell,
        "is_tiny": variance.is_tiny,
        "has_no_spread": variance.has_no_spread,
    }
    return blanks | flags | test


def _has_estimate(estimate: Estimate) -> np.ndarray:
    """For each outcome, whether it has a finite estimate with a standard error."""
    return ~np.isnan(estimate.values[:, 0])


# A type that one group lacks


def _refit_absent_outcomes(
    model: Model, counts: CountSource, comparisons: Sequence[Comparison], fits: OutcomeFits, processes: int
) -> tuple[Fitted, np.ndarray]:
    """The fits, with each estimate that separation left untestable taken from a fit with one more cell.

    The second result says which estimates those are, by comparison and outcome. Their `limits` stay those of
    the real counts, and so are infinite.
    """
    fitted = fits.fitted
    has_one_cell = np.zeros((len(comparisons), counts.size), dtype=bool)
    if not fits.unseparated_rows:
        return fitted, has_one_cell
    outcomes = np.array(list(fits.unseparated_rows))
    contrasts = [comparison.contrasts for comparison in comparisons]
    add_cells = partial(with_one_more_cell, model, model.kind.family)
    refitted = refit_contrasts(model, counts, contrasts, fits.unseparated_rows, add_cells, processes)

    estimates = []
    for index, (original, refit) in enumerate(zip(fitted.estimates, refitted.estimates, strict=True)):
        uses_refit = ~_has_estimate(original)[outcomes] & _has_estimate(refit)
        if original.values.shape[1] == 1:  # two groups that both lack the type are not compared
            uses_refit &= ~np.isnan(original.limits[outcomes, 0])
        has_one_cell[index, outcomes[uses_refit]] = True
        merged = Estimate(*(values.copy() for values in original))
        for values, refit_values in zip(merged, refit, strict=True):
            values[outcomes[uses_refit]] = refit_values[uses_refit]
        estimates.append(merged._replace(limits=original.limits))

    all_reasons = list(fitted.reasons)
    for outcome, refit_reasons in zip(outcomes, refitted.reasons, strict=True):
        reworded = map(reasons.of_one_cell_fit, refit_reasons)
        all_reasons[outcome] = list(dict.fromkeys([*all_reasons[outcome], *reworded]))
    return fitted._replace(estimates=estimates, reasons=all_reasons), has_one_cell


def with_one_more_cell(model: Model, family: str, counts: Counts) -> Counts:
    """A copy of the counts, with single cells added until there is no separation and every effect is finite.

    A group that lacks a type gets one such cell in its largest sample, and a group that has no other type
    gets one other cell.
    """
    events = counts.events.copy()
    trials = counts.trials.copy()
    separated = separated_rows(model, family, Counts(events, trials))
    while separated:
        for outcome, is_separated in separated.items():
            largest_row = (trials[outcome] * is_separated).argmax()
            if events[outcome, largest_row] == 0:
                events[outcome, largest_row] += 1
            trials[outcome, largest_row] += 1
        separated = separated_rows(model, family, Counts(events, trials), np.array(list(separated)))
    return Counts(events, trials)


def is_reversed(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Whether the added cell flipped the sign of an infinite effect.

    The group then had so few cells that one makes the type commoner there, so its absence is no evidence.
    """
    return np.isinf(limits) & (np.sign(limits) * values < 0)


# The null hypothesis for outcomes that overlap


def typical_effect(estimate: Estimate) -> np.ndarray:
    """The median effect of the outcomes, for each contrast; or zero where a group lacks most of them.

    When one cell state shrinks, the share of every other grows. So a neighbourhood's effect must lie clear
    of zero, and of this median too: it is tested against the nearest value between the two.
    """
    known = select_outcomes(estimate, _has_estimate(estimate))
    # Where a group lacks most, the median would jump from one group's side to the other's.
    if not len(known.values) or are_mostly_absent(estimate):
        return np.zeros(estimate.values.shape[1])
    return _spatial_median(known.values, known.covariance.mean(axis=0))


def _spatial_median(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The point with the least total Mahalanobis distance from the rows, by Weiszfeld's algorithm.

    A curve's coefficients are so correlated that their separate medians can make a curve that no outcome has.
    """
    median = np.median(values, axis=0)
    if values.shape[1] == 1:
        return median
    for _ in range(WEISZFELD_STEPS):
        distances = np.sqrt(_quadratic_form(values - median, covariance))
        median = np.average(values, axis=0, weights=1 / np.maximum(distances, 1e-6))
    return median


def are_mostly_absent(estimate: Estimate) -> bool:
    """Whether over three quarters of the outcomes that have an estimate are absent from a group."""
    absent_count = np.isinf(estimate.limits).any(axis=1).sum()
    return bool(absent_count > MOSTLY_ABSENT * _has_estimate(estimate).sum())


# One contrast: a t test


def t_test(
    values: np.ndarray, variances: np.ndarray, df: np.ndarray, has_one_cell: np.ndarray, limits: np.ndarray
) -> Columns:
    """The columns of a two-sided t test of each value against zero, with its confidence interval.

    Where `has_one_cell`, the value is from a fit with one more cell, and `limits` is the real counts'
    estimate, ±∞. The p-value is then multiplied by ONE_CELL_FACTOR, and the interval widened to match. If
    the added cell reversed the sign, p is 1, and the interval is unbounded on the side of the limit.
    """
    p_factors = np.where(has_one_cell, ONE_CELL_FACTOR, 1)
    standard_errors = np.sqrt(variances)
    with np.errstate(all="ignore"):
        margins = -special.stdtrit(df, (1 - CONFIDENCE) / p_factors / 2) * standard_errors
        p_values = 2 * special.stdtr(df, -np.abs(values) / standard_errors)
    p_values = np.where(standard_errors > 0, p_values, np.nan)
    is_no_evidence = is_reversed(values, limits)
    is_unbounded = is_no_evidence & ~np.isnan(margins)
    return {
        "estimate": values,
        "se": standard_errors,
        "df": df,
        "lower": np.where(is_unbounded & (limits < 0), -np.inf, values - margins),
        "upper": np.where(is_unbounded & (limits > 0), np.inf, values + margins),
        "p_value": np.where(is_no_evidence, 1.0, np.minimum(p_values * p_factors, 1.0)),
    }


def _test_single_contrast(
    estimate: Estimate, variance: Variance, has_one_cell: np.ndarray, typical: float
) -> Columns:
    """The columns of a t test that the effect lies between zero and `typical`, which is usually zero too."""
    values = estimate.values[:, 0]
    limits = estimate.limits[:, 0]
    null_lower, null_upper = sorted((typical, 0.0))
    nearest_nulls = np.clip(np.nan_to_num(values), null_lower, null_upper)
    test = t_test(values - nearest_nulls, variance.chosen, variance.df, has_one_cell, limits)

    # The interval is widened so that it excludes zero exactly when the test rejects.
    lower = test["lower"] + nearest_nulls - null_upper
    upper = test["upper"] + nearest_nulls - null_lower
    has_interval = ~np.isnan(test["lower"])
    return test | {
        "estimate": limits,
        "tested_estimate": values,
        "se": np.where(has_one_cell, np.nan, test["se"]),
        "df": np.where(has_one_cell, np.nan, test["df"]),
        "lower": np.where(has_interval & (limits == -np.inf), -np.inf, lower),
        "upper": np.where(has_interval & (limits == np.inf), np.inf, upper),
    }


# Several contrasts: an F test


class _FTest(NamedTuple):
    """An F test for each outcome."""

    statistic: np.ndarray  # on the scale of a chi-square: F times the number of contrasts
    denominator_df: np.ndarray
    p_values: np.ndarray


def _test_jointly(
    estimate: Estimate, variance: Variance, has_one_cell: np.ndarray, typical: np.ndarray, se_type: str
) -> Columns:
    """The columns of an F test that several contrasts are all zero, or else between zero and `typical`.

    It is the model's Wald test if `se_type` is "calibrated", Hotelling's if "robust", and Box's if "auto".
    """
    contrast_count = estimate.values.shape[1]
    covariance = nan_to_identity(estimate.covariance)
    values = np.where(is_reversed(estimate.values, estimate.limits), 0.0, estimate.values)
    if typical.any():
        values = values - _nearest_nulls(values, typical, covariance)

    flags = {}
    if se_type == "robust":
        test = _hotelling_test(estimate, variance, values)
        # This flag says that the model's variance replaced a sandwich of zero. Here that gets no test at all.
        flags = {"has_no_spread": np.zeros(len(values), dtype=bool)}
    else:
        wald = _quadratic_form(values, covariance)
        test = _FTest(wald, estimate.df, _f_upper_tail(wald / contrast_count, contrast_count, estimate.df))
        if se_type == "auto":
            test = _box_test(estimate, variance, test)
    return flags | {
        "statistic": test.statistic,
        "df": np.where(np.isnan(test.denominator_df), np.nan, contrast_count),
        "df_denominator": test.denominator_df,
        "p_value": np.where(has_one_cell, np.minimum(ONE_CELL_FACTOR * test.p_values, 1.0), test.p_values),
    }


def _nearest_nulls(values: np.ndarray, typical: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """For each outcome, the point between zero and `typical` that is nearest in Mahalanobis distance."""
    weights = np.linalg.solve(covariance, typical)
    fractions = np.clip(np.vecdot(weights, values) / (weights @ typical), 0, 1)
    return fractions[:, None] * typical


def _hotelling_test(estimate: Estimate, variance: Variance, values: np.ndarray) -> _FTest:
    """The Wald test with the sandwich, referred to Hotelling's T² (Pustejovsky and Tipton 2018).

    There is no test where the donors are too few for the contrasts, or the sandwich is singular.
    """
    contrast_count = values.shape[1]
    denominator_df = estimate.wishart_df - contrast_count + 1
    least_eigenvalues = np.linalg.eigvals(relative_to_model(estimate, estimate.robust)).real.min(axis=1)
    has_test = (denominator_df > 0) & (least_eigenvalues >= ZERO_SANDWICH_SHARE)

    sandwich = nan_to_identity(np.where(has_test[:, None, None], estimate.robust, np.nan))
    statistic = _quadratic_form(values, sandwich)
    statistic *= variance.robust / variance.chosen * denominator_df / estimate.wishart_df
    statistic = np.where(has_test, statistic, np.nan)
    denominator_df = np.where(has_test | np.isnan(denominator_df), denominator_df, 0.0)
    p_values = _f_upper_tail(statistic / contrast_count, contrast_count, denominator_df)
    return _FTest(statistic, denominator_df, p_values)


def _box_test(estimate: Estimate, variance: Variance, model_test: _FTest) -> _FTest:
    """The model's Wald test, corrected for the moderated sandwich by Box's (1954) approximation.

    The statistic is divided by the ratio of the chosen variance to the model's, and referred to an F with
    fewer numerator degrees of freedom. Where the chosen variance is the model's, the test stays as it is.
    """
    contrast_count = estimate.values.shape[1]
    f_values = model_test.statistic / contrast_count * variance.model / variance.chosen
    p_values = _f_upper_tail(f_values, _huynh_feldt_df(estimate), variance.df)
    # The statistic that has this p-value with a whole number of terms, so that a reader can check the row.
    beta_quantiles = special.betaincinv(variance.df / 2, contrast_count / 2, np.maximum(p_values, 1e-300))
    statistic = variance.df * (1 / beta_quantiles - 1)

    uses_model = (variance.chosen == variance.model) & (variance.df == estimate.df)
    return _FTest(
        statistic=np.where(uses_model, model_test.statistic, statistic),
        denominator_df=np.where(uses_model, model_test.denominator_df, variance.df),
        p_values=np.where(uses_model, model_test.p_values, p_values),
    )


def _huynh_feldt_df(estimate: Estimate) -> float:
    """The numerator degrees of freedom of Box's test, from 1 to the number of contrasts.

    For one outcome it is (trace A)² / trace(A²), where A is the sandwich relative to the model's covariance.
    Huynh and Feldt's estimate corrects that for the unequal eigenvalues that chance alone gives A. The result
    is the harmonic mean over the outcomes.
    """
    known = select_outcomes(estimate, _has_estimate(estimate))
    relative = relative_to_model(known, known.robust)
    trace_of_square = (relative * relative.mT).sum(axis=(1, 2))
    uncorrected_df = relative.trace(axis1=1, axis2=2) ** 2 / np.maximum(trace_of_square, 1e-300)
    wishart_df = known.wishart_df
    inverse_df = (wishart_df - uncorrected_df) / np.maximum((wishart_df + 1) * uncorrected_df - 2, 1.0)
    mean_inverse_df = inverse_df.sum() / max(inverse_df.size, 1)
    return float(1 / np.clip(mean_inverse_df, 1 / estimate.values.shape[1], 1))


def _quadratic_form(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """v'C⁻¹v for each row v of `values`, where C is the covariance."""
    return np.vecdot(values, np.linalg.solve(covariance, values[..., None])[..., 0])


def _f_upper_tail(f_values: np.ndarray, numerator_df: float, denominator_df: np.ndarray) -> np.ndarray:
    """The p-values of F statistics. With infinite denominator degrees of freedom, those of a chi-square."""
    is_chi_square = np.isinf(denominator_df)
    by_f = special.fdtrc(numerator_df, np.where(is_chi_square, 1.0, denominator_df), f_values)
    return np.where(is_chi_square, special.chdtrc(numerator_df, f_values * numerator_df), by_f)


# Multiple testing


def _q_values_by_family(p_values: np.ndarray, pooling: Pooling) -> np.ndarray:
    """The q-values of one comparison, adjusted within each family of outcomes."""
    adjusted = np.empty(p_values.size)
    for family in pooling.families:
        weights = None if pooling.weights is None else pooling.weights[family]
        adjusted[family] = q_values(p_values[family], weights)
    return adjusted


def q_values(p_values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values. A missing p-value is not counted as a test.

    With `weights`, they control the weighted false discovery rate (Benjamini and Hochberg 1997).
    """
    test_count = np.count_nonzero(~np.isnan(p_values))
    ascending = np.argsort(p_values, kind="stable")[:test_count]  # NaN sorts last
    ranks = np.cumsum(np.ones(test_count) if weights is None else weights[ascending])
    scaled = p_values[ascending] * (ranks[-1:] / ranks)
    adjusted = np.full(p_values.size, np.nan)
    adjusted[ascending[::-1]] = np.minimum.accumulate(scaled[::-1])
    return adjusted
