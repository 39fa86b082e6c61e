"""The marginal likelihood and its derivatives, behind one protocol: `Integrator`."""

from glmmcore.integration.compiled import CompiledIntercepts, sweep_for
from glmmcore.integration.compiled_grid import CompiledQuadrature, grid_sweep_for
from glmmcore.integration.glm import NoIntercepts
from glmmcore.integration.integrator import Integrator
from glmmcore.integration.laplace import Laplace
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.plain import PlainIntercepts
from glmmcore.integration.problem import Problem
from glmmcore.integration.quadrature import VectorQuadrature


def integrator_for(problem: Problem, parameters: Parameters, nodes: int | None = None) -> Integrator:
    """The one place that chooses how a model is integrated. `nodes` is what the user asked for."""
    if not problem.terms:
        return NoIntercepts(problem, parameters, 0)
    if problem.is_nested:
        kind = CompiledIntercepts if sweep_for(problem) else PlainIntercepts
        return kind(problem, parameters, parameters.first_nodes)
    if nodes == 1 or problem.design.family.is_linear or not problem.has_quadrature:
        return Laplace(problem, parameters)
    grid = CompiledQuadrature if grid_sweep_for(problem) else VectorQuadrature
    return grid(problem, parameters, parameters.first_nodes)
