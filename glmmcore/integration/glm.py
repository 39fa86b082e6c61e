"""The likelihood with no random terms, as when every variance is zero. There is nothing to integrate."""

import numpy as np

from glmmcore.integration.intercepts import NestedIntercepts


class NoRandomEffects(NestedIntercepts):
    """The likelihood of an ordinary GLM, as that of nested intercepts with no terms."""

    @np.errstate(all="ignore")  # an overflow makes the value infinite
    def _sum_over_clusters(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The sum of the rows' log densities, with its gradient and Hessian."""
        problem = self.problem
        count = self.parameters.coefficients
        density = problem.log_density(problem.predictor(theta[:count]), self.parameters.dispersion(theta))
        gradient = np.empty(theta.size)
        hessian = np.empty((theta.size, theta.size))
        gradient[:count] = problem.column_sums(density.score)
        hessian[:count, :count] = -problem.joint_information(density.weight, np.zeros(0))
        if self.parameters.has_dispersion:
            gradient[count] = density.dispersion_score.sum()
            hessian[count, count] = -density.dispersion_weight.sum()
            hessian[count, :count] = hessian[:count, count] = -problem.column_sums(density.mixed_weight)
        value = density.value.sum() + 0 * hessian.sum()  # NaN if the Hessian has overflowed
        return float(value), gradient, hessian

    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("a model with no random term has no clusters")

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> NestedIntercepts:
        return NoRandomEffects(self.problem, self.parameters, 0)
