"""Effects on the logarithm of each share, from which fold changes and the overall test are made.

Two types' effects on their log shares differ by the effect on their ratio, whatever the other types do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmcore.abundance.testing.compare import with_one_more_cell
from glmmcore.abundance.testing.contrasts import Contrast, ContrastMatrix
from glmmcore.abundance.testing.fits import CountSource, in_blocks, joined, testable_counts, with_reasons
from glmmcore.abundance.testing.model import Model
from glmmcore.errors import Reason
from glmmcore.many.interface import Estimate, Fitted


class LogEffects(NamedTuple):
    """Of one contrast, by outcome."""

    limits: np.ndarray  # the estimate, which is infinite if a group lacks the type
    values: np.ndarray  # that of the fit with one more cell in that group
    robust: np.ndarray  # its CR2 variance
    df: np.ndarray
    sampling: np.ndarray  # the variance of drawing the cells alone
    is_lone: np.ndarray
    by_donor: np.ndarray  # × donor and batch: each one's part in the error


class LogShares(NamedTuple):
    effects: list[LogEffects]  # one for each contrast
    reasons: list[list[Reason]]
    ends: np.ndarray


def fit_log_shares(
    model: Model,
    counts: CountSource,
    contrasts: Sequence[Contrast],
    processes: int = 1,
    starts: np.ndarray | None = None,
) -> LogShares:
    """Each outcome's effects by a Poisson mixed model, with the logarithm of the total as an offset."""
    matrix = ContrastMatrix(model.regressors, contrasts).averaged_over()
    request = model.request._replace(robust=True, by_cluster=True, details=False)

    def fit_block(block: np.ndarray) -> Fitted:
        block_counts, refusals = testable_counts(model, counts.of(block))
        limits = np.zeros((block.size, len(matrix)))
        testable = np.flatnonzero(block_counts.events.any(axis=1))
        for outcome, separation in model.design.separations("poisson", block_counts, testable).items():
            limits[outcome] = model.design.limits(separation, matrix)
        completed = with_one_more_cell(model, "poisson", block_counts)
        block_starts = None if starts is None else starts[block]
        fitted = model.design.fit("poisson", completed, list(matrix[:, None]), request, block_starts)
        estimates = [
            estimate._replace(limits=estimate.limits + limits[:, [index]])
            for index, estimate in enumerate(fitted.estimates)
        ]
        return with_reasons(model, fitted._replace(estimates=estimates), refusals)

    fitted = joined(in_blocks(model, fit_block, np.arange(counts.size), processes))
    return LogShares(list(map(_effects, fitted.estimates)), fitted.reasons, fitted.ends)


def _effects(estimate: Estimate) -> LogEffects:
    """A contrast between two groups that both lack the type has no value."""
    limits = estimate.limits[:, 0]
    is_known = ~np.isnan(limits)
    return LogEffects(
        limits,
        np.where(is_known, estimate.values[:, 0], np.nan),
        estimate.robust[:, 0, 0],
        estimate.robust_df,
        np.minimum(estimate.sampling, estimate.covariance)[:, 0, 0],
        estimate.is_lone & is_known,
        estimate.by_cluster[:, 0] * is_known[:, None],
    )
