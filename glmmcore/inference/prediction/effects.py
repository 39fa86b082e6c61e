"""The conditional modes and variances of the random effects, as lme4's `ranef` gives them."""

import numpy as np

from glmmcore.estimation.estimate import Estimate
from glmmcore.integration.integrator import ConditionalModes


def cluster_effects(fitted: Estimate) -> list[ConditionalModes]:
    """For each random term, its clusters' modes and variances, as cluster × effect.

    A cluster that the fit did not use keeps its prior: a mode of 0, and the estimated variance of the effect.
    """
    effects = []
    for term, root in zip(fitted.design.random, fitted.roots, strict=True):
        cluster_count = len(term.labels)
        prior_variances = (root**2).sum(axis=1)
        effects.append(
            ConditionalModes(
                np.zeros((cluster_count, len(root))), np.tile(prior_variances, (cluster_count, 1))
            )
        )
    optimum = fitted.optimum
    if optimum and optimum.problem.terms:
        conditionals = optimum.likelihood.effects(optimum.point.theta)
        for fitted_term, conditional in zip(optimum.problem.terms, conditionals, strict=True):
            modes, variances = effects[fitted_term.position]
            modes[fitted_term.clusters] = conditional.modes
            variances[fitted_term.clusters] = conditional.variances
    return effects
