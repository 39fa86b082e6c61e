"""Nested intercepts in plain numpy, from a family's density and its derivatives alone.

It takes the same integrals as the kernels (`kernels/integral.py`), far more slowly. Each cluster's likelihood
L is a function of the parameters θ and of its mean predictor μ, and is built from its members' by one
recursion, with a row's density at the bottom:

    L(μ) = ∫ Π L_member(t + (x̄_member − x̄)'γ) N(t; μ, σ²) dt

Here x̄ is the mean of the columns, γ has their coefficients, and σ² is the variance of the cluster's term.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.integration.intercepts import NestedIntercepts
from glmmcore.integration.kernels.task import MODE
from glmmcore.numerics.hermite import gauss_hermite

# Rules of thumb.
CHUNK_POINTS = 2**19  # rows times nodes that are held in memory at once
MOST_STEPS = 200  # of a search for the modes
FIRST_MAX_STEP = 7.0  # of that search; it doubles whenever it cuts a step short


class _LogLikelihoods(NamedTuple):
    """log L, as cluster × each mean asked for. Derivatives are in some of the parameters, and last in μ."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    indices: list[int]  # of those parameters in θ


class _Level(NamedTuple):
    """One term's clusters within a chunk."""

    clusters: slice
    starts: np.ndarray  # the first member of each, and the end
    differences: np.ndarray  # member × column: x̄_member − x̄

    def sums(self, of_members: np.ndarray) -> np.ndarray:
        return np.add.reduceat(of_members, self.starts[:-1])

    def repeat(self, of_clusters: np.ndarray) -> np.ndarray:
        return np.repeat(of_clusters, np.diff(self.starts), axis=0)


class PlainIntercepts(NestedIntercepts):
    """The integrator of nested intercepts that works for any family, and with weights."""

    def _sum_over_clusters(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values, gradients, hessians = self._of_clusters(theta)
        with np.errstate(all="ignore"):
            hessian = hessians.sum(axis=0)
            value = values.sum() + 0 * hessian.sum()  # NaN if the Hessian has overflowed
            return float(value), gradients.sum(axis=0), hessian

    def contributions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self.parameters.coefficients
        _, gradients, hessians = self._of_clusters(theta)
        return gradients[:, :count], hessians[:, :count, :count]

    @np.errstate(all="ignore")  # an overflow makes the value infinite
    def _of_clusters(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each outermost cluster's log-likelihood, gradient and Hessian in θ."""
        problem = self.problem
        coefficients = theta[: self.parameters.coefficients]
        chunk_of = problem.row_starts[problem.unit_starts[:-1]] * self.points // CHUNK_POINTS
        bounds = [0, *np.flatnonzero(np.diff(chunk_of)) + 1, chunk_of.size]
        of_chunks = []
        for first, end in itertools.pairwise(bounds):
            levels, rows, column_means = self._levels(slice(first, end))
            logliks = self._integrate(theta, levels, rows, (column_means @ coefficients)[:, None])
            jacobian = _jacobian(logliks, column_means, theta.size)
            gradients = (logliks.gradient @ jacobian)[:, 0]
            hessians = jacobian.mT @ logliks.hessian[:, 0] @ jacobian
            of_chunks.append((logliks.value[:, 0], gradients, hessians))
        values, gradients, hessians = map(np.concatenate, zip(*of_chunks, strict=True))

        for variance in self.parameters.of_term.values():  # the chain rule, from σ² to its coordinate
            index = variance.index
            derivative = variance.derivative(theta[index])
            gradients[:, index] *= derivative
            hessians[:, index] *= derivative
            hessians[:, :, index] *= derivative
            hessians[:, index, index] += gradients[:, index]
        return values, gradients, hessians

    def _levels(self, clusters: slice) -> tuple[list[_Level], slice, np.ndarray]:
        """For a run of outermost clusters: each term's level, their rows, and their x̄ (cluster × column)."""
        problem = self.problem
        member_starts = [*(term.starts for term in problem.terms[:-1]), problem.row_starts]
        spans = [clusters]  # of each term's clusters, and last of the rows
        for starts in member_starts:
            spans.append(slice(starts[spans[-1].start], starts[spans[-1].stop]))
        rows = spans.pop()

        column_means = problem.means[spans[-1]]
        row_differences = np.pad(problem.deviations[:, rows].T, [(0, 0), (problem.between, 0)])
        levels: list[_Level] = []
        for span, starts in zip(spans[::-1], member_starts[::-1], strict=True):  # from the inside out
            level = _Level(span, starts[span.start : span.stop + 1] - starts[span.start], row_differences)
            if levels:  # its members are clusters, not rows
                member_means = column_means
                column_means = level.sums(member_means) / np.diff(level.starts)[:, None]
                level = level._replace(differences=member_means - level.repeat(column_means))
            levels.insert(0, level)
        return levels, rows, column_means

    def _integrate(
        self, theta: np.ndarray, levels: list[_Level], rows: slice, means: np.ndarray
    ) -> _LogLikelihoods:
        """log L for each cluster of the first level, at each of its `means` (cluster × mean)."""
        if not levels:
            return self._of_rows(theta, rows, means)
        level = levels[0]
        depth = len(self.problem.terms) - len(levels)
        variance = self.parameters.of_term[self.problem.positions[depth]]
        precision = 1 / variance.value(theta[variance.index])
        shifts = level.differences @ theta[: self.parameters.coefficients]

        def of_members(intercepts: np.ndarray) -> _LogLikelihoods:
            member_means = level.repeat(intercepts.reshape(len(means), -1)) + shifts[:, None]
            return self._integrate(theta, levels[1:], rows, member_means)

        def derivatives(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            members = of_members(means + effects)
            return level.sums(members.gradient[..., -1]), level.sums(members.hessian[..., -1, -1])

        # Centre the rule on each integrand's mode, and scale it by the curvature there.
        state = self.state[depth, :, level.clusters]
        start = np.broadcast_to(np.nan_to_num(state[MODE])[:, None], means.shape)
        modes, mode_variances = _find_modes(derivatives, start, precision, self.mode_tolerance)
        nodes, log_weights = gauss_hermite(self.nodes)
        effects = modes[..., None] + np.sqrt(mode_variances)[..., None] * nodes  # cluster × mean × node

        members = of_members(means[..., None] + effects)
        mean_scores = effects * precision  # of the normal density, in μ
        log_products = level.sums(members.value).reshape(effects.shape)
        log_summands = log_products + (nodes**2 - effects * mean_scores) / 2 + log_weights
        log_sum = special.logsumexp(log_summands, axis=-1)
        posterior = np.exp(log_summands - log_sum[..., None])

        gradient, hessian = _posterior_derivatives(
            level, members, posterior, mean_scores, precision, variance.index, theta.size
        )
        if self.nodes == 1:  # with this curvature, the outer search finds the joint mode
            hessian[..., -1, -1] = (mode_variances * precision - 1) * precision
        if means.shape[1] == 1:  # the clusters that hold these are at their modes
            in_mean = _four_derivatives(gradient[:, 0], hessian[:, 0], variance.index)
            state[:] = modes[:, 0], mode_variances[:, 0], *in_mean
        value = log_sum + np.log(mode_variances * precision) / 2
        return _LogLikelihoods(value, gradient, hessian, list(range(theta.size)))

    def _of_rows(self, theta: np.ndarray, rows: slice, eta: np.ndarray) -> _LogLikelihoods:
        """Each row's log density at each of its predictors `eta`, which lack the offset."""
        problem = self.problem
        if problem.offset is not None:
            eta = eta + problem.offset[rows, None]
        density = problem.log_density(eta, self.parameters.dispersion(theta), (rows, None))
        if not self.parameters.has_dispersion:
            hessian = -density.weight[..., None, None]
            return _LogLikelihoods(density.value, density.score[..., None], hessian, [])
        gradient = np.stack([density.dispersion_score, density.score], axis=-1)
        weights = [density.dispersion_weight, density.mixed_weight, density.mixed_weight, density.weight]
        hessian = -np.stack(weights, axis=-1).reshape(*eta.shape, 2, 2)
        return _LogLikelihoods(density.value, gradient, hessian, [self.parameters.coefficients])


def _posterior_derivatives(
    level: _Level,
    members: _LogLikelihoods,
    posterior: np.ndarray,
    mean_scores: np.ndarray,
    precision: float,
    variance_index: int,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian of each cluster's log L, in the `size` parameters and then in μ.

    The gradient is the posterior mean of the integrand's scores. The Hessian is their covariance, plus the
    mean of the second derivatives (Louis's formula). `posterior` and `mean_scores` are cluster × mean × node.
    """
    mean_index = size
    jacobian = _jacobian(members, level.differences, size + 1)
    scores = level.sums(members.gradient @ jacobian).reshape(*posterior.shape, size + 1)
    scores[..., variance_index] = (mean_scores**2 - precision) / 2
    scores[..., mean_index] = mean_scores
    scores[posterior == 0] = 0.0  # nodes of no weight may have overflowed
    gradient = np.einsum("cmn,cmni->cmi", posterior, scores)
    centred = scores - gradient[:, :, None]
    hessian = (centred * posterior[..., None]).mT @ centred

    # The members' second derivatives.
    weights = level.repeat(posterior)[..., None, None]
    curvatures = members.hessian.reshape(weights.shape[:3] + members.hessian.shape[2:])
    curvatures = np.where(weights > 0, weights * curvatures, 0.0).sum(axis=2)
    hessian += level.sums(jacobian.mT[:, None] @ curvatures @ jacobian[:, None])

    # Those of the normal density.
    hessian[..., mean_index, mean_index] -= precision
    hessian[..., mean_index, variance_index] -= precision * gradient[..., mean_index]
    hessian[..., variance_index, mean_index] = hessian[..., mean_index, variance_index]
    in_variance = precision * (precision / 2 + 2 * gradient[..., variance_index])
    hessian[..., variance_index, variance_index] -= in_variance
    return gradient, hessian


def _jacobian(logliks: _LogLikelihoods, columns: np.ndarray, size: int) -> np.ndarray:
    """The matrices that take each member's derivatives to those in θ, when its mean moves by `columns`·γ."""
    jacobian = np.zeros((len(columns), len(logliks.indices) + 1, size))
    jacobian[:, range(len(logliks.indices)), logliks.indices] = 1.0
    jacobian[:, -1, : columns.shape[1]] = columns
    return jacobian


def _find_modes(
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    modes: np.ndarray,
    precision: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Every integrand's mode, and the inverse of its curvature there. The modes are NaN if any is not found.

    Newton's method starts from `modes`, and bisects where a step would leave the bracket found so far.
    `derivatives` gives the first two derivatives of the members' log-likelihood in the effect.
    """
    lower = np.full(modes.shape, -np.inf)
    upper = np.full(modes.shape, np.inf)
    max_step = np.full(modes.shape, FIRST_MAX_STEP)
    for _ in range(MOST_STEPS):
        first, second = derivatives(modes)
        variances = 1 / (precision + np.maximum(-second, 0))
        steps = (first - modes * precision) * variances
        rounding = 1e-14 * (1 + np.abs(modes))
        is_moving = (np.abs(steps) > tolerance * np.sqrt(variances) + rounding) & (upper - lower > rounding)
        if not is_moving.any():
            return modes + steps, variances
        lower = np.where(steps > 0, modes, lower)
        upper = np.where(steps < 0, modes, upper)
        trial = modes + np.clip(steps, -max_step, max_step)
        max_step = np.where(np.abs(steps) > max_step, 2 * max_step, max_step)
        is_bracketed = (lower < trial) & (trial < upper)
        modes = np.where(~is_moving | is_bracketed, trial, (lower + upper) / 2)
    return np.full(modes.shape, np.nan), variances


def _four_derivatives(
    gradient: np.ndarray, hessian: np.ndarray, variance_index: int
) -> tuple[np.ndarray, ...]:
    """The first four derivatives of log L in μ. The last two follow from ∂L/∂σ² = ½ ∂²L/∂μ²."""
    first = gradient[:, -1]
    second = hessian[:, -1, -1]
    mixed = hessian[:, -1, variance_index]
    in_variance = hessian[:, variance_index, variance_index]
    third = 2 * (mixed - first * second)
    fourth = 4 * (in_variance - first * mixed) - 2 * (second**2 + first * third)
    return first, second, third, fourth
