"""For random terms of any form: what each has to say, and whether their variances can be told apart."""

import itertools
import math

import numpy as np

from glmmcore.integration import Problem
from glmmcore.numerics.aliases import dependencies
from glmmcore.numerics.linalg import r_factor
from glmmcore.numerics.runs import Runs


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    if len(columns) == 1:
        return columns / (math.sqrt(np.mean(columns**2)) or 1.0)
    return np.ascontiguousarray(np.linalg.qr(columns.T)[0].T) * math.sqrt(columns.shape[1])


def _clusters(problem: Problem, index: int) -> Runs:
    term = problem.layout.terms[index]
    return Runs(term.codes, len(term.labels))


def unexplained(problem: Problem, index: int) -> np.ndarray:
    """What is left of X once each of a term's clusters is given its own coefficients."""
    clusters, matrix = _clusters(problem, index), problem.matrix.T
    columns = _orthonormal(problem.layout.columns(index))
    grams, products = (np.array([clusters.sums(each * own) for own in columns]) for each in (columns, matrix))
    solved = np.linalg.pinv(grams.T, 1e-11, hermitian=True) @ products.transpose(2, 0, 1)
    return (matrix - sum(own * clusters.take(solved[:, effect].T) for effect, own in enumerate(columns))).T


def unidentified_terms(problem: Problem) -> str | None:
    """Why the variances cannot be estimated, if they cannot.

    Each variance and covariance adds a pattern to the covariance of the residuals, and those patterns must be
    linearly independent. They are too large to form, so they are compared by what they do to a few vectors.
    """
    layout, matrix, family = problem.layout, problem.matrix, problem.design.family
    if reason := next(
        filter(None, map(_unusable_effects, itertools.repeat(problem), range(len(layout.terms)))), None
    ):
        return reason

    def residuals(values: np.ndarray) -> np.ndarray:
        return values - (values @ matrix / len(matrix)) @ matrix.T

    count = 1 + max(len(term.effects) for term in layout.terms)
    vectors = residuals(np.random.default_rng(0).random((count, len(matrix))) - 0.5)
    owners, patterns = list[str | None](), []
    if family.has_dispersion or (family.has_trials and np.max(problem.trial_counts) == 1):
        owners.append(None)
        patterns.append(vectors if problem.weights is None else residuals(vectors / problem.weights))
    for index, term in enumerate(layout.terms):
        clusters = _clusters(problem, index)
        for block in term.blocks:
            columns = _orthonormal(layout.columns(index)[block])
            totals = [clusters.take(clusters.sums(own * vectors)) for own in columns]
            for one, other in itertools.combinations_with_replacement(range(len(block)), 2):
                whole = columns[one] * totals[other] + columns[other] * totals[one]
                left = residuals(whole)
                owners.append(term.name)
                patterns.append(left * (np.abs(left).max() > 1e-9 * np.abs(whole).max()))
    for column, weights in dependencies(r_factor(np.reshape(patterns, (len(patterns), -1)).T)).items():
        others = {owners[each] for each in np.flatnonzero(weights) if each != column}
        return _explanation(owners[column], others)
    return None


def _unusable_effects(problem: Problem, index: int) -> str | None:
    term, columns = problem.layout.terms[index], problem.layout.columns(index)
    if len(term.labels) == 1:
        return f"{term.name!r} has one cluster, and a variance between clusters needs at least two."
    for block in term.blocks:
        for column in dependencies(r_factor(columns[block].T)):
            return (
                f"The random effect {term.effects[block[column]].name!r} of {term.name!r} is zero, or "
                "follows from its other effects, in every row. Remove it."
            )
    for effect in term.blocks[0][1:] if term.effects[0].values is None else ():
        values = columns[effect]
        if (
            np.abs(values - values[problem.layout.examples[index]][term.codes]).max()
            <= 1e-13 * np.abs(values).max()
        ):
            return (
                f"{term.effects[effect].name!r} does not vary within any cluster of {term.name!r}, so no "
                "cluster has a slope in it. Keep it as a fixed term only."
            )
    return None


def _explanation(name: str | None, others: set[str | None]) -> str:
    if not others:
        return (
            "The fixed terms use up every difference between the "
            f"{f'clusters of {name!r}' if name else 'rows'}, which leaves nothing to estimate a variance "
            "from. Remove fixed terms, or that random effect."
        )
    if None in others:
        return (
            f"The clusters of {name!r} have too few rows to tell the variances of their effects from that "
            "of a single row. Remove a random effect."
        )
    if rivals := sorted(map(repr, others - {name})):
        return f"The variances of {name!r} cannot be told from those of {' and '.join(rivals)}. Remove one."
    return (
        f"The data cannot tell the variances and correlations of the effects of {name!r} apart: too few of "
        f"its clusters have several values of them. Remove a slope, or write (… || {name}) for no "
        "correlations."
    )
