"""Whether outcomes that each leave out rows of their own can still share one `Problem`.

A row is left out of an outcome by giving it no trials. That is sound so long as the other rows can still
estimate every coefficient and every variance. Throughout, `is_used` is outcome × row.
"""

import numpy as np

from glmmcore.estimation.strata import Stratum
from glmmcore.integration.problem import Problem
from glmmcore.numerics.linalg import are_positive_definite, identity

# A combination of columns counts as zero if its mean square is below this. The columns have mean square 1, so
# it is a share of their variation. A rule of thumb, well above rounding error.
RANK_TOLERANCE = 1e-9


def used_clusters(problem: Problem, is_used: np.ndarray) -> list[np.ndarray]:
    """For each nested term, outermost first, outcome × cluster: whether any of its rows is used."""
    by_term = [np.logical_or.reduceat(is_used, problem.row_starts[:-1], axis=1)]
    for outer_term in reversed(problem.terms[:-1]):
        by_term.insert(0, np.logical_or.reduceat(by_term[0], outer_term.starts[:-1], axis=1))
    return by_term


def strata_by_outcome(problem: Problem, strata: list[Stratum], is_used: np.ndarray) -> list[Stratum]:
    """The strata, with sizes that count only the clusters that each outcome uses.

    The last stratum, that of the rows, is left as it is, since counts have no dispersion to estimate.
    """
    resized = []
    outer_count = 0
    for stratum, is_cluster_used in zip(strata[:-1], used_clusters(problem, is_used), strict=True):
        cluster_count = is_cluster_used.sum(axis=1)
        residual_df = cluster_count - stratum.columns.shape[1]
        resized.append(stratum._replace(size=cluster_count - outer_count, cluster_df=residual_df))
        outer_count = cluster_count
    return [*resized, strata[-1]]


def has_full_rank(
    columns: np.ndarray, is_used: np.ndarray, cluster_starts: np.ndarray | None = None
) -> np.ndarray:
    """For each outcome, whether the columns are still linearly independent on the rows that it uses.

    They are assumed to be independent on all the rows. With `cluster_starts`, the first row of each cluster,
    the columns are first centred within the clusters.
    """
    is_full_rank = np.ones(len(is_used), dtype=bool)
    lacks_rows = ~is_used.all(axis=1)
    if not (lacks_rows.any() and columns.size):
        return is_full_rank
    used_columns = columns * is_used[lacks_rows, :, None]  # outcome × row × column
    cross_products = used_columns.mT @ used_columns
    if cluster_starts is not None:
        sums = np.add.reduceat(used_columns, cluster_starts, axis=1, dtype=float)
        sizes = np.add.reduceat(is_used[lacks_rows], cluster_starts, axis=1, dtype=float)
        cross_products -= (sums / np.maximum(sizes, 1)[..., None]).mT @ sums
    mean_products = cross_products / len(columns)
    threshold = RANK_TOLERANCE * identity(columns.shape[1])
    is_full_rank[lacks_rows] = are_positive_definite(mean_products - threshold)
    return is_full_rank


def keeps_structure(problem: Problem, strata: list[Stratum], is_used: np.ndarray) -> np.ndarray:
    """For each outcome, whether the rows that it uses keep the structure of the whole problem.

    The columns must keep their full rank, whatever varied within the clusters of a term must still do so, and
    each variance must still have a degree of freedom. If a column varies within the innermost clusters, the
    outcome must use all or none of each such cluster's rows. With crossed terms, it must use every row.
    """
    if not problem.is_nested:  # the strata of crossed terms cannot be resized for each outcome
        return np.asarray(is_used.all(axis=1))
    is_intact = has_full_rank(problem.matrix, is_used)
    outer_starts = problem.row_starts[problem.unit_starts[:-1]]
    inner_starts = problem.row_starts[:-1]
    cluster_strata = strata_by_outcome(problem, strata, is_used)[:-1]
    for stratum, cluster_starts in zip(cluster_strata, [outer_starts, inner_starts], strict=False):
        # The directions of the coefficients that are orthogonal to those that are constant in these clusters.
        within_directions = np.linalg.svd(stratum.columns).U[:, stratum.columns.shape[1] :]
        is_intact &= np.asarray(stratum.df) >= 1
        is_intact &= has_full_rank(problem.matrix @ within_directions, is_used, cluster_starts)
    if problem.deviations.size:
        # The deviations are from the mean of all of a cluster's rows, so they hold only for a whole cluster.
        is_in_used_cluster = used_clusters(problem, is_used)[-1].repeat(problem.sizes, axis=1)
        is_intact &= (is_in_used_cluster == is_used).all(axis=1)
    return is_intact
