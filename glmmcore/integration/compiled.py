"""Nested intercepts by the compiled kernels, for the families that have them."""

import math

import numpy as np

from glmmcore.families import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson
from glmmcore.integration.intercepts import Intercepts
from glmmcore.integration.kernels import cache
from glmmcore.integration.kernels.task import addresses, kernel_rule, scratch_layout, scratch_words
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.numerics.threads import Workers, chunk_starts

# By exact class: a subclass has another density, which its parent's machine code would not know of.
KERNELS: dict[type[Family], str] = {
    Binomial: "binomial",
    Poisson: "poisson",
    Gamma: "gamma",
    Gaussian: "gaussian",
    NegativeBinomial: "negative-binomial",
}
_NOTHING = np.empty(0)
_PADDING = 16  # doubles between arrays that different threads write, so that they share no cache line
_UNIT_COST = 32  # rows that take as long as a unit's own integral


def sweep_for(problem: Problem) -> cache.Sweep | None:
    family = KERNELS.get(type(problem.design.family))
    return cache.sweep(family, len(problem.terms)) if family and problem.weights is None else None


class _Layout:
    """What the kernels are told of a problem. It is worked out once, and shared by all its rules."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        units, first_rows = problem.unit_starts, problem.row_starts[problem.unit_starts]
        self.work_before = first_rows + _UNIT_COST * units
        self.most_rows = int((first_rows[1:] - first_rows[:-1]).max())
        self.most_units = int(problem.terms[0].sizes.max())
        optional = (_NOTHING if values is None else values for values in (problem.trials, problem.offset))
        self.addresses = addresses(
            units, problem.row_starts, problem.response, *optional, problem.means, problem.deviations
        )
        # The kernels work from the inside out, and so take the variances in the opposite order to θ.
        inside_out = list(parameters.of_term.values())[::-1]
        self.sampling = [each.sampling for each in inside_out]
        order = [*range(parameters.first_variance), *(each.index for each in inside_out)]
        self.order = None if order == sorted(order) else np.array(order)
        self.normaliser = problem.design.family.summed_normaliser(problem.response)  # not in the kernels
        sweep = sweep_for(problem)
        assert sweep is not None
        self.sweep = sweep


class CompiledIntercepts(Intercepts):
    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        nodes: int,
        mode_tolerance: float = 1e-6,
        state: np.ndarray | None = None,
        layout: _Layout | None = None,
    ) -> None:
        super().__init__(problem, parameters, nodes, mode_tolerance, state)
        self._layout = layout or _Layout(problem, parameters)
        work = self._layout.work_before
        self._allocate(chunk_starts(work if self.points == nodes else work * nodes))

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> "CompiledIntercepts":
        state = self.state.copy()
        return CompiledIntercepts(self.problem, self.parameters, nodes, mode_tolerance, state, self._layout)

    def _allocate(self, chunks: np.ndarray) -> None:
        """A `Task` for each thread. `chunks` has the first cluster of each piece of work, and the end."""
        problem, layout, size = self.problem, self._layout, self.parameters.start.size
        rule, depth = kernel_rule(self.nodes), len(problem.terms)
        self._theta = np.empty(size)
        self._totals = np.empty((chunks.size - 1, 1 + size + size * size + _PADDING))
        settings = np.array([self.mode_tolerance, self.nodes, *layout.sampling])
        shared = (
            chunks,
            rule,
            self._theta,
            settings,
            self.state.reshape(-1, len(problem.means)),
            self._totals,
            _NOTHING,
        )
        scratch = scratch_layout(
            problem.order.size,
            len(problem.deviations),
            size,
            depth,
            rule.shape[1],
            layout.most_rows,
            layout.most_units,
        )
        work = int(layout.work_before[-1]) * self.points // self.nodes
        self._workers = Workers(min(problem.threads, chunks.size - 1), work)
        self._memory: list[np.ndarray] = [*shared]  # the kernel has only its addresses
        self._tasks = []
        for _ in range(self._workers.count):
            buffer, words = scratch_words(scratch)
            task = np.concatenate([layout.addresses + addresses(*shared), words])
            self._memory += [buffer, task]
            self._tasks.append(task.ctypes.data)

    def _sweep(self, theta: np.ndarray) -> None:
        order, sweep, count = self._layout.order, self._layout.sweep, self._workers.count
        self._theta[:] = theta if order is None else theta[order]
        if excess := self.parameters.excess:  # the kernels take log φ
            self._theta[excess.index] = math.log(self.parameters.dispersion(theta))
        if count == 1:
            sweep(self._tasks[0], 0, 1)
        else:
            self._workers.map(lambda worker: sweep(self._tasks[worker], worker, count), range(count))

    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        self._sweep(theta)
        if len(self._totals) == 1:
            totals = self._totals[0].copy()
        else:
            with np.errstate(all="ignore"):
                totals = self._totals.sum(axis=0)
        size, order = theta.size, self._layout.order
        value, gradient, hessian = (
            totals.item(0),
            totals[1 : 1 + size],
            totals[1 + size : -_PADDING].reshape(size, size),
        )
        if order is not None:  # reversing twice restores the order
            gradient, hessian = gradient[order], hessian[order[:, None], order]
        if self.parameters.has_dispersion:
            index = self.parameters.coefficients
            normaliser, first, second = self._layout.normaliser(self._theta.item(index))
            value += normaliser
            gradient[index] += first
            hessian[index, index] += second
        return value, gradient, hessian

    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._allocate(np.arange(self._layout.work_before.size))
        self._sweep(theta)
        size, count = theta.size, self.parameters.coefficients
        hessians = self._totals[:, 1 + size : -_PADDING].reshape(-1, size, size)
        return self._totals[:, 1 : 1 + count], hessians[:, :count, :count]
