"""Families that widen the Poisson or the binomial, and become it where their dispersion is 0."""

import numpy as np

from glmmcore.families.base import Family, RoughFit, Trials


class Overdispersed(Family):
    """A family whose variance is that of its `limit`, times 1 + dispersion · `excess`.

    Its log density does not split into the three parts of `base.py`, so a subclass defines `density` whole,
    and not `unit_density`.
    """

    has_dispersion = True
    limit: Family

    def __init__(self, limit: Family) -> None:
        self.limit = limit
        self.link = limit.link
        self.has_trials = limit.has_trials

    def row_variance(self, mean: np.ndarray, trials: Trials, dispersion: float) -> np.ndarray:
        return self.limit.row_variance(mean, trials, 1.0) * (1 + dispersion * self.excess(mean, trials))

    def information(self, trials: Trials, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """Each row's information on its linear predictor.

        For the beta-binomial it is the quasi-likelihood's, which is a little less than Fisher's.
        """
        variance_inflation = 1 + dispersion * self.excess(self.link.mean(eta), trials)
        return self.limit.expected_weight(trials, eta) / variance_inflation

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        return self.limit.constant(response, trials, weights)

    def rough_fit(self, totals: np.ndarray, trials: np.ndarray, residual_variance: float) -> RoughFit:
        return self.limit.rough_fit(totals, trials, residual_variance)
