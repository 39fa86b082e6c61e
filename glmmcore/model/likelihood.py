"""ℓ(θ) with its gradient and Hessian: by adaptive quadrature, or as a plain GLM where every variance is zero."""

import functools
import math

import numpy as np

from glmmcore.model.kernels import cache
from glmmcore.model.kernels.task import TILE, TOTALS, WIDTH, Level, Task, addresses
from glmmcore.model.newton import Point
from glmmcore.model.parameters import Parameters
from glmmcore.model.problem import Problem
from glmmcore.model.quadrature import kernel_rule
from glmmcore.model.threads import Workers, chunk_starts

_NOTHING = np.empty(0)
_LINE = 16  # doubles between arrays that different threads write, so that they share no cache line


class Likelihood:
    """Values leave out `problem.constant`, which no parameter touches."""

    def __init__(self, problem: Problem, parameters: Parameters, nodes: int = 0) -> None:
        self.problem, self.parameters, self.nodes = problem, parameters, nodes
        self.modes = [np.zeros(len(clusters)) for clusters in problem.clusters]  # outer first
        self.spreads = [np.zeros(len(clusters)) for clusters in problem.clusters]
        self.roughness = parameters.box.noise / len(problem.means)  # relative rounding error in the Hessian
        self.evaluations = 0

    def __call__(self, theta: np.ndarray) -> Point:
        self.evaluations += 1
        value, gradient, hessian = self._sums(theta)
        if self.parameters.has_dispersion:
            place, rows = self.parameters.coefficients, self.problem.response.size
            normaliser, slope, curvature = self.problem.design.family.normaliser(theta[place])
            value += rows * normaliser
            gradient[place] += rows * slope
            hessian[place, place] += rows * curvature
        if not math.isfinite(value + hessian.sum()):
            return Point(theta, -math.inf, np.zeros(theta.size), -np.eye(theta.size))
        return Point(theta, value, gradient, hessian)

    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        problem, count = self.problem, self.parameters.coefficients
        with np.errstate(all="ignore"):  # an overflow makes the value infinite, and the step is shortened
            eta = problem.predictor(theta[:count])
            kernel, score, weight = problem.design.family.terms(problem.response, problem.trial_counts, eta)
            value, gradient, hessian = kernel.sum(), np.empty(theta.size), np.empty((theta.size, theta.size))
            gradient[:count] = problem.unit_sums(score) @ problem.means
            gradient[problem.between : count] += problem.deviations @ score
            hessian[:count, :count] = -joint_information(problem, weight, np.zeros(0))
            if self.parameters.has_dispersion:
                gradient[count] = -value
                hessian[count] = hessian[:, count] = -gradient
            dispersion = self.parameters.dispersion(theta)
            return float(value / dispersion), gradient / dispersion, hessian / dispersion

    def fork(self) -> "Likelihood":
        """A copy to explore with, so that this one's starting modes, and so its last digits, stay as they are."""
        return self

    @property
    def unit_effects(self) -> np.ndarray | float:
        """The sum of the modes that act on each unit, at the last θ."""
        if len(self.modes) == 2:
            return self.modes[1] + np.repeat(self.modes[0], np.diff(self.problem.unit_starts))
        return self.modes[0] if self.modes else 0.0


def joint_information(problem: Problem, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """X'WX with the random intercepts eliminated: the spread inside each level, then its shrunken means."""
    between, count = problem.between, problem.means.shape[1]
    weighted = problem.deviations * weights
    totals = np.maximum(problem.unit_sums(weights), 1e-300)
    shifts = problem.unit_sums(weighted) / totals
    information, means = np.zeros((count, count)), problem.means.copy()
    information[between:, between:] = weighted @ problem.deviations.T - (shifts * totals) @ shifts.T
    means[:, between:] += shifts.T
    if len(variances) == 2:
        shrunken, starts = totals / (1 + totals * variances[1]), problem.unit_starts
        totals = np.add.reduceat(shrunken, starts[:-1])
        centres = np.add.reduceat(means * shrunken[:, None], starts[:-1]) / totals[:, None]
        means -= np.repeat(centres, np.diff(starts), axis=0)
        information, means = information + (means.T * shrunken) @ means, centres
    if len(variances):
        totals = totals / (1 + totals * variances[0])
    return information + (means.T * totals) @ means


@functools.cache
def _mirror(size: int) -> np.ndarray:
    """Where a kernel's totals hold each entry of the symmetric Hessian."""
    lines, columns = np.indices((size, size))
    return 1 + size + np.maximum(lines, columns) * size + np.minimum(lines, columns)


class Quadrature(Likelihood):
    """The score is a posterior mean, so it is the derivative of the value only as far as the rule is exact."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        nodes: int,
        after: Likelihood | None = None,
        mode_tolerance: float = 1e-6,
        by_cluster: bool = False,
    ) -> None:
        super().__init__(problem, parameters, nodes)
        if after:
            self.modes = [modes.copy() for modes in after.modes]
        size, clusters = parameters.start.size, problem.unit_starts.size - 1
        work = problem.row_starts[problem.unit_starts] + 32 * problem.unit_starts
        work = work * (nodes if len(problem.levels) == 2 else 1)
        chunks = np.arange(clusters + 1) if by_cluster else chunk_starts(work)
        self._workers = Workers(min(problem.threads, chunks.size - 1), int(work[-1]))
        self._natural, self._slopes = np.empty(size), np.ones(size)
        self._settings = np.array([1.0, mode_tolerance, nodes])
        self._totals = np.empty((chunks.size - 1, 1 + size + size * size + _LINE))
        self._tasks = [self._task(chunks) for _ in range(self._workers.count)]  # these own the memory
        self._tables = [np.array(addresses(task), dtype=np.int64) for task in self._tasks]
        self._addresses = [table.ctypes.data for table in self._tables]
        self._sweep = cache.sweep(problem.design.family.name, len(problem.levels))

    def _task(self, chunks: np.ndarray) -> Task:
        problem, size = self.problem, self._natural.size
        nodes, log_weights = kernel_rule(self.nodes)
        within, count, is_nested = len(problem.deviations), nodes.size, len(problem.levels) == 2

        def scratch(*shape: int) -> np.ndarray:
            return np.zeros(math.prod(shape) + _LINE)[:-_LINE].reshape(shape)

        def level(place: int, derivatives: int) -> Level:
            vectors = (scratch(count), scratch(count), scratch(count), scratch(derivatives, count))
            moments = (scratch(derivatives), scratch(derivatives, derivatives))
            return Level(self.modes[place], self.spreads[place], *vectors, *moments)

        inner = level(-1, within + self.parameters.has_dispersion + 2)
        rows = np.diff(problem.row_starts[problem.unit_starts]) if is_nested else problem.sizes
        units = np.diff(problem.unit_starts).max() if is_nested else 1
        return Task(
            chunks,
            problem.unit_starts,
            problem.row_starts,
            problem.response,
            _NOTHING if problem.trials is None else problem.trials,
            _NOTHING if problem.offset is None else problem.offset,
            problem.means,
            problem.deviations,
            self._natural,
            self._settings,
            nodes,
            log_weights,
            self._totals,
            inner,
            level(0, size + 1) if is_nested else inner,
            rows=scratch(2, rows.max() + WIDTH),
            sums=scratch(units, TOTALS + within * (within + 2)),
            tile=scratch(TILE, WIDTH),
            node_totals=scratch(count * is_nested, 1 + size + size * size),
            centre=scratch(self.parameters.coefficients),
            shifted=scratch(self.parameters.coefficients),
        )

    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        self._natural[:] = theta
        for place, shift in enumerate(self.parameters.shifts, self.parameters.first_variance):
            self._natural[place] = shift * math.expm1(theta[place])
            self._slopes[place] = shift * math.exp(theta[place])
        self._settings[0] = 1 / self.parameters.dispersion(theta)
        count = self._workers.count
        self._workers.map(lambda worker: self._sweep(self._addresses[worker], worker, count), range(count))
        with np.errstate(all="ignore"):
            totals = self._totals[:, :-_LINE].sum(axis=0)
            gradient = totals[1 : 1 + theta.size] * self._slopes
            hessian = totals[_mirror(theta.size)] * self._slopes * self._slopes[:, None]
        for place in range(self.parameters.first_variance, theta.size):
            hessian[place, place] += gradient[place]
        return float(totals[0]), gradient, hessian

    def fork(self) -> Likelihood:
        return Quadrature(self.problem, self.parameters, self.nodes, after=self)

    def by_cluster(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each outer cluster's gradient and Hessian in (γ, log φ, σ²), less the normaliser's."""
        each = Quadrature(self.problem, self.parameters, self.nodes, after=self, by_cluster=True)
        each(theta)
        return each._totals[:, 1 : 1 + theta.size], each._totals[:, _mirror(theta.size)]
