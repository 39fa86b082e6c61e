"""For random terms of any form: the part of X that each leaves, and whether the variances are identifiable.

X is the fixed effects' model matrix. For nested intercepts, `strata.py` answers both questions itself.
"""

import itertools
import math

import numpy as np

from glmmcore.integration import Problem
from glmmcore.numerics.aliases import dependencies
from glmmcore.numerics.linalg import r_factor
from glmmcore.numerics.runs import Runs


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Orthogonal columns of mean square 1 that span the same space. Both are column × row."""
    if len(columns) == 1:
        return columns / (math.sqrt(np.mean(columns**2)) or 1.0)
    return np.ascontiguousarray(np.linalg.qr(columns.T)[0].T) * math.sqrt(columns.shape[1])


def _clusters(problem: Problem, index: int) -> Runs:
    term = problem.layout.terms[index]
    return Runs(term.codes, len(term.labels))


def within_cluster_residuals(problem: Problem, index: int) -> np.ndarray:
    """The residuals of X (row × column), once it is regressed on a term's covariates within each cluster."""
    clusters = _clusters(problem, index)
    fixed_columns = problem.matrix.T
    covariates = _orthonormal(problem.layout.columns(index))
    grams = np.array([clusters.sums(covariates * covariate) for covariate in covariates])
    products = np.array([clusters.sums(fixed_columns * covariate) for covariate in covariates])
    # Cluster × effect × column.
    coefficients = np.linalg.pinv(grams.T, 1e-11, hermitian=True) @ products.transpose(2, 0, 1)
    fitted = sum(
        covariate * clusters.take(coefficients[:, effect].T) for effect, covariate in enumerate(covariates)
    )
    return (fixed_columns - fitted).T


def unidentified_terms(problem: Problem) -> str | None:
    """The reason why the variances cannot be estimated, or None if they can.

    The covariance matrix of the residuals is a sum of *patterns*: one known matrix for each variance and
    covariance, times that parameter. The patterns must be linearly independent.
    """
    for index in range(len(problem.layout.terms)):
        if reason := _unusable_effects(problem, index):
            return reason
    term_names, patterns = _covariance_patterns(problem)
    null_vectors = dependencies(r_factor(np.reshape(patterns, (len(patterns), -1)).T))
    if not null_vectors:
        return None
    aliased, weights = next(iter(null_vectors.items()))
    confounded = {term_names[index] for index in np.flatnonzero(weights) if index != aliased}
    return _explanation(term_names[aliased], confounded)


def _covariance_patterns(problem: Problem) -> tuple[list[str | None], list[np.ndarray]]:
    """For each variance and covariance: its term's name, or None for the rows' own variance; and its pattern.

    A pattern is row × row, which is too large to form. So each is given by its product with a few vectors.
    """
    layout = problem.layout
    matrix = problem.matrix
    family = problem.design.family

    def residuals(values: np.ndarray) -> np.ndarray:
        return values - (values @ matrix / len(matrix)) @ matrix.T

    count = 1 + max(len(term.effects) for term in layout.terms)
    vectors = residuals(np.random.default_rng(0).random((count, len(matrix))) - 0.5)
    term_names: list[str | None] = []
    patterns = []
    if family.has_dispersion or (family.has_trials and np.max(problem.trial_counts) == 1):
        term_names.append(None)
        patterns.append(vectors if problem.weights is None else residuals(vectors / problem.weights))
    for index, term in enumerate(layout.terms):
        clusters = _clusters(problem, index)
        for block in term.blocks:
            covariates = _orthonormal(layout.columns(index)[block])
            totals = [clusters.take(clusters.sums(covariate * vectors)) for covariate in covariates]
            for i, j in itertools.combinations_with_replacement(range(len(block)), 2):
                product = covariates[i] * totals[j] + covariates[j] * totals[i]
                pattern = residuals(product)
                is_above_rounding = np.abs(pattern).max() > 1e-9 * np.abs(product).max()
                term_names.append(term.name)
                patterns.append(pattern * is_above_rounding)
    return term_names, patterns


def _unusable_effects(problem: Problem, index: int) -> str | None:
    """The reason why one term cannot be fitted, whatever the other terms are, or None if there is none."""
    term = problem.layout.terms[index]
    columns = problem.layout.columns(index)
    if len(term.labels) == 1:
        return f"{term.name!r} has one cluster, and a variance between clusters needs at least two."
    for block in term.blocks:
        if aliased := list(dependencies(r_factor(columns[block].T))):
            return (
                f"The random effect {term.effects[block[aliased[0]]].name!r} of {term.name!r} is zero, or "
                "follows from its other effects, in every row. Remove it."
            )
    has_intercept = term.effects[0].values is None
    if not has_intercept:
        return None
    for slope in term.blocks[0][1:]:  # those that are correlated with the intercept
        values = columns[slope]
        cluster_values = values[problem.layout.examples[index]]
        if np.abs(values - cluster_values[term.codes]).max() <= 1e-13 * np.abs(values).max():
            return (
                f"{term.effects[slope].name!r} does not vary within any cluster of {term.name!r}, so no "
                "cluster has a slope in it. Keep it as a fixed term only."
            )
    return None


def _explanation(name: str | None, confounded: set[str | None]) -> str:
    """The message for a term whose variance cannot be told from those of others. None stands for the rows."""
    if not confounded:
        compared = f"clusters of {name!r}" if name else "rows"
        return (
            f"The fixed terms use up every difference between the {compared}, which leaves nothing to "
            "estimate a variance from. Remove fixed terms, or that random effect."
        )
    if None in confounded:
        return (
            f"The clusters of {name!r} have too few rows to tell the variances of their effects from that "
            "of a single row. Remove a random effect."
        )
    if others := sorted(map(repr, confounded - {name})):
        return f"The variances of {name!r} cannot be told from those of {' and '.join(others)}. Remove one."
    return (
        f"The data cannot tell the variances and correlations of the effects of {name!r} apart: too few of "
        f"its clusters have several values of them. Remove a slope, or write (… || {name}) for no "
        "correlations."
    )
