"""Derivatives by central differences, for objectives that give only a value."""

from collections.abc import Callable

import numpy as np

from glmmcore.numerics.newton import Box, Point


def step_lengths(curvatures: np.ndarray, scales: slice, noise: float) -> np.ndarray:
    """The step for each parameter's differences: a hundredth of its standard error, or more where the
    value's rounding error `noise` would otherwise show.

    `curvatures` is the Hessian's diagonal. `scales` picks the variances and the dispersion, in which the
    objective may be nearly flat, so their steps are capped.
    """
    share = max(0.01, 2 * noise**0.25)
    lengths = share / np.sqrt(np.abs(curvatures) + 1e-300)
    lengths[scales] = np.minimum(lengths[scales], share)
    return lengths


def differentiate(
    value: Callable[[np.ndarray], float], theta: np.ndarray, lengths: np.ndarray, box: Box
) -> Point:
    """The value, gradient and Hessian at `theta`, from steps of these lengths.

    Next to a lower bound the differences are taken one step inside it, and the Hessian extrapolates the
    gradient back to `theta`. If any difference is not finite, the value is −∞.
    """
    centre = np.maximum(theta, lengths + box.lower)
    steps = np.diag(lengths)
    ahead = np.array([value(centre + step) for step in steps])
    behind = np.array([value(centre - step) for step in steps])
    middle = value(centre)
    with np.errstate(invalid="ignore"):
        second_differences = ahead + behind - 2 * middle
        hessian = np.diag(second_differences)
        for i, j in zip(*np.tril_indices(theta.size, -1), strict=True):
            diagonal_step = steps[i] + steps[j]
            along_both = value(centre + diagonal_step) + value(centre - diagonal_step) - 2 * middle
            hessian[i, j] = hessian[j, i] = (along_both - second_differences[i] - second_differences[j]) / 2
        hessian /= lengths * lengths[:, None]
    if not np.isfinite(hessian).all():
        return Point(theta, -np.inf, np.zeros(theta.size), -np.eye(theta.size))
    gradient = (ahead - behind) / (2 * lengths) + hessian @ (theta - centre)
    return Point(theta, value(theta), gradient, hessian)
