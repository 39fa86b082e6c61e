"""Fits each replicate by ML and by REML, and keeps its estimates and every kind of interval."""

import logging
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DesignError, GLMMWarning
from glmmcore.estimation.estimate import Estimate, Settings, estimate
from glmmcore.files import StrPath, atomic
from glmmcore.formula.design import Design
from glmmcore.inference.covariance.asymptotic import PAPER_SE_TYPES as PAPER_KINDS
from glmmcore.inference.hypotheses import likelihood_interval
from glmmcore.inference.intervals.wald import CONFIDENCE, Inference
from glmmcore.simulation.designs import Simulator
from glmmcore.simulation.settings import Piece, Setting, settings

# The kinds of standard error, and so of interval.
ML_KINDS = (*PAPER_KINDS, "hessian")
KINDS = (*ML_KINDS, "calibrated", "robust")  # the last two are of the REML fit
# What is kept of each parameter in each replicate: its two estimates, one standard error, and the limits.
FIELDS = ("ml", "reml", "se_normal", *(f"{kind}_{end}" for kind in KINDS for end in ("lower", "upper")))

# Simulating, fitting and finding intervals each run over a whole block of replicates, so that their code
# stays in the processor's cache. The size is a rule of thumb: a block's data must not crowd out that code.
MAX_BLOCK_ROWS = 50_000
MAX_BLOCK_REPLICATES = 32

# Positions in FIELDS.
_ML_FIELD = FIELDS.index("ml")
_REML_FIELD = FIELDS.index("reml")
_SE_NORMAL_FIELD = FIELDS.index("se_normal")
_LIMIT_FIELDS = {
    kind: slice(FIELDS.index(f"{kind}_lower"), FIELDS.index(f"{kind}_upper") + 1) for kind in KINDS
}
# Columns of `Inference.table`.
_ESTIMATE = 0
_SE = 1
_LIMITS = slice(3, 5)

_ML_SETTINGS = Settings("ml")

log = logging.getLogger(__name__)


def interval_kinds(setting: Setting) -> tuple[str, ...]:
    """The kinds of interval that exist for this setting."""
    return KINDS if setting.has_paper_standard_errors else KINDS[len(PAPER_KINDS) :]


def replicates(simulator: Simulator, numbers: range) -> np.ndarray:
    """The results of the replicates with these numbers, as replicate × parameter × FIELDS.

    The estimates of a failed fit are NaN, and so are the limits of an undefined interval.
    """
    setting = simulator.setting
    results = np.full((len(numbers), len(setting.truth), len(FIELDS)), np.nan)
    kinds = interval_kinds(setting)
    block_size = max(1, min(MAX_BLOCK_REPLICATES, int(MAX_BLOCK_ROWS / setting.expected_rows)))
    for start in range(0, len(numbers), block_size):
        designs = [simulator.design(number) for number in numbers[start : start + block_size]]
        ml_fits = {}
        for position, design in enumerate(designs, start):
            if fitted := _fit_ml(design):
                ml_fits[position] = fitted
        reml_fits = {position: fitted.refitted("reml", None) for position, fitted in ml_fits.items()}
        for position, fitted in ml_fits.items():
            if fitted.converged:
                _fill_ml_fields(results[position], fitted, kinds)
        for position, fitted in reml_fits.items():
            if fitted.converged:
                _fill_reml_fields(results[position], fitted)
    return results


def _fit_ml(design: Design) -> Estimate | None:
    """The ML fit, or None if the data, or what separation leaves of them, cannot identify the variance."""
    try:
        fitted = estimate(design, _ML_SETTINGS)
    except DesignError:
        return None
    return fitted if fitted.full else None


def _fill_ml_fields(result: np.ndarray, fitted: Estimate, kinds: tuple[str, ...]) -> None:
    """Write the ML estimates and their Wald intervals into one replicate's parameter × FIELDS."""
    inference = Inference(fitted)
    for kind in ML_KINDS:
        # The paper's standard errors are undefined where the variance is estimated as 0.
        is_defined = kind == "hessian" or (kind in kinds and fitted.variances[0] > 0)
        if not is_defined:
            continue
        table = inference.table(kind, CONFIDENCE)
        if fitted.separation:
            table[np.isinf(table[:, _SE]), _LIMITS] = np.nan
        result[:, _ML_FIELD] = table[:, _ESTIMATE]
        result[:, _LIMIT_FIELDS[kind]] = table[:, _LIMITS]
        if kind == "normal":
            result[:, _SE_NORMAL_FIELD] = table[:, _SE]


def _fill_reml_fields(result: np.ndarray, fitted: Estimate) -> None:
    """Write the REML estimates and their intervals into one replicate's parameter × FIELDS."""
    inference = Inference(fitted)
    coefficients = len(fitted.design.names)
    calibrated = _LIMIT_FIELDS["calibrated"]
    robust = _LIMIT_FIELDS["robust"]

    table = inference.table("calibrated", CONFIDENCE)
    result[:, _REML_FIELD] = table[:, _ESTIMATE]
    result[:, calibrated] = table[:, _LIMITS]
    # The two kinds differ only for the coefficients.
    robust_rows = inference.contrast_rows(
        np.eye(coefficients), "robust", CONFIDENCE, inference.sandwich.covariance
    )
    result[:coefficients, robust] = [row[_LIMITS] for row in robust_rows]
    result[coefficients:, robust] = table[coefficients:, _LIMITS]

    for index in range(coefficients):
        if math.isinf(table[index, _SE]):  # separated, so only the likelihood gives an interval
            limits = likelihood_interval(fitted, index, CONFIDENCE, calibrated=True)
            result[index, calibrated] = limits
            result[index, robust] = limits


def run_batch(study: Mapping[str, Any], pieces: list[Piece], destination: StrPath) -> None:
    """Fit one job's replicates, and write a Parquet file with a row for each replicate and parameter."""
    grid = settings(study)
    total = sum(end - first for _, first, end in pieces)
    done = 0
    tables = []
    for position, first, end in pieces:
        setting = grid[position]
        simulator = Simulator(setting, study["seed"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GLMMWarning)  # what they warn of is counted instead
            results = replicates(simulator, range(first, end))
        index = pd.MultiIndex.from_product(
            [[position], range(first, end), list(setting.truth)], names=["setting", "replicate", "parameter"]
        )
        tables.append(pd.DataFrame(results.reshape(-1, len(FIELDS)), index, FIELDS))
        done += end - first
        log.info("%d of %d replicates, up to %s", done, total, setting)
    with atomic(destination) as draft:
        pd.concat(tables).reset_index().to_parquet(draft, index=False)
