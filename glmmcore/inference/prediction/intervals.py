"""Errors and intervals of expected responses, on the scale of the link. The variances are taken as known."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmmcore.estimation.estimate import Estimate
from glmmcore.formula.frame import Frame
from glmmcore.inference.intervals.wald import Inference, check_level

BLOCK = 512  # rows at once, since robust degrees of freedom take rows by clusters


def with_intervals(
    inference: Inference,
    eta: np.ndarray,
    columns: Sequence[np.ndarray],
    new: Frame | None,
    known: Collection[int],
    averaged_over: Any,
    se: str,
    level: float,
) -> pd.DataFrame:
    """For the fitted rows, or those of `new`.

    The terms at the positions `known` have their effects. `averaged_over` is each row's variance of effects,
    or None.
    """
    check_level(level)
    fitted, covariance = inference.fitted, inference.covariance(se)
    contrasts, of_effects = np.reshape(columns, (len(columns), eta.size)).T.astype(float), np.zeros(eta.size)
    is_lost = fitted.combinations(contrasts)[1]
    if known:
        shifts, of_effects = _through_effects(fitted, known, new, eta.size)
        contrasts -= shifts
    blocks = [slice(start, start + BLOCK) for start in range(0, eta.size, BLOCK)]
    of_fixed, df = np.hstack(
        [inference.errors(contrasts[each], se, covariance, is_lost[each]) for each in blocks]
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = np.where(df > 0, of_fixed + of_effects, np.inf)
        rows_df = fitted.strata[-1].df if fitted.strata and fitted.family.has_dispersion else np.inf
        rows_df = rows_df if se in ("calibrated", "robust") else np.inf
        df = variances**2 / (of_fixed**2 / df + of_effects**2 / rows_df)  # as Welch combines them
        reach = np.nan_to_num(special.stdtrit(df, (1 + level) / 2), nan=1.0) * np.sqrt(variances)
        table = {"estimate": eta, "se": np.sqrt(variances), "lower": eta - reach, "upper": eta + reach}
        table["lower"][np.isinf(reach)], table["upper"][np.isinf(reach)] = -np.inf, np.inf
        if averaged_over is not None:
            link = fitted.family.link
            slopes = (
                link.averaged(eta + 1e-4, averaged_over) - link.averaged(eta - 1e-4, averaged_over)
            ) / 2e-4
            table = {name: link.averaged(values, averaged_over) for name, values in table.items()}
            table["se"] = np.sqrt(variances) * np.nan_to_num(slopes, nan=1.0)
    return pd.DataFrame(table)


def _through_effects(
    fitted: Estimate, known: Collection[int], new: Frame | None, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """How far each row's effects give way to each coefficient, and their variance given the coefficients."""
    optimum, variances = fitted.optimum, np.zeros(rows)
    if not (optimum and optimum.problem.terms):
        return np.zeros((rows, len(fitted.design.names))), variances
    layout, values, entries = optimum.problem.layout, [], []
    for arranged, own in zip(optimum.problem.terms, layout.entries, strict=True):
        if arranged.position not in known:
            values.append(np.zeros((rows, own.shape[1])))
            entries.append(own[np.zeros(rows, dtype=int)])
            continue
        term, root = fitted.design.random[arranged.position], fitted.roots[arranged.position]
        clusters = pd.Index(arranged.clusters).get_indexer(term.clusters(new))
        loadings = root.T @ np.array(
            [np.broadcast_to(each.column(new), rows) for each in term.effects], dtype=float
        )
        variances += (loadings**2).sum(axis=0) * (clusters < 0)  # separation left it no rows
        values.append(loadings.T * (clusters >= 0)[:, None])
        entries.append(own[clusters])
    parts = (
        np.hstack(values).ravel(),
        np.hstack(entries).ravel(),
        np.arange(rows + 1) * len(layout.pattern.indices),
    )
    matrix = sparse.csr_array(parts, (rows, layout.pattern.size))
    model = optimum.likelihood.linearised(optimum.point.theta)[0]
    kept = fitted.separation.kept if fitted.separation else slice(None)
    shifts = np.zeros((rows, len(fitted.design.names)))
    shifts[:, kept] = np.linalg.solve(optimum.problem.basis.T, (matrix @ model.explained).T).T
    return shifts, variances + model.factorised.quadratic_forms(matrix)
