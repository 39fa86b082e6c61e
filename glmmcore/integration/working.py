"""What follows from the posteriors of nested intercepts. Arrays may have a leading axis of outcomes."""

import numpy as np

from glmmcore.integration.integrator import WorkingModel
from glmmcore.integration.problem import Problem


def _working_model(
    problem: Problem, columns: np.ndarray, weights: np.ndarray, variances: np.ndarray, within: np.ndarray
) -> WorkingModel:
    clusters = [np.arange(len(term.clusters)) for term in problem.terms]
    for depth, term in enumerate(problem.terms[:-1], 1):
        clusters[:depth] = [term.repeat(codes) for codes in clusters[:depth]]
    information = np.zeros((*within.shape[:-2], problem.order.size, problem.order.size))
    information[..., problem.between :, problem.between :] = within
    has_dispersion = problem.design.family.has_dispersion
    return WorkingModel(columns, weights, clusters, variances, information, problem.row_count, has_dispersion)


def model_of_units(
    problem: Problem,
    marginal: np.ndarray,
    given_outer: np.ndarray,
    variances: np.ndarray,
    mean_products: np.ndarray,
) -> WorkingModel:
    """A row a unit, as precise as the unit's own likelihood, whose curvature in its mean is `marginal`.

    `given_outer` has the units' posterior variances, and `mean_products` the mean over rows of
    (x − x̄)(x − x̄)'.
    """
    inner = variances[..., -1:]
    residual_variances = np.maximum(1 / marginal - inner, 1e-16 * inner)
    unshrunk = (marginal * inner / given_outer).sum(axis=-1)
    within = unshrunk[..., None, None] * mean_products
    return _working_model(problem, problem.means, 1 / residual_variances, variances, within)


def model_of_rows(problem: Problem, weights: np.ndarray, variances: np.ndarray) -> WorkingModel:
    """The linear model with these weights on the rows, summed up exactly by unit."""
    totals, weighted = problem.unit_sums(weights), problem.deviations * weights[..., None, :]
    shifts = problem.unit_sums(weighted) / totals[..., None, :]
    within = weighted @ problem.deviations.T - (shifts * totals[..., None, :]) @ shifts.mT
    columns = np.broadcast_to(problem.means, (*totals.shape, problem.order.size)).copy()
    columns[..., problem.between :] += shifts.mT
    return _working_model(problem, columns, totals, variances, within)


def posterior_variances(
    problem: Problem, given_outer: list[np.ndarray], variances: np.ndarray
) -> list[np.ndarray]:
    """A mode moves against the effect of the cluster that holds it, and so shares its uncertainty."""
    found: list[np.ndarray] = []
    inherited: np.ndarray | float = 0.0
    for index, (term, own) in enumerate(zip(problem.terms, given_outer, strict=True)):
        found.append(own + (1 - own / variances[..., index, None]) ** 2 * inherited)
        inherited = found[-1].repeat(term.sizes, axis=-1)
    return found
