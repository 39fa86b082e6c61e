"""Successes whose chance varies from row to row as a Beta's. The dispersion ρ is the correlation of two
trials of one row, and derivatives are in the log of ρ/(1 − ρ)."""

from typing import Any

import numpy as np
import scipy

from glmmcore.families.base import LogDensity, Trials
from glmmcore.families.overdispersed import Overdispersed
from glmmcore.numerics.rising import log_rising

FURTHEST = 150.0  # in η; beyond it the square of a shape would underflow


class BetaBinomial(Overdispersed):
    name, is_concave = "beta-binomial", False

    def excess(self, mean: np.ndarray, trials: Trials) -> np.ndarray:
        return np.broadcast_to(trials - 1.0, np.shape(mean))

    def dispersion_from(self, scale: float) -> tuple[float, float]:
        return 1 - 1 / (1 + scale) if scale > 1 else scale / (1 + scale), (1 + scale) ** -2

    def density(self, y: np.ndarray, trials: Trials, eta: np.ndarray, dispersion: Any) -> LogDensity:
        shapes, odds = (1 - dispersion) / dispersion, np.exp(np.clip(eta, -FURTHEST, FURTHEST))
        success, failure = odds / (1 + odds), 1 / (1 + odds)
        counts = np.stack(np.broadcast_arrays(y, trials - y))
        ups, downs = zip(*log_rising(counts, shapes * np.stack([success, failure])), strict=True)
        value, first, second = (
            up + down - whole for up, down, whole in zip(ups, downs, log_rising(trials, shapes), strict=True)
        )
        # The shapes' powers, which `log_rising` leaves out, make up the binomial's density.
        rise, fall = y + ups[1], trials - y + downs[1]
        return LogDensity(
            y * eta + trials * scipy.special.log_expit(-eta) + value,
            rise * failure - fall * success,
            (rise + fall) * success * failure - ups[2] * failure**2 - downs[2] * success**2,
            -first,
            -second,
            ups[2] * failure - downs[2] * success,
        )

    def draw(self, random: np.random.Generator, mean: np.ndarray, trials: Any, dispersion: Any) -> np.ndarray:
        shapes = np.maximum(np.multiply([mean, 1 - mean], (1 - dispersion) / dispersion), 1e-300)
        return random.binomial(np.asarray(trials, dtype=np.int64), random.beta(*shapes)).astype(float)

    def tails(
        self, response: np.ndarray, trials: Trials, mean: np.ndarray, dispersion: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """By summing each row's probabilities, each of which follows from the one before."""
        tails, shapes = np.empty((2, response.size)), (1 - dispersion) / dispersion
        for row, (y, n, share) in enumerate(np.broadcast(response, trials, mean)):
            counts, up, down = np.arange(n), max(shapes * share, 1e-300), max(shapes * (1 - share), 1e-300)
            ratios = np.log((n - counts) / (counts + 1) * (counts + up)) - np.log(n - 1 - counts + down)
            chances = scipy.special.softmax(np.append(0.0, ratios.cumsum()))
            tails[:, row] = chances[: int(y)].sum(), chances[int(y) + 1 :].sum()
        return tails[0], tails[1]
