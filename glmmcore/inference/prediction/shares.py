"""Splits a response's variance on the scale of the link, as Nakagawa and Schielzeth do for their R²."""

import numpy as np

from glmmcore.errors import GLMMError
from glmmcore.estimation.estimate import Estimate
from glmmcore.inference.prediction.rows import family_dispersion, fixed_predictor


def variance_parts(fitted: Estimate) -> np.ndarray:
    """The variances on the scale of the link: of the fixed terms, of each random term, and the residual.

    Offsets are not counted. It raises a GLMMError if separation makes a linear predictor infinite.
    """
    design = fitted.design
    family = fitted.family
    row_count = design.response.size
    frequencies = np.ones(row_count) if design.frequency_weights is None else design.frequency_weights

    def mean_over_rows(values: np.ndarray | float) -> float:
        return float(np.average(np.broadcast_to(values, row_count), weights=frequencies))

    eta = fixed_predictor(fitted, design.columns, None, row_count)
    if not np.isfinite(eta).all():
        raise GLMMError(
            "Separation makes the variance of the fixed terms infinite, so there are no shares. "
            "Remove or merge the terms in `separated`."
        )
    sample_size = max(frequencies.sum(), row_count)
    fixed = mean_over_rows((eta - mean_over_rows(eta)) ** 2) * sample_size / (sample_size - 1)

    # With slopes, each row gets a variance of its own from the random effects.
    random = [
        mean_over_rows(term.variance(root)) for term, root in zip(design.random, fitted.roots, strict=True)
    ]

    mean_response = np.array(mean_over_rows(design.response / design.trial_counts))
    dispersion = family.row_dispersion(family_dispersion(fitted), design.weights)
    response_variance = family.row_variance(mean_response, 1.0, dispersion)
    residual = mean_over_rows(family.link.residual_variance(mean_response, response_variance))
    return np.array([fixed, *random, residual])
