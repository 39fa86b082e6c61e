"""The joint mode of all the random effects, by Newton's method. lme4 calls this search PIRLS.

It maximises the penalised log-likelihood Σ log f − u'u/2 over the spherical effects u, where f is a row's
density at its linear predictor η. The constants are rules of thumb.
"""

import math
from typing import NamedTuple

import numpy as np

from glmmcore.families.base import LogDensity
from glmmcore.integration.linearised import factorise
from glmmcore.integration.problem import Problem
from glmmcore.numerics.bordered import Factorised

MOST_STEPS = 100  # of one search, which then gives up
MAX_ETA_STEP = 5.0  # the most that one step may change any row's η
SAFE_STEP = 1e-3  # conditional standard deviations; so short a step is taken without checking that it climbs
SAME_MODE = 1e-3  # two modes that differ by less in every effect are one
NEGLIGIBLE_MODE = 20  # a second mode whose log density is lower by this much adds nothing to an integral


class Mode(NamedTuple):
    """A value of the effects, usually their mode, with what follows from it."""

    effects: np.ndarray  # u
    eta: np.ndarray  # for each row
    density: LogDensity  # of the rows
    factorised: Factorised  # minus the Hessian in u

    @property
    def penalised_loglik(self) -> float:
        return float(self.density.value.sum() - self.effects @ self.effects / 2)


class ModeSearch:
    """Finds the mode for one set of parameters. It raises LinAlgError if there is none, as after an overflow.

    `fixed` is each row's η without the random effects, and `loadings` (slot × row) multiply u.
    """

    def __init__(
        self, problem: Problem, fixed: np.ndarray, loadings: np.ndarray, dispersion: float, tolerance: float
    ) -> None:
        self.problem = problem
        self.fixed = fixed
        self.loadings = loadings
        self.dispersion = dispersion
        self.tolerance = tolerance
        self.pattern = problem.layout.pattern

    def near(self, eta: np.ndarray) -> Mode:
        """The mode, from a start that is one step of penalised least squares at the predictor `eta`.

        The last u would be a poor start, since a change in the effects' covariance changes its meaning.
        """
        density = self.problem.log_density(eta, self.dispersion)
        weights = np.maximum(density.weight, 0)
        factorised = factorise(self.problem, self.loadings, weights)
        weighted_response = weights * (eta - self.fixed) + density.score
        effects = factorised.solve(self.pattern.multiply_transposed(self.loadings, weighted_response))
        if self.problem.design.family.is_linear:  # that one step is exact
            eta = self.fixed + self.pattern.multiply(self.loadings, effects)
            return Mode(effects, eta, self.problem.log_density(eta, self.dispersion), factorised)
        return self._climb(effects)

    def _climb(self, effects: np.ndarray) -> Mode:
        """The mode that Newton's method reaches from these effects."""
        problem = self.problem
        eta = self.fixed + self.pattern.multiply(self.loadings, effects)
        density = problem.log_density(eta, self.dispersion)
        last_size = math.inf
        for _ in range(MOST_STEPS):
            try:
                factorised = factorise(problem, self.loadings, density.weight)
                is_concave = True
            except np.linalg.LinAlgError:
                factorised = factorise(problem, self.loadings, np.maximum(density.weight, 0))
                is_concave = False
            current = Mode(effects, eta, density, factorised)
            gradient = self.pattern.multiply_transposed(self.loadings, density.score) - effects
            step = factorised.solve(gradient)
            size = math.sqrt(abs(gradient @ step))
            # After a small enough step of Newton's, what is left is its square, or else rounding.
            if is_concave and min(size, 100 * last_size**2) < self.tolerance:
                return current
            last_size = size if is_concave else math.inf

            eta_step = self.pattern.multiply(self.loadings, step)
            share = min(1.0, MAX_ETA_STEP / max(np.abs(eta_step).max(), 1e-300))
            while True:  # shorten the step until it climbs
                effects = current.effects + share * step
                eta = current.eta + share * eta_step
                density = problem.log_density(eta, self.dispersion)
                if not share * size > SAFE_STEP:  # also if it is NaN
                    break
                if Mode(effects, eta, density, factorised).penalised_loglik > current.penalised_loglik:
                    break
                share /= 3
        raise np.linalg.LinAlgError

    def higher_of_two(self) -> tuple[Mode, np.ndarray]:
        """The higher mode of each block of effects, and the vector from it to the block's other mode.

        Where the density is not concave, an outlying cluster can have one mode near its data and another near
        zero. The vector is zero where there is no other mode, or where that is lower by `NEGLIGIBLE_MODE`.
        """
        pattern = self.pattern
        near_data = self.near(self.problem.rough_predictor)
        near_zero = self._climb(np.zeros(pattern.size))
        difference = near_zero.effects - near_data.effects
        if np.abs(difference).max() < SAME_MODE:
            return near_data, np.zeros(pattern.size)

        # How much higher the mode near zero is. Each block decides for itself, and the border by the whole.
        block_gains = np.bincount(pattern.block_of_row, near_zero.density.value - near_data.density.value)
        added_squares = (near_zero.effects**2 - near_data.effects**2)[: pattern.inner]
        block_gains -= added_squares.reshape(pattern.width, -1).sum(axis=0) / 2
        whole_gain = near_zero.penalised_loglik - near_data.penalised_loglik
        gains = np.append(np.tile(block_gains, pattern.width), np.full(pattern.border, whole_gain))

        best = self._climb(np.where(gains > 0, near_zero.effects, near_data.effects))
        to_other_mode = np.where(gains > 0, -difference, difference)
        return best, to_other_mode * (np.abs(gains) < NEGLIGIBLE_MODE)
