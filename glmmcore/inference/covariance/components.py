"""A variance component, meaning a variance or a correlation of one term's effects, as a function of θ.

θ holds the free entries of a triangular L, and the effects' covariance is ΛΛ' with Λ = basis · L. A `Point`
here carries a function's value with its gradient and Hessian in θ.
"""

import math

import numpy as np

from glmmcore.integration.parameters import Cholesky
from glmmcore.numerics.newton import Point


def variance_or_correlation(cholesky: Cholesky, effects: tuple[int, ...], theta: np.ndarray) -> Point:
    """The variance of one effect, or the correlation of two, with its derivatives."""
    covariance = _covariance(cholesky, effects[0], effects[-1], theta)
    if len(effects) == 1:
        return covariance
    # The correlation is the covariance times exp(−½ (log v₁ + log v₂)), for the two variances v.
    first = _logarithm(_covariance(cholesky, effects[0], effects[0], theta))
    second = _logarithm(_covariance(cholesky, effects[1], effects[1], theta))
    log_product = Point(
        theta, first.value + second.value, first.gradient + second.gradient, first.hessian + second.hessian
    )
    scale = math.exp(-log_product.value / 2)
    return _product(_chain_rule(log_product, scale, -scale / 2, scale / 4), covariance)


def _covariance(cholesky: Cholesky, first: int, second: int, theta: np.ndarray) -> Point:
    """The covariance of two effects, which is a quadratic form in the entries of L."""
    basis_rows = cholesky.basis[[first, second]]
    is_same_column = cholesky.columns == cholesky.columns[:, None]
    form = np.outer(*basis_rows[:, cholesky.rows]) * is_same_column
    hessian = np.zeros((theta.size, theta.size))
    hessian[np.ix_(cholesky.indices, cholesky.indices)] = form + form.T
    root_rows = basis_rows @ cholesky.root(theta)
    # A variance is kept just above zero, so that a correlation can divide by it.
    floor = 1e-30 * (cholesky.basis[first] ** 2).sum() if first == second else 0.0
    return Point(theta, float(root_rows[0] @ root_rows[1] + floor), hessian @ theta, hessian)


def _chain_rule(inner: Point, value: float, derivative: float, second_derivative: float) -> Point:
    """f(inner), from the value and the two derivatives of f at inner's value."""
    hessian = derivative * inner.hessian + second_derivative * np.outer(inner.gradient, inner.gradient)
    return Point(inner.theta, value, derivative * inner.gradient, hessian)


def _logarithm(point: Point) -> Point:
    return _chain_rule(point, math.log(point.value), 1 / point.value, -(point.value**-2))


def _product(left: Point, right: Point) -> Point:
    cross_terms = np.outer(left.gradient, right.gradient)
    return Point(
        left.theta,
        left.value * right.value,
        left.value * right.gradient + right.value * left.gradient,
        left.value * right.hessian + right.value * left.hessian + cross_terms + cross_terms.T,
    )


def wishart_variance(
    covariance: np.ndarray, sampling_covariance: np.ndarray, effects: tuple[int, ...], df: int
) -> float:
    """The variance of a component's estimate in a balanced design, were it free to cross its boundary.

    The clusters' estimated effects then vary by the true effects' `covariance` plus `sampling_covariance`,
    and their sample covariance is Wishart on `df` degrees of freedom. The delta method does the rest.
    """
    block = np.ix_(effects, effects)
    of_effects = covariance[block]
    if len(effects) == 1:
        derivative = np.ones((1, 1))
    elif of_effects.diagonal().all():
        (first_variance, cross), (_, second_variance) = of_effects
        unscaled = np.array([[-cross / first_variance, 1], [1, -cross / second_variance]])
        derivative = unscaled / (2 * math.sqrt(first_variance * second_variance))
    else:
        return math.inf  # an effect that does not vary has no correlation
    product = derivative @ (of_effects + sampling_covariance[block])
    return 2 * float(np.trace(product @ product)) / df
