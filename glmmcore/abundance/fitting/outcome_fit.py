"""From one outcome to its record. Whatever cannot be computed keeps its row, with the reason."""

from collections.abc import Collection
from typing import Any

import numpy as np

from glmmcore import Fit
from glmmcore.abundance.fitting import reasons, variances
from glmmcore.abundance.fitting.curves import Curves
from glmmcore.abundance.fitting.log_shares import fit_log_shares
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.outcomes import Outcome
from glmmcore.abundance.fitting.records import JointTest, OutcomeFit, TermEstimate
from glmmcore.abundance.study import DONOR
from glmmcore.errors import GLMMError

PAPER_ERRORS = ("empirical", "corrected", "normal")
INFLUENTIAL_DONORS = 3


def fit_outcome(
    model: Model, curves: Curves, errors: str, parts: Collection[str], outcome: Outcome
) -> OutcomeFit:
    """`parts` names the outcomes that get fold changes."""
    try:
        events, others = model.counts(outcome)
        fit, of_fit = model.fit_counts(events, others)
        with model.cautions() as of_inference:
            record = OutcomeFit(
                outcome.name,
                [*_estimates(model, fit), *(_contrast(fit, *each) for each in model.contrasts.items())],
                [_joint_test(model, fit, factor, keys, errors) for factor, keys in model.factors.items()],
                _donor_effects(model, fit),
                _influence(model, fit),
                curves.rows(fit),
                uses_laplace=fit.integration == "laplace",
            )
            if errors != "calibrated":
                _add_variances(model, fit, record, errors, events, others)
        shared = of_fit + of_inference
    except GLMMError as error:
        estimates = [TermEstimate(name) for name in (*model.names.values(), *model.contrasts)]
        record = OutcomeFit(outcome.name, estimates, [JointTest(factor) for factor in model.factors])
        shared = [reasons.not_fitted(model.reword(error))]
    for row in record.rows:
        row.reasons += shared
    if outcome.name in parts:
        record.log_shares = fit_log_shares(model, outcome)
    return record


def _add_variances(
    model: Model, fit: Fit, record: OutcomeFit, errors: str, events: np.ndarray, others: np.ndarray
) -> None:
    """For pooling, which replaces the calibrated errors of the rows that have them."""
    cells = events + others
    sampling = model.inverse_information(cells * (events.sum() / cells.sum()) * (others.sum() / cells.sum()))
    if rows := [row for row in record.estimates if row.term in model.weights and np.isfinite(row.se)]:
        contrasts = model.matrix(model.weights[row.term] for row in rows)
        for row, variance in zip(rows, variances.of_contrasts(fit, contrasts, sampling), strict=True):
            row.variance = variance
    for test in record.tests:
        if errors == "auto" and test.test == "wald" and not np.isnan(test.p_value):
            contrasts = model.matrix({key: 1.0} for key in model.factors[test.term])
            test.variance = variances.of_joint_test(fit, contrasts, sampling)


def _estimates(model: Model, fit: Fit) -> list[TermEstimate]:
    rows = {key: TermEstimate(model.names[key], **row) for key, row in fit.table().to_dict("index").items()}
    has_paper_errors = len(fit.variance) == 1
    if has_paper_errors and not fit.singular:
        _add_paper_errors(model, fit, rows)
    for key in model.keys:
        if np.isinf(rows[key].se):
            rows[key] = _by_likelihood(model, fit, key)
    for key in rows.keys() - set(model.keys):
        row, group = rows[key], key[4:-1]
        if key.startswith("cor") and not abs(row.estimate) < 1:
            rows[key] = (
                TermEstimate(row.term, reasons=[reasons.NO_CORRELATION]) if np.isnan(row.estimate) else row
            )
            row.reasons.append(reasons.PERFECT_CORRELATION)
        elif np.isinf(row.se):
            rows[key] = TermEstimate(row.term, reasons=[reasons.no_variance(group)])
        elif key.startswith("var") and row.estimate == 0:
            row.reasons += [reasons.zero_variance(group), *[reasons.NO_PAPER_ERRORS] * has_paper_errors]
    has_slopes = len(fit.random_covariance["donor"]) > 1
    lacking = {"var(sample)": reasons.SLOPES_ARE_SAMPLES if has_slopes else reasons.ONE_SAMPLE_EACH}
    return [
        rows.get(key) or TermEstimate(name, reasons=[lacking.get(key, reasons.BATCH_REPEATS)])
        for key, name in model.names.items()
    ]


def _add_paper_errors(model: Model, fit: Fit, rows: dict[str, TermEstimate]) -> None:
    with model.cautions() as cautions:
        for kind in PAPER_ERRORS:
            for row, variance in zip(rows.values(), np.diag(fit.vcov(kind)), strict=True):
                setattr(row, f"se_{kind}", np.sqrt(variance))
                if np.isnan(variance):
                    row.reasons.append(reasons.negative_variance(kind))
    if any(each.code == "uncentred-within" for each in cautions):
        rows["Intercept"].reasons.append(reasons.SMALL_PAPER_ERRORS)


def _by_likelihood(model: Model, fit: Fit, key: str) -> TermEstimate:
    """For a term that separation leaves without a standard error."""
    row = TermEstimate(model.names[key], fit.coef[key])
    if np.isnan(row.estimate):
        row.reasons.append(
            reasons.ABSENT_FROM_BOTH if _is_absent_from_both(model, fit, key) else reasons.UNDETERMINED
        )
        return row
    row.reasons.append(reasons.SEPARATED if key in fit.separated else reasons.NO_ERROR)
    try:
        with model.cautions() as cautions:
            limits, test = fit.profile([key]).iloc[0], fit.likelihood_test([key])
    except GLMMError as error:
        row.reasons.append(reasons.no_likelihood_test(model.reword(error)))
        return row
    row.lower, row.upper, row.p_value = limits["lower"], limits["upper"], test.p_value
    row.reasons += [reasons.BY_LIKELIHOOD, *cautions]
    return row


def _is_absent_from_both(model: Model, fit: Fit, key: str) -> bool:
    """Whether the term sets a level against its reference, and the two have one and the same outcome."""
    parts = model.regressors.terms[model.keys.index(key)].parts
    if len(parts) != 1 or parts[0][1] is None:
        return False
    covariate, level = parts[0]
    shares = fit.predict(effects="new")
    in_either = model.regressors.rows[covariate.column].isin([level, covariate.levels[0]])
    return shares[in_either[shares.index]].unique().tolist() in ([0], [1])


def _contrast(fit: Fit, name: str, weights: dict[str, float]) -> TermEstimate:
    row = TermEstimate(name, **fit.contrast({name: weights}).iloc[0].to_dict())
    if np.isnan(row.estimate):
        return TermEstimate(name, reasons=[reasons.UNDETERMINED])
    return (
        TermEstimate(name, reasons=[reasons.SEPARATED, reasons.UNTESTED_CONTRAST])
        if np.isinf(row.se)
        else row
    )


def _joint_test(model: Model, fit: Fit, factor: str, keys: list[str], errors: str) -> JointTest:
    se = "robust" if errors == "robust" else "calibrated"
    by_likelihood = np.isinf(np.diag(fit.vcov().loc[keys, keys])).any()
    try:
        with model.cautions() as cautions:
            test = fit.likelihood_test(keys) if by_likelihood else fit.wald_test(keys, se)
    except GLMMError as error:
        return JointTest(factor, reasons=[reasons.not_computed(model.reword(error))])
    terms = model.regressors.terms
    if any(terms[model.keys.index(keys[0])].columns < term.columns for term in terms):
        cautions.append(reasons.AT_REFERENCE)
    return JointTest(factor, "likelihood" if by_likelihood else "wald", *test, reasons=cautions)


def _donor_effects(model: Model, fit: Fit) -> list[dict[str, Any]]:
    effects, donors = (
        fit.cluster_effects("donor").sort_index(level="donor"),
        model.regressors.rows[DONOR].cat.categories,
    )
    return [
        {"donor": donors[int(code)], "effect": effect, "se": np.sqrt(variance)}
        for code, effect, variance in zip(
            effects.index.get_level_values("donor"), effects["effect"], effects["variance"], strict=True
        )
    ]


def _influence(model: Model, fit: Fit) -> list[dict[str, Any]]:
    changes, coefficients = fit.deletion_effects("donor"), fit.coef
    donors, rows = model.regressors.rows[DONOR].cat.categories, []
    for key in model.keys[1:]:
        if key not in fit.separated:
            change = changes[key].to_numpy()
            for index in np.argsort(-np.abs(change), kind="stable")[:INFLUENTIAL_DONORS]:
                donor, without = (
                    donors[int(changes.index.get_level_values("donor")[index])],
                    coefficients[key] + change[index],
                )
                rows.append(
                    {"term": model.names[key], "donor": donor, "change": change[index], "without": without}
                )
    return rows
