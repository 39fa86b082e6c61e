"""Effects on the logarithm of each share, from which fold changes and the overall test are made.

Two types' effects on their log shares differ by the effect on their ratio, whatever the other types do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmcore.abundance.testing.compare import with_one_more_cell
from glmmcore.abundance.testing.contrasts import Contrast, ContrastMatrix
from glmmcore.abundance.testing.fits import (
    CountSource,
    concatenate_fits,
    map_blocks,
    testable_counts,
    with_reworded_reasons,
)
from glmmcore.abundance.testing.model import Model
from glmmcore.errors import Reason
from glmmcore.many.interface import Counts, Estimate, Fitted


class LogShareEffects(NamedTuple):
    """One contrast's effect on the log share of each outcome."""

    limits: np.ndarray  # the estimate, which is ±∞ if a group lacks the type
    values: np.ndarray  # the same, but finite: from the fit with one more cell in that group
    robust_variance: np.ndarray  # by the CR2 sandwich
    df: np.ndarray  # of the sandwich
    sampling_variance: np.ndarray  # from drawing the cells alone
    is_lone: np.ndarray  # one donor alone fixes a part of the estimate, as in a group of one
    # Outcome × (the donors, and then the batches): each one's contribution to the estimate's deviation from
    # the truth. The sandwich is the sum of their squares, plus `unattributed_variance`.
    contributions: np.ndarray

    @property
    def unattributed_variance(self) -> np.ndarray:
        """The part of the robust variance that no donor's contribution shows, as that of a group of one."""
        return np.maximum(self.robust_variance - (self.contributions**2).sum(axis=1), 0)


class LogShareFits(NamedTuple):
    """What `fit_log_shares` returns."""

    effects: list[LogShareEffects]  # one for each contrast
    reasons: list[list[Reason]]  # each outcome's cautions, or why it has no fit
    ends: np.ndarray  # where each search ended, for a fit to nearly the same counts to start from


def fit_log_shares(
    model: Model,
    counts: CountSource,
    contrasts: Sequence[Contrast],
    processes: int = 1,
    starts: np.ndarray | None = None,
) -> LogShareFits:
    """Each outcome's effects by a Poisson mixed model, with the logarithm of the total as an offset.

    The sandwich is computed whatever the model's `se_type`. `starts` are an earlier fit's `warm_starts`.
    """
    matrix = ContrastMatrix(model.regressors, contrasts).averaged_over()
    single_contrasts = list(matrix[:, None])
    request = model.request._replace(robust=True, by_cluster=True, details=False)

    def fit_block(block: np.ndarray) -> Fitted:
        """The fits with one more cell wherever a group has none, but with the `limits` of the real counts."""
        block_counts, refusals = testable_counts(model, counts.of(block))
        limits = _limits_under_separation(model, block_counts, matrix)
        padded_counts = with_one_more_cell(model, "poisson", block_counts)
        block_starts = None if starts is None else starts[block]
        fitted = model.design.fit("poisson", padded_counts, single_contrasts, request, block_starts)
        estimates = [
            estimate._replace(limits=estimate.limits + limits[:, [index]])
            for index, estimate in enumerate(fitted.estimates)
        ]
        return with_reworded_reasons(model, fitted._replace(estimates=estimates), refusals)

    fitted = concatenate_fits(map_blocks(model, fit_block, np.arange(counts.size), processes))
    effects = [_as_effects(estimate) for estimate in fitted.estimates]
    return LogShareFits(effects, fitted.reasons, fitted.warm_starts)


def _limits_under_separation(model: Model, counts: Counts, matrix: np.ndarray) -> np.ndarray:
    """Outcome × contrast: the ±∞ or NaN that separation makes an estimate, and 0 where it stays finite."""
    limits = np.zeros((counts.size, len(matrix)))
    outcomes_with_events = np.flatnonzero(counts.events.any(axis=1))
    for outcome, separation in model.design.separations("poisson", counts, outcomes_with_events).items():
        limits[outcome] = model.design.limits(separation, matrix)
    return limits


def _as_effects(estimate: Estimate) -> LogShareEffects:
    """The effects in one contrast's estimate. Between two groups that both lack the type there is none."""
    limits = estimate.limits[:, 0]
    is_known = ~np.isnan(limits)
    return LogShareEffects(
        limits=limits,
        values=np.where(is_known, estimate.values[:, 0], np.nan),
        robust_variance=estimate.robust[:, 0, 0],
        df=estimate.robust_df,
        sampling_variance=np.minimum(estimate.sampling, estimate.covariance)[:, 0, 0],
        is_lone=estimate.is_lone & is_known,
        contributions=estimate.by_cluster[:, 0] * is_known[:, None],
    )
