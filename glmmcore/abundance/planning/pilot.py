"""Estimates from a pilot study what a power simulation needs: each outcome's share and its variances.

The pilot is fitted again in the form of the study that is planned: the two groups alone, with all of a
donor's cells in a group summed. Such a sum is called a unit. The variances are then scaled so that the
difference between the groups has the robust variance that it had in the pilot's own model. So they allow for
any random slopes or repeated samples that the sums hide. All variances are of log odds.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import (
    COUNT,
    DONOR,
    LABEL,
    SAMPLE,
    Covariate,
    Study,
    batch_column,
    group_codes,
    unit_columns,
)
from glmmcore.abundance.testing.compare import compare
from glmmcore.abundance.testing.comparisons import Comparison, question
from glmmcore.abundance.testing.contrasts import Contrast
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.errors import DataError
from glmmcore.many.interface import Counts

# Rules of thumb. With fewer of either, an outcome's variance is so uncertain that its plan gets a caution.
MIN_DF = 5
MIN_CELLS = 50  # of the outcome, or of all the others, in the whole pilot

GROUP = "group"  # the one covariate of a planned study
GROUP_LEVELS = ["0", "1"]  # the reference first


@dataclass(frozen=True)
class Pilot:
    """The pilot's estimates, from which studies are simulated. Each array has an entry for each outcome."""

    outcomes: list[str]  # those that have a fit
    comparison: str  # its label, which is empty for a pilot with no covariates
    is_paired: bool  # whether at least half of the donors are in both groups
    samples: int  # the median number of samples in a unit
    cells: int  # the median number of cells in a sample
    depths: np.ndarray  # outcome × unit: the cells that the outcome is a share of
    log_odds: np.ndarray  # of a typical donor of the reference group
    donors: int  # in the pilot's two groups together
    shared_variance: np.ndarray  # between donors in a paired study, where pairing removes it; and else 0
    unit_variance: (
        np.ndarray
    )  # the variance between the units that are compared: donors, or a donor's two groups
    df: np.ndarray  # the degrees of freedom of that variance
    sampling_variance: (
        np.ndarray
    )  # the binomial variance that drawing the cells adds to it, at the pilot's depth
    reasons: dict[str, str]  # for every outcome that was asked for: a caution, or why it has no plan
    se_type: str  # the pilot's `errors`
    fdr: float


def read_pilot(analysis: Analysis, names: str | Sequence[str] | None = None) -> Pilot:
    """The estimates for a plan, from a finished analysis. `names` are its outcomes, or None for all."""
    outcomes = _named_outcomes(analysis, names)
    comparison = _planned_comparison(analysis)
    regressors = analysis.regressors
    rows = regressors.rows.assign(**{"[group]": _group_of_rows(regressors.rows, comparison)})
    is_used = rows["[group]"].to_numpy() >= 0
    rows = rows[is_used]
    donors = rows[DONOR].nunique()
    is_in_both_groups = rows.groupby(DONOR, observed=True)["[group]"].nunique() > 1
    is_paired = bool(is_in_both_groups.mean() >= 0.5)

    # Sum the rows of each unit, and fit the sums.
    unit_of_row = group_codes(rows, [DONOR, "[group]"])
    sample_of_row = group_codes(rows, unit_columns(rows))
    row_cells = regressors.sum_by_row(analysis.study.cells[COUNT].to_numpy())[is_used]
    sample_cells = np.bincount(sample_of_row, row_cells)
    row_weights = row_cells / sample_cells[sample_of_row]  # so that every sample weighs alike
    model = _unit_model(analysis, comparison, is_used, unit_of_row, row_weights)
    events, trials = regressors.counts(outcomes)
    counts = Counts(
        _sum_by_unit(events[:, is_used], unit_of_row), _sum_by_unit(trials[:, is_used], unit_of_row)
    )
    fit = _fit_units(model, counts, is_paired, donors)

    shares = special.expit(fit.log_odds)[:, None]
    sampling = np.median(1 / np.maximum(counts.trials * shares * (1 - shares), 0.5), axis=1)
    spread = fit.within if is_paired else fit.between + fit.within
    if comparison and len(rows) > counts.trials.shape[1]:  # some rows were summed
        ratios = _pilot_effect_variances(analysis, comparison, outcomes) / fit.effect_variances
        ratios = np.where(np.isfinite(ratios), ratios, 1)
        spread = np.maximum(ratios * (spread + sampling) - sampling, 0)

    has_fit = fit.has_fit
    outcome_names = [outcome.name for outcome in outcomes]
    return Pilot(
        outcomes=list(itertools.compress(outcome_names, has_fit)),
        comparison=_comparison_label(analysis, comparison),
        is_paired=is_paired,
        samples=int(pd.Series(sample_of_row).groupby(unit_of_row).nunique().median()),
        cells=round(np.median(sample_cells)),
        depths=counts.trials[has_fit],
        log_odds=fit.log_odds[has_fit],
        donors=donors,
        shared_variance=(fit.between * is_paired)[has_fit],
        unit_variance=spread[has_fit],
        df=np.maximum(fit.df, 1.0)[has_fit],
        sampling_variance=sampling[has_fit],
        reasons=dict(zip(outcome_names, _reasons(counts, fit), strict=True)),
        se_type=analysis.errors,
        fdr=analysis.fdr,
    )


def _named_outcomes(analysis: Analysis, names: str | Sequence[str] | None) -> Sequence[Outcome]:
    """The outcomes with these names, each once. None gives all."""
    if names is None:
        return analysis.outcomes
    if isinstance(names, str):
        names = [names]
    chosen = dict.fromkeys(analysis.outcome(name).name for name in names)
    if not chosen:
        raise DataError("`outcomes` is empty. Name at least one, or leave it out to plan for all.")
    return [analysis.outcome(name) for name in chosen]


def _sum_by_unit(counts: np.ndarray, unit_of_row: np.ndarray) -> np.ndarray:
    """Outcome × unit, from outcome × row."""
    return np.array([np.bincount(unit_of_row, by_row) for by_row in counts])


class _UnitFit(NamedTuple):
    """The fit of the units' sums. Each array has an entry for each outcome."""

    has_fit: np.ndarray
    log_odds: np.ndarray  # the baseline, from `_baseline_log_odds`
    between: np.ndarray  # the variance between donors
    within: np.ndarray  # the variance between a donor's two groups, or 0 if no donor is in both
    df: np.ndarray  # of `within` in a paired study, and else of `between`
    effect_variances: np.ndarray  # the robust variance of the difference between the groups


def _fit_units(model: Model, counts: Counts, is_paired: bool, donors: int) -> _UnitFit:
    """Each outcome's baseline and variance components. It refuses a pilot in which no outcome has them."""
    group_means = [
        Comparison("groups", level, (Contrast(at={GROUP: {level: 1.0}}),)) for level in GROUP_LEVELS
    ]
    [difference] = [comparison for comparison in question(model.regressors, {}) if comparison.factor == GROUP]
    results = compare(model.with_request(details=True), counts, [difference, *group_means])
    assert results.fitted.details
    # Each is outcome × variance component: that of donors, and then any of a donor's groups.
    variances, standard_errors, df = np.moveaxis(results.fitted.details.variance_components[..., :3], -1, 0)
    has_fit = np.isfinite(variances[:, 0] + standard_errors[:, 0])
    if not has_fit.any():
        raise DataError(
            "No cell type of the pilot has a fitted spread between donors, so there is nothing to plan from."
        )

    between = variances[:, 0]
    within = np.nan_to_num(variances[:, 1]) if "var(sample)" in model.spreads else np.zeros(between.size)
    df = np.nan_to_num(df)
    df = np.where(df[:, 1] > 0, df[:, 1], donors - 1) if is_paired else df[:, 0]
    reference_log_odds, other_log_odds = (results.column(mean, "estimate") for mean in group_means)
    log_odds = _baseline_log_odds(counts, reference_log_odds, other_log_odds)
    return _UnitFit(has_fit, log_odds, between, within, df, results.estimate(difference).robust[:, 0, 0])


def _baseline_log_odds(counts: Counts, reference_group: np.ndarray, other_group: np.ndarray) -> np.ndarray:
    """Each outcome's first finite log odds: the reference group's, the other group's, or the pooled one."""
    events = counts.events.sum(axis=1)
    pooled = np.log((events + 0.5) / (counts.trials.sum(axis=1) - events + 0.5))
    fallback = np.where(np.isfinite(other_group), other_group, pooled)
    return np.where(np.isfinite(reference_group), reference_group, fallback)


def _reasons(counts: Counts, fit: _UnitFit) -> list[str]:
    """For each outcome, why it has no plan or only a rough one. It is empty for the others."""
    rarer_side_cells = np.minimum(counts.events, counts.trials - counts.events).sum(axis=1)
    is_imprecise = (fit.df < MIN_DF) | (rarer_side_cells < MIN_CELLS)
    cautions = np.where(is_imprecise, "the pilot says almost nothing of its spread", "")
    return np.where(fit.has_fit, cautions, "no plan: the pilot has no fit of its spread").tolist()


def two_group_study(donors: np.ndarray, groups: np.ndarray) -> Study:
    """A study with a row for each unit, whose only covariate is GROUP. Its counts are placeholders.

    The arrays have each unit's donor and its group, 0 or 1. They must be sorted by donor and then by group.
    """
    levels = pd.Categorical(np.array(GROUP_LEVELS)[groups], GROUP_LEVELS)
    rows = pd.DataFrame({DONOR: pd.Categorical(donors), GROUP: levels, LABEL: levels, COUNT: 1})
    has_repeated_donors = np.unique(donors).size < donors.size
    if has_repeated_donors:
        rows[SAMPLE] = levels
    varies_by = "sample" if has_repeated_donors else "donor"
    covariate = Covariate(GROUP, "categorical", varies_by, levels=GROUP_LEVELS)
    return Study(rows, {"donor": "donor", "sample": "sample"}, covariates=[covariate])


def _unit_model(
    analysis: Analysis,
    comparison: Comparison | None,
    is_used: np.ndarray,
    unit_of_row: np.ndarray,
    row_weights: np.ndarray,
) -> Model:
    """The model of the units' sums. It adjusts for each unit's mean of every other column of the design.

    `is_used` marks the design's rows that lie in either group. For each of those, `unit_of_row` has its unit,
    and `row_weights` its weight in the means.
    """
    regressors = analysis.regressors
    rows = regressors.rows[is_used]
    first_rows = np.unique(unit_of_row, return_index=True)[1]  # of each unit
    groups = _group_of_rows(rows, comparison)[first_rows]
    study = two_group_study(rows[DONOR].cat.codes.to_numpy()[first_rows], groups)

    columns = {}
    for index, term in enumerate(regressors.terms[1:]):  # without the intercept
        if comparison and term.factor == comparison.factor:
            continue
        weighted_sums = np.bincount(unit_of_row, row_weights * term.values(rows))
        columns[f"mean{index}"] = weighted_sums / np.bincount(unit_of_row, row_weights)
    covariates = [Covariate(name, "numeric", "sample") for name in columns]

    # A batch that varies inside a unit gets no term, and so becomes part of the units' variance.
    batches = []
    for name in analysis.study.batches:
        codes = group_codes(rows, [batch_column(name)])
        is_constant_in_units = (codes == codes[first_rows][unit_of_row]).all()
        if is_constant_in_units and np.ptp(codes) > 0:
            batches.append(name)
            columns[batch_column(name)] = codes[first_rows]

    study = replace(
        study,
        cells=study.cells.assign(**columns),
        names=study.names | {"batch": batches},
        covariates=study.covariates + covariates,
    )
    return Model(study, [], errors="robust")


def _pilot_effect_variances(
    analysis: Analysis, comparison: Comparison, outcomes: Sequence[Outcome]
) -> np.ndarray:
    """Each outcome's robust variance of the difference between the two groups, in the pilot's own model."""
    model = Model(analysis.study, analysis.interactions, analysis.slopes, "robust")
    results = compare(model, CellCounts(model, outcomes), [comparison])
    variances = results.estimate(comparison).robust[:, 0, 0]
    covariate = comparison.sides[0].covariate
    if covariate.levels:
        return variances
    # A number's effect is a slope, and the groups are its two values.
    return variances * np.ptp(model.regressors.rows[covariate.column]) ** 2


def _group_of_rows(rows: pd.DataFrame, comparison: Comparison | None) -> np.ndarray:
    """For each row: 0 in the reference group, 1 in the other, and −1 in neither."""
    if comparison is None:
        return np.zeros(len(rows), dtype=int)
    [(covariate, level, reference)] = comparison.sides
    values = rows[covariate.column]
    groups = [reference, level] if covariate.levels else [values.min(), values.max()]
    return pd.Index(groups).get_indexer(values.astype(object))


def _comparison_label(analysis: Analysis, comparison: Comparison | None) -> str:
    """The comparison in words. A number with two values is named by them, as in "day: 28 vs 0"."""
    if comparison is None:
        return ""
    covariate = comparison.sides[0].covariate
    if covariate.levels:
        return comparison.label
    values = covariate.centre + covariate.scale * analysis.regressors.rows[covariate.column]
    low, high = (
        covariate.order[round(value)] if covariate.is_trend else f"{round(value, 9):g}"
        for value in (values.min(), values.max())
    )
    return f"{covariate.column}: {high} vs {low}"


def _planned_comparison(analysis: Analysis) -> Comparison | None:
    """The question's first comparison of two groups. It refuses a study that has none.

    A pilot with no covariates gives None. Its plan is for two groups of donors like its own.
    """
    study = analysis.study
    asked = analysis.regressors.question_factors
    refusal = "A plan is for comparing the cell types of two groups of donors or samples, but"
    if not study.has_labels:
        raise DataError(f"{refusal} this study has no labels. Run it with `cell_type`.")
    if not asked:
        return None

    first_term = next(iter(asked.values()))  # its covariates, of which an interaction has several
    asks_interaction = len(first_term) > 1
    interacting = set()
    if asks_interaction:
        interacting = {covariate.column for term in asked.values() if len(term) > 1 for covariate in term}
    # Where the config names no question, any column of groups will do.
    candidates = (
        study.question_covariates[:1] if study.question and not study.by else study.question_covariates
    )
    candidates = [
        covariate
        for covariate in candidates
        if covariate.varies_by != "cell" and covariate.column not in interacting
    ]
    factors = [covariate for covariate in candidates if covariate.levels]
    two_valued = [
        covariate for covariate in candidates if analysis.regressors.rows[covariate.column].nunique() == 2
    ]
    if factors or two_valued:
        column = (factors or two_valued)[0].column
        return next(comparison for comparison in analysis.question if comparison.factor == column)

    if asks_interaction:
        names = " and ".join(repr(covariate.column) for covariate in first_term)
        raise DataError(
            f"{refusal} this study asks about the interaction of {names}. Run it with one of them as the "
            "`question`."
        )
    covariate = study.question_covariates[0]
    kind = "a trend" if covariate.is_trend else "a number"
    if covariate.varies_by == "cell":
        kind = "a property of single cells"
    raise DataError(
        f"{refusal} its question, {covariate.column!r}, is {kind}. Run it with a column of groups as "
        "the `question`, or with no covariates."
    )
