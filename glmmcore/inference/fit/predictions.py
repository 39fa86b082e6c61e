"""The labelled tables behind the methods of `Fit` that have a row for each cluster, or for each row of data.

`Fit` documents their arguments.
"""

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, GLMMError
from glmmcore.formula.frame import Frame, read_frame
from glmmcore.inference.covariance.asymptotic import require_papers_model
from glmmcore.inference.diagnostics import separated_terms
from glmmcore.inference.fit.model import FittedModel
from glmmcore.inference.prediction.intervals import prediction_intervals
from glmmcore.inference.prediction.rows import (
    draw_response,
    fitted_predictor,
    fixed_predictor,
    on_response_scale,
    pearson_residuals,
    quantile_residuals,
)
from glmmcore.inference.selection import Names, check_choice


def effect_table(model: FittedModel, group: str | None) -> pd.DataFrame:
    """Each cluster's conditional mode and variance, in two columns for each effect of one grouping factor."""
    position = model.group_position(group)
    term = model.estimate.design.random[position]
    modes, variances = model.effects[position]
    columns = {}
    for index, name in enumerate(term.variance_names):
        suffix = name.removeprefix(term.name)  # "" for an intercept, and ": x" for a slope
        columns[f"effect{suffix}"] = modes[:, index]
        columns[f"variance{suffix}"] = variances[:, index]
    return pd.DataFrame(columns, index=term.labels)


def influence(model: FittedModel, by: str) -> pd.DataFrame:
    """The influence functions of Gao, Mo and Lyu, with a row for each cluster or each row of the data."""
    fitted = model.estimate
    check_choice("by", by, ("cluster", "row"))
    require_papers_model(fitted, "The influence function", "Use deletion_effects.")
    if fitted.is_singular or separated_terms(fitted):
        raise GLMMError(
            "The influence function is undefined for a singular or separated fit. Use deletion_effects."
        )
    asymptotics = model.inference.asymptotics
    eta = fitted_predictor(fitted, model.effects)
    if by == "row":
        names = [model.names[index] for index in asymptotics.row_level_indices]
        return pd.DataFrame(asymptotics.row_influence(eta), index=model.frame.index, columns=names)
    clusters = fitted.design.random[0].labels
    return pd.DataFrame(asymptotics.cluster_influence(eta), index=clusters, columns=model.names)


def predict(
    model: FittedModel,
    new_data: pd.DataFrame | None,
    effects: Names,
    scale: str,
    interval: bool,
    se: str,
    level: float,
) -> pd.Series | pd.DataFrame:
    """The expected response of each row, or with `interval` a table of it and its interval."""
    fitted = model.estimate
    known_terms = model.known_positions(effects)
    is_averaged = isinstance(effects, str) and effects == "average"
    check_choice("scale", scale, ("response", "link"))

    if new_data is None:
        new_rows = None
        index = model.frame.index
        columns = fitted.design.columns
        eta = fitted_predictor(fitted)
    else:
        new_rows = _read_new_rows(model, new_data, known_terms, is_averaged)
        index = new_rows.index
        columns = tuple(model.terms.columns(new_rows))
        eta = fixed_predictor(fitted, columns, model.terms.offset(new_rows), len(new_rows))
        if np.isnan(eta).any():
            cause = "An empty cell" if fitted.aliases else "Separation"
            row = index[np.isnan(eta).argmax()]
            raise DataError(f"{cause} leaves the prediction for row {row} undetermined.")
    for position in known_terms:
        eta += fitted.design.random[position].predictor(model.effects[position].modes, new_rows)

    link = fitted.family.link
    variance_to_average = None
    if is_averaged:
        terms = zip(fitted.design.random, fitted.roots, strict=True)
        variance_to_average = sum(term.variance(root, new_rows) for term, root in terms)
    if interval:
        table = prediction_intervals(
            model.inference, eta, columns, new_rows, known_terms, variance_to_average, se, level
        )
        table.index = index
        return table if scale == "link" else on_response_scale(table, link)
    if variance_to_average is not None:
        eta = link.averaged(eta, variance_to_average)
    return pd.Series(eta if scale == "link" else link.mean(eta), index=index, copy=False)


def _read_new_rows(
    model: FittedModel, new_data: pd.DataFrame, known_terms: list[int], is_averaged: bool
) -> Frame:
    """The frame of the columns of `new_data` that this prediction needs. Other columns may be absent."""
    formula = model.terms.formula
    needed = list(formula.predictors)
    if is_averaged:
        needed += formula.slope_columns
    for position in known_terms:
        needed += model.estimate.design.random[position].columns
    return read_frame(new_data, dict.fromkeys(needed), drop_missing=False)


def simulate(model: FittedModel, replicates: int, seed: int | None, effects: str) -> pd.DataFrame:
    """Row × replicate: responses drawn from the fit, in the form in which the response was given."""
    check_choice("effects", effects, ("new", "known"))
    fitted = model.estimate
    new_effects = effects == "new"
    eta = fitted_predictor(fitted, () if new_effects else model.effects)
    rng = np.random.default_rng(seed)
    draws = {replicate: draw_response(fitted, eta, rng, new_effects) for replicate in range(replicates)}
    table = pd.DataFrame(draws, index=model.frame.index)
    return table.div(fitted.design.trials, axis=0) if fitted.design.has_shares else table


def residuals(model: FittedModel, kind: str, seed: int | None) -> pd.Series:
    """The Pearson or the quantile residual of each fitted row, given its clusters' modes."""
    check_choice("kind", kind, ("pearson", "quantile"))
    eta = fitted_predictor(model.estimate, model.effects)
    if kind == "pearson":
        values = pearson_residuals(model.estimate, eta)
    else:
        values = quantile_residuals(model.estimate, eta, np.random.default_rng(seed))
    return pd.Series(values, index=model.frame.index, copy=False)
