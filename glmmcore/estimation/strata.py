"""The error strata of a design, as in an analysis of variance: one for each random term, and one of rows.

They count the degrees of freedom at each level, and so show whether its variance can be estimated. γ has the
coefficients of a `Problem`'s orthonormal columns.
"""

from typing import Any, NamedTuple

import numpy as np

from glmmcore.estimation.general_strata import unidentified_terms, within_cluster_residuals
from glmmcore.integration import Problem
from glmmcore.numerics.linalg import identity, is_positive_definite

# A combination of columns is constant if less than this share of its mean square varies. It is a rule of
# thumb, somewhat above rounding error.
LEAST_VARIATION = 1e-13


class Stratum(NamedTuple):
    """The comparisons between one term's clusters, or between rows. Counts may be arrays, by outcome."""

    size: Any  # the number of its independent contrasts
    columns: np.ndarray  # an orthonormal basis of the directions of γ that vary in no finer stratum
    coefficients: int  # how many of those vary in this one
    cluster_df: Any  # the number of its clusters, less that of the coefficients that are constant in them

    @property
    def df(self) -> Any:
        """Its residual degrees of freedom."""
        return self.size - self.coefficients

    def is_needed_for(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast of γ, whether it has a part that no finer stratum than this can estimate."""
        rounding = 1e-7 * np.abs(contrasts).max(axis=1, keepdims=True, initial=0)
        return (np.abs(contrasts @ self.columns) > rounding).any(axis=1)


def _null_space(gram: np.ndarray) -> np.ndarray:
    """The combinations of columns that do not vary, from the mean products of their variation."""
    if is_positive_definite(gram - LEAST_VARIATION * identity(len(gram))):
        return gram[:, :0]
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < LEAST_VARIATION]


def find_strata(problem: Problem) -> list[Stratum]:
    """A stratum for each random term, outermost first, and last that of the rows."""
    if not problem.is_nested:
        return _general_strata(problem)
    if problem.terms:
        return _nested_strata(problem)
    count = problem.order.size
    rows = observations(problem)
    return [Stratum(rows, identity(count), count, rows - count)]


def _nested_strata(problem: Problem) -> list[Stratum]:
    """The strata of nested intercepts."""
    count = problem.order.size
    between = problem.between
    # Within columns may add up to a between one, as the levels of `0 + visit` do.
    hidden = _null_space(problem.within_products / problem.response.size)
    constant_in_units = np.zeros((count, between + hidden.shape[1]))
    constant_in_units[:between, :between] = identity(between)
    constant_in_units[between:, between:] = hidden

    # For each level: the directions of γ that are constant in its clusters, and their number.
    spaces = [constant_in_units, identity(count)]
    cluster_counts = [len(problem.means), observations(problem)]
    members = problem.means
    for term in reversed(problem.terms[:-1]):
        first_members = members[term.starts[:-1]]
        differences = (members - term.repeat(first_members)) @ spaces[0]
        spaces.insert(0, spaces[0] @ _null_space(differences.T @ differences / len(members)))
        cluster_counts.insert(0, len(first_members))
        members = first_members

    strata = []
    outer_clusters = outer_constants = 0
    for clusters, space in zip(cluster_counts, spaces, strict=True):
        constants = space.shape[1]
        strata.append(
            Stratum(
                clusters - outer_clusters, space, constants - outer_constants, cluster_df=clusters - constants
            )
        )
        outer_clusters = clusters
        outer_constants = constants
    return strata


def _general_strata(problem: Problem) -> list[Stratum]:
    """The strata of terms that have slopes or that cross, whose counts are approximate.

    A term with k effects loses one degree of freedom for every k coefficients that its effects absorb.
    """
    terms = problem.layout.terms
    strata: list[Stratum] = []
    for index, term in enumerate(terms):
        residuals = within_cluster_residuals(problem, index)
        space = _null_space(residuals.T @ residuals / len(residuals))
        clusters = len(term.labels)
        left = max(clusters - space.shape[1] // len(term.effects), 1)
        outer = [stratum for stratum, earlier in zip(strata, terms, strict=False) if earlier.contains(term)]
        size = max(clusters - sum(stratum.size for stratum in outer), 1)
        df = min(max(left - sum(stratum.df for stratum in outer), 1), size)
        strata.append(Stratum(size, space, size - df, left))

    count = problem.order.size
    rows = observations(problem)
    taken = sum(stratum.size * len(term.effects) for stratum, term in zip(strata, terms, strict=True))
    size = max(rows - taken, 1)
    within = count - max(stratum.columns.shape[1] for stratum in strata)
    return [*strata, Stratum(size, identity(count), min(within, size - 1), rows - count)]


def observations(problem: Problem) -> int:
    """The number of rows; or for the binomial the number of trials, which merging rows does not change."""
    if problem.trials is None or problem.design.family.has_dispersion:
        return problem.row_count
    repeats = 1.0 if problem.weights is None else np.maximum(problem.weights, 1)
    return round(np.sum(problem.trials * repeats))


def unidentified(problem: Problem, strata: list[Stratum]) -> str | None:
    """The reason why the variances cannot be estimated, or None if they can."""
    if not problem.is_nested:
        return unidentified_terms(problem)
    family = problem.design.family
    of_rows = strata[-1]
    if not problem.terms:
        if family.has_dispersion and of_rows.df < 1:
            return (
                f"There are {of_rows.size} rows for {of_rows.coefficients} coefficients, which leaves "
                "nothing to estimate the dispersion from. Remove terms, or add rows."
            )
        return None

    names = [problem.design.random[position].name for position in problem.positions]
    outermost = strata[0]
    if outermost.size == 1:
        return f"{names[0]!r} has one cluster, and a variance between clusters needs at least two."
    if outermost.df < 1:
        return (
            f"{names[0]!r} has {outermost.size} clusters for {outermost.coefficients} between-cluster "
            "coefficients, which leaves nothing to estimate their variance from. Remove terms, or add "
            "clusters."
        )
    for outer, inner, stratum in zip(names, names[1:], strata[1:], strict=False):
        if stratum.df < 1:
            return (
                f"The terms use up every difference between {inner!r} within {outer!r}, which leaves "
                f"nothing to estimate the variance of {inner!r} from. Remove terms, or fit (1 | {outer})."
            )
    if (family.has_dispersion and of_rows.df < 1) or (family.has_trials and of_rows.size < 1):
        return (
            f"The clusters of {names[-1]!r} have too few rows to tell their variance from that of a single "
            "row: some must have two or more, beyond those that the terms use up."
        )
    return None
