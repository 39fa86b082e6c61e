"""ML or REML for one set of random terms, with the number of quadrature nodes raised until it suffices.

ℓ is the marginal log-likelihood, and θ its parameters. A *rule* is a quadrature rule. Distances between
estimates are in standard errors. The tolerances are rules of thumb, which trade time against digits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmmcore.estimation.reml import RemlAdjustment, adjustment_for, climb, criterion
from glmmcore.estimation.start import choose_parameters
from glmmcore.estimation.working_start import restarted, working_parameters
from glmmcore.integration import Integrator, Parameters, Problem, integrator_for
from glmmcore.integration.coarse import CoarseRule
from glmmcore.numerics.linalg import solve
from glmmcore.numerics.newton import TOLERANCE, Ascent, Point, maximise

QUADRATURE_TOLERANCE = 1e-4  # a rule suffices if its `disagreement` with the next is below this
GRID_TOLERANCE = 5e-4  # the same for several effects at once, where each finer rule doubles the work
ROUGHNESS_MARGIN = 100  # rules are not asked to agree more closely than so many times their rounding error
VALUE_WEIGHT = 0.1  # in `disagreement`, a change of 1 in ℓ counts as a move of so many standard errors
CLOSENESS = 10 * TOLERANCE  # the search's tolerance where REML's gradient takes many evaluations
ROUGH = 0.02  # standard errors; the tolerance of a rough search, such as the one before a rule is checked
ROUGH_ITERATIONS = 15  # the most that a rough search may take
FEW_ITERATIONS = 4  # a close search that takes no more has stayed near where its rule was checked
THIN = 2.0  # a cluster's information per effect below which Laplace is poor: 2 events, or 8 rows at p = ½

# A check that is called after each search. It returns True to give up the fit, as for separated data.
StopCheck = Callable[[Integrator, Ascent], bool]


@dataclass(frozen=True)
class Record:
    """What the optimiser did."""

    converged: bool
    iterations: int
    evaluations: int  # of the likelihood
    step: float  # the Newton step that remained, in standard errors
    nodes: int  # for each random effect; 1 is Laplace's approximation, and 0 that no integral was needed
    quadrature_error: float  # see `disagreement`; NaN where Laplace's approximation had nothing to check it


@dataclass(frozen=True)
class Optimum:
    """The maximum of the ML or REML criterion for one `Problem`.

    REML has three forms. `reml`, the *leading form*, maximises ℓ − ½ log det D, where D is the information of
    the coefficients (`reml.py`). `reml-exact` and `reml-joint` start from its optimum (`reml_integrated.py`).
    """

    likelihood: Integrator
    point: Point  # ℓ and its derivatives at the estimates
    adjustment: RemlAdjustment | None  # the model of −½ log det D for `reml`; None for other methods
    criterion: float  # the value maximised, less `problem.constant`
    record: Record
    information: np.ndarray | None = None  # on θ, from the criterion of `reml-exact` or `reml-joint`

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.parameters

    @property
    def is_restricted(self) -> bool:
        """Whether the criterion is any form of REML."""
        return self.adjustment is not None or self.information is not None

    @property
    def is_unbounded(self) -> bool:
        """Whether any parameter reached its upper bound, as when a variance runs away.

        A lower bound counts too if it is minus the upper one, as for an entry of a Cholesky factor, where a
        large negative value also means a large variance.
        """
        box = self.parameters.box
        bounds = zip(self.point.theta.tolist(), box.lower, box.upper, strict=True)
        return any(value >= upper or value <= lower == -upper for value, lower, upper in bounds)

    @property
    def is_settled(self) -> bool:
        """Whether the search converged, and to finite variances."""
        return self.record.converged and not self.is_unbounded

    @property
    def is_laplace(self) -> bool:
        """Whether the likelihood is Laplace's approximation, and not exact."""
        return self.record.nodes == 1 and not self.parameters.family.is_linear

    def thin_terms(self) -> list[str]:
        """The names of the terms whose median cluster has too few events for Laplace's approximation.

        The approximation treats each effect's likelihood as normal, which is poor with few events. Terms of
        zero variance are left out, and the list is empty unless a discrete family was fitted by Laplace.
        """
        if not (self.is_laplace and self.parameters.family.is_discrete):
            return []
        weights = self.likelihood.linearised(self.point.theta)[0].weights
        roots = self.parameters.roots(self.point.theta)
        names = []
        for term, root in zip(self.problem.layout.terms, roots, strict=True):
            if root.any() and np.median(term.indicators() @ weights) < THIN * len(term.effects):
                names.append(term.name)
        return names

    def adjustment_for(self, likelihood: Integrator) -> RemlAdjustment | None:
        """A REML adjustment for another integrator, which starts from this optimum's; or None for ML."""
        return adjustment_for(likelihood, self.adjustment) if self.is_restricted else None

    def theta_of(self, smaller: "Optimum") -> np.ndarray:
        """The estimates of the fit `smaller`, as a θ in this optimum's coordinates.

        A variance or an overdispersion that `smaller` lacks is set as near zero as its bounds allow.
        """
        target = self.parameters
        source = smaller.parameters
        estimates = smaller.point.theta
        count = target.coefficients
        theta = np.zeros(self.point.theta.size)
        theta[:count] = np.linalg.solve(self.problem.basis, smaller.problem.basis @ estimates[:count])
        if target.overdispersion and source.overdispersion:
            theta[count] = target.overdispersion.coordinate(source.overdispersion.value(estimates[count]))
        elif source.has_dispersion:
            theta[count] = estimates[count]
        for position, root in zip(smaller.problem.positions, source.roots(estimates), strict=True):
            if variance := target.of_term.get(position):
                theta[variance.index] = variance.coordinate(root.item() ** 2)
            else:
                factor = target.factors[position]
                theta[factor.indices] = factor.entries(root)
        return np.clip(theta, target.box.lower, target.box.upper)


def closeness_for(units: int) -> float:
    """The search's tolerance in standard errors, for this number of innermost clusters.

    Standard errors shrink as 1/√units, so a tolerance that grows as √units keeps about the same number of
    correct digits in the estimates.
    """
    return TOLERANCE * max(1.0, math.sqrt(units) / 2)


def disagreement(coarse: Point, fine: Point, parameters: Parameters) -> float:
    """How much two rules differ, from ℓ by each at the same θ.

    It is the largest of: how far the estimates would move in standard errors, the relative change in their
    variances, and a tenth of the change in the log-likelihood. Parameters on a bound are left out.
    """
    gradient_change = fine.gradient - coarse.gradient
    hessian_change = fine.hessian - coarse.hessian
    information = -fine.hessian
    bounds = zip(fine.theta.tolist(), parameters.box.lower, parameters.box.upper, strict=True)
    is_free = [lower < value < upper for value, lower, upper in bounds]
    if not all(is_free):
        gradient_change = gradient_change[is_free]
        hessian_change = hessian_change[is_free][:, is_free]
        information = information[is_free][:, is_free]
    solved = solve(information, np.concatenate([gradient_change[None], hessian_change]).T)[0]
    move = solved[:, 0]
    relative_change = solved[:, 1:]
    squares = (
        abs(gradient_change.dot(move)),
        abs((relative_change * relative_change.T).sum()),
        (VALUE_WEIGHT * (fine.value - coarse.value)) ** 2,
    )
    return math.sqrt(max(squares)) if math.isfinite(fine.value + coarse.value) else math.inf


def optimise(
    problem: Problem,
    is_restricted: bool,
    should_stop: StopCheck,
    previous: Optimum | None = None,
    nodes: int | None = None,
) -> Optimum:
    """The optimum by REML if `is_restricted`, or else by ML, with a rule that is accurate enough.

    `previous` is a fit of the same problem, whose estimates and integrator are the start. Without one,
    `nodes=1` chooses Laplace's approximation for terms that are not nested intercepts. No other value of
    `nodes` has any effect here: call `with_nodes` on the result to fit with that many.
    """
    if previous:
        likelihood = previous.likelihood.fork()
        quadrature_error = previous.record.quadrature_error
        point = previous.point
        if previous.parameters.factors:
            point = likelihood(previous.parameters.away_from_zero(point.theta))
    else:
        parameters = _starting_parameters(problem)
        likelihood = integrator_for(problem, parameters, nodes)
        point = likelihood(parameters.start)
        is_laplace = likelihood.nodes == 1 and not parameters.family.is_linear
        quadrature_error = math.nan if is_laplace else 0.0
    adjustment = None
    if is_restricted:
        adjustment = adjustment_for(likelihood, previous.adjustment if previous else None)
    optimum, was_stopped = _maximise_and_refine(likelihood, point, quadrature_error, adjustment, should_stop)
    if not optimum.parameters.factors or optimum.record.converged or optimum.is_unbounded or was_stopped:
        return optimum

    # The search may have wandered far from where its coordinates suit. Try once more, in new ones.
    parameters = restarted(problem, optimum.parameters, optimum.point.theta)
    likelihood = integrator_for(problem, parameters, nodes)
    adjustment = adjustment_for(likelihood) if is_restricted else None
    point = likelihood(parameters.start)
    optimum, _ = _maximise_and_refine(likelihood, point, quadrature_error, adjustment, should_stop)
    return optimum


def _starting_parameters(problem: Problem) -> Parameters:
    """The coordinates and their start: from sums over clusters if the model allows, which is quicker."""
    design = problem.design
    if design.random and problem.is_nested and problem.weights is None and not design.family.limit:
        return choose_parameters(problem)
    return working_parameters(problem)


def _maximise_and_refine(
    likelihood: Integrator,
    point: Point,
    quadrature_error: float,
    adjustment: RemlAdjustment | None,
    should_stop: StopCheck,
) -> tuple[Optimum, bool]:
    """The optimum by the first rule that suffices, and whether `should_stop` ended the search.

    It searches roughly, checks the rule against the next, and searches closely once that check is passed.
    The `quadrature_error` that is given is recorded only if no such check is made.
    """
    problem = likelihood.problem
    box = likelihood.parameters.box
    is_grid = not problem.is_nested and likelihood.points > likelihood.nodes
    rule_tolerance = GRID_TOLERANCE if is_grid else QUADRATURE_TOLERANCE
    rule_tolerance = max(rule_tolerance, ROUGHNESS_MARGIN * likelihood.roughness)
    closeness = closeness_for(len(problem.means))
    if likelihood.parameters.factors:
        closeness = max(closeness, CLOSENESS)

    iterations = evaluations = 0
    rule_suffices = checked_near_optimum = False
    while True:
        finer_nodes = likelihood.finer_nodes
        if rule_suffices or finer_nodes is None:
            ascent = climb(likelihood, point, box, adjustment, closeness)
        else:
            ascent = maximise(likelihood, point, box, adjustment, ROUGH, ROUGH_ITERATIONS)
        iterations += ascent.iterations
        was_stopped = should_stop(likelihood, ascent)
        check_still_holds = checked_near_optimum and ascent.iterations <= FEW_ITERATIONS
        if was_stopped or finer_nodes is None or check_still_holds:
            break

        finer = likelihood.with_rule(finer_nodes)
        finer_point = finer(ascent.point.theta)
        quadrature_error = disagreement(ascent.point, finer_point, likelihood.parameters)
        if quadrature_error > rule_tolerance:  # go on with the finer rule
            evaluations += likelihood.evaluations
            likelihood = finer
            point = finer_point
            if adjustment:
                adjustment = adjustment_for(finer, adjustment)
            rule_suffices = checked_near_optimum = False
            continue
        evaluations += finer.evaluations
        if rule_suffices:
            break
        point = ascent.point
        rule_suffices = True
        checked_near_optimum = ascent.converged

    evaluations += likelihood.evaluations
    nodes = likelihood.nodes
    record = Record(ascent.converged, iterations, evaluations, ascent.step.size, nodes, quadrature_error)
    value = criterion(likelihood, ascent.point, is_restricted=adjustment is not None)
    return Optimum(likelihood, ascent.point, adjustment, value, record), was_stopped


def with_nodes(accurate: Optimum, nodes: int) -> Optimum:
    """The optimum with this many nodes, or `accurate` unchanged if that has at most one node.

    After a refit, the quadrature error is the larger of `accurate`'s own and the two rules' `disagreement`.
    No refit is made if fewer nodes give the same ℓ.
    """
    if accurate.likelihood.nodes <= 1:
        return accurate
    parameters = accurate.parameters
    theta = accurate.point.theta
    likelihood = accurate.likelihood.with_rule(nodes, mode_tolerance=1e-12)
    point = likelihood(theta)
    if nodes < accurate.likelihood.nodes:
        is_exact = abs(point.value - accurate.point.value) < 1e-9 + 10 * parameters.box.noise
        if is_exact:  # as for the Gaussian
            return replace(accurate, record=replace(accurate.record, nodes=nodes))
        likelihood = CoarseRule(accurate.likelihood, accurate.point, nodes)
        point = likelihood(theta)
    adjustment = accurate.adjustment_for(likelihood)
    ascent = climb(likelihood, point, parameters.box, adjustment, CLOSENESS)
    record = Record(
        converged=ascent.converged,
        iterations=accurate.record.iterations + ascent.iterations,
        evaluations=accurate.record.evaluations + likelihood.evaluations,
        step=ascent.step.size,
        nodes=nodes,
        quadrature_error=max(
            disagreement(point, accurate.point, parameters), accurate.record.quadrature_error
        ),
    )
    value = criterion(likelihood, ascent.point, is_restricted=adjustment is not None)
    return Optimum(likelihood, ascent.point, adjustment, value, record)
