"""How much the data hold in each stratum: between the clusters of each random term, and between rows."""

from typing import Any, NamedTuple

import numpy as np

from glmmcore.estimation.general_strata import unexplained, unidentified_terms
from glmmcore.integration import Problem
from glmmcore.numerics.linalg import identity, is_positive_definite


class Stratum(NamedTuple):
    size: Any  # its independent contrasts; as `left`, a number or an array by outcome
    columns: np.ndarray  # orthonormal basis of the directions of γ that vary in no finer stratum
    coefficients: int  # how many of those vary in this one
    left: Any  # its clusters, less the coefficients that are constant in them

    @property
    def df(self) -> Any:
        return self.size - self.coefficients

    def reaches(self, contrasts: np.ndarray) -> np.ndarray:
        """For each combination of γ, whether only comparisons in this stratum or above can estimate it."""
        rounding = 1e-7 * np.abs(contrasts).max(axis=1, keepdims=True, initial=0)
        return (np.abs(contrasts @ self.columns) > rounding).any(axis=1)


def _null_space(gram: np.ndarray) -> np.ndarray:
    """Columns have mean square 1, so the threshold is on their share of variation."""
    if is_positive_definite(gram - 1e-13 * identity(len(gram))):
        return gram[:, :0]
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < 1e-13]


def find_strata(problem: Problem) -> list[Stratum]:
    """One for each random term, outermost first, and last the rows."""
    if not problem.is_nested:
        return _general_strata(problem)
    count, between = problem.means.shape[1], problem.between
    if not problem.terms:
        return [Stratum(observations(problem), identity(count), count, observations(problem) - count)]
    # Within columns may add up to a between one, as the levels of `0 + visit` do.
    hidden = _null_space(problem.within_products / problem.response.size)
    of_units = np.zeros((count, between + hidden.shape[1]))
    of_units[:between, :between], of_units[between:, between:] = identity(between), hidden
    spaces, sizes, members = (
        [of_units, identity(count)],
        [len(problem.means), observations(problem)],
        problem.means,
    )
    for term in problem.terms[-2::-1]:
        firsts = members[term.starts[:-1]]
        differences = (members - term.repeat(firsts)) @ spaces[0]
        spaces.insert(0, spaces[0] @ _null_space(differences.T @ differences / len(members)))
        sizes.insert(0, len(firsts))
        members = firsts
    strata, coarser_size, coarser_width = [], 0, 0
    for size, space in zip(sizes, spaces, strict=True):
        strata.append(
            Stratum(size - coarser_size, space, space.shape[1] - coarser_width, size - space.shape[1])
        )
        coarser_size, coarser_width = size, space.shape[1]
    return strata


def _general_strata(problem: Problem) -> list[Stratum]:
    """A term with several effects is counted as if they shared its coefficients equally."""
    terms, count, rows = problem.layout.terms, problem.order.size, observations(problem)
    strata: list[Stratum] = []
    for index, term in enumerate(terms):
        rest = unexplained(problem, index)
        space, clusters = _null_space(rest.T @ rest / len(rest)), len(term.labels)
        left = max(clusters - space.shape[1] // len(term.effects), 1)
        coarser = [own for own, other in zip(strata, terms, strict=False) if other.holds(term)]
        size = max(clusters - sum(each.size for each in coarser), 1)
        df = min(max(left - sum(each.df for each in coarser), 1), size)
        strata.append(Stratum(size, space, size - df, left))
    size = max(rows - sum(own.size * len(term.effects) for own, term in zip(strata, terms, strict=True)), 1)
    within = count - max(each.columns.shape[1] for each in strata)
    return [*strata, Stratum(size, identity(count), min(within, size - 1), rows - count)]


def observations(problem: Problem) -> int:
    """Rows, or their trials, so that merging rows changes nothing."""
    if problem.trials is None or problem.design.family.has_dispersion:
        return problem.row_count
    repeats = 1.0 if problem.weights is None else np.maximum(problem.weights, 1)
    return round(np.sum(problem.trials * repeats))


def unidentified(problem: Problem, strata: list[Stratum]) -> str | None:
    """Why the variances cannot be estimated, if they cannot."""
    if not problem.is_nested:
        return unidentified_terms(problem)
    design = problem.design
    if not problem.terms:
        if design.family.has_dispersion and strata[0].df < 1:
            return (
                f"There are {strata[0].size} rows for {strata[0].coefficients} coefficients, which leaves "
                "nothing to estimate the dispersion from. Remove terms, or add rows."
            )
        return None
    names = [design.random[position].name for position in problem.positions]
    if strata[0].size == 1:
        return f"{names[0]!r} has one cluster, and a variance between clusters needs at least two."
    if strata[0].df < 1:
        return (
            f"{names[0]!r} has {strata[0].size} clusters for {strata[0].coefficients} between-cluster "
            "coefficients, which leaves nothing to estimate their variance from. Remove terms, or add "
            "clusters."
        )
    for outer, inner, stratum in zip(names, names[1:], strata[1:], strict=False):
        if stratum.df < 1:
            return (
                f"The terms use up every difference between {inner!r} within {outer!r}, which leaves "
                f"nothing to estimate the variance of {inner!r} from. Remove terms, or fit (1 | {outer})."
            )
    family = design.family
    if (family.has_dispersion and strata[-1].df < 1) or (family.has_trials and strata[-1].size < 1):
        return (
            f"The clusters of {names[-1]!r} have too few rows to tell their variance from that of a single "
            "row: some must have two or more, beyond those that the terms use up."
        )
    return None
