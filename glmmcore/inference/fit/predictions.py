"""What a fit says of single clusters and rows, with their labels."""

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, GLMMError
from glmmcore.formula.frame import read_frame
from glmmcore.inference.covariance.asymptotic import require_papers_model
from glmmcore.inference.diagnostics import separated_terms
from glmmcore.inference.fit.model import FittedModel
from glmmcore.inference.prediction.intervals import with_intervals
from glmmcore.inference.prediction.rows import (
    draw_response,
    fixed_predictor,
    on_response_scale,
    own_predictor,
    pearson_residuals,
    quantile_residuals,
)
from glmmcore.inference.selection import Names, check_choice


def effect_table(model: FittedModel, group: str | None) -> pd.DataFrame:
    position = model.position(group)
    term, columns = model.estimate.design.random[position], dict[str, np.ndarray]()
    for name, modes, variances in zip(
        term.variance_names, *map(np.transpose, model.effects[position]), strict=True
    ):
        slope = name.removeprefix(term.name)
        columns |= {f"effect{slope}": modes, f"variance{slope}": variances}
    return pd.DataFrame(columns, term.labels)


def influence(model: FittedModel, by: str) -> pd.DataFrame:
    check_choice("by", by, ("cluster", "row"))
    require_papers_model(model.estimate, "The influence function", "Use deletion_effects.")
    if model.estimate.is_singular or separated_terms(model.estimate):
        raise GLMMError(
            "The influence function is undefined for a singular or separated fit. Use deletion_effects."
        )
    theory, eta = model.inference.asymptotics, own_predictor(model.estimate, model.effects)
    if by == "row":
        names = [model.names[index] for index in theory.row_indices]
        return pd.DataFrame(theory.row_influence(eta), model.frame.index, names)
    return pd.DataFrame(theory.cluster_influence(eta), model.estimate.design.random[0].labels, model.names)


def predict(
    model: FittedModel,
    new_data: pd.DataFrame | None,
    effects: Names,
    scale: str,
    interval: bool,
    se: str,
    level: float,
) -> pd.Series | pd.DataFrame:
    known, is_average = model.known_positions(effects), isinstance(effects, str) and effects == "average"
    check_choice("scale", scale, ("response", "link"))
    fitted, formula, new = model.estimate, model.terms.formula, None
    if new_data is None:
        frame, columns, eta = model.frame, fitted.design.columns, own_predictor(fitted)
    else:
        needed = [*formula.predictors, *(formula.slope_columns if is_average else ())]
        needed += [column for position in known for column in fitted.design.random[position].columns]
        frame = new = read_frame(new_data, dict.fromkeys(needed), drop_missing=False)
        columns = tuple(model.terms.columns(frame))
        eta = fixed_predictor(fitted, columns, model.terms.offset(frame), len(frame))
        if np.isnan(eta).any():
            cause = "An empty cell" if fitted.aliases else "Separation"
            raise DataError(
                f"{cause} leaves the prediction for row {frame.index[np.isnan(eta).argmax()]} open."
            )
    for position in known:
        eta += fitted.design.random[position].predictor(model.effects[position].modes, new)
    link, terms = fitted.family.link, zip(fitted.design.random, fitted.roots, strict=True)
    variance = sum(term.variance(root, new) for term, root in terms) if is_average else None
    if interval:
        table = with_intervals(model.inference, eta, columns, new, known, variance, se, level)
        table.index = frame.index
        return table if scale == "link" else on_response_scale(table, link)
    eta = eta if variance is None else link.averaged(eta, variance)
    return pd.Series(eta if scale == "link" else link.mean(eta), frame.index, copy=False)


def simulate(model: FittedModel, replicates: int, seed: int | None, effects: str) -> pd.DataFrame:
    check_choice("effects", effects, ("new", "known"))
    eta = own_predictor(model.estimate, model.effects if effects == "known" else ())
    random = np.random.default_rng(seed)
    draws = (draw_response(model.estimate, eta, random, effects == "new") for _ in range(replicates))
    table, design = pd.DataFrame(dict(enumerate(draws)), model.frame.index), model.estimate.design
    return table.div(design.trials, axis=0) if design.has_shares else table


def residuals(model: FittedModel, kind: str, seed: int | None) -> pd.Series:
    check_choice("kind", kind, ("pearson", "quantile"))
    eta = own_predictor(model.estimate, model.effects)
    if kind == "pearson":
        values = pearson_residuals(model.estimate, eta)
    else:
        values = quantile_residuals(model.estimate, eta, np.random.default_rng(seed))
    return pd.Series(values, model.frame.index, copy=False)
