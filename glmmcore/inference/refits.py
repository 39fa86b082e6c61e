"""The likelihood ratio of two fits. Every test and profile takes it from here, so none uses a failed fit."""

import math
from dataclasses import replace

from glmmcore.errors import ConvergenceWarning, warn
from glmmcore.estimation.estimate import Estimate, estimate
from glmmcore.formula.design import Design
from glmmcore.inference.diagnostics import laplace_warning

# The error of numerical integration can give the smaller model a slightly higher likelihood. A likelihood
# ratio that is negative by less than this, plus an allowance for rounding, is taken as 0. A rule of thumb.
NEGATIVE_RATIO_TOLERANCE = 0.02


class FailedFit(Exception):
    """Raised when a fit that a test or an interval needs cannot be used. Its message is a clause on why."""

    def warn_and_give_nan(self, subject: str) -> float:
        """NaN, after a warning that says why `subject` is NaN."""
        warn(f"{subject} is NaN, since {self}.", ConvergenceWarning, "refit-not-converged")
        return math.nan


def convergence_failure(fitted: Estimate, role: str = "the model") -> FailedFit:
    """A FailedFit that says how this fit failed to converge. `role` names the model in the message."""
    subject = f"the {fitted.settings.method.upper()} fit of {role}"
    if fitted.optimum and fitted.optimum.is_unbounded:
        return FailedFit(f"{subject} has a variance or a dispersion with no finite estimate")
    return FailedFit(f"{subject} did not converge")


def refit(design: Design, larger: Estimate) -> Estimate:
    """The fit of a smaller design, by the same method and integration as `larger`, to compare with it."""
    return estimate(design, replace(larger.settings, nodes=1) if larger.is_laplace else larger.settings)


def likelihood_ratio(larger: Estimate, smaller: Estimate) -> float:
    """The likelihood-ratio statistic of two nested fits: twice the difference of their maxima.

    If one fit is by Laplace's approximation, the other is refitted by it too. It raises a FailedFit if either
    did not converge, or if the smaller model fits clearly better.
    """
    if larger.is_laplace or smaller.is_laplace:  # the approximation's bias cancels only if both have it
        if not larger.is_laplace:
            warning = laplace_warning(larger.by_laplace.optimum)
            if warning:
                warn(f"This test or interval needs a refit. {warning}", type(warning), warning.code)
        larger = larger.by_laplace
        smaller = smaller.by_laplace
    if not larger.converged:
        raise convergence_failure(larger)
    if not smaller.converged:
        raise convergence_failure(smaller, "the smaller model")
    ratio = 2 * (_maximum(larger) - _maximum(smaller))
    rounding = larger.optimum.parameters.box.noise if larger.optimum else 0.0
    if not ratio > -NEGATIVE_RATIO_TOLERANCE - 10 * rounding:
        raise FailedFit("a smaller model fits better, so this fit has stopped at a local maximum")
    return max(float(ratio), 0.0)


def _maximum(fitted: Estimate) -> float:
    """The maximised log-likelihood, or the restricted one under REML. It is 0 if every row is separated."""
    return fitted.optimum.criterion + fitted.optimum.problem.constant if fitted.optimum else 0.0
