"""The beta-binomial: successes whose probability varies from row to row as a Beta distribution.

The dispersion ρ is the correlation of two trials of one row. With a mean p, the Beta's two shapes are sp and
s(1 − p), where s = (1 − ρ)/ρ is its precision. Derivatives in the dispersion are in the log of ρ/(1 − ρ).
"""

from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import LogDensity, Trials
from glmmcore.families.links import TINY
from glmmcore.families.overdispersed import Overdispersed
from glmmcore.numerics.rising import log_rising

MAX_ETA = 150.0  # the largest size of the linear predictor η; beyond it the square of a shape would underflow


class BetaBinomial(Overdispersed):
    """The beta-binomial with the logit link. Its variance is np(1 − p)(1 + (n − 1)ρ), for n trials."""

    name = "beta-binomial"
    is_concave = False

    def excess(self, mean: np.ndarray, trials: Trials) -> np.ndarray:
        return np.broadcast_to(trials - 1.0, np.shape(mean))

    def dispersion_from(self, scale: float) -> tuple[float, float]:
        """ρ and its derivative, from the scale ρ/(1 − ρ)."""
        correlation = 1 - 1 / (1 + scale) if scale > 1 else scale / (1 + scale)
        return correlation, (1 + scale) ** -2

    def density(self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: Any) -> LogDensity:
        """The binomial's log density, plus a correction that tends to zero with the dispersion.

        The correction is `log_rising` of the successes and of the failures, less that of the trials. Each
        of the three comes with its first two derivatives in the log of its own shape: sp, s(1 − p) or s.
        """
        precision = (1 - dispersion) / dispersion
        odds = np.exp(np.clip(eta, -MAX_ETA, MAX_ETA))
        p = odds / (1 + odds)
        q = 1 / (1 + odds)
        counts = np.stack(np.broadcast_arrays(y, trials - y))
        # The first axis of these three is (successes, failures).
        values, slopes, curvatures = log_rising(counts, precision * np.stack([p, q]))
        trials_value, trials_slope, trials_curvature = log_rising(trials, precision)
        correction = values[0] + values[1] - trials_value

        # The shapes' powers, which `log_rising` leaves out, make up the binomial's density.
        effective_successes = y + slopes[0]
        effective_failures = trials - y + slopes[1]
        binomial_weight = (effective_successes + effective_failures) * p * q
        return LogDensity(
            value=y * eta + trials * scipy.special.log_expit(-eta) + correction,
            score=effective_successes * q - effective_failures * p,
            weight=binomial_weight - curvatures[0] * q**2 - curvatures[1] * p**2,
            dispersion_score=-(slopes[0] + slopes[1] - trials_slope),
            dispersion_weight=-(curvatures[0] + curvatures[1] - trials_curvature),
            mixed_weight=curvatures[0] * q - curvatures[1] * p,
        )

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        precision = (1 - dispersion) / dispersion
        alpha, beta = np.maximum(np.multiply([mean, 1 - mean], precision), TINY)
        return random.binomial(np.asarray(trials, dtype=np.int64), random.beta(alpha, beta)).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y > y), by summing the probabilities of all of a row's possible counts.

        Each of those probabilities is found from its ratio to the one before.
        """
        precision = (1 - dispersion) / dispersion
        below = np.empty(response.size)
        above = np.empty(response.size)
        for row, (y, n, p) in enumerate(np.broadcast(response, trials, mean)):
            alpha = max(precision * p, TINY)
            beta = max(precision * (1 - p), TINY)
            k = np.arange(n)
            log_ratios = np.log((n - k) / (k + 1) * (k + alpha)) - np.log(n - 1 - k + beta)  # P(k + 1)/P(k)
            probabilities = scipy.special.softmax(np.append(0.0, log_ratios.cumsum()))
            below[row] = probabilities[: int(y)].sum()
            above[row] = probabilities[int(y) + 1 :].sum()
        return below, above
