"""A random term: one grouping factor, and the random effects that each of its clusters has.

A *cluster* is one level of the grouping factor, such as one donor. Its effects have the covariance ΛΛ', and Λ
is called the root of that covariance.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from glmmcore.errors import DataError
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Frame, as_factor, find_levels

INTERCEPT = "Intercept"

# Long columns are worked through in pieces, to keep temporary arrays small. A rule of thumb.
ROWS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Effect:
    """One random effect of a term: its intercept, or one slope."""

    name: str
    block: int = 0  # effects are correlated only with the others of their block
    values: np.ndarray | None = None  # the covariate that a slope multiplies, by row; None for an intercept
    coding: FixedTerms | None = None  # codes new rows; the covariate is its column that is called `name`

    def column(self, frame: Frame | None = None) -> Any:
        """What the effect multiplies in the fitted rows, or in those of `frame`. For an intercept, 1."""
        if self.values is None:
            return 1.0
        if frame is None or self.coding is None:
            return self.values
        return self.coding.columns(frame)[self.coding.names.index(self.name)]


@dataclass(frozen=True)
class RandomTerm:
    """A grouping factor with all its random effects, from however many bars the formula gave them."""

    name: str
    grouping: tuple[str, ...]  # the columns whose combinations are its clusters
    codes: np.ndarray  # each row's cluster, as a position in `labels`
    labels: pd.Index  # of the clusters
    effects: tuple[Effect, ...] = (Effect(INTERCEPT),)  # an intercept comes first

    @property
    def is_intercept(self) -> bool:
        """Whether its only effect is an intercept."""
        return len(self.effects) == 1 and self.effects[0].values is None

    @property
    def columns(self) -> list[str]:
        """The columns of the data that its clusters and its slopes are made from."""
        columns = list(self.grouping)
        for effect in self.effects:
            if effect.coding:
                columns += effect.coding.formula.predictors
        return columns

    @property
    def variance_names(self) -> list[str]:
        """The name of each effect's variance: "donor" for an intercept, and "donor: x" for a slope."""
        return [
            self.name if effect.values is None else f"{self.name}: {effect.name}" for effect in self.effects
        ]

    @property
    def blocks(self) -> list[np.ndarray]:
        """For each block of correlated effects, the indices of those effects."""
        block_of_effect = np.array([effect.block for effect in self.effects])
        return [np.flatnonzero(block_of_effect == block) for block in dict.fromkeys(block_of_effect.tolist())]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects whose correlation is estimated."""
        if self.is_intercept:
            return []
        return [pair for block in self.blocks for pair in itertools.combinations(block.tolist(), 2)]

    def rows(self, keep: np.ndarray | slice) -> "RandomTerm":
        """The term for some of the rows. It keeps the labels of clusters that those rows lack."""
        effects = [
            effect if effect.values is None else replace(effect, values=effect.values[keep])
            for effect in self.effects
        ]
        return replace(self, codes=self.codes[keep], effects=tuple(effects))

    def without_effect(self, index: int) -> "RandomTerm":
        """The term without the effect at this index."""
        return replace(self, effects=self.effects[:index] + self.effects[index + 1 :])

    def clusters(self, frame: Frame | None = None) -> np.ndarray:
        """The cluster of each fitted row, or of each row of `frame`, as a position in `labels`."""
        if frame is None:
            return self.codes
        new_term = intercept_term(self.grouping, frame)
        fitted_codes = find_levels(self.labels, new_term.labels)
        if (fitted_codes < 0).any():
            unknown = new_term.labels[fitted_codes.argmin()]
            raise DataError(
                f"{self.name!r} has the cluster {unknown!r}, which the fit never saw. "
                "Use effects='new' or effects='average' for new clusters, or list only the known factors."
            )
        return fitted_codes[new_term.codes]

    def predictor(self, effects: np.ndarray, frame: Frame | None = None) -> np.ndarray:
        """What these values of the effects (cluster × effect) add to each row's linear predictor."""
        clusters = self.clusters(frame)
        if self.is_intercept:
            return effects[:, 0][clusters]
        contributions = [
            by_cluster[clusters] * effect.column(frame)
            for by_cluster, effect in zip(effects.T, self.effects, strict=True)
        ]
        return np.sum(contributions, axis=0)

    def variance(self, root: np.ndarray, frame: Frame | None = None) -> Any:
        """For each row, the variance that a new cluster's effects add to its linear predictor.

        That is z'ΛΛ'z, where Λ is `root` and z holds the row's covariates of the effects. The rows are those
        of `frame`, or else the fitted rows. For an intercept alone, the result is one number.
        """
        columns = np.array(np.broadcast_arrays(*(effect.column(frame) for effect in self.effects)))
        return ((root.T @ columns) ** 2).sum(axis=0)

    def draw(self, rng: np.random.Generator, root: np.ndarray) -> np.ndarray:
        """What a new draw of every cluster's effects adds to the fitted rows' linear predictor."""
        return self.predictor(rng.standard_normal((len(self.labels), len(root))) @ root.T)

    def indicators(self) -> Any:
        """The sparse cluster × row matrix that sums over each cluster."""
        row_count = self.codes.size
        return scipy.sparse.csc_array(
            (np.ones(row_count), self.codes, np.arange(row_count + 1)), (len(self.labels), row_count)
        )

    def contains(self, inner: "RandomTerm") -> bool:
        """Whether `inner` is nested in this term: each cluster of `inner` lies inside one of this term's."""
        outer_cluster = np.empty(len(inner.labels), dtype=self.codes.dtype)
        outer_cluster[inner.codes] = self.codes
        return np.array_equal(outer_cluster[inner.codes], self.codes)

    def has_same_clusters(self, term: "RandomTerm") -> bool:
        """Whether the two terms group the rows alike, whatever their labels."""
        return len(self.labels) == len(term.labels) and self.contains(term)


def intercept_term(grouping: tuple[str, ...], frame: Frame) -> RandomTerm:
    """The random intercept whose clusters are the combinations of these columns that occur."""
    factors = [as_factor(frame.columns[column]) for column in grouping]
    codes = factors[0].codes
    labels = factors[0].levels
    for factor in factors[1:]:
        codes, _ = pd.factorize(codes.astype(np.intp) * len(factor.levels) + factor.codes, sort=True)
    if len(factors) > 1:
        rows = example_rows(codes, codes.max() + 1)
        labels = pd.MultiIndex.from_arrays([factor.levels[factor.codes[rows]] for factor in factors])
    return RandomTerm(":".join(grouping), grouping, codes, labels.set_names(list(grouping)))


def example_rows(codes: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` codes, the index of one row that has it."""
    rows = np.zeros(count, dtype=np.intp)
    for start in range(0, codes.size, ROWS_AT_ONCE):
        piece = codes[start : start + ROWS_AT_ONCE]
        rows[piece] = np.arange(start, start + piece.size)
    return rows
