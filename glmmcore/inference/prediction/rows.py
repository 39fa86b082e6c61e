"""Predictions, draws and residuals, a column at a time: nothing here is rows by nodes or rows by clusters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.estimation.estimate import Estimate
from glmmcore.families.links import Link
from glmmcore.integration.integrator import Effects


def fixed_predictor(
    fitted: Estimate, columns: Sequence[np.ndarray], offset: np.ndarray | None, rows: int
) -> np.ndarray:
    eta = np.zeros(rows) if offset is None else offset.copy()
    if fitted.separation:
        return eta + fitted.combinations(np.column_stack(columns))[0]
    for coefficient, column in zip(fitted.finite_coefficients, columns, strict=True):
        eta += coefficient * column
    return eta


def own_predictor(fitted: Estimate, effects: Sequence[Effects] = ()) -> np.ndarray:
    """For the fit's own rows, with the clusters' modes if they are given."""
    design = fitted.design
    eta = fixed_predictor(fitted, design.columns, design.offset, design.response.size)
    for term, effect in zip(design.random, effects, strict=False):
        eta += term.predictor(effect.modes)
    return eta


def draw_response(
    fitted: Estimate, eta: np.ndarray, random: np.random.Generator, new_effects: bool
) -> np.ndarray:
    design = fitted.design
    if new_effects:
        for term, root in zip(design.random, fitted.roots, strict=True):
            eta = eta + term.draw(random, root)
    family = fitted.family
    dispersion = family.row_dispersion(_dispersion(fitted), design.weights)
    return family.draw(random, family.link.mean(eta), design.trial_counts, dispersion)


def _dispersion(fitted: Estimate) -> float:
    """As `fitted.family` takes it."""
    return fitted.dispersion or 1.0


def on_response_scale(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Its error follows by the delta method."""
    with np.errstate(invalid="ignore", over="ignore"):
        errors = (table["se"] * link.mean_derivative(table["estimate"].to_numpy())).mask(
            np.isinf(table["se"]), np.inf
        )
        means = {name: link.mean(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
    return table.assign(se=errors, **means)


def pearson_residuals(fitted: Estimate, eta: np.ndarray) -> np.ndarray:
    design = fitted.design
    mean = design.family.link.mean(eta)
    spread = np.sqrt(fitted.family.row_variance(mean, design.trial_counts, _dispersion(fitted)))
    if design.weights is not None:
        spread /= np.sqrt(design.weights)
    mean *= design.trial_counts
    residuals = np.subtract(design.response, mean, out=mean)
    with np.errstate(divide="ignore"):
        return np.divide(residuals, spread, out=residuals, where=residuals != 0)  # a separated row is 0/0


def quantile_residuals(fitted: Estimate, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Φ⁻¹ of a uniform draw between P(Y < y) and P(Y ≤ y) (Dunn and Smyth), from the nearer tail."""
    design, family, residuals = fitted.design, fitted.family, np.empty_like(eta)
    for start in range(0, eta.size, 2**14):
        rows = slice(start, start + 2**14)
        trials = 1.0 if design.trials is None else design.trials[rows]
        weights = None if design.weights is None else design.weights[rows]
        mean, dispersion = family.link.mean(eta[rows]), family.row_dispersion(_dispersion(fitted), weights)
        below, above = family.tails(design.response[rows], trials, mean, dispersion)
        if design.family.is_discrete:
            mass, share = np.maximum(1 - below - above, 0), random.random(below.size)
            below, above = below + share * mass, above + (1 - share) * mass
        residuals[rows] = np.copysign(
            special.ndtri(np.maximum(np.minimum(below, above), 1e-300)), below - above
        )
    return residuals
