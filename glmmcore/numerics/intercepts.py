"""H = Σ⁻¹ + Z'WZ for random intercepts of any structure, factorised for many outcomes at once.

Z has the indicators of the clusters, Σ the variances of their effects, and W the rows' weights. H is the
precision of the effects given the data, and V = W⁻¹ + ZΣZ' is the covariance of the rows.

A *row term* is an observation-level random effect: it has a cluster for each row, as samples often do, and
only adds its variance to 1/W. If it is the last of three or more terms it is taken out here. The other terms,
which are called *shared*, go through `elimination.py`. No formula divides by a variance, so any may be zero.
Every array has the outcomes on its first axis. `bordered.py` does this work for one outcome, with any terms.
"""

import functools
from collections.abc import Sequence

import numpy as np

from glmmcore.numerics.elimination import NumericFactorisation, SymbolicFactorisation


class Intercepts:
    """The indicator matrix Z, which the outcomes share. Effects are numbered term by term."""

    def __init__(self, codes: Sequence[np.ndarray]) -> None:
        """`codes` has each term's cluster for every row, with the finest term last. No cluster is empty."""
        rows = codes[-1].size
        self.has_row_term = len(codes) > 2 and np.array_equal(codes[-1], np.arange(rows))
        self.shared = SymbolicFactorisation(codes[:-1] if self.has_row_term else codes)
        self.terms = list(self.shared.terms)  # each term's slice of the effects
        self.indices = self.shared.indices  # term × row: the row's effect
        if self.has_row_term:
            self.terms.append(slice(self.shared.size, self.shared.size + rows))
            self.indices = np.vstack([self.indices, np.arange(rows) + self.shared.size])
        self.sizes = np.array([term.stop - term.start for term in self.terms])

    def multiply(self, effects: np.ndarray) -> np.ndarray:
        """Z · effects, along their last axis: the sum of each row's effects."""
        total = self.shared.multiply(effects)
        return total + effects[..., self.terms[-1]] if self.has_row_term else total

    def multiply_transposed(self, values: np.ndarray) -> np.ndarray:
        """Z' · values, along their last axis: the sum of each cluster's values."""
        sums = self.shared.multiply_transposed(values)
        return np.concatenate([sums, values], axis=-1) if self.has_row_term else sums

    def term_sums(self, of_effects: np.ndarray) -> np.ndarray:
        """The sums over each term's effects: outcome × term, from outcome × effect."""
        return np.add.reduceat(of_effects, [term.start for term in self.terms], axis=1)


class InterceptModel:
    """The linear model with V = W⁻¹ + ZΣZ', from weights (outcome × row) and variances (outcome × term)."""

    def __init__(self, intercepts: Intercepts, weights: np.ndarray, variances: np.ndarray) -> None:
        self.intercepts = intercepts
        self.weights = weights
        self.variances = variances
        self._row_term_variance = variances[:, -1:] * intercepts.has_row_term
        self._shrinkage = 1 / (1 + self._row_term_variance * weights)
        self._shrunk_weights = weights * self._shrinkage  # of the rows, as the shared terms see them
        shared_variances = variances[:, : len(intercepts.shared.terms)]
        self._shared = NumericFactorisation(intercepts.shared, self._shrunk_weights, shared_variances)

    @property
    def log_determinant(self) -> np.ndarray:
        """log det(ΣH) for each outcome, which is also log det(WV)."""
        return self._shared.log_determinant - np.log(self._shrinkage).sum(axis=1)

    def effects_of(self, values: np.ndarray) -> np.ndarray:
        """H⁻¹Z' · values, for values that are outcome × any number × row.

        These are the predicted effects (BLUPs) if the values are W times a response.
        """
        values = self._shrinkage[:, None] * values
        effects = self._shared.effects_of(values)
        if not self.intercepts.has_row_term:
            return effects
        values -= self._shrunk_weights[:, None] * self.intercepts.shared.multiply(effects)
        return np.concatenate([effects, self._row_term_variance[..., None] * values], axis=-1)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """W⁻¹V⁻¹ · values (outcome × any number × row): the values less Z times their predicted effects."""
        effects = self._shared.effects_of(self._shrunk_weights[:, None] * values)
        return self._shrinkage[:, None] * (values - self.intercepts.shared.multiply(effects))

    @functools.cached_property
    def _shared_variances(self) -> np.ndarray:
        """The conditional variance of what the shared terms add to each row, as outcome × row."""
        return self._shared.row_variances

    @property
    def effect_variances(self) -> np.ndarray:
        """The effects' conditional variances (outcome × effect), which are the diagonal of H⁻¹."""
        if not self.intercepts.has_row_term:
            return self._shared.effect_variances
        inherited = (self._row_term_variance * self._shrunk_weights) ** 2 * self._shared_variances
        of_row_term = self._row_term_variance * self._shrinkage + inherited
        return np.hstack([self._shared.effect_variances, of_row_term])

    @property
    def row_variances(self) -> np.ndarray:
        """The diagonal of ZH⁻¹Z' (outcome × row), which is the log determinant's gradient in the weights."""
        return self._shrinkage * (self._row_term_variance + self._shrinkage * self._shared_variances)

    @property
    def variance_gradient(self) -> np.ndarray:
        """The log determinant's gradient in the variances (outcome × term): the trace of each Z'V⁻¹Z."""
        if not self.intercepts.has_row_term:
            return self._shared.variance_gradient
        of_row_term = np.vecdot(self._shrunk_weights, 1 - self._shrunk_weights * self._shared_variances)
        return np.column_stack([self._shared.variance_gradient, of_row_term])

    def second_derivatives(self, weight_rates: np.ndarray, variance_rates: np.ndarray) -> np.ndarray:
        """The log determinant's Hessian along some straight directions, as outcome × direction × direction.

        Along them the weights and the variances change at these rates (outcome × direction × row, or × term).
        """
        if not self.intercepts.has_row_term:
            return self._shared.second_derivatives(weight_rates, variance_rates)
        variance = self._row_term_variance[..., None]
        variance_rate = variance_rates[..., -1:]
        weights = self._shrunk_weights[:, None]
        shrinkage = self._shrinkage[:, None]
        shared = self._shared_variances[:, None]
        shrunk_weight_rates = shrinkage**2 * weight_rates - weights**2 * variance_rate

        # A row of weight w adds log(1 + σ²w), for the row term's variance σ². It passes on the weight
        # w/(1 + σ²w), in which the rest of the log determinant has the derivative `shared`.
        in_weights = variance * shrinkage**2 * (variance / 2 + shrinkage * shared)
        in_both = shrinkage**2 * (1 - 2 * weights * shared)
        in_variance = np.vecdot(weights**2, 0.5 - weights * shared)[..., None]
        half = variance_rate * (in_both @ weight_rates.mT - in_variance * variance_rate.mT)
        half -= (in_weights * weight_rates) @ weight_rates.mT
        of_shared_terms = self._shared.second_derivatives(shrunk_weight_rates, variance_rates[..., :-1])
        return half + half.mT + of_shared_terms
