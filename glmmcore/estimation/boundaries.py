"""Whether the maximum lies on a boundary: a correlation of ±1, a zero variance, or no overdispersion.

Newton's method only approaches such a point, and the criterion can have a second maximum there. So where an
estimate is near one, the model is fitted again on the boundary itself, and the two are compared.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmmcore.estimation.optimum import CLOSENESS, ROUGH, Optimum
from glmmcore.estimation.reml import climb, criterion
from glmmcore.integration.parameters import Cholesky
from glmmcore.numerics.linalg import inverse, r_factor
from glmmcore.numerics.newton import Box, maximise_past_saddles

WEAK = 2.5  # standard errors; a variance nearer zero than this may be a lesser of two maxima
TIE = 2e-5  # in the criterion, which is then less than a hundredth of a standard error away

# From the optimum of REML's leading form, or of ML, to that of the method that was asked for.
Finish = Callable[[Optimum, Box], Optimum]


def errors_of(optimum: Optimum) -> np.ndarray:
    return np.sqrt(inverse(-optimum.point.hessian).diagonal())


def _rival(best: Optimum, theta: np.ndarray, box: Box, finish: Finish) -> Optimum | None:
    """The optimum within these bounds, if it is at least as good."""
    likelihood, is_restricted = best.likelihood.fork(), best.adjustment or best.information is not None
    adjustment = best.adjustment_for(likelihood)
    rough = maximise_past_saddles(likelihood, likelihood(theta), box, adjustment, ROUGH, most=15)
    leading = criterion(best.likelihood, best.point, bool(is_restricted))
    if criterion(likelihood, rough.point, bool(is_restricted)) < leading - 0.5:
        return None
    ascent = climb(likelihood, rough.point, box, adjustment, CLOSENESS)
    record = replace(
        best.record,
        converged=ascent.converged,
        iterations=best.record.iterations + rough.iterations + ascent.iterations,
        evaluations=best.record.evaluations + likelihood.evaluations,
        step=ascent.step.size,
    )
    value = criterion(likelihood, ascent.point, bool(is_restricted))
    rival = finish(Optimum(likelihood, ascent.point, adjustment, value, record), box)
    return rival if rival.record.converged and rival.criterion > best.criterion - TIE else None


def has_no_excess(full: Optimum, finish: Finish) -> bool:
    if not (excess := full.parameters.excess):
        return False
    theta, box, index = full.point.theta, full.parameters.box, excess.index
    if theta[index] <= box.lower[index] or theta[index] > WEAK * errors_of(full)[index]:
        return theta[index] <= box.lower[index]
    theta = full.parameters.unstuck(theta)
    theta[index] = box.lower[index]
    return _rival(full, theta, box.holding(theta, index, index + 1), finish) is not None


def _of_rank(factor: Cholesky, theta: np.ndarray, block: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """θ with that block of L cut down to its largest directions, and the size of the largest that was cut."""
    root, square, theta = factor.root(theta), np.ix_(block, block), theta.copy()
    vectors, sizes, _ = np.linalg.svd(root[square])
    root[square] = r_factor((vectors * sizes * (np.arange(block.size) < rank)).T).T
    root[:, block[rank:]] = 0.0
    theta[factor.indices] = root[factor.rows, factor.columns]
    return theta, sizes[rank]


def with_least_rank(full: Optimum, finish: Finish) -> Optimum:
    """With as many columns of each L at exactly zero as the data call for."""
    best, box, errors = full, full.parameters.box, errors_of(full)
    for factor in full.parameters.factors.values():
        for block in factor.blocks:
            error = errors[factor.indices[np.isin(factor.rows, block)]].max()
            for rank in reversed(range(block.size)):
                (theta, size), held = _of_rank(factor, best.point.theta, block, rank), box
                for index in factor.indices[np.isin(factor.columns, block[rank:])].tolist():
                    held = held.holding(theta, index, index + 1)
                if size > WEAK * error or not (rival := _rival(best, theta, held, finish)):
                    break
                best, box = rival, held
    return best
