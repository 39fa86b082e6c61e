"""log of a(a + 1)…(a + y − 1)/a^y, the factor by which overdispersion changes a count's probability.

It tends to 0 as a grows, where a difference of log Γ would lose every digit. So Stirling's formula is taken
out by hand, and only its small remainder is differenced.
"""

import math

import numpy as np
import scipy

SERIES_FROM = 10  # the series is then good to 10⁻¹⁵
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SERIES = np.array(
    [[[b / (k * (k - 1))], [-b / k], [b]] for k, b in zip(range(2, 18, 2), _BERNOULLI, strict=True)]
)
Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


def _series(x: np.ndarray) -> np.ndarray:
    square = 1 / (x * x)
    sums = _SERIES[-1] * square
    for coefficients in _SERIES[-2::-1]:
        sums += coefficients
        sums *= square
    sums[0] *= x
    sums[2] /= x
    return sums


def _remainder(x: np.ndarray) -> np.ndarray:
    """log Γ(x) less Stirling's formula, and its first two derivatives."""
    is_small = x < SERIES_FROM
    value, first, second = remainder = _series(x + SERIES_FROM * is_small)
    if is_small.any():
        x = x[is_small]
        logs, shifted = np.log(x), x + SERIES_FROM
        value[is_small] = scipy.special.gammaln(x) - (x - 0.5) * logs + x - math.log(2 * math.pi) / 2
        first[is_small] = scipy.special.digamma(x) - logs + 0.5 / x
        steps = (1 / (x + np.arange(SERIES_FROM)[:, None]) ** 2).sum(axis=0)
        second[is_small] += steps + (1 + 0.5 / shifted) / shifted - (1 + 0.5 / x) / x
    return remainder


def log_rising(y: np.ndarray | float, a: np.ndarray | float) -> Triple:
    """With its first two derivatives in log a."""
    a = np.atleast_1d(a)
    total, growth = a + y, np.log1p(y / a)
    both = _remainder(np.concatenate([total, a], axis=None))
    before = both[:, total.size :].reshape(3, *(1,) * (total.ndim - a.ndim), *a.shape)
    value, first, second = both[:, : total.size].reshape(3, *total.shape) - before
    share, common = y / total, a * (growth + first)
    return (
        (total - 0.5) * growth - y + value,
        common - y + share / 2,
        common + a * (a * second - share * (1 + 0.5 / total)),
    )
