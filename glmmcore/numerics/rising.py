"""The logarithm of a(a + 1)…(a + y − 1)/a^y, which is a rising factorial over its leading power.

That is the factor by which overdispersion changes the probability of a count y. Its logarithm tends to 0 as a
grows, where a difference of log Γ would lose every digit. So Stirling's formula is taken out by hand, and
only its small remainder is differenced.
"""

import math

import numpy as np
import scipy

SERIES_FROM = 10  # from this argument on, Stirling's series is good to 10⁻¹⁵
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B₂, B₄, …, B₁₆
# The coefficients of the series and of its first two derivatives, as term × derivative × 1.
_SERIES = np.array(
    [[[b / (k * (k - 1))], [-b / k], [b]] for k, b in zip(range(2, 18, 2), _BERNOULLI, strict=True)]
)
Triple = tuple[np.ndarray, np.ndarray, np.ndarray]  # a function's value, and its first two derivatives


def _stirling_series(x: np.ndarray) -> np.ndarray:
    """`_stirling_remainder` for large x, by Horner's rule in 1/x²."""
    inverse_square = 1 / (x * x)
    sums = _SERIES[-1] * inverse_square
    for coefficients in _SERIES[-2::-1]:
        sums += coefficients
        sums *= inverse_square
    sums[0] *= x
    sums[2] /= x
    return sums


def _stirling_remainder(x: np.ndarray) -> np.ndarray:
    """log Γ(x) less Stirling's formula, and its first two derivatives, as three rows."""
    is_small = x < SERIES_FROM
    remainder = _stirling_series(x + SERIES_FROM * is_small)
    if is_small.any():
        value, first, second = remainder
        x = x[is_small]
        logs = np.log(x)
        value[is_small] = scipy.special.gammaln(x) - (x - 0.5) * logs + x - math.log(2 * math.pi) / 2
        first[is_small] = scipy.special.digamma(x) - logs + 0.5 / x
        # The trigamma function's recurrence brings the second derivative back from the shifted argument.
        shifted = x + SERIES_FROM
        steps = (1 / (x + np.arange(SERIES_FROM)[:, None]) ** 2).sum(axis=0)
        second[is_small] += steps + (1 + 0.5 / shifted) / shifted - (1 + 0.5 / x) / x
    return remainder


def log_rising(y: np.ndarray | float, a: np.ndarray | float) -> Triple:
    """log(a(a + 1)…(a + y − 1)/a^y), with its first two derivatives in log a."""
    a = np.atleast_1d(a)
    total = a + y
    log_ratio = np.log1p(y / a)

    remainders = _stirling_remainder(np.concatenate([total, a], axis=None))  # one call serves both
    at_total = remainders[:, : total.size].reshape(3, *total.shape)
    broadcast_axes = (1,) * (total.ndim - a.ndim)
    at_a = remainders[:, total.size :].reshape(3, *broadcast_axes, *a.shape)
    value, first, second = at_total - at_a

    share = y / total
    in_both_derivatives = a * (log_ratio + first)
    return (
        (total - 0.5) * log_ratio - y + value,
        in_both_derivatives - y + share / 2,
        in_both_derivatives + a * (a * second - share * (1 + 0.5 / total)),
    )
