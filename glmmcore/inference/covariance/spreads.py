"""A variance or a correlation of one term's effects, as a function of θ."""

import math

import numpy as np

from glmmcore.integration.parameters import Cholesky
from glmmcore.numerics.newton import Point


def _covariance(factor: Cholesky, one: int, other: int, theta: np.ndarray) -> Point:
    """It is a quadratic form in L's entries."""
    half = np.outer(*factor.basis[[one, other]][:, factor.rows]) * (factor.columns == factor.columns[:, None])
    hessian = np.zeros((theta.size, theta.size))
    hessian[np.ix_(factor.indices, factor.indices)] = half + half.T
    rows = factor.basis[[one, other]] @ factor.root(theta)
    least = 1e-30 * (factor.basis[one] ** 2).sum() * (one == other)  # so that a correlation can divide by it
    return Point(theta, float(rows[0] @ rows[1] + least), hessian @ theta, hessian)


def _mapped(point: Point, value: float, first: float, second: float) -> Point:
    """A function of the point's value, from that function's own value and derivatives."""
    hessian = first * point.hessian + second * np.outer(point.gradient, point.gradient)
    return Point(point.theta, value, first * point.gradient, hessian)


def spread(factor: Cholesky, effects: tuple[int, ...], theta: np.ndarray) -> Point:
    """The variance of one effect, or the correlation of two."""
    between = _covariance(factor, effects[0], effects[-1], theta)
    if len(effects) == 1:
        return between
    variances = [_covariance(factor, each, each, theta) for each in effects]
    one, other = (
        _mapped(each, math.log(each.value), 1 / each.value, -(each.value**-2)) for each in variances
    )
    total = Point(theta, one.value + other.value, one.gradient + other.gradient, one.hessian + other.hessian)
    size = math.exp(-total.value / 2)
    scale = _mapped(total, size, -size / 2, size / 4)
    mixed = np.outer(scale.gradient, between.gradient)
    return Point(
        theta,
        size * between.value,
        size * between.gradient + between.value * scale.gradient,
        size * between.hessian + between.value * scale.hessian + mixed + mixed.T,
    )


def wishart_variance(
    covariance: np.ndarray, sampling: np.ndarray, effects: tuple[int, ...], df: int
) -> float:
    """Of its estimate in a balanced design, were the estimate free to cross its boundary."""
    square = np.ix_(effects, effects)
    own, derivative = covariance[square], np.ones((1, 1))
    if len(effects) == 2:
        if not own.diagonal().all():
            return math.inf
        slopes = np.array([[-own[0, 1] / own[0, 0], 1], [1, -own[0, 1] / own[1, 1]]])
        derivative = slopes / (2 * math.sqrt(own.diagonal().prod()))
    product = derivative @ (own + sampling[square])
    return 2 * float(np.trace(product @ product)) / df
