"""Nested intercepts in plain numpy, from a family's density and its derivatives alone.

It takes the same integrals as the kernels (`kernels/integral.py`), far more slowly. Each cluster's
likelihood is a function of θ and of its mean μ, and is built from its members' by one recursion:

    L(μ) = ∫ Π L_member(t + (x̄_member − x̄)'γ) N(t; μ, σ²) dt,    with a row's density at the bottom.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.integration.intercepts import Intercepts
from glmmcore.numerics.hermite import gauss_hermite

CHUNK_POINTS = 2**19  # rows times nodes that are held at once
MOST_STEPS, FIRST_REACH = 200, 7.0


class _Terms(NamedTuple):
    """Cluster × each mean asked for. Derivatives are in the parameters at `indices` of θ, then in μ."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    indices: list[int]


class _Tier(NamedTuple):
    """One term's clusters within a chunk."""

    clusters: slice
    starts: np.ndarray  # the first member of each, and the end
    differences: np.ndarray  # member × column: x̄_member − x̄

    def sums(self, of_members: np.ndarray) -> np.ndarray:
        return np.add.reduceat(of_members, self.starts[:-1])

    def repeat(self, of_clusters: np.ndarray) -> np.ndarray:
        return np.repeat(of_clusters, np.diff(self.starts), axis=0)


class PlainIntercepts(Intercepts):
    def _sums(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values, gradients, hessians = self._of_clusters(theta)
        with np.errstate(all="ignore"):
            hessian = hessians.sum(axis=0)
            return float(values.sum() + 0 * hessian.sum()), gradients.sum(axis=0), hessian

    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, (_, gradients, hessians) = self.parameters.coefficients, self._of_clusters(theta)
        return gradients[:, :count], hessians[:, :count, :count]

    @np.errstate(all="ignore")  # an overflow makes the value infinite
    def _of_clusters(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problem, count = self.problem, self.parameters.coefficients
        chunk_of = problem.row_starts[problem.unit_starts[:-1]] * self.points // CHUNK_POINTS
        edges = [0, *np.flatnonzero(np.diff(chunk_of)) + 1, chunk_of.size]
        parts = []
        for chunk in itertools.starmap(slice, itertools.pairwise(edges)):
            tiers, rows, centres = self._tiers(chunk)
            terms = self._integrate(theta, tiers, rows, (centres @ theta[:count])[:, None])
            jacobian = _jacobian(terms, centres, theta.size)
            gradients = (terms.gradient @ jacobian)[:, 0]
            parts.append((terms.value[:, 0], gradients, jacobian.mT @ terms.hessian[:, 0] @ jacobian))
        values, gradients, hessians = map(np.concatenate, zip(*parts, strict=True))
        for variance in self.parameters.of_term.values():  # from σ² to ρ
            index, derivative = variance.index, variance.derivative(theta[variance.index])
            gradients[:, index] *= derivative
            hessians[:, index] *= derivative
            hessians[:, :, index] *= derivative
            hessians[:, index, index] += gradients[:, index]
        return values, gradients, hessians

    def _tiers(self, clusters: slice) -> tuple[list[_Tier], slice, np.ndarray]:
        """For a run of outermost clusters: each term's tier, their rows, and their mean columns."""
        problem, spans = self.problem, [clusters]
        member_starts = [*(term.starts for term in problem.terms[:-1]), problem.row_starts]
        for starts in member_starts:
            spans.append(slice(starts[spans[-1].start], starts[spans[-1].stop]))
        rows, centres = spans[-1], problem.means[spans[-2]]
        differences = np.pad(problem.deviations[:, rows].T, [(0, 0), (problem.between, 0)])
        tiers: list[_Tier] = []
        for span, starts in zip(spans[-2::-1], member_starts[::-1], strict=True):
            tier = _Tier(span, starts[span.start : span.stop + 1] - starts[span.start], differences)
            if tiers:  # its members are clusters
                members, centres = centres, tier.sums(centres) / np.diff(tier.starts)[:, None]
                tier = tier._replace(differences=members - tier.repeat(centres))
            tiers.insert(0, tier)
        return tiers, rows, centres

    def _integrate(self, theta: np.ndarray, tiers: list[_Tier], rows: slice, means: np.ndarray) -> _Terms:
        """log L for each cluster of the first tier, at each of its `means`."""
        if not tiers:
            return self._densities(theta, rows, means)
        tier, size, depth = tiers[0], theta.size, len(self.problem.terms) - len(tiers)
        parameter = self.parameters.of_term[self.problem.positions[depth]]
        index, precision = parameter.index, 1 / parameter.value(theta[parameter.index])
        shifts = tier.differences @ theta[: self.parameters.coefficients]

        def members(intercepts: np.ndarray) -> _Terms:
            of_members = tier.repeat(intercepts.reshape(len(means), -1)) + shifts[:, None]
            return self._integrate(theta, tiers[1:], rows, of_members)

        def derivatives(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            terms = members(means + effects)
            return tier.sums(terms.gradient[..., -1]), tier.sums(terms.hessian[..., -1, -1])

        state = self.state[depth, :, tier.clusters]
        start = np.broadcast_to(np.nan_to_num(state[0])[:, None], means.shape)
        modes, variances = _find_modes(derivatives, start, precision, self.mode_tolerance)

        nodes, log_weights = gauss_hermite(self.nodes)
        effects = modes[..., None] + np.sqrt(variances)[..., None] * nodes  # cluster × mean × node
        terms, pulls = members(means[..., None] + effects), effects * precision
        heights = (
            tier.sums(terms.value).reshape(effects.shape) + (nodes**2 - effects * pulls) / 2 + log_weights
        )
        value = special.logsumexp(heights, axis=-1)
        posterior = np.exp(heights - value[..., None])

        # The gradient is the posterior mean of the scores. The Hessian is their covariance, plus the mean
        # of the second derivatives. Nodes of no weight may have overflowed.
        jacobian = _jacobian(terms, tier.differences, size + 1)
        scores = tier.sums(terms.gradient @ jacobian).reshape(*effects.shape, size + 1)
        scores[..., index], scores[..., size] = (pulls**2 - precision) / 2, pulls
        scores[posterior == 0] = 0.0
        gradient = np.einsum("cmn,cmni->cmi", posterior, scores)
        centred = scores - gradient[:, :, None]
        hessian = (centred * posterior[..., None]).mT @ centred
        weights = tier.repeat(posterior)[..., None, None]
        curvatures = terms.hessian.reshape(weights.shape[:3] + terms.hessian.shape[2:])
        curvatures = np.where(weights > 0, weights * curvatures, 0.0).sum(axis=2)
        hessian += tier.sums(jacobian.mT[:, None] @ curvatures @ jacobian[:, None])
        hessian[..., size, size] -= precision
        hessian[..., size, index] -= precision * gradient[..., size]
        hessian[..., index, size] = hessian[..., size, index]
        hessian[..., index, index] -= precision * (precision / 2 + 2 * gradient[..., index])
        if self.nodes == 1:  # with this curvature, the outer search finds the joint mode
            hessian[..., size, size] = (variances * precision - 1) * precision
        if means.shape[1] == 1:  # the clusters that hold these are at their modes
            state[:] = modes[:, 0], variances[:, 0], *_four_derivatives(gradient[:, 0], hessian[:, 0], index)
        return _Terms(value + np.log(variances * precision) / 2, gradient, hessian, list(range(size)))

    def _densities(self, theta: np.ndarray, rows: slice, eta: np.ndarray) -> _Terms:
        problem = self.problem
        eta = eta if problem.offset is None else eta + problem.offset[rows, None]
        density = problem.log_density(eta, self.parameters.dispersion(theta), (rows, None))
        if not self.parameters.has_dispersion:
            return _Terms(density.value, density.score[..., None], -density.weight[..., None, None], [])
        gradient = np.stack([density.dispersion_score, density.score], axis=-1)
        weights = [density.dispersion_weight, density.mixed_weight, density.mixed_weight, density.weight]
        hessian = -np.stack(weights, axis=-1).reshape(*eta.shape, 2, 2)
        return _Terms(density.value, gradient, hessian, [self.parameters.coefficients])


def _jacobian(terms: _Terms, columns: np.ndarray, size: int) -> np.ndarray:
    """For each member, from its own derivatives to those in θ, when its mean moves by `columns`·γ."""
    jacobian = np.zeros((len(columns), len(terms.indices) + 1, size))
    jacobian[:, range(len(terms.indices)), terms.indices] = 1.0
    jacobian[:, -1, : columns.shape[1]] = columns
    return jacobian


def _find_modes(
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    modes: np.ndarray,
    precision: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on every integrand at once, kept inside the brackets found so far."""
    low, high = np.full(modes.shape, -np.inf), np.full(modes.shape, np.inf)
    reach = np.full(modes.shape, FIRST_REACH)
    for _ in range(MOST_STEPS):
        first, second = derivatives(modes)
        variances = 1 / (precision + np.maximum(-second, 0))
        steps = (first - modes * precision) * variances
        rounding = 1e-14 * (1 + np.abs(modes))
        is_moving = (np.abs(steps) > tolerance * np.sqrt(variances) + rounding) & (high - low > rounding)
        if not is_moving.any():
            return modes + steps, variances
        low, high = np.where(steps > 0, modes, low), np.where(steps < 0, modes, high)
        trial = modes + np.clip(steps, -reach, reach)
        reach = np.where(np.abs(steps) > reach, 2 * reach, reach)
        modes = np.where(~is_moving | ((low < trial) & (trial < high)), trial, (low + high) / 2)
    return np.full(modes.shape, np.nan), variances


def _four_derivatives(gradient: np.ndarray, hessian: np.ndarray, variance: int) -> tuple[np.ndarray, ...]:
    """Of log L in μ. The last two follow from ∂L/∂σ² = ½ ∂²L/∂μ²."""
    first, second, mixed = gradient[:, -1], hessian[:, -1, -1], hessian[:, -1, variance]
    third = 2 * (mixed - first * second)
    return (
        first,
        second,
        third,
        4 * (hessian[:, variance, variance] - first * mixed) - 2 * (second**2 + first * third),
    )
