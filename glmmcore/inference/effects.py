"""Each cluster's conditional mode â and conditional variance v, at the estimates."""

from typing import NamedTuple

import numpy as np

from glmmcore.model.estimate import Estimate
from glmmcore.model.likelihood import Likelihood, Quadrature
from glmmcore.model.optimum import Optimum


class Effects(NamedTuple):
    modes: np.ndarray
    variances: np.ndarray


def at_estimates(optimum: Optimum) -> Likelihood:
    """A likelihood whose modes are the joint mode of the random intercepts at the estimates."""
    if optimum.likelihood.theta is optimum.point.theta and len(optimum.problem.levels) == 1:
        return optimum.likelihood
    laplace = Quadrature(
        optimum.problem, optimum.parameters, 1, after=optimum.likelihood, mode_tolerance=1e-10
    )
    laplace(optimum.point.theta)
    return laplace


def cluster_effects(fitted: Estimate) -> list[Effects]:
    """For each grouping, by label. A cluster that tells nothing keeps its prior: mode 0, variance σ²."""
    effects = [
        Effects(np.zeros(len(group.labels)), np.full(len(group.labels), variance))
        for group, variance in zip(fitted.design.groups, fitted.variances, strict=True)
    ]
    if fitted.optimum and fitted.optimum.problem.levels:
        problem, laplace = fitted.optimum.problem, at_estimates(fitted.optimum)
        spreads = laplace.spreads
        if len(spreads) == 2:  # the inner mode moves against the outer effect, and inherits its doubt
            outer = np.repeat(spreads[0], np.diff(problem.unit_starts))
            spreads = [spreads[0], spreads[1] + (1 - spreads[1] / fitted.variances[1]) ** 2 * outer]
        for level, clusters, modes, spread in zip(
            problem.levels, problem.clusters, laplace.modes, spreads, strict=True
        ):
            effects[level].modes[clusters], effects[level].variances[clusters] = modes, spread
    return effects
