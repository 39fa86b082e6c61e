"""The effects on a type's log share. Two types' effects then differ by the effect on their ratio."""

import numpy as np

from glmmcore import Fit
from glmmcore.abundance.fitting import reasons, variances
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.outcomes import Outcome
from glmmcore.abundance.fitting.records import LogShareEffect
from glmmcore.errors import GLMMError
from glmmcore.inference.fit.result import model_of


def fit_log_shares(model: Model, outcome: Outcome, counts: np.ndarray | None = None) -> list[LogShareEffect]:
    try:
        with model.cautions():
            return _effects(model, *model.counts(outcome, counts))
    except GLMMError as error:
        reason = reasons.not_fitted(model.reword(error))
        return [LogShareEffect(name, reasons=[reason]) for name in model.changes[0]]


def _effects(model: Model, events: np.ndarray, others: np.ndarray) -> list[LogShareEffect]:
    names, contrasts = model.changes
    fit, cautions = model.fit_counts(events, others, "poisson")
    exact = model_of(fit).estimate.combinations(contrasts)
    while fit.separated:
        events, others = _with_one_more_cell(fit, events, others)
        fit, cautions = model.fit_counts(events, others, "poisson")
    cells, effects = events + others, []
    sampling = model.inverse_information(cells * (events.sum() / cells.sum()))
    for name, contrast, value, is_lost, variance in zip(
        names, contrasts, *exact, variances.of_contrasts(fit, contrasts, sampling), strict=True
    ):
        if np.isnan(value):
            effects.append(LogShareEffect(name, reasons=[reasons.UNDETERMINED]))
            continue
        estimate, by_donor = (
            model_of(fit).estimate.finite_coefficients @ contrast,
            variances.by_donor(model, fit, contrast),
        )
        remarks = [reasons.ONE_CELL_ADDED] * bool(is_lost) + cautions
        effects.append(LogShareEffect(name, estimate, variance, by_donor, remarks))
    return effects


def _with_one_more_cell(fit: Fit, events: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the largest of the samples whose group lacks the type."""
    means = fit.predict(effects="new")
    lacking = means.index[means == 0]
    added = np.arange(events.size) == lacking[others[lacking].argmax()]
    return events + added, others - added
