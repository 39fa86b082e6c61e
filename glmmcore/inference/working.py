"""The linear mixed model that stands in for a fit: each unit gives one value, as precise as its likelihood.

With V its covariance and P = V⁻¹ − V⁻¹X D⁻¹X'V⁻¹, it gives Satterthwaite's degrees of freedom from the
expected REML information ½‖Z_k'PZ_l‖². Unlike the observed information, that holds at σ² = 0, and does
not mistake the growth of a logistic coefficient with σ for doubt about its error.
"""

import numpy as np

from glmmcore.inference.covariance import inverse
from glmmcore.model.optimum import Optimum


class WorkingModel:
    def __init__(self, full: Optimum) -> None:
        problem, variances = full.problem, full.parameters.variances(full.point.theta)
        means, rows = problem.means, problem.response.size
        self.weights = [
            np.maximum(-slopes[1], 1e-12 / shift)
            for slopes, shift in zip(full.likelihood.slopes, full.parameters.shifts[::-1], strict=True)
        ]
        weight = self.weights[-1]  # of a unit, given its outer cluster's effect

        # For each level, outer first: the diagonal of Z'V⁻¹Z, and Z'V⁻¹X.
        diagonals, loads = [weight], [means * weight[:, None]]
        if len(variances) == 2:
            starts, sizes = problem.unit_starts[:-1], np.diff(problem.unit_starts)
            total = np.add.reduceat(weight, starts)
            shrink = 1 / (1 + total * variances[0])
            outer = np.add.reduceat(loads[0], starts) * shrink[:, None]
            shared = np.repeat(variances[0] * shrink, sizes)  # V⁻¹ = diag(w) − shared · ww' in each cluster
            diagonals = [total * shrink, weight * (1 - shared * weight)]
            loads = [outer, loads[0] - variances[0] * weight[:, None] * np.repeat(outer, sizes, axis=0)]
        information = means.T.dot(loads[-1])
        if between := problem.between - means.shape[1]:
            row_weight = (weight / (full.likelihood.spreads[-1] / variances[-1])).sum() / rows
            information[between:, between:] += row_weight * problem.within_products
        self.covariance = inverse(information)
        solved = [load.dot(self.covariance) for load in loads]
        # The diagonal of Z'PZ: what each cluster says about its effect, once β has taken its share.
        self.residual_weights = [
            np.maximum(diagonal - (part * load).sum(axis=1), 1e-9 * diagonal)
            for diagonal, part, load in zip(diagonals, solved, loads, strict=True)
        ]

        # ‖Z_k'V⁻¹Z_l − loads_k D⁻¹ loads_l'‖², term by term.
        grams = [load.T.dot(part) for load, part in zip(loads, solved, strict=True)]
        scales = np.empty((len(loads) + full.parameters.has_dispersion,) * 2)
        scales[0, 0] = (
            diagonals[0].dot(2 * self.residual_weights[0] - diagonals[0]) + (grams[0] * grams[0].T).sum()
        )
        if len(variances) == 2:
            squares = np.add.reduceat(weight**2, starts)
            pulled, pulled_solved = (
                np.add.reduceat(each[1] * weight[:, None], starts) for each in (loads, solved)
            )
            mixed = shrink**2 @ squares - 2 * shrink @ (solved[0] * pulled).sum(axis=1)
            scales[0, 1] = scales[1, 0] = mixed + (grams[0] * grams[1].T).sum()
            link = variances[0] * shrink
            own = squares.sum() - 2 * shared @ weight**3 + link**2 @ squares**2
            cross = weight @ (solved[1] * loads[1]).sum(axis=1) - link @ (pulled * pulled_solved).sum(axis=1)
            scales[1, 1] = own - 2 * cross + (grams[1] * grams[1].T).sum()
        changes = [part.T.dot(part) for part in solved]  # of D⁻¹ with each variance
        if full.parameters.has_dispersion:  # φ enters as a factor on the whole of V
            scales[-1] = scales[:, -1] = [
                *(each.sum() for each in self.residual_weights),
                rows - means.shape[1],
            ]
            changes.append(self.covariance)
        self.changes, self.scale_covariance = np.array(changes), inverse(scales / 2)

    def _df(self, slopes: np.ndarray) -> np.ndarray:
        """2/Var(log of the estimated variance), from that logarithm's slope in each scale parameter."""
        doubt = (self.scale_covariance.dot(slopes) * slopes).sum(axis=0)
        return np.where(doubt > 2e-6, np.maximum(2 / np.maximum(doubt, 2e-6), 1.0), np.inf)

    def df(self, lines: np.ndarray) -> np.ndarray:
        """For each combination of γ."""
        variances = np.maximum((lines.dot(self.covariance) * lines).sum(axis=1), 1e-300)
        return self._df((lines @ self.changes * lines).sum(axis=2) / variances)

    def joint_df(self, lines: np.ndarray) -> float:
        """For all of them at once, whatever basis they are written in."""
        precision = inverse(lines @ self.covariance @ lines.T)
        return float(self._df((lines @ self.changes @ lines.T * precision).sum(axis=(1, 2)) / len(lines)))
