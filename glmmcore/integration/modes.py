"""The joint mode of all the random effects, by Newton's method on Σ log f − u'u/2."""

import functools
import math
from typing import NamedTuple

import numpy as np

from glmmcore.families.base import LogDensity
from glmmcore.integration.linearised import factorise
from glmmcore.integration.problem import Problem
from glmmcore.numerics.bordered import Factorised

MOST_STEPS, REACH = 100, 5.0  # the reach is in η


class Mode(NamedTuple):
    effects: np.ndarray  # u
    eta: np.ndarray
    density: LogDensity
    factorised: Factorised  # minus the Hessian in u

    @property
    def height(self) -> float:
        return float(self.density.value.sum() - self.effects @ self.effects / 2)


class ModeSearch:
    """For one θ. It raises LinAlgError where there is no mode, as after an overflow."""

    def __init__(
        self, problem: Problem, fixed: np.ndarray, loadings: np.ndarray, dispersion: float, tolerance: float
    ) -> None:
        self.problem, self.fixed, self.loadings, self.dispersion = problem, fixed, loadings, dispersion
        self.tolerance, self.pattern = tolerance, problem.layout.pattern
        self._projected, self._added = (
            functools.partial(each, loadings) for each in (self.pattern.projected, self.pattern.added)
        )

    def near(self, eta: np.ndarray) -> Mode:
        """From the effects that best keep this predictor, since a change in Λ changes the meaning of u."""
        density = self.problem.log_density(eta, self.dispersion)
        weights = np.maximum(density.weight, 0)
        factorised = factorise(self.problem, self.loadings, weights)
        effects = factorised.solve(self._projected(weights * (eta - self.fixed) + density.score))
        if self.problem.design.family.is_linear:
            eta = self.fixed + self._added(effects)
            return Mode(effects, eta, self.problem.log_density(eta, self.dispersion), factorised)
        return self._climb(effects)

    def _climb(self, effects: np.ndarray) -> Mode:
        problem, eta, last = self.problem, self.fixed + self._added(effects), math.inf
        density = problem.log_density(eta, self.dispersion)
        for _ in range(MOST_STEPS):
            try:
                factorised, is_peaked = factorise(problem, self.loadings, density.weight), True
            except np.linalg.LinAlgError:
                factorised, is_peaked = (
                    factorise(problem, self.loadings, np.maximum(density.weight, 0)),
                    False,
                )
            here, pull = Mode(effects, eta, density, factorised), self._projected(density.score) - effects
            step = factorised.solve(pull)
            size = math.sqrt(abs(pull @ step))
            # After a small enough step of Newton's, what is left is its square, or else rounding.
            if is_peaked and min(size, 100 * last**2) < self.tolerance:
                return here
            change, last = self._added(step), size if is_peaked else math.inf
            share = min(1.0, REACH / max(np.abs(change).max(), 1e-300))
            while True:
                effects, eta = here.effects + share * step, here.eta + share * change
                density = problem.log_density(eta, self.dispersion)
                if not share * size > 1e-3 or Mode(effects, eta, density, factorised).height > here.height:
                    break
                share /= 3
        raise np.linalg.LinAlgError

    def both(self) -> tuple[Mode, np.ndarray]:
        """Where the density is not concave, an outlying cluster can have one mode near its data and another
        near zero. This gives the higher for each block, and the way to the other where that has any mass."""
        one, other = self.near(self.problem.rough_predictor), self._climb(np.zeros(self.pattern.size))
        away, pattern = other.effects - one.effects, self.pattern
        if np.abs(away).max() < 1e-3:
            return one, np.zeros(pattern.size)
        gains = np.bincount(pattern.block_of_row, other.density.value - one.density.value)
        gains -= (other.effects**2 - one.effects**2)[: pattern.inner].reshape(pattern.width, -1).sum(
            axis=0
        ) / 2
        gains = np.append(np.tile(gains, pattern.width), np.full(pattern.border, other.height - one.height))
        best = self._climb(np.where(gains > 0, other.effects, one.effects))
        return best, np.where(gains > 0, -away, away) * (np.abs(gains) < 20)
