"""One replicate's fits and intervals, and one job's worth of them."""

import functools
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
from glmmcore.inference.covariance.asymptotic import KINDS as PAPER_KINDS
from glmmcore.inference.hypotheses import likelihood_interval
from glmmcore.inference.intervals.wald import CONFIDENCE, Inference
from glmmcore.simulation.designs import Simulator
from glmmcore.simulation.settings import Piece, Setting, settings

ML_KINDS = (*PAPER_KINDS, "hessian")
KINDS = (*ML_KINDS, "calibrated", "robust")  # the last two are of the REML fit
FIELDS = ("ml", "reml", "se_normal", *(f"{kind}_{end}" for kind in KINDS for end in ("lower", "upper")))
BLOCK_ROWS = 50_000
_ML = Settings("ml")

log = logging.getLogger(__name__)


def _fit(design: Design) -> Estimate | None:
    """By ML; None if the data, or what separation leaves of them, cannot identify the variance."""
    try:
        fitted = estimate(design, _ML)
    except DesignError:
        return None
    return fitted if fitted.full else None


def kinds_of(setting: Setting) -> tuple[str, ...]:
    return KINDS if setting.has_papers_errors else KINDS[len(PAPER_KINDS) :]


def _add_wald(kinds: tuple[str, ...], result: np.ndarray, largest: Estimate) -> None:
    inference = Inference(largest)
    for index, kind in enumerate(ML_KINDS):
        if kind == "hessian" or (kind in kinds and largest.variances[0] > 0):
            table = inference.table(kind, CONFIDENCE)
            if largest.separation:
                table[np.isinf(table[:, 1]), 3:5] = np.nan
            result[:, 0], result[:, 3 + 2 * index : 5 + 2 * index] = table[:, 0], table[:, 3:5]
            if kind == "normal":
                result[:, 2] = table[:, 1]


def _add_restricted(result: np.ndarray, restricted: Estimate) -> None:
    inference, count = Inference(restricted), len(restricted.design.names)
    table = inference.table("calibrated", CONFIDENCE)
    result[:, 1], result[:, -4:] = table[:, 0], np.tile(table[:, 3:5], 2)  # they share a variance's interval
    robust = inference.contrasts(np.eye(count), "robust", CONFIDENCE, inference.sandwich.covariance)
    result[:count, -2:] = [row[3:5] for row in robust]
    for index in range(count):
        if math.isinf(table[index, 1]):  # separated, so only the likelihood gives an interval
            result[index, -4:] = likelihood_interval(restricted, index, CONFIDENCE, calibrated=True) * 2


def replicates(simulator: Simulator, numbers: range) -> np.ndarray:
    """Replicate × parameter × field. A failed fit has NaN for its estimates, as an undefined interval has."""
    results = np.full((len(numbers), len(simulator.setting.truth), len(FIELDS)), np.nan)
    size = max(1, min(32, int(BLOCK_ROWS / simulator.setting.rows)))
    add_wald = functools.partial(_add_wald, kinds_of(simulator.setting))
    # Each stage runs over a block of replicates, while its code is still in the processor's cache.
    for start in range(0, len(numbers), size):
        designs = [simulator.design(number) for number in numbers[start : start + size]]
        largest = {at: fitted for at, design in enumerate(designs, start) if (fitted := _fit(design))}
        restricted = {at: fitted.by("reml", None) for at, fitted in largest.items()}
        for add, fits in ((add_wald, largest), (_add_restricted, restricted)):
            for at, fitted in fits.items():
                if fitted.converged:
                    add(results[at], fitted)
    return results


def run_batch(study: Mapping[str, Any], pieces: list[Piece], destination: StrPath) -> None:
    grid, tables = settings(study), []
    done, total = 0, sum(end - first for _, first, end in pieces)
    for index, first, end in pieces:
        setting, simulator = grid[index], Simulator(grid[index], study["seed"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GLMMWarning)  # what they warn of is counted instead
            results = replicates(simulator, range(first, end)).reshape(-1, len(FIELDS))
        keys = pd.MultiIndex.from_product([[index], range(first, end), list(setting.truth)])
        tables.append(pd.DataFrame(results, keys.set_names(["setting", "replicate", "parameter"]), FIELDS))
        done += end - first
        log.info("%d of %d replicates, up to %s", done, total, setting)
    with atomic(destination) as draft:
        pd.concat(tables).reset_index().to_parquet(draft, index=False)
