"""The optimiser's coordinates θ: the coefficients γ, any dispersion, then each random term, outermost first.

One or two nested intercepts each have ρ = log(1 + σ²/c), where σ² is the term's variance and c the sampling
variance of a typical cluster's intercept. The likelihood is nearly quadratic in ρ, REML's adjustment is
nearly linear in it, and σ² = 0 is a finite step away. A dispersion that can be 0 has such a coordinate too,
and any other its logarithm.

Other terms have the entries of a triangular L, which is a Cholesky factor of their covariance. The likelihood
is even in each of its columns, so a variance of 0 or a correlation of ±1 is an ordinary maximum, at which a
column is zero.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from glmmcore.families import Family
from glmmcore.numerics.linalg import r_factor
from glmmcore.numerics.newton import Box

# How far from zero a search starts a diagonal entry of L, in sampling standard deviations; a rule of thumb.
LEAST_START = 0.3


@dataclass(frozen=True)
class Variance:
    """The coordinate ρ of one variance σ², or of a dispersion that can be 0."""

    index: int  # in θ
    sampling_variance: float  # c in ρ = log(1 + σ²/c)

    def value(self, rho: float) -> float:
        """The variance σ² at this ρ."""
        return self.sampling_variance * math.expm1(rho)

    def coordinate(self, variance: float) -> float:
        """The ρ of this variance."""
        return math.log1p(variance / self.sampling_variance)

    def derivative(self, rho: float) -> float:
        """The derivative dσ²/dρ."""
        return self.sampling_variance * math.exp(rho)


@dataclass(frozen=True)
class Cholesky:
    """The coordinates of one term's covariance matrix, which is ΛΛ' with Λ = basis · L.

    The basis is chosen so that LL' + C is about the identity, where C is the sampling covariance of a typical
    cluster's estimated effects in that basis. The axes with the most variance come first. So L is near 1 in
    size, and its small columns are the last, whatever the covariates' scales.
    """

    first: int  # the index in θ of L's first entry
    basis: np.ndarray  # effect × effect
    sampling_shares: np.ndarray  # C's diagonal: c/(σ² + c) for an axis of variance σ² and sampling variance c
    blocks: list[np.ndarray]  # the sets of effects that are correlated with one another
    rows: np.ndarray  # of L's free entries
    columns: np.ndarray  # likewise

    @property
    def indices(self) -> np.ndarray:
        """Where L's free entries are in θ."""
        return self.first + np.arange(self.rows.size)

    def root(self, theta: np.ndarray) -> np.ndarray:
        """The lower triangular matrix L."""
        root = np.zeros(self.basis.shape)
        root[self.rows, self.columns] = theta[self.first : self.first + self.rows.size]
        return root

    def entries(self, root: np.ndarray) -> np.ndarray:
        """The free entries of the L that gives the covariance root · root'. No diagonal one is negative."""
        in_basis = np.linalg.solve(self.basis, root)
        lower = np.zeros(self.basis.shape)
        for block in self.blocks:
            lower[np.ix_(block, block)] = r_factor(in_basis[block].T).T
        return np.where(lower.diagonal() < 0, -lower, lower)[self.rows, self.columns]

    def least_share(self, theta: np.ndarray) -> float:
        """The smallest ratio, in any direction, of the effects' variance to their sampling variance."""
        return np.linalg.svd(self.root(theta).T / np.sqrt(self.sampling_shares), compute_uv=False)[-1] ** 2

    def floored_root(self, theta: np.ndarray, share: float) -> np.ndarray:
        """The L of the covariance plus this share of the sampling variance, so that it has full rank."""
        return r_factor(np.vstack([self.root(theta).T, np.diag(np.sqrt(share * self.sampling_shares))])).T


@dataclass(frozen=True)
class Parameters:
    """What each coordinate of θ means for one problem, where a search starts, and its bounds."""

    coefficients: int  # how many there are
    family: Family
    of_term: dict[int, Variance]  # for nested intercepts, by the term's position in the design
    start: np.ndarray
    box: Box
    first_nodes: int  # the number of quadrature nodes to try first
    factors: dict[int, Cholesky] = field(default_factory=dict)  # for any other terms, by position
    overdispersion: Variance | None = None  # the negative binomial's or beta-binomial's dispersion

    @property
    def has_dispersion(self) -> bool:
        return self.family.has_dispersion

    @property
    def first_variance(self) -> int:
        """The index in θ of the random terms' first coordinate."""
        return self.coefficients + self.has_dispersion

    def dispersion(self, theta: np.ndarray) -> float:
        return self.dispersion_at(theta[self.coefficients])[0] if self.has_dispersion else 1.0

    def dispersion_at(self, coordinate: float) -> tuple[float, float]:
        """The dispersion at this value of its coordinate, and its derivative in the coordinate.

        A dispersion that cannot be 0, such as the Gaussian's residual variance, is exp(coordinate). An
        overdispersion can be 0, and has the coordinate of a `Variance`. For the negative binomial it is the φ
        of the variance μ + φμ². For the beta-binomial, the `Variance` gives the odds of the correlation
        between trials, and the dispersion is that correlation.
        """
        if not self.overdispersion:
            return math.exp(coordinate), math.exp(coordinate)
        value, derivative = self.family.dispersion_from(max(self.overdispersion.value(coordinate), 0.0))
        return value, derivative * self.overdispersion.derivative(coordinate)

    def variances(self, theta: np.ndarray) -> np.ndarray:
        """The variance of each nested intercept."""
        return np.array([variance.value(theta[variance.index]) for variance in self.of_term.values()])

    def roots(self, theta: np.ndarray) -> list[np.ndarray]:
        """For each term, the Λ of its covariance ΛΛ'."""
        nested = [np.array([[math.sqrt(variance)]]) for variance in self.variances(theta).tolist()]
        return nested + [factor.basis @ factor.root(theta) for factor in self.factors.values()]

    def sampling_covariance(self, position: int) -> np.ndarray:
        """The covariance of a typical cluster's estimated effects about its true ones."""
        if position in self.of_term:
            return np.array([[self.of_term[position].sampling_variance]])
        factor = self.factors[position]
        return factor.basis * factor.sampling_shares @ factor.basis.T

    def in_zero_columns(self, theta: np.ndarray) -> np.ndarray:
        """For each parameter, whether it is in a column of an L that is exactly zero."""
        is_in_zero_column = np.zeros(theta.size, dtype=bool)
        for factor in self.factors.values():
            is_in_zero_column[factor.indices] = ~factor.root(theta)[:, factor.columns].any(axis=0)
        return is_in_zero_column

    def away_from_zero(self, theta: np.ndarray) -> np.ndarray:
        """A copy of θ with no column of an L at or near zero, which Newton's method could never leave."""
        theta = theta.copy()
        for factor in self.factors.values():
            diagonal = factor.indices[factor.rows == factor.columns]
            least = LEAST_START * np.sqrt(factor.sampling_shares)
            theta[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), least), theta[diagonal])
        return theta
