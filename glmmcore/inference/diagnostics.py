"""The warnings about a finished fit: aliased terms, separation, non-convergence and poor integration."""

import itertools

import numpy as np

from glmmcore.errors import ConvergenceWarning, GLMMWarning, InferenceWarning, SeparationWarning
from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Optimum
from glmmcore.estimation.start import LARGEST_VARIANCE
from glmmcore.integration.problem import MOST_EFFECTS
from glmmcore.numerics.linalg import rounding_in_inverse

# Two rules of thumb for when numerical inaccuracy deserves a warning.
NOTICEABLE_INACCURACY = 0.005  # in standard errors of the estimates, from quadrature or from rounding
NEARLY_ALIASED = NOTICEABLE_INACCURACY / 50  # the relative rounding error in the coefficients' covariance


def aliased_terms(fitted: Estimate) -> tuple[str, ...]:
    """The names of the coefficients that cannot be estimated because columns of the design are aliased."""
    if not fitted.aliases:
        return ()
    names = fitted.design.names
    changes = fitted.aliases.changes(np.eye(len(names)))  # along the null space of the design matrix
    return tuple(itertools.compress(names, map(np.any, changes)))


def separated_terms(fitted: Estimate) -> tuple[str, ...]:
    """The names of the coefficients that separation leaves with no finite estimate, less any aliased ones."""
    names = fitted.design.names
    aliased = aliased_terms(fitted)
    _, is_inestimable = fitted.combinations(np.eye(len(names)))
    return tuple(name for name in itertools.compress(names, is_inestimable) if name not in aliased)


def fit_warnings(fitted: Estimate) -> list[GLMMWarning]:
    """The warnings that apply to this fit, for the caller to issue or to print."""
    warnings = [
        _aliasing_warning(fitted),
        _separation_warning(fitted),
        _convergence_warning(fitted),
        None if fitted.settings.nodes else laplace_warning(fitted.optimum),  # not if the user set `nodes`
    ]
    return [warning for warning in warnings if warning]


def laplace_warning(optimum: Optimum | None) -> ConvergenceWarning | None:
    """A warning if the fit is by Laplace's approximation, and its clusters have too few events for that."""
    term_names = optimum.thin_terms() if optimum else []
    return few_events_warning(term_names) if term_names else None


def few_events_warning(term_names: list[str]) -> ConvergenceWarning:
    """The warning that the clusters of these terms have too few events for Laplace's approximation."""
    return ConvergenceWarning(
        "This model is integrated by Laplace's approximation, which is poor where clusters have as few "
        f"events as those of {' and '.join(map(repr, term_names))}. The variances, and the coefficients with "
        "them, may be far off in either direction. A model with one grouping factor gets accurate "
        f"quadrature, for up to {MOST_EFFECTS} effects.",
        "poor-laplace",
    )


def _aliasing_warning(fitted: Estimate) -> InferenceWarning | None:
    """A warning that names the coefficients which aliased columns leave inestimable, if there are any."""
    if not fitted.aliases:
        return None
    return InferenceWarning(
        f"The data cannot estimate {', '.join(map(repr, aliased_terms(fitted)))}, as where a cell has no "
        "rows, so that is NaN. Use means, pairs or contrast for the combinations that they can.",
        "not-estimable",
    )


def _separation_warning(fitted: Estimate) -> SeparationWarning | None:
    """A warning that names the separated terms and says what is left of the fit, if any row is separated."""
    if not (fitted.separation and fitted.separation.rows.any()):
        return None
    is_separated = fitted.separation.rows
    terms = ", ".join(map(repr, separated_terms(fitted))) or "the terms"
    if fitted.full is None:
        unknown = "the variance between clusters" if fitted.design.random else "anything else"
        remainder = f"Too little remains to estimate {unknown}, so no term has a Wald interval."
    else:
        remainder = "The other estimates come from the remaining rows."
    message = (
        f"Separation: {terms} predict {is_separated.sum()} of {is_separated.size} rows perfectly (as a level "
        f"with no events does), and have no finite estimate or Wald p-value. {remainder} Use likelihood_test "
        "and profile for those terms."
    )
    names = fitted.design.names
    coefficients, _ = fitted.combinations(np.eye(len(names)))
    unsigned = [repr(names[index]) for index in np.flatnonzero(np.isnan(coefficients))]
    if unsigned:
        message += f" The data give not even a sign to {', '.join(unsigned)}, so that is NaN."
    return SeparationWarning(message, "separation")


def _convergence_warning(fitted: Estimate) -> ConvergenceWarning | None:
    """A warning of the most serious numerical problem with the estimates, if they have one."""
    optimum = fitted.optimum
    if optimum is None:
        return None
    if optimum.is_unbounded:
        return _unbounded_warning(fitted, optimum)
    record = optimum.record
    if not record.converged:
        return ConvergenceWarning(
            f"The fit did not converge: after {record.iterations} iterations it was still moving by "
            f"{record.step:.2g} standard errors. Do not use these estimates; try fewer terms."
            + _advice_to_use_ml(fitted),
            "not-converged",
        )
    if not fitted.settings.nodes and record.quadrature_error > NOTICEABLE_INACCURACY:
        return ConvergenceWarning(
            f"Numerical integration, at its limit of {record.nodes} nodes, may leave an error of "
            f"{record.quadrature_error:.2g} standard errors in the estimates.",
            "quadrature-error",
        )
    rounding = optimum.parameters.box.noise
    if rounding > NOTICEABLE_INACCURACY:
        return ConvergenceWarning(
            "The counts are so large, or the response so nearly exact, that rounding may leave an error of "
            f"{rounding:.1g} in the log-likelihood, and as much in the estimates.",
            "rounding-error",
        )
    count = optimum.parameters.coefficients
    if rounding_in_inverse(-optimum.point.hessian[:count, :count]) > NEARLY_ALIASED:
        return ConvergenceWarning(
            "The terms are so nearly aliased that rounding may have spoilt the estimates. "
            "Look for a covariate with one extreme value, or two that are almost the same.",
            "nearly-aliased",
        )
    return None


def _unbounded_warning(fitted: Estimate, optimum: Optimum) -> ConvergenceWarning:
    """The warning that the dispersion, or else a variance, ran to its upper bound."""
    dispersion = optimum.parameters.overdispersion
    if dispersion and optimum.point.theta[dispersion.index] >= optimum.parameters.box.upper[dispersion.index]:
        return ConvergenceWarning(
            "The dispersion ran to the end of its range: too few rows have a mix of outcomes. Do not use "
            "these estimates.",
            "unbounded-variance",
        )
    return ConvergenceWarning(
        "The variance between clusters has no finite estimate (it was stopped at "
        f"{LARGEST_VARIANCE:g}): too few clusters have a mix of outcomes. Do not use these estimates."
        + _advice_to_use_ml(fitted),
        "unbounded-variance",
    )


def _advice_to_use_ml(fitted: Estimate) -> str:
    """Two sentences that recommend ML, if this failed fit is by REML and the ML fit converges; else "".

    REML's adjustment grows with the variances. With sparse data the likelihood may not fall fast enough to
    offset it, so REML can diverge where ML does not.
    """
    if fitted.settings.method == "ml" or not fitted.refitted("ml", fitted.settings.nodes).converged:
        return ""
    return (
        " This is REML's failure: the ML estimates are finite. Fit with method='ml' to get them, and take "
        "their errors with se='hessian'."
    )
