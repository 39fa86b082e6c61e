"""Where each outcome's search starts, and its bounds, by the rules of `estimation/start.py`."""

import numpy as np

from glmmcore.estimation.start import FEW_EVENTS, LARGEST_VARIANCE
from glmmcore.estimation.strata import Stratum
from glmmcore.integration.kernels.task import STATE
from glmmcore.many.likelihoods import Likelihoods
from glmmcore.many.search import Search, times
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.linalg import EPSILON, inverse


def start_search(likelihoods: Likelihoods, strata: list[Stratum], is_rough: bool) -> Search:
    """From a weighted regression of each unit's own rough intercept on the between columns."""
    problem, family = likelihoods.problem, likelihoods.family
    events, trials, rows, offsets = (
        problem.unit_sums(each)
        for each in (
            likelihoods.events,
            likelihoods.trials,
            1.0 * likelihoods.is_used,
            likelihoods.offset * likelihoods.is_used,
        )
    )
    is_used, padded = rows > 0, np.maximum(trials, 1) + family.has_trials
    intercepts, units = family.link.predictor((events + 0.5) / padded), is_used.sum(axis=1)
    information = family.expected_weight(padded, intercepts)
    noise = EPSILON * np.vecdot(np.abs(intercepts) + 1, trials if family.has_trials else events)
    spreads = np.where(is_used, 1 / information, np.inf)
    coefficients, variance = _between_fit(likelihoods, intercepts - offsets / np.maximum(rows, 1), spreads)

    # Below its floor a variance is zero to any statistical precision, and rounding swamps its derivatives.
    count, depth, sampling = problem.order.size, len(problem.terms), _median(spreads)
    floor = np.maximum(1e-4, 30 * np.sqrt(noise / units)) / np.sqrt(
        np.vecdot(information**2, is_used) / units
    )
    variance = np.maximum(variance, sampling / 2) / max(depth, 1)
    theta, samplings = np.zeros((units.size, count + depth)), np.empty((units.size, depth))
    lower, upper = np.full(theta.shape, -np.inf), np.full(theta.shape, np.inf)
    theta[:, : problem.between] = coefficients
    for term in reversed(range(depth)):
        if term < depth - 1:  # its intercept is the mean of its members'
            sizes = np.add.reduceat(is_used, problem.terms[term].starts[:-1], axis=1, dtype=float)
            sampling = (sampling + variance) / _median(np.where(sizes > 0, sizes, np.inf))
            floor = 1e-4 * sampling
        samplings[:, term] = sampling
        lower[:, count + term], upper[:, count + term] = (
            np.log1p(floor / sampling),
            np.log1p(LARGEST_VARIANCE / sampling),
        )
        theta[:, count + term] = np.log1p(np.clip(variance, floor, LARGEST_VARIANCE) / sampling)

    # In a balanced linear model, each coefficient of a stratum adds ρ/2 to REML's adjustment.
    pull = np.zeros(theta.shape)
    pull[:, count:] = [each.coefficients / 2 for each in strata[:depth]]
    flags, squares = np.zeros(units.size, dtype=bool), np.zeros((*theta.shape, theta.shape[1]))
    search = Search(
        likelihoods,
        outcomes=np.arange(units.size),
        nodes=np.where(
            (spreads.max(axis=1, where=is_used, initial=0) > 1 / FEW_EVENTS) & (not is_rough),
            LADDER[1],
            LADDER[0],
        ),
        state=np.zeros((units.size, depth, STATE, is_used.shape[1])),
        sampling=samplings,
        noise=noise,
        lower=lower,
        upper=upper,
        theta=theta,
        value=np.zeros(units.size),
        gradient=np.zeros(theta.shape),
        hessian=squares.copy(),
        anchor=theta.copy(),
        pull=pull,
        curvature=squares,
        is_measured=flags.copy(),
        bend=np.full(units.size, np.inf),
        direction=np.zeros(theta.shape),
        size=np.full(units.size, np.inf),
        is_concave=flags.copy(),
        converged=flags,
    )
    return search


def blank_starts(outcomes: int, coefficients: int, depth: int) -> np.ndarray:
    """Room for where each outcome's fit ended, for a fit to nearly the same counts to start from."""
    shapes = {
        "nodes": (),
        "beta": (coefficients,),
        "variances": (depth,),
        "pull": (depth,),
        "curvature": (depth, depth),
    }
    return np.zeros(outcomes, [(name, float, shape) for name, shape in shapes.items()])


def ends_of(search: Search) -> np.ndarray:
    count, (outcomes, depth) = search.count, search.sampling.shape
    ends = blank_starts(outcomes, count, depth)
    ends["nodes"], ends["variances"] = search.nodes, search.variances
    ends["beta"] = (search.likelihoods.problem.basis @ search.theta[:, :count, None])[..., 0]
    ends["pull"], ends["curvature"] = search.pull[:, count:], search.curvature[:, count:, count:]
    return ends


def resume(search: Search, ends: np.ndarray) -> None:
    count = search.count
    coefficients = (np.linalg.inv(search.likelihoods.problem.basis) @ ends["beta"][..., None])[..., 0]
    theta = np.hstack([coefficients, np.log1p(ends["variances"] / search.sampling)])
    search.theta = np.clip(theta, search.lower, search.upper)
    search.nodes, search.anchor = ends["nodes"].astype(int), search.theta.copy()
    search.pull[:, count:], search.curvature[:, count:, count:] = ends["pull"], ends["curvature"]


def _between_fit(
    likelihoods: Likelihoods, intercepts: np.ndarray, spreads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The between coefficients, and the variance that they leave beyond the `spreads` of sampling."""
    problem, is_used = likelihoods.problem, np.isfinite(spreads)
    columns, units = problem.means[:, : problem.between], is_used.sum(axis=1, keepdims=True)
    spread = intercepts.var(axis=1, keepdims=True, where=is_used) if problem.terms else 0.0
    weighted = columns.T / (spreads + spread)[:, None]
    coefficients = times(inverse(weighted @ columns), times(weighted, intercepts))
    squares = (intercepts - (columns @ coefficients[..., None])[..., 0]) ** 2 * is_used
    weights = 1 / (spreads + squares.sum(axis=1, keepdims=True) / units)
    excess = np.where(is_used, squares * units / np.maximum(units - problem.between, 1) - spreads, 0.0)
    return coefficients, np.vecdot(weights, excess) / weights.sum(axis=1)


def _median(values: np.ndarray) -> np.ndarray:
    """Of the finite values of each row."""
    return np.sort(values, axis=1)[np.arange(len(values)), np.isfinite(values).sum(axis=1) // 2]
