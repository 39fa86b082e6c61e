"""Quadrature over one factor's effects by the compiled kernel, for the families that have one.

It takes the same integrals as `quadrature.py`. The kernel is in `kernels/slopes.py`.
"""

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
MODES_ONLY = -1  # in place of a number of derivatives, it asks the kernel for no integral at all
CHUNK_WORK = 2**17  # rows times points, at least, in a thread's piece of work; a rule of thumb


def grid_sweep_for(problem: Problem) -> cache.Sweep | None:
    """The compiled sweep for a problem with one factor, or None if there is none."""
    family = KERNELS.get(type(problem.design.family))
    effects = len(problem.layout.terms[0].effects)
    if family is None or problem.weights is not None:
        return None
    return cache.sweep(f"{family}-grid", effects)


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


class _Tasks:
    """A `GridTask` for each thread, with the arrays that they point to, for one grid of nodes."""

    def __init__(self, integrator: "CompiledQuadrature", node_counts: tuple[int, ...]) -> None:
        """`node_counts` has the number of nodes for each effect."""
        problem = integrator.problem
        factor = integrator.factor
        coefficients = integrator.parameters.coefficients
        size = integrator.parameters.start.size
        effects = len(node_counts)
        rule, axes, factors = grid_rule(*node_counts)
        points = rule.shape[1]
        chunks = chunk_starts(problem.row_starts * math.prod(node_counts), CHUNK_WORK)
        self.workers = Workers(min(problem.threads, chunks.size - 1), problem.response.size * points)

        # What each call sets, and what it gets back.
        self.theta = np.empty(size)
        self.root = np.empty((effects, effects))
        self.settings = np.array([integrator.mode_tolerance, math.prod(node_counts), 0.0])
        self.modes = np.empty((problem.sizes.size, effects))
        self.totals = np.empty((chunks.size - 1, 1 + size + size * size + 2 * WIDTH))

        # The derivative of a row's predictor in a coefficient, an entry of L or an effect is a *feature* of
        # the row times a *move*, which is 1 or else an effect.
        columns = np.ascontiguousarray(np.vstack([problem.matrix.T, *integrator.columns]))
        feature_of = np.concatenate(
            [np.arange(coefficients), coefficients + factor.rows, coefficients + effects + np.arange(effects)]
        )
        move_of = np.concatenate(
            [np.zeros(coefficients, np.int64), 1 + factor.columns, np.zeros(effects, np.int64)]
        )
        rows = _round_up(int(problem.sizes.max()), WIDTH)
        # The kernel takes the features, and the pairs of moves, three at a time.
        features = coefficients + 2 * effects + 1
        pairs = _round_up(math.comb(effects + 2, 2), 3)
        self._kept_alive = [
            GridTask(
                row_starts=problem.row_starts,
                response=problem.response,
                trials=np.empty(0) if problem.trials is None else problem.trials,
                offset=np.empty(0) if problem.offset is None else problem.offset,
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
                cross_derivatives=aligned((size, effects)),
                curvature=aligned((size + effects, size + effects)),
            )
            for _ in range(self.workers.count)
        ]
        for task in self._kept_alive:
            task.moves[0] = 1.0
        self._address_tables = [np.array(addresses(*task)) for task in self._kept_alive]
        self.addresses = [table.ctypes.data for table in self._address_tables]


class CompiledQuadrature(VectorQuadrature):
    """`VectorQuadrature`, with the modes and the integrals found by the kernel."""

    def __init__(
        self, problem: Problem, parameters: Parameters, nodes: int, mode_tolerance: float = 1e-6
    ) -> None:
        super().__init__(problem, parameters, nodes, mode_tolerance)
        sweep = grid_sweep_for(problem)
        assert sweep is not None
        self._sweep = sweep
        self._tasks: dict[tuple[int, ...], _Tasks] = {}  # by the node counts of the grid
        self.modes: np.ndarray = np.zeros(problem.layout.entries[0].shape)  # cluster × effect
        self._last_theta: np.ndarray | None = None

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Integrator:
        integrator = super().with_rule(nodes, mode_tolerance)
        if isinstance(integrator, CompiledQuadrature):
            integrator.modes = self.modes
        return integrator

    def evaluate(self, theta: np.ndarray, count: int | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        """ℓ, with its derivatives in at least the first `count` parameters, or else in all."""
        root = self.factor.root(theta)
        size = theta.size
        # An effect whose column of L is zero is exactly normal, and two nodes give its two moments.
        node_counts = tuple(self.nodes if any(column) else 2 for column in root.T.tolist())
        if node_counts not in self._tasks:
            self._tasks[node_counts] = _Tasks(self, node_counts)
        tasks = self._tasks[node_counts]
        tasks.theta[:] = theta
        tasks.root[:] = root
        tasks.modes[:] = self.modes
        tasks.totals[:] = 0.0
        tasks.settings[2] = size if count is None else count

        threads = tasks.workers.count
        tasks.workers.map(
            lambda thread: self._sweep(tasks.addresses[thread], thread, threads), range(threads)
        )
        with np.errstate(all="ignore"):
            totals = tasks.totals.sum(axis=0)
            if not math.isfinite(totals.sum()):
                return -math.inf, np.zeros(size), -np.eye(size)
        self.modes = tasks.modes.copy()
        self._last_theta = theta
        lower = totals[1 + size : 1 + size + size * size].reshape(size, size)  # the Hessian's triangle
        return totals.item(0), totals[1 : 1 + size], lower + lower.T - np.diag(lower.diagonal())

    @np.errstate(all="ignore")
    def _state_at(self, theta: np.ndarray) -> State:
        """The state at θ, built from the modes that the kernel finds."""
        if self.state is not None and self.state.theta is theta:
            return self.state
        if theta is not self._last_theta:
            value = self.evaluate(theta, MODES_ONLY)[0]  # 0, or −∞ after an overflow
            if value < 0:
                raise np.linalg.LinAlgError
        problem = self.problem
        loadings = self._loadings([self.factor.root(theta)])
        eta = problem.predictor(theta[: self.parameters.coefficients])
        eta += (loadings * np.repeat(self.modes.T, problem.sizes, axis=1)).sum(axis=0)
        density = problem.log_density(eta, 1.0)
        mode = Mode(self.modes.T.ravel(), eta, density, factorise(problem, loadings, density.weight))
        self.state = State(theta, loadings, mode, None)
        return self.state
