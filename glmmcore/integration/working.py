"""Working linear models and conditional variances, from the posteriors of nested intercepts.

Arrays may have a leading axis of outcomes. `variances` has each term's variance, outermost first.
"""

import numpy as np

from glmmcore.integration.integrator import WorkingModel
from glmmcore.integration.problem import Problem


def _working_model(
    problem: Problem, columns: np.ndarray, weights: np.ndarray, variances: np.ndarray, within: np.ndarray
) -> WorkingModel:
    """A model with a row for each unit. `within` is the information on the within columns inside units."""
    clusters = [np.arange(len(term.clusters)) for term in problem.terms]
    for depth, term in enumerate(problem.terms[:-1], 1):  # carry the outer codes down to the units
        clusters[:depth] = [term.repeat(codes) for codes in clusters[:depth]]
    information = np.zeros((*within.shape[:-2], problem.order.size, problem.order.size))
    information[..., problem.between :, problem.between :] = within
    has_dispersion = problem.design.family.has_dispersion
    return WorkingModel(columns, weights, clusters, variances, information, problem.row_count, has_dispersion)


def model_of_units(
    problem: Problem,
    unit_information: np.ndarray,
    given_outer: np.ndarray,
    variances: np.ndarray,
    mean_products: np.ndarray,
) -> WorkingModel:
    """The working model with a row for each unit, as precise as that unit's own likelihood.

    `unit_information` is the curvature of each unit's marginal log-likelihood in its mean. `given_outer` has
    the units' posterior variances, given the outer effects. `mean_products` is the mean over rows of
    (x − x̄)(x − x̄)', for the within columns x and their unit's mean x̄.
    """
    unit_variance = variances[..., -1:]
    residual_variances = np.maximum(1 / unit_information - unit_variance, 1e-16 * unit_variance)
    total_row_weight = (unit_information * unit_variance / given_outer).sum(axis=-1)
    within = total_row_weight[..., None, None] * mean_products
    return _working_model(problem, problem.means, 1 / residual_variances, variances, within)


def model_of_rows(problem: Problem, weights: np.ndarray, variances: np.ndarray) -> WorkingModel:
    """The linear model with these weights on the rows, summed up exactly by unit."""
    totals = problem.unit_sums(weights)
    weighted = problem.deviations * weights[..., None, :]
    shifts = problem.unit_sums(weighted) / totals[..., None, :]  # from plain means to weighted ones
    within = weighted @ problem.deviations.T - (shifts * totals[..., None, :]) @ shifts.mT
    columns = np.broadcast_to(problem.means, (*totals.shape, problem.order.size)).copy()
    columns[..., problem.between :] += shifts.mT
    return _working_model(problem, columns, totals, variances, within)


def posterior_variances(
    problem: Problem, given_outer: list[np.ndarray], variances: np.ndarray
) -> list[np.ndarray]:
    """The posterior variance of each term's effects, from their variances given the outer effects.

    A mode moves against the effect of the cluster that holds it, and so shares its uncertainty.
    """
    by_term: list[np.ndarray] = []
    outer_variances: np.ndarray | float = 0.0
    for index, (term, conditional) in enumerate(zip(problem.terms, given_outer, strict=True)):
        reliability = 1 - conditional / variances[..., index, None]
        by_term.append(conditional + reliability**2 * outer_variances)
        outer_variances = by_term[-1].repeat(term.sizes, axis=-1)
    return by_term
