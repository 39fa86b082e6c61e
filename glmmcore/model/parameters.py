"""The optimiser's coordinates θ = (γ, log φ, ρ for the inner level, ρ for the outer), and where it starts.

ρ = log(1 + σ²/c), with c the sampling variance of a typical cluster's intercept. The likelihood is
nearly quadratic in ρ, REML's adjustment is nearly linear in it, and σ² = 0 is a finite step away.
"""

import math
from dataclasses import dataclass

import numpy as np

from glmmcore.errors import DesignError
from glmmcore.model.newton import Box, identity, solve
from glmmcore.model.problem import Problem
from glmmcore.model.quadrature import LADDER

LARGEST_VARIANCE = 1000.0  # on a log or logit scale; the ladder of nodes reaches no further
EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Parameters:
    coefficients: int
    has_dispersion: bool
    shifts: np.ndarray  # c for each level, inner first
    start: np.ndarray
    box: Box
    first_nodes: int

    @property
    def first_variance(self) -> int:
        return self.coefficients + self.has_dispersion

    def place(self, level: int) -> int:
        """Of a level's ρ in θ, with levels counted from the outer."""
        return self.start.size - 1 - level

    def dispersion(self, theta: np.ndarray) -> float:
        return math.exp(theta[self.coefficients]) if self.has_dispersion else 1.0

    def variances(self, theta: np.ndarray) -> np.ndarray:
        """Outer first."""
        return (self.shifts * np.expm1(theta[self.first_variance :]))[::-1]

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """dφ/d log φ and dσ²/dρ, in the order of θ."""
        slopes = np.exp(theta[self.coefficients :])
        slopes[int(self.has_dispersion) :] *= self.shifts
        return slopes


def _within_fit(problem: Problem, response: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares inside units: the within coefficients, and the variance that they leave."""
    residuals = response - np.repeat(totals / problem.sizes, problem.sizes)
    deviations = problem.deviations
    slopes = solve(
        problem.within_products + 1e-12 * response.size * identity(len(deviations)), deviations.dot(residuals)
    )[0]
    residuals -= np.dot(slopes, deviations)
    variance = float(residuals @ residuals) / max(response.size - len(totals) - len(slopes), 1)
    if variance <= 1e-24 * float(response @ response) / response.size:
        raise DesignError(
            "The response is constant within each cluster, once the terms are allowed for, so it has no "
            "dispersion to estimate. Use one row a cluster in an ordinary regression."
        )
    return slopes, variance


def _mean_square(values: np.ndarray) -> float:
    return float(values.dot(values)) / values.size


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, values.size // 2)[values.size // 2])


def choose_parameters(problem: Problem) -> Parameters:
    """Start from a weighted regression of each unit's own rough intercept on the between columns."""
    family, between, sizes = problem.design.family, problem.between, problem.sizes
    totals = problem.unit_sums(problem.response)
    trials = sizes.astype(float) if problem.trials is None else problem.unit_sums(problem.trials)
    intercepts, information = family.rough_intercepts(totals, trials)
    offsets = 0.0 if problem.offset is None else problem.unit_sums(problem.offset) / sizes
    slopes, dispersion = np.zeros(len(problem.deviations)), 1.0
    magnitude = float((np.abs(intercepts) + 1) @ (totals if family.name == "poisson" else trials))
    if family.has_dispersion:
        response = problem.response if problem.offset is None else problem.response - problem.offset
        slopes, dispersion = _within_fit(problem, response, totals - offsets * sizes)
        magnitude = float(np.abs(intercepts) @ sizes) / math.sqrt(dispersion) + problem.response.size
        if family.name == "gamma":  # log y has variance ψ'(1/φ) ≈ φ + φ²/2, and a mean about φ/2 low
            dispersion = 2 * dispersion / (math.sqrt(1 + 2 * dispersion) + 1)
            intercepts, magnitude = (
                intercepts + dispersion / 2,
                magnitude + problem.response.size / dispersion,
            )
    noise = EPSILON * magnitude
    information = information / dispersion
    intercepts = intercepts - offsets - problem.means[:, between:] @ slopes

    columns, sampling = problem.means[:, :between], _median(1 / information)
    spread = _mean_square(intercepts - intercepts.sum() / intercepts.size)
    weighted = columns.T / (1 / information + (spread if problem.levels else 0.0))
    levels = solve(weighted.dot(columns), weighted.dot(intercepts))[0]
    squares = (intercepts - columns @ levels) ** 2
    weights = 1 / (1 / information + squares.sum() / squares.size)
    excess = weights @ (squares * len(sizes) / max(len(sizes) - between, 1) - 1 / information) / weights.sum()
    variance = max(excess, sampling / 2)

    # Below its floor a variance is zero to any statistical precision, and rounding swamps its derivatives.
    floor = max(1e-4, 30 * math.sqrt(noise / len(sizes))) / math.sqrt(_mean_square(information))
    shifts, floors = [sampling], [floor]
    if len(problem.levels) == 2:
        variance /= 2
        shifts.append((sampling + variance) / _median(np.diff(problem.unit_starts)))
        floors.append(1e-4 * shifts[1])
    count = len(problem.levels)
    scale = math.sqrt(variance + dispersion) if family.name == "gaussian" else 1.0
    ceiling = 1e12 * scale**2 if family.name == "gaussian" else LARGEST_VARIANCE

    def joined(coefficients: list[float], log_dispersion: float, variances: list[float]) -> list[float]:
        rhos = [math.log1p(each / shift) for each, shift in zip(variances[:count], shifts, strict=False)]
        return coefficients + [log_dispersion] * family.has_dispersion + rhos

    size, centre = between + slopes.size, math.log(dispersion)
    box = Box(
        lower=joined([-math.inf] * size, centre - 40, floors),
        upper=joined([math.inf] * size, centre + 40, [ceiling] * 2),
        reach=joined([math.inf if family.name == "gaussian" else 4.0] * size, 2.0, []) + [1.5] * count,
        noise=noise,
    )
    start = joined(
        levels.tolist() + slopes.tolist(), centre, [min(max(variance, each), ceiling) for each in floors]
    )
    # A cluster with few events has a skewed integrand, for which the lowest rule seldom does.
    nodes = LADDER[1] if family.is_discrete and information.min() < 30 else LADDER[0]
    return Parameters(size, family.has_dispersion, np.array(shifts[:count]), np.array(start), box, nodes)
