"""The likelihood where every variance is zero, so that there is nothing to integrate."""

import numpy as np

from glmmcore.integration.intercepts import Intercepts


class NoIntercepts(Intercepts):
    @np.errstate(all="ignore")  # an overflow makes the value infinite
    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        problem, count = self.problem, self.parameters.coefficients
        eta, dispersion = problem.predictor(theta[:count]), self.parameters.dispersion(theta)
        density = problem.log_density(eta, dispersion)
        gradient, hessian = np.empty(theta.size), np.empty((theta.size, theta.size))
        gradient[:count] = problem.column_sums(density.score)
        hessian[:count, :count] = -problem.joint_information(density.weight, np.zeros(0))
        if self.parameters.has_dispersion:
            gradient[count], hessian[count, count] = (
                density.dispersion_score.sum(),
                -density.dispersion_weight.sum(),
            )
            hessian[count, :count] = hessian[:count, count] = -problem.column_sums(density.mixed_weight)
        return float(density.value.sum() + 0 * hessian.sum()), gradient, hessian

    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("a model with no random term has no clusters")

    def with_rule(self, nodes: int, mode_tolerance: float = 1e-6) -> Intercepts:
        return NoIntercepts(self.problem, self.parameters, 0)
