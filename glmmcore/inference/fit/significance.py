"""Tests and profiles of the terms and variances that a user names."""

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
from glmmcore.inference.prediction.reference_grid import ReferenceGrid, independent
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
    if isinstance(terms, Mapping):
        if averaged:
            raise GLMMError("averaged=True takes the names of terms, and not contrasts.")
        contrasts = contrast_matrix(terms, model.terms.names)[1]
    elif averaged:
        names, grid = as_list(terms), ReferenceGrid(model.terms, model.frame)
        model.indices(names)  # refuses an unknown name
        contrasts = independent(np.vstack([grid.averaged_effect(name) for name in names]))
    else:
        contrasts = np.eye(len(model.terms.names))[model.tested(terms)]
    return hypotheses.wald_test(model.inference, contrasts, se)


def variance_test(model: FittedModel, group: str | None) -> TestResult:
    require_clusters(model.estimate, "variance_test")
    names = model.variance_names
    group = names[0] if group is None else group
    check_choice("group", group, names)
    position, (effect,) = model.estimate.design.spreads[names.index(group)]
    with progress("Refitting"):
        return hypotheses.variance_test(model.estimate, position, effect)


def profile_table(model: FittedModel, terms: Names | None, level: float, calibrated: bool) -> pd.DataFrame:
    check_level(level)
    indices = indices_of(model.names if terms is None else terms, model.names, model.terms.names_by_term)
    limits = []
    with progress("Profiling", len(indices)) as advance:
        for index in indices:
            limits.append(_limits(model, index, level, calibrated))
            advance()
    return pd.DataFrame(limits, [model.names[index] for index in indices], ["lower", "upper"])


def _limits(model: FittedModel, index: int, level: float, calibrated: bool) -> tuple[float, float]:
    count, spreads = len(model.terms.names), model.estimate.design.spreads
    plain = normal_quantile(level) ** 2
    if index < count:
        return hypotheses.likelihood_interval(model.estimate, index, level, calibrated)
    if index - count == len(spreads):
        return model.inference.limits.of_dispersion(plain)
    if calibrated:
        return model.inference.calibration.spread_interval(*spreads[index - count], level)[1:]
    return model.inference.limits.of(*spreads[index - count], plain, plain)
