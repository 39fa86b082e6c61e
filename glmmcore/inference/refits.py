"""The likelihood ratio of two fits. Every test and profile takes it from here, so none uses a failed fit."""

import math
from dataclasses import replace

from glmmcore.errors import ConvergenceWarning, warn
from glmmcore.estimation.estimate import Estimate, estimate
from glmmcore.formula.design import Design
from glmmcore.inference.diagnostics import poor_laplace

SLACK = 0.02  # in the ratio; integration alone can leave a smaller model so far ahead


class FailedFit(Exception):
    """It says why, as a clause."""

    def missing(self, subject: str) -> float:
        """NaN, with the warning that explains it."""
        warn(f"{subject} is NaN, since {self}.", ConvergenceWarning, "refit-not-converged")
        return math.nan


def unsettled(fitted: Estimate, role: str = "the model") -> FailedFit:
    subject = f"the {fitted.settings.method.upper()} fit of {role}"
    if fitted.optimum and fitted.optimum.is_unbounded:
        return FailedFit(f"{subject} has a variance or a dispersion with no finite estimate")
    return FailedFit(f"{subject} did not converge")


def refit(design: Design, like: Estimate) -> Estimate:
    """A smaller model, fitted so as to be compared with that one."""
    return estimate(design, replace(like.settings, nodes=1) if like.is_laplace else like.settings)


def _height(fitted: Estimate) -> float:
    return fitted.optimum.criterion + fitted.optimum.problem.constant if fitted.optimum else 0.0


def likelihood_ratio(larger: Estimate, smaller: Estimate) -> float:
    """Twice the difference of their criteria, or a FailedFit."""
    if larger.is_laplace or smaller.is_laplace:  # its error cancels only if both have it
        if not larger.is_laplace and (warning := poor_laplace(larger.by_laplace.optimum)):
            warn(f"This test or interval needs a refit. {warning}", type(warning), warning.code)
        larger, smaller = larger.by_laplace, smaller.by_laplace
    for fitted, role in ((larger, "the model"), (smaller, "the smaller model")):
        if not fitted.converged:
            raise unsettled(fitted, role)
    ratio = 2 * (_height(larger) - _height(smaller))
    if not ratio > -SLACK - 10 * (larger.optimum.parameters.box.noise if larger.optimum else 0.0):
        raise FailedFit("a smaller model fits better, so this fit has stopped at a lesser maximum")
    return max(float(ratio), 0.0)
