"""Each row's linear predictor, simulated response and residual.

The work is done a column at a time, so that no array here is as large as rows by nodes or rows by clusters.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.estimation.estimate import Estimate
from glmmcore.families.links import Link
from glmmcore.integration.integrator import ConditionalModes

# Quantile residuals are found in pieces, to keep temporary arrays small. A rule of thumb.
ROWS_AT_ONCE = 2**14


def fixed_predictor(
    fitted: Estimate, columns: Sequence[np.ndarray], offset: np.ndarray | None, row_count: int
) -> np.ndarray:
    """The offset plus the fixed effects, for rows with these columns. Separation can make it ±∞ or NaN."""
    eta = np.zeros(row_count) if offset is None else offset.copy()
    if fitted.separation:
        fixed_effects, _ = fitted.combinations(np.column_stack(columns))
        return eta + fixed_effects
    for coefficient, column in zip(fitted.finite_coefficients, columns, strict=True):
        eta += coefficient * column
    return eta


def fitted_predictor(fitted: Estimate, effects: Sequence[ConditionalModes] = ()) -> np.ndarray:
    """The linear predictor of the fitted rows. It has the clusters' modes only if `effects` are given."""
    design = fitted.design
    eta = fixed_predictor(fitted, design.columns, design.offset, design.response.size)
    for term, term_effects in zip(design.random, effects, strict=False):
        eta += term.predictor(term_effects.modes)
    return eta


def draw_response(
    fitted: Estimate, eta: np.ndarray, rng: np.random.Generator, new_effects: bool
) -> np.ndarray:
    """A random response for each fitted row. With `new_effects`, new effects are first added to `eta`."""
    design = fitted.design
    if new_effects:
        for term, root in zip(design.random, fitted.roots, strict=True):
            eta = eta + term.draw(rng, root)
    family = fitted.family
    dispersion = family.row_dispersion(family_dispersion(fitted), design.weights)
    return family.draw(rng, family.link.mean(eta), design.trial_counts, dispersion)


def family_dispersion(fitted: Estimate) -> float:
    """The dispersion to pass to the methods of `fitted.family`: the estimate, or 1 if that is 0.

    Where an overdispersion is estimated at 0, `fitted.family` is the Poisson or the binomial, whose
    dispersion is 1.
    """
    return fitted.dispersion or 1.0


def on_response_scale(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    """The table on the scale of the response.

    Estimates and limits go through the inverse link, and standard errors are converted by the delta method.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = link.mean_derivative(table["estimate"].to_numpy())
        standard_errors = (table["se"] * slopes).mask(np.isinf(table["se"]), np.inf)
        means = {name: link.mean(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
    return table.assign(se=standard_errors, **means)


def pearson_residuals(fitted: Estimate, eta: np.ndarray) -> np.ndarray:
    """Each fitted row's response less its mean, over its standard deviation."""
    design = fitted.design
    mean = design.family.link.mean(eta)
    deviations = np.sqrt(fitted.family.row_variance(mean, design.trial_counts, family_dispersion(fitted)))
    if design.weights is not None:
        deviations /= np.sqrt(design.weights)
    mean *= design.trial_counts
    residuals = np.subtract(design.response, mean, out=mean)
    with np.errstate(divide="ignore"):
        return np.divide(residuals, deviations, out=residuals, where=residuals != 0)  # a separated row is 0/0


def quantile_residuals(fitted: Estimate, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Dunn and Smyth's residuals: the normal quantile of a uniform draw between P(Y < y) and P(Y ≤ y).

    The quantile is found from the nearer tail, which keeps its precision far from the mean.
    """
    design = fitted.design
    family = fitted.family
    residuals = np.empty_like(eta)
    for start in range(0, eta.size, ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        trials = 1.0 if design.trials is None else design.trials[rows]
        weights = None if design.weights is None else design.weights[rows]
        mean = family.link.mean(eta[rows])
        dispersion = family.row_dispersion(family_dispersion(fitted), weights)
        below, above = family.tails(design.response[rows], trials, mean, dispersion)
        if design.family.is_discrete:  # share P(Y = y) between the two tails at random
            point_mass = np.maximum(1 - below - above, 0)
            share_below = rng.random(below.size)
            below = below + share_below * point_mass
            above = above + (1 - share_below) * point_mass
        nearer_tail = np.maximum(np.minimum(below, above), 1e-300)
        residuals[rows] = np.copysign(special.ndtri(nearer_tail), below - above)
    return residuals
