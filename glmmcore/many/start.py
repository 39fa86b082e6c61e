"""Starting values and bounds for the searches of a batch, by the rules of `estimation/start.py`.

A *unit* is an innermost cluster: a donor with one random term, and a sample with two. Each variance σ² is
sought as ρ = log(1 + σ²/c), where c is the sampling variance of a typical cluster's intercept. A search can
also resume where an earlier fit to nearly the same counts ended.
"""

import numpy as np

from glmmcore.estimation.start import FEW_EVENTS, FLOOR, LARGEST_VARIANCE, first_variance, floor_share
from glmmcore.estimation.strata import Stratum
from glmmcore.families import Family
from glmmcore.integration.kernels.task import STATE
from glmmcore.many.likelihoods import Likelihoods
from glmmcore.many.search import Search, matvec
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.linalg import EPSILON, inverse


def start_nested_search(likelihoods: Likelihoods, strata: list[Stratum], is_rough: bool) -> Search:
    """Searches for nested intercepts, started from a weighted regression of each unit's rough intercept.

    With `is_rough`, little precision is wanted, and every outcome starts with the fewest quadrature nodes.
    """
    problem = likelihoods.problem
    coefficient_count = problem.order.size
    term_count = len(problem.terms)

    # Estimate each unit's intercept from its own counts alone. These arrays are outcome × unit.
    events = problem.unit_sums(likelihoods.events)
    trials = problem.unit_sums(likelihoods.trials)
    row_counts = problem.unit_sums(1.0 * likelihoods.is_used)
    mean_offsets = problem.unit_sums(likelihoods.offset * likelihoods.is_used) / np.maximum(row_counts, 1)
    is_used = row_counts > 0
    intercepts, information, noise = rough_predictors(likelihoods.family, events, trials)
    unit_variances = np.where(is_used, 1 / information, np.inf)
    coefficients, excess = _regress_unit_intercepts(likelihoods, intercepts - mean_offsets, unit_variances)

    # The innermost term's starting variance and its lower bound. These arrays have a number for each outcome.
    outcome_count = len(is_used)
    unit_counts = is_used.sum(axis=1)
    typical_variance = _finite_median(unit_variances)
    typical_information = np.sqrt(np.vecdot(information**2, is_used) / unit_counts)
    floor = floor_share(noise, unit_counts) / typical_information
    variance = first_variance(excess, typical_variance, term_count)

    theta = np.zeros((outcome_count, coefficient_count + term_count))
    theta[:, : problem.between] = coefficients
    sampling_variance = np.empty((outcome_count, term_count))
    floors = np.empty((outcome_count, term_count))
    for term in reversed(range(term_count)):
        if term < term_count - 1:  # an outer cluster's intercept is the mean of its members'
            members = np.add.reduceat(is_used, problem.terms[term].starts[:-1], axis=1, dtype=float)
            typical_members = _finite_median(np.where(members > 0, members, np.inf))
            typical_variance = (typical_variance + variance) / typical_members
            floor = FLOOR * typical_variance
        sampling_variance[:, term] = typical_variance
        floors[:, term] = floor
        bounded_variance = np.clip(variance, floor, LARGEST_VARIANCE)
        theta[:, coefficient_count + term] = np.log1p(bounded_variance / typical_variance)

    state = np.zeros((outcome_count, term_count, STATE, is_used.shape[1]))
    search = new_search(likelihoods, theta, state, sampling_variance, floors, noise)
    # A unit with few events has a skewed integrand, which needs more nodes.
    is_skewed = unit_variances.max(axis=1, where=is_used, initial=0) > 1 / FEW_EVENTS
    search.nodes = np.where(is_skewed & (not is_rough), LADDER[1], LADDER[0])
    # In a balanced linear model, each coefficient of a stratum adds ρ/2 to REML's adjustment.
    search.reml_gradient[:, coefficient_count:] = [
        stratum.coefficients / 2 for stratum in strata[:term_count]
    ]
    return search


def rough_predictors(
    family: Family, events: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each count's own linear predictor, the Fisher information on it, and each outcome's rounding error.

    The predictor is the one that the count suggests by itself, such as its empirical logit. The rounding
    error is that to be expected in the outcome's log-likelihood.
    """
    rough = family.rough_fit(events.ravel(), np.maximum(trials, 1).ravel(), 1.0)
    predictors = rough.intercepts.reshape(events.shape)
    noise = EPSILON * np.vecdot(np.abs(predictors) + 1, trials if family.has_trials else events)
    return predictors, rough.information.reshape(events.shape), noise


def new_search(
    likelihoods: Likelihoods,
    theta: np.ndarray,
    state: np.ndarray,
    sampling_variance: np.ndarray,
    variance_floors: np.ndarray | float,
    noise: np.ndarray,
) -> Search:
    """Searches that stand at `theta`, use one quadrature node, and have yet to evaluate anything."""
    outcome_count, parameter_count = theta.shape
    coefficient_count = likelihoods.problem.order.size
    lower = np.full(theta.shape, -np.inf)
    lower[:, coefficient_count:] = np.log1p(variance_floors / sampling_variance)
    upper = np.full(theta.shape, np.inf)
    upper[:, coefficient_count:] = np.log1p(LARGEST_VARIANCE / sampling_variance)
    return Search(
        likelihoods,
        outcomes=np.arange(outcome_count),
        nodes=np.ones(outcome_count, dtype=int),
        state=state,
        sampling_variance=sampling_variance,
        noise=noise,
        lower=lower,
        upper=upper,
        theta=theta,
        value=np.zeros(outcome_count),
        gradient=np.zeros(theta.shape),
        hessian=np.zeros((outcome_count, parameter_count, parameter_count)),
        reml_theta=theta.copy(),
        reml_gradient=np.zeros(theta.shape),
        reml_hessian=np.zeros((outcome_count, parameter_count, parameter_count)),
        is_reml_measured=np.zeros(outcome_count, dtype=bool),
        reml_misfit=np.full(outcome_count, np.inf),
        step=np.zeros(theta.shape),
        step_size=np.full(outcome_count, np.inf),
        is_concave=np.zeros(outcome_count, dtype=bool),
        converged=np.zeros(outcome_count, dtype=bool),
    )


def empty_warm_starts(outcome_count: int, coefficient_count: int, term_count: int) -> np.ndarray:
    """An empty record for each outcome, to hold where its fit ends so that a similar fit can start there."""
    shapes = {
        "nodes": (),  # 0 marks a record that is still empty
        "beta": (coefficient_count,),  # of the design's own columns
        "variances": (term_count,),
        "reml_gradient": (term_count,),  # of REML's adjustment, in each ρ
        "curvature": (term_count, term_count),  # that adjustment's Hessian
    }
    return np.zeros(outcome_count, [(name, float, shape) for name, shape in shapes.items()])


def warm_starts_from(search: Search) -> np.ndarray:
    """Where each search stands, as the records of `empty_warm_starts`."""
    coefficient_count = search.coefficient_count
    basis = search.likelihoods.problem.basis
    starts = empty_warm_starts(search.outcomes.size, coefficient_count, search.sampling_variance.shape[1])
    starts["nodes"] = search.nodes
    starts["variances"] = search.variances
    starts["beta"] = (basis @ search.theta[:, :coefficient_count, None])[..., 0]
    starts["reml_gradient"] = search.reml_gradient[:, coefficient_count:]
    starts["curvature"] = search.reml_hessian[:, coefficient_count:, coefficient_count:]
    return starts


def theta_from(search: Search, beta: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The search's parameters θ, for these variances and coefficients of the design's own columns."""
    coefficients = (np.linalg.inv(search.likelihoods.problem.basis) @ beta[..., None])[..., 0]
    return np.hstack([coefficients, np.log1p(variances / search.sampling_variance)])


def resume(search: Search, starts: np.ndarray) -> None:
    """Put each search at its warm start. The likelihood is not yet evaluated there."""
    coefficient_count = search.coefficient_count
    theta = theta_from(search, starts["beta"], starts["variances"])
    search.theta = np.clip(theta, search.lower, search.upper)
    search.nodes = starts["nodes"].astype(int)
    search.reml_theta = search.theta.copy()
    search.reml_gradient[:, coefficient_count:] = starts["reml_gradient"]
    search.reml_hessian[:, coefficient_count:, coefficient_count:] = starts["curvature"]


def _regress_unit_intercepts(
    likelihoods: Likelihoods, intercepts: np.ndarray, unit_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients from a weighted regression of the units' intercepts, and the variance between units.

    The regression is on the columns that are constant within each unit. The variance is a moment estimate:
    that of the residuals less that of sampling, so it may be negative. `intercepts` and `unit_variances` are
    outcome × unit. The latter has the sampling variances, and is infinite for a unit with no rows.
    """
    problem = likelihoods.problem
    columns = problem.means[:, : problem.between]
    is_used = np.isfinite(unit_variances)
    unit_counts = is_used.sum(axis=1, keepdims=True)

    raw_variance = intercepts.var(axis=1, keepdims=True, where=is_used) if problem.terms else 0.0
    weighted_columns = columns.T / (unit_variances + raw_variance)[:, None]
    coefficients = matvec(inverse(weighted_columns @ columns), matvec(weighted_columns, intercepts))

    squared_residuals = (intercepts - (columns @ coefficients[..., None])[..., 0]) ** 2 * is_used
    weights = 1 / (unit_variances + squared_residuals.sum(axis=1, keepdims=True) / unit_counts)
    residual_df = np.maximum(unit_counts - problem.between, 1)
    excess = np.where(is_used, squared_residuals * unit_counts / residual_df - unit_variances, 0.0)
    return coefficients, np.vecdot(weights, excess) / weights.sum(axis=1)


def _finite_median(values: np.ndarray) -> np.ndarray:
    """The median of each row's finite values; of an even number, the upper of the middle two."""
    middle = np.isfinite(values).sum(axis=1) // 2
    return np.sort(values, axis=1)[np.arange(len(values)), middle]
