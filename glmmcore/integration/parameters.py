"""The optimiser's coordinates θ = (γ, any dispersion, then each random term's slice, outermost first).

One or two nested intercepts each have ρ = log(1 + σ²/c), with c the sampling variance of a typical cluster's
intercept. The likelihood is nearly quadratic in ρ, REML's adjustment is nearly linear in it, and σ² = 0 is a
finite step away. A dispersion that can be 0 has such a coordinate too, and any other its logarithm.

Other terms have the entries of a triangular L. The likelihood is even in each of its columns, so a variance
of 0 or a correlation of ±1 is an ordinary maximum, at which a column is zero.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from glmmcore.families import Family
from glmmcore.numerics.linalg import r_factor
from glmmcore.numerics.newton import Box


@dataclass(frozen=True)
class Variance:
    """A random term's slice of θ."""

    index: int
    sampling: float  # c

    def value(self, rho: float) -> float:
        return self.sampling * math.expm1(rho)

    def coordinate(self, variance: float) -> float:
        return math.log1p(variance / self.sampling)

    def derivative(self, rho: float) -> float:
        """dσ²/dρ"""
        return self.sampling * math.exp(rho)


@dataclass(frozen=True)
class Cholesky:
    """A term's covariance is ΛΛ', with Λ = basis · L.

    In that basis a typical cluster's estimated effects have about unit covariance, and the most variable come
    first. So L is near 1 in size, and its small columns are the last, whatever the covariates' units.
    """

    first: int  # in θ
    basis: np.ndarray
    sampling: np.ndarray  # the part of each unit variance that is sampling error
    blocks: list[np.ndarray]  # the effects that are correlated with one another
    rows: np.ndarray  # of L's free entries
    columns: np.ndarray

    @property
    def indices(self) -> np.ndarray:
        return self.first + np.arange(self.rows.size)

    def root(self, theta: np.ndarray) -> np.ndarray:
        """L"""
        root = np.zeros(self.basis.shape)
        root[self.rows, self.columns] = theta[self.first : self.first + self.rows.size]
        return root

    def entries(self, root: np.ndarray) -> np.ndarray:
        """Of the L that gives the covariance of this Λ. None on its diagonal is negative."""
        whitened, lower = np.linalg.solve(self.basis, root), np.zeros(self.basis.shape)
        for block in self.blocks:
            lower[np.ix_(block, block)] = r_factor(whitened[block].T).T
        return np.where(lower.diagonal() < 0, -lower, lower)[self.rows, self.columns]

    def least_share(self, theta: np.ndarray) -> float:
        """The smallest ratio, in any direction, of the effects' variance to their sampling variance."""
        return np.linalg.svd(self.root(theta).T / np.sqrt(self.sampling), compute_uv=False)[-1] ** 2

    def floored_root(self, theta: np.ndarray, share: float) -> np.ndarray:
        """With this share of the sampling variance added, so that it has full rank."""
        return r_factor(np.vstack([self.root(theta).T, np.diag(np.sqrt(share * self.sampling))])).T


@dataclass(frozen=True)
class Parameters:
    coefficients: int
    family: Family
    of_term: dict[int, Variance]  # for nested intercepts, by the term's position in the design
    start: np.ndarray
    box: Box
    first_nodes: int
    factors: dict[int, Cholesky] = field(default_factory=dict)  # for any other terms, likewise
    excess: Variance | None = None  # of a dispersion that can be 0

    @property
    def has_dispersion(self) -> bool:
        return self.family.has_dispersion

    @property
    def first_variance(self) -> int:
        return self.coefficients + self.has_dispersion

    def dispersion(self, theta: np.ndarray) -> float:
        return self.dispersion_at(theta[self.coefficients])[0] if self.has_dispersion else 1.0

    def dispersion_at(self, coordinate: float) -> tuple[float, float]:
        """With its derivative."""
        if not self.excess:
            return math.exp(coordinate), math.exp(coordinate)
        value, derivative = self.family.dispersion_from(max(self.excess.value(coordinate), 0.0))
        return value, derivative * self.excess.derivative(coordinate)

    def variances(self, theta: np.ndarray) -> np.ndarray:
        return np.array([each.value(theta[each.index]) for each in self.of_term.values()])

    def roots(self, theta: np.ndarray) -> list[np.ndarray]:
        """Each term's Λ."""
        nested = [np.array([[math.sqrt(variance)]]) for variance in self.variances(theta).tolist()]
        return nested + [factor.basis @ factor.root(theta) for factor in self.factors.values()]

    def sampling(self, position: int) -> np.ndarray:
        """The covariance of a typical cluster's estimated effects about its true ones."""
        if position in self.of_term:
            return np.array([[self.of_term[position].sampling]])
        return self.factors[position].basis * self.factors[position].sampling @ self.factors[position].basis.T

    def in_zero_columns(self, theta: np.ndarray) -> np.ndarray:
        """For each parameter, whether it is in a column of an L that is exactly zero."""
        found = np.zeros(theta.size, dtype=bool)
        for factor in self.factors.values():
            found[factor.indices] = ~factor.root(theta)[:, factor.columns].any(axis=0)
        return found

    def unstuck(self, theta: np.ndarray) -> np.ndarray:
        """With no column of an L at zero, which Newton's method could never leave."""
        theta = theta.copy()
        for factor in self.factors.values():
            diagonal, least = factor.indices[factor.rows == factor.columns], 0.3 * np.sqrt(factor.sampling)
            theta[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), least), theta[diagonal])
        return theta
