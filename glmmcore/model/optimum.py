"""ML or REML for one set of random intercepts, with the quadrature raised until it suffices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmmcore.model.differences import CoarseRule
from glmmcore.model.likelihood import Likelihood, Quadrature
from glmmcore.model.newton import TOLERANCE, Ascent, Point, maximise, solve
from glmmcore.model.parameters import Parameters, choose_parameters
from glmmcore.model.problem import Problem
from glmmcore.model.quadrature import LADDER, NESTED_LADDER
from glmmcore.model.restriction import Restriction, climb, criterion

QUADRATURE_TOLERANCE = 1e-4
ROUGH = 0.02  # standard errors; how closely a rule is followed before it is checked


@dataclass(frozen=True)
class Record:
    """What the optimiser did."""

    converged: bool
    iterations: int
    evaluations: int  # of the likelihood
    step: float  # the Newton step that remained, in standard errors
    nodes: int  # a level; 0 where no integral was needed
    quadrature_error: float  # see `disagreement`


@dataclass(frozen=True)
class Optimum:
    likelihood: Likelihood
    point: Point  # ℓ and its derivatives at the estimates
    restriction: Restriction | None
    criterion: float  # the value maximised, less `problem.constant`
    record: Record
    information: np.ndarray | None = None  # the criterion's own, for the two forms of REML that have one

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.parameters


def ladder(problem: Problem) -> tuple[int, ...]:
    return NESTED_LADDER if len(problem.levels) == 2 else LADDER


def disagreement(coarse: Point, fine: Point, parameters: Parameters) -> float:
    """The largest of: how far the estimates move in standard errors, the relative change in their
    variances, and a tenth of the change in the log-likelihood."""
    shift, change, information = fine.gradient - coarse.gradient, fine.hessian - coarse.hessian, -fine.hessian
    box = parameters.box
    free = [low < at < high for at, low, high in zip(fine.theta.tolist(), box.lower, box.upper, strict=True)]
    if not all(free):
        shift, change, information = shift[free], change[free][:, free], information[free][:, free]
    solved = solve(information, np.concatenate([shift[None], change]).T)[0]
    relative = solved[:, 1:]
    sizes = (
        abs(shift.dot(solved[:, 0])),
        abs((relative * relative.T).sum()),
        (fine.value - coarse.value) ** 2 / 100,
    )
    return math.sqrt(max(sizes)) if math.isfinite(fine.value + coarse.value) else math.inf


def finer(likelihood: Likelihood) -> Quadrature | None:
    nodes = next((nodes for nodes in ladder(likelihood.problem) if nodes > likelihood.nodes), None)
    return Quadrature(likelihood.problem, likelihood.parameters, nodes, after=likelihood) if nodes else None


def _optimum(
    likelihood: Likelihood,
    ascent: Ascent,
    restriction: Restriction | None,
    work: tuple[int, int],
    error: float,
) -> Optimum:
    record = Record(ascent.converged, work[0], work[1], ascent.step.size, likelihood.nodes, error)
    value = criterion(likelihood, ascent.point, restriction is not None)
    return Optimum(likelihood, ascent.point, restriction, value, record)


def optimise(
    problem: Problem,
    is_restricted: bool,
    is_hopeless: Callable[[Likelihood, Ascent], bool],
    after: Optimum | None = None,
) -> Optimum:
    """`after` is a fit of the same problem to start from."""
    parameters = after.parameters if after else choose_parameters(problem)
    box, iterations, evaluations = parameters.box, 0, 0
    likelihood: Likelihood
    if not problem.levels:
        likelihood = Likelihood(problem, parameters)
    elif after:
        likelihood = Quadrature(problem, parameters, after.likelihood.nodes, after=after.likelihood)
    else:
        likelihood = Quadrature(problem, parameters, parameters.first_nodes)
    point = after.point if after else likelihood(parameters.start)
    restriction = Restriction(likelihood) if is_restricted else None
    error = after.record.quadrature_error if after else 0.0
    tolerance = max(QUADRATURE_TOLERANCE, 100 * likelihood.roughness)
    closeness = TOLERANCE * max(1.0, math.sqrt(len(problem.means)) / 2)  # about as many digits at any size
    is_accurate = is_near = False
    while True:
        is_last = not problem.levels or likelihood.nodes == ladder(problem)[-1]
        if is_accurate or is_last:
            ascent = climb(likelihood, point, box, restriction, closeness)
        else:
            ascent = maximise(likelihood, point, box, restriction, ROUGH, most=15)
        iterations += ascent.iterations
        # The last check still holds if a few steps sufficed from where it was made.
        if is_hopeless(likelihood, ascent) or is_last or (is_near and ascent.iterations <= 4):
            break
        fine = finer(likelihood)
        assert fine
        point, evaluations = fine(ascent.point.theta), evaluations + 1
        error = disagreement(ascent.point, point, parameters)
        if error > tolerance:
            evaluations, is_accurate, is_near = evaluations + likelihood.evaluations - 1, False, False
            likelihood, restriction = fine, restriction and Restriction(fine, after=restriction)
        elif is_accurate:
            break
        else:
            point, is_accurate, is_near = ascent.point, True, ascent.converged
    return _optimum(
        likelihood, ascent, restriction, (iterations, evaluations + likelihood.evaluations), error
    )


def with_nodes(accurate: Optimum, nodes: int) -> Optimum:
    """The optimum under a given rule. Its error is its disagreement with the accurate one."""
    if not accurate.problem.levels:
        return accurate
    parameters, near = accurate.parameters, accurate.point
    rule = Quadrature(accurate.problem, parameters, nodes, after=accurate.likelihood, mode_tolerance=1e-12)
    point = rule(near.theta)
    if abs(point.value - near.value) < 1e-9 + 10 * parameters.box.noise and nodes < accurate.likelihood.nodes:
        # The rule is exact already, as for the Gaussian.
        return replace(accurate, record=replace(accurate.record, nodes=nodes))
    likelihood: Likelihood = rule
    if nodes < accurate.likelihood.nodes:
        likelihood = CoarseRule(accurate.likelihood, near, nodes)
        point = likelihood(near.theta)
    restriction = accurate.restriction and Restriction(likelihood, after=accurate.restriction)
    ascent = climb(likelihood, point, parameters.box, restriction, 10 * TOLERANCE)
    work = (
        accurate.record.iterations + ascent.iterations,
        accurate.record.evaluations + likelihood.evaluations,
    )
    error = max(disagreement(point, near, parameters), accurate.record.quadrature_error)
    return _optimum(likelihood, ascent, restriction, work, error)
