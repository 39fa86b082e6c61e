"""Nested intercepts by the compiled kernels, for the families that have them.

A *sweep* is a kernel's pass over the clusters. It is given a `Task` (see `kernels/task.py`), which is a table
of the addresses of its arrays, so those arrays must be kept alive here.
"""

import math

import numpy as np

from glmmcore.families import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson
from glmmcore.integration.intercepts import NestedIntercepts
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
_ABSENT = np.empty(0)  # stands for an array that a model does not have
_PADDING = 16  # doubles between arrays that different threads write, so that they share no cache line
_UNIT_COST = 32  # rows that take about as long as a unit's own integral; a rule of thumb for sharing out work


def sweep_for(problem: Problem) -> cache.Sweep | None:
    """The compiled sweep for a problem of nested intercepts, or None if there is none."""
    family = KERNELS.get(type(problem.design.family))
    if family is None or problem.weights is not None:
        return None
    return cache.sweep(family, len(problem.terms))


class _KernelInputs:
    """What the kernels are told of a problem. It is worked out once, and shared by all its rules."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        first_units = problem.unit_starts  # of each outermost cluster
        first_rows = problem.row_starts[first_units]
        self.work_before = first_rows + _UNIT_COST * first_units
        self.most_rows = int((first_rows[1:] - first_rows[:-1]).max())
        self.most_units = int(problem.terms[0].sizes.max())
        self.addresses = addresses(
            first_units,
            problem.row_starts,
            problem.response,
            _ABSENT if problem.trials is None else problem.trials,
            _ABSENT if problem.offset is None else problem.offset,
            problem.means,
            problem.deviations,
        )
        # The kernels work from the inside out, and so take the variances in the opposite order to θ.
        inside_out = list(parameters.of_term.values())[::-1]
        self.sampling_variances = [variance.sampling_variance for variance in inside_out]
        order = [*range(parameters.first_variance), *(variance.index for variance in inside_out)]
        self.order = None if order == sorted(order) else np.array(order)
        self.normaliser = problem.design.family.summed_normaliser(problem.response)  # not in the kernels
        sweep = sweep_for(problem)
        assert sweep is not None
        self.sweep = sweep


class CompiledIntercepts(NestedIntercepts):
    """The integrator of nested intercepts that calls a kernel, on several threads if the data are large."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        nodes: int,
        mode_tolerance: float = 1e-6,
        state: np.ndarray | None = None,
        inputs: _KernelInputs | None = None,
    ) -> None:
        super().__init__(problem, parameters, nodes, mode_tolerance, state)
        self._inputs = inputs or _KernelInputs(problem, parameters)
        work_before = self._inputs.work_before
        if self.points != nodes:  # with two terms, the rows are visited at every outer node
            work_before = work_before * nodes
        self._allocate(chunk_starts(work_before))

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> "CompiledIntercepts":
        state = self.state.copy()
        return CompiledIntercepts(self.problem, self.parameters, nodes, mode_tolerance, state, self._inputs)

    def _allocate(self, chunks: np.ndarray) -> None:
        """Make each thread's `Task`. `chunks` has the first cluster of each piece of work, and the end."""
        problem = self.problem
        inputs = self._inputs
        size = self.parameters.start.size
        rule = kernel_rule(self.nodes)
        self._theta = np.empty(size)
        # A row for each chunk, with its value, gradient and Hessian.
        self._totals = np.empty((chunks.size - 1, 1 + size + size * size + _PADDING))
        settings = np.array([self.mode_tolerance, self.nodes, *inputs.sampling_variances])
        state = self.state.reshape(-1, len(problem.means))
        shared = (chunks, rule, self._theta, settings, state, self._totals, _ABSENT)
        scratch = scratch_layout(
            problem.order.size,
            len(problem.deviations),
            size,
            len(problem.terms),
            rule.shape[1],
            inputs.most_rows,
            inputs.most_units,
        )
        work = int(inputs.work_before[-1]) * self.points // self.nodes
        self._workers = Workers(min(problem.threads, chunks.size - 1), work)
        self._kept_alive: list[np.ndarray] = [*shared]  # the kernel has only their addresses
        self._tasks = []
        for _ in range(self._workers.count):
            buffer, words = scratch_words(scratch)
            task = np.concatenate([inputs.addresses + addresses(*shared), words])
            self._kept_alive += [buffer, task]
            self._tasks.append(task.ctypes.data)

    def _sweep(self, theta: np.ndarray) -> None:
        """Run the kernel at θ, which fills in the totals and the state."""
        order = self._inputs.order
        sweep = self._inputs.sweep
        threads = self._workers.count
        self._theta[:] = theta if order is None else theta[order]
        if overdispersion := self.parameters.overdispersion:  # the kernels take the dispersion's logarithm
            self._theta[overdispersion.index] = math.log(self.parameters.dispersion(theta))
        if threads == 1:
            sweep(self._tasks[0], 0, 1)
        else:
            self._workers.map(lambda thread: sweep(self._tasks[thread], thread, threads), range(threads))

    def _sum_over_clusters(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """ℓ, its gradient and its Hessian: the chunks' totals, and the dispersion's normalising term."""
        self._sweep(theta)
        if len(self._totals) == 1:
            totals = self._totals[0].copy()
        else:
            with np.errstate(all="ignore"):
                totals = self._totals.sum(axis=0)
        size = theta.size
        value = totals.item(0)
        gradient = totals[1 : 1 + size]
        hessian = totals[1 + size : -_PADDING].reshape(size, size)
        order = self._inputs.order
        if order is not None:  # reversing twice restores the order
            gradient = gradient[order]
            hessian = hessian[order[:, None], order]
        if self.parameters.has_dispersion:
            index = self.parameters.coefficients
            normaliser, first, second = self._inputs.normaliser(self._theta.item(index))
            value += normaliser
            gradient[index] += first
            hessian[index, index] += second
        return value, gradient, hessian

    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._allocate(np.arange(self._inputs.work_before.size))  # a chunk for each cluster
        self._sweep(theta)
        size = theta.size
        count = self.parameters.coefficients
        hessians = self._totals[:, 1 + size : -_PADDING].reshape(-1, size, size)
        return self._totals[:, 1 : 1 + count], hessians[:, :count, :count]
