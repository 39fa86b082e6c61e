"""How much the data hold at each level: between outer clusters, between inner ones, and between rows."""

from typing import NamedTuple

import numpy as np

from glmmcore.model.newton import identity, solve
from glmmcore.model.problem import Problem


class Stratum(NamedTuple):
    size: int  # independent contrasts at this level
    columns: np.ndarray  # orthonormal basis of the directions of γ that vary at no finer level
    coefficients: int  # how many of those vary at this one

    @property
    def df(self) -> int:
        return self.size - self.coefficients

    def reaches(self, lines: np.ndarray) -> bool:
        """Whether any of these combinations of γ can be estimated only by comparisons at this level or
        above."""
        return bool((np.abs(lines @ self.columns) > 1e-7 * np.abs(lines).max(axis=1, keepdims=True)).any())


def _null_space(gram: np.ndarray) -> np.ndarray:
    """Columns have mean square 1, so the threshold is on their share of variation."""
    if solve(gram - 1e-13 * identity(len(gram)), gram)[1]:
        return gram[:, :0]
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < 1e-13]


def strata(problem: Problem) -> list[Stratum]:
    """One for each random intercept, outer first, and last the rows."""
    count, between = problem.means.shape[1], problem.between
    # Within columns may add up to a between one, as the levels of `0 + visit` do.
    hidden = _null_space(problem.within_products / problem.response.size)
    unit_level = np.zeros((count, between + hidden.shape[1]))
    unit_level[:between, :between], unit_level[between:, between:] = identity(between), hidden
    spaces, sizes = [unit_level, identity(count)], [len(problem.means), observations(problem)]
    if len(problem.levels) == 2:
        means = problem.means @ unit_level
        means = means - np.repeat(means[problem.unit_starts[:-1]], np.diff(problem.unit_starts), axis=0)
        spaces.insert(0, unit_level @ _null_space(means.T @ means / len(means)))
        sizes.insert(0, len(problem.clusters[0]))
    widths = [space.shape[1] for space in spaces]
    return [
        Stratum(size - coarser, space, width - taken)
        for size, coarser, space, width, taken in zip(
            sizes, [0, *sizes], spaces, widths, [0, *widths], strict=False
        )
    ]


def observations(problem: Problem) -> int:
    """Rows, or for the binomial trials, so that merging rows changes nothing."""
    return problem.response.size if problem.trials is None else int(problem.trials.sum())


def unidentified(problem: Problem, layers: list[Stratum]) -> str | None:
    """Why the variances cannot be estimated, if they cannot."""
    design = problem.design
    names = [design.groups[level].name for level in problem.levels]
    if len(problem.clusters[0]) == 1:
        return f"{names[0]!r} has one cluster, and a variance between clusters needs at least two."
    if layers[0].df < 1:
        return (
            f"{names[0]!r} has {layers[0].size} clusters for {layers[0].coefficients} between-cluster "
            "coefficients, which leaves nothing to estimate their variance from. Remove terms, or add "
            "clusters."
        )
    if len(names) == 2 and layers[1].df < 1:
        return (
            f"The terms use up every difference between {names[1]!r} within {names[0]!r}, which leaves "
            f"nothing to estimate the variance of {names[1]!r} from. Remove terms, or fit (1 | {names[0]})."
        )
    family = design.family
    if (family.has_dispersion and layers[-1].df < 1) or (family.name == "binomial" and layers[-1].size < 1):
        return (
            f"The clusters of {names[-1]!r} have too few rows to tell their variance from that of a single "
            "row: some must have two or more, beyond those that the terms use up."
        )
    return None
