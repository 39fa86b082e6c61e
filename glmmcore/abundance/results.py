"""One outcome's rows of each table. Whatever cannot be computed keeps its row, with the reason."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.abundance.model import Model, doubts
from glmmcore.abundance.outcomes import Outcome
from glmmcore.abundance.study import DONOR
from glmmcore.errors import GLMMError

Row = dict[str, Any]
Contrasts = dict[str, dict[str, float]]

PAPER_ERRORS = ("empirical", "corrected", "normal")
INFLUENTIAL_DONORS = 3

NOT_FITTED = "not fitted: "
SEPARATED = (
    "no finite estimate, as the cell type is absent from a group or is all of it; "
    "the interval and p-value come from the likelihood"
)


def outcome_rows(model: Model, outcome: Outcome, contrasts: Contrasts) -> dict[str, list[Row]]:
    """Rows for each of the tables of an Analysis."""
    try:
        with doubts() as about_fit:
            fit = model.fit(outcome)
            table = fit.table()
    except GLMMError as error:
        reason = NOT_FITTED + model.reword(error)
        names = [*model.names.values(), *contrasts]
        tables: dict[str, list[Row]] = {
            "estimates": [{"term": name, "reason": reason} for name in names],
            "tests": [{"term": factor, "reason": reason} for factor in _factors(model)],
        }
    else:
        tables = {
            "estimates": [*_estimates(model, fit, table), *_contrasts(model, fit, contrasts)],
            "tests": [_joint_test(fit, factor, keys) for factor, keys in _factors(model).items()],
            "effects": _donor_effects(model, fit),
            "influence": _influence(model, fit),
            "coefficients": [{"term": model.names[key], "value": fit.coef[key]} for key in model.keys],
        }
        for row in tables["estimates"] + tables["tests"]:
            row["reason"] = "; ".join(row["reason"] + [model.reword(each) for each in about_fit])
    return {name: [{"outcome": outcome.name, **row} for row in rows] for name, rows in tables.items()}


def _estimates(model: Model, fit: Any, table: pd.DataFrame) -> list[Row]:
    rows: dict[str, Row] = {key: row | {"reason": []} for key, row in table.to_dict("index").items()}
    if len(fit.variance) == 1:
        for kind in PAPER_ERRORS:
            with doubts():
                errors = fit.table(se=kind)["se"]
            for key, error in errors.drop(list(fit.separated)).items():
                rows[key][f"se_{kind}"] = error
                if np.isnan(error):
                    rows[key]["reason"].append(f"the paper's {kind} standard error is undefined here")
    for key in fit.separated:
        rows[key] = _separated(model, fit, key)
    for group, variance in fit.variance.items():
        if variance == 0:
            rows[f"var({group})"]["reason"].append(f"no variation between {group}s beyond chance was found")
    one_level = {"reason": ["each donor has one sample with such cells, so the two levels are one"]}
    return [{"term": name, **rows.get(key, one_level)} for key, name in model.names.items()]


def _separated(model: Model, fit: Any, key: str) -> Row:
    try:
        with doubts() as messages:
            lower, upper = fit.profile([key]).loc[key, ["lower", "upper"]]
            p_value = fit.likelihood_test([key]).p_value
    except GLMMError as error:
        return {"reason": [f"no finite estimate, and no likelihood test: {model.reword(error)}"]}
    # With both ends infinite not even the direction is known.
    estimate = lower + upper if np.isinf(lower) != np.isinf(upper) else np.nan
    reason = [SEPARATED, *map(model.reword, messages)]
    return {"estimate": estimate, "lower": lower, "upper": upper, "p_value": p_value, "reason": reason}


def _contrasts(model: Model, fit: Any, contrasts: Contrasts) -> list[Row]:
    keys, rows = {name: key for key, name in model.names.items()}, []
    for name, typed in contrasts.items():
        weights = {keys[term]: weight for term, weight in typed.items() if weight}
        if set(weights) & set(fit.separated):
            rows.append({"term": name, "reason": ["not computed: one of its terms has no finite estimate"]})
            continue
        with doubts() as messages:
            row = fit.contrast({"contrast": weights}).iloc[0].to_dict()
        rows.append({"term": name, **row, "reason": [model.reword(each) for each in messages]})
    return rows


def _factors(model: Model) -> dict[str, list[str]]:
    """The covariates and interactions that have several terms."""
    keys = defaultdict(list)
    for key, term in zip(model.keys, model.design.terms, strict=True):
        keys[term.factor].append(key)
    return {factor: each for factor, each in keys.items() if len(each) > 1}


def _joint_test(fit: Any, factor: str, keys: list[str]) -> Row:
    by_likelihood = bool(set(keys) & set(fit.separated))
    try:
        with doubts() as messages:
            test = fit.likelihood_test(keys) if by_likelihood else fit.wald_test(keys)
    except GLMMError as error:
        return {"term": factor, "reason": [f"not computed: {error}"]}
    values = {name: getattr(test, name) for name in ("statistic", "df", "df_denominator", "p_value")}
    return {"term": factor, "test": "likelihood" if by_likelihood else "wald", **values, "reason": messages}


def _donor_effects(model: Model, fit: Any) -> list[Row]:
    effects, donors = fit.cluster_effects("donor"), model.design.rows[DONOR].cat.categories
    return [
        {"donor": donors[int(code)], "effect": effect, "se": np.sqrt(variance)}
        for code, effect, variance in zip(effects.index, effects["effect"], effects["variance"], strict=True)
    ]


def _influence(model: Model, fit: Any) -> list[Row]:
    with doubts():
        changes = fit.deletion_effects()
    donors, rows = model.design.rows[DONOR].cat.categories, []
    for key in model.keys[1:]:
        if key not in fit.separated:
            change = changes[key].to_numpy()
            for at in np.argsort(-np.abs(change), kind="stable")[:INFLUENTIAL_DONORS]:
                donor, without = donors[int(changes.index[at])], fit.coef[key] + change[at]
                rows.append(
                    {"term": model.names[key], "donor": donor, "change": change[at], "without": without}
                )
    return rows
