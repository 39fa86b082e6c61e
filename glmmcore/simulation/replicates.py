"""One replicate's fits and intervals, and one job's worth of them."""

import logging
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DesignError, GLMMWarning
from glmmcore.files import StrPath, atomic
from glmmcore.inference.asymptotic import KINDS as PAPER_KINDS
from glmmcore.inference.hypotheses import likelihood_interval
from glmmcore.inference.intervals import Inference
from glmmcore.model.estimate import Settings, estimate
from glmmcore.simulation.designs import Simulator
from glmmcore.simulation.grid import Piece, settings

LEVEL = 0.95
KINDS = (*PAPER_KINDS, "hessian", "calibrated")  # the last is of the REML fit, the others of ML
FIELDS = ("ml", "reml", "se_normal", *(f"{kind}_{end}" for kind in KINDS for end in ("lower", "upper")))
_ML = Settings("ml")

log = logging.getLogger(__name__)


def replicate(simulator: Simulator, number: int) -> np.ndarray:
    """Parameter × field. A failed fit has NaN for its estimates, and an undefined interval for its ends."""
    result = np.full((len(simulator.setting.truth), len(FIELDS)), np.nan)
    try:
        largest = estimate(simulator.design(number), _ML)
    except DesignError:
        return result
    if largest.full is None:  # separation left too little to estimate the variance from
        return result
    restricted = largest.by("reml", None)
    if largest.converged:
        inference = Inference(largest)
        for place, kind in enumerate(KINDS[:-1]):
            if kind == "hessian" or largest.variances[0] > 0:
                table = inference.table(kind, LEVEL)
                result[:, 0], result[:, 3 + 2 * place : 5 + 2 * place] = table[:, 0], table[:, 3:5]
                if kind == "normal":
                    result[:, 2] = table[:, 1]
                if largest.separation:
                    result[np.isinf(table[:, 1]), 3 + 2 * place : 5 + 2 * place] = np.nan
    if restricted.converged:
        table = Inference(restricted).table("calibrated", LEVEL)
        result[:, 1], result[:, -2:] = table[:, 0], table[:, 3:5]
        for place in range(len(restricted.design.names)):
            if math.isinf(table[place, 1]):  # separated: the workflow too turns to the likelihood
                result[place, -2:] = likelihood_interval(largest, place, LEVEL, calibrated=True)
    return result


def run_batch(study: Mapping[str, Any], pieces: list[Piece], destination: StrPath) -> None:
    grid, tables = settings(study), []
    done, total = 0, sum(end - first for _, first, end in pieces)
    for place, first, end in pieces:
        setting, simulator = grid[place], Simulator(grid[place], study["seed"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GLMMWarning)  # what they warn of is counted instead
            results = np.vstack([replicate(simulator, number) for number in range(first, end)])
        keys = pd.MultiIndex.from_product([[place], range(first, end), list(setting.truth)])
        tables.append(pd.DataFrame(results, keys.set_names(["setting", "replicate", "parameter"]), FIELDS))
        done += end - first
        log.info("%d of %d replicates, up to %s", done, total, setting)
    with atomic(destination) as draft:
        pd.concat(tables).reset_index().to_parquet(draft, index=False)
