"""REML's adjustment −½ log det D(s), as a term for Newton's method.

The parameters θ are the coefficients γ and then the *scale parameters* s, which give the variances and any
dispersion. γ(s) maximises the log-likelihood ℓ at that s, and D(s) is the observed information of the
coefficients there. REML maximises ℓ(γ(s), s) − ½ log det D(s). Below, `count` is the number of coefficients.

The adjustment's gradient in each scale parameter is one more evaluation of D, a short way along the path
γ(s). For nested intercepts its curvature is learnt from successive gradients, as in a quasi-Newton method.
The constants are rules of thumb, which trade those evaluations against further steps of the search.
"""

import math
from typing import Any

import numpy as np

from glmmcore.integration import Integrator, Parameters, Problem
from glmmcore.numerics.differences import differentiate, step_lengths
from glmmcore.numerics.linalg import half_log_determinant, is_positive_definite, rounding_in_inverse, solve
from glmmcore.numerics.newton import Ascent, Box, Objective, Point, maximise, maximise_past_saddles

FIRST_MEASURED = 0.3  # standard errors from the optimum, within which the gradient is first measured
MEASURED_AGAIN = 2.0  # and within which it may be measured again
LEAST_GRADIENT_ERROR = 1e-4  # the least error assumed in the modelled gradient, per standard error moved
CURVATURE_LIMITS = (
    -1.2,
    1 / 3,
)  # a learnt curvature C is kept only if ℓ's Hessian minus each of these times C is negative definite

# `climb` skips its fallback, which would take minutes, with more quadrature points or scale parameters than
# these. A fit that needs so many points has a variance that is running away.
MOST_NESTED_POINTS = 5000
MOST_GRID_POINTS = 1000
MOST_SCALES = 4


def coefficient_path_slopes(point: Point, count: int) -> np.ndarray:
    """The derivative of the path γ(s), as coefficient × scale parameter."""
    return solve(-point.hessian[:count, :count], point.hessian[:count, count:])[0]


def scale_information(point: Point, count: int) -> np.ndarray:
    """The information on s in the profile likelihood: minus the Hessian of ℓ(γ(s), s)."""
    return -point.hessian[count:, count:] - point.hessian[count:, :count].dot(
        coefficient_path_slopes(point, count)
    )


def probe_length(roughness: Any) -> Any:
    """How far along the path D is evaluated again, given its relative rounding error."""
    return np.minimum(np.maximum(3 * roughness**0.5, 2e-6), 0.01)


def is_fresh(moved: Any, tolerance: Any, count: int, least_curvature: Any, gradient_error: Any) -> Any:
    """Whether the adjustment's model still holds to the tolerance, after a move of so many standard errors.

    The adjustment's curvature is taken to be at most count/2, for `count` coefficients, and is compared with
    `least_curvature`, the least that ℓ has in any scale parameter. `gradient_error` is the error of the
    modelled gradient over the last move, per standard error moved.
    """
    is_tiny_move = moved < tolerance
    is_nearly_linear = moved * count < 2 * least_curvature * tolerance
    has_predicted_well = 3 * moved * gradient_error < tolerance
    return is_tiny_move | is_nearly_linear | has_predicted_well


def shows_curvature(moved: Any) -> Any:
    """Whether a move is long enough to show a curvature, and short enough for that to be local."""
    return (moved > 1e-3) & (moved < 2)


def secant_change(residual: np.ndarray, move: np.ndarray, squared_length: Any) -> np.ndarray:
    """What Powell's symmetric Broyden update adds to a curvature, after a move of this squared length.

    `residual` is the measured gradient, less the one that the curvature predicted.
    """
    along_move = np.vecdot(residual, move)[..., None] / (2 * squared_length)
    half = (residual - move * along_move) / squared_length
    product = half[..., None] * move[..., None, :]
    return product + product.mT


class RemlAdjustment:
    """A quadratic model of the adjustment: its `gradient` at the θ of `anchor`, and any learnt `curvature`.

    It is an `Adjustment` of `numerics/newton.py`. It may start from a `previous` model in the same
    coordinates, as when the quadrature rule changes.
    """

    def __init__(self, likelihood: Integrator, previous: "RemlAdjustment | None" = None) -> None:
        size = likelihood.parameters.start.size
        self.likelihood = likelihood
        self.count = likelihood.parameters.coefficients
        self.anchor: np.ndarray = previous.anchor if previous else np.zeros(size)
        self.gradient: np.ndarray = previous.gradient if previous else np.zeros(size)
        self.curvature: np.ndarray | None = previous.curvature if previous else None
        self._is_measured = False  # whether the gradient is this likelihood's, not an earlier one's
        self._gradient_error = math.inf  # see `is_fresh`

    def _gradient_at(self, theta: np.ndarray) -> np.ndarray:
        if self.curvature is None:
            return self.gradient
        return self.gradient + self.curvature.dot(theta - self.anchor)

    def added_to(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of the REML criterion, from those of ℓ."""
        hessian = point.hessian if self.curvature is None else point.hessian + self.curvature
        return point.gradient + self._gradient_at(point.theta), hessian

    def change(self, start: Point, end: Point) -> float:
        """How much the adjustment rises between two points, by the model."""
        midway = self.gradient if self.curvature is None else self._gradient_at((start.theta + end.theta) / 2)
        return float((end.theta - start.theta).dot(midway))

    def refresh(self, point: Point, distance: float, tolerance: float, known: Any = 0.0) -> bool:
        """Measure the gradient again if that could matter, and return whether it did.

        `distance` is from the optimum, in standard errors. Any `known` part of the gradient is taken off.
        """
        count = self.count
        if count in (0, point.theta.size):  # no coefficients, or no scale parameters
            return False
        if distance > (MEASURED_AGAIN if self._is_measured else FIRST_MEASURED):
            return False
        move = point.theta - self.anchor
        moved = math.sqrt(abs(move.dot(point.hessian.dot(move)))) if self._is_measured else math.inf
        least_curvature = min(map(abs, point.hessian.diagonal()[count:].tolist()))
        if is_fresh(moved, tolerance, count, least_curvature, self._gradient_error):
            return False

        gradient = self._measure_gradient(point)
        if gradient is None:
            return False
        gradient -= known
        self._gradient_error = math.inf
        if shows_curvature(moved):
            residual = gradient - self._gradient_at(point.theta)
            strayed = math.sqrt(abs(residual.dot(solve(-point.hessian, residual)[0])))
            self._gradient_error = max(strayed / moved, LEAST_GRADIENT_ERROR)
            self._learn_curvature(point, move, residual)
        self.anchor = point.theta
        self.gradient = gradient
        self._is_measured = True
        return True

    def _measure_gradient(self, point: Point) -> np.ndarray | None:
        """The adjustment's gradient, by forward differences along the path γ(s).

        It is None where D is singular, which `maximise` sees and reports.
        """
        count = self.count
        parameters = self.likelihood.parameters
        information = -point.hessian[:count, :count]
        # Rounding error in the Hessian grows as a variance nears zero.
        least_coordinate = min([1.0, *(point.theta[term.index] for term in parameters.of_term.values())])
        roughness = self.likelihood.roughness / least_coordinate + rounding_in_inverse(information)
        length = float(probe_length(roughness))

        gradient = np.zeros(point.theta.size)
        here = half_log_determinant(information)
        is_in_zero_column = parameters.in_zero_columns(point.theta)
        for index, direction in enumerate(coefficient_path_slopes(point, count).T, count):
            if is_in_zero_column[index]:  # the adjustment is even in it, so its derivative is zero
                continue
            theta = point.theta.copy()
            theta[:count] += length * direction
            theta[index] += length
            ahead = half_log_determinant(self.likelihood.information_nearby(theta))
            gradient[index] = (here - ahead) / length
        return gradient if math.isfinite(gradient.sum()) else None

    def match(self, point: Point, exact: Point) -> None:
        """Set the model so that, added to ℓ at `point`, it gives the `exact` criterion's derivatives in s."""
        count = self.count
        self.anchor = point.theta
        self.gradient = np.zeros(point.theta.size)
        self.gradient[count:] = exact.gradient - point.gradient[count:]
        self.curvature = np.zeros(point.hessian.shape)
        self.curvature[count:, count:] = exact.hessian + scale_information(point, count)

    def _learn_curvature(self, point: Point, move: np.ndarray, residual: np.ndarray) -> None:
        """Apply the secant update, unless the result would be large beside ℓ's own curvature."""
        move[: self.count] = 0.0
        squared_length = move.dot(move)
        if not squared_length:
            return
        curvature = secant_change(residual, move, squared_length)
        if self.curvature is not None:
            curvature += self.curvature
        if all(is_positive_definite(factor * curvature - point.hessian) for factor in CURVATURE_LIMITS):
            self.curvature = curvature


class LinearisedAdjustment(RemlAdjustment):
    """The adjustment for slopes and crossed factors, from its exact derivatives in the linearised model.

    Those give most of it, and for the Gaussian all. Only the remainder is measured and learnt. Near a zero
    column of a covariance's Cholesky factor, the adjustment's curvature decides whether the column stays at
    zero, so it must be about right from the first step.
    """

    def __init__(self, likelihood: Integrator, previous: RemlAdjustment | None = None) -> None:
        super().__init__(likelihood, previous)
        last_remainder = previous.remainder if isinstance(previous, LinearisedAdjustment) else None
        self.remainder: RemlAdjustment = RemlAdjustment(likelihood, last_remainder)

    def change(self, start: Point, end: Point) -> float:
        """The rise by the quadratic model, but at most 0.1 above the rise in −½ log det D at the two points.

        The cap stops a long step, on which the model fails, from being accepted.
        """
        count = self.count
        before = half_log_determinant(-start.hessian[:count, :count])
        after = half_log_determinant(-end.hessian[:count, :count])
        return min(super().change(start, end), before - after + 0.1)

    def refresh(self, point: Point, distance: float, tolerance: float, known: Any = 0.0) -> bool:
        """Take the linearised model's derivatives at this point, and return whether it had any."""
        if not (self.count and math.isfinite(point.value)):
            return False
        try:
            gradient, hessian = self.likelihood.linear_reml_derivatives(point.theta)
        except np.linalg.LinAlgError:
            return False
        if not self.likelihood.parameters.family.is_linear:
            adjusted = point._replace(hessian=point.hessian + hessian)
            self.remainder.refresh(adjusted, distance, tolerance, known=gradient)
        self.gradient, self.curvature = self.remainder.added_to(Point(point.theta, 0.0, gradient, hessian))
        self.anchor = point.theta
        return True


def adjustment_for(likelihood: Integrator, previous: RemlAdjustment | None = None) -> RemlAdjustment:
    """The kind of adjustment that suits a likelihood. It starts from the `previous` one, if there is any."""
    if likelihood.parameters.factors:
        return LinearisedAdjustment(likelihood, previous)
    return RemlAdjustment(likelihood, previous)


def restricted_loglik(problem: Problem, value: float, information: np.ndarray) -> float:
    """ℓ − ½ log det(D/2π), from ℓ and D. It takes D to the user's units, so that any two fits compare."""
    return value - half_log_determinant(information) + problem.log_volume


def criterion(likelihood: Integrator, point: Point, is_restricted: bool) -> float:
    """The REML criterion at a point if `is_restricted`, or else the log-likelihood."""
    if not is_restricted:
        return point.value
    count = likelihood.parameters.coefficients
    return restricted_loglik(likelihood.problem, point.value, -point.hessian[:count, :count])


def solve_coefficients(objective: Objective, theta: np.ndarray, parameters: Parameters) -> Point:
    """The objective at γ(s) for the s in θ, to the last digits, as differences need.

    The value is −∞ where there is no maximum.
    """
    box = parameters.box.holding(theta, parameters.coefficients)
    point, step, converged, _ = maximise(objective, objective(theta), box, tolerance=1e-5)
    if not converged:
        return point._replace(value=-math.inf)
    return objective(point.theta + step.direction)


class ScaleCriterion:
    """The REML criterion as a function of s alone, with derivatives by differences: slow, but exact."""

    def __init__(self, likelihood: Integrator, near: Point) -> None:
        """`near` is a point near the optimum, whose curvature sets the steps of the differences."""
        self.likelihood = likelihood
        self.count = likelihood.parameters.coefficients
        self.last = near  # ℓ at the last γ(s) that was found, from which the next search for γ starts
        noise = max(likelihood.parameters.box.noise, likelihood.roughness)
        self.box = likelihood.parameters.box.tail(self.count, noise)
        self._step_lengths = step_lengths(near.hessian.diagonal()[self.count :], slice(None), noise)

    def value(self, scales: np.ndarray) -> float:
        theta = np.append(self.last.theta[: self.count], scales)
        point = solve_coefficients(self.likelihood, theta, self.likelihood.parameters)
        if math.isfinite(point.value):
            self.last = point
        return criterion(self.likelihood, point, is_restricted=True)

    def __call__(self, scales: np.ndarray) -> Point:
        return differentiate(self.value, scales, self._step_lengths, self.box)


def climb(
    likelihood: Integrator, start: Point, box: Box, adjustment: RemlAdjustment | None, tolerance: float
) -> Ascent:
    """The maximum of the ML or REML criterion, to this tolerance in standard errors.

    Data can be so thin that the adjustment curves as much as ℓ does, and its model fails. The fallback is
    then to maximise the `ScaleCriterion`, unless that has too many quadrature points or scale parameters.
    """
    if likelihood.parameters.factors:
        ascent = maximise_past_saddles(likelihood, start, box, adjustment, tolerance)
    else:
        max_iterations = 15 if adjustment else 100  # REML has its fallback
        ascent = maximise(likelihood, start, box, adjustment, tolerance, max_iterations)
    if ascent.converged or adjustment is None:
        return ascent
    count = adjustment.count
    most_points = MOST_NESTED_POINTS if likelihood.problem.is_nested else MOST_GRID_POINTS
    if likelihood.points > most_points or start.theta.size - count > MOST_SCALES:
        return ascent

    exact = ScaleCriterion(likelihood, start)
    scales_box = box.tail(count, exact.box.noise)
    fallback = maximise(
        exact, exact(start.theta[count:]), scales_box, tolerance=max(tolerance, 1e-5), max_iterations=20
    )
    adjustment.match(exact.last, fallback.point)
    step = fallback.step._replace(direction=np.append(np.zeros(count), fallback.step.direction))
    return Ascent(exact.last, step, fallback.converged, ascent.iterations + fallback.iterations)
