"""ℓ(θ) and its derivatives: by adaptive quadrature, or as a GLM where every variance is zero."""

import math

import numpy as np

from glmmcore.model.kernels import cache
from glmmcore.model.kernels.task import MODE, SLOPES, SPREAD, STATE, addresses, scratch_layout
from glmmcore.model.newton import Point
from glmmcore.model.parameters import Parameters
from glmmcore.model.problem import Problem
from glmmcore.model.quadrature import LADDER, kernel_rule
from glmmcore.model.threads import Workers, chunk_starts

_NO_MODES = np.empty((0, 1))
_LINE = 16  # doubles between arrays that different threads write, so that they share no cache line


class Likelihood:
    """Values leave out `problem.constant`, which no parameter touches."""

    def __init__(self, problem: Problem, parameters: Parameters, nodes: int = 0) -> None:
        self.problem, self.parameters, self.nodes = problem, parameters, nodes
        self.state = _NO_MODES  # the kernels' `Task.state`
        self.roughness = parameters.box.noise / len(problem.means)  # relative rounding error in the Hessian
        self.evaluations, self.theta = 0, _NO_MODES

    def __call__(self, theta: np.ndarray) -> Point:
        self.evaluations, self.theta = self.evaluations + 1, theta
        value, gradient, hessian = self._sums(theta)
        if self.parameters.has_dispersion:
            place, rows = self.parameters.coefficients, self.problem.response.size
            normaliser, slope, curvature = self.problem.design.family.normaliser(theta[place])
            value += rows * normaliser
            gradient[place] += rows * slope
            hessian[place, place] += rows * curvature
        if not math.isfinite(value):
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
            return float(value / dispersion + 0 * hessian.sum()), gradient / dispersion, hessian / dispersion

    def fork(self) -> "Likelihood":
        """A copy to explore with, so that this one's starting modes, and so its last digits, stay as
        they are."""
        return self

    def _lines(self, lines: int | slice) -> list[np.ndarray]:
        """Of the kernels' state at the last θ, for each level, outer first."""
        blocks = self.state.reshape(-1, STATE, self.state.shape[1])[::-1]
        return [
            block[lines, : len(clusters)]
            for block, clusters in zip(blocks, self.problem.clusters, strict=True)
        ]

    @property
    def modes(self) -> list[np.ndarray]:
        return self._lines(MODE)

    @property
    def spreads(self) -> list[np.ndarray]:
        return self._lines(SPREAD)

    @property
    def slopes(self) -> list[np.ndarray]:
        """Four derivatives of each cluster's log-likelihood in its mean; a unit's are given the outer
        mode."""
        return self._lines(slice(SLOPES, STATE))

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


class Quadrature(Likelihood):
    """The score is a posterior mean, so it is the derivative of the value only as far as the rule is
    exact."""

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
        size, levels, rule = parameters.start.size, len(problem.levels), kernel_rule(nodes)
        self.state = after.state.copy() if after else np.zeros((STATE * levels, len(problem.means)))
        work = problem.work_before * nodes if levels == 2 else problem.work_before
        chunks = np.arange(work.size) if by_cluster else chunk_starts(work)
        self._theta, self._totals = (
            np.empty(size),
            np.empty((chunks.size - 1, 1 + size + size * size + _LINE)),
        )
        shared = (
            chunks,
            rule,
            self._theta,
            np.array([mode_tolerance, nodes, *parameters.shifts]),
            self.state,
            self._totals,
        )
        layout = scratch_layout(
            parameters.coefficients, len(problem.deviations), size, levels, rule.shape[1], *problem.largest
        )
        self._workers = Workers(min(problem.threads, chunks.size - 1), int(work[-1]))
        self._memory: list[np.ndarray] = [*shared]  # the kernel has only its addresses
        self._tables = []
        for _ in range(self._workers.count):
            scratch = np.zeros(layout.doubles + 2 * _LINE)
            start = (scratch.ctypes.data + 64) & ~63  # whole vectors then lie in one cache line
            table = np.concatenate(
                [problem.addresses + addresses(*shared), layout.words + start * layout.is_address]
            )
            self._memory += [scratch, table]
            self._tables.append(table.ctypes.data)
        self._sweep = cache.sweep(problem.design.family.name, levels)

    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        self._theta[:], count, size = theta, self._workers.count, theta.size
        if len(self._totals) == 1:
            self._sweep(self._tables[0], 0, 1)
            totals = self._totals[0].copy()
        else:
            self._workers.map(lambda worker: self._sweep(self._tables[worker], worker, count), range(count))
            with np.errstate(all="ignore"):
                totals = self._totals.sum(axis=0)
        return totals.item(0), totals[1 : 1 + size], totals[1 + size : -_LINE].reshape(size, size)

    def fork(self) -> Likelihood:
        return Quadrature(self.problem, self.parameters, self.nodes, after=self)


def by_cluster(likelihood: Likelihood, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each outer cluster's gradient and Hessian, less the normaliser's."""
    nodes = max(likelihood.nodes, LADDER[0])
    each = Quadrature(likelihood.problem, likelihood.parameters, nodes, after=likelihood, by_cluster=True)
    each(theta)
    size = theta.size
    return each._totals[:, 1 : 1 + size], each._totals[:, 1 + size : -_LINE].reshape(-1, size, size)
