"""Where a response's variance comes from, on the scale of the link, as Nakagawa and Schielzeth split it."""

import numpy as np

from glmmcore.errors import GLMMError
from glmmcore.estimation.estimate import Estimate
from glmmcore.inference.prediction.rows import fixed_predictor


def variance_parts(fitted: Estimate) -> np.ndarray:
    """Of the fixed terms, of each random term, and of a row about its own mean."""
    design, family, rows = fitted.design, fitted.family, fitted.design.response.size
    repeats = np.ones(rows) if design.weights is None or not family.is_discrete else design.weights

    def mean(values: np.ndarray | float) -> float:
        return float(np.average(np.broadcast_to(values, rows), weights=repeats))

    eta = fixed_predictor(fitted, design.columns, None, rows)
    if not np.isfinite(eta).all():
        raise GLMMError(
            "Separation makes the variance of the fixed terms infinite, so there are no shares. "
            "Remove or merge the terms in `separated`."
        )
    count = max(repeats.sum(), rows)
    fixed = mean((eta - mean(eta)) ** 2) * count / (count - 1)
    # With slopes each row has a variance of its own, z'Σz.
    random = [mean(term.variance(root)) for term, root in zip(design.random, fitted.roots, strict=True)]
    typical = np.array(mean(design.response / design.trial_counts))
    dispersion = family.row_dispersion(fitted.dispersion or 1.0, design.weights)
    residual = family.link.residual_variance(typical, family.row_variance(typical, 1.0, dispersion))
    return np.array([fixed, *random, mean(residual)])
