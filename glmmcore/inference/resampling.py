"""How a fit would change with other data: the parametric bootstrap, and the deletion of single clusters."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.errors import ConvergenceWarning, DesignError, GLMMError, warn
from glmmcore.estimation.estimate import Estimate, estimate
from glmmcore.formula.design import Design
from glmmcore.inference.covariance.cluster_rows import ClusterRows, crossing_terms, from_eigen, working_rows
from glmmcore.inference.intervals.wald import parameter_names
from glmmcore.inference.prediction.effects import cluster_effects
from glmmcore.inference.prediction.rows import draw_response, fitted_predictor, pearson_residuals
from glmmcore.inference.refits import FailedFit, convergence_failure
from glmmcore.numerics.linalg import inverse
from glmmcore.progress import progress

# Each simulation expands frequency weights into rows. This round limit keeps the rows within memory.
MOST_SIMULATED_ROWS = 10**7


class Bootstrap(NamedTuple):
    """The result of `Fit.bootstrap`."""

    table: pd.DataFrame  # each parameter's estimate, se, and percentile limits
    draws: pd.DataFrame  # replicate × parameter
    failed: int  # how many refits were left out


class Overdispersion(NamedTuple):
    """The result of `Fit.overdispersion`."""

    ratio: float  # Pearson's statistic over its mean in data simulated from the fit; 1 is as expected
    p_value: float


def parameter_values(fitted: Estimate) -> np.ndarray:
    """The estimates of all the parameters, in the order of `parameter_names`."""
    coefficients, _ = fitted.combinations(np.eye(len(fitted.design.names)))
    dispersion = [fitted.dispersion] if fitted.design.family.has_dispersion else []
    return np.concatenate([coefficients, fitted.variances, fitted.correlations, dispersion])


def bootstrap(fitted: Estimate, replicates: int, seed: int, level: float) -> Bootstrap:
    """The parametric bootstrap of every parameter, with percentile intervals."""
    if fitted.separation and fitted.separation.rows.any():
        raise GLMMError("A separated fit would simulate only separated data. Use profile for its intervals.")
    by_replicate = _refit_to_simulations(fitted, replicates, seed, parameter_values)
    draws = pd.DataFrame.from_dict(by_replicate, orient="index", columns=parameter_names(fitted))
    draws = draws.rename_axis("replicate")

    tails = [(1 - level) / 2, (1 + level) / 2]
    standard_errors = []
    limits = []
    for _, column in draws.items():
        values = column.dropna().to_numpy()  # a correlation is NaN where one of its variances is zero
        has_standard_error = values.size > 1 and np.isfinite(values).all()
        standard_errors.append(values.std(ddof=1) if has_standard_error else math.inf)
        limits.append(np.quantile(values if values.size else math.nan, tails, method="inverted_cdf"))
    lower, upper = np.reshape(limits, (-1, 2)).T
    table = {"estimate": parameter_values(fitted), "se": standard_errors, "lower": lower, "upper": upper}
    return Bootstrap(pd.DataFrame(table, index=draws.columns), draws, failed=replicates - len(draws))


def overdispersion(fitted: Estimate, replicates: int, seed: int) -> Overdispersion:
    """The parametric bootstrap test of overdispersion, by Pearson's statistic.

    The observed statistic is compared with its values in refits to simulated responses, because it is far
    from chi-square when random effects are estimated or counts are small.
    """
    design = fitted.design
    if design.family.has_dispersion:
        raise GLMMError(f"The {design.family.name} family estimates its dispersion: see fit.dispersion.")
    if design.family.has_trials and np.max(design.trial_counts) == 1:
        raise GLMMError(
            "A 0/1 row cannot be overdispersed. Sum the rows of each sample into cbind(successes, failures)."
        )
    observed = _pearson_statistic(fitted)
    simulated = np.array([*_refit_to_simulations(fitted, replicates, seed, _pearson_statistic).values()])
    p_value = float(1 + (simulated >= observed).sum()) / (1 + simulated.size)
    return Overdispersion(observed / float(simulated.mean()), p_value)


def _pearson_statistic(fitted: Estimate) -> float:
    """The sum of the squared Pearson residuals, given the clusters' conditional modes."""
    eta = fitted_predictor(fitted, cluster_effects(fitted))
    return float((pearson_residuals(fitted, eta) ** 2).sum())


def _refit_to_simulations(
    fitted: Estimate, replicates: int, seed: int, statistic: Callable[[Estimate], Any]
) -> dict[int, Any]:
    """{replicate: statistic} for each refit to a simulated response that converged.

    A warning counts the refits that failed. It raises a GLMMError if fewer than two converged.
    """
    _check_can_simulate(fitted, replicates)
    eta = fitted_predictor(fitted)
    statistics = {}
    with progress("Refitting", replicates) as advance:
        for replicate, stream in enumerate(np.random.SeedSequence(seed).spawn(replicates)):
            design = _simulate_design(fitted, eta, np.random.default_rng(stream))
            if design.response.size:  # weights below 1 can leave no rows
                with suppress(DesignError, np.linalg.LinAlgError):
                    refit = estimate(design, fitted.settings)
                    if refit.converged:
                        statistics[replicate] = statistic(refit)
            advance()
    failed = replicates - len(statistics)
    if len(statistics) < 2:
        raise GLMMError(
            f"{failed} of {replicates} refits to simulated responses failed: the data are too sparse."
        )
    if failed:
        warn(
            f"{failed} of {replicates} refits to simulated responses did not converge, or had no finite "
            "estimate. They are left out, so the rest may understate the spread.",
            ConvergenceWarning,
            "failed-replicates",
        )
    return statistics


def _check_can_simulate(fitted: Estimate, replicates: int) -> None:
    if not (isinstance(replicates, int | np.integer) and replicates > 1):
        raise GLMMError(f"replicates={replicates!r} must be a whole number above 1.")
    if not fitted.converged:
        raise GLMMError(f"There is nothing to simulate from, since {convergence_failure(fitted)}.")
    frequencies = fitted.design.frequency_weights
    if frequencies is not None and not 2 <= frequencies.sum() <= MOST_SIMULATED_ROWS:
        raise GLMMError(
            f"The weights stand for {frequencies.sum():,.6g} rows, each of which would be simulated. That "
            f"needs from 2 to {MOST_SIMULATED_ROWS:,} of them. Use table or profile for intervals."
        )


def _simulate_design(fitted: Estimate, eta: np.ndarray, rng: np.random.Generator) -> Design:
    """The design with a new response, drawn with new random effects about the fixed linear predictor `eta`.

    A row with a frequency weight is drawn once for each row that it stands for. A weight of 2.3 gives three
    rows 30% of the time, and else two, so that the information is right on average.
    """
    design = fitted.design
    if design.frequency_weights is not None:
        copies = np.floor(design.frequency_weights + rng.random(eta.size)).astype(np.intp)
        rows = np.repeat(np.arange(eta.size), copies)
        design = replace(design.rows(rows), weights=None)
        eta = eta[rows]
    response = draw_response(replace(fitted, design=design), eta, rng, new_effects=True)
    return replace(design, response=response)


def deletion_effects(fitted: Estimate, position: int) -> np.ndarray:
    """The approximate change in the coefficients if each cluster is left out, as cluster × coefficient.

    The clusters are those of the random term at `position`. Each change is one Newton step, with the
    variances held fixed. A change that cannot be found is NaN, with a warning. A coefficient with no finite
    estimate gets a change of 0, as does a cluster whose rows are all separated.
    """
    full = fitted.full
    count = len(fitted.design.names)
    shape = (len(fitted.design.random[position].labels), count)
    if not fitted.converged:
        return np.full(shape, convergence_failure(fitted).warn_and_give_nan("Every deletion effect"))
    if full is None or position not in full.problem.positions:
        failure = FailedFit("separation leaves too little to estimate the variance between these clusters")
        return np.full(shape, failure.warn_and_give_nan("Every deletion effect"))

    fitted_clusters = full.problem.terms[position].clusters  # separation may have left others with no rows
    if crossing_terms(full.problem, position):
        steps = ClusterRows(full.problem, position, working_rows(full)).deletions()[: fitted_clusters.size]
    else:
        steps = deletion_steps(*full.likelihood.by_cluster(full.point.theta))
        failed = np.isnan(steps).any(axis=1).sum()
        if failed:
            failure = FailedFit("without them the likelihood has no maximum nearby. Refit without each")
            failure.warn_and_give_nan(f"The deletion effect of {failed} of the clusters")
    changes = np.zeros(shape)
    changes[fitted_clusters] = steps @ fitted.basis_of(full).T
    _, is_inestimable = fitted.combinations(np.eye(count))
    changes[:, is_inestimable] = 0.0
    return changes


def deletion_steps(gradients: np.ndarray, hessians: np.ndarray) -> np.ndarray:
    """The Newton step in γ when each cluster is left out, as cluster × γ.

    A step is NaN if the likelihood of the other clusters is not concave there, and so has no maximum nearby.

    γ stands for the coefficients in the optimiser's coordinates. `gradients` (cluster × γ) and `hessians`
    (cluster × γ × γ) are of each cluster's log-likelihood, and may have a leading axis of outcomes.
    """
    total_hessian = hessians.sum(axis=-3)
    # Not every method leaves the scores summing to zero, so they are updated by one more Newton step.
    remaining_step = inverse(-total_hessian) @ gradients.sum(axis=-2)[..., None]
    scores = gradients[..., None] + hessians @ remaining_step[..., None, :, :]

    information_without = hessians - total_hessian[..., None, :, :]
    eigenvalues, eigenvectors = np.linalg.eigh(information_without)
    rounding = 1e-10 * np.abs(eigenvalues).max(axis=-1, keepdims=True, initial=0)
    # A direction that only one cluster informs is left where it is.
    pseudo_inverse = from_eigen(eigenvectors, 1 / np.where(eigenvalues > rounding, eigenvalues, np.inf))
    steps = -(pseudo_inverse @ scores)[..., 0]
    has_no_maximum = (eigenvalues < -1e6 * rounding).any(axis=-1)
    steps[has_no_maximum] = np.nan
    return steps
