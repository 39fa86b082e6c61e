"""What a finished study says of the next one: each type's share, its spread, and how well that is known.

The pilot is fitted again in the form of the study that is planned: the two groups alone, with all of a
donor's cells in a group summed. Its spreads are then scaled so that the comparison has the variance that it
had in the pilot's own model. So they are those of the comparison itself, whatever slopes, visits or libraries
lie beneath.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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

FEWEST_DF, FEWEST_CELLS = 5, 50  # below which the pilot says almost nothing of a spread
GROUP, GROUPS = "group", ["0", "1"]  # the covariate of a planned study, and its levels


@dataclass(frozen=True)
class Pilot:
    """Arrays are by outcome, for those that have a fit."""

    outcomes: list[str]
    comparison: str  # its label, or nothing for a pilot with no covariates
    is_paired: bool
    samples: int  # of a donor in one group
    cells: int  # of the median sample
    depths: np.ndarray  # outcome × donor and group: the cells that it is a share of
    log_odds: np.ndarray
    donors: int
    shared: np.ndarray  # the variance that a donor's two groups have in common, and that pairing removes
    spread: np.ndarray  # the variance of what is compared: donors, or a donor's two groups
    df: np.ndarray  # of that
    sampling: np.ndarray  # what drawing the cells adds to it, at the pilot's depth
    reasons: dict[str, str]  # a doubt, or why there is no plan
    errors: str
    fdr: float


def read_pilot(analysis: Analysis, names: str | Sequence[str] | None = None) -> Pilot:
    """The pilot for a study that tests the outcomes with these names, or all."""
    outcomes = analysis.outcomes
    if names is not None:
        chosen = [analysis.outcome(name).name for name in ([names] if isinstance(names, str) else names)]
        if not chosen:
            raise DataError("`outcomes` is empty. Name at least one, or leave it out to plan for all.")
        outcomes = [analysis.outcome(name) for name in dict.fromkeys(chosen)]
    comparison = _planned(analysis)
    regressors = analysis.regressors
    rows = regressors.rows.assign(**{"[group]": _groups(regressors.rows, comparison)})
    is_used = rows["[group]"].to_numpy() >= 0
    rows = rows[is_used]
    units = group_codes(rows, [DONOR, "[group]"])
    samples = group_codes(rows, unit_columns(rows))
    cells = regressors.total(analysis.study.cells[COUNT].to_numpy())[is_used]
    is_paired = bool((rows.groupby(DONOR, observed=True)["[group]"].nunique() > 1).mean() >= 0.5)

    model = _summed_model(analysis, comparison, is_used, units, cells / np.bincount(samples, cells)[samples])
    sums = [[np.bincount(units, row[is_used]) for row in side] for side in regressors.counts(outcomes)]
    counts = Counts(*np.array(sums))
    means = [Comparison("groups", level, (Contrast(at={GROUP: {level: 1.0}}),)) for level in GROUPS]
    [of_sums] = [one for one in question(model.regressors, {}) if one.factor == GROUP]
    results = compare(model.asking(details=True), counts, [of_sums, *means])
    assert results.fitted.details
    variances, errors, df = np.moveaxis(results.fitted.details.spreads[..., :3], -1, 0)
    is_known = np.isfinite(variances[:, 0] + errors[:, 0])
    if not is_known.any():
        raise DataError(
            "No cell type of the pilot has a fitted spread between donors, so there is nothing to plan from."
        )

    donors = rows[DONOR].nunique()
    between = variances[:, 0]
    within = np.zeros(between.size)
    df = np.nan_to_num(df)
    if "var(sample)" in model.spreads:
        within = np.nan_to_num(variances[:, 1])
    df = np.where(df[:, 1] > 0, df[:, 1], donors - 1) if is_paired else df[:, 0]
    log_odds = _baseline(counts, *(results.column(mean, "estimate") for mean in means))
    shares = special.expit(log_odds)[:, None]
    sampling = np.median(1 / np.maximum(counts.trials * shares * (1 - shares), 0.5), axis=1)
    spread = within if is_paired else between + within
    if comparison and len(rows) > counts.trials.shape[1]:  # some rows were summed
        ratios = _variances(analysis, comparison, outcomes) / results.estimate(of_sums).robust[:, 0, 0]
        spread = np.maximum(np.where(np.isfinite(ratios), ratios, 1) * (spread + sampling) - sampling, 0)
    rarer = np.minimum(counts.events, counts.trials - counts.events).sum(axis=1)
    reasons = np.where(
        (df < FEWEST_DF) | (rarer < FEWEST_CELLS), "the pilot says almost nothing of its spread", ""
    )
    reasons = np.where(is_known, reasons, "no plan: the pilot has no fit of its spread")
    return Pilot(
        outcomes=[outcome.name for outcome, has_fit in zip(outcomes, is_known, strict=True) if has_fit],
        comparison=_label(analysis, comparison),
        is_paired=is_paired,
        samples=int(pd.Series(samples).groupby(units).nunique().median()),
        cells=round(np.median(np.bincount(samples, cells))),
        depths=counts.trials[is_known],
        log_odds=log_odds[is_known],
        donors=donors,
        shared=(between * is_paired)[is_known],
        spread=spread[is_known],
        df=np.maximum(df, 1.0)[is_known],
        sampling=sampling[is_known],
        reasons=dict(zip((outcome.name for outcome in outcomes), reasons.tolist(), strict=True)),
        errors=analysis.errors,
        fdr=analysis.fdr,
    )


def two_group_study(donors: np.ndarray, groups: np.ndarray) -> Study:
    """A study with a row for each donor and group, which must be in that order. Its cells do not matter."""
    levels = pd.Categorical(np.array(GROUPS)[groups], GROUPS)
    rows = pd.DataFrame({DONOR: pd.Categorical(donors), GROUP: levels, LABEL: levels, COUNT: 1})
    is_repeated = np.unique(donors).size < donors.size
    covariate = Covariate(GROUP, "categorical", "sample" if is_repeated else "donor", levels=GROUPS)
    names = {"donor": "donor", "sample": "sample"}
    return Study(rows.assign(**{SAMPLE: levels}) if is_repeated else rows, names, covariates=[covariate])


def _summed_model(
    analysis: Analysis,
    comparison: Comparison | None,
    is_used: np.ndarray,
    units: np.ndarray,
    weights: np.ndarray,
) -> Model:
    """The model of the pilot's sums. It adjusts for the mean of each other column of the pilot's design."""
    regressors = analysis.regressors
    rows = regressors.rows[is_used]
    firsts = np.unique(units, return_index=True)[1]
    groups = _groups(rows, comparison)[firsts]
    study = two_group_study(rows[DONOR].cat.codes.to_numpy()[firsts], groups)
    columns = {}
    for index, term in enumerate(regressors.terms[1:]):
        if not (comparison and term.factor == comparison.factor):
            means = np.bincount(units, weights * term.values(rows)) / np.bincount(units, weights)
            columns[f"mean{index}"] = means
    covariates = [Covariate(name, "numeric", "sample") for name in columns]
    # A batch that divides a sum is part of its spread.
    codes = {name: group_codes(rows, [batch_column(name)]) for name in analysis.study.batches}
    batches = [
        name for name in codes if (codes[name] == codes[name][firsts][units]).all() and np.ptp(codes[name])
    ]
    columns |= {batch_column(name): codes[name][firsts] for name in batches}
    names = study.names | {"batch": batches}
    study = replace(
        study, cells=study.cells.assign(**columns), names=names, covariates=study.covariates + covariates
    )
    return Model(study, [], errors="robust")


def _variances(analysis: Analysis, comparison: Comparison, outcomes: Sequence[Outcome]) -> np.ndarray:
    """Each outcome's robust variance of the difference between the two groups, in the pilot's own model."""
    model = Model(analysis.study, analysis.interactions, analysis.slopes, "robust")
    variances = compare(model, CellCounts(model, outcomes), [comparison]).estimate(comparison).robust[:, 0, 0]
    covariate = comparison.sides[0].covariate
    return variances * (1 if covariate.levels else np.ptp(model.regressors.rows[covariate.column]) ** 2)


def _groups(rows: pd.DataFrame, comparison: Comparison | None) -> np.ndarray:
    """For each row: 0 in the reference group, 1 in the other, and −1 in neither."""
    if comparison is None:
        return np.zeros(len(rows), dtype=int)
    [(covariate, level, against)] = comparison.sides
    values = rows[covariate.column]
    groups = [against, level] if covariate.levels else [values.min(), values.max()]
    return pd.Index(groups).get_indexer(values.astype(object))


def _label(analysis: Analysis, comparison: Comparison | None) -> str:
    if comparison is None or comparison.sides[0].covariate.levels:
        return comparison.label if comparison else ""
    covariate = comparison.sides[0].covariate
    values = covariate.centre + covariate.scale * analysis.regressors.rows[covariate.column]
    low, high = (
        covariate.order[round(end)] if covariate.is_trend else f"{round(end, 9):g}"
        for end in (values.min(), values.max())
    )
    return f"{covariate.column}: {high} vs {low}"


def _planned(analysis: Analysis) -> Comparison | None:
    """The question's first comparison of two groups. A pilot with no covariate plans two of its like."""
    study = analysis.study
    asked = analysis.regressors.asked
    start = "A plan is for comparing the cell types of two groups of donors or samples, but"
    if not study.has_labels:
        raise DataError(f"{start} this study has no labels. Run it with `cell_type`.")
    if not asked:
        return None
    first = next(iter(asked.values()))
    interactions = [covariates for covariates in asked.values() if len(covariates) > 1 and len(first) > 1]
    interacting = {covariate.column for covariates in interactions for covariate in covariates}
    # Where the config names no question, any column of groups will do.
    candidates = [
        covariate
        for covariate in study.asked[: 1 if study.question and not study.by else None]
        if covariate.varies_by != "cell" and covariate.column not in interacting
    ]
    groups = [covariate for covariate in candidates if covariate.levels]
    groups += [
        covariate for covariate in candidates if analysis.regressors.rows[covariate.column].nunique() == 2
    ]
    if groups:
        return next(comparison for comparison in analysis.question if comparison.factor == groups[0].column)
    if len(first) > 1:
        names = " and ".join(repr(covariate.column) for covariate in first)
        raise DataError(
            f"{start} this study asks about the interaction of {names}. Run it with one of them as the "
            "`question`."
        )
    kind = "a trend" if study.asked[0].is_trend else "a number"
    if study.asked[0].varies_by == "cell":
        kind = "a property of single cells"
    raise DataError(
        f"{start} its question, {study.asked[0].column!r}, is {kind}. Run it with a column of groups as "
        "the `question`, or with no covariates."
    )


def _baseline(counts: Counts, of_reference: np.ndarray, of_other: np.ndarray) -> np.ndarray:
    """The log odds of a typical donor of the reference group, or of the other if that lacks the type."""
    events = counts.events.sum(axis=1)
    pooled = np.log((events + 0.5) / (counts.trials.sum(axis=1) - events + 0.5))
    return np.where(
        np.isfinite(of_reference), of_reference, np.where(np.isfinite(of_other), of_other, pooled)
    )
