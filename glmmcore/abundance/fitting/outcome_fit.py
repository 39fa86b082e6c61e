"""From one outcome to its record. Whatever cannot be computed keeps its row, with the reason."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from glmmcore import Fit
from glmmcore.abundance.fitting import reasons, variances
from glmmcore.abundance.fitting.contrasts import Contrasts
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
    estimates = [TermEstimate(name) for name in (*model.names.values(), *model.contrasts)]
    record = OutcomeFit(outcome.name, estimates, [JointTest(factor) for factor in model.factors])
    curves.observe(record, *model.regressors.count(outcome))
    try:
        counts = model.counts(outcome)
        fit, of_fit = model.fit_counts(*counts)
        with model.cautions() as of_inference:
            contrasts = Contrasts(model, fit, errors, counts)
            fitted = replace(
                copy.deepcopy(record),
                estimates=_estimates(model, contrasts),
                tests=[_joint_test(model, contrasts, factor, errors) for factor in model.factors],
                effects=_donor_effects(model, fit),
                influence=_influence(model, fit),
                uses_laplace=fit.integration == "laplace",
            )
            curves.complete(fitted, contrasts)
            if contrasts.is_pooled:
                fitted.support = contrasts.support(fitted.estimates)
        record = fitted
        shared = of_fit + of_inference
    except GLMMError as error:
        shared = [reasons.not_fitted(model.reword(error))]
    for row in record.rows:
        row.reasons += shared
    if outcome.name in parts:
        record.log_shares = fit_log_shares(model, outcome)
    return record


def _estimates(model: Model, contrasts: Contrasts) -> list[TermEstimate]:
    """The coefficients, the variances, and the user's contrasts."""
    fit, count = contrasts.fit, len(model.keys)
    sums = contrasts.rows(dict(zip(model.weights, model.matrix(model.weights.values()), strict=True)))
    rows = dict(zip(model.keys, sums, strict=False))
    rows |= {
        key: TermEstimate(model.names[key], **row)
        for key, row in fit.table()[count:].to_dict("index").items()
    }
    has_paper_errors = len(fit.variance) == 1
    if has_paper_errors and not fit.singular:
        _add_paper_errors(model, fit, rows)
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
    ] + sums[count:]


def _add_paper_errors(model: Model, fit: Fit, rows: dict[str, TermEstimate]) -> None:
    with model.cautions() as cautions:
        for kind in PAPER_ERRORS:
            for row, variance in zip(rows.values(), np.diag(fit.vcov(kind)), strict=True):
                setattr(row, f"se_{kind}", np.nan if np.isnan(row.se) else np.sqrt(variance))
                if np.isnan(variance):
                    row.reasons.append(reasons.negative_variance(kind))
    if any(each.code == "uncentred-within" for each in cautions):
        rows["Intercept"].reasons.append(reasons.SMALL_PAPER_ERRORS)


def _joint_test(model: Model, contrasts: Contrasts, factor: str, errors: str) -> JointTest:
    fit, keys = contrasts.fit, model.factors[factor]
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
    row = JointTest(factor, "likelihood" if by_likelihood else "wald", *test, reasons=cautions)
    if errors == "auto" and not by_likelihood and not np.isnan(row.p_value):
        row.variance = variances.of_joint_test(
            fit, model.matrix({key: 1.0} for key in keys), contrasts.sampling
        )
    return row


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
