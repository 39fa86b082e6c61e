"""The work of `Fit.wald_test`, `Fit.variance_test` and `Fit.profile`, starting from the user's names.

`Fit` documents their arguments.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError
from glmmcore.inference import hypotheses
from glmmcore.inference.fit.model import FittedModel
from glmmcore.inference.hypotheses import TestResult
from glmmcore.inference.intervals.profile import normal_quantile
from glmmcore.inference.intervals.wald import check_level
from glmmcore.inference.prediction.reference_grid import ReferenceGrid, independent_contrasts
from glmmcore.inference.selection import (
    Names,
    as_list,
    check_choice,
    contrast_matrix,
    indices_of,
    require_clusters,
)
from glmmcore.progress import progress


def wald_test(model: FittedModel, terms: Names | Mapping[str, Any], se: str, averaged: bool) -> TestResult:
    """The Wald test of some contrasts, of some terms' averaged effects, or of some terms' coefficients."""
    if isinstance(terms, Mapping):
        if averaged:
            raise GLMMError("averaged=True takes the names of terms, and not contrasts.")
        _, contrasts = contrast_matrix(terms, model.terms.names)
    elif averaged:
        names = as_list(terms)
        grid = ReferenceGrid(model.terms, model.frame)
        model.coefficient_indices(names)  # raises for an unknown name
        contrasts = independent_contrasts(np.vstack([grid.averaged_contrasts(name) for name in names]))
    else:
        contrasts = np.eye(len(model.terms.names))[model.indices_to_test(terms)]
    return hypotheses.wald_test(model.inference, contrasts, se)


def variance_test(model: FittedModel, group: str | None) -> TestResult:
    """The likelihood-ratio test that the variance called `group` is zero. None stands for the first."""
    require_clusters(model.estimate, "variance_test")
    names = model.variance_names
    name = names[0] if group is None else group
    check_choice("group", name, names)
    position, (effect,) = model.estimate.design.variance_components[names.index(name)]
    with progress("Refitting"):
        return hypotheses.variance_test(model.estimate, position, effect)


def profile_table(model: FittedModel, terms: Names | None, level: float, calibrated: bool) -> pd.DataFrame:
    """The profile-likelihood limits of the named parameters, or of all."""
    check_level(level)
    names = model.names
    indices = indices_of(names if terms is None else terms, names, model.terms.names_by_term)
    limits = []
    with progress("Profiling", len(indices)) as advance:
        for index in indices:
            limits.append(_profile_limits(model, index, level, calibrated))
            advance()
    return pd.DataFrame(limits, index=[names[index] for index in indices], columns=["lower", "upper"])


def _profile_limits(model: FittedModel, index: int, level: float, calibrated: bool) -> tuple[float, float]:
    """The profile-likelihood limits of the coefficient, variance, correlation or dispersion at `index`.

    `calibrated` has no effect on the dispersion, which always gets the chi-square's cutoff.
    """
    coefficient_count = len(model.terms.names)
    if index < coefficient_count:
        return hypotheses.likelihood_interval(model.estimate, index, level, calibrated)
    components = model.estimate.design.variance_components
    cutoff = normal_quantile(level) ** 2
    if index == coefficient_count + len(components):
        return model.inference.variance_intervals.of_dispersion(cutoff)
    position, effects = components[index - coefficient_count]
    if calibrated:
        _, lower, upper = model.inference.calibration.component_interval(position, effects, level)
        return lower, upper
    return model.inference.variance_intervals.of_component(position, effects, cutoff, cutoff)
