"""Standard errors and confidence intervals of predictions, on the scale of the link.

The variances of the random effects are taken as known. A prediction for a known cluster is uncertain through
the coefficients, and through that cluster's effects given the coefficients. The two parts are independent.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmmcore.estimation.estimate import Estimate
from glmmcore.families.links import Link
from glmmcore.formula.frame import Frame
from glmmcore.inference.intervals.wald import SMALL_SAMPLE_SE_TYPES, Inference, check_level
from glmmcore.integration import Problem

# Robust degrees of freedom need an array of rows by clusters, so rows are taken in blocks. A rule of thumb.
ROWS_AT_ONCE = 512

DIFFERENCE_STEP = 1e-4  # in the linear predictor, for a numerical derivative


def prediction_intervals(
    inference: Inference,
    eta: np.ndarray,
    columns: Sequence[np.ndarray],
    new_rows: Frame | None,
    known_terms: Collection[int],
    variance_to_average: Any,
    se: str,
    level: float,
) -> pd.DataFrame:
    """The estimate, se, lower and upper of each expected response, for `new_rows` or else the fitted rows.

    `eta` is their linear predictor, and `columns` their design matrix. `known_terms` are the positions of the
    random terms whose fitted effects `eta` includes. For a mean over clusters, `variance_to_average` is the
    variance of what the effects add to each row, and otherwise it is None.
    """
    check_level(level)
    fitted = inference.fitted
    covariance = inference.covariance(se)
    contrasts = np.reshape(columns, (len(columns), eta.size)).T.astype(float)  # row × coefficient
    _, is_inestimable = fitted.combinations(contrasts)
    from_effects = np.zeros(eta.size)
    if known_terms:
        compensation, from_effects = _uncertainty_of_effects(fitted, known_terms, new_rows, eta.size)
        contrasts -= compensation

    blocks = [slice(start, start + ROWS_AT_ONCE) for start in range(0, eta.size, ROWS_AT_ONCE)]
    from_coefficients, coefficients_df = np.hstack(
        [inference.variances_and_df(contrasts[rows], se, covariance, is_inestimable[rows]) for rows in blocks]
    )
    # The effects' part scales with any dispersion, which is estimated from the rows.
    has_residual_df = se in SMALL_SAMPLE_SE_TYPES and fitted.strata and fitted.family.has_dispersion
    effects_df = fitted.strata[-1].df if has_residual_df else np.inf

    with np.errstate(invalid="ignore", divide="ignore"):
        variances = np.where(coefficients_df > 0, from_coefficients + from_effects, np.inf)
        # The Welch–Satterthwaite equation.
        df = variances**2 / (from_coefficients**2 / coefficients_df + from_effects**2 / effects_df)
        standard_errors = np.sqrt(variances)
        # The quantile is NaN where the standard error is 0 or infinite, and then any will do.
        half_widths = np.nan_to_num(special.stdtrit(df, (1 + level) / 2), nan=1.0) * standard_errors
        is_unbounded = np.isinf(half_widths)
        table = {
            "estimate": eta,
            "se": standard_errors,
            "lower": np.where(is_unbounded, -np.inf, eta - half_widths),
            "upper": np.where(is_unbounded, np.inf, eta + half_widths),
        }
        if variance_to_average is not None:
            table = _average_over_clusters(table, fitted.family.link, variance_to_average)
    return pd.DataFrame(table)


def _average_over_clusters(table: dict[str, np.ndarray], link: Link, variance: Any) -> dict[str, np.ndarray]:
    """The predictions averaged over clusters, from a table of the predictions at random effects of 0.

    `variance` is that of the random effects' part of the linear predictor. The standard error is by the delta
    method.
    """
    eta = table["estimate"]
    rise = link.averaged(eta + DIFFERENCE_STEP, variance) - link.averaged(eta - DIFFERENCE_STEP, variance)
    slopes = rise / (2 * DIFFERENCE_STEP)
    return {
        "estimate": link.averaged(eta, variance),
        "se": table["se"] * np.nan_to_num(slopes, nan=1.0),
        "lower": link.averaged(table["lower"], variance),
        "upper": link.averaged(table["upper"], variance),
    }


def _uncertainty_of_effects(
    fitted: Estimate, known_terms: Collection[int], new_rows: Frame | None, row_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The two ways in which fitted random effects change the uncertainty of each row's prediction.

    When a coefficient rises, the effects' modes fall to compensate. The first result, as row × coefficient,
    is how far that lowers the row's linear predictor for a unit rise. The second is the conditional variance
    of the effects' part of each row's linear predictor, given the data and the coefficients.
    """
    optimum = fitted.optimum
    compensation = np.zeros((row_count, len(fitted.design.names)))
    if not (optimum and optimum.problem.terms):
        return compensation, np.zeros(row_count)
    loadings, prior_variances = _loadings(fitted, optimum.problem, known_terms, new_rows, row_count)
    model, _, _ = optimum.likelihood.linearised(optimum.point.theta)
    estimated = fitted.separation.kept if fitted.separation else slice(None)
    # The linearised model is in the optimiser's coordinates, and the basis takes those to the coefficients.
    compensation[:, estimated] = np.linalg.solve(optimum.problem.basis.T, (loadings @ model.explained).T).T
    return compensation, prior_variances + model.factorised.quadratic_forms(loadings)


def _loadings(
    fitted: Estimate, problem: Problem, known_terms: Collection[int], new_rows: Frame | None, row_count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The sparse matrix that takes the fit's standardised random effects to each row's linear predictor.

    A cluster that separation left with no rows has no effects in the fit, and keeps its prior. The second
    result is the variance that such clusters add to each row.
    """
    layout = problem.layout
    prior_variances = np.zeros(row_count)
    values = []  # for each term, row × effect
    positions = []  # of those values, among the standardised effects
    for fitted_term, entries in zip(problem.terms, layout.entries, strict=True):
        if fitted_term.position not in known_terms:
            values.append(np.zeros((row_count, entries.shape[1])))
            positions.append(entries[np.zeros(row_count, dtype=int)])
            continue
        term = fitted.design.random[fitted_term.position]
        root = fitted.roots[fitted_term.position]
        clusters = pd.Index(fitted_term.clusters).get_indexer(term.clusters(new_rows))
        is_fitted = clusters >= 0
        covariates = [np.broadcast_to(effect.column(new_rows), row_count) for effect in term.effects]
        term_loadings = root.T @ np.array(covariates, dtype=float)  # effect × row
        prior_variances += (term_loadings**2).sum(axis=0) * ~is_fitted
        values.append(term_loadings.T * is_fitted[:, None])
        positions.append(entries[clusters])
    row_starts = np.arange(row_count + 1) * len(layout.pattern.indices)
    matrix = sparse.csr_array(
        (np.hstack(values).ravel(), np.hstack(positions).ravel(), row_starts),
        (row_count, layout.pattern.size),
    )
    return matrix, prior_variances
