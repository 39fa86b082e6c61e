"""Successes out of a known number of trials."""

from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import Family, Trials, Triple, sum_log_factorials
from glmmcore.families.links import ChanceLink, Link, Logit


class Binomial(Family):
    name, has_trials = "binomial", True
    link: Link = Logit()

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        odds = np.exp(-np.abs(eta))  # of the rarer outcome, which keeps its digits
        rare, is_high = odds / (1 + odds), eta > 0
        excess = y - trials * is_high
        value = excess * eta - trials * np.log1p(odds)
        return value, excess + trials * np.where(is_high, rare, -rare), trials * rare * (1 - rare)

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return trials * self.link.mean_derivative(eta)

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        if trials is None:
            return 0.0
        parts = [sum_log_factorials(counts, weights) for counts in (trials, response, trials - response)]
        return parts[0] - parts[1] - parts[2]

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        if isinstance(trials, int) and trials <= 8:  # numpy's sampler prepares itself anew for every mean
            return (random.random((trials, mean.size)) < mean).sum(axis=0, dtype=float)
        return random.binomial(np.asarray(trials, dtype=np.int64), mean).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        failures = trials - response
        below = scipy.special.betaincc(np.maximum(response, 1), failures + 1, mean)
        above = scipy.special.betainc(response + 1, np.maximum(failures, 1), mean)
        return below * (response > 0), above * (failures > 0)


class LinkedBinomial(Binomial):
    """With a link other than the logit."""

    link: ChanceLink

    def __init__(self, link: ChanceLink) -> None:
        self.link = link

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        chances = zip(*self.link.log_chances(eta), strict=True)
        value, score, weight = (y * success + (trials - y) * failure for success, failure in chances)
        return value, score, weight

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        success, failure = self.link.log_chances(eta)
        return -trials * success[1] * failure[1]
