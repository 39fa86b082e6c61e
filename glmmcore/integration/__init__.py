"""The marginal likelihood and its derivatives, behind one protocol: `Integrator`."""

from glmmcore.integration.compiled import CompiledIntercepts, sweep_for
from glmmcore.integration.compiled_grid import CompiledQuadrature, grid_sweep_for
from glmmcore.integration.glm import NoRandomEffects
from glmmcore.integration.integrator import Integrator
from glmmcore.integration.laplace import Laplace
from glmmcore.integration.parameters import Parameters
from glmmcore.integration.plain import PlainIntercepts
from glmmcore.integration.problem import Problem
from glmmcore.integration.quadrature import VectorQuadrature


def integrator_for(problem: Problem, parameters: Parameters, nodes: int | None = None) -> Integrator:
    """The integrator that suits a model.

    `nodes` is what the user asked for. It matters only if it is 1, which chooses Laplace's approximation for
    terms that are not nested intercepts. Quadrature always starts with `parameters.first_nodes` nodes.
    """
    if not problem.terms:
        return NoRandomEffects(problem, parameters, 0)
    if problem.is_nested:
        nested_class = CompiledIntercepts if sweep_for(problem) else PlainIntercepts
        return nested_class(problem, parameters, parameters.first_nodes)
    if nodes == 1 or problem.design.family.is_linear or not problem.has_quadrature:
        return Laplace(problem, parameters)
    grid_class = CompiledQuadrature if grid_sweep_for(problem) else VectorQuadrature
    return grid_class(problem, parameters, parameters.first_nodes)
