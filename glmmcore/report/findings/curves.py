"""The few points by which a sentence describes a fitted curve: its ends, or its peak and trough."""

import math

import numpy as np
from scipy import special

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.units import value_in_words
from glmmcore.report import numbers


def curve_points(
    analysis: Analysis, outcome: str, comparison: Comparison
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a curve's shares at its notable points, and each point in words, as in `5% at 20 years`.

    The points are its two ends, or `_turning_points` if it differs significantly from a straight line.
    A curve that is missing or not finite gets one share of 0 and no words.
    """
    curve = analysis.curve(outcome, comparison.factor)
    log_odds = curve["estimate"].to_numpy()
    if curve.empty or not np.isfinite(log_odds).all():
        return np.zeros(1), ()

    tests = analysis.tests
    is_its_test = (tests["outcome"] == outcome) & (tests["term"] == comparison.term)
    if (tests.loc[is_its_test, "p_straight"] < SIGNIFICANCE).any():
        indices = _turning_points(log_odds, half_widths=curve["upper"].to_numpy() - log_odds)
    else:
        indices = [0, len(curve) - 1]

    shares = special.expit(log_odds[indices])
    covariate = comparison.sides[0].covariate
    values = curve["at"].to_numpy()[indices]
    descriptions = tuple(
        f"{numbers.share(share)} at {value_in_words(covariate, value)}"
        for share, value in zip(shares, values, strict=True)
    )
    return shares, descriptions


def _turning_points(log_odds: np.ndarray, half_widths: np.ndarray) -> list[int]:
    """Return the indices of the peak and the trough, and of each end that differs from the nearer of them.

    An end differs if the gap exceeds √(a² + b²), for the confidence band's half-widths a and b at the two.
    """
    turns = sorted({int(log_odds.argmin()), int(log_odds.argmax())})
    last = log_odds.size - 1
    ends = [
        end
        for end, turn in ((0, turns[0]), (last, turns[-1]))
        if abs(log_odds[end] - log_odds[turn]) > math.hypot(half_widths[end], half_widths[turn])
    ]
    return sorted({*turns, *ends})
