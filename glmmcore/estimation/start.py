"""The optimiser's start and bounds for nested intercepts, from sums over units.

`working_start.py` does the same for other terms, and for models with weights or overdispersion.

`integration/problem.py` defines units, and between and within columns. `integration/parameters.py` defines
the coordinate ρ of a variance. The constants are rules of thumb.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from glmmcore.errors import DesignError
from glmmcore.families import Family
from glmmcore.integration.parameters import Parameters, Variance
from glmmcore.integration.problem import Problem
from glmmcore.numerics.hermite import LADDER
from glmmcore.numerics.linalg import EPSILON, identity, solve
from glmmcore.numerics.newton import Box

LARGEST_VARIANCE = 1000.0  # on a log or logit scale; the ladder of nodes reaches no further
LARGEST_GROWTH = 1e12  # of a variance from its start, where the predictor has the response's units
FLOOR = 1e-4  # a variance below this share of its sampling variance is zero to any statistical precision
FEW_EVENTS = 30  # a cluster with less information is too skewed, as a rule, for the fewest nodes
MAX_COEFFICIENT_STEP = 4.0  # the longest step in a coefficient, on a log or logit scale
MAX_RHO_STEP = 1.5  # the longest step in a ρ
LOG_DISPERSION_REACH = 2.0  # the longest step in a dispersion's logarithm
LOG_DISPERSION_RANGE = 40  # how far that may move from its start
LARGEST_WITHIN_START = 5.0  # the most that the within coefficients' start may add to a row's predictor
BLOCK = 2**15  # rows that are worked on at a time, to spare memory

NO_RESIDUAL = (
    "The response is constant within each cluster, once the terms are allowed for, so it has no "
    "dispersion to estimate. Use one row a cluster in an ordinary regression."
)
EXACT_FIT = "The fixed terms give the response exactly, so it has no dispersion to estimate. Remove a term."


class Coordinate(NamedTuple):
    """Where one parameter starts, and the limits of the search in it."""

    start: float
    lower: float
    upper: float
    max_step: float


def coefficient_coordinates(family: Family, starts: list[float]) -> list[Coordinate]:
    max_step = math.inf if family.link.has_units else MAX_COEFFICIENT_STEP
    return [Coordinate(start, -math.inf, math.inf, max_step) for start in starts]


def log_dispersion_coordinate(dispersion: float) -> Coordinate:
    start = math.log(dispersion)
    return Coordinate(start, start - LOG_DISPERSION_RANGE, start + LOG_DISPERSION_RANGE, LOG_DISPERSION_REACH)


def rho_coordinate(variance: Variance, start: float, floor: float, ceiling: float) -> Coordinate:
    """The coordinate ρ of a variance that has this start and these bounds."""
    to_rho = variance.coordinate
    return Coordinate(to_rho(start), to_rho(floor), to_rho(ceiling), MAX_RHO_STEP)


def start_and_box(coordinates: list[Coordinate], noise: float) -> tuple[np.ndarray, Box]:
    """The vector of starts, and the limits of a search whose objective has this rounding error."""
    start, lower, upper, max_step = ([row[field] for row in coordinates] for field in range(4))
    return np.array(start), Box(lower, upper, max_step, noise)


def floor_share(noise: Any, clusters: Any) -> Any:
    """The least ratio of a variance to its sampling variance, below which rounding swamps its derivatives."""
    return np.maximum(FLOOR, 30 * (noise / clusters) ** 0.5)


def first_variance(excess: Any, sampling_variance: Any, depth: int) -> Any:
    """The starting variance of each of `depth` nested terms, which share `excess` equally.

    `excess` is the variance between units beyond that of sampling. It is raised to at least half the sampling
    variance, so that no search starts at zero.
    """
    return np.maximum(excess, sampling_variance / 2) / max(depth, 1)


def choose_parameters(problem: Problem) -> Parameters:
    """The coordinates of a problem of nested intercepts, with their start and their bounds.

    The start is a weighted regression of each unit's own rough intercept on the between columns.
    """
    family = problem.design.family
    sizes = problem.sizes
    totals = problem.unit_sums(problem.response)
    trials = sizes.astype(float) if problem.trials is None else problem.unit_sums(problem.trials)
    offsets = 0.0 if problem.offset is None else problem.unit_sums(problem.offset) / sizes

    # The within coefficients, and each unit's intercept with the information on it.
    within = np.zeros(len(problem.deviations))
    residual_variance = 1.0
    if not family.is_discrete:
        within, residual_variance = _within_fit(problem, totals / sizes - offsets)
    intercepts, information, dispersion, magnitude = family.rough_fit(totals, trials, residual_variance)
    if family.is_discrete and within.size and problem.offset is None:
        within = _within_step(problem, totals / trials, information.sum())
    intercepts = intercepts - offsets - problem.means[:, problem.between :] @ within

    # The between coefficients, and the variance with its bounds.
    between, excess_variance = _between_fit(problem, intercepts, information)
    noise = EPSILON * magnitude
    sampling_variance = _median(1 / information)  # c in ρ = log(1 + σ²/c)
    variance = float(first_variance(excess_variance, sampling_variance, len(problem.terms)))
    floor = float(floor_share(noise, len(sizes))) / math.sqrt(_mean_square(information))
    ceiling = LARGEST_GROWTH * (variance + dispersion) if family.link.has_units else LARGEST_VARIANCE

    coordinates = coefficient_coordinates(family, between.tolist() + within.tolist())
    if family.has_dispersion:
        coordinates.append(log_dispersion_coordinate(dispersion))
    first_index = len(coordinates)
    of_term: dict[int, Variance] = {}
    for depth in reversed(range(len(problem.terms))):  # innermost first; each is put in front of the others
        term = problem.terms[depth]
        if of_term:  # an outer cluster's estimated intercept is the mean of its inner clusters'
            sampling_variance = (sampling_variance + variance) / _median(term.sizes)
            floor = FLOOR * sampling_variance
        parameter = Variance(first_index + depth, sampling_variance)
        of_term = {term.position: parameter} | of_term
        bounded = min(max(variance, floor), ceiling)
        coordinates.insert(first_index, rho_coordinate(parameter, bounded, floor, ceiling))

    start, box = start_and_box(coordinates, noise)
    nodes = LADDER[1] if family.is_discrete and information.min() < FEW_EVENTS else LADDER[0]
    return Parameters(problem.order.size, family, of_term, start, box, nodes)


def _within_fit(problem: Problem, unit_means: np.ndarray) -> tuple[np.ndarray, float]:
    """The within coefficients by least squares inside units, and the residual variance that they leave.

    It raises a DesignError if that variance is zero.
    """
    response = problem.response if problem.offset is None else problem.response - problem.offset
    residuals = response - np.repeat(unit_means, problem.sizes)
    deviations = problem.deviations
    ridge = 1e-12 * response.size * identity(len(deviations))
    coefficients = solve(problem.within_products + ridge, deviations.dot(residuals))[0]
    residuals -= np.dot(coefficients, deviations)
    residual_df = max(response.size - len(unit_means) - len(coefficients), 1)
    variance = float(residuals @ residuals) / residual_df
    if variance <= 1e-24 * float(response @ response) / response.size:  # nothing but rounding error
        raise DesignError(NO_RESIDUAL)
    return coefficients, variance


def _within_step(problem: Problem, unit_means: np.ndarray, information: float) -> np.ndarray:
    """The within coefficients for counts, after about one step of Newton's from zero.

    The step is cut short where a column has outliers. `information` is the total of the rows' weights.
    """
    deviations = problem.deviations
    rows = problem.response.size
    scores = deviations.dot(problem.response)
    if problem.trials is not None:
        scores -= deviations.dot(problem.trials * unit_means.repeat(problem.sizes))
    mean_products = problem.within_products / rows + 1e-6 * identity(len(scores))
    step = solve(information * mean_products, scores)[0]
    changes = [np.abs(step @ deviations[:, start : start + BLOCK]).max() for start in range(0, rows, BLOCK)]
    return step * (LARGEST_WITHIN_START / max(LARGEST_WITHIN_START, *changes))


def _between_fit(
    problem: Problem, intercepts: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, float]:
    """The between coefficients, and the variance that they leave beyond that of sampling.

    It is a meta-regression of the units' intercepts, by the method of moments.
    """
    columns = problem.means[:, : problem.between]
    units = len(intercepts)
    total_variance = _mean_square(intercepts - intercepts.sum() / units) if problem.terms else 0.0
    weighted = columns.T / (1 / information + total_variance)
    coefficients = solve(weighted.dot(columns), weighted.dot(intercepts))[0]
    squared_residuals = (intercepts - columns @ coefficients) ** 2
    weights = 1 / (1 / information + squared_residuals.sum() / units)
    excess = squared_residuals * units / max(units - problem.between, 1) - 1 / information
    return coefficients, weights @ excess / weights.sum()


def _mean_square(values: np.ndarray) -> float:
    return float(values.dot(values)) / values.size


def _median(values: np.ndarray) -> float:
    """The upper median, which is quicker to find than numpy's."""
    return float(np.partition(values, values.size // 2)[values.size // 2])
