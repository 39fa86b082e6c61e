"""Quadrature over one factor's effects by the compiled kernel, for the families that have one."""

import math

import numpy as np

from glmmcore.families import Binomial, Family, Poisson
from glmmcore.integration.integrator import Integrator
from glmmcore.integration.kernels import cache
from glmmcore.integration.kernels.task import WIDTH, GridTask, addresses, aligned, grid_rule
from glmmcore.integration.linearised import factorise
from glmmcore.integration.modes import Mode
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.problem import Problem
from glmmcore.integration.quadrature import VectorQuadrature
from glmmcore.integration.vectors import State
from glmmcore.numerics.threads import Workers, chunk_starts

KERNELS: dict[type[Family], str] = {Binomial: "binomial", Poisson: "poisson"}  # by exact class
MODES_ONLY = -1


def grid_sweep_for(problem: Problem) -> cache.Sweep | None:
    family = KERNELS.get(type(problem.design.family))
    effects = len(problem.layout.terms[0].effects)
    return cache.sweep(f"{family}-grid", effects) if family and problem.weights is None else None


class _Tasks:
    """A `GridTask` for each thread, with the arrays that they point to."""

    def __init__(self, owner: "CompiledQuadrature", counts: tuple[int, ...]) -> None:
        problem, factor, count = owner.problem, owner.factor, owner.parameters.coefficients
        (rule, axes, factors), effects, size = grid_rule(*counts), len(counts), owner.parameters.start.size
        chunks, points = chunk_starts(problem.row_starts * math.prod(counts), 2**17), rule.shape[1]
        self.workers = Workers(min(problem.threads, chunks.size - 1), problem.response.size * points)
        self.theta, self.root = np.empty(size), np.empty((effects, effects))
        self.settings = np.array([owner.mode_tolerance, math.prod(counts), 0.0])
        self.modes = np.empty((problem.sizes.size, effects))
        self.totals = np.empty((chunks.size - 1, 1 + size + size * size + 2 * WIDTH))
        trials, offset = (np.empty(0) if each is None else each for each in (problem.trials, problem.offset))
        columns = np.ascontiguousarray(np.vstack([problem.matrix.T, *owner.columns]))
        feature_of = np.concatenate(
            [np.arange(count), count + factor.rows, count + effects + np.arange(effects)]
        )
        move_of = np.concatenate([np.zeros(count, np.int64), 1 + factor.columns, np.zeros(effects, np.int64)])
        rows, features = -(-int(problem.sizes.max()) // WIDTH) * WIDTH, count + 2 * effects + 1
        pairs = -(-math.comb(effects + 2, 2) // 3) * 3  # these and the features are taken three at a time
        self._memory = [
            GridTask(
                row_starts=problem.row_starts,
                response=problem.response,
                trials=trials,
                offset=offset,
                columns=columns,
                feature_of=feature_of,
                move_of=move_of,
                chunks=chunks,
                rule=rule,
                axes=axes,
                factors=factors,
                theta=self.theta,
                root=self.root,
                settings=self.settings,
                modes=self.modes,
                totals=self.totals,
                rows=aligned((4, rows)),
                features=aligned((features, rows)),
                table=aligned((axes.size, rows)),
                linear=aligned((effects + 1,)),
                weights=aligned((points, rows)),
                pairs=aligned((pairs, points)),
                moments=aligned((pairs, rows)),
                scores=aligned((features, points)),
                moves=aligned((1 + effects, points)),
                totals_at=aligned((size, points)),
                posterior=aligned((points,)),
                search=aligned((2, effects)),
                precision=aligned((effects, effects)),
                pulls=aligned((size, effects)),
                curvature=aligned((size + effects, size + effects)),
            )
            for _ in range(self.workers.count)
        ]
        for task in self._memory:
            task.moves[0] = 1.0
        self._tables = [np.array(addresses(*task)) for task in self._memory]
        self.addresses = [each.ctypes.data for each in self._tables]


class CompiledQuadrature(VectorQuadrature):
    def __init__(
        self, problem: Problem, parameters: Parameters, nodes: int, mode_tolerance: float = 1e-6
    ) -> None:
        super().__init__(problem, parameters, nodes, mode_tolerance)
        sweep = grid_sweep_for(problem)
        assert sweep is not None
        self._sweep, self._tasks = sweep, dict[tuple[int, ...], _Tasks]()
        self.modes: np.ndarray = np.zeros(problem.layout.entries[0].shape)
        self._last_theta: np.ndarray | None = None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        other = super().with_rule(nodes, mode_tolerance)
        if isinstance(other, CompiledQuadrature):
            other.modes = self.modes
        return other

    def evaluate(self, theta: np.ndarray, count: int | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        root, size = self.factor.root(theta), theta.size
        counts = tuple(self.nodes if each else 2 for each in map(any, root.T.tolist()))
        if (tasks := self._tasks.get(counts)) is None:
            tasks = self._tasks[counts] = _Tasks(self, counts)
        tasks.theta[:], tasks.root[:], tasks.modes[:], tasks.totals[:] = theta, root, self.modes, 0.0
        tasks.settings[2], threads = size if count is None else count, tasks.workers.count
        tasks.workers.map(lambda each: self._sweep(tasks.addresses[each], each, threads), range(threads))
        with np.errstate(all="ignore"):
            totals = tasks.totals.sum(axis=0)
            if not math.isfinite(totals.sum()):
                return -math.inf, np.zeros(size), -np.eye(size)
        self.modes, self._last_theta = tasks.modes.copy(), theta
        lower = totals[1 + size : 1 + size + size * size].reshape(size, size)
        return totals.item(0), totals[1 : 1 + size], lower + lower.T - np.diag(lower.diagonal())

    @np.errstate(all="ignore")
    def _at(self, theta: np.ndarray) -> State:
        if self.state is None or self.state.theta is not theta:
            if theta is not self._last_theta and self.evaluate(theta, MODES_ONLY)[0] < 0:
                raise np.linalg.LinAlgError
            problem, loadings = self.problem, self._loadings([self.factor.root(theta)])
            eta = problem.predictor(theta[: self.parameters.coefficients])
            eta += (loadings * np.repeat(self.modes.T, problem.sizes, axis=1)).sum(axis=0)
            density = problem.log_density(eta, 1.0)
            mode = Mode(self.modes.T.ravel(), eta, density, factorise(problem, loadings, density.weight))
            self.state = State(theta, loadings, mode, None)
        return self.state
