"""The binomial family: successes out of a known number of trials."""

from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import Family, Trials, sum_log_factorials
from glmmcore.families.links import Link, Logit, ProbabilityLink, Triple

# If all rows share one number of trials, and it is at most this, each trial is drawn as a Bernoulli variable.
# That is quicker than numpy's binomial sampler, which is set up anew for every mean. The number is a rule of
# thumb, and changing it changes what a seed draws.
MAX_TRIALS_DRAWN_SINGLY = 8


class Binomial(Family):
    """The binomial with the logit link. Its mean is the probability of success in one trial."""

    name = "binomial"
    link: Link = Logit()
    has_trials = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        # The formulas use the probability of the rarer outcome, since one near 1 would lose precision.
        is_success_likelier = eta > 0
        rarer_odds = np.exp(-np.abs(eta))
        rarer = rarer_odds / (1 + rarer_odds)
        signed_count = y - trials * is_success_likelier  # the successes, or else minus the failures
        value = signed_count * eta - trials * np.log1p(rarer_odds)
        score = signed_count + trials * np.where(is_success_likelier, rarer, -rarer)
        weight = trials * rarer * (1 - rarer)
        return value, score, weight

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        return trials * self.link.mean_derivative(eta)

    def constant(self, response: np.ndarray, trials: np.ndarray | None, weights: np.ndarray | None) -> float:
        """The sum of the log binomial coefficients, which is 0 where every row is one trial."""
        if trials is None:
            return 0.0
        return (
            sum_log_factorials(trials, weights)
            - sum_log_factorials(response, weights)
            - sum_log_factorials(trials - response, weights)
        )

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        if isinstance(trials, int) and trials <= MAX_TRIALS_DRAWN_SINGLY:
            return (random.random((trials, mean.size)) < mean).sum(axis=0, dtype=float)
        return random.binomial(np.asarray(trials, dtype=np.int64), mean).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < response) and P(Y > response). `maximum` keeps the arguments valid where a tail is 0."""
        failures = trials - response
        below = scipy.special.betaincc(np.maximum(response, 1), failures + 1, mean)
        above = scipy.special.betainc(response + 1, np.maximum(failures, 1), mean)
        return below * (response > 0), above * (failures > 0)


class LinkedBinomial(Binomial):
    """The binomial with a link other than the logit."""

    link: ProbabilityLink

    def __init__(self, link: ProbabilityLink) -> None:
        self.link = link

    def unit_density(self, y: np.ndarray, trials: Trials, eta: np.ndarray) -> Triple:
        success, failure = self.link.log_probabilities(eta)
        failures = trials - y
        return (
            y * success.value + failures * failure.value,
            y * success.score + failures * failure.score,
            y * success.weight + failures * failure.weight,
        )

    def expected_weight(self, trials: Trials, eta: np.ndarray) -> np.ndarray:
        success, failure = self.link.log_probabilities(eta)
        return -trials * success.score * failure.score
