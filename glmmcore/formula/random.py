"""A random term: one grouping factor, and the effects that each of its clusters has."""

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


@dataclass(frozen=True)
class Effect:
    name: str
    block: int = 0  # effects are correlated only with the others of their block
    values: np.ndarray | None = None  # what it multiplies in each row; None for an intercept
    recipe: FixedTerms | None = None  # which has a column of its name

    def column(self, frame: Frame | None = None) -> Any:
        """For the fitted rows, or for those of `frame`."""
        if self.values is None:
            return 1.0
        if frame is None or self.recipe is None:
            return self.values
        return self.recipe.columns(frame)[self.recipe.names.index(self.name)]


@dataclass(frozen=True)
class RandomTerm:
    name: str
    grouping: tuple[str, ...]  # the columns whose combinations are its clusters
    codes: np.ndarray  # each row's cluster
    labels: pd.Index
    effects: tuple[Effect, ...] = (Effect(INTERCEPT),)  # an intercept comes first

    @property
    def is_intercept(self) -> bool:
        return len(self.effects) == 1 and self.effects[0].values is None

    @property
    def columns(self) -> list[str]:
        """Those of the data that its clusters and its slopes are made from."""
        recipes = [each.recipe for each in self.effects if each.recipe]
        return [*self.grouping, *(name for recipe in recipes for name in recipe.formula.predictors)]

    @property
    def variance_names(self) -> list[str]:
        return [self.name if each.values is None else f"{self.name}: {each.name}" for each in self.effects]

    @property
    def blocks(self) -> list[np.ndarray]:
        """The effects of each."""
        blocks = np.array([each.block for each in self.effects])
        return [np.flatnonzero(blocks == block) for block in dict.fromkeys(blocks.tolist())]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects whose correlation is estimated."""
        return (
            []
            if self.is_intercept
            else [pair for block in self.blocks for pair in itertools.combinations(block.tolist(), 2)]
        )

    def rows(self, keep: np.ndarray | slice) -> "RandomTerm":
        effects = [
            each if each.values is None else replace(each, values=each.values[keep]) for each in self.effects
        ]
        return replace(self, codes=self.codes[keep], effects=tuple(effects))

    def without(self, effect: int) -> "RandomTerm":
        return replace(self, effects=self.effects[:effect] + self.effects[effect + 1 :])

    def clusters(self, frame: Frame | None = None) -> np.ndarray:
        """Of the fitted rows, or of those of `frame`."""
        if frame is None:
            return self.codes
        new = read_term(self.grouping, frame)
        clusters = find_levels(self.labels, new.labels)
        if (clusters < 0).any():
            raise DataError(
                f"{self.name!r} has the cluster {new.labels[clusters.argmin()]!r}, which the fit never saw. "
                "Use effects='new' or effects='average' for new clusters, or list only the known factors."
            )
        return clusters[new.codes]

    def predictor(self, effects: np.ndarray, frame: Frame | None = None) -> np.ndarray:
        """What the effects (cluster × effect) add to each row."""
        clusters = self.clusters(frame)
        if self.is_intercept:
            return effects[:, 0][clusters]
        parts = [
            own[clusters] * each.column(frame) for own, each in zip(effects.T, self.effects, strict=True)
        ]
        return np.sum(parts, axis=0)

    def variance(self, factor: np.ndarray, frame: Frame | None = None) -> Any:
        """Of what fresh effects add to each row, where their covariance is factor · factor'."""
        columns = np.array(np.broadcast_arrays(*(each.column(frame) for each in self.effects)))
        return ((factor.T @ columns) ** 2).sum(axis=0)

    def draw(self, random: np.random.Generator, factor: np.ndarray) -> np.ndarray:
        """What fresh effects add to the fitted rows."""
        return self.predictor(random.standard_normal((len(self.labels), len(factor))) @ factor.T)

    def indicators(self) -> Any:
        """The sparse cluster × row matrix that sums over each cluster."""
        rows = self.codes.size
        return scipy.sparse.csc_array(
            (np.ones(rows), self.codes, np.arange(rows + 1)), (len(self.labels), rows)
        )

    def holds(self, other: "RandomTerm") -> bool:
        """Whether each cluster of the other lies inside one of these."""
        holder = np.empty(len(other.labels), dtype=self.codes.dtype)
        holder[other.codes] = self.codes
        return np.array_equal(holder[other.codes], self.codes)

    def has_same_clusters(self, other: "RandomTerm") -> bool:
        return len(self.labels) == len(other.labels) and self.holds(other)


def read_term(grouping: tuple[str, ...], frame: Frame) -> RandomTerm:
    factors = [as_factor(frame.columns[column]) for column in grouping]
    codes, labels = factors[0].codes, factors[0].levels
    for factor in factors[1:]:
        codes, _ = pd.factorize(codes.astype(np.intp) * len(factor.levels) + factor.codes, sort=True)
    if len(factors) > 1:
        rows = example_rows(codes, codes.max() + 1)
        labels = pd.MultiIndex.from_arrays([factor.levels[factor.codes[rows]] for factor in factors])
    return RandomTerm(":".join(grouping), grouping, codes, labels.set_names(list(grouping)))


def example_rows(codes: np.ndarray, count: int) -> np.ndarray:
    """One row for each code."""
    rows = np.zeros(count, dtype=np.intp)
    for start in range(0, codes.size, 2**14):
        block = codes[start : start + 2**14]
        rows[block] = np.arange(start, start + block.size)
    return rows
