"""Each cluster's conditional mode â and conditional variance v, at the estimates."""

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.integration.integrator import Effects


def cluster_effects(fitted: Estimate) -> list[Effects]:
    """For each random term, by label. A cluster that tells nothing keeps its prior: mode 0, variance σ²."""
    effects = [
        Effects(
            np.zeros((len(term.labels), len(root))), np.tile((root**2).sum(axis=1), (len(term.labels), 1))
        )
        for term, root in zip(fitted.design.random, fitted.roots, strict=True)
    ]
    if (optimum := fitted.optimum) and optimum.problem.terms:
        for term, found in zip(
            optimum.problem.terms, optimum.likelihood.effects(optimum.point.theta), strict=True
        ):
            modes, variances = effects[term.position]
            modes[term.clusters], variances[term.clusters] = found
    return effects
